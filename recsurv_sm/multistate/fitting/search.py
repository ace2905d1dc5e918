"""Climbing to the maximum by quasi-Newton steps, with the frailty variance kept from 0 up."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.compute.progress import report_step
from recsurv_sm.multistate.fitting.objective import Objective, ObjectiveValue
from recsurv_sm.multistate.fitting.parameters import LOWEST_U

_LONGEST_STEP, _LONGEST_IN_U = 1.5, 0.25
_STEPS_BETWEEN_RESTARTS = 60
_HALVINGS = 12
_MOST_MOVES_OF_NODES = 60


@dataclass(frozen=True)
class Climb:
    """Where a search ended. ``information`` is its approximation, priors included."""

    point: ObjectiveValue
    information: Floats
    n_iter: int
    converged: bool


def outer_information(objective: Objective, point: ObjectiveValue, scores: Floats) -> Floats:
    """The covariance of the subjects' scores, plus the priors' precision."""
    weights = objective.sample.weights
    centred = scores - np.average(scores, axis=0, weights=weights)
    precision = objective.parameters.precision(point.vector)
    return (centred.T * weights) @ centred + np.diag(precision)


def climb(
    objective: Objective,
    point: ObjectiveValue,
    is_free: Bools,
    *,
    information: Floats | None = None,
    tolerance: float,
    maxiter: int,
    move_nodes: bool = True,
) -> Climb:
    """Maximise over the free parameters, until a step's squared length in errors is this small."""
    n_moves = 0
    for n_iter in range(maxiter + 1):
        if information is None or (n_iter and n_iter % _STEPS_BETWEEN_RESTARTS == 0):
            scores = objective.scores(point, np.flatnonzero(is_free))
            information = outer_information(objective, point, scores)
        step = _direction(objective, point, information, is_free)
        gain = step @ point.gradient
        if not gain >= tolerance or n_iter == maxiter:
            break
        report_step(f"iteration {n_iter + 1}")
        better = _line_search(objective, point, step)
        if better is None:
            break
        change = point.gradient - better.gradient
        information = _updated(information, better.vector - point.vector, change * is_free)
        point = better
        if move_nodes and n_moves < _MOST_MOVES_OF_NODES:
            point = objective.follow(better, 0.3 if gain > 1 else 0.15)
            n_moves += point is not better
    assert information is not None
    return Climb(point, information, n_iter, bool(gain < tolerance))


def is_on_boundary(objective: Objective, vector: Floats) -> bool:
    """Whether the frailty variance is as low as it can be."""
    return bool((vector[objective.parameters.at["frailty"]] <= LOWEST_U).any())


def _direction(
    objective: Objective, point: ObjectiveValue, information: Floats, is_free: Bools
) -> Floats:
    def solve(free: Bools) -> Floats:
        step = np.zeros(len(free))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], point.gradient[free])
        return step

    step, frailty = solve(is_free), objective.parameters.at["frailty"]
    if is_on_boundary(objective, point.vector) and step[frailty][0] < 0:
        is_free = is_free.copy()
        is_free[frailty] = False
        return solve(is_free)
    return step


def _line_search(
    objective: Objective, point: ObjectiveValue, step: Floats
) -> ObjectiveValue | None:
    frailty = objective.parameters.at["frailty"]
    size = min(1.0, _LONGEST_STEP / np.abs(step).max())
    for u, change in zip(point.vector[frailty], step[frailty], strict=True):
        room = _LONGEST_IN_U if change > 0 else min(_LONGEST_IN_U, u - LOWEST_U + 1e-12)
        size = min(size, room / abs(change)) if change else size
    slope = step @ point.gradient
    for _ in range(_HALVINGS):
        vector = point.vector + size * step
        vector[frailty] = np.maximum(vector[frailty], LOWEST_U)
        trial = objective.evaluate(vector)
        shortfall = point.value + size * slope - trial.value
        if trial.value >= point.value + 1e-4 * size * slope - 1e-13 * abs(point.value):
            return trial
        size *= np.clip(size * slope / (2 * shortfall), 0.1, 0.5)
    return None


def _updated(information: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = information @ step
    curvature, found = step @ expected, step @ change
    if not curvature > 1e-14:
        return information
    if found < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - found)
        change = share * change + (1 - share) * expected
    return (
        information
        - np.outer(expected, expected) / curvature
        + np.outer(change, change) / (step @ change)
    )
