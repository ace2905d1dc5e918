"""Excel workbooks: .xlsx through openpyxl, and .xls through xlrd."""

from __future__ import annotations

import datetime as dt
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice, repeat
from typing import Any, NamedTuple

from recsurv_sm.base.errors import DataError, import_extra, warn
from recsurv_sm.io.columns import layout
from recsurv_sm.io.columns.cells import is_blank, listed
from recsurv_sm.io.columns.dates import ORIGIN_1904
from recsurv_sm.io.columns.kinds import UNCALCULATED
from recsurv_sm.io.columns.layout import HEAD_ROWS, Row
from recsurv_sm.io.columns.raw_table import RawTable, choose_part, matching
from recsurv_sm.io.damage import damage_reported
from recsurv_sm.io.formats.decoding import check_encoding
from recsurv_sm.io.formats.workbook import KIND, bare_parts, zipped
from recsurv_sm.io.formats.written_marks import excel_text
from recsurv_sm.io.options import ReadOptions, option

_MAX_ROWS = 1_048_576
_MAX_CELLS = 50_000_000
# From 1900, and from 1904.
_DAYS_TO_10000 = (2_958_466, 2_957_004)
_PASSWORD = "The workbook is protected by a password. Save a copy without one."
# A formula followed by no value, or an empty one.
_NO_RESULT = re.compile(rb"(?:</f>|<f [^<>]*/>)\s*(?:<v ?/>|<v></v>|</c>)")
# How a workbook spells a control character, such as a line end. openpyxl leaves it so.
_ESCAPED = re.compile("_x(00[01][0-9A-F]|005F|FFF[EF])_")


class Sheet(NamedTuple):
    """A worksheet whose rows can be read more than once."""

    visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]


def read_xlsx(data: bytes, options: ReadOptions) -> RawTable:
    """The table in an .xlsx or .xlsm workbook."""
    openpyxl = import_extra("openpyxl", "excel", "Reading an Excel file")
    parts = bare_parts(data)
    check_formulas = any(_NO_RESULT.search(parts[name]) for name in parts if "worksheets/" in name)
    bare = zipped(parts)
    parts.clear()

    @cache
    def workbook(results: bool) -> Any:
        with damage_reported(KIND):
            return openpyxl.load_workbook(
                io.BytesIO(bare), read_only=True, data_only=results, keep_links=False
            )

    def cells(name: str, results: bool, values_only: bool) -> Iterator[Any]:
        sheet = workbook(results)[name]
        # The stated size is often wrong, in either direction.
        sheet.reset_dimensions()
        with damage_reported(KIND):
            yield from sheet.iter_rows(values_only=values_only)

    def rows(name: str) -> Iterable[Sequence[Any]]:
        if not check_formulas:
            return cells(name, True, True)
        return map(_mark_uncalculated, cells(name, True, False), cells(name, False, False))

    sheets = {
        sheet.title: Sheet(sheet.sheet_state == "visible", partial(rows, sheet.title))
        for sheet in workbook(True).worksheets
    }
    about = workbook(True).properties
    text = excel_text(about.lastModifiedBy, about.description)
    table = _read_sheets(sheets, options, text if len(sheets) == 1 else None)
    return replace(table, from_1904=workbook(True).epoch == ORIGIN_1904)


def _mark_uncalculated(results: Sequence[Any], formulas: Sequence[Any]) -> list[Any]:
    return [
        UNCALCULATED
        if result.value is None and result.data_type == "n" and formula.data_type == "f"
        else result.value
        for result, formula in zip(results, formulas, strict=True)
    ]


def read_xls(data: bytes, options: ReadOptions) -> RawTable:
    """The table in a workbook of Excel 97 to 2003."""
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise DataError(_PASSWORD)
    xlrd = import_extra("xlrd", "excel", "Reading an Excel file")
    if options.encoding is not None:
        check_encoding(options.encoding)
    with damage_reported(KIND):
        try:
            book = xlrd.open_workbook(
                file_contents=data,
                logfile=io.StringIO(),
                ragged_rows=True,
                encoding_override=options.encoding,
            )
        except xlrd.XLRDError as error:
            if "encrypted" in str(error):
                raise DataError(_PASSWORD) from None
            if "Can't find workbook" in str(error):
                raise DataError("This is an Office file, but not a workbook.") from None
            raise

    def value(cell: Any, datemode: int) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and 1 <= cell.value < _DAYS_TO_10000[datemode == 1]:
            return xlrd.xldate_as_datetime(cell.value, datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return (list(map(value, row, repeat(book.datemode))) for row in sheet.get_rows())

    sheets = {s.name: Sheet(s.visibility == 0, partial(rows, s)) for s in book.sheets()}
    return replace(_read_sheets(sheets, options), from_1904=book.datemode == 1)


def _read_sheets(
    sheets: dict[str, Sheet], options: ReadOptions, text: frozenset[int] | None = None
) -> RawTable:
    if options.sheet is not None:
        name = choose_part(list(sheets), options.sheet, "sheet")
    else:
        name = _sheet_with_table(sheets, options)
    rows = list(_filled_rows(sheets[name], options))
    if text is not None and _is_as_written(rows, text):
        names = rows[0][1]
        return layout.exact_table(layout.as_grid(rows[1:], len(names)), names, text)
    head = rows[:HEAD_ROWS]
    header = layout.find_header(head, options)
    layout.report_title(head, header, options)
    below = [row for row in rows if row[0] > header.row]
    width = max(len(cells) for _, cells in rows)
    _check_cells(len(below) * width)
    body = layout.data_rows(layout.as_grid(below, width), header, options)
    return layout.named_table(body, header.cells)


def _is_as_written(rows: Sequence[Row], text: frozenset[int]) -> bool:
    """Whether a sheet keeps to its description, which a script that edits it may have left."""
    if not rows or rows[0][0] != 1 or not all(isinstance(name, str) for name in rows[0][1]):
        return False
    width = len(rows[0][1])
    _check_cells(len(rows) * width)
    return all(
        len(cells) <= width
        and all(
            cell is None or (isinstance(cell, str) if j in text else _is_no_word(cell))
            for j, cell in enumerate(cells)
        )
        for _, cells in rows[1:]
    )


def _is_no_word(cell: Any) -> bool:
    """Numbers and dates that Excel cannot hold are written as text."""
    return not isinstance(cell, str) or cell in ("TRUE", "FALSE", "inf") or not cell[:1].isalpha()


def _filled_rows(sheet: Sheet, options: ReadOptions) -> Iterator[Row]:
    """The rows that are not blank or skipped, without the empty cells at their ends."""
    visited = 0
    skipped = set(options.skip_rows)
    for row, cells in enumerate(sheet.rows(), start=1):
        visited += len(cells)
        _check_cells(visited)
        if row > _MAX_ROWS:
            raise DataError(f"The sheet has more than Excel's {_MAX_ROWS:,} rows.")
        if row in skipped or row < (options.header or 0) or cells.count(None) == len(cells):
            continue
        end = len(cells)
        while end and (cells[end - 1] is None or is_blank(cells[end - 1])):
            end -= 1
        if end:
            yield row, [_plain(cell) for cell in cells[:end]]


def _plain(cell: Any) -> Any:
    """A cell as text, a number or a date. TRUE must not pass for the number 1."""
    if isinstance(cell, str):
        return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), cell)
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, dt.timedelta):
        return cell / dt.timedelta(days=1)
    return str(cell) if isinstance(cell, dt.time) else cell


def _check_cells(count: int) -> None:
    if count > _MAX_CELLS:
        raise DataError(
            f"The sheet spans more than {_MAX_CELLS:,} cells, counting empty ones. Delete stray "
            "cells far from the table, or save the table as CSV."
        )


def _sheet_with_table(sheets: dict[str, Sheet], options: ReadOptions) -> str:
    """The only sheet that is in use; or that holds a table; or that has the columns wanted."""
    if len(sheets) == 1:
        return next(iter(sheets))
    heads = {
        name: head
        for name, sheet in sheets.items()
        if sheet.visible and (head := list(islice(_filled_rows(sheet, options), HEAD_ROWS)))
    }
    if not heads:
        raise DataError("The workbook is empty.")
    names = [name for name, head in heads.items() if sum(len(row[1]) > 1 for row in head) > 1]
    if len(names) > 1 and options.columns:
        names = [name for name in names if _has_columns(heads[name], options.columns)] or names
    names = names or list(heads)
    if len(names) > 1:
        raise DataError(
            f"The workbook has tables in several sheets: {listed(names, 20)}. Choose one, as in "
            f"{option('sheet', names[0])}."
        )
    if others := [name for name in heads if name != names[0]]:
        warn(
            f"Read sheet {names[0]!r} and not {listed(others)}. To choose another, give "
            f"{option('sheet', others[0])}."
        )
    return names[0]


def _has_columns(head: Sequence[Row], columns: Sequence[str]) -> bool:
    texts = ([cell for cell in cells if isinstance(cell, str)] for _, cells in head)
    return any(all(matching(name, headers) for name in columns) for headers in texts)
