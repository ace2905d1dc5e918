"""Risk sets in which the dead remain, with sums that take time in proportion to the rows.

A subject who died at D has the weight K(t) / K(D) at a later time t. So the dead of one *cell* (a
stratum of the baseline and of censoring) add up to K(t) times a running sum. Over a piece of time
in which neither factor changes, they act as one more row at risk.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.marginal.censoring import Stays, UnderObservation
from recsurv_sm.survival.follow_up import FollowUpRows
from recsurv_sm.survival.frailty.grouping import group_sums
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline
from recsurv_sm.survival.risk.sweeps import sum_at_risk, sum_while_at_risk


class RiskWithDead:
    """Weighted sums over the living and the dead. Values of rows are in the data's order."""

    def __init__(self, follow_up: FollowUpRows, strata: Ints, censoring_strata: Ints) -> None:
        self.follow_up = follow_up
        self.n_rows = len(strata)
        start, stop, times = _ranks(follow_up)
        stays, self._stay_rows = _stays(follow_up, start, stop, censoring_strata)
        self.censoring = UnderObservation(stays, len(times) + 1)
        if len(self.censoring.died_out):
            raise DataError(
                f"The last subject at risk died at time {times[self.censoring.died_out[0]]:g}, "
                "before others entered, so the chance of being alive later is estimated as 0. "
                "Begin the analysis at a later time, or use fewer censoring_strata."
            )
        pieces = self._cut_into_pieces(stop, strata, censoring_strata)

        # Half a rank keeps the row of a same-time event from being at risk at an earlier time.
        start = np.where(follow_up.has_length, start, stop - 0.5)
        status = np.append(follow_up.status, np.zeros(len(pieces[0])))
        timeline = Timeline.build(
            np.append(start, pieces[0]), np.append(stop, pieces[1]).astype(float), status, 0.0
        )
        self.sets = RiskSets.build(timeline, status, np.append(strata, pieces[2]))
        self.real = self.sets.n_tied > 0
        self.times = np.full(len(self.real), np.nan)
        self.times[self.real] = times[self.sets.times[self.real].astype(np.intp)]
        self.event_rows = self.sets.rows[self.sets.event_rows]
        self.events = self.sets.sum_over_events(follow_up.weights[self.event_rows])
        self._living_weights = np.where(follow_up.has_length, follow_up.weights, 0.0)

    def _cut_into_pieces(
        self, stop: Ints, strata: Ints, censoring_strata: Ints
    ) -> tuple[Ints, Ints, Ints]:
        """Lay out the pieces of each cell, and return their starts, stops and strata."""
        censoring, n_times = self.censoring, self.censoring.n_times
        # In Fine and Gray's model an episode leaves the risk sets, though it is no censoring.
        terminal = self.follow_up.terminal
        dead = np.flatnonzero([] if terminal is None else terminal)
        dead = dead[np.lexsort((stop[dead], censoring_strata[dead], strata[dead]))]
        opens = _differs(strata[dead]) | _differs(censoring_strata[dead])
        cell_of_dead = np.cumsum(opens) - 1
        leader = dead[opens]

        # A cell can be cut where K changes, or at its stratum's events. Take the fewer.
        events = np.flatnonzero(self.follow_up.status)
        event_keys = np.sort(strata[events].astype(np.int64) * n_times + stop[events])
        event_keys = event_keys[_differs(event_keys)]
        first_change, n_changes = _after(
            censoring.keys, censoring_strata[leader], stop[leader], n_times
        )
        first_event, n_events = _after(event_keys, strata[leader], stop[leader], n_times)
        count = np.minimum(n_changes, n_events)
        first = np.where(n_changes <= n_events, first_change, len(censoring.keys) + first_event)
        cell = np.repeat(np.arange(len(leader)), count)
        within = np.arange(len(cell)) - (np.cumsum(count) - count)[cell]
        ends = np.append(censoring.keys, event_keys)[first[cell] + within] % n_times
        begins = np.where(within == 0, stop[leader][cell], np.roll(ends, 1))

        dead_keys = cell_of_dead * n_times + stop[dead]
        piece_keys = cell * n_times + ends
        self._dead = dead
        self._dead_k = censoring.piece(censoring_strata[dead], stop[dead])
        self._dead_weights = self.follow_up.weights[dead] / censoring.observed[self._dead_k]
        self._piece_k = censoring.piece(censoring_strata[leader][cell], ends)
        self._dead_range = (np.flatnonzero(opens)[cell], np.searchsorted(dead_keys, piece_keys))
        self._piece_range = (
            np.searchsorted(piece_keys, dead_keys, side="right"),
            np.cumsum(count)[cell_of_dead],
        )
        return begins, ends, strata[leader][cell]

    def sum_at_risk(self, values: Floats, careful: bool) -> Floats:
        """For each slot, the weighted sum of a value over the living and the dead."""
        rows = np.append(self._living_weights * values, self._in_pieces(values))
        return sum_at_risk(self.sets, rows[self.sets.rows], careful)

    def sum_while_at_risk(self, steps: Floats, careful: bool) -> Floats:
        """For each row, the weighted sum of a value for each slot, after death too."""
        living, pieces = self._accumulate(steps, careful)
        living[self._dead] += self._after_death(pieces)
        return living

    def compensator_influence(self, values: Floats, steps: Floats, careful: bool) -> Floats:
        """Each row's influence on the sum over rows and slots of weight * value * step.

        That is the row's own part of the sum, and its influence on the weights of the dead.
        """
        living, pieces = self._accumulate(steps, careful)
        after_death = values[self._dead] * self._after_death(pieces)
        parts = living * values
        parts[self._dead] += after_death

        size = len(self.censoring.keys)
        slopes = group_sums(self._piece_k, self._in_pieces(values) * pieces, size)
        slopes -= group_sums(self._dead_k, after_death, size)
        parts[self._stay_rows] += self.censoring.influence(slopes)
        return parts

    def _in_pieces(self, values: Floats) -> Floats:
        """For each piece, the weighted sum of a value over the dead in it."""
        sums = _range_sums(self._dead_weights * values[self._dead], *self._dead_range)
        return self.censoring.observed[self._piece_k] * sums

    def _after_death(self, pieces: Floats) -> Floats:
        """For each of the dead, the weighted sum of a value over its pieces."""
        sums = _range_sums(self.censoring.observed[self._piece_k] * pieces, *self._piece_range)
        return self._dead_weights * sums

    def _accumulate(self, steps: Floats, careful: bool) -> tuple[Floats, Floats]:
        """The sum of the steps within each row, weighted, and within each piece."""
        sets = self.sets
        sums = sum_while_at_risk(sets, steps.copy(), careful, np.ones(len(sets.rows)))
        sums = sets.unsort(sums, self.n_rows + len(self._piece_k))
        return sums[: self.n_rows] * self._living_weights, sums[self.n_rows :]


def _ranks(follow_up: FollowUpRows) -> tuple[Ints, Ints, Floats]:
    """Each row's start and stop as ranks, and the time of each rank. Rank 0 is before them all."""
    timeline = follow_up.timeline
    n_rows = len(follow_up.subject)
    ranks = np.zeros(2 * n_rows, np.int64)
    sizes = np.diff(timeline.bounds).astype(np.intp)
    ranks[timeline.ends] = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    stop, start = ranks[:n_rows], ranks[n_rows:]
    return np.minimum(start, stop - 1), stop, np.append(-np.inf, timeline.times)


def _stays(follow_up: FollowUpRows, start: Ints, stop: Ints, strata: Ints) -> tuple[Stays, Ints]:
    """Rows joined where only an episode or a covariate parts them, and each stay's last row."""
    order = follow_up.order
    opens = _differs(follow_up.subject[order])
    opens |= _differs(strata[order]) | _differs(follow_up.weights[order])
    opens[1:] |= start[order[1:]] > stop[order[:-1]]
    first, last = order[opens], order[np.roll(opens, -1)]
    stays = Stays(
        start[first], stop[last], follow_up.died[last], follow_up.weights[last], strata[last]
    )
    return stays, last


def _differs(values: np.ndarray) -> np.ndarray:
    """Whether each value is the first, or is unlike the one before."""
    return np.append(True, values[1:] != values[:-1])[: len(values)]


def _after(keys: Ints, group: Ints, time: Ints, n_times: int) -> tuple[Ints, Ints]:
    """The position of each group's first key after a time, and the number of such keys."""
    origin = group.astype(np.int64) * n_times
    first = np.searchsorted(keys, origin + time, side="right")
    return first, np.searchsorted(keys, origin + n_times) - first


def _range_sums(values: Floats, first: Ints, after_last: Ints) -> Floats:
    running = np.append(0.0, np.cumsum(values))
    return running[after_last] - running[first]
