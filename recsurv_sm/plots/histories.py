"""A line for each subject: the time before entry, the follow-up and the episodes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import GREY, PALETTE, add_legend, axes_for, plain
from recsurv_sm.episodes.deaths import check_deaths
from recsurv_sm.episodes.rows import order_rows, overlapping_rows
from recsurv_sm.episodes.splitting import terminal_column
from recsurv_sm.formula import (
    Surv,
    as_frame,
    caller_env,
    make_groups,
    numeric_column,
    require_column,
    survival_response,
)
from recsurv_sm.plots.advice import ANY_PLOT
from recsurv_sm.plots.drawing import rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 60


@checks_options(advice=ANY_PLOT)
def event_histories(
    formula: str,
    data: Any,
    *,
    id: str,
    old_ind: str | None = None,
    subjects: int | Iterable[Any] | None = 30,
    seed: int | None = 0,
    max_prior: float | None = None,
    env: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Figure:
    """Each subject's follow-up, episodes and death, after the time at risk that nobody observed.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ 1"``. Only the response and ``terminal()`` are read.
        With ``Surv(time, status)`` a subject's rows are laid end to end, in their order.
    data : table
        The table that holds the formula's columns.
    id : str
        The column that identifies subjects.
    old_ind : str, optional
        The time at risk before entry, as in `rec_ev_fit`.
    subjects : int, list or None
        The size of a random sample, the ids to draw in their order, or None for everyone.
    seed : int, optional
        Chooses the sample.
    max_prior : float, optional
        Longer prior times are cut short, and their lengths are written beside them. By default
        none is cut, unless they would take over three quarters of the figure.
    env : dict, optional
        The variables that the formula may use; by default the caller's.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    if max_prior is not None and not (pd.api.types.is_number(max_prior) and max_prior > 0):
        raise DataError(f"max_prior must be a time over 0, not {max_prior!r}.")
    rows, ids = _read(formula, as_frame(data), id, old_ind, caller_env() if env is None else env)
    people = rows.groupby("subject").agg(
        entry=("start", "min"), exit=("stop", "max"), prior=("prior", "max")
    )
    people = people.iloc[_choose(people, ids, subjects, seed)].assign(line=lambda p: range(len(p)))
    rows = rows.join(people["line"], on="subject", how="inner")
    labelled = len(people) <= _MOST_LABELS
    figure, ax = axes_for(ax, figsize=(7, 1.6 + 0.15 * min(len(people), _MOST_LABELS)))
    width = 1.5 if labelled else 0.5

    key = {}
    if len(before := people[people["prior"] > 0]):
        if max_prior is None:
            span = people["exit"].max() - people["entry"].min()
            max_prior = span / 3 if 0 < 3 * span < before["prior"].max() else np.inf
        key["At risk, not observed"] = _draw_prior(ax, before, max_prior, width, labelled)
    key["Followed"] = ax.hlines(
        rows["line"], rows["start"], rows["stop"], PALETTE[0], linewidth=width, gid="followed"
    )
    events = rows[rows["status"] == 1]
    look = {"color": PALETTE[1], "markersize": 3 * width, "gid": "episodes"}
    (key["Episode"],) = ax.plot(events["stop"], events["line"], "o", **look)

    if len(deaths := rows[rows["death"] == 1]):
        look = {
            "color": "black",
            "markersize": 4 * width,
            "markeredgewidth": width,
            "gid": "deaths",
        }
        (key["Death"],) = ax.plot(deaths["stop"], deaths["line"], "x", **look)

    ax.set_yticks(*([people["line"], map(plain, ids[people.index])] if labelled else [[]]))
    ax.tick_params(axis="y", labelsize="x-small", length=0)
    share = f"{len(people):,} of {len(ids):,}" if len(people) < len(ids) else f"{len(ids):,}"
    ax.set(xlabel="Time", ylabel=f"{plain(id)} ({share})", ylim=(len(people), -1))
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4}
    add_legend(ax, list(key.values()), list(key), **place)
    return figure


def _read(
    formula: str, frame: pd.DataFrame, id: str, old_ind: str | None, env: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.Index]:
    """The rows that can be drawn, on one clock, and the ids that their ``subject`` points to."""
    has_right = not isinstance(formula, str) or "~" in formula
    formula = formula if has_right else f"{formula} ~ 1"
    response = survival_response(formula, frame, env)
    deaths = terminal_column(formula, frame, env)
    ids = require_column(frame, id, "id")
    prior = 0.0 if old_ind is None else np.abs(numeric_column(frame, old_ind, "old_ind", env))
    start, stop = response.start, response.stop
    if start is None:
        # After a gap of unknown length, the subject's later times are unknown too.
        stop = pd.Series(stop).groupby(ids.factorize()[0]).cumsum(skipna=False).to_numpy()
        start = stop - response.stop
    rows = pd.DataFrame({"start": start, "stop": stop, "status": response.status})
    known = rows.notna().all(axis=1).to_numpy() & ids.notna().to_numpy()
    if not known.any():
        raise DataError(f"No row has all of its times, its status and its {id}.")
    if not known.all():
        warn(f"Not drawn, for a missing time, status or {id}: {first_rows(frame.index[~known])}.")
    groups = make_groups(id, ids[known])
    rows = rows.assign(prior=prior, death=0.0 if deaths is None else deaths)
    rows = rows[known].assign(subject=groups.codes)
    drawn = Surv(*rows[["start", "stop", "status"]].to_numpy(float).T)
    least, most = (rows.groupby("subject")["prior"].agg(end) for end in ("min", "max"))
    if len(varies := groups.labels[most - least > 1e-9 * most]):
        raise DataError(
            f"{old_ind} changes within {first_rows(varies, 'subject')}. A subject has one time at "
            "risk before entry, the same in all of its rows."
        )
    if len(early := rows.index[overlapping_rows(drawn, groups.codes)]):
        raise DataError(
            f"A subject is at risk twice at once ({first_rows(frame.index[early])}). Give times on "
            "a clock that does not restart, or the gaps as Surv(time, status)."
        )
    if deaths is not None:
        index = frame.index[known]
        check_deaths(drawn, rows["death"].to_numpy(), groups.codes, groups.labels, index)
    return rows.iloc[order_rows(drawn, groups.codes)], groups.labels


def _choose(people: pd.DataFrame, ids: pd.Index, subjects: Any, seed: int | None) -> Any:
    """The positions of the subjects to draw, from the top."""
    if pd.api.types.is_list_like(subjects) and len(asked := pd.Index(list(subjects)).unique()):
        found = ids.astype(object).get_indexer(asked.astype(object))
        if (found < 0).any():
            raise DataError(f"The data have no {first_rows(asked[found < 0], 'subject')}.")
        return found
    if subjects is not None and not (pd.api.types.is_integer(subjects) and subjects > 0):
        raise DataError(f"subjects must be a number from 1 up, ids or None, not {subjects!r}.")
    if subjects is not None and subjects < len(people):
        people = people.iloc[np.random.default_rng(seed).choice(len(people), subjects, False)]
    began = people["entry"] - people["prior"].fillna(0)
    return people.index[np.lexsort((people.index, -people["exit"], began))]


def _draw_prior(ax: Any, people: pd.DataFrame, limit: float, width: float, labelled: bool) -> Any:
    left = people["entry"] - np.minimum(people["prior"], limit)
    cut = people["prior"] > limit
    look = {"linewidth": width * 0.7, "gid": "prior"}
    lines = ax.hlines(people["line"], left, people["entry"], GREY, ":", **look)
    ax.plot(left[cut], people["line"][cut], "<", color=GREY, markersize=2.5 * width)
    if labelled and cut.any():
        text = {"textcoords": "offset points", "ha": "right", "va": "center", "size": "x-small"}
        for x, y, length in zip(left[cut], people["line"][cut], people["prior"][cut], strict=True):
            ax.annotate(rounded(length), (x, y), (-5, 0), color=GREY, **text)
        ax.update_datalim([(left.min() - 0.06 * (people["exit"].max() - left.min()), 0)])
    return lines
