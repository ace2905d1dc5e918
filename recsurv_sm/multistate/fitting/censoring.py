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

_CUTS = (0.4, 0.7, 0.9)  # quantiles of the exits; studies close near the end
_EXITS_A_PIECE = 5
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Censoring:
    """The pieces of the shared hazard, with the axes (subject, piece)."""

    leaves: Bools  # the subjects whose exit may be a drop-out
    exposure: Floats
    at_exit: Floats  # 1 for the pieces in which such an exit falls


def find_censoring(sample: EpisodeSample) -> Censoring | None:
    """Cut the pieces, if anyone leaves. Those with their group's longest follow-up do not."""
    prior_time, follow_up = sample.prior_time, sample.total(sample.length)
    leaves, zero = ~sample.event[sample.last_row], np.zeros_like(follow_up)
    if sample.death is not None:
        leaves &= ~sample.death[sample.last_row]
    groups = [group for group in (prior_time > 0, prior_time == 0) if group.any()]
    clocks = [(group, zero, follow_up) for group in groups]
    if prior_time.any():
        clocks.append((np.ones_like(leaves), prior_time, prior_time + follow_up))
    for group, _, stop in clocks:
        leaves &= ~group | (stop < stop[group].max() * (1 - _ROUNDING))
    if not sample.weights @ leaves > 0:
        return None
    exposure: list[np.ndarray] = [np.empty((len(leaves), 0))]
    at_exit = exposure.copy()
    for group, start, stop in clocks:
        exits = group & leaves
        if exits.any():
            low, high = _pieces(stop[exits])
            overlap = np.minimum(stop[:, None], high) - np.maximum(start[:, None], low)
            exposure.append(group[:, None] * np.maximum(overlap, 0))
            at_exit.append(exits[:, None] & (low < stop[:, None]) & (stop[:, None] <= high))
    times, ends = np.hstack(exposure), np.hstack(at_exit)
    used = ends.any(axis=0) & times.any(axis=0)
    return Censoring(leaves, times[:, used], ends[:, used])


def _pieces(exits: Floats) -> tuple[Floats, Floats]:
    shares = [share for share in _CUTS if (1 - share) * len(exits) >= _EXITS_A_PIECE]
    # Just past an exit, so that rounding cannot move tied exits from one piece to the next.
    cuts = np.quantile(exits, shares, method="lower") * (1 + _ROUNDING)
    return np.append(-np.inf, cuts), np.append(cuts, np.inf)
