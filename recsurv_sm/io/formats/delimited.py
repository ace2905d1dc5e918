"""CSV and other delimited text. Python's csv module defines what a file means."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import pandas as pd

from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.io.columns import layout
from recsurv_sm.io.columns.cells import is_blank, tidy
from recsurv_sm.io.columns.layout import HEAD_ROWS, Header, Row
from recsurv_sm.io.columns.numerals import are_plain_numbers, marks_shown
from recsurv_sm.io.columns.raw_table import RawTable
from recsurv_sm.io.formats.decoding import to_utf8
from recsurv_sm.io.formats.long_text import read_bulk
from recsurv_sm.io.formats.written_marks import ExactLayout, exact_layout
from recsurv_sm.io.options import ReadOptions, check_size, option
from recsurv_sm.results.render.markup import without_apostrophe

_SEPARATORS = ("\t", ";", ",", "|")
_SEP_LINE = re.compile(rb'"?sep=([^\n"])"?[,;\t]*(?=\n)', re.IGNORECASE)
_MARKUP = re.compile(rb'\s*(?:<(?:\?xml|!doctype|html|table)|\[\s*\{|\{\s*")', re.IGNORECASE)
_NUMBER_FIELD = re.compile(r"^\d+[\t;,|]|[\t;,|]\d+(?:$|[\t;,|])")
_APOSTROPHE = re.compile(rb"'\s*[-=+@]|'[\t\n]")
_QUOTED_FIELD = re.compile(rb'(?<![^\n\t ,;|])(?:"[^"]*")+(?![^\n\t ,;|])')
_CHUNK_ROWS = 20_000
_BLOCK = 2**18


def read_delimited(data: bytes, options: ReadOptions) -> RawTable:
    """The table in a text file."""
    data = to_utf8(data, options.encoding)
    if _MARKUP.match(data):
        raise DataError("This is HTML, XML or JSON, not a table. Save it as CSV or .xlsx.")
    exact = exact_layout(data) if options.header in (None, 1) else None
    if exact and options.sep in (None, exact.sep):
        return _read_exact(data, exact, options)
    data = _with_doubled_quotes(data)
    sep = options.sep
    if declared := _SEP_LINE.match(data):
        data = data[declared.end() :]
        sep = sep or declared[1].decode("ascii", "replace")
    sep = sep or _find_separator(data, options)
    head = _head(data, sep, options)
    check_size(0, max((len(cells) for _, cells in head), default=0))
    header = layout.find_header(head, options)
    layout.report_title(head, header, options)
    marks = _head_marks(head, header)
    if _APOSTROPHE.search(data):
        header = replace(header, cells=[_unless_quoted(cell) for cell in header.cells])
    bulk = read_bulk(data, sep, header, options, marks)
    body, lengths = bulk or _read_rows(data, sep, header, options)
    if _APOSTROPHE.search(data):
        body = _map_text(body, _unless_quoted)
    body = layout.data_rows(body, header, options)
    names = _aligned_names(body, lengths.loc[body.index], header, sep, data)
    return replace(layout.named_table(body, names), sep=sep, marks_seen=marks)


def _read_exact(data: bytes, exact: ExactLayout, options: ReadOptions) -> RawTable:
    """A table that has nothing around it, and says which of its columns are text."""
    _, cells = next(_rows(data, exact.sep, replace(options, skip_rows=())))
    names = [without_apostrophe(cell) for cell in cells]
    header = Header(1, names, frozenset(range(len(names))) - exact.text, exact.text)
    bulk = read_bulk(data, exact.sep, header, options, {"."})
    body, _ = bulk or _read_rows(data, exact.sep, header, options)
    table = layout.exact_table(_map_text(body, without_apostrophe), names, exact.text)
    return replace(table, sep=exact.sep)


def _with_doubled_quotes(data: bytes) -> bytes:
    """R's write.table() has a backslash before a quotation mark in a cell, where CSV has two."""
    if b'\\"' not in data or b'"' not in _QUOTED_FIELD.sub(b"", data):
        return data
    doubled = data.replace(b'\\"', b'""')
    return data if b'"' in _QUOTED_FIELD.sub(b"", doubled) else doubled


def _unless_quoted(cell: str) -> str:
    """A cell without the apostrophe that keeps it from being a formula; but '+' is in quotes."""
    return cell if cell.endswith("'") else without_apostrophe(cell)


def _map_text(body: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    body = body.copy(deep=False)
    for j, column in body.items():
        texts = column.unique() if column.dtype.kind == "O" else ()
        if any(isinstance(text, str) and change(text) != text for text in texts):
            body[j] = column.astype(object).map(change, na_action="ignore").astype(object)
    return body


def _rows(data: bytes, sep: str, options: ReadOptions) -> Iterator[Row]:
    """The rows that are not blank or skipped. A line break inside quotes starts no new row."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    if sep == " ":
        lines = (line.rstrip(" \n") + "\n" for line in lines)
    # The added line is an empty row, unless a quoted cell runs to the end and takes it in.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=sep, skipinitialspace=True)
    skipped = set(options.skip_rows)
    row = 0
    try:
        for row, cells in enumerate(reader, 1):
            if any(map(tidy, cells)) and row not in skipped:
                yield row, cells
    except csv.Error:
        raise DataError(
            f"Row {row + 1} has a cell of more than {csv.field_size_limit():,} characters, which "
            'is the limit. That also happens when a quotation mark (") is opened and never closed.'
        ) from None
    if cells:
        raise _open_quote(row)


def _open_quote(row: int) -> DataError:
    return DataError(
        f'Row {row} opens a quotation mark (") that is not closed on its line, and takes in the '
        "rows after it. Close or remove it."
    )


def _head(data: bytes, sep: str, options: ReadOptions) -> list[Row]:
    """The first rows, from the header on if the caller has named it."""
    rows = (row for row in _rows(data, sep, options) if row[0] >= (options.header or 0))
    return list(islice(rows, HEAD_ROWS))


def _head_marks(head: Sequence[Row], header: Header) -> set[str]:
    """The decimal marks that the first rows of the numeric columns show."""
    below = [cells for row, cells in head if row > header.row]
    marks: set[str] = set()
    for j in header.measured:
        column = [cells[j] for cells in below if j < len(cells)]
        joined = "".join(column)
        # Most columns can show no mark but one that is known already.
        if (
            not joined.isascii()
            or "," in joined
            or ("." in joined and not _has_point(marks, column))
        ):
            marks |= marks_shown([tidy(cell) for cell in column])
    return marks


def _has_point(marks: set[str], column: Sequence[str]) -> bool:
    """Whether the point is known, and no cell such as 1.234.567 could show the comma."""
    return "." in marks and are_plain_numbers([cell for cell in column if cell not in ("", "NA")])


def _find_separator(data: bytes, options: ReadOptions) -> str:
    """The character that splits the most rows, the header among them, into as many fields."""
    scores = {sep: _regularity(data, sep, options) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] > 0.5:
        return best
    if _regularity(data, " ", options)[0] > 0.9:
        return " "
    # One column, or rows so ragged that the error should say so.
    first_line = data[:_BLOCK].lstrip().partition(b"\n")[0]
    return max(_SEPARATORS, key=lambda sep: first_line.count(sep.encode()))


def _regularity(data: bytes, sep: str, options: ReadOptions) -> tuple[float, bool, bool]:
    """The share of the first rows that a separator splits; if evenly; if from a header on."""
    try:
        rows = [cells for _, cells in _head(data, sep, options)]
    except DataError:  # With the wrong separator, a sound file's quotes do not pair.
        return 0, False, False
    lengths = [len(cells) for cells in rows]
    usual = Counter(length for length in lengths if length > 1).most_common(1)
    if not usual:
        return 0, False, False
    width, count = usual[0]
    start = next(i for i, length in enumerate(lengths) if length >= max(width - 1, 2))
    # Decimal commas split the data evenly too, but leave no row of names.
    named = any(
        sum(any(map(str.isalpha, cell)) for cell in cells) > 1 for cells in rows[: start + 1]
    )
    split = sum(length > 1 for length in lengths[start:]) / (len(rows) - start)
    if sep == " ":
        split = (count + (lengths[start] == width - 1)) / len(rows)
    enough = 2 * (len(rows) - start) >= min(len(rows), 6) and (named or start == 0)
    even = count >= 0.9 * (len(rows) - start) - 1
    # So does a list in every row, as in 7,45,A10;B20, but it begins in a row of data.
    from_header = not any(map(_NUMBER_FIELD.search, rows[start]))
    return (round(split, 1) if enough else 0), even, from_header


def _read_rows(
    data: bytes, sep: str, header: Header, options: ReadOptions
) -> tuple[pd.DataFrame, pd.Series]:
    """Every cell below the header as text, and the number of fields in each row."""
    rows = (row for row in _rows(data, sep, options) if row[0] > header.row)
    grids = [layout.as_grid([], len(header.cells))]
    lengths = list[int]()
    width = len(header.cells)
    n_quotes = data.count(b'"')
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        lengths += [len(cells) for _, cells in chunk]
        width = max(width, *lengths[-len(chunk) :])
        # Padding short rows must not turn a small file into a huge grid.
        if len(lengths) * width > 10**6 + 10 * len(data):
            raise DataError(f"The rows differ in length: one has {width:,} fields, most far fewer.")
        check_size(len(lengths), width)
        if n_quotes and (len(header.cells) > 1 or n_quotes % 2):
            _check_quotes(chunk, sep, len(header.cells))
        grids.append(layout.as_grid(chunk, width))
    body = pd.concat([_widened(grid, width) for grid in grids])
    return body, pd.Series(lengths, index=body.index, dtype=int)


def _widened(grid: pd.DataFrame, width: int) -> pd.DataFrame:
    return grid if grid.shape[1] == width else grid.reindex(columns=range(width)).astype(object)


def _check_quotes(rows: Sequence[Row], sep: str, width: int) -> None:
    """Refuse a quoted cell that has swallowed the rows after it."""
    for row, cells in rows:
        if "\n" not in "".join(cells):
            continue
        for cell in cells:
            if _holds_rows(cell, sep, width):
                raise _open_quote(row)


def _holds_rows(cell: str, sep: str, width: int) -> bool:
    """Whether a cell's further lines have a row's separators, unlike the commas of prose."""
    lines = [line for line in cell.split("\n")[1:] if line.strip()]
    whole = sum(line.count(sep) == width - 1 for line in lines)
    fits = 2 * whole >= len(lines) or cell.count(sep) == len(lines) * (width - 1)
    prose = 0 < cell.count(sep) == cell.count(sep + " ") and not any(
        piece.strip().isdigit() for piece in cell.replace("\n", sep).split(sep)
    )
    return bool(lines) and fits and sep != " " and not prose


def _aligned_names(
    body: pd.DataFrame, lengths: pd.Series, header: Header, sep: str, data: bytes
) -> Sequence[Any]:
    """The header's cells, once every row is known to have its values under the right ones."""
    n_names = max(j for j, cell in enumerate(header.cells) if not is_blank(cell)) + 1
    n_fields = len(header.cells)
    if (lengths == n_fields).all():
        return header.cells
    spills = pd.Series(False, index=body.index)
    for j in range(n_names, body.shape[1]):
        spills |= ~body[j].map(is_blank).astype(bool)
    if (lengths == n_fields + 1).all() and spills.all() and body[0].is_unique:
        first_row = data[:_BLOCK].split(b"\n")[header.row : header.row + 1]
        if sep != "," or (first_row and first_row[0].startswith(b'"')):
            warn(
                "Every row has one field more than the header, as when R writes row names. The "
                "first field is read as 'column_1'."
            )
            return ["", *header.cells]
    # Spare separators at the end are harmless, unless an empty last cell could hide a shift.
    usual = lengths.mode().iloc[0]
    could_hide = body[n_names - 1][lengths >= n_names].map(is_blank).any()
    ragged = (lengths < n_names) | (spills & (lengths != n_fields))
    ragged |= (lengths > usual) & (could_hide or spills.any())
    if ragged.any():
        rows = body.index[ragged]
        raise DataError(
            f"The header has {n_fields} fields, but row {rows[0]} has {lengths[rows[0]]} "
            f"({first_rows(rows)} in all), so values may be under the wrong names. Put quotes "
            f"around cells that contain {sep!r}, and write out empty cells. Give "
            f"{option('skip_rows', int(rows[0]))} if the row is not data, or sep (--sep) if "
            f"{sep!r} is not the separator."
        )
    return header.cells
