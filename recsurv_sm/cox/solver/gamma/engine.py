"""The engine for a model whose only penalised term is a gamma frailty."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.solver.engine import EngineFit, Estimate
from recsurv_sm.cox.solver.frailties import Frailties
from recsurv_sm.cox.solver.gamma.em import FrailtyModel, FrailtyPoint
from recsurv_sm.cox.solver.likelihood import Evaluation
from recsurv_sm.cox.solver.newton import NewtonFit
from recsurv_sm.cox.solver.profile import VarianceProfile
from recsurv_sm.survival.frailty.gamma import GammaFrailty


class GammaEngine:
    """The EM algorithm, with ``theta`` fixed unless it is None."""

    def __init__(self, model: FrailtyModel, theta: float | None) -> None:
        self.model = model
        self.theta = theta

    def maximise(self, start: NewtonFit, strengths: Floats) -> EngineFit:
        """Fit, from the fit without frailty."""
        found = self.model.maximise(start, self.theta)
        estimate = _estimate(found.point)
        frailties = self.frailties(estimate, found.point.evaluation)
        return EngineFit(
            estimate=estimate,
            frailties=replace(frailties, curvature=found.point.curvature),
            llf=found.point.llf,
            llf_without_frailty=start.evaluation.llf,
            converged=found.converged,
            n_iter=found.n_iter,
        )

    def frailties(self, estimate: Estimate, evaluation: Evaluation) -> Frailties:
        """I_ww is close to a diagonal: the penalty's curvature plus the expected counts."""
        model = self.model
        theta = float(estimate.variances[0])
        if theta == 0:
            return Frailties(evaluation, model.columns, model.groups, 0 * estimate.effects, None)
        curvature = GammaFrailty(theta).curvature(estimate.effects)
        diagonal = curvature + np.maximum(model.groups.sums(evaluation.expected), 0)
        return Frailties(evaluation, model.columns, model.groups, curvature, lambda v: v / diagonal)

    def profile(self, estimate: Estimate, llf: float, term: int) -> GammaProfile:
        """The profile likelihood of theta."""
        return GammaProfile(self.model, estimate, llf)

    def neighbours(self, estimate: Estimate) -> list[tuple[Estimate, Estimate, float]]:
        """At theta = 0 there are none: a small change in the data leaves it on its boundary."""
        theta = float(estimate.variances[0])
        if self.theta is not None or theta == 0:
            return []
        profile = self.profile(estimate, 0.0, 0)
        step = 1e-3 * theta + 1e-5
        below = profile.at(max(theta - step, 0.0))
        above = profile.at(theta + step)
        fall = self.model.slope(below) - self.model.slope(above)
        return [(_estimate(below), _estimate(above), 1 / abs(fall * (above.theta - below.theta)))]


class GammaProfile(VarianceProfile):
    """The marginal log likelihood as a function of theta alone."""

    def __init__(self, model: FrailtyModel, fitted: Estimate, llf: float) -> None:
        super().__init__(float(fitted.variances[0]), llf, model.n_groups)
        self.model = model
        self._starts = {self.estimate: (fitted.beta, fitted.effects)}

    def _solve(self, theta: float, rival: float | None) -> tuple[FrailtyPoint, bool]:
        starts = self._starts.copy()  # Another thread may add to it during the search.
        beta, log_frailty = starts[min(starts, key=lambda t: abs(t - theta))]
        start = self.model.evaluate(beta, log_frailty, theta, True)
        found = self.model.ascend(start, True, rival)
        if found.converged:
            self._starts[theta] = (found.point.beta, found.point.log_frailty)
        return found.point, found.converged

    def at(self, theta: float) -> FrailtyPoint:
        """The fit with theta fixed, started from the nearest one so far."""
        point, converged = self._solve(theta, None)
        if not converged:
            self._warn_of(theta)
        return point

    def _fit(self, theta: float, rival: float | None) -> tuple[float, bool]:
        point, converged = self._solve(theta, rival)
        return point.llf, converged


def _estimate(point: FrailtyPoint) -> Estimate:
    return Estimate(point.beta, point.log_frailty, np.array([point.theta]), np.zeros(0))
