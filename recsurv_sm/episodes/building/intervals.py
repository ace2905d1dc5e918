"""Cutting follow-up into (start, stop] rows, on arrays.

A pair of subject and time is one integer, a *moment*, which sorts by subject and then by time.
Every question about "the last episode before this" is then one binary search over all subjects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints

# Times closer than this, relative to their size, differ only by rounding: 0.1 + 0.2 and 0.3.
_ROUNDING = 1e-13


class Timeline:
    """Turns subjects and times into moments, and back."""

    def __init__(self, *times: Floats) -> None:
        distinct = np.unique(np.concatenate(times))
        size = np.minimum(np.abs(distinct[1:]), np.abs(distinct[:-1]))
        self._times = np.delete(distinct, 1 + np.flatnonzero(np.diff(distinct) <= _ROUNDING * size))

    def moment(self, subject: Ints, time: Floats) -> Ints:
        """The moments of some of the times that the timeline was made from."""
        return subject * len(self._times) + np.searchsorted(self._times, time, side="right") - 1

    def subject(self, moment: Ints) -> Ints:
        """Whose moments these are."""
        return moment // len(self._times)

    def time(self, moment: Ints) -> Floats:
        """When these moments are."""
        return self._times[moment % len(self._times)]


@dataclass(frozen=True)
class Spells:
    """Episodes with the overlapping ones joined, and what that did to each episode given."""

    onset: Ints
    end: Ints
    same_day: Bools
    overlapping: Bools


def join_episodes(onset: Ints, end: Ints) -> Spells:
    """Join each episode that begins by the end of an earlier one to it."""
    order = np.argsort(onset, kind="stable")
    onset, reach = onset[order], np.maximum.accumulate(end[order])
    leads = onset > np.append(-1, reach[:-1])
    repeats = onset == np.append(-1, onset[:-1])
    given = np.argsort(order)
    return Spells(onset[leads], reach[np.roll(leads, -1)], repeats[given], ~leads[given])


@dataclass(frozen=True)
class Rows:
    """The intervals at risk, in order. ``gap_origin`` is the last return to risk."""

    subject: Ints
    start: Ints
    stop: Ints
    gap_origin: Ints
    status: Bools
    earlier_events: Ints


def cut_rows(timeline: Timeline, entry: Ints, exit: Ints, spells: Spells, cuts: Ints) -> Rows:
    """Each subject's (entry, exit], less the spells, split at the cuts."""
    edges = np.sort(np.concatenate([entry, exit, spells.onset, spells.end, cuts]))
    start, stop = edges[:-1], edges[1:]
    subject = timeline.subject(start)
    begun = np.searchsorted(spells.onset, start, side="right")
    gap_origin = np.maximum(entry[subject], np.append(-1, spells.end)[begun])
    status = np.append(spells.onset, -1)[begun] == stop
    earlier_events = begun - np.searchsorted(spells.onset, entry, side="right")[subject]
    at_risk = (gap_origin <= start) & (start < stop) & (stop <= exit[subject])
    return Rows(*(a[at_risk] for a in (subject, start, stop, gap_origin, status, earlier_events)))
