"""The parametric distributions of survival times, by name."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.survival.parametric.family import Family, Predictors, RowDerivatives
from recsurv_sm.survival.parametric.piecewise import Piecewise

Standard: TypeAlias = "tuple[Floats, Floats, Floats | float]"

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class LocationScale(Family):
    """log T = x'beta + scale * Z, as in R's ``survreg``."""

    @abstractmethod
    def standard(self, z: Floats, died: bool) -> Standard:
        """The log density or log survival of Z, and its first two derivatives."""

    def bases(self, log_time: Floats) -> list[Floats | None]:
        return [None, np.ones((1, 1))]

    def starts(self, log_mean: float) -> list[list[float]]:
        return [[log_mean, 0.0]]

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        return self.standard((log_time - eta[0]) * np.exp(-eta[1]), False)[0]

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        return self.standard((log_time - eta[0]) * np.exp(-eta[1]), True)[0] - eta[1] - log_time

    def derivatives(self, eta: Predictors, log_time: Floats, died: bool) -> RowDerivatives:
        precision = np.exp(-eta[1])
        z = (log_time - eta[0]) * precision
        value, slope, curvature = self.standard(z, died)
        mixed = curvature * z + slope
        by_scale = -slope * z
        if died:
            value, by_scale = value - eta[1] - log_time, by_scale - 1
        second = {(0, 0): curvature * precision**2, (0, 1): mixed * precision, (1, 1): mixed * z}
        return value, [slope * -precision, by_scale], second


class Weibull(LocationScale):
    name = "weibull"
    title = "Weibull"

    def standard(self, z: Floats, died: bool) -> Standard:
        log_survival = -np.exp(z)
        if died:
            return z + log_survival, 1 + log_survival, log_survival
        return log_survival, log_survival, log_survival


class LogNormal(LocationScale):
    name = "lognormal"
    title = "Log-normal"

    def standard(self, z: Floats, died: bool) -> Standard:
        log_density = -0.5 * z * z - _LOG_ROOT_TWO_PI
        if died:
            return log_density, -z, -1.0
        log_survival = special.log_ndtr(-z)
        hazard = np.exp(log_density - log_survival)
        return log_survival, -hazard, hazard * (z - hazard)


class LogLogistic(LocationScale):
    name = "loglogistic"
    title = "Log-logistic"

    def standard(self, z: Floats, died: bool) -> Standard:
        log_survival = -np.maximum(z, 0) - np.log1p(np.exp(-np.abs(z)))
        dead = -np.expm1(log_survival)
        if died:
            return z + 2 * log_survival, 1 - 2 * dead, 2 * dead * (dead - 1)
        return log_survival, -dead, dead * (dead - 1)


class Exponential(Family):
    """S(t) = exp(-t / exp(x'beta))."""

    name = "exponential"
    title = "Exponential"

    @property
    def ancillary(self) -> tuple[str, ...]:
        return ()

    def bases(self, log_time: Floats) -> list[Floats | None]:
        return [None]

    def starts(self, log_mean: float) -> list[list[float]]:
        return [[log_mean]]

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        return -np.exp(log_time - eta[0])

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        return self.log_survival(eta, log_time) - eta[0]


class Gompertz(Family):
    """h(t) = exp(x'beta + shape * t). With a negative shape, some never die."""

    name = "gompertz"
    title = "Gompertz"
    ratio_name = "HR"

    @property
    def ancillary(self) -> tuple[str, ...]:
        return ("shape",)

    def bases(self, log_time: Floats) -> list[Floats | None]:
        return [None, np.exp(log_time)[:, None]]

    def starts(self, log_mean: float) -> list[list[float]]:
        return [[-log_mean, 0.0]]

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        return -np.exp(eta[0] + log_time) * special.exprel(eta[1])

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        return self.log_survival(eta, log_time) + eta[0] + eta[1]


class GeneralisedGamma(Family):
    """Prentice's (1974) form: Weibull at Q = 1 and log-normal at Q = 0."""

    name = "gengamma"
    title = "Generalised gamma"

    @property
    def ancillary(self) -> tuple[str, ...]:
        return ("Log(scale)", "Q")

    def bases(self, log_time: Floats) -> list[Floats | None]:
        return [None, np.array([[1.0, 0.0]]), np.array([[0.0, 1.0]])]

    def starts(self, log_mean: float) -> list[list[float]]:
        return [[log_mean, 0.0, 1.0], [log_mean, 0.0, 0.0]]

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        w, q = np.broadcast_arrays((log_time - eta[0]) * np.exp(-eta[1]), eta[2])
        survival = np.full(w.shape, np.nan)
        for rows, tail in ((q > 0.02, special.gammaincc), (q < -0.02, special.gammainc)):
            k = q[rows] ** -2
            survival[rows] = tail(k, k * np.exp(q[rows] * w[rows]))
        rows = np.abs(q) <= 0.02
        survival[rows] = _nearly_lognormal_survival(w[rows], q[rows])
        return np.log(survival)

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        w, q = (log_time - eta[0]) * np.exp(-eta[1]), eta[2]
        constant = _LOG_ROOT_TWO_PI + _stirling_error(q * q) + eta[1]
        return -w * w * _exp_remainder(q * w) - constant - log_time


def _exp_remainder(x: Floats) -> Floats:
    """(exp(x) - 1 - x) / x^2, without cancellation near 0."""
    series = np.polyval(1 / special.factorial(np.arange(8, 1, -1)), x)
    return np.where(np.abs(x) < 0.05, series, (np.expm1(x) - x) / (x * x))


def _stirling_error(v: Floats) -> Floats:
    """log gamma(k) less Stirling's formula, for k = 1 / v."""
    k = 1 / v
    exact = special.gammaln(k) - (k - 0.5) * np.log(k) + k - _LOG_ROOT_TWO_PI
    return np.where(v < 0.05, v * np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], v * v), exact)


def _nearly_lognormal_survival(w: Floats, q: Floats) -> Floats:
    """Temme's expansion of the incomplete gamma function, whose own digits run out as Q -> 0."""
    r = w * np.sqrt(2 * _exp_remainder(q * w))
    c0 = np.polyval([1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3], q * r)
    c1 = np.polyval([1 / 378, -1 / 288, -1 / 540], q * r)
    return special.ndtr(-r) + np.exp(-r * r / 2 - _LOG_ROOT_TWO_PI) * q * (c0 + q * q * c1)


@dataclass(frozen=True)
class RoystonParmar(Family):
    """log H(t) = x'beta + a natural cubic spline in log t. ``knots`` are log times."""

    df: int = 3
    knots: tuple[float, ...] = ()
    name = "spline"
    title = "Royston-Parmar spline"
    ratio_name = "HR"

    @property
    def ancillary(self) -> tuple[str, ...]:
        return tuple(f"gamma{j + 1}" for j in range(self.df))

    @property
    def knot_times(self) -> Floats:
        return np.exp(self.knots)

    def adapted(self, time: Floats, died: Bools) -> Family:
        if self.knots:
            return self
        knots = np.quantile(np.log(time[died]), np.linspace(0, 1, self.df + 1))
        if np.any(np.diff(knots) <= 0):
            raise DataError(
                f"The deaths have too few distinct times for a spline with df={self.df}. "
                "Lower df, or give knots."
            )
        return replace(self, knots=tuple(knots.tolist()))

    def bases(self, log_time: Floats) -> list[Floats | None]:
        knots = np.array(self.knots)
        share = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
        past = np.maximum(log_time[:, None] - knots, 0)

        def natural(power: Floats) -> Floats:
            return power[:, 1:-1] - share * power[:, :1] - (1 - share) * power[:, -1:]

        spline = np.column_stack([log_time, natural(past * past * past)])
        slope = np.column_stack([np.ones_like(log_time), natural(3 * past * past)])
        return [spline, slope]

    def starts(self, log_mean: float) -> list[list[float]]:
        return [[-log_mean, 1.0] + [0.0] * (self.df - 1)]

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        return -np.exp(eta[0])

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        return np.log(eta[1]) - log_time + eta[0] - np.exp(eta[0])


FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        *(Exponential, Weibull, LogNormal, LogLogistic, Gompertz, GeneralisedGamma),
        *(RoystonParmar, Piecewise),
    )
}
FLEXSURV_NAMES = {"exp": "exponential", "lnorm": "lognormal", "llogis": "loglogistic"}
Dist: TypeAlias = Literal[
    "exponential",
    "weibull",
    "lognormal",
    "loglogistic",
    "gompertz",
    "gengamma",
    "spline",
    "piecewise",
    "exp",
    "lnorm",
    "llogis",
]
