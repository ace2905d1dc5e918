"""From a file's bytes to UTF-8: unpacking, byte-order marks and code pages."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from typing import IO

from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.io.columns.cells import listed, quoted
from recsurv_sm.io.damage import damage_reported
from recsurv_sm.io.options import MAX_BYTES, option

# Tables shrink by up to about 50 times; an archive built to exhaust memory, by 1,000 or more.
_MAX_EXPANSION = 200
_ALWAYS_UNPACKED = 64 * 2**20
_SAMPLE = 2**20
_DISK_SECTOR = 512
_PACKED = "a compressed file"
_ENCRYPTED = 1
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def check_expansion(unpacked: int, packed: int) -> None:
    """Refuse compressed data that would grow beyond what any table does."""
    if unpacked > _unpacking_limit(packed):
        raise DataError(
            f"The file unpacks to more than {_unpacking_limit(packed) / 2**20:,.0f} MB, the limit "
            f"for one of its size. If it is sound, save the table uncompressed, as CSV."
        )


def _unpacking_limit(packed: int) -> int:
    return min(MAX_BYTES, max(_ALWAYS_UNPACKED, _MAX_EXPANSION * packed))


def read_at_most(stream: IO[bytes] | io.BufferedIOBase, limit: int) -> bytes:
    """A stream's bytes, stopping soon after the limit."""
    gathered = io.BytesIO()
    while gathered.tell() <= limit and (block := stream.read(2**24)):
        gathered.write(block.encode() if isinstance(block, str) else block)
    return gathered.getvalue()


def unpack(data: bytes) -> bytes:
    """The contents of a gzip, bzip2 or xz file, or of a zip file that holds one table."""
    stream: IO[bytes] | io.BufferedIOBase
    if data.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=io.BytesIO(data))
    elif re.match(rb"BZh\d1AY&SY", data):
        stream = bz2.BZ2File(io.BytesIO(data))
    elif data.startswith(b"\xfd7zXZ\0"):
        stream = lzma.LZMAFile(io.BytesIO(data))  # noqa: SIM115 (closed below)
    elif data.startswith(b"PK\3\4"):
        with damage_reported(_PACKED):
            archive = zipfile.ZipFile(io.BytesIO(data))
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if "[Content_Types].xml" in names:
            return data
        if "content.xml" in names:
            raise DataError("OpenDocument files are not read. Save the sheet as .xlsx or CSV.")
        if len(names) != 1:
            raise DataError(f"The archive holds {listed(names)}. Unpack the one that you want.")
        if archive.getinfo(names[0]).flag_bits & _ENCRYPTED:
            raise DataError("The archive is protected by a password. Unpack it first.")
        if archive.getinfo(names[0]).compress_type not in _ZIP_METHODS:
            raise DataError("The archive is compressed by a method that is not read. Unpack it.")
        with damage_reported(_PACKED):
            stream = archive.open(names[0])
    else:
        return data
    with damage_reported(_PACKED), stream:
        contents = read_at_most(stream, _unpacking_limit(len(data)))
    check_expansion(len(contents), len(data))
    return contents


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Text as UTF-8, with no byte-order mark or padding, and one kind of line end."""
    encoding = encoding or _marked_encoding(data)
    if encoding is not None:
        data = decode(data, encoding).encode("utf-8", "replace")
    head = data[:4096]
    if len(_CONTROL.findall(head)) > 2 + len(head) / 100 or head.startswith(b"%PDF"):
        raise DataError(
            "This is not a table in a known format: CSV or other delimited text, Excel, Stata, "
            "SPSS, SAS, R or Parquet."
        )
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _guess_code_page(data).encode()
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if bytes(_DISK_SECTOR) in data.rstrip(b"\0"):
        raise DataError("The file is damaged: a block of it is empty bytes. Save or copy it again.")
    # DOS programs end a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _marked_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero in every other byte."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:2000:2].count(0)
    odd = data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def check_encoding(encoding: str) -> None:
    """Refuse a name that is not that of an encoding of text."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError):
        raise DataError(f"encoding must be a name like 'cp1252', not {encoding!r}.") from None


def decode(data: bytes, encoding: str) -> str:
    """Text in the encoding that the caller, or the file, has named."""
    check_encoding(encoding)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"Line {line} is not valid {encoding}. If the file is in another encoding, name it, "
            f"as in {option('encoding', 'cp1252')}."
        ) from None


def from_code_page(data: bytes) -> str:
    """Text in Windows-1252, or in Latin-1 for the few bytes that it leaves out."""
    return data.decode("ascii", "surrogateescape").translate(_AS_WESTERN)


def _guess_code_page(data: bytes) -> str:
    """Text that is not UTF-8, as Windows-1252 if it looks like a Western language."""
    text = data.decode("utf-8", "surrogateescape")
    first = _UNDECODED.search(text)
    position = first.start() if first else 0
    line = text.count("\n", 0, position) + 1
    around = text[max(0, position - 15) : position + 15].translate(_AS_WESTERN)
    example = quoted(max(around.split("\n"), key=lambda part: not part.isascii()))
    sample = text[max(0, position - _SAMPLE) : position + _SAMPLE]
    undecoded = len(_UNDECODED.findall(sample))
    mostly_utf8 = len(sample) - len(sample.encode("ascii", "ignore")) > 2 * undecoded
    # Western words have an accent here and there; other scripts have whole runs of high bytes.
    runs = [len(run) for run in _HIGH_RUN.findall(sample.encode("utf-8", "surrogateescape"))]
    if not mostly_utf8 and 3 * sum(length for length in runs if length > 2) > sum(runs):
        raise DataError(
            f"The file is not UTF-8, and does not say which code page it is in (line {line} "
            f"has {example}). Name it, as in {option('encoding', 'cp1251')} for Cyrillic; cp1253 "
            "is Greek, gbk Chinese, cp932 Japanese, cp949 Korean and cp1252 Western European."
        )
    warn(
        f"The file is not {'all ' if mostly_utf8 else ''}UTF-8, so Windows-1252 was assumed: line "
        f"{line} has {example}. If that looks wrong, name the code page, as in "
        f"{option('encoding', 'cp1250')}."
    )
    return text.translate(_AS_WESTERN) if mostly_utf8 else from_code_page(data)
