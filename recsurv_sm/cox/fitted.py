"""A fitted Cox model on arrays: what the functions for prediction and diagnostics take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import warn
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.solver.covariance import profile_frailties, solve_frailties
from recsurv_sm.cox.solver.fitting import CoxFit, CoxProblem
from recsurv_sm.cox.solver.gamma_em import FrailtyModel, Point
from recsurv_sm.formula import Design


@dataclass(frozen=True)
class FittedCox:
    """A model's rows, with its estimates and the kind of their covariance."""

    data: CoxData
    fit: CoxFit
    cov_type: str

    @property
    def design(self) -> Design:
        """The arrays of the rows that were used."""
        return self.data.design

    @property
    def names(self) -> pd.Index:
        """The name of each coefficient."""
        return pd.Index(self.data.column_names, dtype=np.dtype(object))

    @property
    def is_estimable(self) -> Bools:
        """Whether each coefficient is not aliased."""
        return ~np.isnan(self.fit.params)

    @property
    def theta(self) -> float | None:
        """The variance of the frailty, whether it was fitted or drawn; None without one."""
        return self.fit.theta if self.data.drawn is None else self.data.drawn.theta

    @property
    def estimates_theta(self) -> bool:
        """Whether the fit has a frailty whose variance it estimated."""
        return self.fit.theta is not None and self.design.frailty_theta is None

    @cached_property
    def likelihood(self) -> FittedLikelihood:
        """Made on first use, so that a result that is only read stays small."""
        return FittedLikelihood(self.data.problem(), self.fit)

    def __reduce__(self) -> tuple[type[FittedCox], tuple[CoxData, CoxFit, str]]:
        return FittedCox, (self.data, self.fit, self.cov_type)


class FittedLikelihood:
    """The partial likelihood at a fit's estimates, over the covariates that are not aliased."""

    def __init__(self, problem: CoxProblem, fit: CoxFit) -> None:
        self.problem, self.fit, self.sets = problem, fit, problem.sets
        self.kept = ~np.isnan(fit.params)
        self.at = problem.at(fit.params, fit.log_frailty)
        self.scale = problem.scale[self.kept]
        self.columns = problem.columns if self.kept.all() else problem.columns[self.kept]

    def standardised(self, cov: Floats) -> Floats:
        """A covariance of the coefficients, as that of the coefficients of ``columns``."""
        return cov[np.ix_(self.kept, self.kept)] * np.outer(self.scale, self.scale)

    def log_risk(self, exog: Floats, offset: Floats) -> Floats:
        """The log of the number by which rows' hazards exceed ``at.hazard``."""
        centred = exog - self.problem.centre
        return centred @ np.nan_to_num(self.fit.params) + offset - self.at.shift

    @cached_property
    def frailty(self) -> tuple[FrailtyModel, Point]:
        """The marginal likelihood, and its maximum."""
        profile = self.problem.theta_profile(self.fit)
        return profile.model, profile.fitted

    @cached_property
    def response(self) -> Floats:
        """I_bw inv(I_ww): how much of each covariate each frailty absorbs."""
        return profile_frailties(*self.frailty).response

    @cached_property
    def theta_neighbours(self) -> tuple[list[FittedLikelihood], float]:
        """The fits at a theta just below and just above, and var(theta) over their distance^2."""
        profile, fits, slopes = self.problem.theta_profile(self.fit), [], []
        theta = profile.fitted.theta
        ends = max(0.999 * theta - 1e-5, 0.0), 1.001 * theta + 1e-5
        for point in map(profile.at, ends):
            params = self.fit.params.copy()
            params[self.kept] = point.beta / self.scale
            fit = replace(self.fit, params=params, log_frailty=point.log_frailty, theta=point.theta)
            fits.append(FittedLikelihood(self.problem, fit))
            slopes.append(profile.model.marginal.derivatives(point.theta, point.expected)[0])
        return fits, 1 / abs((slopes[0] - slopes[1]) * (ends[1] - ends[0]))

    def net_column(self, k: int) -> Floats:
        """A covariate, less what the frailties absorb."""
        if not self.fit.theta:
            return self.columns[k]
        return self.columns[k] - self.frailty[0].groups.spread(self.response[k])

    def solve(self, values: Floats) -> Floats:
        """inv(I_ww) times a value for each frailty group."""
        solution = np.zeros_like(values)
        if not solve_frailties(*self.frailty, solution, values.copy()):
            warn("The variance that the frailties add did not converge, and is too small.")
        return solution

    def influence(self) -> Floats:
        """Each row's influence on the coefficients of ``columns``, with theta fixed."""
        scores = np.empty_like(self.columns)
        for k in range(len(scores)):
            scores[k] = self.at.score_contributions(self.net_column(k))
        return self.standardised(self.fit.naive_cov) @ scores
