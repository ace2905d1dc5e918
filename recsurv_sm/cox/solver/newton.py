"""Maximising the partial likelihood without frailty, and finding aliased and infinite terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood, linear_predictor
from recsurv_sm.numerics import newton
from recsurv_sm.numerics.aliasing import estimable_from_information
from recsurv_sm.numerics.newton import invert
from recsurv_sm.survival.frailty.penalty import Penalty, QuadraticPenalty

GAIN_PER_EVENT = 1e-10
_FAR = 30.0  # A log hazard ratio for each standard deviation of a covariate.
_LOST_IN_ROUNDING = 1e-13
_WIDEST_OFFSET = 640.0


@dataclass(frozen=True)
class NewtonFit:
    """A maximum over the covariates that ``is_estimable`` marks."""

    is_estimable: Bools
    beta: Floats
    evaluation: Evaluation
    information: Floats
    first_information: Floats
    infinite: Bools
    converged: bool
    n_iter: int

    @property
    def finite_directions(self) -> Floats:
        """A basis for the changes in beta that leave alone what is on its way to infinity."""
        if not self.infinite.any():
            return np.eye(len(self.beta))
        return informative_directions(self.information, self.first_information)


def informative_directions(information: Floats, first_information: Floats) -> Floats:
    """The combinations that have not lost their information, as one does on its way to infinity."""
    share_left, directions = eigh(information, first_information)
    return directions[:, share_left > 1e-4]


@dataclass(frozen=True)
class _Iterate:
    beta: Floats
    evaluation: Evaluation
    llf: float
    """This, the score and the information allow for the penalty."""
    score: Floats
    information: Floats


def maximise(
    likelihood: PartialLikelihood,
    columns: Floats,
    offset: Floats | None,
    start: Floats,
    maxiter: int,
    penalty: QuadraticPenalty | None = None,
) -> NewtonFit:
    """Fit by Newton's method. ``columns`` has one standardised covariate to a row."""
    if penalty is None:
        penalty = QuadraticPenalty(np.zeros((len(start), len(start))))
    first = _evaluate(likelihood, columns, offset, penalty, start)
    if first.llf == -np.inf or (offset is not None and np.ptp(offset) > _WIDEST_OFFSET):
        raise DataError(
            "The risk scores overflow at the starting values. An offset is on the log scale: "
            "check its size, and that of start_params."
        )
    is_estimable = _estimable(first, columns)
    first_information = first.information
    if not is_estimable.all() and (start.any() or offset is not None):
        # Vast risk scores leave each risk set to one row, which hides what the others could tell.
        zero = np.zeros_like(start)
        level = _evaluate(likelihood, columns, None, penalty, zero)
        estimable_at_start = is_estimable
        is_estimable = _estimable(level, columns)
        first_information = level.information
        if start.any() and maxiter and (is_estimable != estimable_at_start).any():
            return maximise(likelihood, columns, offset, zero, maxiter, penalty)
    if not is_estimable.all():
        block = np.ix_(is_estimable, is_estimable)
        # An aliased covariate is a combination of the others, so they take over its part of eta.
        of_aliased = first_information[np.ix_(is_estimable, ~is_estimable)] @ start[~is_estimable]
        first_information = first_information[block]
        beta = start[is_estimable] + invert(first_information) @ of_aliased
        columns = columns[is_estimable]
        penalty = QuadraticPenalty(penalty.matrix[block])
        first = _differentiate(first.evaluation, columns, penalty, beta)

    def propose(point: _Iterate) -> tuple[Floats, float]:
        step, gain, _ = _step(point, columns)
        # An outlier inflates the standard deviation, so a maximum can lie far out in those units.
        reach = max(_FAR, np.abs(point.beta).max())
        return step * (reach / max(np.abs(step).max(), reach)), gain

    small_gain = GAIN_PER_EVENT * likelihood.total_events
    found = newton.maximise(
        first,
        propose,
        lambda point, step: _evaluate(likelihood, columns, offset, penalty, point.beta + step),
        tolerance=small_gain,
        maxiter=maxiter if len(columns) else 0,
        slack=small_gain,
    )
    return NewtonFit(
        is_estimable=is_estimable,
        beta=found.point.beta,
        evaluation=found.point.evaluation,
        information=found.point.information,
        first_information=first_information,
        infinite=_infinite(found, columns),
        converged=found.converged or len(columns) == 0,
        n_iter=found.n_iter,
    )


def _evaluate(
    likelihood: PartialLikelihood,
    columns: Floats,
    offset: Floats | None,
    penalty: Penalty,
    beta: Floats,
) -> _Iterate:
    evaluation = likelihood.at(linear_predictor(beta, columns, offset))
    return _differentiate(evaluation, columns, penalty, beta)


def _differentiate(
    evaluation: Evaluation, columns: Floats, penalty: Penalty, beta: Floats
) -> _Iterate:
    score = -penalty.gradient(beta)
    information = penalty.curvature(beta)
    if evaluation.llf > -np.inf:
        score += evaluation.score(columns)
        information = information + evaluation.information(columns)
    return _Iterate(beta, evaluation, evaluation.llf - penalty.value(beta), score, information)


def _step(point: _Iterate, columns: Floats) -> tuple[Floats, float, Bools]:
    """Newton's step, its gain, and the coefficients whose information is lost in rounding."""
    score = point.score
    if np.abs(point.beta).max(initial=0.0) <= _FAR:
        return *newton.newton_step(score, point.information), np.zeros(len(score), dtype=bool)
    scale = np.sqrt(np.maximum(_gross(point, columns), 1e-300))
    values, vectors = np.linalg.eigh(point.information / np.outer(scale, scale))
    informative = values > _LOST_IN_ROUNDING
    directions = vectors[:, informative] / scale[:, None]
    step = directions @ (score @ directions / values[informative])
    return step, float(score @ step), (np.abs(vectors[:, ~informative]) > 1e-3).any(axis=1)


def _infinite(found: newton.Maximum[_Iterate], columns: Floats) -> Bools:
    """The coefficients that are on their way to infinity.

    Near a finite maximum each gain is about the square of the last. On the way to infinity the
    steps stay long, and the gains shrink by a constant factor.
    """
    size = np.abs(found.point.beta)
    step, gain, lost = _step(found.point, columns)
    drifting = gain > 0.01 * found.gain and (found.converged or size.max(initial=0.0) > 10)
    longest = np.abs(step).max(initial=0.0)
    moving = np.abs(step) > np.maximum(max(1e-3 * longest, 1e-4), 1e-6 * size)
    return (drifting & moving) | (lost & (found.n_iter > 0))


def _estimable(point: _Iterate, columns: Floats) -> Bools:
    return estimable_from_information(point.information, _gross(point, columns))


def _gross(point: _Iterate, columns: Floats) -> Floats:
    """The information's diagonal before the risk sets' means are taken out: rounding's scale."""
    squares = np.einsum("ki,ki,i->k", columns, columns, point.evaluation.expected)
    return np.maximum(squares, point.information.diagonal())
