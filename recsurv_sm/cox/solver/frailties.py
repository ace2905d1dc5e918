"""Allowing for the log frailties w in the information and scores for the coefficients.

I_ww is the penalised information for w. It is used through its products with vectors, so that no
groups-by-groups matrix is formed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import warn
from recsurv_sm.cox.solver.likelihood import Evaluation
from recsurv_sm.numerics.conjugate_gradients import conjugate_gradients
from recsurv_sm.numerics.pieces import map_if_long, totals
from recsurv_sm.survival.frailty.grouping import Groupings

ROUGH = 3e-5
"""A tolerance for the information alone, whose error is the square of the solution's."""


@dataclass(frozen=True)
class Curvature:
    """The blocks of the partial likelihood's information that involve beta."""

    beta_beta: Floats
    beta_group: Floats

    @classmethod
    def evaluate(cls, evaluation: Evaluation, columns: Floats, groups: Groupings) -> Curvature:
        """I_bb and I_bw, for covariates given one to a row."""
        if groups.n_groups == 0:
            return cls(evaluation.information(columns), np.zeros((len(columns), 0)))
        beta_beta = np.empty((len(columns), len(columns)))
        beta_group = np.empty((len(columns), groups.n_groups))
        for k, column in enumerate(columns):
            product = evaluation.information_times(column)
            beta_beta[k, k:] = beta_beta[k:, k] = totals(columns[k:], product)
            beta_group[k] = groups.sums(product)
        return cls(beta_beta, beta_group)


@dataclass(frozen=True)
class Profiled:
    """The information for beta once w is maximised out, with the variances fixed."""

    information: Floats
    """I_bb - I_bw inv(I_ww) I_wb."""
    response: Floats
    """I_bw inv(I_ww): how far each w falls as each coefficient rises."""
    converged: bool


@dataclass(frozen=True)
class Frailties:
    """The random terms at a maximum over w."""

    evaluation: Evaluation
    columns: Floats
    groups: Groupings
    penalty_curvature: Floats
    precondition: Callable[[Floats], Floats] | None
    """A cheap stand-in for multiplying by inv(I_ww). None if every variance is 0."""
    tolerance: float = 1e-6
    curvature: Curvature | None = None
    """That of ``evaluation``, if it is to hand."""

    @cached_property
    def profiled(self) -> Profiled:
        """Solve with I_ww for each covariate."""
        curvature = self.curvature or Curvature.evaluate(self.evaluation, self.columns, self.groups)
        response = np.empty_like(curvature.beta_group)
        left_over = np.empty_like(response)

        def solve(k: int) -> bool:
            response[k], left_over[k], converged = self._solve(curvature.beta_group[k])
            return converged

        is_split = len(self.evaluation.likelihood.sets.parts) > 1
        converged = all(
            map_if_long(solve, range(len(response)), 0 if is_split else self.groups.n_rows)
        )
        explained = response @ (curvature.beta_group + left_over).T
        return Profiled(curvature.beta_beta - (explained + explained.T) / 2, response, converged)

    @property
    def response(self) -> Floats:
        """I_bw inv(I_ww): how much of each covariate each frailty absorbs."""
        return self.profiled.response

    def cross(self, evaluation: Evaluation) -> Floats:
        """I_bw, of this or another evaluation."""
        return Curvature.evaluate(evaluation, self.columns, self.groups).beta_group

    def net_column(self, k: int) -> Floats:
        """A covariate, less what the frailties absorb."""
        if self.precondition is None:
            return self.columns[k]
        return self.columns[k] - self.groups.spread(self.response[k])

    def solve(self, values: Floats) -> Floats:
        """inv(I_ww) times a value for each group."""
        solution, _, converged = self._solve(values)
        if not converged:
            warn("The variance that the frailties add did not converge, and is too small.")
        return solution

    def _solve(self, values: Floats) -> tuple[Floats, Floats, bool]:
        if self.precondition is None:
            return np.zeros_like(values), values, True

        def multiply(direction: Floats) -> Floats:
            by_row = self.evaluation.information_times(self.groups.spread(direction))
            return self.groups.sums(by_row) + self.penalty_curvature * direction

        return conjugate_gradients(multiply, self.precondition, values, self.tolerance)

    def cluster_scores(self, of_rows: Ints, of_groups: Ints, n_clusters: int) -> Floats:
        """Clusters' scores for beta, less what the frailties absorb: U_b - I_bw inv(I_ww) U_w.

        Each row and each group has its cluster. U_w includes the penalty's score, which at the
        maximum is the group's expected count less its events.
        """
        evaluation = self.evaluation
        scores = np.zeros((len(self.columns), n_clusters))
        for k in range(len(scores)):
            contributions = evaluation.score_contributions(self.net_column(k))
            scores[k] = np.bincount(of_rows, contributions, n_clusters)
        if self.precondition is not None:
            penalty_score = self.groups.sums(evaluation.expected - evaluation.likelihood.observed)
            for k, absorbed in enumerate(self.response):
                scores[k] -= np.bincount(of_groups, absorbed * penalty_score, n_clusters)
        return scores
