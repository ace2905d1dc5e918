"""A fitted Cox model on arrays: what the functions for prediction and diagnostics take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.solver.fitting import CoxFit, CoxProblem
from recsurv_sm.cox.solver.frailties import Frailties
from recsurv_sm.formula import Design
from recsurv_sm.numerics.sandwich import crossed_codes
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.survival.bands import hidden_share
from recsurv_sm.survival.frailty.distribution import FrailtyDistribution, ProductFrailty
from recsurv_sm.survival.frailty.gamma import GammaFrailty

SandwichTerms = list[tuple[int, Ints]]


@dataclass(frozen=True)
class FittedCox:
    """A model's rows, with its estimates and their covariance."""

    data: CoxData
    fit: CoxFit
    covariance: Covariance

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
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self.covariance.cov_type

    @property
    def cov_with_theta_fixed(self) -> Floats:
        """The coefficients' covariance, less anything that the error in theta adds."""
        return self.fit.naive_cov if self.cov_type == "estimated_theta" else self.fit.cov

    @property
    def is_robust(self) -> bool:
        """Whether the covariance is a sandwich."""
        return self.cov_type in ("cluster", "HC0", "HC1")

    @property
    def has_robust_bands(self) -> bool:
        """Whether the error in the baseline hazard can be made robust too."""
        return self.is_robust and not self.design.random_terms and self.hidden_share <= 0.5

    @cached_property
    def hidden_share(self) -> float:
        """The share of the baseline's variance that the clusters hide, if strata have few."""
        if self.cov_type != "cluster" or self.design.random_terms:
            return 0.0
        return hidden_share(self.design.strata, self.design.clusters, self.data.response.status)

    def frailty_in(self, fit: CoxFit) -> FrailtyDistribution | None:
        """The distribution of a new subject's frailty, drawn or fitted, in this fit or one near."""
        if self.data.drawn is None:
            return fit.distribution
        drawn = GammaFrailty(self.data.drawn.theta)
        return drawn if fit.distribution is None else ProductFrailty(drawn, fit.distribution)

    @cached_property
    def _pieces(self) -> tuple[CoxProblem, Ints]:
        """Made on first use, so that a result that is only read stays small."""
        if not self.data.transforms:
            problem = self.data.problem()
            return problem, problem.sets.rows
        pieces, source = self.data.split()
        problem = pieces.problem()
        return problem, source[problem.sets.rows]

    @cached_property
    def likelihood(self) -> FittedLikelihood:
        """The likelihood at the estimates. With ``tt()``, its rows are pieces of the design's."""
        return FittedLikelihood(self.problem, self.fit)

    @property
    def problem(self) -> CoxProblem:
        """The rows of `likelihood`, sorted into risk sets."""
        return self._pieces[0]

    @property
    def source(self) -> Ints:
        """The position in the design of each of those sorted rows."""
        return self._pieces[1]

    def sandwich_terms(self) -> SandwichTerms:
        """A robust variance is a signed sum over these clusterings of the sorted rows."""
        if self.cov_type != "cluster":
            return [(1, self.source)]
        ways = [way.codes[self.source] for way in self.design.clusters]
        subsets = (own for size in range(len(ways)) for own in combinations(ways, size + 1))
        return [((-1) ** (len(own) + 1), crossed_codes(own)) for own in subsets]

    def __reduce__(self) -> tuple[type[FittedCox], tuple[CoxData, CoxFit, Covariance]]:
        return FittedCox, (self.data, self.fit, self.covariance)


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

    def log_risk(self, exog: Floats, offset: Floats | float) -> Floats:
        """The log of the number by which rows' hazards exceed ``at.hazard``."""
        centred = exog - self.problem.centre
        return centred @ np.nan_to_num(self.fit.params) + offset - self.at.shift

    @cached_property
    def log_hazard(self) -> Floats:
        """The log of each slot's step in the hazard, for a `log_risk` of 0."""
        logs = np.log(np.where(self.at.hazard > 0, self.at.hazard, 1))
        return logs if self.at.rescaling is None else logs - self.at.rescaling.levels

    @property
    def log_frailty(self) -> Floats:
        """The effects of all the random terms."""
        return np.zeros(0) if self.fit.log_frailty is None else self.fit.log_frailty

    @cached_property
    def frailties(self) -> Frailties:
        """The information for those effects."""
        return self.problem.frailties(self.fit, self.at)

    @cached_property
    def neighbours(self) -> list[tuple[FittedLikelihood, FittedLikelihood, float]]:
        """Fits with a variance just below and just above, as `CoxProblem.neighbours` has them."""
        return [
            (FittedLikelihood(self.problem, below), FittedLikelihood(self.problem, above), scale)
            for below, above, scale in self.problem.neighbours(self.fit)
        ]

    def net_column(self, k: int) -> Floats:
        """A covariate, less what the frailties absorb."""
        return self.frailties.net_column(k) if self.fit.has_frailty else self.columns[k]

    def solve_for_groups(self, groups: Ints) -> Floats:
        """inv(I_ww) times the indicator of some frailty groups."""
        indicator = np.zeros(len(self.log_frailty))
        indicator[groups] = 1
        return self.frailties.solve(indicator)

    def mean_steps(self, values: Floats) -> Floats:
        """Each slot's step in the hazard, times its risk set's mean of a value for each row."""
        at = self.at
        squares = at.squared_steps()
        steps = squares[0] * at.risk_set_sum(values)
        if at.likelihood.efron:
            steps -= squares[1] * self.sets.sum_over_events(
                (at.risk * values)[self.sets.event_rows]
            )
        return steps

    @cached_property
    def slot_means(self) -> Floats:
        """Those means of each covariate (across)."""
        means = np.zeros((len(self.sets.times), len(self.columns)))
        for k, column in enumerate(self.columns):
            means[:, k] = self.mean_steps(column)
        return means / np.where(self.at.hazard > 0, self.at.hazard, 1)[:, None]

    @cached_property
    def event_influence(self) -> Floats:
        """What each row's own event adds to the step in the hazard."""
        likelihood = self.at.likelihood
        per_event = self.at.hazard / np.where(
            likelihood.event_weight > 0, likelihood.event_weight, 1
        )
        return likelihood.observed * per_event[self.sets.exit]

    @cached_property
    def influence(self) -> Floats:
        """Each row's influence on the coefficients of ``columns``, with theta fixed."""
        scores = np.empty_like(self.columns)
        for k in range(len(scores)):
            scores[k] = self.at.score_contributions(self.net_column(k))
        return self.standardised(self.fit.naive_cov) @ scores
