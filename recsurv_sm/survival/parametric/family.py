"""What a distribution of survival times provides.

A family writes a row's log-likelihood in terms of a few linear predictors ``eta``. The first holds
the covariates, and `Family.bases` says how the ancillary parameters enter each. To add a family,
subclass `Family`, name it, write its four abstract methods and list it in `families.FAMILIES`.
One with settings of its own is a frozen dataclass, whose fields are saved with the fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import ClassVar, TypeAlias

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats

Predictors: TypeAlias = Sequence[Floats]
RowDerivatives: TypeAlias = tuple[Floats, list[Floats], dict[tuple[int, int], Floats]]
"""Rows' log-likelihoods, first derivatives by predictor, and second ones by pair j <= k."""

_DIFFERENCE = 1e-4


class Family(ABC):
    """A distribution of survival times, with its likelihood and starting values."""

    name: ClassVar[str]
    """What ``dist=`` and saved files call it."""
    title: ClassVar[str]
    ratio_name: ClassVar[str] = "time ratio"

    @property
    def ancillary(self) -> tuple[str, ...]:
        """The names of the parameters that are not coefficients."""
        return ("Log(scale)",)

    @property
    def knot_times(self) -> Floats:
        """The times of any knots."""
        return np.empty(0)

    @property
    def kinks(self) -> Floats:
        """The times at which the hazard jumps."""
        return np.empty(0)

    def adapted(self, time: Floats, died: Bools) -> Family:
        """The family, with whatever it takes from the data and then holds fixed."""
        return self

    @abstractmethod
    def bases(self, log_time: Floats) -> list[Floats | None]:
        """For each predictor, what multiplies the ancillary parameters: one row, or one a time."""

    @abstractmethod
    def starts(self, log_mean: float) -> list[list[float]]:
        """Intercepts and ancillary parameters to start from, given the log of the mean time."""

    @abstractmethod
    def log_survival(self, eta: Predictors, log_time: Floats) -> Floats:
        """log S(t)."""

    @abstractmethod
    def log_density(self, eta: Predictors, log_time: Floats) -> Floats:
        """log f(t)."""

    def derivatives(self, eta: Predictors, log_time: Floats, died: bool) -> RowDerivatives:
        """Central differences, for rows that all died or were all censored."""
        loglike = self.log_density if died else self.log_survival

        def shifted(by: float, *which: int) -> Floats:
            return loglike([x + by if j in which else x for j, x in enumerate(eta)], log_time)

        h, value = _DIFFERENCE, loglike(eta, log_time)
        first, second = [], {}
        for j in range(len(eta)):
            up, down = shifted(h, j), shifted(-h, j)
            first.append((up - down) / (2 * h))
            second[j, j] = (up + down - 2 * value) / h**2
        for j, k in combinations(range(len(eta)), 2):
            diagonal = (shifted(h, j, k) + shifted(-h, j, k) - 2 * value) / h**2
            second[j, k] = (diagonal - second[j, j] - second[k, k]) / 2
        return value, first, second
