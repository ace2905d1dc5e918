"""Maximising the partial likelihood without frailty, and finding aliased and infinite terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.likelihood import Evaluation, PartialLikelihood

_ALIAS_TOLERANCE = 1e-11
_GAIN_PER_EVENT = 1e-10
_MAX_HALVINGS = 40
_FAR = 30.0  # A log hazard ratio for each standard deviation of a covariate.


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
    if current.llf == -np.inf:
        raise DataError(
            "The risk scores overflow at the starting values. An offset is on the log scale: "
            "check its size, and that of start_params."
        )
    information = current.information(columns)
    kept = _independent(information, columns, current)
    if not kept.all() and start.any():
        return maximise(likelihood, columns, offset, np.zeros_like(start), maxiter)
    if not kept.all() and offset is not None:
        # A vast offset leaves each risk set to one row, which hides what the others could tell.
        level = likelihood.at(np.zeros(len(offset)))
        kept = _independent(level.information(columns), columns, level)
    if not kept.all():
        columns, information = columns[kept], information[np.ix_(kept, kept)]
    beta, first_information = start[kept], information

    small_gain = _GAIN_PER_EVENT * likelihood.total_events
    previous_gain, n_iter = np.inf, 0
    while True:
        score = columns @ (likelihood.observed - current.expected)
        step = invert(information) @ score
        gain = float(score @ step)
        converged = previous_gain < small_gain or len(beta) == 0
        if converged or n_iter >= maxiter:
            break
        step *= _FAR / max(np.abs(step).max(), _FAR)
        # Far out, steps are cut short by overflow, and halving them further gains nothing.
        for share in 0.5 ** np.arange(4 if np.abs(beta).max() > 3 * _FAR else _MAX_HALVINGS):
            trial = evaluate(beta + share * step)
            if trial.llf >= current.llf - small_gain:
                break
        else:
            break
        beta, current, previous_gain, n_iter = beta + share * step, trial, gain, n_iter + 1
        information = current.information(columns)

    # Near a finite maximum each gain is about the square of the last. On the way to infinity the
    # steps stay long, and the gains shrink by a constant factor.
    drifting = gain > 0.01 * previous_gain and (converged or np.abs(beta).max() > 10)
    longest = np.abs(step).max(initial=0.0)
    infinite = drifting & (np.abs(step) > max(1e-3 * longest, 1e-4))
    return NewtonFit(
        kept, beta, current, information, first_information, infinite, converged, n_iter
    )


def invert(information: Floats) -> Floats:
    """Invert an information matrix. A direction whose information is lost gets a vast variance."""
    if len(information) == 0:
        return information
    values, vectors = np.linalg.eigh(information)
    floor = max(values[-1] * 1e-17, 1e-100)
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def _independent(information: Floats, columns: Floats, at: Evaluation) -> Bools:
    """Mark the columns that hold information beyond that of the columns before them."""
    # Rounding error is relative to each diagonal entry before the risk-set means are taken out.
    gross = [(column * column) @ at.expected for column in columns]
    left = information.copy()
    kept = np.zeros(len(left), dtype=bool)
    for j in range(len(left)):
        kept[j] = left[j, j] > _ALIAS_TOLERANCE * gross[j]
        if kept[j]:
            below = left[j + 1 :, j]
            left[j + 1 :, j + 1 :] -= np.outer(below, below / left[j, j])
    return kept
