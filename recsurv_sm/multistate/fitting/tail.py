"""Letting the ladder go on above `TAIL` episodes, when it is still rising or falling there.

With counts unknown, a ladder that rises for ever mimics a smaller frailty and smaller effects. So
the priors hold its tail nearly flat at first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from recsurv_sm.multistate.fitting.objective import Objective
from recsurv_sm.multistate.fitting.search import Climb, climb
from recsurv_sm.multistate.fitting.structure import FREE_TAIL_SLOPE, TAIL, tail_positions

_BELOW_TAIL = 5
_CLEAR = 2.5  # standard errors


def free_the_tail(
    objective: Objective, search: Climb, tolerance: float, maxiter: int
) -> Climb | None:
    """If the ladder has not levelled off, loosen the objective's priors and climb again."""
    parameters, vector = objective.parameters, search.point.vector
    tail, free = tail_positions(parameters), parameters.is_free
    if not (parameters.scale[tail] < FREE_TAIL_SLOPE).any():
        return None
    rise = np.zeros(len(vector))
    rise[parameters.at["ladder"]] = parameters.ladder[TAIL] - parameters.ladder[_BELOW_TAIL]
    variance = rise[free] @ np.linalg.solve(search.information[np.ix_(free, free)], rise[free])
    if abs(rise @ vector) < _CLEAR * np.sqrt(variance):
        return None
    scale = parameters.scale.copy()
    scale[tail] = FREE_TAIL_SLOPE
    objective.parameters = replace(parameters, scale=scale)
    change = objective.parameters.precision(vector) - parameters.precision(vector)

    # There can be two peaks: one where the ladder soon stops, and one where it goes on.
    going_on = vector.copy()
    going_on[tail[:2]] = rise @ vector / np.log((1 + TAIL) / (1 + _BELOW_TAIL))
    found = []
    for start in (vector, going_on):
        loosened = search.information + np.diag(change)
        is_usable = start is vector and np.linalg.eigvalsh(loosened)[0] > 0
        information = loosened if is_usable else None
        point = objective.begin(start)
        again = climb(
            objective, point, free, information=information, tolerance=tolerance, maxiter=maxiter
        )
        found.append((again, objective.quadratures))
    best, objective.quadratures = max(found, key=lambda each: each[0].point.value)
    return replace(best, n_iter=search.n_iter + sum(again.n_iter for again, _ in found))
