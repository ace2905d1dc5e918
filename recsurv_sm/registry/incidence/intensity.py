"""How an incidence rate varies with the date: a trend, seasons, and known earlier counts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.schema import added, stored
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.numerics.newton import Derivatives, Maxima, maximise_batch
from recsurv_sm.registry.cases.days import Period
from recsurv_sm.registry.incidence.earlier import EarlierCounts
from recsurv_sm.survival.parametric.dates import YEAR

_COLUMNS_A_CASE = 6


@stored(
    "incidence_intensity",
    "period trend season given_trend earlier faster_fall",
    migrations=[added(given_trend=0.0, earlier=None, faster_fall=0.0)],
)
@dataclass(frozen=True)
class Intensity:
    """A rate proportional to exp(basis(day) @ params), with mean 1 over the registry's period.

    ``given_trend`` is a known change in the log rate each year. Known ``earlier`` counts take the
    place of all this in their years. Before those, or before the registry, the log rate falls by a
    further ``faster_fall`` for each year back.
    """

    period: Period
    trend: bool
    season: int
    given_trend: float = 0.0
    earlier: EarlierCounts | None = None
    faster_fall: float = 0.0

    @property
    def is_constant(self) -> bool:
        """Whether the rate is the same throughout the registry's period."""
        return not (self.names or self.given_trend)

    def _years(self, day: Floats) -> Floats:
        return (day - (self.period.start + self.period.end) / 2) / YEAR

    @property
    def names(self) -> list[str]:
        waves = [f"{wave}{k + 1}" for k in range(self.season) for wave in ("sin", "cos")]
        return ["trend"] * self.trend + waves

    def basis(self, day: Floats) -> Floats:
        """Years since the middle of the period, then harmonics that start on 1 January."""
        columns = [self._years(day)] * self.trend
        for k in range(1, self.season + 1):
            angle = 2 * np.pi * k * day / YEAR
            columns += [np.sin(angle), np.cos(angle)]
        return np.column_stack(columns) if columns else np.empty((len(day), 0))

    @cached_property
    def daily(self) -> Floats:
        """The basis on each day of the period."""
        return self.basis(np.arange(self.period.start, self.period.end + 1))

    @cached_property
    def daily_offset(self) -> Floats:
        """The given trend's part of the log rate on each day of the period."""
        return self.given_trend * self._years(np.arange(self.period.start, self.period.end + 1))

    def relative(self, params: Floats, day: Floats) -> Floats:
        """The rate on each day over its mean in the period, for each row of ``params``."""
        rate = np.ones((len(params), 1))
        if not self.is_constant:
            mean = np.exp(params @ self.daily.T + self.daily_offset).mean(axis=1, keepdims=True)
            rate = np.exp(params @ self.basis(day).T + self.given_trend * self._years(day)) / mean
        known_from = self.period.start
        if self.earlier is not None:
            known_from = self.earlier.edges[0]
            slope = params[:, :1] if self.trend else self.given_trend
            rate = np.where(day < self.earlier.edges[-1], self.earlier.relative(day, slope), rate)
        if self.faster_fall:
            rate = rate * np.exp(self.faster_fall * np.minimum(day - known_from, 0) / YEAR)
        return rate

    def influence(self, params: Floats, entry: Floats) -> Floats:
        """How far each case moves the fitted ``params``: its score over the information."""
        share = np.exp(self.daily @ params + self.daily_offset)
        share /= share.sum()
        centred = self.daily - share @ self.daily
        information = len(entry) * (centred.T * share) @ centred
        by_day = centred @ np.linalg.inv(information)
        return by_day[(entry - self.period.start).astype(int)]

    def refit(self, start: Floats, entry: Floats, weights: Floats) -> Maxima:
        """The daily Poisson regression for each row of weights, with its intercept profiled out."""
        n = len(weights)
        if not self.names:
            return Maxima(np.empty((n, 0)), np.ones(n, dtype=bool), np.empty((n, 0)))
        cases, sums, daily = weights.sum(axis=1), weights @ self.basis(entry), self.daily
        products = (daily[:, :, None] * daily[:, None, :]).reshape(len(daily), -1)

        def evaluate(params: Floats, which: Ints) -> Derivatives:
            rate = np.exp(params @ daily.T + self.daily_offset)
            total = rate.sum(axis=1, keepdims=True)
            mean, count = rate @ daily / total, cases[which, None]
            square = (rate @ products / total).reshape(len(params), len(start), len(start))
            return (
                (params * sums[which]).sum(axis=1) - (count * np.log(total))[:, 0],
                sums[which] - count * mean,
                count[:, :, None] * (square - mean[:, :, None] * mean[:, None, :]),
            )

        return maximise_batch(evaluate, start[None], n, tolerance=1e-3)


def draw_arrivals(
    relative: Callable[[Floats], Floats],
    rate: Floats,
    origin: float,
    timeframe: float,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """Rows and sorted times of new cases, where each row recurs at its own mean ``rate`` a day.

    ``relative`` gives the rate on each day over that mean.
    """
    edges = np.r_[np.arange(0, timeframe), timeframe]
    cumulative = np.r_[0, (relative(origin + edges[:-1]) * np.diff(edges)).cumsum()]
    advice = " That is for the cases to be drawn: lower the rate, or shorten the period."
    check_memory(int(rate.sum() * cumulative[-1]), _COLUMNS_A_CASE, advice)
    rows = rng.permutation(np.repeat(np.arange(len(rate)), rng.poisson(rate * cumulative[-1])))
    return rows, np.interp(np.sort(rng.uniform(0, cumulative[-1], len(rows))), cumulative, edges)
