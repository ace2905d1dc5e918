"""Checking the ``terminal()`` column, which marks the row that ends in a subject's death."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.episodes.rows import order_rows, time_tolerance
from recsurv_sm.formula import Surv


def check_deaths(
    response: Surv,
    death: Floats,
    subjects: Ints,
    ids: pd.Index,
    index: pd.Index,
    order: Ints | None = None,
) -> None:
    """Refuse a column that is not binary, a second death, and follow-up after a death.

    A row can end in both an episode and a death. Either can also stand in a row of no length, at
    the time of the other.

    Parameters
    ----------
    response, death
        For every row of the frame, dropped or not, with NaN where a value is missing.
    subjects : ndarray of int
        Each row's position in ``ids``, or -1.
    ids, index : pandas.Index
        The labels of the subjects and of the rows.
    order : ndarray of int, optional
        The rows in order, if that is not `order_rows`.
    """

    def refuse(faulty: Bools, problem: str, advice: str) -> None:
        faulty = faulty & (subjects >= 0)
        if faulty.any():
            who = first_rows(ids[np.unique(subjects[faulty])], "subject")
            raise DataError(f"{problem} for {who} ({first_rows(index[faulty])}). {advice}")

    advice = "It must be 1 on the row that ends in death, and 0 on all of the subject's other rows."
    died = (death == 1) & (subjects >= 0)
    refuse((death != 0) & (death != 1) & ~np.isnan(death), "terminal() is not 0 or 1", advice)
    n_deaths = np.bincount(subjects[died], minlength=len(ids) + 1)
    refuse(died & (n_deaths[subjects] > 1), "terminal() marks more than one death", advice)

    tolerance = time_tolerance(response)
    limit = np.full(len(ids) + 1, np.inf)
    if response.start is None:
        order = order_rows(response, subjects) if order is None else order
        rank = np.zeros(len(subjects))
        rank[order] = np.arange(len(order))
        limit[subjects[died]] = rank[died]
        after = (rank > limit[subjects]) & (response.stop > tolerance)
    else:
        limit[subjects[died]] = response.stop[died]
        after = np.fmax(response.start, response.stop) > limit[subjects] + tolerance
    refuse(after, "Follow-up goes on after a death", "Remove those rows, or correct terminal().")


def deaths_in_used_rows(response: Surv, death: Floats, subjects: Ints, rows: Ints) -> Floats:
    """For each of the ``rows`` that a model uses, 1 if it ends in death and otherwise 0.

    A death in a dropped row of no length goes to the used row that ends at the same time. The
    other arguments are as in `check_deaths`.
    """
    if response.start is None:  # Here a row of no length is not dropped.
        return (death[rows] == 1).astype(float)
    died = (death == 1) & (subjects >= 0)
    time_of_death = np.full(subjects.max() + 2, np.inf)
    time_of_death[subjects[died]] = response.stop[died]
    distance = np.abs(response.stop[rows] - time_of_death[subjects[rows]])
    return (distance <= time_tolerance(response)).astype(float)
