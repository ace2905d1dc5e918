"""Maximising the penalised likelihood, and drawing parameters around the maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.imputation.history.cohort import Cohort
from recsurv_sm.imputation.history.likelihood import (
    OutOfRangeError,
    Parameters,
    loglike_and_scores,
)
from recsurv_sm.imputation.history.mixture import WIDE_RULE
from recsurv_sm.imputation.history.penalty import Penalty

# Bounds on g' inv(I) g, the squared distance to the maximum in standard errors.
_NEAR, _CONVERGED = 10.0, 0.01
_BHHH_STEPS, _MOST_STEPS, _MOST_HALVINGS = 15, 200, 25
_CHECK_EVERY = 25
_LONGEST_STEP = 1.0
_SMALLEST_SIGMA = 0.01


@dataclass(frozen=True)
class Point:
    """The penalised log likelihood at a vector."""

    vector: Floats
    n_nodes: int
    loglike: float
    value: float
    gradient: Floats
    information: Floats  # the scores' sum of squares about their mean, plus the prior's


@dataclass(frozen=True)
class WorkingFit:
    """The maximum."""

    cohort: Cohort
    penalty: Penalty
    best: Point
    converged: bool
    n_steps: int

    @property
    def parameters(self) -> Parameters:
        """The estimates."""
        return self.penalty.parameters(self.best.vector)

    def draw(self, rng: np.random.Generator) -> Parameters:
        """Draw from a normal approximation to the posterior, pulled in where that overreaches.

        The shared censoring hazard is held fixed. It trades off against what the levels' drop-out
        has in common, along a curved ridge that leaves the imputations alone.
        """
        best, free = self.best, self.penalty.shared.start
        normal, step = rng.standard_normal(free), np.zeros_like(best.vector)
        root = linalg.cholesky(best.information[:free, :free])
        step[:free] = linalg.solve_triangular(root, normal)
        foreseen = normal @ normal / 2
        for _ in range(_MOST_HALVINGS):
            vector = best.vector + step
            vector[self.penalty.sigma] = max(abs(vector[self.penalty.sigma]), _SMALLEST_SIGMA)
            point = evaluate(self.cohort, self.penalty, vector, best.n_nodes, with_scores=False)
            fall = np.inf if point is None else best.value - point.value
            if fall < 2 * foreseen + 2:
                return self.penalty.parameters(vector)
            step *= max(float(np.sqrt(foreseen / fall)), 0.5)
        return self.parameters


def nodes_needed(theta: float) -> int:
    """How many frailty nodes keep the quadrature's error well under the sampling error."""
    return 3 + int(np.searchsorted([0.15, 0.3, 0.5, 0.7, 1.0, 1.4, 2.0], theta))


def evaluate(
    cohort: Cohort, penalty: Penalty, vector: Floats, n_nodes: int, with_scores: bool = True
) -> Point | None:
    """The penalised log likelihood, or None where it cannot be computed."""
    if vector[penalty.sigma] < _SMALLEST_SIGMA:
        return None
    try:
        loglikes, scores = loglike_and_scores(
            cohort, penalty.parameters(vector), n_nodes, with_scores
        )
    except OutOfRangeError:
        return None
    scores *= penalty.slopes(vector)
    log_prior, gradient, information = penalty.log_prior(vector)
    loglike, weighted = float(cohort.weights @ loglikes), scores.T * cohort.weights
    total = weighted.sum(axis=1)
    information += weighted @ scores - np.outer(total, total) / len(scores)
    return Point(vector, n_nodes, loglike, loglike + log_prior, gradient + total, information)


def maximise(cohort: Cohort) -> WorkingFit:
    """Fit with a few frailty nodes, and again with many if the few prove too few.

    Too few understate the chance of reaching entry, and a search will climb that error.
    """
    penalty = Penalty(cohort)
    fit = _climb(cohort, penalty, nodes_needed(0))
    if fit.converged and _is_accurate(cohort, penalty, fit.best):
        return fit
    fit = _climb(cohort, penalty, WIDE_RULE)
    return replace(fit, converged=fit.converged and _is_accurate(cohort, penalty, fit.best))


def _is_accurate(cohort: Cohort, penalty: Penalty, point: Point) -> bool:
    n_nodes = WIDE_RULE if point.n_nodes < WIDE_RULE else 2 * WIDE_RULE
    finer = evaluate(cohort, penalty, point.vector, n_nodes, with_scores=False)
    return finer is not None and abs(finer.value - point.value) < 1 + len(cohort.weights) / 1000


def _climb(cohort: Cohort, penalty: Penalty, n_nodes: int) -> WorkingFit:
    """Take BHHH steps until the maximum is near, and BFGS steps from there."""
    point = evaluate(cohort, penalty, penalty.start, n_nodes)
    if point is None:
        raise DataError(
            "The imputer's working model cannot be evaluated. Check that the offset is a log "
            "hazard ratio, and that prior time is in the same unit as follow-up."
        )
    curvature, restarted = point.information, True
    for n_steps in range(_MOST_STEPS):
        if n_steps % _CHECK_EVERY == _CHECK_EVERY - 1 and not _is_accurate(cohort, penalty, point):
            break
        needed = nodes_needed(point.vector[penalty.sigma] ** 2)
        if needed > point.n_nodes:
            finer = evaluate(cohort, penalty, point.vector, needed)
            if finer is None:
                break
            point = finer
        distance = point.gradient @ np.linalg.solve(curvature, point.gradient)
        if distance < _CONVERGED:
            return WorkingFit(cohort, penalty, point, True, n_steps)
        # Far from the maximum, these two would run to their bounds while the rates are still wrong.
        damping = np.zeros_like(point.vector)
        damping[penalty.sigma] = distance / point.vector[penalty.sigma] ** 2
        damping[penalty.shared] = distance / 10
        step = np.linalg.solve(curvature + np.diag(damping), point.gradient).astype(float)
        moved = _line_search(cohort, penalty, point, step)
        if moved is not None:
            near = distance < _NEAR or n_steps >= _BHHH_STEPS
            curvature = _bfgs(curvature if near else moved.information, point, moved)
            point, restarted = moved, False
        elif restarted:
            break
        else:
            curvature, restarted = point.information, True
    return WorkingFit(cohort, penalty, point, False, n_steps)


def _line_search(cohort: Cohort, penalty: Penalty, point: Point, step: Floats) -> Point | None:
    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    for _ in range(_MOST_HALVINGS):
        trial = evaluate(cohort, penalty, point.vector + step, point.n_nodes)
        if trial is not None and trial.value > point.value + 1e-4 * step @ point.gradient:
            return trial
        step = step / 2
    return None


def _bfgs(curvature: Floats, before: Point, after: Point) -> Floats:
    """Match the change in the gradient, with Powell's damping to stay positive definite."""
    step, change = after.vector - before.vector, before.gradient - after.gradient
    foreseen = curvature @ step
    old, new = step @ foreseen, step @ change
    if new < 0.2 * old:
        change = foreseen + (change - foreseen) * 0.8 * old / (old - new)
    return (
        curvature - np.outer(foreseen, foreseen) / old + np.outer(change, change) / (step @ change)
    )
