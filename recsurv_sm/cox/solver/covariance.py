"""The covariance of the coefficients: with the frailties allowed for, and robust to clusters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.solver.gamma_em import FrailtyModel, Point

# The information is a quadratic form in the solution, so its error is the square of this.
_TOLERANCE = 1e-6
_MAX_STEPS = 5000


@dataclass(frozen=True)
class Profiled:
    """The information for beta once the log frailties w are maximised out, with theta fixed."""

    information: Floats
    """I_bb - I_bw inv(I_ww) I_wb."""
    response: Floats
    """I_bw inv(I_ww): how far each w falls as each coefficient rises."""
    converged: bool


def profile_frailties(model: FrailtyModel, point: Point) -> Profiled:
    """Solve with I_ww by conjugate gradients, so that no groups-by-groups matrix is formed."""
    curvature = model.curvature(point.evaluation)
    response = np.zeros_like(curvature.beta_group)
    left_over = curvature.beta_group.copy()
    converged = True
    for k in range(len(response) if point.theta > 0 else 0):
        converged &= solve_frailties(model, point, response[k], left_over[k])
    explained = response @ (curvature.beta_group + left_over).T
    return Profiled(curvature.beta_beta - (explained + explained.T) / 2, response, converged)


def solve_frailties(model: FrailtyModel, point: Point, solution: Floats, residual: Floats) -> bool:
    """Preconditioned conjugate gradients on I_ww x = b, in place, from x = 0 and residual = b."""
    groups, frailty = model.groups, np.exp(point.log_frailty)
    penalty = frailty / point.theta
    diagonal = penalty + frailty * point.expected
    direction = residual / diagonal
    size = float(residual @ direction)
    goal = _TOLERANCE**2 * size
    for _ in range(_MAX_STEPS):
        if size <= goal:
            return True
        product = groups.sums(point.evaluation.information_times(groups.spread(direction)))
        product += penalty * direction
        length = size / float(direction @ product)
        solution += length * direction
        residual -= length * product
        scaled = residual / diagonal
        previous, size = size, float(residual @ scaled)
        direction = scaled + (size / previous) * direction
    return False


def cluster_scores(contributions: Iterable[Floats], clusters: Ints, n_clusters: int) -> Floats:
    """Each covariate's score, cluster by cluster."""
    sums = [np.bincount(clusters, values, n_clusters) for values in contributions]
    return np.array(sums, dtype=float).reshape(len(sums), n_clusters)


def frailty_cluster_scores(
    model: FrailtyModel, point: Point, response: Floats, frailty: Ints, clusters: Ints
) -> Floats:
    """Clusters' scores for beta, less what the frailties absorb: U_b - I_bw inv(I_ww) U_w.

    ``frailty`` and ``clusters`` have a code for each row, and each group lies in one cluster. U_w
    includes the penalty's score, which at the maximum is the group's expected count less events.
    """
    penalty_score = np.exp(point.log_frailty) * point.expected - model.events
    groups, cluster_of_group = model.groups, np.zeros(model.n_groups, np.intp)
    cluster_of_group[frailty] = clusters
    contributions = (
        groups.sums(point.evaluation.score_contributions(column - groups.spread(absorbed)))
        - absorbed * penalty_score
        for column, absorbed in zip(model.columns, response, strict=True)
    )
    return cluster_scores(contributions, cluster_of_group, int(clusters.max()) + 1)
