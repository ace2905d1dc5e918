"""Counting each subject's episodes, and restarting its clock at each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows, refuse_rows
from recsurv_sm.episodes.rows import latest_marked, neighbours, order_rows, overlapping_rows
from recsurv_sm.episodes.subjects import Subjects
from recsurv_sm.formula import Surv


@dataclass(frozen=True)
class Episodes:
    """Where each row of a frame stands in its subject's history. Dropped rows take part too."""

    order: Ints
    """The rows that have an id, by subject and then time."""
    seen: Floats
    """For each row, the episodes between entry and its start; NaN if that is unknown."""
    origin: Floats
    """For each row, when its episode's clock started."""
    warnings: tuple[str, ...]


def order_episodes(
    response: Surv, subjects: Subjects, running: Floats | None, name: str | None, index: pd.Index
) -> Episodes:
    """``running`` is the caller's own count of episodes, from the column called ``name``."""
    warnings = _undated_warnings(response, subjects, index)
    event = response.status == 1
    order = order_rows(response, subjects.codes, [] if running is None else [running, event])
    # From here, arrays follow that order.
    event = event[order]
    subject = subjects.codes[order]
    first = np.append(True, subject[1:] != subject[:-1])[: len(order)]
    unsure = np.isnan(response.status[order]) & ~np.roll(first, -1)
    if running is not None:
        # Where the status is missing, a rise in the running count shows that there was an event.
        rise = np.roll(running[order], -1) - running[order]
        event |= unsure & (rise > 0)
        unsure &= np.isnan(rise)
    begins_episode = first | np.roll(event, 1)

    before = np.cumsum(event) - event
    seen = np.full(len(index), np.nan)
    seen[order] = before - before[latest_marked(first)]
    if running is not None:
        seen = _from_running(running, seen, order, first, name, index, warnings)
    if unsure.any():
        warnings.append(_missing_status_warning(index[order[unsure]], name))

    origin = np.zeros(len(index))
    if response.start is None:
        warnings += _gap_warnings(response, order, first, begins_episode, index)
    else:
        _check_overlap(response, subjects, index)
        start = _known_starts(response.start[order], response.stop[order], first)
        origin[order] = start[latest_marked(begins_episode)]
    return Episodes(order, seen, origin, tuple(warnings))


def _known_starts(start: Floats, stop: Floats, first: Bools) -> Floats:
    """Ordered rows' starts. A missing one is the previous stop, or else the next known time."""
    if not np.isnan(start).any():
        return start
    previous_stop = np.where(first, np.nan, np.roll(stop, 1))
    start = np.where(np.isnan(start), previous_stop, start)
    return pd.Series(np.where(np.isnan(start), stop, start)).bfill().to_numpy()


def _missing_status_warning(rows: pd.Index, running_name: str | None) -> str:
    problem = f"The status is missing in {first_rows(rows)}."
    if running_name is None:
        return (
            f"{problem} The subject's later episodes are counted as if there was no event there; "
            "prev_ep can say otherwise."
        )
    return (
        f"{problem} {running_name} (prev_ep) is missing there or in the next row, so the gap clock "
        "runs on as if there was no event."
    )


def _gap_warnings(
    response: Surv, order: Ints, first: Bools, begins_episode: Bools, index: pd.Index
) -> list[str]:
    """Signs that the times of ``Surv(time, status)`` are not the gaps between episodes."""
    warnings = []
    # Among true gaps, a rise from each row to the next has a chance of a half or less.
    rises = np.diff(response.stop[order])[~first[1:]] > 0
    if len(rises) >= 20 and rises.all():
        warnings.append(
            "With Surv(time, status) each time is the length of a gap, yet every subject's "
            "times rise from row to row. If they run from entry, give Surv() the start too."
        )
    resumed = ~begins_episode & (np.roll(response.status[order], 1) == 0)
    if resumed.any():
        warnings.append(
            "With Surv(time, status) each row is an episode, yet a censored row is followed "
            f"by another of its subject ({first_rows(index[order[resumed]])}). If episodes are "
            'split into rows, write Surv(start, stop, status) with time_scale="gap"; if the '
            "rows are out of order, sort them or give prev_ep."
        )
    return warnings


def _undated_warnings(response: Surv, subjects: Subjects, index: pd.Index) -> list[str]:
    if response.start is None:
        return []
    undated = np.isnan(response.start) & np.isnan(response.stop)
    undated &= (response.status == 1) & (subjects.codes >= 0)
    if not undated.any():
        return []
    return [
        f"An event has neither a start nor a stop ({first_rows(index[undated])}). It is "
        "counted as an episode that follows its subject's previous row in the data."
    ]


def _from_running(
    running: Floats,
    counted: Floats,
    order: Ints,
    first: Bools,
    name: str | None,
    index: pd.Index,
    warnings: list[str],
) -> Floats:
    """The caller's count, from 0."""
    if np.isnan(running[order]).all():
        raise DataError(f"{name} (prev_ep) is missing in every row.")
    # Where the first rows' counts are missing, the later ones still show the base.
    base = max(min(np.nanmin(running[order]), np.nanmin((running - counted)[order])), 0)
    if np.nanmin(running[order]) == 1 and not np.isnan(running[order[first]]).any():
        base = 1
    if base > 1:
        raise DataError(
            f"{name} (prev_ep) must count the observed episodes from 0 or from 1, but it starts at "
            f"{base:.0f}. Episodes known to precede entry go in known_prior."
        )
    falls = ~first & (running[order] < np.roll(running[order], 1))
    advice = "It must be a running count of each subject's episodes."
    refuse_rows(falls, index[order], f"{name} (prev_ep) falls as time goes on,", advice)
    differs = np.abs(running - base - counted) > 0
    if differs.any():
        warnings.append(
            f"{name} (prev_ep) differs from the count of the subject's earlier events in "
            f"{first_rows(index[differs])}. It is used as given; leave it out to count the events."
        )
    return np.where(np.isnan(counted), np.nan, running - base)


def _check_overlap(response: Surv, subjects: Subjects, index: pd.Index) -> None:
    later = overlapping_rows(response, subjects.codes)
    if later.size:
        previous, following = neighbours(response, subjects.codes)
        both = np.union1d(previous[np.isin(following, later)], later)
        who = first_rows(subjects.ids[np.unique(subjects.codes[both])], "subject")
        raise DataError(
            f"Intervals overlap within {subjects.ids.name}, for {who} ({first_rows(index[both])}). "
            "A subject's rows must follow one another on one clock; for gap time, keep that clock "
            'and pass time_scale="gap".'
        )
