"""The log-normal frailty: b = log z is normal, with mean 0 and variance theta."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import wrightomega

from recsurv_sm.base.arrays import Floats
from recsurv_sm.survival.frailty.distribution import FrailtyFamily


@dataclass(frozen=True)
class LogNormalFrailty(FrailtyFamily):
    """A log-normal frailty. Its median is 1, and its mean is greater."""

    name: ClassVar[str] = "log-normal"

    @property
    def mean(self) -> float:
        """The mean of z."""
        return math.exp(self.theta / 2)

    def cumulative_hazard(self, log_hazard: Floats) -> tuple[Floats, Floats]:
        """-log E exp(-z H), and the log of its slope in H.

        The integrand peaks at b = -W, where W exp(W) = theta H. Centred there, the mean is
        exp(-(W^2 + 2 W) / (2 theta)) E exp(-(W / theta) (exp(b) - 1 - b)).
        """
        with np.errstate(over="ignore", invalid="ignore"):
            if self.theta == 0:
                return np.exp(log_hazard), np.zeros_like(log_hazard)
            peak = wrightomega(log_hazard + math.log(self.theta))
            at_peak = peak / self.theta
            lost = np.zeros_like(peak)
            mean = np.zeros_like(peak)
            for b, weight in zip(*self._rule(0.3, 7.5), strict=True):
                change = np.expm1(-at_peak * (math.expm1(b) - b))
                lost += weight * change
                mean += weight * math.exp(b) * (1 + change)
            hazard = at_peak * (1 + peak / 2) - np.log1p(lost)
            return np.where(peak == np.inf, np.inf, hazard), np.log(mean / (1 + lost)) - peak

    def quadrature(self) -> tuple[Floats, Floats]:
        """The trapezoid rule in b."""
        if self.theta == 0:
            return np.ones(1), np.ones(1)
        b, weights = self._rule(0.6, 5.5)
        return np.exp(b), weights

    def _rule(self, step: float, reach: float) -> tuple[Floats, Floats]:
        """Values of b and their weights. Weighted by z, the normal lies theta further right."""
        sd = math.sqrt(self.theta)
        x = np.arange(-reach, reach + min(sd, 5), step / max(sd, 1))
        weights = np.exp(-(x**2) / 2)
        return sd * x, weights / weights.sum()

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw ``size`` frailties with the generator ``rng``."""
        return rng.lognormal(0, math.sqrt(self.theta), size)

    def value(self, coefficients: Floats) -> float:
        """The sum of b^2 / (2 theta)."""
        return float(coefficients @ coefficients) / (2 * self.theta)

    def gradient(self, coefficients: Floats) -> Floats:
        """The ratio b / theta."""
        return coefficients / self.theta

    def curvature(self, coefficients: Floats) -> Floats:
        """1 / theta, for each group."""
        return np.full(len(coefficients), 1 / self.theta)

    def marginal_constant(self, events: Floats) -> float:
        """-log |Sigma| / 2."""
        return -len(events) * math.log(self.theta) / 2
