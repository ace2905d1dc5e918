"""The engine for any set of penalised terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.solver.engine import EngineFit, Estimate
from recsurv_sm.cox.solver.frailties import Frailties
from recsurv_sm.cox.solver.likelihood import Evaluation
from recsurv_sm.cox.solver.mixed.model import Mode
from recsurv_sm.cox.solver.mixed.tuning import Tuner
from recsurv_sm.cox.solver.mixed.variances import MixedProfile, VarianceSearch
from recsurv_sm.cox.solver.newton import NewtonFit


class MixedEngine:
    """Newton's method on the penalised likelihood, inside a search for variances and strengths."""

    def __init__(self, tuner: Tuner) -> None:
        self.tuner = tuner
        self.model = tuner.model

    def maximise(self, start: NewtonFit, strengths: Floats) -> EngineFit:
        """Fit, from the fit without random terms at these strengths."""
        model = self.model
        mode, n_iter = self.tuner.fit(start.beta, strengths)
        penalty = model.column_penalty(mode.strengths).value(mode.beta)
        if not mode.variances.any():
            without = mode.llf
        elif model.matrices:
            without = model.mode(mode, np.zeros_like(mode.variances)).llf
        else:
            without = start.evaluation.llf
        frailties = model.frailties(mode)
        needs_determinant = model.needs_laplace or any(term.df for term in self.tuner.random)
        return EngineFit(
            estimate=_estimate(mode),
            frailties=frailties,
            llf=mode.llf + penalty,
            llf_without_frailty=without + penalty,
            converged=mode.converged,
            n_iter=n_iter,
            random_df=model.random_df(mode, frailties),
            is_approximate=needs_determinant and not model.is_exact,
        )

    def _start(self, estimate: Estimate) -> Mode:
        return self.model.start(
            estimate.beta, estimate.effects, estimate.variances, estimate.strengths
        )

    def frailties(self, estimate: Estimate, evaluation: Evaluation) -> Frailties:
        """The random terms at an estimate."""
        return self.model.frailties(replace(self._start(estimate), evaluation=evaluation))

    def profile(self, estimate: Estimate, llf: float, term: int) -> MixedProfile:
        """The profile likelihood of a variance."""
        mode = self.model.mode(self._start(estimate))
        return MixedProfile(self.model, mode, self.tuner.search.free, term, llf)

    def neighbours(self, estimate: Estimate) -> list[tuple[Estimate, Estimate, float]]:
        """A variance of 0 is held: a small change in the data leaves it on its boundary."""
        free = self.tuner.search.free
        search = VarianceSearch(self.model, free[estimate.variances[free] > 0])
        pairs = search.neighbours(self.model.mode(self._start(estimate)))
        return [(_estimate(below), _estimate(above), scale) for below, above, scale in pairs]


def _estimate(mode: Mode) -> Estimate:
    return Estimate(mode.beta, mode.effects, mode.variances, mode.strengths)
