"""A hazard that is constant between knots, and the choice of those knots."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.survival.parametric.dates import YEAR
from recsurv_sm.survival.parametric.family import Family, Predictors, RowDerivatives

_REGISTRY_KNOTS = YEAR * np.array([1 / 12, 1 / 4, 1 / 2, 1, 2, 3, 5, 7, 10, 15, 20])
_FEWEST_DEATHS = 10
_MOST_PIECES = 8


@dataclass(frozen=True)
class Piecewise(Family):
    """h(t) = exp(x'beta + gamma_k) in piece k, with gamma_1 = 0. A piece includes its end.

    ``cuts`` are the times between the pieces. If None, ``df`` pieces share the deaths equally.
    """

    df: int | None = None
    cuts: tuple[float, ...] | None = None
    name = "piecewise"
    title = "Piecewise exponential"
    ratio_name = "HR"

    @property
    def knot_times(self) -> Floats:
        return np.array(self.cuts or (), dtype=float)

    @property
    def kinks(self) -> Floats:
        return self.knot_times

    @property
    def ancillary(self) -> tuple[str, ...]:
        return tuple(f"piece{k + 2}" for k in range(len(self.knot_times)))

    def adapted(self, time: Floats, died: Bools) -> Family:
        if self.cuts is not None:
            return self
        pieces = self.df or int(np.clip(died.sum() // (2 * _FEWEST_DEATHS), 1, _MOST_PIECES))
        cuts = np.unique(np.quantile(time[died], np.arange(1, pieces) / pieces))
        return replace(self, cuts=tuple(cuts[cuts < time[died].max()].tolist()))

    def bases(self, log_time: Floats) -> list[Floats | None]:
        return [None, *np.eye(len(self.knot_times))[:, None, :]]

    def starts(self, log_mean: float) -> list[list[float]]:
        return [[-log_mean] + [0.0] * len(self.knot_times)]

    def _cumulative_hazards(self, eta: Predictors, log_time: Floats) -> list[Floats]:
        """What each piece adds to the cumulative hazard."""
        time = np.exp(log_time)
        risk = np.exp(eta[0])
        edges = np.r_[0, self.knot_times, np.inf]
        levels: list[Floats | float] = [0.0, *eta[1:]]
        return [
            risk * np.exp(level) * (np.clip(time, start, end) - start)
            for level, start, end in zip(levels, edges[:-1], edges[1:], strict=True)
        ]

    def _in_later_pieces(self, log_time: Floats) -> list[Bools]:
        piece = np.searchsorted(np.log(self.knot_times), log_time)
        return [piece == k + 1 for k in range(len(self.knot_times))]

    def _log_hazard(self, eta: Predictors, log_time: Floats) -> Floats:
        pieces = zip(eta[1:], self._in_later_pieces(log_time), strict=True)
        return eta[0] + sum(np.where(inside, level, 0) for level, inside in pieces)

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        first, *later = self._cumulative_hazards(eta, log_time)
        return -sum(later, first)

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        return self._log_hazard(eta, log_time) + self.log_survival(eta, log_time)

    def derivatives(self, eta: Predictors, log_time: Floats, died: bool) -> RowDerivatives:
        start, *later = (-part for part in self._cumulative_hazards(eta, log_time))
        value = sum(later, start)
        first = [value, *later]
        second = {(0, 0): value}
        for k, part in enumerate(later, start=1):
            second[0, k] = second[k, k] = part
        if died:
            counts: list[Bools | int] = [1, *self._in_later_pieces(log_time)]
            first = [part + count for part, count in zip(first, counts, strict=True)]
            value = value + self._log_hazard(eta, log_time)
        return value, first, second


def excess_hazard_cuts(
    time: Floats, died: Bools, expected_by: Callable[[float], float]
) -> tuple[float, ...]:
    """The usual knots of cancer registries, in days, as far as the deaths support them.

    None is in the last quarter of follow-up, since the last piece also serves for all later times.
    A piece is joined to the next while it has few deaths, or no clear excess over those that the
    life table expects up to each time, ``expected_by``. The last may have no excess: that is cure.
    """
    deaths = np.sort(time[died])
    cuts = []
    seen_before, expected_before = 0, 0.0
    for cut in _REGISTRY_KNOTS[0.75 * time.max() >= _REGISTRY_KNOTS]:
        seen = int(np.searchsorted(deaths, cut, side="right"))
        expected = expected_by(cut)
        in_piece = seen - seen_before
        excess = in_piece - (expected - expected_before)
        if min(in_piece, len(deaths) - seen) >= _FEWEST_DEATHS and excess >= 2 * np.sqrt(in_piece):
            cuts.append(float(cut))
            seen_before, expected_before = seen, expected
    return tuple(cuts)
