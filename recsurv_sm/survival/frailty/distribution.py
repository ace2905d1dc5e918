"""What every distribution of a frailty z offers. A frailty multiplies the hazard."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.survival.frailty.penalty import Penalty


class FrailtyDistribution(ABC):
    """The distribution of z, for averaging a prediction over subjects and for simulating them."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def mean(self) -> float:
        """The mean of z."""

    @abstractmethod
    def cumulative_hazard(self, log_hazard: Floats) -> tuple[Floats, Floats]:
        """The population's cumulative hazard, -log E exp(-z H), and the log of its slope in H.

        Parameters
        ----------
        log_hazard : ndarray
            log H, where H is the cumulative hazard at z = 1.
        """

    @abstractmethod
    def quadrature(self) -> tuple[Floats, Floats]:
        """Values of z, and weights that add up to 1, for the mean of a smooth function of z."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw ``size`` frailties with the generator ``rng``."""

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau between two times that share z: E((z1 - z2) / (z1 + z2))^2."""
        nodes, weights = self.quadrature()
        log_nodes = np.log(np.maximum(nodes, 1e-300))
        return float(weights @ np.tanh((log_nodes[:, None] - log_nodes) / 2) ** 2 @ weights)


@dataclass(frozen=True)
class FrailtyFamily(FrailtyDistribution, Penalty):
    """A distribution with a variance ``theta``. As a penalty, it is minus the log density of log z.

    Its marginal likelihood is the maximum of the penalised one, plus `marginal_constant`, and less
    half the log determinant of the penalised information if it ``needs_laplace``.
    """

    theta: float
    needs_laplace: ClassVar[bool] = True

    @abstractmethod
    def marginal_constant(self, events: Floats) -> float:
        """The rest of the marginal log likelihood, for groups with these numbers of ``events``."""


@dataclass(frozen=True)
class ProductFrailty(FrailtyDistribution):
    """The product of two independent frailties, such as a subject's and a centre's."""

    inner: FrailtyDistribution
    outer: FrailtyDistribution
    name: ClassVar[str] = "gamma and log-normal"

    @property
    def mean(self) -> float:
        """The mean of z."""
        return self.inner.mean * self.outer.mean

    def cumulative_hazard(self, log_hazard: Floats) -> tuple[Floats, Floats]:
        """The inner frailty's transform, averaged over the outer one."""
        log_survival = np.full(np.shape(log_hazard), -np.inf)
        log_density = log_survival.copy()
        risk = np.zeros_like(log_survival)
        with np.errstate(all="ignore"):
            for node, weight in zip(*self.outer.quadrature(), strict=True):
                hazard, log_slope = self.inner.cumulative_hazard(log_hazard + np.log(node))
                log_part = np.log(weight) - hazard
                log_survival = np.logaddexp(log_survival, log_part)
                log_density = np.logaddexp(log_density, log_part + log_slope + np.log(node))
                risk -= weight * np.expm1(-hazard)
            # A small risk keeps digits that a survival near 1 has lost.
            hazard = np.where(risk < 0.5, -np.log1p(-risk), -log_survival)
            return hazard, log_density - log_survival

    def quadrature(self) -> tuple[Floats, Floats]:
        """Every pair of the two rules' nodes that has a weight to speak of."""
        inner_nodes, inner_weights = self.inner.quadrature()
        outer_nodes, outer_weights = self.outer.quadrature()
        nodes = np.outer(inner_nodes, outer_nodes).ravel()
        weights = np.outer(inner_weights, outer_weights).ravel()
        counts = weights * (1 + nodes) > 1e-8
        return nodes[counts], weights[counts] / weights[counts].sum()

    def sample(self, rng: np.random.Generator, size: int) -> Floats:
        """Draw ``size`` frailties with the generator ``rng``."""
        return self.inner.sample(rng, size) * self.outer.sample(rng, size)
