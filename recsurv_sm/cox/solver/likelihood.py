"""Cox's partial likelihood as a function of the linear predictor, and its derivatives.

At a slot with d tied events of mean weight w, let S be the sum of weight * exp(eta) over the risk
set and T the same sum over the events. The slot's part of the log likelihood is

    sum over its events of weight * eta  -  w * sum over l = 0 .. d - 1 of log(S - f_l * T),

with f_l = l / d for Efron's method and 0 for Breslow's.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute import recycling
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.numerics.pieces import map_if_long, map_pieces, weighted_products
from recsurv_sm.survival.frailty.grouping import group_sums
from recsurv_sm.survival.risk.rescaling import Rescaling
from recsurv_sm.survival.risk.risk_sets import RiskSets
from recsurv_sm.survival.risk.sweeps import sum_at_risk, sum_while_at_risk

# Running sums are trusted while they lose at most five digits for the average event.
_CANCELLATION_LIMIT = 1e5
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
        sets, ties = self.sets, self.ties
        denominator = np.zeros(0)
        rescaling = None
        shift = 0.0
        with np.errstate(all="ignore"):
            lowest, highest = _extremes(eta)
            if _WIDEST_RANGE < highest - lowest < np.inf:
                rescaling = Rescaling(sets, eta.copy(), self.weights)
                eta -= rescaling.levels[sets.exit]
            else:
                # A constant in eta cancels; this one keeps exp() in range as long as any can.
                shift = (highest + lowest) / 2
            risk = eta
            llf = sum(map_pieces(lambda own: self._exponentiate(risk, shift, own), len(risk)))
            if rescaling is None:
                at_risk = sum_at_risk(sets, risk)
                careful = not self._running_sums_hold(at_risk)
                if careful:
                    at_risk = sum_at_risk(sets, risk, careful=True)
            else:
                at_risk = rescaling.sum_at_risk(None)
                careful = True
            at_risk[sets.first_slot[:-1]] = 1.0  # These slots have no events, so any value serves.
            llf -= sum(map_pieces(lambda own: self._log_totals(at_risk, own), len(at_risk)))
            if ties is not None:
                whole = at_risk[ties.slots]
                share = 1 - ties.fraction * ties.spread(ties.total(risk[ties.rows]) / whole)
                denominator = ties.spread(whole) * share
                llf -= float(self.event_weight[ties.slots] / ties.sizes @ ties.total(np.log(share)))
        if not math.isfinite(llf):
            llf = -np.inf
        return Evaluation(self, llf, shift, risk, at_risk, denominator, careful, rescaling)

    def _exponentiate(self, eta: Floats, shift: float, rows: slice) -> float:
        """Turn some rows' eta into their risk, and return the sum of eta over their events."""
        own = eta[rows]
        own -= shift
        total = float(self.observed[rows] @ own)
        np.exp(own, out=own)
        if self.weights is not None:
            own *= self.weights[rows]
        return total

    def _log_totals(self, at_risk: Floats, slots: slice) -> float:
        """The sum of w d log S over some slots. NaN if the square of an S would be out of range."""
        own = at_risk[slots]
        if not (own.min() > 1e-140 and own.max() < 1e140):
            return np.nan
        return float(self.event_weight[slots] @ np.log(own))

    def _running_sums_hold(self, at_risk: Floats) -> bool:
        verdicts = []

        def check(_: slice, first_slot: Ints) -> None:
            verdicts.append(
                _within_limit(first_slot, self.event_weight, at_risk, _CANCELLATION_LIMIT)
            )

        self.sets.for_each_part(check)
        return all(verdicts)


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

    def risk_set_sum(self, values: Floats, out: Floats | None = None) -> Floats:
        """For each slot, the sum of ``values`` times risk over the rows at risk there."""
        if self.rescaling is None:
            return sum_at_risk(self.likelihood.sets, self.risk, self.careful, values, out)
        return np.positive(self.rescaling.sum_at_risk(values), out=out)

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
        sums = recycling.empty(len(weight))

        def divide(own: slice) -> None:
            np.divide(weight[own], self.at_risk[own], out=sums[own])
            if power == 2:
                sums[own] /= self.at_risk[own]

        map_pieces(divide, len(sums))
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

    def score(self, columns: Floats) -> Floats:
        """The score for the coefficients of some covariates, given one to a row."""
        observed, expected = self.likelihood.observed, self.expected
        parts = map_pieces(
            lambda own: columns[:, own] @ (observed[own] - expected[own]), len(expected)
        )
        return np.sum(parts, axis=0)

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
        expected = self.expected
        map_pieces(
            lambda own: _subtract_from_product(expected[own], values[own], product[own]),
            len(values),
        )
        return product

    def information(self, columns: Floats) -> Floats:
        """The information for the coefficients of some covariates, given one to a row.

        It is X' diag(expected) X, less the sum over slots of a S S' - b (S T' + T S') + c T T'.
        S and T are the totals of risk times x, over the risk set and over its tied events.
        """
        ties = self.likelihood.ties
        a, higher = self._second_order
        totals = recycling.empty(len(columns) * len(a)).reshape(len(columns), len(a))

        def add_up(k: int) -> None:
            self.risk_set_sum(columns[k], totals[k])

        # Threads share out the columns, unless they can share out the strata.
        is_split = len(self.likelihood.sets.parts) > 1 and not self.careful
        map_if_long(add_up, range(len(columns)), 0 if is_split else len(self.risk))
        matrix = weighted_products(columns, self.expected) - weighted_products(totals, a)
        if ties is not None and len(columns):
            b, c = higher
            tied = np.array([self._tied_sums(ties, column) for column in columns])
            matrix += (2 * b * totals[:, ties.slots] - c * tied) @ tied.T
        return (matrix + matrix.T) / 2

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


def linear_predictor(beta: Floats, columns: Floats, offset: Floats | None) -> Floats:
    """``beta @ columns + offset``."""
    eta = recycling.empty(columns.shape[1])

    def fill(rows: slice) -> None:
        np.matmul(beta, columns[:, rows], out=eta[rows])
        if offset is not None:
            eta[rows] += offset[rows]

    map_pieces(fill, len(eta))
    return eta


def _extremes(values: Floats) -> tuple[float, float]:
    found = map_pieces(lambda own: (values[own].min(), values[own].max()), len(values))
    if len(found) == 1:
        return found[0]
    return np.min(found), np.max(found)


@kernel
def _subtract_from_product(left: Floats, right: Floats, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = left[i] * right[i] - values[i]


@kernel
def _within_limit(first_slot: Ints, event_weight: Floats, at_risk: Floats, limit: float) -> bool:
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
