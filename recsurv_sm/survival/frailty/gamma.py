"""The gamma frailty, with mean 1 and variance theta, and its part of the marginal likelihood.

With a = 1 / theta, a group with d events, and A expected without its frailty, contributes

    log Gamma(a + d) - log Gamma(a) - d log a  -  (a + d) log(1 + theta A),

which tends to -A as theta tends to 0. Everything here keeps its digits in that limit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import digamma, expit, gammainccinv, gammaln, zeta

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.jit import inlined, kernel, vector_kernel
from recsurv_sm.numerics.pieces import map_pieces
from recsurv_sm.survival.frailty.distribution import FrailtyFamily

# Below this theta, differences of log Gamma cancel and Stirling's series is exact to rounding.
_STIRLING_BELOW = 0.02
_MAX_STEPS = 200


@dataclass(frozen=True)
class GammaFrailty(FrailtyFamily):
    """A gamma frailty z = exp(w), with mean 1."""

    name: ClassVar[str] = "gamma"
    needs_laplace: ClassVar[bool] = False

    @property
    def mean(self) -> float:
        """The mean of z."""
        return 1.0

    def cumulative_hazard(self, log_hazard: Floats) -> tuple[Floats, Floats]:
        """log(1 + theta H) / theta, and the log of its slope in H."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.theta == 0:
                return np.exp(log_hazard), np.zeros_like(log_hazard)
            log_base = np.logaddexp(0, math.log(self.theta) + log_hazard)
        return log_base / self.theta, -log_base

    def quadrature(self) -> tuple[Floats, Floats]:
        """The tanh-sinh rule on the quantiles. Gauss-Laguerre's nodes miss the mass near 0."""
        if self.theta == 0:
            return np.ones(1), np.ones(1)
        x = np.linspace(-2, 2, 33)
        tail = expit(np.pi * np.sinh(x))
        weights = tail * (1 - tail) * np.cosh(x)
        return gammainccinv(1 / self.theta, tail) * self.theta, weights / weights.sum()

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw ``size`` frailties with the generator ``rng``."""
        if self.theta == 0:
            return np.ones(size)
        return rng.gamma(1 / self.theta, self.theta, size)

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau between two times that share z: theta / (theta + 2)."""
        return self.theta / (self.theta + 2)

    def value(self, coefficients: Floats) -> float:
        """The sum of (z - 1 - w) / theta."""
        return float((np.expm1(coefficients) - coefficients).sum()) / self.theta

    def gradient(self, coefficients: Floats) -> Floats:
        """(z - 1) / theta."""
        return np.expm1(coefficients) / self.theta

    def curvature(self, coefficients: Floats) -> Floats:
        """The ratio z / theta."""
        return np.exp(coefficients) / self.theta

    def marginal_constant(self, events: Floats) -> float:
        """The gap between the two likelihoods is the same for every A. At A = d, z is 1."""
        return GammaMarginal(events).loglike(self.theta, events) + float(events.sum())

    def posterior_mean(self, events: Floats, expected: Floats) -> Floats:
        """The mean of z given d ``events`` where A were ``expected``."""
        return (1 + self.theta * events) / (1 + self.theta * expected)

    def posterior_spread(self, events: Floats) -> Floats:
        """The squared coefficient of variation of z given d ``events``: 1 / (a + d)."""
        return self.theta / (1 + self.theta * events)


class GammaMarginal:
    """The marginal likelihood of groups with the given (weighted) numbers of events."""

    def __init__(self, events: Floats) -> None:
        self.events = events
        self._distinct, repeats = np.unique(events, return_counts=True)
        self._repeats = repeats.astype(float)

    def loglike(self, theta: float, expected: Floats) -> float:
        """The sum of the groups' contributions."""
        if theta == 0:
            return -float(expected.sum())
        a, d = 1 / theta, self._distinct
        if theta < _STIRLING_BELOW:
            gamma_part = (a + d - 0.5) * np.log1p(theta * d) - d
            gamma_part += _stirling_error(a + d) - _stirling_error(a)
        else:
            gamma_part = gammaln(a + d) - gammaln(a) - d * math.log(a)

        def expected_part(own: slice) -> float:
            return float((a + self.events[own]) @ np.log1p(theta * expected[own]))

        return float(self._repeats @ gamma_part - sum(map_pieces(expected_part, len(expected))))

    def derivatives(self, theta: float, expected: Floats) -> tuple[float, float]:
        """The first and second derivatives in theta."""

        def expected_part(own: slice) -> tuple[float, float]:
            logs = np.log1p(theta * expected[own])
            return _expected_part(theta, self.events[own], expected[own], logs)

        slope, curvature = map(sum, zip(*map_pieces(expected_part, len(expected)), strict=True))
        d = self._distinct
        if theta < _STIRLING_BELOW:
            gamma_slope, gamma_curvature = _stirling_part(theta, d, self._repeats)
        else:
            a = 1 / theta
            in_a = float(self._repeats @ (digamma(a + d) - digamma(a) - d / a))
            in_a_twice = float(self._repeats @ (zeta(2, a + d) - zeta(2, a) + d / a**2))
            gamma_slope, gamma_curvature = -(a**2) * in_a, a**4 * in_a_twice + 2 * a**3 * in_a
        return slope + gamma_slope, curvature + gamma_curvature

    def best_theta(self, expected: Floats, start: float) -> float:
        """The maximum uphill from ``start``, by Newton's method inside a bracket. It can be 0.

        What the last step leaves is about its square, and vanishes as the fit converges.
        """
        theta, low, high = start, -1.0, np.inf
        for _ in range(_MAX_STEPS):
            slope, curvature = self.derivatives(theta, expected)
            if slope > 0:
                low = theta
            elif theta == 0:
                break
            else:
                high = theta
            proposal = theta - slope / curvature if curvature < 0 else np.nan
            if abs(proposal - theta) <= 1e-2 * theta + 1e-15:
                return max(proposal, 0.0)
            if not max(low, 0.0) < proposal < high:
                if high == np.inf:
                    proposal = 4 * theta + 0.1
                elif low < 0:
                    proposal = theta / 4 if theta > 0.01 else 0.0
                else:
                    proposal = (low + high) / 2
            theta = proposal
        return theta


def _stirling_error(x: Floats | float) -> Floats | float:
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x


@inlined
def _log_remainder(u: float, log: float) -> tuple[float, float]:
    """m(u) = (log(1 + u) - u / (1 + u)) / u^2, and its derivative, given log(1 + u)."""
    if u < 1e-3:
        m = 1 / 2 - u * (2 / 3 - u * (3 / 4 - u * (4 / 5 - u * 5 / 6)))
        return m, -2 / 3 + u * (3 / 2 - u * 12 / 5)
    t, inverse = 1 / (1 + u), 1 / u
    m = (log * inverse - t) * inverse
    return m, (t * t - 2 * m) * inverse


@vector_kernel
def _expected_part(
    theta: float, events: Floats, expected: Floats, logs: Floats
) -> tuple[float, float]:
    """Derivatives of the sum of -(a + d) log(1 + theta A)."""
    slope = curvature = 0.0
    for i in range(len(events)):
        count = expected[i]
        m, m_slope = _log_remainder(theta * count, logs[i])
        shrunk = count / (1 + theta * count)
        slope += count * count * m - events[i] * shrunk
        curvature += count * count * count * m_slope + events[i] * shrunk * shrunk
    return slope, curvature


@kernel
def _stirling_part(theta: float, events: Floats, repeats: Floats) -> tuple[float, float]:
    """Derivatives of the log Gamma terms for a small theta. The second only guides the search."""
    slope = curvature = 0.0
    for i in range(len(events)):
        d = events[i]
        m, m_slope = _log_remainder(theta * d, math.log1p(theta * d))
        t = 1 / (1 + theta * d)
        t2, theta2 = t * t, theta * theta
        series = (1 - t2) / 12 - theta2 * ((1 - t2 * t2) / 120 - theta2 * (1 - t2 * t2 * t2) / 252)
        slope += repeats[i] * (d * d * (t - m) - d * t / 2 - series)
        curvature += repeats[i] * d * (d * t2 / 2 - d * d * (t2 + m_slope) - t2 * t / 6)
    return slope, curvature
