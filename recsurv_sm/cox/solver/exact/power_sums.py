"""Exact ties of a few events in a large risk set, without a pass over the rows for each slot.

Let u be the risks as shares of their total, and e_d the sum of the products of d of them. With
P_k the risk set's sum of u^k, Newton's identities give

    j e_j = sum over k = 1 .. j of (-1)^(k - 1) e_(j - k) P_k,

and a row's chance of being among the d events is the sum of (-1)^(k - 1) u^k e_(d - k) / e_d. Both
need only the usual running sums, of each power of the risk.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.solver.likelihood import Evaluation
from recsurv_sm.survival.risk.sweeps import sum_at_risk, sum_while_at_risk

_MOST_EVENTS = 16
_LARGEST_LOG = 600.0
# The signs alternate. A slot is served only if its terms are at most this many times their sum.
_CANCELLATION_LIMIT = 100.0


class PowerSums:
    """The exact likelihood at ``slots``: those of the tied slots at which this method is safe."""

    def __init__(self, breslow: Evaluation, tied_slots: Ints) -> None:
        self.sets = sets = breslow.likelihood.sets
        # Powers span too wide a range for sums that subtract, as they do if a row enters late.
        self._careful = bool(sets.n_tied[sets.entry].any())
        most = 0
        if breslow.rescaling is None:
            log_size = np.log(breslow.risk.max() * len(breslow.risk)) + 1
            most = min(_MOST_EVENTS, int(_LARGEST_LOG / log_size))
        slots = tied_slots[sets.n_tied[tied_slots] <= most]
        d = sets.n_tied[slots]
        order = np.arange(1, d.max(initial=0) + 1)[:, None]
        self._powers = np.cumprod(np.tile(breslow.risk, (len(order), 1)), axis=0)
        signed_units = -((-1 / breslow.at_risk[slots]) ** order)
        signed_sums = self._sum_powers(slots, None) * signed_units
        products = _newton_identities(signed_sums)
        columns = np.arange(len(slots))
        gross = _newton_identities(np.abs(signed_sums))[d, columns]
        is_safe = gross < _CANCELLATION_LIMIT * products[d, columns]

        self.slots = slots[is_safe]
        self._d = d[is_safe]
        self._order = order
        self._signed_units = signed_units[:, is_safe]
        whole = products[d, columns][is_safe]
        self._products = products[:, is_safe] / whole
        self._coefficients = self._signed_units * self._counted_back(self._products)
        self.beyond_breslow = -float(np.log(whole).sum())
        self._parts = self._over_time_at_risk(self._coefficients)
        self.expected = self._parts.sum(axis=0)

    def _sum_powers(self, slots: Ints, values: Floats | None) -> Floats:
        """For each power (down) and slot, the risk set's sum of that power times ``values``."""
        sums = np.empty((len(self._powers), len(slots)))
        for k, power in enumerate(self._powers):
            sums[k] = sum_at_risk(self.sets, power, self._careful, values)[slots]
        return sums

    def _over_time_at_risk(self, coefficients: Floats) -> Floats:
        """For each power (down) and row, that power times its coefficients at the row's slots."""
        sums = np.empty(self._powers.shape)
        for k, power in enumerate(self._powers):
            steps = np.zeros(len(self.sets.times))
            steps[self.slots] = coefficients[k]
            sum_while_at_risk(self.sets, steps, self._careful, power, sums[k])
        return sums

    def _counted_back(self, by_degree: Floats) -> Floats:
        """For k = 1, 2, ... (down), each slot's value at the degree d - k; 0 below degree 0."""
        degrees = self._d - self._order
        values = np.take_along_axis(by_degree, np.maximum(degrees, 0), 0)
        values[degrees < 0] = 0
        return values

    def differentiate(self, values: Floats, counts: Floats | None) -> tuple[Floats, Floats]:
        """cov(Y) ``values``, with each slot taken ``counts`` times; and each slot's v' E Y / d."""
        signed_sums = self._sum_powers(self.slots, values) * self._signed_units
        changes = np.zeros_like(self._products)
        for j in range(1, len(changes)):
            changes[j] = np.einsum("ks,ks->s", signed_sums[:j], self._products[j - 1 :: -1])
        totals = changes[self._d, np.arange(len(self.slots))]
        slopes = self._signed_units * self._counted_back(changes) - self._coefficients * totals
        parts = self._parts
        if counts is not None:
            slopes *= counts[self.slots]
            parts = self._over_time_at_risk(self._coefficients * counts[self.slots])
        product = self._over_time_at_risk(slopes).sum(axis=0)
        return product + values * (self._order[:, 0] @ parts), totals / self._d


def _newton_identities(signed_sums: Floats) -> Floats:
    """e_0, e_1, ... (down) for each slot, from (-1)^(k - 1) P_k."""
    products = np.ones((len(signed_sums) + 1, signed_sums.shape[1]))
    for j in range(1, len(products)):
        products[j] = np.einsum("ks,ks->s", signed_sums[:j], products[j - 1 :: -1]) / j
    return products
