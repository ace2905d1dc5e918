"""Functions that the compiler can inline, so that the loops around them run on vectors."""

from __future__ import annotations

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.jit import inlined

LOG_OF_NOTHING = -600.0


@inlined
def exponential(x: float) -> float:
    """exp(x) as exp(x / 1024)^1024, to 12 digits wherever it is not negligible."""
    y = max(x, LOG_OF_NOTHING) * (1 / 1024)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@inlined
def cubic_stencil(position: float, size: int, weights: Floats, slopes: Floats, row: int) -> int:
    """Catmull-Rom weights of four neighbouring points, and the index of the first.

    Beyond the second point from either end of the lattice, the curve goes on as a straight line.
    """
    # Written so that NaN, from a step that overflowed, cannot become an index.
    inside = min(position, size - 2.0) if position > 1.0 else 1.0
    whole = min(int(inside), size - 3)
    f = inside - whole
    beyond = position - inside
    slopes[row, 0] = -0.5 + f * (2 - 1.5 * f)
    slopes[row, 1] = f * (4.5 * f - 5)
    slopes[row, 2] = 0.5 + f * (4 - 4.5 * f)
    slopes[row, 3] = f * (1.5 * f - 1)
    weights[row, 0] = f * (-0.5 + f * (1 - 0.5 * f)) + beyond * slopes[row, 0]
    weights[row, 1] = 1 + f * f * (1.5 * f - 2.5) + beyond * slopes[row, 1]
    weights[row, 2] = f * (0.5 + f * (2 - 1.5 * f)) + beyond * slopes[row, 2]
    weights[row, 3] = f * f * (0.5 * f - 0.5) + beyond * slopes[row, 3]
    return whole - 1
