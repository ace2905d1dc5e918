"""What `CoxProblem` asks of a method for fitting penalised terms. There are two such engines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.solver.frailties import Frailties
from recsurv_sm.cox.solver.likelihood import Evaluation
from recsurv_sm.cox.solver.newton import NewtonFit
from recsurv_sm.cox.solver.profile import VarianceProfile


@dataclass(frozen=True)
class Estimate:
    """The coefficients of the estimable standardised columns, and the penalised terms' values."""

    beta: Floats
    effects: Floats
    variances: Floats
    strengths: Floats


@dataclass(frozen=True)
class EngineFit:
    """A maximum. Its likelihoods leave out the penalties of splines and ridges."""

    estimate: Estimate
    frailties: Frailties
    llf: float
    llf_without_frailty: float
    converged: bool
    n_iter: int
    random_df: Floats | None = None
    is_approximate: bool = False


class Engine(Protocol):
    """A model's likelihood, and how to maximise it."""

    def maximise(self, start: NewtonFit, strengths: Floats) -> EngineFit:
        """Fit, from the fit without random terms at these strengths."""

    def frailties(self, estimate: Estimate, evaluation: Evaluation) -> Frailties:
        """The random terms at an estimate, where the partial likelihood is ``evaluation``."""

    def profile(self, estimate: Estimate, llf: float, term: int) -> VarianceProfile:
        """The profile likelihood of a variance, around the maximum."""

    def neighbours(self, estimate: Estimate) -> list[tuple[Estimate, Estimate, float]]:
        """As `CoxProblem.neighbours`."""
