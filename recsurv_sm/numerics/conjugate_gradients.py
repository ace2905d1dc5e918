"""Solving with a positive definite matrix that is known only by its products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from recsurv_sm.base.arrays import Floats

_MAX_STEPS = 5000


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    values: Floats,
    tolerance: float,
) -> tuple[Floats, Floats, bool]:
    """Solve A x = ``values``. Returns x, the residual, and whether that met the tolerance.

    Unlike SciPy's, the residual is measured through the preconditioner, and so has no units.

    Parameters
    ----------
    multiply, precondition : callable
        The product of a vector with A, and with an approximation to its inverse.
    values : ndarray
    tolerance : float
        The share of the residual's length that may be left.
    """
    solution = np.zeros_like(values)
    residual = values.copy()
    direction = precondition(residual)
    size = float(residual @ direction)
    goal = tolerance**2 * size
    for _ in range(_MAX_STEPS):
        if not size > goal:
            break
        product = multiply(direction)
        curvature = float(direction @ product)
        if not curvature > 0:
            break
        length = size / curvature
        solution += length * direction
        residual -= length * product
        scaled = precondition(residual)
        previous = size
        size = float(residual @ scaled)
        direction = scaled + (size / previous) * direction
    return solution, residual, size <= max(goal, 0.0)
