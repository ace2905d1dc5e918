"""The Cox model with a shared gamma frailty, by an accelerated EM algorithm.

Group g has frailty z = exp(w), d events, and A events expected without its frailty. One step is

    theta  the maximum of the marginal likelihood, given A
    z      (1 + theta d) / (1 + theta A), the posterior mean
    beta   a Newton step that allows for how z will answer it

The fixed point maximises the partial likelihood less the penalty sum(z - w) / theta, and the
marginal likelihood over theta.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.solver.engine import Estimate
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
class Point:
    """Coefficients and log frailties, with the theta and marginal likelihood that go with them."""

    beta: Floats
    log_frailty: Floats
    theta: float
    llf: float
    evaluation: Evaluation
    expected: Floats
    """A, for each group."""


@dataclass(frozen=True)
class FrailtyFit:
    """Where the EM algorithm ended."""

    point: Point
    converged: bool
    n_iter: int


class FrailtyModel:
    """The marginal likelihood of covariates (one to a row of ``columns``) and frailty groups."""

    def __init__(
        self,
        likelihood: PartialLikelihood,
        columns: Floats,
        offset: Floats | None,
        groups: Groupings,
    ) -> None:
        self.likelihood = likelihood
        self.columns = columns
        self.offset = offset
        self.groups = groups
        self.n_groups = groups.n_groups
        self.events = self.groups.sums(likelihood.observed)
        self.marginal = GammaMarginal(self.events)
        self._event_sums = columns @ likelihood.observed

    def at(self, beta: Floats, log_frailty: Floats, theta: float, fixed: bool) -> Point:
        """Evaluate, with the frailties rescaled to mean 1 and theta at its best unless fixed."""
        with np.errstate(all="ignore"):
            frailty = np.exp(log_frailty)
            mean = frailty.mean()
            log_frailty = log_frailty - np.log(mean)
            eta = linear_predictor(beta, self.columns, self.offset)
            self.groups.add(log_frailty, eta)
        evaluation = self.likelihood.at(eta)
        if evaluation.llf == -np.inf or log_frailty.min() < -300:
            return Point(beta, log_frailty, theta, -np.inf, evaluation, frailty)
        expected = np.maximum(self.groups.sums(evaluation.expected), 0) * (mean / frailty)
        if not fixed:
            theta = self.marginal.best_theta(expected, theta)
        # The frailties are integrated out; adding the events makes it the partial likelihood at 0.
        llf = evaluation.llf - float(self.events @ log_frailty) + self.likelihood.total_events
        llf += self.marginal.loglike(theta, expected)
        return Point(beta, log_frailty, theta, llf, evaluation, expected)

    def curvature(self, evaluation: Evaluation) -> Curvature:
        """I_bb and I_bw."""
        return Curvature.evaluate(evaluation, self.columns, self.groups)

    def slope(self, point: Point) -> float:
        """The derivative of the marginal likelihood in theta, at a maximum over the rest."""
        return self.marginal.derivatives(point.theta, point.expected)[0]

    def maximise(
        self, plain: NewtonFit, theta: float | None, maxiter: int, near: Estimate | None = None
    ) -> FrailtyFit:
        """Climb from ``near`` or the fit without frailty, with ``theta`` fixed if it is given."""
        fixed, directions = theta is not None, plain.finite_directions
        # A large variance may lie on the upper of two peaks, from which the lower is not seen.
        if near is not None and 0 < near.variances[0] < _PROBES[0]:
            start = self.at(near.beta, near.effects, theta or float(near.variances[0]), fixed)
        else:
            start = self.at(plain.beta, np.zeros(self.n_groups), theta or 0.0, fixed)
        best = self.climb(start, fixed, directions, maxiter)
        if fixed or not best.converged:
            return best
        # With strata for episodes, the strata and a large theta can each explain the same
        # clustering, and the likelihood then has two peaks. Look for a second one.
        probe = best.point
        for larger in _PROBES:
            if larger < 2 * best.point.theta:
                continue
            start = self.at(probe.beta, probe.log_frailty, larger, True)
            probe = self.climb(start, True, directions, maxiter, rival=best.point.llf).point
            rising = self.marginal.derivatives(larger, probe.expected)[0] > 0
            if rising or probe.llf > best.point.llf:
                start = self.at(probe.beta, probe.log_frailty, larger, False)
                other = self.climb(start, False, directions, maxiter)
                best = max(best, other, key=lambda found: found.point.llf)
            elif is_past_any_peak(best.point.llf - probe.llf, self.n_groups):
                break
        return best

    def climb(
        self,
        start: Point,
        fixed: bool,
        directions: Floats,
        maxiter: int,
        rival: float | None = None,
    ) -> FrailtyFit:
        """Run EM steps, moving beta only along the columns of ``directions``.

        Given a ``rival`` likelihood, stop once the gains are too small ever to reach it.
        """
        point, size, previous_llf = start, len(start.beta), -np.inf
        noise = 1e-13 * (abs(start.llf) + self.likelihood.total_events)
        anderson = Anderson(size + self.n_groups, _MEMORY)
        # The curvature only steers, so it is renewed rarely.
        curvature = self.curvature(point.evaluation)
        renewals = (2 if rival is None else 8, 15, 63, 255)
        for n_iter in range(maxiter):
            gain = point.llf - previous_llf
            if rival is not None and n_iter > 1 and 50 * gain < rival - point.llf:
                return FrailtyFit(point, False, n_iter)
            previous_llf = point.llf
            if n_iter in renewals:
                curvature = self.curvature(point.evaluation)
                anderson.forget()
            posterior, step, answer, length = self._step(point, curvature, directions)
            image = np.concatenate([point.beta + step, posterior - answer])
            image[size:] -= np.log(np.exp(np.minimum(image[size:], 100)).mean())
            residual = image - np.concatenate([point.beta, point.log_frailty])
            if max(length, np.abs(residual[size:]).max()) < _TOLERANCE:
                return FrailtyFit(point, True, n_iter)

            leap = anderson.extrapolate(image, residual)
            if leap is not None:
                trial = self.at(leap[:size], leap[size:], point.theta, fixed)
                if trial.llf >= point.llf - noise:
                    point = trial
                    continue
                anderson.forget()
            # With beta held still this is a plain EM step, which cannot lower the likelihood.
            for share in 0.5 ** np.arange(_MAX_HALVINGS):
                beta, log_frailty = point.beta + share * step, posterior - share * answer
                trial = self.at(beta, log_frailty, point.theta, fixed)
                if trial.llf >= point.llf - noise:
                    break
            else:
                return FrailtyFit(point, False, n_iter)
            point = trial if leap is None or n_iter < _SLOW else self._stretch(point, trial, fixed)
        return FrailtyFit(point, False, maxiter)

    def _stretch(self, old: Point, new: Point, fixed: bool) -> Point:
        """Lengthen a step while that pays. Where the likelihood is convex, leaps go backwards."""
        best = new
        for factor in 4.0 ** np.arange(1, 6):
            beta = old.beta + factor * (new.beta - old.beta)
            log_frailty = old.log_frailty + factor * (new.log_frailty - old.log_frailty)
            trial = self.at(beta, log_frailty, best.theta, fixed)
            if not trial.llf > best.llf + 1e-9:
                break
            best = trial
        return best

    def _step(
        self, point: Point, curvature: Curvature, directions: Floats
    ) -> tuple[Floats, Floats, Floats, float]:
        """The posterior log frailties, beta's step, their answer to it, and the step's length."""
        frailty = GammaFrailty(point.theta)
        posterior = np.log(frailty.posterior_mean(self.events, point.expected))
        score = self._event_sums - totals(self.columns, point.evaluation.expected)
        score -= curvature.beta_group @ (posterior - point.log_frailty)
        # At the posterior mean, the penalised information for w is close to diag(a + d).
        spread = frailty.posterior_spread(self.events)
        information = curvature.beta_beta - weighted_products(curvature.beta_group, spread)
        step = directions @ invert(directions.T @ information @ directions) @ (score @ directions)
        length = np.sqrt(abs(score @ step) / self.likelihood.total_events)
        return posterior, step, step @ curvature.beta_group * spread, float(length)
