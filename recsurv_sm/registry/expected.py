"""The expected number of living cases, from Poisson incidence, without drawing any life.

Each kind of case in the registry (a distinct row of covariates) recurs at its own rate, and adds
rate * integral of relative(index - t) S(t | x) dt to a cell. The integrals are worked out once. A
resample changes the rates exactly; its new curves change a cell by their mean ratio to the fitted
ones at some points spread over that cell's living cases.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.registry.cases.cells import Cells
from recsurv_sm.registry.cases.days import YEAR
from recsurv_sm.registry.incidence.intensity import draw_arrivals
from recsurv_sm.registry.incidence.results import IncidenceResults
from recsurv_sm.registry.uncertainty.refitting import Refits, Survival

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Short panels where survival curves are steep, then five years at a time.
_PANELS = np.r_[2, 8, 30, 120, YEAR * np.r_[1, 2, np.arange(4, 300, 5)]]
_POINTS_A_CELL = 300
_AT_ONCE = 100_000
_GOLDEN = (5**0.5 - 1) / 2


def summing(codes: Ints, size: int, values: Any = 1.0) -> sparse.csc_array:
    """The matrix that adds up entries, times ``values``, by their codes."""
    data = np.full(len(codes), values, dtype=float)
    starts = np.arange(len(codes) + 1, dtype=np.int32)
    return sparse.csc_array((data, codes.astype(np.int32), starts), shape=(size, len(codes)))


def spread_over(mass: Floats, codes: Ints) -> Ints:
    """For each code, `_POINTS_A_CELL` positions, evenly through its entries' sorted mass."""
    order = np.lexsort((mass, codes))
    order = order[mass[order] > 0]
    quantiles = (np.arange(_POINTS_A_CELL) + 0.5) / _POINTS_A_CELL
    chosen = [np.empty(0, int)]
    for part in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else ():
        cumulative = mass[part].cumsum()
        chosen.append(part[np.searchsorted(cumulative, quantiles * cumulative[-1])])
    return np.concatenate(chosen)


@dataclass(frozen=True)
class Points:
    """Subjects at times, with their cells and the values that the fitted models give them."""

    rows: Ints
    time: Floats
    cell: Ints
    fitted: Floats

    def ratio(self, values: Floats, size: int) -> Floats:
        """Each cell's mean of new values over the fitted ones; 1 in a cell without points."""
        return 1 + (summing(self.cell, size, 1 / _POINTS_A_CELL) @ (values / self.fitted - 1).T).T


class ExpectedCases:
    """The living cases that a fitted `PoissonIncidence` and a survival model predict.

    ``inside`` marks the rows that ``model`` was fitted to, and ``usable`` those without gaps.
    """

    def __init__(
        self,
        model: IncidenceResults,
        survival: Survival,
        cells: Cells,
        frame: pd.DataFrame,
        inside: Bools,
        usable: Bools,
    ) -> None:
        self.model, self.survival, self.cells, self._inside = model, survival, cells, inside
        self.title, self.fit = model._description, model._shape[None]
        self._intensity = model.model._intensity
        columns = [*model.model._grouping.columns, *survival.covars, *cells.columns]
        cases, usable = frame[list(dict.fromkeys(columns))][inside], usable[inside]
        group, strata = cells.grouping.encode(cases), model.model._strata
        pool = np.unique(strata * len(cells.grouping) + group, return_inverse=True)[1]
        first, kind = _distinct_rows(cases[usable])
        donors, daily = np.flatnonzero(usable)[first], 1 / model._exposure[strata]
        self._kinds, self._pool = cases.iloc[donors].reset_index(drop=True), pool[donors]
        kinds = np.zeros(len(cases), int)
        kinds[usable] = kind
        self._by_kind = summing(kinds, len(donors), daily * usable)
        self._by_pool = summing(pool, pool.max() + 1, daily)
        self._subjects, self._age = survival.subjects(self._kinds), cells.ages(self._kinds)
        self._integrate(group[donors])

    def _rates(self, weights: Floats) -> Floats:
        """Cases a day, of each kind (rows) in each resample (columns).

        A case with gaps is shared among those of its stratum and group, or else among all.
        """
        weights = np.ascontiguousarray(weights.compress(self._inside, axis=1).T)
        rates, whole = self._by_kind @ weights, self._by_pool @ weights
        usable = summing(self._pool, len(whole)) @ rates
        rates *= np.divide(whole, usable, out=np.zeros_like(whole), where=usable > 0)[self._pool]
        return rates * (whole.sum(axis=0) / np.maximum(rates.sum(axis=0), 1e-300))

    def _values(self, fits: Any, shapes: Floats, rows: Ints, time: Floats) -> Floats:
        relative = self._intensity.relative(shapes, self.cells.timeline.index - time - 0.5)
        return relative * self.survival.probability(fits, self._subjects, rows, time)

    def _quadrature(self, rows: Ints, segment: int, band: int) -> tuple[Floats, Floats]:
        """For each kind, Gauss-Legendre times in a cell, and what each adds to its integral."""
        cells, season = self.cells, self._intensity.season
        near, far = cells.timeline.edges[segment : segment + 2]
        waves = np.arange(0, far, YEAR / (2 * season)) if season else np.empty(0)
        cuts = np.unique(np.clip(np.r_[near, far, _PANELS, waves, self.survival.kinks], near, far))
        limits = np.minimum(cells.bands[band : band + 2], cells.age_dead) - self._age[rows, None]
        edges = np.clip(cuts, limits[:, :1] * YEAR, limits[:, 1:] * YEAR)[:, :, None]
        half = np.diff(edges, axis=1) / 2
        time = (edges[:, :-1] + half * (1 + _NODES)).reshape(len(rows), -1)
        mass = (half * _WEIGHTS).reshape(time.shape)
        used = np.nonzero(mass)
        mass[used] *= self._values(self.survival.fit, self.fit, rows[used[0]], time[used])[0]
        if not np.isfinite(mass).all():
            raise DataError("The survival model gives no probability for some of the cases.")
        return time, mass

    def _integrate(self, group: Ints) -> None:
        n_segments, n_groups, _ = self.cells.shape
        rates = self._rates(np.ones((1, len(self._inside))))[:, 0]
        every = np.arange(len(rates))
        at_once = _AT_ONCE // (100 * (1 + 4 * self._intensity.season))
        blocks = [every[a:b] for a, b in pairwise([*every[::at_once], len(every)])]
        self._by_group, self._integrals, points = summing(group, n_groups), {}, []
        for segment, band in product(range(n_segments), range(len(self.cells.bands) - 1)):
            mass = np.concatenate([self._quadrature(b, segment, band)[1].sum(1) for b in blocks])
            self._integrals[segment, band] = mass
            if len(rows := spread_over(mass * rates, group)):
                time, mass = self._quadrature(rows, segment, band)
                cumulative, share = mass.cumsum(axis=1), (np.arange(len(rows)) + 0.5) * _GOLDEN % 1
                node = (cumulative < share[:, None] * cumulative[:, -1:]).sum(axis=1)
                cell = np.ravel_multi_index((segment, group[rows], band), self.cells.shape)
                points.append((rows, time[np.arange(len(rows)), node], cell))
        nothing = np.empty(0, int), np.empty(0), np.empty(0, int)
        rows, time, cell = map(np.concatenate, zip(nothing, *points, strict=True))
        fitted = self._values(self.survival.fit, self.fit, rows, time)[0]
        self._points = Points(rows, time, cell, fitted)

    def refit(self, weights: Floats) -> Refits:
        """The trend and season of each resample."""
        inside = weights.compress(self._inside, axis=1)
        found = self._intensity.refit(self.fit[0], self.model.model._entry, inside)
        fault = "the incidence model did not converge"
        return Refits(found.params, ["" if converged else fault for converged in found.converged])

    def tally(self, weights: Floats, shapes: Any, fits: Any, rngs: Any) -> tuple[Floats, Floats]:
        """Living cases by resample and cell, and their error of simulation, which is none."""
        rates, cases = self._rates(weights), np.zeros((len(weights), *self.cells.shape))
        for (segment, band), integrals in self._integrals.items():
            cases[:, segment, :, band] = (self._by_group @ (integrals[:, None] * rates)).T
        points = self._points
        ratio = points.ratio(self._values(fits, shapes, points.rows, points.time), self.cells.size)
        return cases.reshape(ratio.shape) * ratio, np.zeros_like(ratio)

    def population(
        self, weights: Floats, shape: Any, rng: np.random.Generator
    ) -> tuple[Floats, pd.DataFrame]:
        """One resample's drawn cases: their days before the index date, and their covariates."""
        timeline, rates = self.cells.timeline, self._rates(weights[None])[:, 0]
        length = timeline.edges[-1]
        rows, time = draw_arrivals(
            self._intensity, shape, rates, timeline.index - length, length, rng
        )
        return length - time, self._kinds.iloc[rows].reset_index(drop=True)


def _distinct_rows(frame: pd.DataFrame) -> tuple[Ints, Ints]:
    """Where each distinct row first occurs, in sorted order, and which of them each row is."""
    first, kind = np.zeros(1, int), np.zeros(len(frame), int)
    for _, values in frame.items():
        codes = pd.factorize(values, sort=True, use_na_sentinel=False)[0]
        _, first, kind = np.unique(
            kind * len(frame) + codes, return_index=True, return_inverse=True
        )
    return first, kind
