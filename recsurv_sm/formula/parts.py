"""The parts of a design: its response, its groups of rows, and its special terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.schema import added, stored
from recsurv_sm.formula.language.limits import check_memory

FrailtyName = Literal["gamma", "gaussian"]


@stored("surv", "start stop status")
@dataclass(frozen=True)
class Surv:
    """A survival response. ``start`` is None for ``Surv(time, status)``; ``status`` is 0 or 1."""

    start: Floats | None
    stop: Floats
    status: Floats


@stored("groups", "name codes labels ways", migrations=[added(ways=())])
@dataclass(frozen=True)
class Groups:
    """Rows sorted into strata, clusters, subjects or the groups of a random term.

    ``codes`` index ``labels``, which are in sorted order and all in use. A stratum's label is text
    such as ``"sex=F, k=2"``; any other group's is its own value.
    """

    name: str
    codes: Ints
    labels: pd.Index
    ways: tuple[Groups, ...] = ()
    """For ``cluster(a, b)``, the clusters of a and of b. ``codes`` are then their combinations."""


@stored("random_term", "groups distribution theta df")
@dataclass(frozen=True)
class RandomTerm:
    """A random intercept for each group. Without ``theta`` or ``df``, the variance is estimated."""

    groups: Groups
    distribution: FrailtyName = "gamma"
    theta: float | None = None
    """The variance, if it is fixed."""
    df: float | None = None
    """The degrees of freedom that the variance is chosen to give."""

    @property
    def name(self) -> str:
        """Such as ``"id"``, or ``"center/id"`` for the inner term of ``(1 | center/id)``."""
        return self.groups.name


@stored("spline_basis", "low high n_intervals degree intercept")
@dataclass(frozen=True)
class SplineBasis:
    """B-splines on equal intervals, which continue as straight lines (Eilers and Marx, 1996)."""

    low: float
    high: float
    n_intervals: int
    degree: int
    intercept: bool
    """Whether the first B-spline is kept."""

    @property
    def _step(self) -> float:
        return (self.high - self.low) / self.n_intervals

    @property
    def _kept(self) -> Floats:
        return np.eye(self.n_intervals + self.degree)[:, 0 if self.intercept else 1 :]

    @property
    def centres(self) -> Floats:
        """The middle of each column's B-spline. Coefficients linear in these make a line."""
        positions = np.arange(self.n_intervals + self.degree) - (self.degree - 1) / 2
        return (self.low + self._step * positions) @ self._kept

    @property
    def penalty(self) -> Floats:
        """The matrix of the sum of the coefficients' squared second differences."""
        differences = np.diff(self._kept, n=2, axis=0)
        return differences.T @ differences

    def evaluate(self, values: Floats) -> Floats:
        """The columns, with a row for each value."""
        from scipy.interpolate import BSpline  # slow to import, and most formulas have no spline

        check_memory(values.size, self.n_intervals + self.degree)
        positions = np.arange(-self.degree, self.n_intervals + self.degree + 1)
        splines = BSpline(self.low + self._step * positions, self._kept, self.degree)
        nearest = np.clip(values, self.low, self.high)
        basis = splines(nearest)
        outside = np.abs(values - nearest) > 0
        basis[outside] += (values - nearest)[outside, None] * splines(nearest[outside], nu=1)
        return basis


@stored("penalised_columns", "name kind columns matrix theta df spline variable")
@dataclass(frozen=True)
class PenalisedColumns:
    """A ``pspline()`` or ``ridge()``, whose penalty is ``strength / 2 * b @ matrix @ b``.

    At most one of ``theta`` and ``df`` is given. With neither, Akaike's criterion chooses.
    """

    name: str
    kind: Literal["pspline", "ridge"]
    columns: slice
    matrix: Floats
    theta: float | None
    df: float | None
    spline: SplineBasis | None = None
    variable: str | None = None
    """The text of a spline's argument."""

    def strength(self, theta: float) -> float:
        """The multiplier of the penalty that R's ``theta`` stands for."""
        return theta / (1 - theta) if self.kind == "pspline" else theta

    def theta_of(self, strength: float) -> float:
        """The inverse of `strength`."""
        return strength / (1 + strength) if self.kind == "pspline" else strength


@stored("time_term", "name column")
@dataclass(frozen=True)
class TimeTerm:
    """A ``tt(x)``. Its column of the matrix holds x itself, for the model to transform."""

    name: str
    column: int


PenalisedTerm = RandomTerm | PenalisedColumns
