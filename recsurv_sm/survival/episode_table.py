"""Subjects, events and time at risk for each episode."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.episodes.rows import order_rows, overlapping_rows, time_tolerance
from recsurv_sm.formula import Design, Surv, as_frame
from recsurv_sm.survival.inputs import grouped_design, stratum_column, subjects_of, surv_of


@checks_options(advice=advice.ANY_MODEL)
def episode_table(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    missing: Literal["drop", "raise"] = "drop",
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Subjects, events and time at risk for each episode, which show where to set a limit.

    Episodes are counted from each subject's events, in order of time. If a subject's rows overlap,
    as they do in gap time, their order in the data is that order. Only observed episodes count, a
    second one on the same day included.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ 1"``. Variables on the right split the table.
    data : table
        The table that holds the formula's columns.
    id : str
        The column of subjects, unless the formula has ``cluster(id)``.
    missing : {"drop", "raise"}
        Whether rows with a missing value are dropped with a warning, or are an error.
    env : mapping, optional
        Variables and functions that the formula may use; by default the caller's.

    Returns
    -------
    DataFrame
        Indexed by ``episode``, from 1: ``earlier_episodes``, ``subjects``, ``events``,
        ``time_at_risk``, ``rate``, and ``events_from_here``, the events that the last stratum
        would hold if ``max_episode`` were this line's ``earlier_episodes``. With
        ``terminal(death)`` in the formula, there is a column ``deaths`` too.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> rows = {"id": [1, 1, 2], "start": [0, 3, 0], "stop": [3, 5, 7], "status": [1, 0, 0]}
    >>> rs.episode_table("Surv(start, stop, status) ~ 1", rows, id="id")["rate"].tolist()
    [0.1, 0.0]
    """
    design = grouped_design(
        formula, as_frame(data), id=id, missing=missing, env=env, same_time_events="all"
    )
    _warn_of_dropped_events(design)
    response = surv_of(design)
    start = 0 if response.start is None else response.start
    rows = pd.DataFrame(
        {
            "subject": subjects_of(design).codes,
            "events": response.status.astype(int),
            "time": response.stop - start,
        }
    )
    totals = {"subjects": ("subject", "nunique"), "events": ("events", "sum")}
    if design.terminal is not None:
        rows["deaths"] = design.terminal.astype(int)
        totals["deaths"] = ("deaths", "sum")
    keys = ["episode"]
    if design.strata is not None:
        rows["stratum"] = stratum_column(design.strata.labels, design.strata.codes)
        keys.insert(0, "stratum")

    rows = rows.iloc[_order_of_episodes(design)]
    rows = rows.assign(episode=rows.groupby("subject")["events"].cumsum() - rows["events"] + 1)
    table = rows.groupby(keys, observed=True).agg(**totals, time_at_risk=("time", "sum"))
    table.insert(0, "earlier_episodes", table.index.get_level_values("episode") - 1)
    backward = table["events"].iloc[::-1]
    if design.strata is not None:
        backward = backward.groupby("stratum", observed=True)
    return table.assign(
        rate=table["events"] / table["time_at_risk"], events_from_here=backward.cumsum()
    )


def _warn_of_dropped_events(design: Design) -> None:
    assert isinstance(design.whole_response, Surv)
    is_lost = design.whole_response.status == 1
    is_lost[design.rows] = False
    if is_lost.any():
        warn(
            f"The table leaves out the events in dropped rows ({first_rows(design.index[is_lost])})"
            ", so it numbers those subjects' later episodes lower than rec_ev_fit does."
        )


def _order_of_episodes(design: Design) -> Ints:
    """The rows in order of time, or as they stand if the clock restarts."""
    response, subjects = surv_of(design), subjects_of(design).codes
    if not len(overlapping_rows(response, subjects)):
        return order_rows(response, subjects)
    order = np.argsort(subjects, kind="stable")
    if response.start is None:
        return order
    above, below = order[:-1], order[1:]
    goes_back = response.start[below] < response.stop[above] - time_tolerance(response)
    goes_back &= (response.status[above] == 0) & (subjects[above] == subjects[below])
    if goes_back.any():
        rows = design.index[design.rows[np.sort(below[goes_back])]]
        warn(
            "Some subject is at risk twice at once, so the order of the rows is taken as that of "
            "the episodes. Yet the clock goes back without an event in "
            f"{first_rows(rows)}: correct the overlap, or the order."
        )
    return order
