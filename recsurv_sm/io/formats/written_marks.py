"""How a file that this package wrote says that it is a bare table, and which columns are text.

Such a file has no title or totals to look for, and its text is not interpreted: ``NA`` and ``12``
stay words. Other programs read the same cells with or without the marks.

- CSV and TSV: every name but one is in quotes, and so is every cell of text and no other. Other
  programs quote all names, or only those that need it.
- Excel: the workbook's properties say who saved it last, and list the columns of text.
- Parquet: the schema's metadata has a key, and every column of strings is text.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

PARQUET_KEY = b"recsurv_sm"
EXCEL_AUTHOR = "recsurv-sm"
_EXCEL_NOTE = "Columns of text:"

_PLAIN_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_QUOTED = rb'"[^"\n]*"(?:"[^"\n]*")*'
# Few rows differ once their digits are alike, so few need a closer look.
_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"0" * 9)
_VALUE = re.compile(rb"True|False|-?inf|-?\d[-+\d.e: ]*")


class ExactLayout(NamedTuple):
    """The separator of a marked text file, and the positions of its columns of text."""

    sep: str
    text: frozenset[int]


def in_quotes(text: str) -> str:
    """A field of CSV in quotes."""
    return '"' + text.replace('"', '""') + '"'


def marked_header(names: Sequence[str], sep: str) -> str:
    """The first line of a marked text file."""
    bare = next((j for j, name in enumerate(names) if _PLAIN_NAME.fullmatch(name)), None)
    return sep.join(name if j == bare else in_quotes(name) for j, name in enumerate(names))


def exact_layout(data: bytes) -> ExactLayout | None:
    """The layout of a text file, if it has the marks and every row keeps to them."""
    header = data[: data.find(b"\n")]
    plain = _PLAIN_NAME.pattern.encode()
    if not any(re.fullmatch(b'"%s"' % plain, name) for name in re.findall(_QUOTED, header)):
        return None
    outline = re.sub(_QUOTED, b'"', header)
    sep = b"\t" if b"\t" in outline else b","
    bare = [name for name in outline.split(sep) if name != b'"']
    if len(bare) != 1 or not re.fullmatch(plain, bare[0]):
        return None
    # Each field becomes " if it is text, and 0 if it is a number, a date or a truth value.
    lines = re.sub(_QUOTED, b'"', data[len(header) :]).translate(_DIGITS_ALIKE).split(b"\n")
    rows = [_VALUE.sub(b"0", line).split(sep) for line in set(lines) if line]
    if not rows or any(len(row) != outline.count(sep) + 1 for row in rows):
        return None
    kinds = [set(column) - {b""} for column in zip(*rows, strict=True)]
    if any(kind not in (set(), {b"0"}, {b'"'}) for kind in kinds):
        return None
    return ExactLayout(sep.decode(), frozenset(j for j, kind in enumerate(kinds) if b'"' in kind))


def excel_note(text: Sequence[int]) -> str:
    """The description of a workbook that has text in these positions."""
    return " ".join([_EXCEL_NOTE, *(str(position + 1) for position in text)])


def excel_text(author: str | None, note: str | None) -> frozenset[int] | None:
    """The positions of a workbook's columns of text, unless someone else has saved it since."""
    if author != EXCEL_AUTHOR or not note or not re.fullmatch(rf"{_EXCEL_NOTE}( \d+)*", note):
        return None
    return frozenset(int(number) - 1 for number in re.findall(r"\d+", note))
