"""Who is at risk when: times are ranked once, and each row gets a range of event times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from queue import SimpleQueue

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.base.compute.threads import map_in_threads, thread_count
from recsurv_sm.numerics.pieces import LONG, map_pieces, take
from recsurv_sm.numerics.times import rounding_tolerance, sort_times

_MOST_PARTS = 16


@dataclass(frozen=True)
class Timeline:
    """Every end of every interval, in order of time. Fits that differ only in strata share one.

    With n rows, end i is the stop of row i, and end n + i is its start.
    """

    ends: Ints
    bounds: Ints
    """``ends[bounds[t]:bounds[t + 1]]`` fall at ``times[t]``."""
    times: Floats
    is_event: Bools
    """For each of ``ends``, whether it is the stop of a row with an event."""

    @classmethod
    def build(
        cls, start: Floats | None, stop: Floats, status: Floats, tolerance: float | None = None
    ) -> Timeline:
        """Sort the times, and merge those within ``tolerance`` (by default, rounding)."""
        ends, times = sort_times(stop if start is None else np.concatenate([stop, start]))
        if tolerance is None:
            tolerance = rounding_tolerance(times)
        is_bound = np.ones(len(times) + 1, dtype=bool)
        earlier, later, is_apart = times[:-1], times[1:], is_bound[1:-1]
        map_pieces(
            lambda own: np.greater(later[own] - earlier[own], tolerance, is_apart[own]), len(later)
        )
        bounds = np.flatnonzero(is_bound)
        is_event = np.zeros(len(ends), dtype=bool)
        is_event[: len(stop)] = status
        return cls(ends, bounds.astype(np.uint32), times[is_bound[:-1]], take(is_event, ends))


@dataclass(frozen=True)
class RiskSets:
    """The event times of each stratum, and the range of them at which each row is at risk.

    Each stratum has a run of slots: an empty one, then one for each event time. Row i is at risk
    at the slots j with ``entry[i] < j <= exit[i]``, and its event, if any, is at ``exit[i]``.
    Rows are sorted by ``exit``, and those at risk at no event time are left out.
    """

    rows: Ints
    """Where each sorted row stood in the data."""
    entry: Ints
    exit: Ints
    is_event: Bools
    first_slot: Ints
    """Stratum s has the slots from ``first_slot[s]`` up to ``first_slot[s + 1]``."""
    times: Floats
    """Each slot's time; NaN for the empty ones."""
    n_tied: Ints
    """Each slot's number of events."""

    @classmethod
    def build(cls, timeline: Timeline, status: Floats, strata: Ints | None) -> RiskSets:
        """Rank the event times within strata, given as codes from 0."""
        codes = np.zeros(len(status), np.uint32) if strata is None else strata.astype(np.uint32)
        n_strata = int(codes.max()) + 1
        of_ends = take(codes, timeline.ends)
        first_slot = np.zeros(n_strata + 1, np.int64)
        slots = np.empty(len(of_ends), np.uint32)
        times = np.full(int(np.count_nonzero(status)) + n_strata, np.nan)
        _rank(timeline.bounds, timeline.times, timeline.is_event, of_ends, first_slot, slots, times)
        times = times[: first_slot[-1]]

        by_row = np.empty(2 * len(status), np.uint32)
        exit_, entry = by_row[: len(status)], by_row[len(status) :]
        if len(slots) == len(status):
            entry[:] = first_slot[codes]
        map_pieces(lambda own: by_row.put(timeline.ends[own], slots[own]), len(slots))
        is_event = status > 0
        # An interval shorter than the rounding tolerance is still at risk for its own event.
        entry[is_event & (entry == exit_)] -= 1

        rows = _sort_by_exit(entry, exit_, np.zeros(len(times) + 1, np.uint32))
        sorted_exit = take(exit_, rows)
        is_event = take(is_event, rows)
        n_tied = np.bincount(sorted_exit[is_event], minlength=len(times))
        return cls(rows, take(entry, rows), sorted_exit, is_event, first_slot, times, n_tied)

    @cached_property
    def event_rows(self) -> Ints:
        """The sorted rows that end in an event, in order of stratum and time."""
        return np.flatnonzero(self.is_event)

    @cached_property
    def event_slots(self) -> Ints:
        """The slot of each of ``event_rows``."""
        return self.exit[self.event_rows].astype(np.intp)

    @cached_property
    def n_at_risk(self) -> Ints:
        """The number of rows at risk at each slot."""
        counts = np.zeros(len(self.times), np.int64)
        _count_at_risk(self.entry, self.exit, counts)
        return counts

    @cached_property
    def by_entry(self) -> Ints:
        """The sorted rows, in order of ``entry``."""
        return _counting_sort(self.entry, np.zeros(len(self.times) + 1, np.uint32))

    @cached_property
    def first_row(self) -> Ints:
        """Stratum s has the sorted rows from ``first_row[s]`` up to ``first_row[s + 1]``."""
        return np.searchsorted(self.exit, self.first_slot.astype(self.exit.dtype))

    @cached_property
    def parts(self) -> list[tuple[slice, Ints]]:
        """Runs of whole strata, the longest first: each one's rows and its ``first_slot``."""
        if len(self.rows) < LONG:
            return [(slice(None), self.first_slot)]
        first_row = self.first_row
        marks = np.searchsorted(first_row, np.linspace(0, len(self.rows), _MOST_PARTS + 1)[1:-1])
        cuts = np.unique([0, *marks[first_row[marks] < len(self.rows)], len(first_row) - 1])
        runs = sorted(pairwise(cuts), key=lambda run: first_row[run[0]] - first_row[run[1]])
        return [(slice(first_row[a], first_row[b]), self.first_slot[a : b + 1]) for a, b in runs]

    def for_each_part(self, work: Callable[[slice, Ints], object]) -> None:
        """Call ``work`` on each of `parts`. Threads take the next one as they come free."""
        if len(self.parts) == 1:
            work(*self.parts[0])
            return
        waiting: SimpleQueue[tuple[slice, Ints] | None] = SimpleQueue()
        threads = range(min(thread_count(), len(self.parts)))
        for part in [*self.parts, *(None for _ in threads)]:
            waiting.put(part)
        map_in_threads(lambda _: [work(*part) for part in iter(waiting.get, None)], threads)

    def count_lone_events(self) -> int:
        """The events whose risk set holds nobody to compare them with."""
        return int(self.n_tied[self.n_at_risk == self.n_tied].sum())

    def sum_over_events(self, values: Floats) -> Floats:
        """Add up, slot by slot, a value for each of ``event_rows``."""
        return np.bincount(self.event_slots, values, len(self.times)).astype(float, copy=False)

    def unsort(self, values: Floats, n_rows: int) -> Floats:
        """Put values of the sorted rows in the data's order, with 0 for the rows left out."""
        placed = np.zeros((n_rows, *values.shape[1:]))
        placed[self.rows] = values
        return placed


@kernel
def _rank(
    bounds: Ints,
    distinct_times: Floats,
    is_event: Bools,
    stratum: Ints,
    first_slot: Ints,
    slots: Ints,
    slot_times: Floats,
) -> None:
    """Give each end the slot of its stratum's last event time at or before it."""
    n_strata = len(first_slot) - 1
    last_time = np.empty(n_strata, np.int64)
    current = np.empty(n_strata, np.int64)
    # The first pass counts each stratum's slots, and the second numbers them.
    for numbering in range(2):
        for s in range(n_strata):
            last_time[s] = -1
            current[s] = first_slot[s]
        for t in range(len(distinct_times)):
            for k in range(bounds[t], bounds[t + 1]):
                s = stratum[k]
                if is_event[k] and last_time[s] != t:
                    last_time[s] = t
                    current[s] += 1
                    if numbering:
                        slot_times[current[s]] = distinct_times[t]
            if numbering:
                for k in range(bounds[t], bounds[t + 1]):
                    slots[k] = current[stratum[k]]
        if not numbering:
            for s in range(n_strata):
                first_slot[s + 1] = first_slot[s] + current[s] + 1


@kernel
def _count_at_risk(entry: Ints, exit_: Ints, counts: Ints) -> None:
    for i in range(len(entry)):
        counts[exit_[i]] += 1
        counts[entry[i]] -= 1
    for j in range(len(counts) - 2, -1, -1):
        counts[j] += counts[j + 1]


@kernel
def _counting_sort(keys: Ints, place: Ints) -> Ints:
    """The stable order of some keys. ``place`` is zeroed scratch space."""
    for key in keys:
        place[key + 1] += 1
    for j in range(1, len(place)):
        place[j] += place[j - 1]
    order = np.empty(len(keys), np.uint32)
    for i in range(len(keys)):
        order[place[keys[i]]] = i
        place[keys[i]] += 1
    return order


@kernel
def _sort_by_exit(entry: Ints, exit_: Ints, place: Ints) -> Ints:
    """A counting sort of the rows that are ever at risk. ``place`` is zeroed scratch space."""
    for i in range(len(entry)):
        if entry[i] < exit_[i]:
            place[exit_[i] + 1] += 1
    for j in range(1, len(place)):
        place[j] += place[j - 1]
    rows = np.empty(place[-1], np.int64)
    for i in range(len(entry)):
        if entry[i] < exit_[i]:
            rows[place[exit_[i]]] = i
            place[exit_[i]] += 1
    return rows
