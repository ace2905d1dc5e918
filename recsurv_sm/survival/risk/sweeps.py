"""The two sums that all of the Cox model's arithmetic rests on.

One adds rows' values over each risk set; the other adds slots' values over each row's time at
risk. Running sums do either in one pass, but they subtract what they once added, and lose digits
when risk scores span many orders of magnitude. The ``careful`` forms go through a binary tree of
slots instead: a few times slower, and they never subtract.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute import recycling
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.survival.risk.risk_sets import RiskSets


def sum_at_risk(
    sets: RiskSets,
    values: Floats,
    careful: bool = False,
    factor: Floats | None = None,
    out: Floats | None = None,
) -> Floats:
    """For each slot, the sum of ``values`` (times ``factor``) over the rows at risk there."""
    n_slots = len(sets.times)
    sums = recycling.empty(n_slots) if out is None else out
    if careful:
        tree = np.zeros(2 * n_slots)
        _tree_at_risk(sets.entry, sets.exit, values if factor is None else values * factor, tree)
        sums[:] = tree[n_slots:]
        return sums

    def sweep(rows: slice, first_slot: Ints) -> None:
        sums[first_slot[0] : first_slot[-1]] = 0.0
        own_factor = None if factor is None else factor[rows]
        _running_at_risk(
            sets.entry[rows], sets.exit[rows], first_slot, values[rows], own_factor, sums
        )

    sets.for_each_part(sweep)
    return sums


def sum_while_at_risk(
    sets: RiskSets, steps: Floats, careful: bool, factor: Floats, out: Floats | None = None
) -> Floats:
    """For each row, ``factor`` times the sum of ``steps`` over its slots at risk.

    ``steps`` is used as scratch space.
    """
    sums = recycling.empty(len(sets.rows)) if out is None else out
    if careful:
        _tree_while_at_risk(sets.entry, sets.exit, np.concatenate([steps, steps]), sums)
        sums *= factor
    else:
        sets.for_each_part(
            lambda rows, first_slot: _running_while_at_risk(
                sets.entry[rows], sets.exit[rows], first_slot, steps, factor[rows], sums[rows]
            )
        )
    return sums


@kernel
def _running_at_risk(
    entry: Ints, exit_: Ints, first_slot: Ints, values: Floats, factor: Floats | None, sums: Floats
) -> None:
    for i in range(len(values)):
        value = values[i] if factor is None else values[i] * factor[i]
        sums[exit_[i]] += value
        sums[entry[i]] -= value
    for s in range(len(first_slot) - 1):
        # Loops over a view from 0 are spared Numba's test for a negative index.
        backward = sums[first_slot[s] : first_slot[s + 1]][::-1]
        total = 0.0
        for j in range(len(backward)):
            total += backward[j]
            backward[j] = total
        sums[first_slot[s]] = 0.0


@kernel
def _running_while_at_risk(
    entry: Ints, exit_: Ints, first_slot: Ints, steps: Floats, factor: Floats, sums: Floats
) -> None:
    for s in range(len(first_slot) - 1):
        own = steps[first_slot[s] : first_slot[s + 1]]
        total = own[0] = 0.0
        for j in range(len(own)):
            total += own[j]
            own[j] = total
    for i in range(len(sums)):
        sums[i] = factor[i] * (steps[exit_[i]] - steps[entry[i]])


# In both trees the slots are the second half of the array, and node k spans nodes 2k and 2k + 1.


@kernel
def _tree_at_risk(entry: Ints, exit_: Ints, values: Floats, tree: Floats) -> None:
    leaves = len(tree) // 2
    for i in range(len(values)):
        left, right = leaves + entry[i] + 1, leaves + exit_[i] + 1
        while left < right:
            if left & 1:
                tree[left] += values[i]
            if right & 1:
                tree[right - 1] += values[i]
            left, right = (left + 1) // 2, right // 2
    for node in range(2, len(tree)):
        tree[node] += tree[node // 2]


@kernel
def _tree_while_at_risk(entry: Ints, exit_: Ints, tree: Floats, sums: Floats) -> None:
    leaves = len(tree) // 2
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    for i in range(len(sums)):
        left, right = leaves + entry[i] + 1, leaves + exit_[i] + 1
        total = 0.0
        while left < right:
            if left & 1:
                total += tree[left]
            if right & 1:
                total += tree[right - 1]
            left, right = (left + 1) // 2, right // 2
        sums[i] = total
