"""Running sums within strata, and the robust variance of a cumulative hazard at every time."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.survival.risk.risk_sets import RiskSets


def cumulate(sets: RiskSets, steps: Floats) -> Floats:
    """The running sum of a value for each slot, started afresh in each stratum."""
    totals = np.array(steps, dtype=float)
    _cumulate(sets.first_slot, totals)
    return totals


def slot_strata(sets: RiskSets) -> Ints:
    """The stratum of each slot."""
    return np.repeat(np.arange(len(sets.first_slot) - 1), np.diff(sets.first_slot))


def cluster_variance(
    sets: RiskSets, clusters: Ints, risk: Floats, jumps: Floats, steps: Floats
) -> Floats:
    """At each slot, the sum over clusters of their squared influence, in one pass over the rows.

    A row takes ``risk * steps[j]`` from its cluster's influence at each slot j where it is at
    risk, and adds its one of ``jumps`` at its exit.
    """
    variance = np.zeros(len(steps))
    state = np.zeros((int(clusters.max()) + 1, 4))
    by_entry = np.argsort(sets.entry, kind="stable")
    rows = (sets.entry, sets.exit, clusters.astype(np.intp), risk, jumps)
    _cluster_variance(sets.first_slot, by_entry, *rows, steps, state, variance)
    return np.maximum(variance, 0)


@kernel
def _cumulate(first_slot: Ints, totals: Floats) -> None:
    for s in range(len(first_slot) - 1):
        for j in range(first_slot[s] + 1, first_slot[s + 1]):
            totals[j] += totals[j - 1]


@kernel
def _cluster_variance(
    first_slot: Ints,
    by_entry: Ints,
    entry: Ints,
    exit_: Ints,
    clusters: Ints,
    risk: Floats,
    jumps: Floats,
    steps: Floats,
    state: Floats,
    variance: Floats,
) -> None:
    """With u a cluster's influence and y its risk, keep the sums of u^2, u y and y^2.

    A cluster's ``state`` is its u and y, and the sum of steps and the stratum when they were set.
    """
    n_rows, entered, left = len(entry), 0, 0
    for s in range(len(first_slot) - 1):
        uu = uy = yy = clock = 0.0
        for j in range(first_slot[s], first_slot[s + 1]):
            uu += steps[j] * (steps[j] * yy - 2 * uy)
            uy -= steps[j] * yy
            clock += steps[j]
            while True:
                if left < n_rows and exit_[left] == j:
                    own, jump, change = state[clusters[left]], jumps[left], -risk[left]
                    left += 1
                elif entered < n_rows and entry[by_entry[entered]] == j:
                    i = by_entry[entered]
                    own, jump, change = state[clusters[i]], 0.0, risk[i]
                    entered += 1
                else:
                    break
                if own[3] != s:
                    own[0] = own[1] = 0.0
                y = own[1]
                u = own[0] - y * (clock - own[2])
                uu += jump * (2 * u + jump)
                uy += (u + jump) * (y + change) - u * y
                yy += change * (2 * y + change)
                own[0], own[1], own[2], own[3] = u + jump, y + change, clock, s
            variance[j] = uu
