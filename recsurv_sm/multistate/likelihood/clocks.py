"""How the hazards vary with time: a(s), b(g) and m(s), and their integrals.

Each log hazard is a sum of columns. The first is log time, which alone gives a Weibull. The next
are bends: natural cubic splines in log time, each with one more turn than the last. The clock
since risk began also has time itself, so that a hazard can grow by a fixed share a year.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.schema import stored

_KNOT_QUANTILES = (0.02, 0.25, 0.5, 0.75, 0.98)
_EVENTS_FOR_A_BEND = 15
_CLOSEST_KNOTS = 0.05


@stored("episode_clock", "shift knots n_bends longest")
@dataclass(frozen=True)
class Clock:
    """The columns of one log hazard, as functions of time."""

    shift: float
    """Added to time before its log is taken, so that a hazard stays finite at 0."""
    knots: Floats
    n_bends: int
    longest: float | None
    """The unit of the column of time itself, if there is one."""

    @classmethod
    def through(cls, events: Floats, shift: float, n_bends: int, longest: float | None) -> Clock:
        """A clock with knots at quantiles of the event times, and the bends that they support."""
        knots = np.quantile(np.log(events + shift), _KNOT_QUANTILES)
        knots = knots[np.diff(knots, prepend=-np.inf) > _CLOSEST_KNOTS]
        n_bends = max(min(n_bends, len(knots) - 2, len(events) // _EVENTS_FOR_A_BEND), 0)
        return cls(shift, knots, n_bends, longest)

    @property
    def size(self) -> int:
        return 1 + self.n_bends + (self.longest is not None)

    @cached_property
    def _bends(self) -> CubicSpline:
        """Splines through orthogonal polynomials of the knots, from the quadratic up."""
        powers = np.vander(self.knots - self.knots.mean(), self.n_bends + 2, increasing=True)
        values = np.linalg.qr(powers)[0][:, 2:] * np.sqrt(len(self.knots))
        return CubicSpline(self.knots, values * np.sign(values[-1]), bc_type="natural")

    def columns(self, time: Floats) -> list[Floats]:
        log_time = np.log(time + self.shift)
        columns = [log_time - np.median(self.knots)]
        if self.n_bends:
            # Flat beyond the outer knots, where no data hold a bend in place.
            bends = self._bends(log_time.clip(self.knots[0], self.knots[-1]))
            columns += list(np.moveaxis(bends, -1, 0))
        if self.longest is not None:
            columns.append((time - np.exp(np.median(self.knots))) / self.longest)
        return columns


@stored("episode_clocks", "age gap death first_gap_differs n_points")
@dataclass(frozen=True)
class Clocks:
    """The model's clocks. The columns of episodes are ``age``'s, ``gap``'s, and the first gap's."""

    age: Clock
    gap: Clock
    death: Clock | None
    first_gap_differs: bool
    n_points: int

    @property
    def size(self) -> int:
        return self.age.size + self.gap.size + self.first_gap_differs

    def episode_columns(self, age: Floats, gap: Floats, is_first: Bools) -> Floats:
        """The columns of log a(s) + log b(g), along a new first axis."""
        age_columns = self.age.columns(age)
        columns = [*age_columns, *self.gap.columns(gap)]
        if self.first_gap_differs:
            columns.append(np.where(is_first, age_columns[0], 0.0))
        return np.array(columns)

    def episode_integrals(
        self, age: Floats, gap: Floats, length: Floats, is_first: Bools
    ) -> Integrals:
        """For intervals that start at these times on the two clocks."""
        elapsed, weights = _quadrature(gap + self.gap.shift, length, self.n_points)
        columns = self.episode_columns(age + elapsed, gap + elapsed, is_first)
        return Integrals(columns.reshape(self.size, -1), weights)

    def death_integrals(self, age: Floats, length: Floats) -> Integrals:
        assert self.death is not None
        elapsed, weights = _quadrature(age + self.death.shift, length, self.n_points + 3)
        columns = np.array(self.death.columns(age + elapsed))
        return Integrals(columns.reshape(self.death.size, -1), weights)


@dataclass(frozen=True)
class Integrals:
    """Integrals of a hazard over intervals, by Gauss's rule."""

    columns: Floats  # (column, point * interval)
    weights: Floats  # (point, interval)

    def terms(self, coefficients: Floats) -> Floats:
        """The terms, whose sum over the first axis is each interval's integral."""
        terms = (coefficients @ self.columns).reshape(self.weights.shape)
        np.exp(terms, out=terms)
        terms *= self.weights
        return terms

    def back(self, terms: Floats, on_integrals: Floats) -> Floats:
        """The derivatives in the coefficients, from those in the integrals."""
        return self.columns @ (terms * on_integrals).ravel()


@cache
def unit_gauss_rule(size: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def _quadrature(start: Floats, length: Floats, size: int) -> tuple[Floats, Floats]:
    """Times from each interval's start, and weights: a rule in the cube root of time.

    That follows a hazard which is steep at 0. With fewer than five points, a fit can hide hazard
    between them.
    """
    nodes, weights = unit_gauss_rule(size)
    low = np.cbrt(start)
    span = np.cbrt(start + length) - low
    root = low + span * nodes[:, None]
    square = root * root
    return np.maximum(square * root - start, 0.0), 3 * square * span * weights[:, None]
