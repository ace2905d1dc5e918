"""The sums of `sweeps`, for risk scores that span more than floating point can hold.

One miscoded covariate is enough for that. Each slot j then has its own level c_j, the largest
linear predictor among its rows, and measures their risks as exp(eta - c_j). The sums go through the
same binary tree of slots. A node takes the lowest level of its slots, which no row that spans it
exceeds, so no exponent is positive.
"""

from __future__ import annotations

import math

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.survival.risk.risk_sets import RiskSets


class Rescaling:
    """The level of each slot, for one linear predictor, and the two sums in those units."""

    def __init__(self, sets: RiskSets, eta: Floats, weights: Floats | None) -> None:
        self.sets = sets
        self.eta = eta
        self.weights = np.ones(len(eta)) if weights is None else weights
        self._node_levels = np.full(2 * len(sets.times), -np.inf)
        _find_levels(sets.entry, sets.exit, eta, self._node_levels)
        self.levels = self._node_levels[len(sets.times) :]

    def sum_at_risk(self, values: Floats | None) -> Floats:
        """For each slot, the sum of weight * exp(eta - c) * ``values`` over its rows at risk."""
        sets, tree = self.sets, np.zeros(len(self._node_levels))
        weighted = self.weights if values is None else self.weights * values
        _at_risk(sets.entry, sets.exit, self.eta, weighted, self._node_levels, tree)
        return tree[len(sets.times) :]

    def sum_while_at_risk(self, steps: Floats, out: Floats | None) -> Floats:
        """For each row, the sum of weight * exp(eta - c) * ``steps`` over its slots at risk."""
        sets, tree = self.sets, np.concatenate([steps, steps])
        sums = np.empty(len(self.eta)) if out is None else out
        _while_at_risk(sets.entry, sets.exit, self.eta, self._node_levels, tree, sums)
        sums *= self.weights
        return sums

    def lowest_so_far(self, counted: Bools) -> Floats:
        """For each slot, the lowest level among its stratum's ``counted`` slots up to it."""
        lowest = self.levels.copy()
        _lowest_so_far(counted, lowest)
        return lowest

    def cumulate(self, steps: Floats, lowest: Floats, power: int) -> Floats:
        """Running sums of steps in units of exp(-power c), in units of exp(-power ``lowest``)."""
        totals = steps * np.exp(power * (lowest - self.levels))
        _cumulate(self.sets.first_slot, power * lowest, totals)
        return totals


@kernel
def _find_levels(entry: Ints, exit_: Ints, eta: Floats, tree: Floats) -> None:
    leaves = len(tree) // 2
    for i in range(len(eta)):
        left, right = leaves + entry[i] + 1, leaves + exit_[i] + 1
        while left < right:
            if left & 1:
                tree[left] = max(tree[left], eta[i])
            if right & 1:
                tree[right - 1] = max(tree[right - 1], eta[i])
            left, right = (left + 1) // 2, right // 2
    for node in range(2, len(tree)):
        tree[node] = max(tree[node], tree[node // 2])
        if node >= leaves and tree[node] == -np.inf:
            tree[node] = 0.0  # A stratum's empty slot, for which any level serves.
    for node in range(leaves - 1, 0, -1):
        tree[node] = min(tree[2 * node], tree[2 * node + 1])


@kernel
def _at_risk(
    entry: Ints, exit_: Ints, eta: Floats, values: Floats, levels: Floats, tree: Floats
) -> None:
    leaves = len(tree) // 2
    for i in range(len(values)):
        left, right = leaves + entry[i] + 1, leaves + exit_[i] + 1
        while left < right:
            if left & 1:
                tree[left] += values[i] * math.exp(eta[i] - levels[left])
            if right & 1:
                tree[right - 1] += values[i] * math.exp(eta[i] - levels[right - 1])
            left, right = (left + 1) // 2, right // 2
    for node in range(2, len(tree)):
        tree[node] += tree[node // 2] * math.exp(levels[node // 2] - levels[node])


@kernel
def _while_at_risk(
    entry: Ints, exit_: Ints, eta: Floats, levels: Floats, tree: Floats, sums: Floats
) -> None:
    leaves = len(tree) // 2
    for node in range(leaves - 1, 0, -1):
        tree[node] = 0.0
        for child in (2 * node, 2 * node + 1):
            tree[node] += tree[child] * math.exp(levels[node] - levels[child])
    for i in range(len(sums)):
        left, right = leaves + entry[i] + 1, leaves + exit_[i] + 1
        total = 0.0
        while left < right:
            if left & 1:
                total += tree[left] * math.exp(eta[i] - levels[left])
            if right & 1:
                total += tree[right - 1] * math.exp(eta[i] - levels[right - 1])
            left, right = (left + 1) // 2, right // 2
        sums[i] = total


@kernel
def _lowest_so_far(counted: Bools, levels: Floats) -> None:
    # A stratum's empty slot is never counted, so the search starts afresh in each stratum.
    for j in range(1, len(levels)):
        if counted[j - 1] and counted[j]:
            levels[j] = min(levels[j], levels[j - 1])


@kernel
def _cumulate(first_slot: Ints, levels: Floats, totals: Floats) -> None:
    for s in range(len(first_slot) - 1):
        for j in range(first_slot[s] + 1, first_slot[s + 1]):
            if totals[j - 1] != 0:
                totals[j] += totals[j - 1] * math.exp(levels[j] - levels[j - 1])
