"""The order of each subject's rows, and whether one row follows on from another.

``subjects`` has a code for each row, and rows with a negative code belong to nobody. Two times are
the same if they are within `time_tolerance`, which is the rule by which risk sets tie them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.formula import Surv
from recsurv_sm.numerics.times import rounding_tolerance


def time_tolerance(response: Surv) -> float:
    """How far apart two of these times can be, and differ only by rounding."""
    known = response.stop[~np.isnan(response.stop)]
    return rounding_tolerance(np.sort(known)) if known.size else 0.0


def order_rows(response: Surv, subjects: Ints, ties: Sequence[Floats | Bools] = ()) -> Ints:
    """The rows by subject, then by time, then by each of ``ties``, and then as they stand.

    The gaps of ``Surv(time, status)`` say nothing of order, so there time plays no part.
    """
    keys = [subjects, *ties]
    if response.start is not None:
        keys.insert(1, _midpoints(response.start, response.stop, subjects))
    order = np.arange(len(subjects)) if _in_order(keys) else np.lexsort(keys[::-1])
    return order[np.count_nonzero(subjects < 0) :]


def _in_order(keys: Sequence[Floats | Ints | Bools]) -> bool:
    """Most data are sorted already, and to check is many times as fast as to sort."""
    tied = np.ones(max(len(keys[0]) - 1, 0), dtype=bool)
    for key in keys:
        if (tied & ~(key[1:] >= key[:-1])).any():
            return False
        tied &= key[1:] == key[:-1]
    return True


def _midpoints(start: Floats, stop: Floats, subjects: Ints) -> Floats:
    """Midpoints order rows without regard to rounding, even those of no length."""
    middle = (np.fmin(start, stop) + np.fmax(start, stop)) / 2
    undated = np.isnan(middle)
    if not undated.any():
        return middle
    # A row without times follows its subject's previous row in the data.
    order = np.argsort(subjects, kind="stable")
    dated = order[latest_marked(~undated[order])]
    follows = (subjects[dated] == subjects[order]) & ~undated[dated]
    middle[order] = np.where(follows, middle[dated], -np.inf)
    return middle


def latest_marked(marks: Bools) -> Ints:
    """For each position, the last marked one at or before it."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), 0))


def neighbours(response: Surv, subjects: Ints) -> tuple[Ints, Ints]:
    """Each pair of rows that follow one another within a subject: the earlier, and the later.

    Rows of no length are passed over.
    """
    order = order_rows(response, subjects)
    if response.start is not None:
        order = order[(response.stop - response.start > time_tolerance(response))[order]]
    same = subjects[order[:-1]] == subjects[order[1:]]
    return order[:-1][same], order[1:][same]


def overlapping_rows(response: Surv, subjects: Ints) -> Ints:
    """The rows that begin before the same subject's previous row has ended.

    With ``Surv(time, status)`` every row begins at 0.
    """
    earlier, later = neighbours(response, subjects)
    start = 0.0 if response.start is None else response.start[later]
    return np.sort(later[start < response.stop[earlier] - time_tolerance(response)])
