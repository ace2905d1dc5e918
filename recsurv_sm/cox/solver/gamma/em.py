"""The Cox model with a shared gamma frailty, by an accelerated EM algorithm.

Group g has frailty z = exp(w), d events, and A events expected without its frailty. One step is

    theta  the maximum of the marginal likelihood, given A
    z      (1 + theta d) / (1 + theta A), the posterior mean
    beta   a Newton step that allows for how z will answer it

The fixed point maximises the partial likelihood less the penalty sum(z - w) / theta, and the
marginal likelihood over theta.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.solver.frailties import Curvature
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood, linear_predictor
from recsurv_sm.cox.solver.newton import NewtonFit
from recsurv_sm.cox.solver.profile import is_past_any_peak
from recsurv_sm.numerics.anderson import Anderson
from recsurv_sm.numerics.newton import invert
from recsurv_sm.numerics.pieces import totals, weighted_products
from recsurv_sm.survival.frailty.gamma import GammaFrailty, GammaMarginal
from recsurv_sm.survival.frailty.grouping import Groupings

MAXITER = 500
_TOLERANCE = 1e-9
_MEMORY = 10
_PROBES = (0.5, 2.0, 8.0)
_MAX_HALVINGS = 30
_SLOW = 10


@dataclass(frozen=True)
class FrailtyPoint:
    """Coefficients and log frailties, with the theta and marginal likelihood that go with them."""

    beta: Floats
    log_frailty: Floats
    theta: float
    llf: float
    evaluation: Evaluation
    expected: Floats
    """A, for each group."""
    curvature: Curvature | None = None


@dataclass(frozen=True)
class FrailtyFit:
    """Where the EM algorithm ended."""

    point: FrailtyPoint
    converged: bool
    n_iter: int


@dataclass(frozen=True)
class _Step:
    """One step of the algorithm."""

    posterior: Floats
    """The log of each frailty's posterior mean."""
    beta: Floats
    answer: Floats
    """How far each log frailty falls in answer to the step in beta."""
    length: float


class FrailtyModel:
    """The marginal likelihood of covariates (one to a row of ``columns``) and frailty groups.

    beta moves only along the columns of ``directions``.
    """

    def __init__(
        self,
        likelihood: PartialLikelihood,
        columns: Floats,
        offset: Floats | None,
        groups: Groupings,
        directions: Floats,
        maxiter: int,
    ) -> None:
        self.likelihood = likelihood
        self.columns = columns
        self.offset = offset
        self.groups = groups
        self.directions = directions
        self.maxiter = maxiter
        self.n_groups = groups.n_groups
        self.events = self.groups.sums(likelihood.observed)
        self.marginal = GammaMarginal(self.events)
        self._event_sums = totals(columns, likelihood.observed)

    def evaluate(
        self, beta: Floats, log_frailty: Floats, theta: float, fixed: bool
    ) -> FrailtyPoint:
        """Evaluate, with the frailties rescaled to mean 1 and theta at its best unless fixed."""
        with np.errstate(all="ignore"):
            frailty = np.exp(log_frailty)
            mean = frailty.mean()
            frailty /= mean
            log_frailty = log_frailty - np.log(mean)
            eta = linear_predictor(beta, self.columns, self.offset)
            self.groups.add(log_frailty, eta)
        evaluation = self.likelihood.at(eta)
        if evaluation.llf == -np.inf or log_frailty.min() < -300:
            return FrailtyPoint(beta, log_frailty, theta, -np.inf, evaluation, frailty)
        expected = self._expected(evaluation)
        expected /= frailty
        point = FrailtyPoint(beta, log_frailty, theta, np.nan, evaluation, expected)
        return self._with_theta(point, theta, fixed)

    def _expected(self, evaluation: Evaluation) -> Floats:
        expected = self.groups.sums(evaluation.expected)
        return np.maximum(expected, 0, out=expected)

    def _with_theta(self, point: FrailtyPoint, theta: float, fixed: bool) -> FrailtyPoint:
        if not fixed:
            theta = self.marginal.best_theta(point.expected, theta)
        # The frailties are integrated out; adding the events makes it the partial likelihood at 0.
        llf = point.evaluation.llf - float(self.events @ point.log_frailty)
        llf += self.likelihood.total_events + self.marginal.loglike(theta, point.expected)
        return replace(point, theta=theta, llf=llf)

    def _with_curvature(self, point: FrailtyPoint) -> FrailtyPoint:
        if point.curvature is not None:
            return point
        return replace(
            point, curvature=Curvature.evaluate(point.evaluation, self.columns, self.groups)
        )

    def slope(self, point: FrailtyPoint) -> float:
        """The derivative of the marginal likelihood in theta, at a maximum over the rest."""
        return self.marginal.derivatives(point.theta, point.expected)[0]

    def maximise(self, plain: NewtonFit, theta: float | None) -> FrailtyFit:
        """Start from the fit without frailty, with ``theta`` fixed if it is given."""
        fixed = theta is not None
        expected = self._expected(plain.evaluation)
        start = FrailtyPoint(plain.beta, 0 * expected, 0.0, np.nan, plain.evaluation, expected)
        best = self.ascend(self._with_theta(start, theta or 0.0, fixed), fixed)
        best = replace(best, point=self._with_curvature(best.point))
        return best if fixed or not best.converged else self._look_for_another_peak(best)

    def _look_for_another_peak(self, best: FrailtyFit) -> FrailtyFit:
        """With strata for episodes, a small and a large theta can each explain the same data."""
        probe = best.point
        for larger in _PROBES:
            if larger < 2 * best.point.theta:
                continue
            start = self._with_theta(probe, larger, True)
            probe = self.ascend(start, True, rival=best.point.llf).point
            if self.slope(probe) > 0 or probe.llf > best.point.llf:
                other = self.ascend(self._with_theta(probe, larger, False), False)
                best = max(best, other, key=lambda found: found.point.llf)
            elif is_past_any_peak(best.point.llf - probe.llf, self.n_groups):
                break
        return best

    def ascend(self, start: FrailtyPoint, fixed: bool, rival: float | None = None) -> FrailtyFit:
        """Run EM steps. Given a ``rival`` likelihood, stop once the gains can never reach it."""
        size = len(start.beta)
        noise = 1e-13 * (abs(start.llf) + self.likelihood.total_events)
        anderson = Anderson(size + self.n_groups, _MEMORY)
        # The curvature only steers, so it is renewed rarely.
        renewals = (2 if rival is None else 8, 15, 63, 255)
        point = self._with_curvature(start)
        curvature = point.curvature
        previous_llf = -np.inf
        for n_iter in range(self.maxiter):
            gain = point.llf - previous_llf
            if rival is not None and n_iter > 1 and 50 * gain < rival - point.llf:
                return FrailtyFit(point, False, n_iter)
            previous_llf = point.llf
            if n_iter in renewals:
                point = self._with_curvature(point)
                curvature = point.curvature
                anderson.forget()
            assert curvature is not None
            step = self._step(point, curvature)
            image, residual = self._image(point, step)
            if max(step.length, residual[size:].max(), -residual[size:].min()) < _TOLERANCE:
                return FrailtyFit(point, True, n_iter)

            leap = anderson.extrapolate(image, residual)
            if leap is not None:
                trial = self.evaluate(leap[:size], leap[size:], point.theta, fixed)
                if trial.llf >= point.llf - noise:
                    point = trial
                    continue
                anderson.forget()
            moved = self._take(point, step, fixed, point.llf - noise)
            if moved is None:
                return FrailtyFit(point, False, n_iter)
            is_slow = leap is not None and n_iter >= _SLOW
            point = self._stretch(point, moved, fixed) if is_slow else moved
        return FrailtyFit(point, False, self.maxiter)

    def _step(self, point: FrailtyPoint, curvature: Curvature) -> _Step:
        frailty = GammaFrailty(point.theta)
        posterior = np.log(frailty.posterior_mean(self.events, point.expected))
        score = self._event_sums - totals(self.columns, point.evaluation.expected)
        score -= curvature.beta_group @ (posterior - point.log_frailty)
        # At the posterior mean, the penalised information for w is close to diag(a + d). While
        # every z is still 1 it is diag(a + A), and the greater of the two is safe.
        is_first = not point.log_frailty.any()
        counts = np.maximum(self.events, point.expected) if is_first else self.events
        spread = frailty.posterior_spread(counts)
        information = curvature.beta_beta - weighted_products(curvature.beta_group, spread)
        basis = self.directions
        step = basis @ (invert(basis.T @ information @ basis) @ (score @ basis))
        length = math.sqrt(abs(score @ step) / self.likelihood.total_events)
        return _Step(posterior, step, step @ curvature.beta_group * spread, length)

    def _image(self, point: FrailtyPoint, step: _Step) -> tuple[Floats, Floats]:
        """beta and the log frailties after a step, and their change."""
        size = len(point.beta)
        image, residual = np.empty((2, size + self.n_groups))
        image[:size] = point.beta + step.beta
        residual[:size] = step.beta
        log_frailty = np.subtract(step.posterior, step.answer, out=image[size:])
        log_frailty -= np.log(np.exp(np.minimum(log_frailty, 100)).mean())
        np.subtract(log_frailty, point.log_frailty, out=residual[size:])
        return image, residual

    def _take(
        self, point: FrailtyPoint, step: _Step, fixed: bool, floor: float
    ) -> FrailtyPoint | None:
        """Halve the step in beta. With beta held still, EM cannot lower the likelihood."""
        for halvings in range(_MAX_HALVINGS):
            share = 0.5**halvings
            log_frailty = step.posterior - share * step.answer
            trial = self.evaluate(point.beta + share * step.beta, log_frailty, point.theta, fixed)
            if trial.llf >= floor:
                return trial
        return None

    def _stretch(self, old: FrailtyPoint, new: FrailtyPoint, fixed: bool) -> FrailtyPoint:
        """Lengthen a step while that pays. Where the likelihood is convex, leaps go backwards."""
        best = new
        for factor in 4.0 ** np.arange(1, 6):
            beta = old.beta + factor * (new.beta - old.beta)
            log_frailty = old.log_frailty + factor * (new.log_frailty - old.log_frailty)
            trial = self.evaluate(beta, log_frailty, best.theta, fixed)
            if not trial.llf > best.llf + 1e-9:
                break
            best = trial
        return best
