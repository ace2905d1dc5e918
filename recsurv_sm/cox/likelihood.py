"""Cox's partial likelihood as a function of the linear predictor, and its derivatives.

At a slot with d tied events of mean weight w, let S be the sum of weight * exp(eta) over the risk
set and T the same sum over the events. The slot's part of the log likelihood is

    sum over its events of weight * eta  -  w * sum over l = 0 .. d - 1 of log(S - f_l * T),

with f_l = l / d for Efron's method and 0 for Breslow's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.jit import kernel
from recsurv_sm.cox.risk_sets import RiskSets
from recsurv_sm.cox.sweeps import sum_at_risk, sum_while_at_risk

# Running sums are trusted while they lose at most five digits for the average event.
_CANCELLATION_LIMIT = 1e5


class PartialLikelihood:
    """The partial likelihood of some risk sets. Arrays follow the risk sets' order of rows."""

    def __init__(self, sets: RiskSets, weights: Floats | None, ties: str) -> None:
        self.sets = sets
        self.weights = weights
        self.observed = sets.is_event * (1.0 if weights is None else weights)
        self.event_weight = sets.sum_over_events(self.observed[sets.event_rows])
        self.total_events = float(self.event_weight.sum())
        self.efron = ties == "efron" and bool(sets.n_tied.max() > 1)
        # Efron's f_l and w, for each event.
        slots = sets.event_slots
        tied = sets.n_tied[slots]
        self.mean_weight = self.event_weight[slots] / tied
        before = np.cumsum(sets.n_tied) - sets.n_tied
        self.fraction = (np.arange(len(slots)) - before[slots]) / tied if self.efron else None

    def at(self, eta: Floats) -> Evaluation:
        """Evaluate at a linear predictor. Where that overflows, ``llf`` is minus infinity."""
        sets = self.sets
        with np.errstate(all="ignore"):
            # A constant in eta cancels; this one keeps exp() in range as long as any can.
            shift = (eta.max() + eta.min()) / 2
            risk = eta - shift
            linear_part = float(self.observed @ risk)
            np.exp(risk, out=risk)
            if self.weights is not None:
                risk *= self.weights
            at_risk = sum_at_risk(sets, risk)
            careful = not _running_sums_hold(
                sets.first_slot, self.event_weight, at_risk, _CANCELLATION_LIMIT
            )
            if careful:
                at_risk = sum_at_risk(sets, risk, careful=True)
            denominator = at_risk[sets.event_slots]
            if self.fraction is not None:
                tied = sets.sum_over_events(risk[sets.event_rows])
                denominator -= self.fraction * tied[sets.event_slots]
            llf = linear_part - float(self.mean_weight @ np.log(denominator))
        in_range = np.isfinite(llf) and denominator.min() > 1e-150 and denominator.max() < 1e150
        return Evaluation(self, llf if in_range else -np.inf, shift, risk, denominator, careful)


@dataclass(frozen=True)
class Evaluation:
    """The partial likelihood at one linear predictor."""

    likelihood: PartialLikelihood
    llf: float
    shift: float
    risk: Floats
    """weight * exp(eta - shift), for each row."""
    denominator: Floats
    """S - f_l * T, for each event."""
    careful: bool

    def slot_sums(self, power: int, count: int) -> list[Floats]:
        """For k below ``count``, each slot's w * sum over l of f_l^k / denominator^power."""
        likelihood = self.likelihood
        terms = likelihood.mean_weight / self.denominator**power
        sums = [likelihood.sets.sum_over_events(terms)]
        for _ in range(1, count if likelihood.efron else 1):
            terms *= likelihood.fraction
            sums.append(likelihood.sets.sum_over_events(terms))
        return sums

    @cached_property
    def _first_order(self) -> list[Floats]:
        return self.slot_sums(1, 2)

    @cached_property
    def _second_order(self) -> list[Floats]:
        return self.slot_sums(2, 3)

    @property
    def hazard(self) -> Floats:
        """Each slot's step in the cumulative hazard of a row with eta equal to ``shift``."""
        return self._first_order[0]

    @cached_property
    def expected(self) -> Floats:
        """Each row's weighted expected count. The score for eta is observed less expected."""
        return self._over_time_at_risk(*self._first_order)

    def information_times(self, values: Floats) -> Floats:
        """Multiply a vector by the information for eta, a matrix that is never formed."""
        at_risk, tied = self._weighted_sums(values)
        if tied is None:
            product = self._over_time_at_risk(self._second_order[0] * at_risk)
        else:
            a, b, c = self._second_order
            product = self._over_time_at_risk(a * at_risk - b * tied, b * at_risk - c * tied)
        return np.subtract(self.expected * values, product, out=product)

    def information(
        self, columns: Floats, also: Callable[[int, Floats], None] | None = None
    ) -> Floats:
        """The information for the coefficients of some covariates, given one to a row.

        ``also`` is shown each covariate's position and its product with the information for eta.
        """
        size = len(columns)
        matrix = np.zeros((size, size))
        # Blocks of columns bound the memory, and still let BLAS multiply matrices.
        for first in range(0, size, 16):
            block = np.empty_like(columns[first : first + 16])
            for k in range(len(block)):
                block[k] = self.information_times(columns[first + k])
                if also is not None:
                    also(first + k, block[k])
            matrix[first:, first : first + 16] = columns[first:] @ block.T
        return np.tril(matrix) + np.tril(matrix, -1).T

    def risk_set_mean(self, values: Floats) -> Floats:
        """Each slot's mean of ``values``, weighted by risk and averaged over Efron's steps."""
        at_risk, tied = self._weighted_sums(values)
        total = self.hazard * at_risk
        if tied is not None:
            total -= self._first_order[1] * tied
        weight = self.likelihood.event_weight
        return np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)

    def score_contributions(self, values: Floats) -> Floats:
        """Each row's weighted score residual for one covariate."""
        deviation = values - self.risk_set_mean(values)[self.likelihood.sets.exit]
        return self.likelihood.observed * deviation - self.information_times(values)

    def _weighted_sums(self, values: Floats) -> tuple[Floats, Floats | None]:
        """Sums of risk * values over each risk set and, for Efron's method, over its events."""
        sets = self.likelihood.sets
        weighted = self.risk * values
        tied = sets.sum_over_events(weighted[sets.event_rows]) if self.likelihood.efron else None
        return sum_at_risk(sets, weighted, self.careful), tied

    def _over_time_at_risk(self, steps: Floats, own_event: Floats | None = None) -> Floats:
        """Risk times the steps that a row is exposed to, less Efron's share at its own event."""
        sets = self.likelihood.sets
        total = sum_while_at_risk(sets, steps, self.careful)
        if own_event is not None:
            total[sets.event_rows] -= own_event[sets.event_slots]
        total *= self.risk
        return total


@kernel
def _running_sums_hold(
    first_slot: Ints, event_weight: Floats, at_risk: Floats, limit: float
) -> bool:
    """Rounding error in a stratum's sums is about eps * its largest sum * its cumulative hazard."""
    for s in range(len(first_slot) - 1):
        peak = hazard = events = 0.0
        for j in range(first_slot[s] + 1, first_slot[s + 1]):
            if not at_risk[j] > 0:
                return False
            peak = max(peak, at_risk[j])
            hazard += event_weight[j] / at_risk[j]
            events += event_weight[j]
        if peak * hazard > limit * events:
            return False
    return True
