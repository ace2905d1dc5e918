"""How an incidence rate varies with the date: a log-linear trend, and seasonal harmonics."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.registry.cases.days import YEAR, Period
from recsurv_sm.survival.parametric.newton import Derivatives, Maxima, maximise

_COLUMNS_A_CASE = 6


@dataclass(frozen=True)
class Intensity:
    """A rate proportional to exp(basis(day) @ params), with mean 1 over the registry's period."""

    period: Period
    trend: bool
    season: int

    @property
    def names(self) -> list[str]:
        waves = [f"{wave}{k + 1}" for k in range(self.season) for wave in ("sin", "cos")]
        return ["trend"] * self.trend + waves

    def basis(self, day: Floats) -> Floats:
        """Years since the middle of the period, then harmonics that start on 1 January."""
        columns = [(day - (self.period.start + self.period.end) / 2) / YEAR] * self.trend
        for k in range(1, self.season + 1):
            angle = 2 * np.pi * k * day / YEAR
            columns += [np.sin(angle), np.cos(angle)]
        return np.column_stack(columns) if columns else np.empty((len(day), 0))

    @cached_property
    def daily(self) -> Floats:
        """The basis on each day of the period."""
        return self.basis(np.arange(self.period.start, self.period.end + 1))

    def relative(self, params: Floats, day: Floats) -> Floats:
        """The rate on each day over its mean in the period, for each row of ``params``."""
        if not self.names:
            return np.ones((len(params), 1))
        log_mean = np.log(np.exp(params @ self.daily.T).mean(axis=1, keepdims=True))
        return np.exp(params @ self.basis(day).T - log_mean)

    def refit(self, start: Floats, entry: Floats, weights: Floats) -> Maxima:
        """The daily Poisson regression for each row of weights, with its intercept profiled out."""
        n = len(weights)
        if not self.names:
            return Maxima(np.empty((n, 0)), np.ones(n, dtype=bool), np.empty((n, 0)))
        cases, sums, daily = weights.sum(axis=1), weights @ self.basis(entry), self.daily
        products = (daily[:, :, None] * daily[:, None, :]).reshape(len(daily), -1)

        def evaluate(params: Floats, which: Ints) -> Derivatives:
            rate = np.exp(params @ daily.T)
            total = rate.sum(axis=1, keepdims=True)
            mean, count = rate @ daily / total, cases[which, None]
            square = (rate @ products / total).reshape(len(params), len(start), len(start))
            return (
                (params * sums[which]).sum(axis=1) - (count * np.log(total))[:, 0],
                sums[which] - count * mean,
                count[:, :, None] * (square - mean[:, :, None] * mean[:, None, :]),
            )

        return maximise(evaluate, start[None], n, tolerance=1e-3)


def draw_arrivals(
    intensity: Intensity,
    params: Floats,
    rate: Floats,
    origin: float,
    timeframe: float,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """Rows and sorted times of new cases, where each row recurs at its own mean ``rate`` a day."""
    edges = np.r_[np.arange(0, timeframe), timeframe]
    relative = intensity.relative(params[None], origin + edges[:-1])[0]
    cumulative = np.r_[0, (relative * np.diff(edges)).cumsum()]
    advice = " That is for the cases to be drawn: lower the rate, or shorten the period."
    check_memory(int(rate.sum() * cumulative[-1]), _COLUMNS_A_CASE, advice)
    rows = rng.permutation(np.repeat(np.arange(len(rate)), rng.poisson(rate * cumulative[-1])))
    return rows, np.interp(np.sort(rng.uniform(0, cumulative[-1], len(rows))), cumulative, edges)
