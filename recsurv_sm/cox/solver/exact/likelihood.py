"""The exact partial likelihood for tied events, which is conditional logistic regression.

At a slot with d events, let Y mark a set of d rows drawn from the risk set with a chance
proportional to the product of their exp(eta). The slot's likelihood is the chance of the observed
set. A row's expected count is E Y, and the information for eta is the covariance of Y.

With one event this is the usual likelihood. `PowerSums` take the tied slots that they can, and
`FourierSums` the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.solver.exact.fourier import FourierSums
from recsurv_sm.cox.solver.exact.power_sums import PowerSums
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood
from recsurv_sm.survival.risk.risk_sets import RiskSets


class ExactLikelihood(PartialLikelihood):
    """The exact partial likelihood of risk sets without case weights."""

    def __init__(self, sets: RiskSets) -> None:
        super().__init__(sets, None, "breslow")
        self.tied_slots = np.flatnonzero(sets.n_tied > 1)

    def at(self, eta: Floats) -> Evaluation:
        """Evaluate at a linear predictor, which is overwritten. On overflow, ``llf`` is -inf."""
        kept = eta.copy()
        breslow = super().at(eta)
        if breslow.llf == -np.inf:
            return breslow
        light = PowerSums(breslow, self.tied_slots)
        heavy_slots = np.setdiff1d(self.tied_slots, light.slots, assume_unique=True)
        no_vectors = np.zeros((0, len(kept)))
        heavy = FourierSums.evaluate(breslow, kept, heavy_slots, no_vectors, self.event_weight)
        llf = breslow.llf + light.beyond_breslow + heavy.beyond_breslow
        fields: dict[str, Any] = vars(breslow) | {"llf": llf}
        return ExactEvaluation(
            **fields,
            eta=kept,
            breslow=breslow,
            light=light,
            heavy_slots=heavy_slots,
            tied_expected=light.expected + heavy.expected,
        )


@dataclass(frozen=True)
class ExactEvaluation(Evaluation):
    """The exact likelihood at one linear predictor. As in R, the hazard's steps are Breslow's."""

    likelihood: ExactLikelihood
    eta: Floats
    breslow: Evaluation
    light: PowerSums
    heavy_slots: Ints
    tied_expected: Floats
    counts: Floats | None = None

    @cached_property
    def _counts(self) -> Floats:
        return np.ones(len(self.at_risk)) if self.counts is None else self.counts

    @cached_property
    def _untied(self) -> Evaluation:
        return self.breslow.reweighted(np.where(self.likelihood.sets.n_tied == 1, self._counts, 0))

    def _fourier(self, slots: Ints, vectors: Floats) -> FourierSums:
        return FourierSums.evaluate(self.breslow, self.eta, slots, vectors, self._counts)

    def _tied_products(self, vectors: Floats) -> Floats:
        products = self._fourier(self.heavy_slots, vectors).products
        for k, values in enumerate(vectors):
            products[k] += self.light.differentiate(values, self.counts)[0]
        return products

    def reweighted(self, factor: Floats) -> Evaluation:
        """The evaluation whose information counts each slot ``factor`` times."""
        return replace(self, counts=factor)

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected count."""
        return self._untied.expected + self.tied_expected

    def information_times(self, values: Floats, out: Floats | None = None) -> Floats:
        """Multiply a vector by the information for eta."""
        product = self._untied.information_times(values, out)
        product += self._tied_products(values[None])[0]
        return product

    def information(self, columns: Floats) -> Floats:
        """The information for the coefficients of some covariates, given one to a row."""
        tied = columns @ self._tied_products(columns).T
        return self._untied.information(columns) + (tied + tied.T) / 2

    def risk_set_mean(self, values: Floats) -> Floats:
        """Each slot's expected mean of ``values`` over its events."""
        means = self.breslow.risk_set_mean(values)
        means[self.light.slots] = self.light.differentiate(values, None)[1]
        means[self.heavy_slots] = self._fourier(self.heavy_slots, values[None]).means[0]
        return means

    def score_contributions(self, values: Floats) -> Floats:
        """Each row's score residual for one covariate."""
        sets = self.likelihood.sets
        residuals = values - self.breslow.risk_set_mean(values)[sets.exit]
        residuals[~sets.is_event | (sets.n_tied > 1)[sets.exit]] = 0
        residuals -= self._untied.information_times(values)
        return residuals + self._fourier(self.likelihood.tied_slots, values[None]).residuals[0]
