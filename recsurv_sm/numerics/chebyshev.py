"""Polynomial interpolation at Chebyshev points (Berrut and Trefethen, 2004)."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats


def nodes(low: float, high: float, size: int) -> Floats:
    """Points from ``low`` to ``high``. Those for 2 size - 1 have these as every second one."""
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, size))) / 2


def interpolation_matrix(points: Floats, at: Floats) -> Floats:
    """The weights, along a new last axis, on the values at `nodes` that give the values ``at``."""
    distance = at[..., None] - points
    distance[distance == 0] = 1e-200
    weights = _signs(len(points)) / distance
    return weights / weights.sum(axis=-1, keepdims=True)


def error_estimate(values: Floats) -> Floats:
    """The size of the last two Chebyshev coefficients, for values at `nodes` (down)."""
    size = len(values)
    last = _signs(size) / (size - 1)
    return np.abs(last @ values) + np.abs(2 * last * nodes(-1, 1, size) @ values)


def _signs(size: int) -> Floats:
    signs = np.resize([1.0, -1.0], size)
    signs[[0, -1]] /= 2
    return signs
