"""A table as a reader hands it over: named columns whose cells are not yet interpreted."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype, is_scalar

from recsurv_sm.base.errors import DataError, did_you_mean
from recsurv_sm.io.columns.cells import MISSING_WORDS, fold, listed, tidy
from recsurv_sm.io.columns.dates import order_shown
from recsurv_sm.io.columns.numerals import marks_shown

_EVIDENCE_CELLS = 5000


@dataclass
class RawTable:
    """Columns indexed by the file's row numbers, with what the file says about them."""

    names: list[str]
    columns: list[pd.Series]
    value_labels: dict[int, Mapping[Any, str]] = field(default_factory=dict)
    sep: str | None = None
    # Decimal marks seen in columns that the reader has already turned into numbers.
    marks_seen: set[str] = field(default_factory=set)
    # The columns of text, in a file that this package wrote; None for any other file.
    text: frozenset[int] | None = None
    from_1904: bool = False

    def without_rows(self, rows: Sequence[int]) -> RawTable:
        """The table less some rows."""
        if not rows:
            return self
        return replace(self, columns=[column[~column.index.isin(rows)] for column in self.columns])

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that the table's columns show."""
        return self.marks_seen.union(*map(marks_shown, self._texts))

    @property
    def decimal(self) -> str:
        """The decimal mark: a point, unless the columns show only a comma."""
        return "," if self.marks == {","} else "."

    @cached_property
    def dayfirst(self) -> bool | None:
        """The order of day and month, if the columns that show one agree."""
        orders = {order_shown(texts) for texts in self._texts} - {None}
        return orders.pop() if len(orders) == 1 else None

    @cached_property
    def _texts(self) -> list[list[str]]:
        samples = []
        for position, column in enumerate(self.columns):
            if column.dtype.kind == "O" and position not in (self.text or ()):
                cells = column.drop_duplicates().iloc[:_EVIDENCE_CELLS]
                texts = (tidy(cell) for cell in cells if isinstance(cell, str))
                samples.append([text for text in texts if text.lower() not in MISSING_WORDS])
        return samples


def matching(name: str, headers: Sequence[str]) -> list[int]:
    """The positions of the headers closest to a name: exact, then in any case, then spacing."""
    for key in (tidy, fold, _without_punctuation):
        wanted = key(name)
        if found := [position for position, text in enumerate(headers) if key(text) == wanted]:
            return found
    return []


def find_column(name: str, headers: Sequence[str]) -> int:
    """The position of the one header that a name stands for."""
    found = matching(name, headers)
    if not found:
        raise DataError(
            f"There is no column {name!r}.{did_you_mean(name, headers)} "
            f"The columns are {listed(headers, 30)}."
        )
    if len(found) > 1:
        places = ", ".join(f"{position + 1} ({headers[position]!r})" for position in found[:5])
        raise DataError(
            f"More than one column is headed {name!r}: columns {places}. Rename all but one."
        )
    return found[0]


def _without_punctuation(name: str) -> str:
    """``Risk bef``, ``risk.bef`` and ``risk_bef`` alike, as R and Stata rewrite headers."""
    return re.sub(r"[ ._]+", " ", fold(name))


def choose_part(names: Sequence[str], wanted: str | int, noun: str) -> str:
    """The sheet or object with a name, or else at a position counted from 1."""
    if found := matching(str(wanted), names):
        return names[found[0]]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise DataError(
        f"There is no {noun} {wanted!r}. Give a name, or a position counted from 1, among "
        f"{listed(names, 20)}."
    )


def typed_table(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> RawTable:
    """A table from a format that stores names and types. Its rows count from 1."""
    if frame.empty:
        raise DataError("The table has no rows of data.")
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    return RawTable(
        names=[tidy(str(name)) or f"column_{j + 1}" for j, name in enumerate(frame.columns)],
        columns=[_plain_type(column) for _, column in frame.items()],
        value_labels={
            position: {code: tidy(str(label)) for code, label in labels[name].items()}
            for position, name in enumerate(frame.columns)
            if name in labels
        },
    )


def _plain_type(column: pd.Series) -> pd.Series:
    """Nullable numbers as NumPy's, durations as days, and nested values as text."""
    kind = column.dtype.kind
    if kind == "m":
        return (column / pd.Timedelta(days=1)).astype("float64")
    if kind in "iu":
        exact = not column.hasnans and column.max() < 2**63
        return column.astype("int64" if exact else object)
    if kind == "f":
        return column.astype("float64")
    if isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column.astype(object).map(str, na_action="ignore")
    if kind == "b" and not column.hasnans:
        return column.astype(bool)
    if column.dtype == object and infer_dtype(column) in ("mixed", "bytes", "unknown-array"):
        return column.map(_plain_cell, na_action="ignore")
    return column


def _plain_cell(cell: Any) -> Any:
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    return cell if is_scalar(cell) else str(cell)
