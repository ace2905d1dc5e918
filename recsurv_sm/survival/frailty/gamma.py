"""The gamma frailty's part of the marginal likelihood, as a function of its variance theta.

With a = 1 / theta, a group with d events, and A expected without its frailty, contributes

    log Gamma(a + d) - log Gamma(a) - d log a  -  (a + d) log(1 + theta A),

which tends to -A as theta tends to 0. Everything here keeps its digits in that limit.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import digamma, gammaln, zeta

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.jit import kernel

# Below this theta, differences of log Gamma cancel and Stirling's series is exact to rounding.
_STIRLING_BELOW = 0.02
_MAX_STEPS = 200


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
        return float(self._repeats @ gamma_part - (a + self.events) @ np.log1p(theta * expected))

    def derivatives(self, theta: float, expected: Floats) -> tuple[float, float]:
        """The first and second derivatives in theta."""
        slope, curvature = _expected_part(theta, self.events, expected)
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
        """The maximum uphill from ``start``, by Newton's method inside a bracket. It can be 0."""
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
            if abs(proposal - theta) <= 1e-7 * theta + 1e-15:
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


@kernel
def _log_remainder(u: float) -> tuple[float, float]:
    """m(u) = (log(1 + u) - u / (1 + u)) / u^2, and its derivative."""
    if u < 1e-3:
        m = 1 / 2 - u * (2 / 3 - u * (3 / 4 - u * (4 / 5 - u * 5 / 6)))
        return m, -2 / 3 + u * (3 / 2 - u * 12 / 5)
    t, inverse = 1 / (1 + u), 1 / u
    m = (math.log1p(u) * inverse - t) * inverse
    return m, (t * t - 2 * m) * inverse


@kernel
def _expected_part(theta: float, events: Floats, expected: Floats) -> tuple[float, float]:
    """Derivatives of the sum of -(a + d) log(1 + theta A)."""
    slope = curvature = 0.0
    for i in range(len(events)):
        count = expected[i]
        m, m_slope = _log_remainder(theta * count)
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
        m, m_slope = _log_remainder(theta * d)
        t = 1 / (1 + theta * d)
        t2, theta2 = t * t, theta * theta
        series = (1 - t2) / 12 - theta2 * ((1 - t2 * t2) / 120 - theta2 * (1 - t2 * t2 * t2) / 252)
        slope += repeats[i] * (d * d * (t - m) - d * t / 2 - series)
        curvature += repeats[i] * d * (d * t2 / 2 - d * d * (t2 + m_slope) - t2 * t / 6)
    return slope, curvature
