"""Cutting follow-up into (start, stop] rows, on arrays.

A pair of subject and time is one integer, a *moment*, which sorts by subject and then by time.
Every question about "the last episode before this" is then one binary search over all subjects.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.episodes.rows import latest_marked

# Times closer than this, relative to their size, differ only by rounding: 0.1 + 0.2 and 0.3.
_ROUNDING = 1e-13


class Calendar:
    """Turns subjects and times into moments, and back."""

    def __init__(self, *times: Floats) -> None:
        distinct = np.unique(np.concatenate(times))
        size = np.minimum(np.abs(distinct[1:]), np.abs(distinct[:-1]))
        self._times = np.delete(distinct, 1 + np.flatnonzero(np.diff(distinct) <= _ROUNDING * size))

    def moment(self, subject: Ints, time: Floats) -> Ints:
        """The moments of some of the times that the calendar was made from."""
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
class AtRiskRows:
    """The intervals at risk, in order. ``gap_origin`` is the last return to risk."""

    subject: Ints
    period: Ints
    start: Ints
    stop: Ints
    gap_origin: Ints
    status: Bools
    earlier_events: Ints


def period_after(entry: Ints, exit: Ints, moments: Ints) -> Ints:
    """The period (entry, exit] that goes on just after each moment, or -1."""
    followed = np.flatnonzero(entry < exit)
    followed = followed[np.argsort(entry[followed])]
    period = np.append(-1, followed)[np.searchsorted(entry[followed], moments, side="right")]
    return np.where(moments < exit[period], period, -1)


def cut_rows(calendar: Calendar, entry: Ints, exit: Ints, spells: Spells, cuts: Ints) -> AtRiskRows:
    """Each period's (entry, exit], less the spells, split at the cuts."""
    edges = np.unique(np.concatenate([entry, exit, spells.onset, spells.end, cuts]))
    period = period_after(entry, exit, edges[:-1])
    begun = np.searchsorted(spells.onset, edges[:-1], side="right")
    in_episode = edges[:-1] < np.append(-1, spells.end)[begun]
    at_risk = np.flatnonzero((period >= 0) & ~in_episode)

    start = edges[at_risk]
    stop = edges[at_risk + 1]
    subject = calendar.subject(start)
    status = np.append(spells.onset, -1)[begun[at_risk]] == stop
    is_first = np.diff(subject, prepend=-1) != 0
    events_before = np.cumsum(status) - status
    earlier_events = events_before - events_before[latest_marked(is_first)]
    gap_origin = start[latest_marked(is_first | np.roll(status, 1))]
    return AtRiskRows(subject, period[at_risk], start, stop, gap_origin, status, earlier_events)
