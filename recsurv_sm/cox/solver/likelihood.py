"""Cox's partial likelihood as a function of the linear predictor, and its derivatives.

At a slot with d tied events of mean weight w, let S be the sum of weight * exp(eta) over the risk
set and T the same sum over the events. The slot's part of the log likelihood is

    sum over its events of weight * eta  -  w * sum over l = 0 .. d - 1 of log(S - f_l * T),

with f_l = l / d for Efron's method and 0 for Breslow's.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute import recycling
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.survival.frailty.grouping import group_sums
from recsurv_sm.survival.risk.rescaling import Rescaling
from recsurv_sm.survival.risk.risk_sets import RiskSets
from recsurv_sm.survival.risk.sweeps import sum_at_risk, sum_while_at_risk

# Running sums are trusted while they lose at most five digits for the average event.
_CANCELLATION_LIMIT = 1e5
_PIECE = 2**17
# Within this range of eta, the squares of risk scores on one common scale stay in floating point.
_WIDEST_RANGE = 500.0


class Ties:
    """The slots with several events, and those events. Only there do the two methods differ."""

    def __init__(self, sets: RiskSets) -> None:
        self.slots = np.flatnonzero(sets.n_tied > 1)
        self.rows = np.flatnonzero(sets.is_event & (sets.n_tied > 1)[sets.exit])
        self.sizes = sets.n_tied[self.slots].astype(np.intp)
        self._first = np.cumsum(self.sizes) - self.sizes
        steps = np.arange(len(self.rows)) - self.spread(self._first)
        self.fraction = steps / self.spread(self.sizes)

    def total(self, values: Floats) -> Floats:
        """From a value for each of ``rows``, the sum for each of ``slots``."""
        return np.add.reduceat(values, self._first)

    def spread(self, values: Any) -> Any:
        """From a value for each of ``slots``, the same for each of ``rows``."""
        return np.repeat(values, self.sizes)


class PartialLikelihood:
    """The partial likelihood of some risk sets. Arrays follow the risk sets' order of rows."""

    def __init__(self, sets: RiskSets, weights: Floats | None, ties: str) -> None:
        self.sets = sets
        self.weights = weights
        self.observed = np.where(sets.is_event, 1.0 if weights is None else weights, 0.0)
        self.event_weight = group_sums(sets.exit, self.observed, len(sets.times))
        self.total_events = float(self.event_weight.sum())
        self.efron = ties == "efron" and bool(sets.n_tied.max() > 1)
        self.ties = Ties(sets) if self.efron else None

    def at(self, eta: Floats) -> Evaluation:
        """Evaluate at a linear predictor, which is overwritten. On overflow, ``llf`` is -inf."""
        sets, ties, denominator = self.sets, self.ties, np.zeros(0)
        with np.errstate(all="ignore"):
            lowest, highest = eta.min(), eta.max()
            if _WIDEST_RANGE < highest - lowest < np.inf:
                rescaling = Rescaling(sets, eta.copy(), self.weights)
                shift = 0.0
                eta -= rescaling.levels[sets.exit]
            else:
                # A constant in eta cancels; this one keeps exp() in range as long as any can.
                rescaling = None
                shift = (highest + lowest) / 2
                eta -= shift
            llf = float(self.observed @ eta)
            risk = np.exp(eta, out=eta)
            if self.weights is not None:
                risk *= self.weights
            if rescaling is None:
                at_risk, careful = self._totals_at_risk(risk)
            else:
                at_risk, careful = rescaling.sum_at_risk(None), True
            at_risk[sets.first_slot[:-1]] = 1.0  # These slots have no events, so any value serves.
            llf -= _weighted_log_sum(self.event_weight, at_risk)
            if ties is not None:
                whole = at_risk[ties.slots]
                share = 1 - ties.fraction * ties.spread(ties.total(risk[ties.rows]) / whole)
                denominator = ties.spread(whole) * share
                llf -= float(self.event_weight[ties.slots] / ties.sizes @ ties.total(np.log(share)))
        if not (np.isfinite(llf) and at_risk.min() > 1e-140 and at_risk.max() < 1e140):
            llf = -np.inf
        return Evaluation(self, llf, shift, risk, at_risk, denominator, careful, rescaling)

    def _totals_at_risk(self, risk: Floats) -> tuple[Floats, bool]:
        """S for each slot, and whether it took the careful sum."""
        sets = self.sets
        at_risk = sum_at_risk(sets, risk)
        if _running_sums_hold(sets.first_slot, self.event_weight, at_risk, _CANCELLATION_LIMIT):
            return at_risk, False
        return sum_at_risk(sets, risk, careful=True), True


@dataclass(frozen=True)
class Evaluation:
    """The partial likelihood at one linear predictor."""

    likelihood: PartialLikelihood
    llf: float
    shift: float
    risk: Floats
    """weight * exp(eta - shift), for each row."""
    at_risk: Floats
    """S, for each slot."""
    denominator: Floats
    """S - f_l * T, for each event that Efron's method treats as tied."""
    careful: bool
    rescaling: Rescaling | None
    """If eta spans too wide a range for one shift, each slot's level takes the place of ``shift``.

    In ``risk``, a row then has the level of the slot at which it leaves.
    """

    def risk_set_sum(self, values: Floats) -> Floats:
        """For each slot, the sum of ``values`` times risk over the rows at risk there."""
        if self.rescaling is not None:
            return self.rescaling.sum_at_risk(values)
        return sum_at_risk(self.likelihood.sets, self.risk, self.careful, values)

    def reweighted(self, factor: Floats) -> Evaluation:
        """The evaluation whose information counts each slot ``factor`` times."""
        likelihood = copy(self.likelihood)
        likelihood.event_weight = likelihood.event_weight * factor
        return replace(self, likelihood=likelihood)

    def _sums(self, power: int) -> tuple[Floats, list[Floats]]:
        """w * sum over l of f_l^k / denominator^power.

        First k = 0, for every slot; then k = 1 .. power, for the tied slots, outside which it is 0.
        """
        weight, ties = self.likelihood.event_weight, self.likelihood.ties
        sums = np.divide(weight, self.at_risk, out=recycling.empty(len(weight)))
        if power == 2:
            sums /= self.at_risk
        if ties is None:
            return sums, []
        terms, mean_weight = 1 / self.denominator**power, weight[ties.slots] / ties.sizes
        sums[ties.slots] = mean_weight * ties.total(terms)
        higher = []
        for _ in range(power):
            terms *= ties.fraction
            higher.append(mean_weight * ties.total(terms))
        return sums, higher

    def squared_steps(self, highest: int = 1) -> list[Floats]:
        """Each slot's w * sum over l of f_l^k / denominator^2, for k = 0 and, with ties, higher."""
        a, higher = self._second_order
        steps = [a]
        if (ties := self.likelihood.ties) is not None:
            for of_ties in higher[:highest]:
                steps.append(np.zeros(len(a)))
                steps[-1][ties.slots] = of_ties
        return steps

    @cached_property
    def _second_order(self) -> tuple[Floats, list[Floats]]:
        return self._sums(2)

    @cached_property
    def _first_order(self) -> tuple[Floats, list[Floats]]:
        return self._sums(1)

    @property
    def hazard(self) -> Floats:
        """Each slot's step in the cumulative hazard of a row with eta equal to ``shift``."""
        return self._first_order[0]

    @cached_property
    def expected(self) -> Floats:
        """Each row's weighted expected count. The score for eta is observed less expected."""
        hazard, own_event = self._sums(1)
        return self._over_time_at_risk(hazard, *own_event)

    def information_times(self, values: Floats, out: Floats | None = None) -> Floats:
        """Multiply a vector by the information for eta, a matrix that is never formed."""
        ties, (a, higher) = self.likelihood.ties, self._second_order
        steps, own_event = self.risk_set_sum(values), None
        if ties is None:
            steps *= a
        else:
            (b, c), at_risk, tied = higher, steps[ties.slots], self._tied_sums(ties, values)
            steps *= a
            steps[ties.slots] -= b * tied
            own_event = b * at_risk - c * tied
        product = self._over_time_at_risk(steps, own_event, out)
        _subtract_from_product(self.expected, values, product)
        return product

    def information(
        self, columns: Floats, also: Callable[[int, Floats], None] | None = None
    ) -> Floats:
        """The information for the coefficients of some covariates, given one to a row.

        ``also`` is shown each covariate's position and its product with the information for eta.
        """
        size = len(columns)
        matrix = np.zeros((size, size))
        # Blocks of columns bound the memory. Only many columns gain from a product of matrices.
        width = 16 if size > 4 else 1
        products = recycling.empty(columns[:width].size).reshape(columns[:width].shape)
        for first in range(0, size, width):
            block = products[: size - first]
            for k in range(len(block)):
                self.information_times(columns[first + k], out=block[k])
                if also is not None:
                    also(first + k, block[k])
            matrix[first:, first : first + width] = columns[first:] @ block.T
        return symmetric(matrix)

    def risk_set_mean(self, values: Floats) -> Floats:
        """Each slot's mean of ``values``, weighted by risk and averaged over Efron's steps."""
        ties, weight = self.likelihood.ties, self.likelihood.event_weight
        total = self.risk_set_sum(values)
        total *= self.hazard
        if ties is not None:
            total[ties.slots] -= self._first_order[1][0] * self._tied_sums(ties, values)
        return np.divide(total, weight, out=total, where=weight > 0)

    def score_contributions(self, values: Floats) -> Floats:
        """Each row's weighted score residual for one covariate."""
        residuals = values - self.risk_set_mean(values)[self.likelihood.sets.exit]
        residuals *= self.likelihood.observed
        residuals -= self.information_times(values)
        return residuals

    def hazard_response(self, weights: Floats) -> Floats:
        """How fast a weighted sum of the hazard's steps falls as each row's eta rises."""
        ties, (a, higher) = self.likelihood.ties, self._second_order
        own_event = None if ties is None else higher[0] * weights[ties.slots]
        return self._over_time_at_risk(a * weights, own_event)

    def _tied_sums(self, ties: Ties, values: Floats) -> Floats:
        return ties.total(self.risk[ties.rows] * values[ties.rows])

    def _over_time_at_risk(
        self, steps: Floats, own_event: Floats | None = None, out: Floats | None = None
    ) -> Floats:
        """Risk times the steps that a row is exposed to, less Efron's share at its own event."""
        ties = self.likelihood.ties
        if self.rescaling is None:
            total = sum_while_at_risk(self.likelihood.sets, steps, self.careful, self.risk, out)
        else:
            total = self.rescaling.sum_while_at_risk(steps, out)
        if ties is not None:
            total[ties.rows] -= self.risk[ties.rows] * ties.spread(own_event)
        return total


def symmetric(matrix: Floats) -> Floats:
    """The symmetric matrix with this lower triangle."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def _weighted_log_sum(weights: Floats, values: Floats) -> float:
    """``weights @ log(values)``, in pieces that stay in the processor's cache."""
    pieces = (slice(first, first + _PIECE) for first in range(0, len(values), _PIECE))
    return float(sum(weights[piece] @ np.log(values[piece]) for piece in pieces))


@kernel
def _subtract_from_product(left: Floats, right: Floats, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = left[i] * right[i] - values[i]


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
