"""The cells in which cases are tallied: a segment of time before the index date, by a group."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.cases.days import Period, add_years, date_text
from recsurv_sm.registry.cases.groups import MISSING, CaseGroups
from recsurv_sm.survival.parametric.dates import YEAR, ages_in_years

_MOST_YEARS = 150


@stored("registry_segments", "index years spans edges registered")
@dataclass(frozen=True)
class Segments:
    """Days before the index date, cut wherever a span of years or the registry begins or ends.

    Segment k holds the cases that entered over ``edges[k]`` and up to ``edges[k + 1]`` days before.
    """

    index: float
    years: pd.Index
    spans: Floats
    edges: Floats
    registered: Bools

    @classmethod
    def of(
        cls,
        index: float,
        years: pd.Index,
        period: Period,
        grace: float,
        longest_life: float,
        cuts: Floats,
    ) -> Segments:
        """A registry whose last day is within ``grace`` days of the index date was open on it.

        An infinite span reaches back ``longest_life`` years. ``cuts`` are further edges, in years.
        """
        if index <= period.start:
            raise DataError(
                f"index, {date_text(index)}, is not after the registry began, on "
                f"{date_text(period.start)}. Choose a later date."
            )
        whole_life = max(min(longest_life, _MOST_YEARS), (index - period.start + 1) / YEAR)
        spans = days_back(index, np.where(np.isinf(years), whole_life, years))
        inner = np.minimum(days_back(index, cuts), spans.max())
        closed = index - period.end - 1
        near, far = closed if closed > grace else 0, index - period.start
        edges = np.unique(np.r_[0, near, far, spans, inner])
        return cls(index, years, spans, edges, (edges[:-1] >= near) & (edges[1:] <= far))

    @property
    def within(self) -> Bools:
        """For each span of years, which segments it covers."""
        return self.edges[1:] <= self.spans[:, None]

    def bands_since_diagnosis(self, starts: Floats) -> tuple[Bools, list[tuple[float, str]]]:
        """The segments of each span's bands of years since diagnosis, and their labels."""
        covered, labels = [], []
        for years, within in zip(self.years, self.within, strict=True):
            for low, high in pairwise([*starts[starts < years], years]):
                near, far = days_back(self.index, np.minimum([low, high], _MOST_YEARS))
                covered.append(within & (self.edges[:-1] >= near) & (self.edges[1:] <= far))
                labels.append((years, f"{low:g}+" if high == np.inf else f"{low:g} to {high:g}"))
        return np.array(covered), labels

    def segment(self, days_before: Floats) -> Ints:
        return np.maximum(np.searchsorted(self.edges, days_before) - 1, 0)


def days_back(index: float, years: Floats) -> Floats:
    return np.array([index - add_years(index, -year) for year in years])


def _numbers(given: Any) -> Floats:
    values = np.atleast_1d(list(given) if pd.api.types.is_list_like(given) else given)
    return values.astype(float) if values.dtype.kind in "iuf" and values.ndim == 1 else np.empty(0)


def spans_of_years(given: Any) -> pd.Index:
    """``num_years_to_estimate``, checked. ``"complete"`` is another name for infinity."""
    listed = list(given) if pd.api.types.is_list_like(given) else [given]
    listed = [np.inf if isinstance(item, str) and item == "complete" else item for item in listed]
    years = pd.unique(_numbers(listed))
    if not len(years) or not np.all(
        (years * YEAR >= 1) & ((years <= _MOST_YEARS) | np.isinf(years))
    ):
        raise DataError(
            f"num_years_to_estimate must be one or more numbers of years, from a day to "
            f"{_MOST_YEARS}, or infinity for complete prevalence; not {given!r}."
        )
    is_whole = np.isfinite(years).all() and not (years % 1).any()
    return pd.Index(years.astype(int) if is_whole else years, name="years")


def duration_starts(given: Any) -> Floats:
    """The years since diagnosis at which bands start, from 0; none if there are no bands."""
    if given is None:
        return np.empty(0)
    years = _numbers(given)
    years = years[years != np.inf]
    if not len(years) or not (
        years[0] >= 0 and all(np.diff(years) > 0) and years[-1] <= _MOST_YEARS
    ):
        raise DataError(
            "since_diagnosis must be increasing numbers of years, such as [1, 5, 10], not "
            f"{given!r}."
        )
    return np.unique(np.r_[0, years])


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


def band_names(edges: Floats) -> list[str]:
    """Such as ``0-64`` and ``65+``."""
    return [
        f"{low:g}+" if high == np.inf else f"{low:g}-{high - 1:g}" for low, high in pairwise(edges)
    ]


@stored("registry_cells", "timeline grouping bands age_column age_dead")
@dataclass(frozen=True)
class TallyCells:
    """Segments, by groups, by bands of age on the index date with a last for unknown ages."""

    timeline: Segments
    grouping: CaseGroups
    bands: Floats
    age_column: str | None
    age_dead: float

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.timeline.registered), len(self.grouping), len(self.band_names)

    @property
    def band_names(self) -> list[str]:
        names = band_names(self.bands)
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


@dataclass(frozen=True)
class Margin:
    """How a table adds up the cells of some segments: over groups or not, and over bands of age.

    ``weights`` has a weight for each group and band. With None, the bands stay apart.
    """

    cells: TallyCells
    by_group: bool
    weights: Floats | None

    @classmethod
    def over_ages(cls, cells: TallyCells, by_group: bool = False) -> Margin:
        return cls(cells, by_group, np.ones(cells.shape[1:]))

    def squared(self) -> Margin:
        """The margin that adds up the variances of independent cells."""
        return self if self.weights is None else replace(self, weights=self.weights**2)

    def total(self, tallies: Floats, segments: Bools | Floats) -> Floats:
        """For each row of ``tallies``: the sums by row of ``segments``, group and band, flat."""
        n_segments, *others = self.cells.shape
        sums = segments.astype(float) @ tallies.reshape(len(tallies), n_segments, -1)
        sums = sums.reshape(len(tallies), len(segments), *others)
        if self.weights is not None:
            sums = (sums * self.weights).sum(axis=3)
        if not self.by_group:
            sums = sums.sum(axis=2)
        return sums.reshape(len(tallies), -1)
