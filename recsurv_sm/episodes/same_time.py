"""Events in rows of no length, as when a subject has two on one day.

A design drops such rows, since they are at risk for no time. A count of events can keep them, and
a model of hazards must say that it could not.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Bools, Ints
from recsurv_sm.base.errors import warn
from recsurv_sm.episodes.rows import time_tolerance
from recsurv_sm.formula import Design, Surv, dropped_note


def lost_events(design: Design) -> Ints:
    """The positions in the frame of the rows that have an event, and were dropped for no length."""
    rows = design.no_length_rows
    if not rows.size:
        return rows
    assert isinstance(design.whole_response, Surv)
    return rows[design.whole_response.status[rows] == 1]


def dropped_rows_note(design: Design) -> str | None:
    """`dropped_note`, and how many events were lost with the rows of no length."""
    note, count = dropped_note(design), len(lost_events(design))
    if not count:
        return note
    return (
        f"{note} {count:,} {'event was' if count == 1 else 'events were'} lost with the rows of no "
        "length, because an event needs time at risk. To count it, move it slightly later, such as "
        "by half a day."
    )


def warn_about_design(design: Design) -> None:
    """Warn of each doubt about the formula, and give `dropped_rows_note` if there is one."""
    for doubt in design.doubts:
        warn(doubt)
    if note := dropped_rows_note(design):
        warn(note)


def while_at_risk(design: Design, instant: Bools) -> Bools:
    """Whether each ``instant`` row falls in another row of the same cluster and stratum."""
    response = design.response
    assert isinstance(response, Surv) and response.start is not None and design.cluster is not None
    owner = design.cluster.codes.astype(np.int64)
    if design.strata is not None:
        owner = owner * len(design.strata.labels) + design.strata.codes
    # Just before its time, an instant sorts after the row that it ends and before the next one.
    just_before = response.stop - time_tolerance(response)
    order = np.lexsort((np.where(instant, just_before, response.start), owner))
    latest = np.maximum.accumulate(np.where(instant[order], 0, np.arange(len(order))))
    host = np.empty_like(order)
    host[order] = order[latest]
    inside = (owner[host] == owner) & (response.stop[host] >= just_before)
    return instant & ~instant[host] & inside
