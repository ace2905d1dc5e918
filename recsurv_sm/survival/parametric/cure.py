"""Cure models: any family for the uncured, and a last predictor for the cured fraction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.survival.parametric.family import Family, Predictors

# Each link as (fraction -> predictor, predictor -> log fraction).
LINKS = {
    "logistic": (special.logit, special.log_expit),
    "probit": (special.ndtri, special.log_ndtr),
    "loglog": (lambda fraction: np.log(-np.log(fraction)), lambda eta: -np.exp(eta)),
}


@dataclass(frozen=True)
class Cure(Family):
    """What mixture and non-mixture cure models share."""

    uncured: Family
    link: str

    @property
    def ancillary(self) -> tuple[str, ...]:
        return self.uncured.ancillary

    @property
    def kinks(self) -> Floats:
        return self.uncured.kinks

    def adapted(self, time: Floats, died: Bools) -> Family:
        return replace(self, uncured=self.uncured.adapted(time, died))

    def bases(self, log_time: Floats) -> list[Floats | None]:
        return [*self.uncured.bases(log_time), None]

    def starts(self, log_mean: float) -> list[list[float]]:
        """The likelihood can have a second peak with none cured, so start on both sides."""
        return [
            [*start, float(LINKS[self.link][0](cured))]
            for cured, shorter in ((0.1, 0.3), (0.5, 1.5))
            for start in self.uncured.starts(log_mean - shorter)
        ]

    def log_cured(self, eta: Predictors) -> Floats:
        """The log of the cured fraction, p."""
        return LINKS[self.link][1](eta[-1])


class MixtureCure(Cure):
    """S(t) = p + (1 - p) S_u(t)."""

    name = "mixture"
    title = "mixture cure"

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        cured = np.exp(self.log_cured(eta))
        return np.log(cured + (1 - cured) * np.exp(self.uncured.log_survival(eta[:-1], log_time)))

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        return np.log(-np.expm1(self.log_cured(eta))) + self.uncured.log_density(eta[:-1], log_time)


class NonMixtureCure(Cure):
    """S(t) = p ^ (1 - S_u(t))."""

    name = "nonmixture"
    title = "non-mixture cure"

    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        return -self.log_cured(eta) * np.expm1(self.uncured.log_survival(eta[:-1], log_time))

    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        log_hazard = np.log(-self.log_cured(eta)) + self.uncured.log_density(eta[:-1], log_time)
        return log_hazard + self.log_survival(eta, log_time)


CURES: dict[str, type[MixtureCure | NonMixtureCure]] = {
    "mixture": MixtureCure,
    "nonmixture": NonMixtureCure,
}
