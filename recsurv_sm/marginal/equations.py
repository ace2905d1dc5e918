"""Ghosh and Lin's estimating equations, their solution, and each row's influence on it.

With r = exp(x'beta) and w the weights of the risk sets, let S0(u) be the sum of w r and xbar(u) the
mean of x that this weights. The equations are

    U(beta) = sum over episodes of x - xbar(u) = 0,

and the baseline mean has the steps dN(u) / S0(u). U is the gradient of a concave function that has
the form of Breslow's log partial likelihood, so Newton's method can climb that.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.formula import Design, Groups
from recsurv_sm.marginal.risk import RiskWithDead
from recsurv_sm.numerics import newton
from recsurv_sm.numerics.aliasing import estimable_from_information
from recsurv_sm.survival.follow_up import FollowUpRows
from recsurv_sm.survival.risk.influence import slot_strata

_GAIN_PER_EVENT = 1e-12
# In a wider range of log ratios, running sums would lose digits.
_RUNNING_RANGE = 12.0
# A step in standard deviations of a covariate. Near a finite solution the last is far shorter.
_LONG_LAST_STEP = 1e-3
_LONGEST_STEP = 10.0


class Solution(NamedTuple):
    """The coefficients, with NaN for an aliased one."""

    params: Floats
    is_infinite: Bools
    converged: bool


class MeanEquations:
    """A design's equations. Covariates are centred in each stratum, and scaled."""

    def __init__(self, design: Design, censoring_strata: Groups | None) -> None:
        n_rows = len(design.rows)
        one_stratum = np.zeros(n_rows, np.intp)
        self.strata = one_stratum if design.strata is None else design.strata.codes
        censoring = one_stratum if censoring_strata is None else censoring_strata.codes
        self.follow_up = FollowUpRows.of(design)
        self.risk_sets = RiskWithDead(self.follow_up, self.strata, censoring)
        self.slot_strata = slot_strata(self.risk_sets.sets)
        self.observed = self.follow_up.weights * self.follow_up.status

        offset = np.zeros(n_rows) if design.offset is None else design.offset
        given = np.vstack([design.exog.T, offset])
        sizes = np.bincount(self.strata)
        means = np.array([np.bincount(self.strata, column) / sizes for column in given])
        centred = given - means[:, self.strata]
        self.centre, self.offset_centre = means[:-1].T, means[-1]
        self.offset = centred[-1]
        spread = np.sqrt(np.mean(centred[:-1] ** 2, axis=1))
        is_constant = spread <= 1e-12 * np.abs(self.centre).max(axis=0, initial=0)
        self.scale = np.where(is_constant, 1.0, spread)
        self.columns = centred[:-1] / self.scale[:, None]
        self.columns[is_constant] = 0

    def evaluate(self, params: Floats) -> MeanEvaluation:
        """At some coefficients, in the data's units. Those that are NaN are left out."""
        is_estimable = ~np.isnan(params)
        columns = self.columns if is_estimable.all() else self.columns[is_estimable]
        return MeanEvaluation(self, columns, (params * self.scale)[is_estimable])

    def solve(self, maxiter: int) -> tuple[Solution, MeanEvaluation]:
        """Newton's method from 0."""
        params = np.zeros(len(self.columns))
        start = self.evaluate(params)
        if start.llf == -np.inf:
            raise DataError("The offset overflows. It is on the log scale: check its size.")
        gross = self.columns**2 @ start.expected
        is_estimable = estimable_from_information(start.information, gross)
        if not is_estimable.all():
            params[~is_estimable] = np.nan
            start = self.evaluate(params)

        def propose(point: MeanEvaluation) -> tuple[Floats, float]:
            step, gain = newton.newton_step(point.score, point.information)
            return step * _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP), gain

        found = newton.maximise(
            start,
            propose,
            lambda point, step: MeanEvaluation(self, point.columns, point.beta + step),
            tolerance=_GAIN_PER_EVENT * self.observed.sum(),
            maxiter=maxiter,
        )
        params[is_estimable] = found.point.beta / self.scale[is_estimable]
        is_infinite = np.zeros(len(params), dtype=bool)
        is_infinite[is_estimable] = found.converged & (np.abs(found.step) > _LONG_LAST_STEP)
        return Solution(params, is_infinite, found.converged), found.point


class MeanEvaluation:
    """The sums at one value of ``beta``, which has a coefficient for each of ``columns``."""

    def __init__(self, equations: MeanEquations, columns: Floats, beta: Floats) -> None:
        self.equations = equations
        self.risk_sets = sets = equations.risk_sets
        self.columns = columns
        self.beta = beta
        predictor = beta @ columns + equations.offset
        self.careful = bool(np.ptp(predictor) > _RUNNING_RANGE)
        with np.errstate(all="ignore"):
            self.ratio = np.exp(predictor)
            self.at_risk = np.where(sets.real, sets.sum_at_risk(self.ratio, self.careful), 1.0)
            value = equations.observed @ predictor - sets.events @ np.log(self.at_risk)
            self.steps = sets.events / self.at_risk
        self.llf = float(value) if np.isfinite(value) else -np.inf

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected number of episodes, with those after a death."""
        return self.ratio * self.risk_sets.sum_while_at_risk(self.steps, self.careful)

    @cached_property
    def means(self) -> Floats:
        """xbar, with a row for each covariate and a column for each slot."""
        sums = [self.risk_sets.sum_at_risk(self.ratio * x, self.careful) for x in self.columns]
        return np.reshape(sums, (len(self.columns), len(self.steps))) / self.at_risk

    @property
    def score(self) -> Floats:
        """U."""
        return self.columns @ (self.equations.observed - self.expected)

    @cached_property
    def information(self) -> Floats:
        """Minus the derivative of U."""
        total = (self.columns * self.expected) @ self.columns.T
        return total - (self.means * self.risk_sets.events) @ self.means.T

    def martingale_influence(self, per_episode: Floats) -> Floats:
        """Each row's influence on the sum of a value for each slot, times dM."""
        sets = self.risk_sets
        influence = -sets.compensator_influence(self.ratio, per_episode * self.steps, self.careful)
        rows = sets.event_rows
        influence[rows] += self.equations.observed[rows] * per_episode[sets.sets.event_slots]
        return influence

    @cached_property
    def influence(self) -> Floats:
        """Each row's influence on ``beta``, with a row for each coefficient."""
        scores = np.empty_like(self.columns)
        for k, column in enumerate(self.columns):
            scores[k] = self.equations.observed * column - self.martingale_influence(self.means[k])
            scores[k] -= self.risk_sets.compensator_influence(
                self.ratio * column, self.steps, self.careful
            )
        return newton.invert(self.information) @ scores
