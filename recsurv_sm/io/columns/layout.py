"""Finding the table in a grid of cells: its header, and the rows around it that are not data."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from statistics import median_high
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.io.columns.cells import MISSING_WORDS, as_text, fold, is_blank, quoted, tidy
from recsurv_sm.io.columns.dates import read_date
from recsurv_sm.io.columns.numerals import are_plain_numbers, is_number, read_number
from recsurv_sm.io.columns.raw_table import RawTable
from recsurv_sm.io.options import ReadOptions, option

# A row's number as a spreadsheet shows it, and its cells.
Row = tuple[int, Sequence[Any]]

HEAD_ROWS = 200
_TITLE_ROWS = 60
_FOOTER_ROWS = 60
_TOTAL = re.compile(
    r"(?:(?:grand |sub-? ?)?total(?:s|e|es)?|totaal|sum|summe|suma|somme|gesamt|insgesamt|mean|"
    r"average|median)(?: general| général)?(?: ?[:(].*)?"
)
# These may also be a name or a place, so they count only below a total or a mean.
_SPREAD = re.compile(
    r"(?:s\.? ?[de]\.?|st(?:d|andard)?\.? ?(?:dev(?:iation)?|err(?:or)?)?\.?|var(?:iance)?|iqr|"
    r"min(?:imum)?|max(?:imum)?|range|count|n)(?: ?[:(].*)?"
)
_SUBTOTAL = re.compile(r"\s*(?:sub-? ?total|grand total)", re.IGNORECASE)
_PROSE = re.compile(r"^[#*`(\[©=_-]|:( |$)|\S+ \S+ \S+")
_UNIT = re.compile(r"[(\[].*[)\]]|-+")


@dataclass(frozen=True)
class Header:
    """The row of column names, and the columns that hold numbers or dates below it."""

    row: int
    cells: Sequence[Any]
    measured: frozenset[int]
    text: frozenset[int] = frozenset()


def find_header(head: Sequence[Row], options: ReadOptions) -> Header:
    """The header among the first rows that are not blank."""
    if not head:
        raise DataError("The file is empty.")
    if options.header is not None:
        index = next((i for i, (row, _) in enumerate(head) if row == options.header), None)
        if index is None:
            raise DataError(f"header names row {options.header}, which is empty.")
        return Header(*head[index], _measured(head[index + 1 :]))
    index = _likeliest_header(head)
    header = Header(*head[index], _measured(head[index + 1 :]))
    tops = [cell for j, cell in _filled(header.cells) if j in header.measured]
    if tops and all(map(_is_value, tops)) and not _numbered_header(header):
        raise DataError(
            f"Row {header.row} looks like data ({quoted(tops[0])}), not column names. Add a row of "
            f"names above it, or give {option('header', header.row)} if it is one."
        )
    return header


def report_title(head: Sequence[Row], header: Header, options: ReadOptions) -> None:
    """Say which rows above the header were passed over."""
    above = [row for row in head if row[0] < header.row]
    if above and options.header is None:
        warn(
            f"Skipped {first_rows([number for number, _ in above])} above the header "
            f"({quoted(_filled(above[0][1])[0][1])}). If the column names are not in row "
            f"{header.row}, give theirs, as in {option('header', above[-1][0])}."
        )


def data_rows(body: pd.DataFrame, header: Header, options: ReadOptions) -> pd.DataFrame:
    """The rows below the header, without blank rows, units, repeated headers, totals and notes."""
    body = _drop(body, [*_blank_rows(body), *options.skip_rows])
    body = _skip(body, _repeated_headers(body, header), "a repeat of the header")
    body = _skip(body, _units_row(body, header), "a row of units")
    body = _skip(body, _footer(body, header), "totals or notes below the table")
    body = _skip(body, _subtotals(body), "subtotals")
    if body.empty:
        raise DataError(f"There are no rows of data below the header in row {header.row}.")
    return body


def named_table(body: pd.DataFrame, header_cells: Sequence[Any]) -> RawTable:
    """Columns with their headers. Those with neither a header nor a value are left out."""
    named = {j: as_text(cell) for j, cell in _filled(header_cells)}
    found = dict(body.items())
    names = []
    columns = []
    for j in range(max(body.shape[1], len(header_cells))):
        column = found[j] if j in found else pd.Series(np.nan, index=body.index)
        if j in named or not all(map(is_blank, column.unique())):
            names.append(named.get(j, f"column_{j + 1}"))
            columns.append(column)
    return RawTable(names, columns)


def exact_table(body: pd.DataFrame, names: Sequence[str], text: frozenset[int]) -> RawTable:
    """The columns of a file that this package wrote, in which every row is data."""
    if body.empty:
        raise DataError("There are no rows of data below the header in row 1.")
    headers = [tidy(name) or f"column_{j + 1}" for j, name in enumerate(names)]
    return RawTable(headers, [body[j] for j in range(len(names))], marks_seen={"."}, text=text)


def as_grid(rows: Sequence[Row], width: int) -> pd.DataFrame:
    """Rows as a frame of cells, padded with None, in which equal cells share their memory."""
    grid = np.full((len(rows), width), None, dtype=object)
    for line, (_, cells) in zip(grid, rows, strict=True):
        line[: len(cells)] = cells
    for j in range(width if len(rows) > HEAD_ROWS else 0):
        codes, distinct = pd.factorize(grid[:, j])
        grid[:, j] = np.append(distinct, np.array([None]))[codes]
    return pd.DataFrame(grid, index=np.array([row for row, _ in rows], dtype=int), dtype=object)


def _filled(cells: Iterable[Any]) -> list[tuple[int, Any]]:
    return [(j, cell) for j, cell in enumerate(cells) if not is_blank(cell)]


def _is_value(cell: Any) -> bool:
    """Whether a filled cell is a number or a date."""
    if not isinstance(cell, str):
        return True
    return is_number(read_number(tidy(cell))) or read_date(tidy(cell)) is not None


def _is_word(cell: Any) -> bool:
    return not _is_value(cell) and tidy(cell).lower() not in MISSING_WORDS


def _measured(rows: Sequence[Row]) -> frozenset[int]:
    """The columns in which numbers and dates outnumber words."""
    columns = zip_longest(*(cells for _, cells in rows), fillvalue="")
    return frozenset(j for j, column in enumerate(columns) if _is_measured(column))


def _is_measured(column: Sequence[Any]) -> bool:
    if are_plain_numbers([cell for cell in column if cell not in ("", "NA")]):
        return True
    lead = 0
    for cell, count in Counter(column).items():
        if not is_blank(cell):
            lead += count if _is_value(cell) else -count * _is_word(cell)
    return lead > 0


def _likeliest_header(head: Sequence[Row]) -> int:
    """The first row as wide as the table, unless a later one names more of its numeric columns."""
    filled = [_filled(cells) for _, cells in head]
    width = median_high(len(cells) for cells in filled[len(filled) // 2 :])
    wide = [i for i, cells in enumerate(filled) if 2 * len(cells) > width]
    measured = _measured([head[i] for i in wide[len(wide) // 2 :]])

    def names(i: int) -> int:
        return len({fold(cell) for _, cell in filled[i] if _is_word(cell)})

    best = wide[0]
    for passed, i in enumerate(wide[1:_TITLE_ROWS]):
        only_words = all(_is_word(cell) for _, cell in filled[i])
        if only_words and any(j in measured for j, _ in filled[i]) and names(i) > names(best):
            # A table that has begun is not a title, whatever comes below it.
            begun = any(len(filled[k]) >= max(width, 3) for k in wide[1 : passed + 1] if k > best)
            best = best if begun else i
    return best


def _numbered_header(header: Header) -> bool:
    """Whether the numbers in a header count up, as in ``name, 2019, 2020, 2021``."""
    tops = [as_text(cell) for j, cell in _filled(header.cells) if j in header.measured]
    if len(tops) < 3 or not all(top.isascii() and top.isdigit() and len(top) == 4 for top in tops):
        return False
    return bool((np.diff([int(top) for top in tops]) == 1).all())


def _drop(body: pd.DataFrame, rows: Sequence[int]) -> pd.DataFrame:
    return body[~body.index.isin(rows)] if len(rows) else body


def _skip(body: pd.DataFrame, rows: Sequence[int], what: str) -> pd.DataFrame:
    if len(rows):
        first = _filled(body.loc[rows[0]])[0][1]
        warn(f"Skipped {first_rows(rows)} as {what} ({quoted(first)}).")
    return _drop(body, rows)


def _rows_where(column: pd.Series, test: Any) -> pd.Index:
    """The rows whose cell passes a test, which is run once for each distinct cell."""
    codes, distinct = pd.factorize(column)
    passed = np.array([*(bool(test(cell)) for cell in distinct.tolist()), bool(test(None))])
    return column.index[passed[codes]]


def _text_columns(body: pd.DataFrame) -> set[Any]:
    return {j for j, dtype in body.dtypes.items() if dtype.kind == "O"}


def _blank_rows(body: pd.DataFrame) -> list[int]:
    rows = body.index
    # Numeric columns first: they rule out most rows at no cost.
    for j in sorted(body, key=_text_columns(body).__contains__):
        column = body[j] if rows is body.index else body[j].loc[rows]
        numeric = column.dtype.kind != "O"
        rows = rows[column.isna().to_numpy()] if numeric else _rows_where(column, is_blank)
        if rows.empty:
            break
    return list(rows)


def _repeated_headers(body: pd.DataFrame, header: Header) -> list[int]:
    named = _filled(header.cells)
    if len(named) < 2 or not _text_columns(body).issuperset(j for j, _ in named):
        return []
    rows = body.index
    for j, name in named:
        rows = _rows_where(body[j].loc[rows], lambda cell, name=name: fold(cell) == fold(name))
        if rows.empty:
            break
    return list(rows)


def _units_row(body: pd.DataFrame, header: Header) -> list[int]:
    """A first row with words over the numeric columns and nothing much elsewhere."""
    if len(body) < 2:
        return []
    cells = _filled(body.iloc[0])
    over_numbers = sum(j in header.measured for j, _ in cells)
    units = all(
        _is_word(cell) and (j in header.measured or _UNIT.fullmatch(tidy(cell)))
        for j, cell in cells
    )
    return [body.index[0]] if units and over_numbers else []


def _footer(body: pd.DataFrame, header: Header) -> list[int]:
    """The totals and notes at the end."""
    tail = body.iloc[1:].iloc[-_FOOTER_ROWS:]
    width = len(_filled(header.cells))
    gaps = tail.index[np.diff(body.index[-len(tail) - 1 :]) > 1] if len(tail) else []
    rows: list[int] = []
    n_sure = 0
    for row, values in zip(tail.index[::-1], tail.to_numpy(dtype=object)[::-1], strict=True):
        cells = _filled(values)
        set_apart = len(gaps) > 0 and row >= gaps[-1] and len(tail.loc[gaps[-1] :]) < len(tail) / 2
        above = body.iloc[: len(body) - len(rows) - 1]
        if _is_total(cells, above, header):
            n_sure = len(rows) + 1
        elif _is_note(cells, header, width, set_apart):
            n_sure += n_sure == len(rows)
        elif not _is_headed(_SPREAD, cells, above, header):
            break
        rows.append(row)
    return rows[:n_sure][::-1]


def _is_note(cells: list[tuple[int, Any]], header: Header, width: int, set_apart: bool) -> bool:
    j, first = cells[0]
    if width < 2 or not _is_word(first):
        return False
    prose = _PROSE.search(tidy(first)) is not None
    if len(cells) == 1:
        return prose or j in header.measured or (set_apart and " " in tidy(first))
    labelled = tidy(first).endswith(":") or tidy(first).startswith("# ")
    return len(cells) < width and (
        labelled or (set_apart and j in header.measured and 2 * len(cells) <= width)
    )


def _words(cells: list[tuple[int, Any]]) -> list[tuple[int, Any]]:
    return [(j, cell) for j, cell in cells if _is_word(cell) and not _UNIT.fullmatch(tidy(cell))]


def _is_headed(
    pattern: re.Pattern[str], cells: list[tuple[int, Any]], above: pd.DataFrame, header: Header
) -> bool:
    """Whether a row's only word is such a heading, and not a level that its column has."""
    words = _words(cells)
    if len(words) != 1 or not pattern.fullmatch(fold(words[0][1])):
        return False
    j, word = words[0]
    return j in header.measured or not (above[j] == word).any()


def _is_total(cells: list[tuple[int, Any]], above: pd.DataFrame, header: Header) -> bool:
    words = _words(cells)
    if len(words) == 1 and _TOTAL.fullmatch(fold(words[0][1])):
        # A full row with an id before the word, as in 57,total,300, has a level of that name.
        j, first = cells[0]
        has_id = j != words[0][0] and not _is_sum(first, above[j])
        if has_id and len(cells) >= len(_filled(header.cells)):
            return False
        return _is_headed(_TOTAL, cells, above, header)
    # Without such a word, a row is a total if it lacks the first cell and holds the columns' sums.
    numbers = [(j, cell) for j, cell in cells if _is_value(cell)]
    first = _filled(header.cells)[0][0]
    unnamed = all(j != first for j, _ in numbers) and all(j == first for j, _ in words)
    return unnamed and len(numbers) > 1 and all(_is_sum(cell, above[j]) for j, cell in numbers)


def _is_sum(cell: Any, column: pd.Series) -> bool:
    if column.dtype.kind == "O":
        counts = column.value_counts()
        terms = [(read_number(as_text(value)), count) for value, count in counts.items()]
        sums = [sum((pair[side] or 0) * count for pair, count in terms) for side in (0, 1)]
    else:
        sums = [column.sum()] * 2
    pairs = zip(read_number(as_text(cell)), sums, strict=True)
    close = any(total is not None and math.isclose(total, found) for total, found in pairs)
    return close and len(column) > 3 and any(sums) and not (column == cell).any()


def _subtotals(body: pd.DataFrame) -> list[int]:
    """Rows headed Subtotal that leave some cell blank, as a level of that name would not."""
    if body.empty or body.iloc[:, 0].dtype.kind != "O":
        return []
    rows = _rows_where(
        body.iloc[:, 0], lambda cell: isinstance(cell, str) and _SUBTOTAL.match(cell)
    )
    if rows.empty:
        return []
    fullest = max(len(_filled(cells)) for cells in body.iloc[:HEAD_ROWS].to_numpy())
    words = body.loc[rows].to_numpy()
    return [
        row
        for row, cells in zip(rows, words, strict=True)
        if len(_filled(cells)) < fullest and sum(_is_word(c) for _, c in _filled(cells)) == 1
    ]
