"""Numbers with either decimal mark, read without guessing what ``1,234`` means."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.io.columns.cells import Cells
from recsurv_sm.io.options import option

Number = int | float
# A cell's value if the decimal mark is a point, and if it is a comma; None where it has none.
Readings = tuple[Number | None, Number | None]

MARKS = (".", ",")
LARGEST_EXACT = 2**53

_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.I | re.A)
# Groups of three, or India's groups of two before the last.
_GROUPED = re.compile(
    r"[+-]?(?:[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d+)?", re.A
)
_ACCOUNTING = re.compile(r"\((\d[\d.,' ]*)\)|(\d[\d.,' ]*)-", re.A)
# As programs write them: no leading zero, no more digits than a float holds, no other mark.
_AS_PROGRAMS_WRITE = r"-?(?:0|[1-9]\d{0,14})(?:\.\d{1,25})?(?:e[-+]\d\d)?"
_ALL_AS_PROGRAMS_WRITE = re.compile(rf"(?:{_AS_PROGRAMS_WRITE}\0)+", re.A)
_SWAP_MARKS = str.maketrans(".,", ",.")
_UNGROUP = str.maketrans("", "", ", '")
# Full-width digits and signs, typographic minus signs, and the Swiss apostrophe.
_TO_ASCII = {0xFF00 + code - 0x20: code for code in b"0123456789+-.,"} | {
    0x2212: ord("-"),
    0x2013: ord("-"),
    0x2019: ord("'"),
}
_LONGEST = 400


def read_number(cell: Any) -> Readings:
    """A cell's value under each decimal mark."""
    if not isinstance(cell, str):
        value = float(cell) if isinstance(cell, Decimal) else cell
        return (value, value) if isinstance(value, int | float) else (None, None)
    if len(cell) > _LONGEST:
        return None, None
    text = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if text[-1:] in ")-" and (negative := _ACCOUNTING.fullmatch(text)):
        text = "-" + (negative[1] or negative[2])
    with_point = _with_point(text)
    if "." not in text and "," not in text:
        return with_point, with_point
    return with_point, _with_point(text.translate(_SWAP_MARKS))


def plain_readings(cells: Sequence[Any]) -> list[Readings] | None:
    """`read_number` of each cell, faster, if all are numbers as programs write them; else None."""
    if not are_plain_numbers(cells):
        return None
    readings: list[Readings] = []
    for cell in cells:
        if "." not in cell:
            value = float(cell) if "e" in cell else int(cell)
            readings.append((value, value))
        elif cell[-4:-3] == ".":  # 1.234 may have a thousands separator
            readings.append(read_number(cell))
        else:
            readings.append((float(cell), None))
    return readings


def are_plain_numbers(cells: Sequence[Any]) -> bool:
    """Whether all the cells are numbers as programs write them. One match judges them all."""
    try:
        joined = "\0".join(cells) + "\0"
    except TypeError:
        return False
    return joined.count("\0") == len(cells) and bool(_ALL_AS_PROGRAMS_WRITE.fullmatch(joined))


def _with_point(text: str) -> Number | None:
    if not _PLAIN.fullmatch(text):
        if not _GROUPED.fullmatch(text):
            return None
        text = text.translate(_UNGROUP)
    return int(text) if len(text) < 300 and text.lstrip("+-").isdigit() else float(text)


def is_number(readings: Readings) -> bool:
    """Whether a cell is a number under either mark."""
    return readings != (None, None)


def number_under(cell: Any, mark: Callable[[], str]) -> Number | None:
    """A cell's value, asking for the decimal mark only if the value depends on it."""
    point, comma = readings = read_number(cell)
    if point is None or comma is None or point == comma:
        return comma if point is None else point
    return readings[MARKS.index(mark())]


def marks_shown(cells: Sequence[Any]) -> set[str]:
    """The decimal marks that some cell of a mostly numeric column cannot do without."""
    readings = plain_readings(cells) or [read_number(cell) for cell in cells]
    numbers = [pair for pair in readings if is_number(pair)]
    if 2 * len(numbers) <= len(readings):
        return set()
    return {MARKS[pair.index(None) - 1] for pair in numbers if None in pair}


def to_numbers(
    cells: Cells,
    readings: list[Readings],
    decimal: str | None,
    marks_elsewhere: Callable[[], set[str]],
    sep: str | None,
) -> np.ndarray:
    """Each row of cells that are all numbers, under the one decimal mark that fits them."""
    side = MARKS.index(_settle_mark(cells, readings, decimal, marks_elsewhere, sep))
    values: list[Any] = [pair[side] for pair in readings]
    if (cells.codes >= 0).all():
        are_integers = all(isinstance(v, int) and abs(v) < 2**63 for v in values)
        if are_integers or _are_whole(np.array(values, dtype=float)):
            return cells.by_row(values, 0, np.int64)
    return cells.by_row(values, np.nan, np.float64)


def whole_as_integers(column: pd.Series) -> pd.Series:
    """Integers for a complete column of whole numbers, so that 12.0 and 12 give one table."""
    values = column.to_numpy()
    if values.dtype.kind != "f":
        return column
    return column.astype(np.int64 if _are_whole(values) else np.float64)


def _are_whole(values: Floats) -> bool:
    return bool((np.abs(values) < LARGEST_EXACT).all() and (values == np.rint(values)).all())


def _settle_mark(
    cells: Cells,
    readings: list[Readings],
    decimal: str | None,
    marks_elsewhere: Callable[[], set[str]],
    sep: str | None,
) -> str:
    if decimal != "," and _plainly_have_points(readings):
        return "."
    needs_point = np.array([comma is None for _, comma in readings], dtype=bool)
    needs_comma = np.array([point is None for point, _ in readings], dtype=bool)
    if needs_point.any() and needs_comma.any():
        raise DataError(
            f"Column {cells.name!r} mixes numbers written for a decimal point "
            f"({cells.show(needs_point)}) and for a decimal comma ({cells.show(needs_comma)}). "
            f"Write them all one way, or give {option('text', cells.name)} if they are codes."
        )
    if decimal is not None:
        against = needs_comma if decimal == "." else needs_point
        if against.any():
            raise DataError(
                f"Column {cells.name!r} has {cells.show(against)}, which cannot be read with "
                f"{option('decimal', decimal)}."
            )
        return decimal
    deciding = needs_point | needs_comma
    open_cells = np.array([point != comma for point, comma in readings], dtype=bool) & ~deciding
    if open_cells.any() and not deciding.any():
        return _mark_from_context(cells, readings, open_cells, marks_elsewhere(), sep)
    mark = "," if needs_comma.any() else "."
    # One slip, such as 12,34 for 12,345, would divide the whole column by a thousand.
    if open_cells.sum() > deciding.sum() and marks_elsewhere() - {mark}:
        warn(
            f"Column {cells.name!r} is read with {mark!r} as its decimal mark, unlike other "
            f"columns, because of {cells.show(deciding)}. If that is a slip, correct it: it "
            f"decides the size of {cells.show(open_cells)}."
        )
    return mark


def _plainly_have_points(readings: list[Readings]) -> bool:
    """Whether no cell needs a comma, and no more cells are in doubt than need a point."""
    lead = 0
    for point, comma in readings:
        if point is None:
            return False
        if point != comma:
            lead += 1 if comma is None else -1
    return lead >= 0


def _mark_from_context(
    cells: Cells, readings: list[Readings], open_cells: Bools, elsewhere: set[str], sep: str | None
) -> str:
    """The decimal mark of a column whose only marked cells look like 1,234 or 1.234."""
    used = {mark for cell in cells.pick(open_cells) for mark in MARKS if mark in cell}
    # 219, 373, 1.037: bare hundreds beside the marked cells are how thousands look.
    hundreds = any(a == b and 100 <= abs(a or 0) < 1000 for a, b in readings)
    # So are a worksheet's large numbers, beside the cells that it kept as text.
    hundreds |= any(not isinstance(cell, str) and abs(cell) >= 1000 for cell in cells.values)
    if len(elsewhere) == 1:
        (mark,) = elsewhere
        if used != {mark}:
            warn(
                f"Column {cells.name!r} is read with a thousands separator "
                f"({cells.show(open_cells)}), because other columns have {mark!r} as their "
                "decimal mark."
            )
        return mark
    if used == {"."} and sep != ";" and not elsewhere and not hundreds:
        return "."
    mark = min(used)
    raise DataError(
        f"Column {cells.name!r} has ambiguous numbers ({cells.show(open_cells)}): nothing shows "
        f"whether {mark!r} marks decimals or thousands. Give {option('decimal', mark)} or "
        f"{option('thousands', mark)}."
    )
