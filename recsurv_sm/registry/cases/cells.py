"""The cells in which cases are tallied: a segment of time before the index date, by a group."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.registry.cases.days import YEAR, Period, add_years, ages_in_years, date_text
from recsurv_sm.registry.cases.groups import MISSING, Grouping

_MOST_YEARS = 150


@dataclass(frozen=True)
class Timeline:
    """Days before the index date, cut wherever a span of years or the registry begins or ends.

    Segment k holds the cases that entered over ``edges[k]`` and up to ``edges[k + 1]`` days before.
    """

    index: float
    years: pd.Index
    spans: Floats
    edges: Floats
    registered: Bools

    @classmethod
    def of(cls, index: float, years: Any, period: Period, grace: float) -> Timeline:
        """A registry whose last day is within ``grace`` days of the index date was open on it."""
        if index <= period.start:
            raise DataError(
                f"index, {date_text(index)}, is not after the registry began, on "
                f"{date_text(period.start)}. Choose a later date."
            )
        labels = _years(years)
        spans = np.array([index - add_years(index, -year) for year in labels])
        closed = index - period.end - 1
        near, far = closed if closed > grace else 0, index - period.start
        edges = np.unique(np.r_[0, near, far, spans])
        return cls(index, labels, spans, edges, (edges[:-1] >= near) & (edges[1:] <= far))

    @property
    def within(self) -> Bools:
        """For each span of years, which segments it covers."""
        return self.edges[1:] <= self.spans[:, None]

    def segment(self, days_before: Floats) -> Ints:
        return np.maximum(np.searchsorted(self.edges, days_before) - 1, 0)


def _numbers(given: Any) -> Floats:
    values = np.atleast_1d(list(given) if pd.api.types.is_list_like(given) else given)
    return values.astype(float) if values.dtype.kind in "iuf" and values.ndim == 1 else np.empty(0)


def _years(given: Any) -> pd.Index:
    years = pd.unique(_numbers(given))
    if not len(years) or not np.all((years * YEAR >= 1) & (years <= _MOST_YEARS)):
        raise DataError(
            f"num_years_to_estimate must be one or more numbers of years, from a day to "
            f"{_MOST_YEARS}, not {given!r}."
        )
    return pd.Index(years if (years % 1).any() else years.astype(int), name="years")


def band_edges(given: Any) -> Floats:
    """The ages at which bands start, from 0, and then infinity."""
    if given is None:
        return np.array([0, np.inf])
    ages = _numbers(given)
    if not len(ages) or not (ages[0] >= 0 and all(np.diff(ages) > 0) and all(ages == ages.round())):
        raise DataError(
            f"age_bands must be increasing whole ages, such as [50, 65, 80], not {given!r}."
        )
    return np.unique(np.r_[0, ages, np.inf])


@dataclass(frozen=True)
class Cells:
    """Segments, by groups, by bands of age on the index date with a last for unknown ages."""

    timeline: Timeline
    grouping: Grouping
    bands: Floats
    age_column: str | None
    age_dead: float

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.timeline.registered), len(self.grouping), len(self._band_names)

    @property
    def _band_names(self) -> list[str]:
        names = [
            f"{low:g}+" if high == np.inf else f"{low:g}-{high - 1:g}"
            for low, high in pairwise(self.bands)
        ]
        return names if len(names) == 1 else [*names, MISSING]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def columns(self) -> list[str]:
        """The columns that place a case."""
        return [*self.grouping.columns, *([] if self.age_column is None else [self.age_column])]

    def ages(self, frame: pd.DataFrame) -> Floats:
        """Ages at entry; 0 when they play no part."""
        if self.age_column is None:
            return np.zeros(len(frame))
        return ages_in_years(frame, self.age_column)

    def too_old(self, age: Floats, days_before: Floats) -> Bools:
        return age + days_before / YEAR > self.age_dead

    def place(self, group: Ints, age: Floats, days_before: Floats) -> Ints:
        """Each case's cell. NaN sorts last, into the band for unknown ages."""
        starts = self.bands[1 : self.shape[2]]
        band = np.searchsorted(starts, age + days_before / YEAR, side="right")
        return np.ravel_multi_index((self.timeline.segment(days_before), group, band), self.shape)

    def group_index(self) -> pd.MultiIndex:
        """The years, groups and bands of a table with a row for each."""
        rows = product(self.timeline.years, self.grouping.labels, self._band_names)
        return pd.MultiIndex.from_tuples(
            [(years, *group, band) for years, group, band in rows],
            names=["years", *self.grouping.columns, "age_at_index"],
        )
