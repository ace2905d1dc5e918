"""A copy of an .xlsx workbook with its values and nothing else.

openpyxl warns of every drop-down list, print area and style that it does not know, and fails on
some. Its warnings can be silenced only for the whole process, so it is not shown those parts.
"""

from __future__ import annotations

import io
import re
import zipfile
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from recsurv_sm.base.errors import DataError
from recsurv_sm.io.damage import damage_reported, damaged
from recsurv_sm.io.formats.decoding import check_expansion

KIND = "an Excel workbook"

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
# "Strict Open XML" is the same format under other names.
_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": MAIN.encode(),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": RELATIONS.encode(),
}
_UNUSED = re.compile(r"docProps/custom|xl/(?:chart|drawings|media|pivot|theme|\w+/_rels)")
_SHEET_ROOT = re.compile(rb"<((?:\w+:)?)worksheet\b[^>]*>")
_NAMED_RANGES = re.compile(rb"<((?:\w+:)?definedNames)>.*?</\1>", re.DOTALL)
# The numbers of the date formats that are built into Chinese, Japanese, Korean and Thai Excel.
_ASIAN_DATES = {str(n) for n in (*range(27, 32), 36, 50, 51, 54, 57, 58, *range(71, 75), 81)}
_SHORT_DATE = "14"


def bare_parts(data: bytes) -> dict[str, bytes]:
    """The files inside a workbook, less all that does not bear on the values."""
    with damage_reported(KIND), zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_expansion(sum(member.file_size for member in archive.infolist()), len(data))
        names = [name for name in archive.namelist() if not _UNUSED.match(name)]
        parts = {name: archive.read(name) for name in names}
    if "xl/workbook.bin" in parts:
        raise DataError("Binary workbooks (.xlsb) are not read. Save the sheet as .xlsx or CSV.")
    if any(name.startswith(("word/", "ppt/")) for name in parts):
        raise DataError("This is a Word or PowerPoint file. Save its table as .xlsx or CSV.")
    return {name: _bare_part(name, part) for name, part in parts.items()}


def zipped(parts: dict[str, bytes]) -> bytes:
    """The workbook that has these files."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return stream.getvalue()


def _bare_part(name: str, part: bytes) -> bytes:
    for strict, usual in _STRICT.items():
        if strict in part[:2000]:
            part = part.replace(strict, usual)
    if name == "xl/styles.xml":
        return _number_formats(part)
    if root := _SHEET_ROOT.search(part, 0, 10_000):
        return _cells_only(part, root)
    return _NAMED_RANGES.sub(b"", part) if name.endswith("workbook.xml") else part


def _cells_only(sheet: bytes, root: re.Match[bytes]) -> bytes:
    prefix = root[1]
    start = sheet.find(b"<%ssheetData" % prefix)
    closing = b"</%ssheetData>" % prefix
    end = sheet.rfind(closing)
    if re.match(rb"<[\w:]+ ?/>", sheet[start : start + 50]):
        cells = b"<%ssheetData/>" % prefix
    elif 0 <= start < end:
        cells = sheet[start : end + len(closing)]
    else:
        raise damaged(KIND, "a sheet's cells have no end")
    # Without a size, which is not used, openpyxl would read the whole sheet to look for one.
    size = b'<%sdimension ref="A1"/>' % prefix
    return b"".join([sheet[: root.end()], size, cells, b"</%sworksheet>" % prefix])


def _number_formats(styles: bytes) -> bytes:
    """A style sheet with only the number formats, which tell dates from numbers."""
    with damage_reported(KIND):
        tree = ElementTree.fromstring(styles)
    codes = {
        item.get("numFmtId", "0"): item.get("formatCode", "")
        for item in tree.iterfind("{*}numFmts/{*}numFmt")
    }
    used = [item.get("numFmtId", "0") for item in tree.iterfind("{*}cellXfs/{*}xf")] or ["0"]
    used = [_SHORT_DATE if n in _ASIAN_DATES and n not in codes else n for n in used]
    return style_sheet(codes, used).encode()


def style_sheet(codes: dict[str, str], used: list[str]) -> str:
    """Styles that differ only in the number formats ``used``, some of which ``codes`` define."""
    formats = "".join(
        f"<numFmt numFmtId={quoteattr(number)} formatCode={quoteattr(code)}/>"
        for number, code in codes.items()
    )
    plain = 'fontId="0" fillId="0" borderId="0"'
    cell_styles = "".join(
        f'<xf numFmtId={quoteattr(number)} {plain} xfId="0" applyNumberFormat="1"/>'
        for number in used
    )
    return (
        f'<styleSheet xmlns="{MAIN}"><numFmts>{formats}</numFmts>'
        '<fonts><font><sz val="11"/><name val="Calibri"/></font></fonts>'
        '<fills><fill><patternFill patternType="none"/></fill>'
        '<fill><patternFill patternType="gray125"/></fill></fills><borders><border/></borders>'
        f'<cellStyleXfs><xf numFmtId="0" {plain}/></cellStyleXfs><cellXfs>{cell_styles}</cellXfs>'
        '<cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>'
    )
