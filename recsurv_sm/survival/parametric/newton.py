"""Newton's method for many likelihoods at once, such as those of a batch of resamples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints

Derivatives: TypeAlias = tuple[Floats, Floats, Floats]
"""Log-likelihoods, scores and observed informations, one of each for every problem."""

# Parameters are scaled so that a step of 1 moves a typical row's linear predictor by 1.
_LONGEST_STEP = 3.0
_LONGEST_UNCHECKED_STEP = 0.3
_FLAT = 1e-13
_ROUNDING = 1e-12
_MAX_STEPS = 200


@dataclass(frozen=True)
class Maxima:
    """Where each search ended. ``step`` is the last that it proposed: long on an endless ridge."""

    params: Floats
    converged: Bools
    step: Floats


def maximise(
    evaluate: Callable[[Floats, Ints], Derivatives], start: Floats, n: int, tolerance: float
) -> Maxima:
    """Maximise ``n`` log-likelihoods, until score' information^-1 score is under ``tolerance``.

    ``evaluate(params, which)`` takes a row of parameters for each problem in ``which``, or one row
    for them all. ``start`` is one row, or ``n``.
    """
    with np.errstate(all="ignore"):
        value, score, information = evaluate(start, np.arange(n))
        params = np.array(np.broadcast_to(start, score.shape))
        step, converged = np.zeros_like(params), np.zeros(n, dtype=bool)
        active = _finite(value, score, information)
        moved = np.flatnonzero(active)
        score, information = score[moved], information[moved]
        for _ in range(_MAX_STEPS):
            step[moved], gain = _newton_step(score, information)
            converged[moved] = gain < tolerance
            active &= ~converged & (np.abs(step).max(axis=1) > _ROUNDING)
            which = np.flatnonzero(active)
            if not len(which):
                break
            trial, score, information = evaluate(params[which] + step[which], which)
            floor = value[which] - _ROUNDING * np.abs(value[which])
            better = _finite(trial, score, information) & (trial >= floor)
            moved, score, information = which[better], score[better], information[better]
            params[moved] += step[moved]
            value[moved] = trial[better]
            step[which[~better]] /= 3
    polish = converged & (np.linalg.norm(step, axis=1) < _LONGEST_UNCHECKED_STEP)
    params[polish] += step[polish]
    return Maxima(params, converged, step)


def _finite(value: Floats, score: Floats, information: Floats) -> Bools:
    return np.isfinite(value + score.sum(axis=1) + information.sum(axis=(1, 2)))


def _newton_step(score: Floats, information: Floats) -> tuple[Floats, Floats]:
    """An uphill step, which leaves alone what the data say nothing about, and its gain."""
    curvature, axes = np.linalg.eigh(information)
    curvature = np.abs(curvature)
    curvature = np.maximum(curvature, _FLAT * curvature.max(axis=1, keepdims=True))
    slope = np.einsum("bij,bi->bj", axes, score)
    along = np.clip(slope / curvature, -_LONGEST_STEP, _LONGEST_STEP)
    return np.einsum("bij,bj->bi", axes, along), (slope**2 / curvature).sum(axis=1)
