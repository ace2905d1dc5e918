"""Quadrature over a gamma frailty, with nodes placed for each subject.

The variable is e = log(z) / sigma, where sigma^2 is the variance of z. It tends to a standard
normal as sigma falls to 0, so one set of nodes serves for all the variances near a fit's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from recsurv_sm.base.arrays import Floats

_SHAPES = np.geomspace(0.05, 5000, 100)
_VARIANCES_OF_LOG = special.polygamma(1, _SHAPES)
_SERIES_FROM = 50.0


@dataclass(frozen=True)
class GammaNodes:
    """Nodes in e, and the logs of their weights, with the axes (subject, node)."""

    points: Floats
    log_weights: Floats
    mean: Floats
    sd: Floats
    """The moments, for each subject, that the nodes were placed for."""

    @classmethod
    def placed(cls, mean: Floats, sd: Floats, sigma: float, size: int) -> GammaNodes:
        """Nodes for posteriors of e with these moments, skewed as the log of a gamma is."""
        if size == 1:
            return cls(np.zeros((len(mean), 1)), np.zeros((len(mean), 1)), mean, sd)
        shape = np.searchsorted(-_VARIANCES_OF_LOG, -((sigma * sd) ** 2)).clip(0, len(_SHAPES) - 1)
        points, log_weights = _standard_rules(size)
        log_weights = log_weights[shape] + np.log(sd)[:, None]
        return cls(mean[:, None] + sd[:, None] * points[shape], log_weights, mean, sd)

    def moments(self, chance: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation of a posterior, which cannot collapse onto one node."""
        if chance.shape[1] == 1:
            return self.mean, self.sd
        mean = np.einsum("iq,iq->i", chance, self.points)
        sd = np.sqrt(np.einsum("iq,iq->i", chance, (self.points - mean[:, None]) ** 2))
        return mean, sd.clip(self.sd / 2, 2 * self.sd)

    def at(self, sigma: float) -> tuple[Floats, Floats, Floats]:
        """log z, z, and the log of each weight times the frailty's density."""
        log_z = sigma * self.points
        if sigma == 0:
            return log_z, log_z + 1, self.log_weights
        excess = np.expm1(log_z)
        log_density = _log_constant(sigma) + (log_z - excess) / sigma**2
        return log_z, excess + 1, self.log_weights + log_density

    def sigma_score(self, sigma: float, z: Floats, chance: Floats, on_log_z: Floats) -> Floats:
        """Each subject's derivative in sigma.

        ``on_log_z`` is the derivative in log z of all but the density, times the ``chance``.
        """
        if sigma == 0:
            return np.zeros(len(z))
        excess = z - 1
        on_density = -(self.points * (excess + 2) - 2 * excess / sigma) / sigma**2
        total = np.einsum("iq,iq->i", chance, on_density)
        return total + np.einsum("iq,iq->i", on_log_z, self.points) + _constant_slope(sigma)


def moments_given_events(sigma: float, events: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of e, given Poisson events with a mean of z * expected."""
    if sigma == 0:
        return np.zeros(len(events)), np.ones(len(events))
    shape, rate = sigma**-2 + events, sigma**-2 + expected
    # The first terms of the trigamma function's series, one step on.
    variance = shape**-2 + 1 / (shape + 0.5)
    return (special.digamma(shape) - np.log(rate)) / sigma, np.sqrt(variance) / sigma


@cache
def _standard_rules(size: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite through the quantiles of each shape's log-gamma, of mean 0 and variance 1."""
    normal, weights = np.polynomial.hermite_e.hermegauss(size)
    shape, sd = _SHAPES[:, None], np.sqrt(_VARIANCES_OF_LOG)[:, None]
    tail = special.ndtr(-np.abs(normal))
    gamma = np.where(
        normal < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
    )
    in_the_limit = (np.log(tail) + special.gammaln(shape + 1)) / shape
    log_gamma = np.where(gamma > 1e-100, np.log(np.maximum(gamma, 1e-100)), in_the_limit)
    log_density = shape * log_gamma - gamma - special.gammaln(shape) + np.log(sd)
    points = (log_gamma - special.digamma(shape)) / sd
    return points, np.log(weights / weights.sum()) - log_density


def _log_constant(sigma: float) -> float:
    """a log a - a - log Gamma(a) + log sigma, where a = 1 / sigma^2."""
    a = sigma**-2
    if a > _SERIES_FROM:
        return float(-np.log(2 * np.pi) / 2 - 1 / (12 * a) + 1 / (360 * a**3))
    return float(a * np.log(a) - a - special.gammaln(a) + np.log(sigma))


def _constant_slope(sigma: float) -> float:
    a = sigma**-2
    if a > _SERIES_FROM:
        return -sigma / 6 + sigma**5 / 60
    return float(1 / sigma - 2 * (np.log(a) - special.digamma(a)) / sigma**3)
