"""Writing one table as an .xlsx workbook, in memory.

openpyxl would drop the last digit of a number, and put the rows in a temporary file whose failures
it does not report as such.
"""

from __future__ import annotations

import datetime as dt
import io
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any
from xml.sax.saxutils import escape

import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.io.columns.dates import EXCEL_ORIGIN
from recsurv_sm.io.formats import written_marks
from recsurv_sm.io.formats.workbook import MAIN, RELATIONS, style_sheet

_MAX_ROWS = 1_048_575
_MAX_CHARACTERS = 32_767
# Excel keeps fifteen digits, and its calendar is wrong before March 1900.
_WHOLE_LIMIT = 10**15
_FIRST_DAY = dt.datetime(1900, 3, 1)
# What XML cannot hold, and an underscore that would pass for the start of such a code.
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

# Style 1 is a date, and style 2 a date with its time.
_STYLES = style_sheet({"164": "yyyy-mm-dd", "165": "yyyy-mm-dd h:mm:ss"}, ["0", "164", "165"])
_PACKAGE = "http://schemas.openxmlformats.org/package/2006"
_SPREADSHEET = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_SHEET = "xl/worksheets/sheet1.xml"
_CONTENT_TYPES = {
    "xl/workbook.xml": f"{_SPREADSHEET}.sheet.main+xml",
    _SHEET: f"{_SPREADSHEET}.worksheet+xml",
    "xl/styles.xml": f"{_SPREADSHEET}.styles+xml",
    "docProps/core.xml": "application/vnd.openxmlformats-package.core-properties+xml",
}


def workbook_of(frame: pd.DataFrame, text: Sequence[int]) -> bytes:
    """The workbook of a table whose columns of text are in the positions ``text``."""
    if len(frame) > _MAX_ROWS:
        raise DataError(
            f"Excel holds {_MAX_ROWS:,} rows, and there are {len(frame):,}. "
            "Write a .csv or .parquet file."
        )
    letters = [_column_letters(position) for position in range(frame.shape[1])]
    rows = chain([frame.columns], frame.astype(object).itertuples(index=False, name=None))
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in _other_parts(text).items():
            archive.writestr(name, part)
        with io.TextIOWrapper(archive.open(_SHEET, "w"), "utf-8", "backslashreplace") as sheet:
            size = f'<dimension ref="A1:{letters[-1]}{len(frame) + 1}"/>'
            sheet.write(f'<worksheet xmlns="{MAIN}">{size}<sheetData>')
            sheet.writelines(_row(number, row, letters) for number, row in enumerate(rows, 1))
            sheet.write("</sheetData></worksheet>")
    return stream.getvalue()


def _column_letters(position: int) -> str:
    before, last = divmod(position, 26)
    return (_column_letters(before - 1) if before else "") + chr(ord("A") + last)


def _row(number: int, values: Iterable[Any], letters: Sequence[str]) -> str:
    cells = "".join(
        f'<c r="{letter}{number}"{_cell(value)}</c>'
        for letter, value in zip(letters, values, strict=True)
        if not pd.isna(value)
    )
    return f'<row r="{number}">{cells}</row>'


def _cell(value: Any) -> str:
    """A cell's type and value. What Excel cannot hold exactly as a number or a date is text."""
    if isinstance(value, bool):
        return f' t="b"><v>{value:d}</v>'
    if isinstance(value, int) and abs(value) < _WHOLE_LIMIT:
        return f"><v>{value}</v>"
    if isinstance(value, float) and math.isfinite(value):
        return f"><v>{float(value)!r}</v>"
    if isinstance(value, dt.datetime) and value >= _FIRST_DAY and not value.microsecond:
        moment = dt.datetime.combine(value.date(), value.time())
        serial = (moment - EXCEL_ORIGIN) / dt.timedelta(days=1)
        return f' s="{1 if serial.is_integer() else 2}"><v>{serial!r}</v>'
    text = str(value)
    if len(text) > _MAX_CHARACTERS:
        raise DataError(
            f"Excel holds {_MAX_CHARACTERS:,} characters in a cell, and the one that begins "
            f"{text[:30]!r} has more. Write a .parquet file."
        )
    text = escape(_ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", text))
    return f' t="inlineStr"><is><t xml:space="preserve">{text}</t></is>'


def _other_parts(text: Sequence[int]) -> dict[str, str]:
    overrides = "".join(
        f'<Override PartName="/{name}" ContentType="{kind}"/>'
        for name, kind in _CONTENT_TYPES.items()
    )
    return {
        "[Content_Types].xml": (
            f'<Types xmlns="{_PACKAGE}/content-types"><Default Extension="rels" '
            'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
            f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>'
        ),
        "_rels/.rels": _links(
            (f"{RELATIONS}/officeDocument", "xl/workbook.xml"),
            (f"{_PACKAGE}/relationships/metadata/core-properties", "docProps/core.xml"),
        ),
        "docProps/core.xml": (
            f'<cp:coreProperties xmlns:cp="{_PACKAGE}/metadata/core-properties" '
            'xmlns:dc="http://purl.org/dc/elements/1.1/">'
            f"<dc:description>{written_marks.excel_note(text)}</dc:description>"
            f"<cp:lastModifiedBy>{written_marks.EXCEL_AUTHOR}</cp:lastModifiedBy></cp:coreProperties>"
        ),
        "xl/workbook.xml": (
            f'<workbook xmlns="{MAIN}" xmlns:r="{RELATIONS}">'
            '<sheets><sheet name="Sheet" sheetId="1" r:id="rId1"/></sheets></workbook>'
        ),
        "xl/_rels/workbook.xml.rels": _links(
            (f"{RELATIONS}/worksheet", _SHEET.removeprefix("xl/")),
            (f"{RELATIONS}/styles", "styles.xml"),
        ),
        "xl/styles.xml": _STYLES,
    }


def _links(*links: tuple[str, str]) -> str:
    listed = "".join(
        f'<Relationship Id="rId{number}" Type="{kind}" Target="{target}"/>'
        for number, (kind, target) in enumerate(links, 1)
    )
    return f'<Relationships xmlns="{_PACKAGE}/relationships">{listed}</Relationships>'
