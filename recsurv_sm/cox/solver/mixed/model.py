"""The penalised partial likelihood, and its maximum for given variances and strengths.

With eta = X beta + Z w, the penalised likelihood is the partial likelihood less beta' P beta / 2
and less each random term's penalty. Integrating the random effects w out gives

    marginal = its maximum + each term's constant - log |H| / 2,

where H is the penalised information for the log-normal effects alone (Laplace's approximation, as
in R's coxme). A gamma frailty integrates out exactly, so H is taken with that frailty maximised
out: log |H| is then the log determinant for all of w less that for the gamma frailty.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.solver.frailties import Curvature, Frailties
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood
from recsurv_sm.cox.solver.mixed.information import (
    MOST_EXACT_GROUPS,
    SparseFactor,
    SparseInformation,
    exact_information,
    exact_log_determinant,
)
from recsurv_sm.numerics import newton
from recsurv_sm.numerics.conjugate_gradients import conjugate_gradients
from recsurv_sm.survival.frailty.distribution import FrailtyFamily
from recsurv_sm.survival.frailty.grouping import Groupings
from recsurv_sm.survival.frailty.penalty import Penalty, QuadraticPenalty

# A variance of 0 is computed as this, which changes nothing that is reported.
_NO_VARIANCE = 1e-14
# The last step is a full Newton step, so what it leaves is about the square of this.
_GAIN_PER_EVENT = 1e-8
_LONGEST_STEP = 5.0
# The preconditioner is kept while no variance changes by more than this factor.
_STALE = 1.5


@dataclass(frozen=True)
class _JointPoint:
    coefficients: Floats
    """beta, and then w."""
    evaluation: Evaluation
    llf: float


@dataclass(frozen=True)
class _Preconditioner:
    """The inverse of the whole information, with the sparse one in place of the block for w."""

    variances: Floats
    factor: SparseFactor | None
    response: Floats
    information: Floats
    """For beta, with w maximised out and without beta's penalty."""


@dataclass(frozen=True)
class Mode:
    """The maximum of the penalised likelihood for some variances and strengths."""

    beta: Floats
    effects: Floats
    variances: Floats
    strengths: Floats
    evaluation: Evaluation
    llf: float
    """The marginal log likelihood, less the penalties of splines and ridges."""
    converged: bool
    preconditioner: _Preconditioner | None = None


class MixedModel:
    """Covariates (one to a row of ``columns``), their penalties, and random terms.

    ``matrices`` are the penalties of splines and ridges at a strength of 1, each over all of the
    columns. beta moves only along the columns of ``directions``.
    """

    def __init__(
        self,
        likelihood: PartialLikelihood,
        columns: Floats,
        offset: Floats | None,
        groups: Groupings,
        families: Sequence[type[FrailtyFamily]],
        matrices: Sequence[Floats],
        directions: Floats,
        maxiter: int,
    ) -> None:
        self.likelihood = likelihood
        self.columns = columns
        self.offset = offset
        self.groups = groups
        self.families = families
        self.matrices = matrices
        self.directions = directions
        self.maxiter = maxiter
        self.events = groups.sums(likelihood.observed)
        self.sizes = [own.stop - own.start for own in groups.slices]
        self.is_exact = groups.n_groups <= MOST_EXACT_GROUPS
        self.needs_laplace = any(family.needs_laplace for family in families)
        self._sparse = self._sparse_gamma = None
        if families:
            self._sparse = SparseInformation(likelihood.sets, groups.codes, self.sizes)
        self._gamma = next((k for k, f in enumerate(families) if not f.needs_laplace), None)
        if self._gamma is not None and self.needs_laplace and not self.is_exact:
            own = slice(self._gamma, self._gamma + 1)
            self._sparse_gamma = SparseInformation(
                likelihood.sets, groups.codes[own], self.sizes[own]
            )

    def column_penalty(self, strengths: Floats) -> QuadraticPenalty:
        """The total of the splines' and ridges' penalties."""
        matrix = np.zeros((len(self.columns), len(self.columns)))
        for strength, own in zip(strengths, self.matrices, strict=True):
            matrix += strength * own
        return QuadraticPenalty(matrix)

    def _terms(self, variances: Floats) -> list[tuple[FrailtyFamily, slice]]:
        terms = zip(self.families, variances.tolist(), self.groups.slices, strict=True)
        return [(family(max(theta, _NO_VARIANCE)), own) for family, theta, own in terms]

    def _penalty_curvature(self, variances: Floats, effects: Floats) -> Floats:
        parts = [term.curvature(effects[own]) for term, own in self._terms(variances)]
        return np.concatenate([np.zeros(0), *parts])

    def _linear_predictor(self, coefficients: Floats) -> Floats:
        """Without the offset."""
        eta = coefficients[: len(self.columns)] @ self.columns
        self.groups.add(coefficients[len(self.columns) :], eta)
        return eta

    def _totals(self, of_rows: Floats) -> Floats:
        """[X Z]' times a value for each row."""
        return np.concatenate([self.columns @ of_rows, self.groups.sums(of_rows)])

    def _evaluate(self, coefficients: Floats) -> Evaluation:
        eta = self._linear_predictor(coefficients)
        if self.offset is not None:
            eta += self.offset
        return self.likelihood.at(eta)

    def start(self, beta: Floats, effects: Floats, variances: Floats, strengths: Floats) -> Mode:
        """A place to start `mode` from. Its likelihood is not worked out."""
        evaluation = self._evaluate(np.concatenate([beta, effects]))
        return Mode(beta, effects, variances, strengths, evaluation, -np.inf, False)

    def mode(
        self, near: Mode, variances: Floats | None = None, strengths: Floats | None = None
    ) -> Mode:
        """Maximise over beta and w together. What is not given is as in ``near``."""
        variances = near.variances if variances is None else variances
        strengths = near.strengths if strengths is None else strengths
        size = len(self.columns)
        terms = self._terms(variances)
        column_penalty = self.column_penalty(strengths)
        penalties: list[tuple[Penalty, slice]] = [(column_penalty, slice(size))]
        penalties += [(term, slice(size + own.start, size + own.stop)) for term, own in terms]

        def evaluate(coefficients: Floats) -> _JointPoint:
            evaluation = self._evaluate(coefficients)
            lost = sum(penalty.value(coefficients[own]) for penalty, own in penalties)
            return _JointPoint(coefficients, evaluation, evaluation.llf - lost)

        first = evaluate(np.concatenate([near.beta, self._predict_effects(near, variances)]))
        if first.llf == -np.inf:
            first = evaluate(np.concatenate([near.beta, np.zeros_like(near.effects)]))
        preconditioner = near.preconditioner
        if preconditioner is None or _far_apart(preconditioner.variances, variances):
            preconditioner = self._make_preconditioner(first, variances)
        precondition = self._inverse(preconditioner, column_penalty)
        events = self.likelihood.total_events

        def propose(point: _JointPoint) -> tuple[Floats, float]:
            score = self._totals(self.likelihood.observed - point.evaluation.expected)
            for penalty, own in penalties:
                score[own] -= penalty.gradient(point.coefficients[own])
            diagonal = self._penalty_curvature(variances, point.coefficients[size:])

            def multiply(direction: Floats) -> Floats:
                by_row = point.evaluation.information_times(self._linear_predictor(direction))
                product = self._totals(by_row)
                product[:size] += column_penalty.matrix @ direction[:size]
                product[size:] += diagonal * direction[size:]
                return product

            # A step need be no more accurate than the quadratic that it maximises.
            distance = math.sqrt(abs(score @ precondition(score)) / events) + 1e-300
            tolerance = min(max(distance, 1e-8 / distance), 0.1)
            step = conjugate_gradients(multiply, precondition, score, tolerance)[0]
            longest = np.abs(step[size:]).max(initial=_LONGEST_STEP)
            return step * (_LONGEST_STEP / longest), float(score @ step)

        found = newton.maximise(
            first,
            propose,
            lambda point, step: evaluate(point.coefficients + step),
            tolerance=_GAIN_PER_EVENT * events,
            maxiter=self.maxiter,
            slack=1e-12 * events,
        )
        beta = found.point.coefficients[:size]
        effects = np.where(np.repeat(variances, self.sizes) > 0, found.point.coefficients[size:], 0)
        evaluation = found.point.evaluation
        llf = found.point.llf + sum(term.marginal_constant(self.events[own]) for term, own in terms)
        if self.needs_laplace:
            llf -= self._laplace(evaluation, self._penalty_curvature(variances, effects)) / 2
        return Mode(
            beta, effects, variances, strengths, evaluation, llf, found.converged, preconditioner
        )

    def _predict_effects(self, near: Mode, variances: Floats) -> Floats:
        """An effect is about its group's score over (1 / variance + its events)."""
        old = np.repeat(np.maximum(near.variances, _NO_VARIANCE), self.sizes)
        new = np.repeat(variances, self.sizes)
        weight = (self.events + self.groups.sums(near.evaluation.expected)) / 2
        return near.effects * np.minimum(new * (1 + old * weight) / (old * (1 + new * weight)), 3)

    def _make_preconditioner(self, point: _JointPoint, variances: Floats) -> _Preconditioner:
        curvature = Curvature.evaluate(point.evaluation, self.columns, self.groups)
        response = np.zeros_like(curvature.beta_group)
        factor = None
        if self._sparse is not None:
            diagonal = self._penalty_curvature(variances, point.coefficients[len(response) :])
            factor = self._sparse.factorise(point.evaluation.expected, diagonal)
            for k, values in enumerate(curvature.beta_group):
                response[k] = factor.solve(values)
        information = curvature.beta_beta - response @ curvature.beta_group.T
        return _Preconditioner(variances, factor, response, information)

    def _inverse(
        self, parts: _Preconditioner, penalty: QuadraticPenalty
    ) -> Callable[[Floats], Floats]:
        """Multiplication by the inverse of a partitioned matrix."""
        size = len(self.columns)
        basis = self.directions
        information = basis.T @ (parts.information + penalty.matrix) @ basis
        covariance = basis @ newton.invert_scaled(information) @ basis.T

        def precondition(values: Floats) -> Floats:
            beta = covariance @ (values[:size] - parts.response @ values[size:])
            if parts.factor is None:
                return beta
            return np.concatenate([beta, parts.factor.solve(values[size:]) - beta @ parts.response])

        return precondition

    def _laplace(self, evaluation: Evaluation, diagonal: Floats) -> float:
        """log |H|."""
        own = slice(0) if self._gamma is None else self.groups.slices[self._gamma]
        if self.is_exact:
            information = exact_information(evaluation, self.groups)
            total = exact_log_determinant(information, diagonal)
            if self._gamma is not None:
                total -= exact_log_determinant(information[own, own], diagonal[own])
            return total
        assert self._sparse is not None
        weights = self._sparse.matched_weights(evaluation)
        total = self._sparse.factorise(weights, diagonal).log_determinant
        if self._sparse_gamma is not None:
            total -= self._sparse_gamma.factorise(weights, diagonal[own]).log_determinant
        return total

    def frailties(self, mode: Mode) -> Frailties:
        """The random terms at a mode, for covariances."""
        diagonal = self._penalty_curvature(mode.variances, mode.effects)
        frailties = Frailties(mode.evaluation, self.columns, self.groups, diagonal, None)
        if self._sparse is None or not mode.variances.any():
            return frailties
        factor = self._sparse.factorise(mode.evaluation.expected, diagonal)
        return replace(frailties, precondition=factor.solve)

    def random_df(self, mode: Mode, frailties: Frailties) -> Floats:
        """Each random term's degrees of freedom: its groups, less the trace of its P_w V_ww.

        V_ww is inv(I_ww) plus a part that comes from beta, and the trace of P_w inv(I_ww) is the
        derivative of log |I_ww| in log P_w.
        """
        df = np.zeros(len(self.sizes))
        if self._sparse is None:
            return df
        penalty = self.column_penalty(mode.strengths)
        covariance = newton.invert_scaled(frailties.profiled.information + penalty.matrix)
        from_beta = (covariance @ frailties.response * frailties.response).sum(axis=0)
        exact = exact_information(mode.evaluation, self.groups) if self.is_exact else None
        weights = self._sparse.matched_weights(mode.evaluation)
        for k in np.flatnonzero(mode.variances):
            own = self.groups.slices[k]
            slope = 0.0
            for step in (1e-4, -1e-4):
                diagonal = frailties.penalty_curvature.copy()
                diagonal[own] *= np.exp(step)
                if exact is None:
                    value = self._sparse.factorise(weights, diagonal).log_determinant
                else:
                    value = exact_log_determinant(exact, diagonal)
                slope += value / (2 * step)
            df[k] = self.sizes[k] - slope - frailties.penalty_curvature[own] @ from_beta[own]
        return df


def _far_apart(old: Floats, new: Floats) -> bool:
    return bool(((new > _STALE * old) | (old > _STALE * new)).any())
