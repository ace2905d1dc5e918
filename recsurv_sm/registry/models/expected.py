"""The expected number of living cases, from Poisson incidence, without drawing any life.

Each kind of case in the registry recurs at its own rate, and adds rate * integral of
relative(index - t) S(t | x) dt to a cell. The integrals are worked out once. A resample changes the
rates exactly; its new curves change a cell by their mean ratio to the fitted ones at some points
spread over that cell's living cases.
"""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, collect_warnings
from recsurv_sm.registry.cases.days import calendar_year, new_years_day
from recsurv_sm.registry.models.case_models import CaseModels
from recsurv_sm.registry.models.incidence import BuiltInIncidence
from recsurv_sm.registry.models.points import POINTS_A_CELL, Points, spread_over, summing
from recsurv_sm.survival.parametric.dates import YEAR

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Short panels where survival curves are steep, then five years at a time.
_PANELS = np.r_[2, 8, 30, 120, YEAR * np.r_[1, 2, np.arange(4, 300, 5)]]
_NODES_AT_ONCE = 100_000
_GOLDEN = (5**0.5 - 1) / 2


class ExpectedCases:
    """The living cases that Poisson incidence and a survival model predict.

    ``integrals`` has, for each segment and band of age, each kind's living cases per daily case.
    """

    def __init__(
        self, models: CaseModels, incidence: BuiltInIncidence, wanted: Bools | None = None
    ) -> None:
        """``wanted`` marks the segments to work out; by default all."""
        self._models = models
        self._cells = cells = models.cells
        self.incidence = incidence
        self.mix = mix = incidence.mix
        self.group = cells.grouping.encode(mix.kinds)
        self._age = cells.ages(mix.kinds)
        self._by_group = summing(self.group, len(cells.grouping))
        self._breaks = self._find_breaks()
        self.integrals: dict[tuple[int, int], Floats] = {}
        rates = mix.rates(np.ones((1, models.n_rows)))[:, 0]
        points = [(np.empty(0, int), np.empty(0), np.empty(0, int))]
        segments = range(cells.shape[0]) if wanted is None else np.flatnonzero(wanted).tolist()
        for place in product(segments, range(len(cells.bands) - 1)):
            self.integrals[place] = mix.tabulate(partial(self._integrate, place))
            points.append(self._choose_points(place, self.integrals[place] * rates))
        rows, self._time, cell = map(np.concatenate, zip(*points, strict=True))
        self._subjects = self._entering(rows, self._time)
        fitted = self._values(incidence.fit, models.survival.fit, self._subjects, self._time)
        self._points = Points(cell, fitted[0])

    def _find_breaks(self) -> Floats:
        """The days before the index date at which the integrand may bend or jump."""
        timeline, intensity = self._cells.timeline, self.incidence.intensity
        longest = timeline.edges[-1]
        breaks = [_PANELS, np.array(self._models.survival.kinks)]
        if intensity.season:
            breaks.append(np.arange(0, longest, YEAR / (2 * intensity.season)))
        if intensity.earlier is not None:
            breaks.append(timeline.index - intensity.earlier.edges)
        if self._models.dated:
            first, last = calendar_year(timeline.index - np.array([longest, 0]))
            years = np.arange(first, last)
            breaks.append(timeline.index - new_years_day(years + 1))
        return np.concatenate(breaks)

    def _entering(self, rows: Ints, time: Floats) -> Any:
        kinds, position = np.unique(rows, return_inverse=True)
        cases = self.mix.kinds.take(kinds if len(kinds) else [0])
        with collect_warnings():  # Such as of a spline beyond its knots: the summary says so once.
            return self._models.entering(cases, position, self._cells.timeline.index - time)

    def _values(self, shapes: Floats, fits: Any, subjects: Any, time: Floats) -> Floats:
        day = self._cells.timeline.index - time
        # Trends and seasons are fitted at the start of each day; counts jump between days.
        if (earlier := self.incidence.intensity.earlier) is not None:
            day = np.where(day < earlier.edges[-1] + 0.5, day + 0.5, day)
        relative = self.incidence.relative(shapes, day - 0.5)
        return relative * self._models.survival.probability(fits, subjects, time)

    def _cuts(self, segment: int) -> Floats:
        near, far = self._cells.timeline.edges[segment : segment + 2]
        return np.unique(np.clip(np.r_[near, far, self._breaks], near, far))

    def _quadrature(self, place: tuple[int, int], rows: Ints) -> tuple[Floats, Floats]:
        """For each kind, Gauss-Legendre times in a cell, and what each adds to its integral."""
        cells, (segment, band) = self._cells, place
        limits = np.minimum(cells.bands[band : band + 2], cells.age_dead) - self._age[rows, None]
        edges = np.clip(self._cuts(segment), limits[:, :1] * YEAR, limits[:, 1:] * YEAR)[:, :, None]
        half = np.diff(edges, axis=1) / 2
        time = (edges[:, :-1] + half * (1 + _NODES)).reshape(len(rows), -1)
        mass = (half * _WEIGHTS).reshape(time.shape)
        used = np.nonzero(mass)
        if len(used[0]):
            subjects = self._entering(rows[used[0]], time[used])
            fits = self.incidence.fit, self._models.survival.fit
            mass[used] *= self._values(*fits, subjects, time[used])[0]
        if not np.isfinite(mass).all():
            raise DataError("The survival model gives no probability for some of the cases.")
        return time, mass

    def _in_blocks(self, segment: int, rows: Ints) -> list[Ints]:
        nodes = len(rows) * len(_NODES) * len(self._cuts(segment))
        return np.array_split(rows, min(nodes // _NODES_AT_ONCE + 1, len(rows)))

    def _integrate(self, place: tuple[int, int], rows: Ints) -> Floats:
        blocks = self._in_blocks(place[0], rows)
        return np.concatenate([self._quadrature(place, block)[1].sum(axis=1) for block in blocks])

    def _choose_points(self, place: tuple[int, int], alive: Floats) -> tuple[Ints, Floats, Ints]:
        """Kinds, times and cells, spread over the living cases of a segment and band."""
        rows = spread_over(alive, self.group, in_order=self.mix.along is not None)
        if not len(rows):
            return rows, np.empty(0), rows
        times, has_mass = [], []
        for block in self._in_blocks(place[0], np.arange(len(rows))):
            time, mass = self._quadrature(place, rows[block])
            cumulative, share = mass.cumsum(axis=1), (block + 0.5) * _GOLDEN % 1
            node = (cumulative < share[:, None] * cumulative[:, -1:]).sum(axis=1)
            times.append(time[np.arange(len(block)), node])
            has_mass.append(cumulative[:, -1] > 0)  # Interpolation can put a trace where none is.
        cell = np.ravel_multi_index((place[0], self.group[rows], place[1]), self._cells.shape)
        kept = np.concatenate(has_mass)
        return rows[kept], np.concatenate(times)[kept], cell[kept]

    def ratio(self, shapes: Floats, fits: Any) -> Floats:
        """By pair of fits and cell: the living cases over those under the registry's own fits."""
        values = self._values(shapes, fits, self._subjects, self._time)
        return self._points.ratio(values, self._cells.size)

    def tally(self, weights: Floats, shapes: Floats, fits: Any) -> Floats:
        """Living cases by resample and cell."""
        rates, cases = self.mix.rates(weights), np.zeros((len(weights), *self._cells.shape))
        for (segment, band), integrals in self.integrals.items():
            cases[:, segment, :, band] = (self._by_group @ (integrals[:, None] * rates)).T
        return cases.reshape(len(weights), -1) * self.ratio(shapes, fits)

    def earlier_shares(self) -> tuple[Floats, Floats]:
        """By known earlier count and cell: the share by which a standard deviation of it moves the
        living cases of its own year, and of the years that are filled in from it."""
        size, earlier = self._cells.size, self.incidence.intensity.earlier
        if earlier is None:
            return np.zeros((1, size)), np.zeros((1, size))
        shares = np.zeros((len(earlier.levels) + 1, size))
        slot = earlier.slot(self._cells.timeline.index - self._time)
        np.add.at(shares, (slot, self._points.cell), 1 / POINTS_A_CELL)
        own = earlier.loadings * earlier.is_known
        return own.T @ shares[:-1], (earlier.loadings - own).T @ shares[:-1]
