"""Telling drop-out from other reasons why follow-up ends, which the data do not label.

Drop-out that differs by level also acted before entry, and so decides who is still there to be
seen. The end of a study does not. So the hazard of exit is the level's drop-out hazard plus one
that all levels share, piecewise constant in the time since entry and in the time since risk began.
A shared hazard cancels from every posterior; it is there to keep drop-out from taking the blame.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.multistate.fitting.sample import EpisodeSample

# Quantiles of the exits. Studies close near the end, where the hazard can rise steeply.
_CUTS_SINCE_ENTRY = (0.3, 0.55, 0.75, 0.88, 0.96)
_CUTS_SINCE_RISK = (0.4, 0.7, 0.9)
_PLANNED_SHARE, _PLANNED_COUNT = 0.05, 10
_EXITS_A_PIECE = 5
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Censoring:
    """The pieces of the shared hazard, with the axes (subject, piece)."""

    leaves: Bools  # the subjects whose exit may be a drop-out
    exposure: Floats
    at_exit: Floats  # 1 for the pieces in which such an exit falls


def find_censoring(sample: EpisodeSample) -> Censoring | None:
    """Cut the pieces, if anyone may have dropped out."""
    prior_time, last = sample.prior_time, sample.last_row
    # Time off risk counts, or those with most episodes would seem to leave before the close.
    follow_up = sample.age[last] + sample.length[last] - prior_time
    leaves, zero = ~sample.event[last], np.zeros_like(follow_up)
    if sample.death is not None:
        leaves &= ~sample.death[last]
    groups = [group for group in (prior_time > 0, prior_time == 0) if group.any()]
    clocks: list[tuple[Bools, Floats, Floats, tuple[float, ...]]]
    clocks = [(group, zero, follow_up, _CUTS_SINCE_ENTRY) for group in groups]
    everyone = np.ones_like(leaves)
    if prior_time.any():
        clocks.append((everyone, prior_time, prior_time + follow_up, _CUTS_SINCE_RISK))
    ends = [(group, stop) for group, _, stop, _ in clocks] + [(everyone, sample.entry + follow_up)]
    for group, stop in ends:
        leaves[group] &= ~_is_planned(stop[group], leaves[group])
    if not sample.weights @ leaves > 0:
        return None
    exposure: list[np.ndarray] = [np.empty((len(leaves), 0))]
    at_exit = exposure.copy()
    for group, start, stop, cuts in clocks:
        exits = group & leaves
        if exits.any():
            low, high = _pieces(stop[exits], cuts)
            overlap = np.minimum(stop[:, None], high) - np.maximum(start[:, None], low)
            exposure.append(group[:, None] * np.maximum(overlap, 0))
            at_exit.append(exits[:, None] & (low < stop[:, None]) & (stop[:, None] <= high))
    times, is_in = np.hstack(exposure), np.hstack(at_exit)
    used = is_in.any(axis=0) & times.any(axis=0)
    return Censoring(leaves, times[:, used], is_in[:, used])


def _is_planned(stop: Floats, is_censored: Bools) -> Bools:
    """The ends that are the latest of all, or that many censored subjects share."""
    order = np.argsort(stop)
    tied = np.empty(len(stop), np.intp)
    tied[order] = np.cumsum(np.diff(stop[order], prepend=-np.inf) > _ROUNDING * np.abs(stop).max())
    many = max(_PLANNED_COUNT, _PLANNED_SHARE * is_censored.sum())
    return (tied == tied.max()) | (np.bincount(tied, is_censored)[tied] >= many)


def _pieces(exits: Floats, quantiles: tuple[float, ...]) -> tuple[Floats, Floats]:
    shares = [share for share in quantiles if (1 - share) * len(exits) >= _EXITS_A_PIECE]
    # Just past an exit, so that rounding cannot move tied exits from one piece to the next.
    cuts = np.quantile(exits, shares, method="lower") * (1 + _ROUNDING)
    return np.append(-np.inf, cuts), np.append(cuts, np.inf)
