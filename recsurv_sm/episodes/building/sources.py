"""The tables given to `make_episodes`: their times on one scale, and their rows linked by id."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_scalar

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, refuse_rows, warn
from recsurv_sm.formula.inputs.frames import as_frame, require_column
from recsurv_sm.io.columns.cells import MISSING_WORDS, Cells, fold, is_blank, listed, quoted
from recsurv_sm.io.columns.dates import (
    COUNTS_FROM_1904,
    local_dates,
    order_shown,
    read_date,
    read_serial,
    to_dates,
)
from recsurv_sm.io.columns.numerals import is_number, read_number, to_numbers
from recsurv_sm.io.options import option

_FIRST_COMPACT_DATE = 1850_00_00


@dataclass(frozen=True)
class Source:
    """One of the caller's tables, and what messages call it."""

    name: str
    frame: pd.DataFrame

    @classmethod
    def of(cls, name: str, table: Any) -> Source:
        """Any kind of table."""
        try:
            return cls(name, as_frame(table))
        except DataError as error:
            raise DataError(f"{name}: {error}") from None

    def column(self, name: Any, argument: str) -> pd.Series:
        """The column that an argument names."""
        return require_column(self.frame, name, f"{argument}, in the table of {self.name}")

    def refuse(self, faulty: Bools, problem: str, advice: str) -> None:
        """Raise an error that names the faulty rows, if there are any."""
        refuse_rows(faulty, self.frame.index, f"In {self.name}, {problem}", advice)

    def ids(self, name: Any) -> Cells:
        """The ids, none of which is missing."""
        cells = Cells.of(self.column(name, "id"), str(name))
        cells = cells.without(cells.where(is_blank))
        self.refuse(cells.codes < 0, f"the id {name!r} is missing", "Every row needs one.")
        return cells


def subject_ids(subjects: Source, id: Any) -> tuple[pd.Index, Ints]:
    """The distinct ids in order of first appearance, and each row's position among them."""
    cells = subjects.ids(id)
    codes, ids = pd.Index(cells.values, dtype=object)[cells.codes].factorize()
    return ids, codes


def link(source: Source, id: Any, known: pd.Index) -> Ints:
    """The position among the subjects of each row's id, or -1."""
    cells = source.ids(id)
    found = known.get_indexer(pd.Index(cells.values, dtype=object))
    if (absent := found < 0).any():
        # A spreadsheet turns 007 into 7 in one file, and leaves it in the other.
        keys = pd.Index([_id_key(value) for value in known], dtype=object)
        wanted = pd.Index([_id_key(value) for value in cells.pick(absent)], dtype=object)
        shared = keys.duplicated(keep=False)
        source.refuse(
            _rows_with(cells, absent, wanted.isin(keys[shared])),
            "the id could be that of several subjects, which differ only in case or leading zeros,",
            "Write the ids alike in both tables.",
        )
        found[absent] = np.append(np.flatnonzero(~shared), -1)[keys[~shared].get_indexer(wanted)]
        if (loose := absent & (found >= 0)).any():
            warn(
                f"In {source.name}, {cells.show(loose)} matched subjects whose ids are written "
                f"differently ({listed(known[found[loose]], 3)}): in letter case, in leading "
                "zeros, or as text."
            )
    if len(found) and (found < 0).all():
        raise DataError(
            f"No id in {source.name} ({listed(cells.values, 3)}) is that of a subject "
            f"({listed(known, 3)}). Check that {id!r} is the same id in both tables."
        )
    return found[cells.codes]


def _rows_with(cells: Cells, among: Bools, chosen: Bools) -> Bools:
    return np.isin(cells.codes, np.flatnonzero(among)[chosen])


def _id_key(value: Any) -> str:
    text = fold(value)
    return text.lstrip("0") if text.isdigit() else text


def study_limit(argument: str, value: Any) -> pd.Series:
    """A date or a time given as an argument, as a column of one cell."""
    if not is_scalar(value) or isinstance(value, bool) or pd.isna(value):
        raise DataError(f"{argument} must be one date or one number, not {value!r}.")
    return pd.Series([value], index=[1], name=argument)


def read_times(
    columns: Mapping[str, pd.Series], limits: Mapping[str, pd.Series], dayfirst: bool | None
) -> tuple[dict[str, Floats], bool]:
    """Times as numbers, with NaN for missing; and whether they are dates, as days since 1970."""
    given = {key: _prepared(column) for key, column in {**columns, **limits}.items()}
    dated = [str(column.name) for column in given.values() if _holds_dates(column)]
    if not dated:
        return {key: _numbers(column) for key, column in given.items()}, False

    @cache
    def shown() -> bool | None:
        texts = (given[key] for key in columns if given[key].dtype.kind == "O")
        orders = {order_shown(column.dropna().unique()) for column in texts} - {None}
        return orders.pop() if len(orders) == 1 else None

    times = {}
    for key, column in given.items():
        if column.dtype.kind != "M":
            column = (
                _dates(column, dayfirst, shown, dated[0])
                if key in columns
                else _limit_date(column, dayfirst)
            )
        times[key] = (column.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return times, True


def _prepared(column: pd.Series) -> pd.Series:
    """A column as NumPy's dates or floats where it has such a type, and otherwise as objects."""
    kind = column.dtype.kind
    if kind == "m" or infer_dtype(column) == "timedelta":
        return (pd.to_timedelta(column) / pd.Timedelta(days=1)).astype(float)
    if kind == "M":
        return local_dates(column)
    if kind == "b":
        raise DataError(f"Column {column.name!r} holds True and False, not dates or times.")
    return column.astype(float if kind in "iuf" else object)


def _cells(column: pd.Series) -> Cells:
    cells = Cells.of(column, str(column.name))
    return cells.without(cells.where(lambda v: isinstance(v, str) and v.lower() in MISSING_WORDS))


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M":
        return bool(column.notna().any())
    if column.dtype.kind == "f" and not column.max() > _FIRST_COMPACT_DATE:
        return False
    values = _cells(column).values
    if any(isinstance(value, dt.date) or read_date(value) for value in values):
        return True
    # Numbers like 20200131 are dates, even beside 20200100: their differences are not days.
    compact = [
        v for v in values if read_serial(v) and (read_number(v)[0] or 0) > _FIRST_COMPACT_DATE
    ]
    return bool(compact) and 2 * len(compact) >= len(values)


def _numbers(column: pd.Series) -> Floats:
    if column.dtype.kind == "f":
        return column.to_numpy()
    cells = _cells(column)
    readings = [read_number(value) for value in cells.values]
    if (words := np.array([not is_number(pair) for pair in readings], dtype=bool)).any():
        raise DataError(
            f"Column {cells.name!r} should hold dates or times, but has {cells.show(words)}."
        )
    return to_numbers(cells, readings, None, set, None).astype(float)


def _limit_date(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    """The order of day and month in the tables says nothing about how the caller writes one."""
    cells = Cells.of(column, str(column.name))
    try:
        return to_dates(cells, dayfirst)
    except DataError:
        raise DataError(
            f"{column.name} must be a date that can be read in one way only, like 2020-01-31, "
            f"not {quoted(column.iloc[0])}. If day and month are in doubt, say which is first: "
            f"{option('dayfirst', True)}."
        ) from None


def _dates(
    column: pd.Series, dayfirst: bool | None, shown: Callable[[], bool | None], dated: str
) -> pd.Series:
    cells = _cells(column)
    numeric = column.dtype.kind == "f"
    advice = f" As {dated!r} holds dates, every time must be one." if numeric else ""
    from_1904 = column.attrs.get(COUNTS_FROM_1904, False)
    return to_dates(cells, dayfirst, shown, lambda cell: advice, from_1904=from_1904)
