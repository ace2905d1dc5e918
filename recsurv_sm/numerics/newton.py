"""Newton's method with step halving, for one likelihood or for many at once.

From a point with score U and information I, the step is inv(I) U, and its ``gain`` is U' inv(I) U:
the squared distance to the maximum in standard errors. A step that lowers the likelihood is
halved. The search ends after a step whose gain is under the tolerance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeAlias, TypeVar

import numpy as np
from scipy.linalg import lapack

from recsurv_sm.base.arrays import Bools, Floats, Ints

_MAX_HALVINGS = 40
_ROUNDING = 1e-12
_FLAT = 1e-13
# In a batch, parameters are scaled so that a step of 1 moves a typical linear predictor by 1.
_LONGEST_STEP = 3.0
_LONGEST_UNCHECKED_STEP = 0.3

Derivatives: TypeAlias = tuple[Floats, Floats, Floats]
"""Log-likelihoods, scores and observed informations, one of each for every problem."""


class HasLikelihood(Protocol):
    """A model's own record of a point in its parameter space."""

    @property
    def llf(self) -> float:
        """The value to maximise; -inf where it cannot be computed."""


PointT = TypeVar("PointT", bound=HasLikelihood)


@dataclass(frozen=True)
class Maximum(Generic[PointT]):
    """Where a search ended. It converges at a supremum too, and ``step`` is then still long."""

    point: PointT
    step: Floats
    """The last step that was proposed."""
    gain: float
    """That step's gain; infinite if none was proposed."""
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Maxima:
    """Where each search of a batch ended. ``step`` is its last: long on an endless ridge."""

    params: Floats
    converged: Bools
    step: Floats


def maximise(
    start: PointT,
    propose: Callable[[PointT], tuple[Floats, float]],
    move: Callable[[PointT, Floats], PointT],
    *,
    tolerance: float,
    maxiter: int,
    slack: float = 0.0,
) -> Maximum[PointT]:
    """Maximise one likelihood.

    Parameters
    ----------
    start : object with ``llf``
    propose : callable
        From a point, the step and its gain. `newton_step` is the usual rule.
    move : callable
        From a point and a step, the new point.
    tolerance : float
        The gain under which the search has converged.
    maxiter : int
        The maximum number of steps.
    slack : float
        A fall in the likelihood that is put down to rounding, if more than 1e-12 of its size.
    """
    point = start
    step = np.zeros(0)
    gain = np.inf

    def propose_one(_: Ints) -> Floats:
        nonlocal step, gain
        step, gain = propose(point)
        return np.array([gain])

    def attempt(_: Ints, share: float) -> Bools:
        nonlocal point
        trial = move(point, share * step)
        accepted = trial.llf >= point.llf - max(slack, _ROUNDING * abs(point.llf))
        if accepted:
            point = trial
        return np.array([accepted])

    converged, n_iter = _search(propose_one, attempt, np.ones(1, dtype=bool), tolerance, maxiter)
    return Maximum(point, step, gain, int(n_iter[0]), bool(converged[0]))


def maximise_batch(
    evaluate: Callable[[Floats, Ints], Derivatives],
    start: Floats,
    n: int,
    tolerance: float,
    maxiter: int = 200,
) -> Maxima:
    """Maximise ``n`` likelihoods together, such as those of a batch of resamples.

    Parameters
    ----------
    evaluate : callable
        ``evaluate(params, which)`` takes a row of parameters for each problem in ``which``, or one
        row for them all. A step of 1 should move a typical row's linear predictor by about 1.
    start : ndarray
        One row of parameters, or ``n``.
    n : int
    tolerance : float
        The gain under which a search has converged.
    maxiter : int
    """
    with np.errstate(all="ignore"):
        value, score, information = (np.array(part) for part in evaluate(start, np.arange(n)))
        params = np.array(np.broadcast_to(start, score.shape))
        step = np.zeros_like(params)
        gain = np.full(n, np.inf)

        def propose(which: Ints) -> Floats:
            step[which], gain[which] = _bounded_steps(score[which], information[which])
            return gain[which]

        def attempt(which: Ints, share: float) -> Bools:
            # A last step is not worth an evaluation: it is taken if it is short.
            done = gain[which] < tolerance
            short = np.linalg.norm(step[which], axis=1) < _LONGEST_UNCHECKED_STEP
            params[which[done & short]] += step[which[done & short]]
            tried = which[~done]
            if len(tried):
                trial = params[tried] + share * step[tried]
                found = evaluate(trial, tried)
                floor = value[tried] - _ROUNDING * np.abs(value[tried])
                better = _is_finite(*found) & (found[0] >= floor)
                kept = (params, value, score, information)
                for old, new in zip(kept, (trial, *found), strict=True):
                    old[tried[better]] = new[better]
                done[~done] = better
            return done

        usable = _is_finite(value, score, information)
        converged, _ = _search(propose, attempt, usable, tolerance, maxiter)
    return Maxima(params, converged, step)


def _search(
    propose: Callable[[Ints], Floats],
    attempt: Callable[[Ints, float], Bools],
    active: Bools,
    tolerance: float,
    maxiter: int,
) -> tuple[Bools, Ints]:
    """Whether each of the ``active`` problems converged, and its number of steps.

    ``propose`` finds a step for some problems and gives the gains. ``attempt`` takes a share of
    those steps where that is no loss, and says where it did.
    """
    converged = np.zeros(len(active), dtype=bool)
    n_iter = np.zeros(len(active), dtype=np.intp)
    for iteration in range(1, maxiter + 1):
        which = active.nonzero()[0]
        if not len(which):
            break
        gain = propose(which)
        converged[which] = gain < tolerance
        waiting = which[np.isfinite(gain)]
        for halvings in range(_MAX_HALVINGS):
            if not len(waiting):
                break
            moved = attempt(waiting, 0.5**halvings)
            n_iter[waiting[moved]] = iteration
            waiting = waiting[~moved]
        active = (n_iter == iteration) & ~converged
    return converged, n_iter


def newton_step(score: Floats, information: Floats) -> tuple[Floats, float]:
    """The step inv(``information``) ``score``, and its gain."""
    step = invert(information) @ score
    return step, float(score @ step)


def invert(information: Floats) -> Floats:
    """Invert an information matrix. A direction whose information is lost gets a vast variance."""
    if len(information) == 0:
        return information
    values, vectors, failed = lapack.dsyevd(information, lower=True)  # NumPy's eigh, but quicker
    if failed:
        raise np.linalg.LinAlgError("The information matrix is not finite.")
    floor = max(values[-1] * 1e-17, 1e-100)
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def invert_scaled(information: Floats) -> Floats:
    """`invert`, for a matrix whose diagonal spans many orders of magnitude."""
    root = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-100))
    scale = np.outer(root, root)
    return invert(information / scale) / scale


def _is_finite(value: Floats, score: Floats, information: Floats) -> Bools:
    return np.isfinite(value + score.sum(axis=1) + information.sum(axis=(1, 2)))


def _bounded_steps(score: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Uphill steps, which leave alone what the data say nothing about, and their gains."""
    curvature, axes = np.linalg.eigh(information)
    curvature = np.abs(curvature)
    curvature = np.maximum(curvature, _FLAT * curvature.max(axis=1, keepdims=True))
    slope = np.einsum("bij,bi->bj", axes, score)
    along = np.clip(slope / curvature, -_LONGEST_STEP, _LONGEST_STEP)
    return np.einsum("bij,bj->bi", axes, along), (slope**2 / curvature).sum(axis=1)
