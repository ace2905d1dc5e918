"""Harrell's concordance, within strata, on (start, stop] rows with weights."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.numerics.times import sort_times
from recsurv_sm.survival.risk.risk_sets import RiskSets

# Linear predictors this close differ only by rounding.
_TIED_WITHIN = 1e-11


def concordance(cox: FittedCox) -> tuple[float, float]:
    """A fit's concordance and its standard error. As in R, the frailties count towards it."""
    problem = cox.problem
    eta = problem.linear_predictor(cox.fit.params, cox.fit.log_frailty)
    clusters = cox.design.cluster
    if clusters is not None and clusters.ways:
        clusters = min(clusters.ways, key=lambda way: len(way.labels))
    codes = cox.source if clusters is None else clusters.codes[cox.source]
    return _concordance(problem.sets, eta, problem.likelihood.weights, codes)


def _concordance(
    sets: RiskSets, eta: Floats, weights: Floats | None, clusters: Ints
) -> tuple[float, float]:
    """The share of pairs in which the event has the higher ``eta``, and its standard error.

    A pair is an event and a row at risk then without one, and counts for the product of their
    weights; a tie in ``eta`` counts half. The error is the infinitesimal jackknife's.
    """
    row_weights = np.ones(len(eta)) if weights is None else weights
    counts = np.empty((2, len(eta)))
    by_entry = sets.by_entry

    def count(rows: slice, _: Ints) -> None:
        order, ascending = sort_times(eta[rows])
        ranks = np.empty(len(order), np.int64)
        ranks[order] = np.cumsum(np.diff(ascending, prepend=-np.inf) > _TIED_WITHIN)
        entering = by_entry[rows] - np.uint32(rows.start or 0)
        own = (sets.entry[rows], sets.exit[rows], sets.is_event[rows])
        counts[:, rows] = _count(*own, entering, ranks, row_weights[rows])

    sets.for_each_part(count)
    net, pairs = row_weights * counts
    # Each pair is counted for both of its rows.
    total = pairs.sum() / 2
    if not (sets.n_at_risk > sets.n_tied).any():
        return np.nan, np.nan
    somers_d = net.sum() / 2 / total
    influence = (net - somers_d * pairs) / (2 * total)
    influence = np.bincount(clusters, influence)
    return float(1 + somers_d) / 2, float(np.sqrt(influence @ influence))


@kernel
def _add(tree: Floats, rank: int, weight: float) -> None:
    """Add to a Fenwick tree, whose place 0 holds its total."""
    tree[0] += weight
    while rank < len(tree):
        tree[rank] += weight
        rank += rank & -rank


@kernel
def _below_less_above(tree: Floats, rank: int) -> float:
    total = -tree[0]
    for last in (rank - 1, rank):
        while last > 0:
            total += tree[last]
            last -= last & -last
    return total


@kernel
def _count(
    entry: Ints, exit_: Ints, is_event: Bools, by_entry: Ints, ranks: Ints, weights: Floats
) -> Floats:
    """For each row, its partners' weight: concordant less discordant, and in all."""
    n_rows = len(ranks)
    at_risk, events = np.zeros(ranks.max() + 1), np.zeros(ranks.max() + 1)
    counts = np.zeros((2, n_rows))
    net, pairs = counts[0], counts[1]
    entered = first = 0
    while first < n_rows:
        slot, end = exit_[first], first
        while end < n_rows and exit_[end] == slot:
            end += 1
        # A row meets the events that there have been when it leaves, less those when it entered.
        while entered < n_rows and entry[by_entry[entered]] < slot:
            i = by_entry[entered]
            _add(at_risk, ranks[i], weights[i])
            net[i] += _below_less_above(events, ranks[i])
            pairs[i] -= events[0]
            entered += 1
        # The events leave first, since tied ones are not compared with each other.
        for with_event in (True, False):
            for i in range(first, end):
                if is_event[i] == with_event:
                    _add(at_risk, ranks[i], -weights[i])
                    net[i] -= _below_less_above(events, ranks[i])
                    pairs[i] += events[0]
            for i in range(first, end):
                if with_event and is_event[i]:
                    net[i] += _below_less_above(at_risk, ranks[i])
                    pairs[i] += at_risk[0]
                    _add(events, ranks[i], weights[i])
        first = end
    return counts
