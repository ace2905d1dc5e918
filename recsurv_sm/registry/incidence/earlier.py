"""Known yearly numbers of cases from before a registry."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.cases.days import Period, calendar_year, new_years_day
from recsurv_sm.survival.parametric.dates import YEAR

_YEARS_AVERAGED = 3
_FIRST_YEAR = 1800


def read_counts(given: Any, period: Period) -> pd.Series:
    """``earlier_counts``, checked, by year and in order."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise DataError(
            "earlier_counts must be a Series or a dict of numbers of cases by calendar year, such "
            "as {1998: 410, 1999: 425}."
        )
    series = given if isinstance(given, pd.Series) else pd.Series(dict(given))
    labels = series.index
    if isinstance(labels, pd.MultiIndex):
        raise DataError("earlier_counts takes one number for each year. Add up the groups.")
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        labels = labels.year
    years = pd.to_numeric(pd.Series(labels.tolist()), errors="coerce").to_numpy(float)
    counts = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    faults = {
        "is no calendar year": ~((years >= _FIRST_YEAR) & (years == years.round())),
        "is there twice": pd.Index(years).duplicated(),
        "has no number of cases from 0 up": ~((counts >= 0) & (counts < np.inf)),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            raise DataError(f"In earlier_counts, the label {series.index[wrong][0]} {fault}.")
    checked = pd.Series(counts, index=years.astype(int)).sort_index()
    late = checked.index > calendar_year(period.start - 1)
    if late.all():
        raise DataError(f"earlier_counts has no year before the registry's period, {period}.")
    if late.any():
        warn(
            f"earlier_counts is not used for {first_rows(checked.index[late], 'year')}: the "
            f"registry's period is {period}."
        )
    return checked[~late]


@stored("earlier_counts", "edges levels loadings is_known")
@dataclass(frozen=True)
class EarlierCounts:
    """The rate in each slot of time, over the registry's mean rate.

    Slot 0 is all the time before ``edges[0]``, and the others are calendar years.
    """

    edges: Floats
    levels: Floats
    loadings: Floats
    """The share by which each slot's rate (rows) moves with one Poisson standard deviation of
    each known count (columns)."""
    is_known: Floats
    """Like ``loadings``: 1 where the count is the slot's own, and otherwise 0."""

    @classmethod
    def of(cls, counts: pd.Series, period: Period, a_day: float) -> EarlierCounts:
        """``a_day`` is the registry's mean rate. It ends any interpolation, at its middle."""
        known, cases = counts.index.to_numpy(), counts.to_numpy()
        years = np.arange(known[0], max(known[-1] + 1, int(calendar_year(period.start))))
        edges = new_years_day(np.r_[years, years[-1] + 1])
        middle = calendar_year((period.start + period.end) / 2)
        anchors = np.r_[known, max(middle, known[-1] + 1)]
        weights = np.array([np.interp(years, anchors, unit) for unit in np.eye(len(anchors))]).T
        weights = np.vstack([weights[:_YEARS_AVERAGED].mean(axis=0), weights])
        filled = weights @ np.r_[cases, a_day * YEAR]
        moves = weights[:, :-1] * np.sqrt(cases)
        loadings = np.divide(moves, filled[:, None], out=np.zeros_like(moves), where=moves > 0)
        levels = filled / np.r_[YEAR, np.diff(edges)] / a_day
        is_known = (np.r_[0, years][:, None] == known).astype(float)
        return cls(np.minimum(edges, period.start), levels, loadings, is_known)

    def slot(self, day: Floats) -> Ints:
        """Days after the last slot have the next number."""
        return np.searchsorted(self.edges, day, side="right")

    def relative(self, day: Floats, slope: Floats | float) -> Floats:
        """The rate on days within the slots. In the first, its log changes by ``slope`` a year."""
        slot = np.minimum(self.slot(day), len(self.levels) - 1)
        centre = self.edges[: _YEARS_AVERAGED + 1].mean()
        return self.levels[slot] * np.exp(slope * np.where(slot == 0, day - centre, 0) / YEAR)
