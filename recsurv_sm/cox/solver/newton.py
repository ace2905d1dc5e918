"""Maximising the partial likelihood without frailty, and finding aliased and infinite terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood

_ALIAS_TOLERANCE = 1e-11
_GAIN_PER_EVENT = 1e-10
_MAX_HALVINGS = 40
_FAR = 30.0  # A log hazard ratio for each standard deviation of a covariate.
_LOST_IN_ROUNDING = 1e-13
_WIDEST_OFFSET = 640.0


@dataclass(frozen=True)
class NewtonFit:
    """A maximum over the covariates that are not aliased, which ``kept`` marks."""

    kept: Bools
    beta: Floats
    evaluation: Evaluation
    information: Floats
    first_information: Floats
    infinite: Bools
    converged: bool
    n_iter: int


def maximise(
    likelihood: PartialLikelihood,
    columns: Floats,
    offset: Floats | None,
    start: Floats,
    maxiter: int,
) -> NewtonFit:
    """Newton's method with step halving. ``columns`` has one standardised covariate to a row."""

    def evaluate(beta: Floats) -> Evaluation:
        return likelihood.at(beta @ columns if offset is None else beta @ columns + offset)

    current = evaluate(start)
    if current.llf == -np.inf or (offset is not None and np.ptp(offset) > _WIDEST_OFFSET):
        raise DataError(
            "The risk scores overflow at the starting values. An offset is on the log scale: "
            "check its size, and that of start_params."
        )
    information = current.information(columns)
    kept = _independent(information, columns, current)
    first_information = information
    if not kept.all() and (start.any() or offset is not None):
        # Vast risk scores leave each risk set to one row, which hides what the others could tell.
        level = likelihood.at(np.zeros(columns.shape[1]))
        first_information = level.information(columns)
        kept_at_start, kept = kept, _independent(first_information, columns, level)
        if start.any() and maxiter and (kept != kept_at_start).any():
            return maximise(likelihood, columns, offset, np.zeros_like(start), maxiter)
    beta = start[kept]
    if not kept.all():
        block = np.ix_(kept, kept)
        # An aliased covariate is a combination of the others, so they take over its part of eta.
        of_aliased = first_information[np.ix_(kept, ~kept)] @ start[~kept]
        beta += invert(first_information[block]) @ of_aliased
        columns = columns[kept]
        information, first_information = information[block], first_information[block]

    small_gain = _GAIN_PER_EVENT * likelihood.total_events
    previous_gain, n_iter = np.inf, 0
    while True:
        score = columns @ (likelihood.observed - current.expected)
        size = np.abs(beta).max(initial=0.0)
        if size > _FAR:
            step, lost = _step_far_out(information, score, _gross(columns, current))
        else:
            step, lost = invert(information) @ score, np.zeros(len(beta), dtype=bool)
        gain = float(score @ step)
        converged = previous_gain < small_gain or len(beta) == 0
        if converged or n_iter >= maxiter:
            break
        # An outlier inflates the standard deviation, so a maximum can lie far out in those units.
        reach = max(_FAR, size)
        step *= reach / max(np.abs(step).max(), reach)
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = evaluate(beta + share * step)
            if trial.llf >= current.llf - small_gain:
                break
        else:
            break
        beta, current, previous_gain, n_iter = beta + share * step, trial, gain, n_iter + 1
        information = current.information(columns)

    # Near a finite maximum each gain is about the square of the last. On the way to infinity the
    # steps stay long, and the gains shrink by a constant factor.
    drifting = gain > 0.01 * previous_gain and (converged or size > 10)
    longest = np.abs(step).max(initial=0.0)
    moving = np.abs(step) > np.maximum(max(1e-3 * longest, 1e-4), 1e-6 * np.abs(beta))
    infinite = (drifting & moving) | (lost & (n_iter > 0))
    return NewtonFit(
        kept, beta, current, information, first_information, infinite, converged, n_iter
    )


def _step_far_out(information: Floats, score: Floats, gross: Floats) -> tuple[Floats, Bools]:
    """Newton's step where information is left, and the coefficients that have lost theirs."""
    scale = np.sqrt(np.maximum(gross, 1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    informative = values > _LOST_IN_ROUNDING
    directions = vectors[:, informative] / scale[:, None]
    step = directions @ (score @ directions / values[informative])
    return step, (np.abs(vectors[:, ~informative]) > 1e-3).any(axis=1)


def _gross(columns: Floats, at: Evaluation) -> Floats:
    """The information's diagonal before the risk sets' means are taken out: rounding's scale."""
    return np.array([(column * column) @ at.expected for column in columns])


def invert(information: Floats) -> Floats:
    """Invert an information matrix. A direction whose information is lost gets a vast variance."""
    if len(information) == 0:
        return information
    values, vectors = np.linalg.eigh(information)
    floor = max(values[-1] * 1e-17, 1e-100)
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def _independent(information: Floats, columns: Floats, at: Evaluation) -> Bools:
    """Mark the columns that hold information beyond that of the columns before them."""
    gross = _gross(columns, at)
    left = information.copy()
    kept = np.zeros(len(left), dtype=bool)
    for j in range(len(left)):
        kept[j] = left[j, j] > _ALIAS_TOLERANCE * gross[j]
        if kept[j]:
            below = left[j + 1 :, j]
            left[j + 1 :, j + 1 :] -= np.outer(below, below / left[j, j])
    return kept
