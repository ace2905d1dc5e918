"""Covariates that follow from the date of diagnosis, such as its year.

A modelled case is a copy of a registered one on another date, and these columns must move with it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.cases.days import as_dates, calendar_year
from recsurv_sm.survival.parametric.dates import YEAR

_ROWS_EXAMINED = 5000
_FEWEST_ROWS = 20
_SHARE_THAT_AGREE = 0.98


@stored("dated_column", "name rule line days values")
@dataclass(frozen=True)
class DatedColumn:
    """How a column follows the day of entry.

    It is the ``"date"`` itself; a ``line`` in the calendar ``"year"`` or in the ``"day"``; or it
    has the ``"nearest"`` of the ``values`` seen on ``days``, as a period of years must.
    """

    name: str
    rule: Literal["date", "year", "day", "nearest"]
    line: Floats
    days: Floats
    values: pd.Series

    def on(self, day: Floats) -> Any:
        if self.rule == "date":
            return as_dates(day)
        if self.rule == "nearest":
            row = np.maximum(np.searchsorted(self.days, day, side="right") - 1, 0)
            return self.values.iloc[row].array
        return np.polyval(self.line, calendar_year(day) if self.rule == "year" else day).round(9)


def find_dated(column: pd.Series, entry: Floats, is_entry: bool) -> DatedColumn | None:
    """The rule by which a column follows the days of entry, if it does."""
    rows = np.arange(0, len(entry), max(len(entry) // _ROWS_EXAMINED, 1))
    rows = rows[column.iloc[rows].notna().to_numpy()]
    rows = rows[np.argsort(entry[rows], kind="stable")]
    name, days, values = str(column.name), entry[rows], column.iloc[rows].reset_index(drop=True)
    no_line = np.empty(0)
    if is_entry or _are_those_dates(values, days):
        return DatedColumn(name, "date", no_line, days, values)
    codes, levels = pd.factorize(values)
    if len(rows) < _FEWEST_ROWS or len(levels) < 2 or days[0] == days[-1]:
        return None
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        numbers, years = values.to_numpy(float), calendar_year(days).astype(float)
        if (line := _line(years, numbers, 1e-6)) is not None:
            return DatedColumn(name, "year", line, days, values)
        # A financial year is within half a year of a line; two periods of years are no line.
        slack = 0.6 * YEAR if len(levels) > 2 and days[-1] - days[0] > 2 * YEAR else 2
        if (line := _line(days, numbers, slack)) is not None:
            return DatedColumn(name, "day", line, days, values)
    if np.count_nonzero(np.diff(codes)) == len(levels) - 1 and 2 * len(levels) < len(rows):
        return DatedColumn(name, "nearest", no_line, days, values)
    return None


def _are_those_dates(values: pd.Series, days: Floats) -> bool:
    if not len(values) or not pd.api.types.is_datetime64_dtype(values):
        return False
    return bool(np.mean(values.to_numpy("datetime64[D]") == as_dates(days)) >= _SHARE_THAT_AGREE)


def _line(x: Floats, y: Floats, slack: float) -> Floats | None:
    """The slope and intercept of a line that passes within ``slack``, in x, of most points."""
    if not np.isfinite(y).all():
        return None
    half = len(x) // 2
    rise, run = y[-half:] - y[:half], x[-half:] - x[:half]
    if not run.any():
        return None
    slope = np.median(rise[run > 0] / run[run > 0])
    intercept = np.median(y - slope * x)
    near = np.abs(y - slope * x - intercept) < slack * abs(slope)
    return np.array([slope, intercept]) if near.mean() >= _SHARE_THAT_AGREE else None


def moved_to(cases: pd.DataFrame, dated: tuple[DatedColumn, ...], day: Floats) -> pd.DataFrame:
    """The cases as they would be had they entered on those days."""
    return cases.assign(**{column.name: column.on(day) for column in dated}) if dated else cases
