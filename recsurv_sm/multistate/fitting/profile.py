"""The profile of the frailty variance, where the curvature at the maximum does not describe it.

Frailty and event dependence trade against each other along a ridge, and the coefficients move
with them. Near theta = 0 the ridge is narrow at one end and wide at the other, or has two peaks.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.multistate.fitting.objective import Objective, ObjectiveValue
from recsurv_sm.multistate.fitting.parameters import LOWEST_U
from recsurv_sm.multistate.fitting.search import climb

_FAR_FROM_ZERO = 3.0  # standard errors
_DEEPEST_FALL = 3.0
_SHORTEST_STEP, _LONGEST_STEP, _MOST_STEPS = 0.08, 0.25, 8


@dataclass(frozen=True)
class Ridge:
    """Maxima over the other parameters, in rising order of the frailty's."""

    position: int
    vectors: Floats
    heights: Floats
    penalised_heights: Floats

    def widened(self, vector: Floats, cov: Floats) -> Floats:
        """The covariance given theta, plus the mean square distance of the ridge from the fit."""
        j = self.position
        u = np.linspace(self.vectors[0, j], self.vectors[-1, j], 100)
        heights = np.interp(u, self.vectors[:, j], self.heights)
        weights = np.exp(heights - heights.max())
        path = np.column_stack([np.interp(u, self.vectors[:, j], each) for each in self.vectors.T])
        spread = ((path - vector).T * (weights / weights.sum())) @ (path - vector)
        if spread[j, j] <= cov[j, j]:
            return cov
        return cov - np.outer(cov[j], cov[j]) / cov[j, j] + spread


def follow_ridge(
    objective: Objective, point: ObjectiveValue, information: Floats, cov: Floats, is_long: bool
) -> Ridge | None:
    """Walk both ways from a maximum until the likelihood has fallen.

    That is needed only if theta may be near 0, or if the ladder ``is_long``.
    """
    parameters, j = objective.parameters, objective.parameters.index("frailty")
    if j is None or not parameters.theta_penalty:
        return None
    se = float(np.sqrt(cov[j, j]))
    if not is_long and point.vector[j] - _FAR_FROM_ZERO * se > LOWEST_U:
        return None
    is_free = parameters.is_free & (np.arange(len(cov)) != j)

    def height(found: ObjectiveValue) -> float:
        return found.value + parameters.penalty(found.vector)[0]

    points = [point]
    for sign in (1, -1):
        walker, last, slope, curvature = copy(objective), point, cov[j] / cov[j, j], information
        step = float(np.clip(1.5 * se, _SHORTEST_STEP, _LONGEST_STEP))
        for _ in range(_MOST_STEPS):
            u = max(last.vector[j] + sign * step, LOWEST_U)
            if abs(u - last.vector[j]) < 0.01:
                break
            vector = last.vector + (u - last.vector[j]) * slope
            vector[j] = u
            start = walker.follow(walker.evaluate(vector), 0.3)
            search = climb(walker, start, is_free, information=curvature, tolerance=0.2, maxiter=15)
            if not np.isfinite(search.point.value):
                break
            slope = (search.point.vector - last.vector) / (u - last.vector[j])
            last, curvature, step = search.point, search.information, min(1.5 * step, _LONGEST_STEP)
            points.append(last)
            if height(last) < max(map(height, points)) - _DEEPEST_FALL:
                break
    points.sort(key=lambda found: found.vector[j])
    return Ridge(
        position=j,
        vectors=np.array([found.vector for found in points]),
        heights=np.array([height(found) for found in points]),
        penalised_heights=np.array([found.value for found in points]),
    )
