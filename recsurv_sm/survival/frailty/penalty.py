"""What is taken from a log likelihood to shrink some of its coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from recsurv_sm.base.arrays import Floats


class Penalty(ABC):
    """A convex function of some coefficients, which is 0 where they are all 0.

    Frailties, ``ridge()`` and ``pspline()`` are all fitted through these three methods.
    """

    @abstractmethod
    def value(self, coefficients: Floats) -> float:
        """The penalty."""

    @abstractmethod
    def gradient(self, coefficients: Floats) -> Floats:
        """Its first derivatives."""

    @abstractmethod
    def curvature(self, coefficients: Floats) -> Floats:
        """Its second derivatives: a matrix, or the diagonal alone for independent frailties."""


@dataclass(frozen=True)
class QuadraticPenalty(Penalty):
    """b' ``matrix`` b / 2, the penalty of a ridge or a spline."""

    matrix: Floats

    def value(self, coefficients: Floats) -> float:
        """The penalty."""
        return float(coefficients @ self.matrix @ coefficients) / 2

    def gradient(self, coefficients: Floats) -> Floats:
        """Its first derivatives."""
        return self.matrix @ coefficients

    def curvature(self, coefficients: Floats) -> Floats:
        """Its second derivatives."""
        return self.matrix
