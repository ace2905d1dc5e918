"""`make_episodes`: the analysis table, from a table of subjects and a table of episodes."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.episodes.building.changes import current_values
from recsurv_sm.episodes.building.followup import complete_records, episode_ends, read_periods
from recsurv_sm.episodes.building.layout import Dated, Layout
from recsurv_sm.episodes.building.report import EpisodeReport, exceptions, outcomes
from recsurv_sm.episodes.building.sources import Source, link, read_times, study_limit, subject_ids
from recsurv_sm.io.threads import one_at_a_time

_DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_BEGINNINGS = ("entry", "risk_start", "study_start", "complete_from")
_ADVICE = {
    **dict.fromkeys(["data", "data1"], "The tables are called subjects and episodes."),
    **dict.fromkeys(["data2", "events"], "The table of events is called episodes."),
    **dict.fromkeys(["event", "event_col"], "Name the column of the events' times with onset."),
    **dict.fromkeys(
        ["start", "tstart"], "Give entry for the start of follow-up, or onset for an episode's."
    ),
    **dict.fromkeys(
        ["stop", "tstop"], "Give exit for the end of follow-up, or end for an episode's."
    ),
    **dict.fromkeys(["id_col", "by"], "Name the column that links the tables with id."),
    **dict.fromkeys(["terminal", "death_date", "died"], "Name the date of death with death."),
    "tdc": "Give covariates that change in the table of changes.",
    "gap": "The result has gap_start and gap_stop. For time out of risk, give washout.",
    **dict.fromkeys(
        ["format", "date_format"], "Dates are read in any usual spelling; see dayfirst."
    ),
}


@checks_options(advice=_ADVICE)
@one_at_a_time()
def make_episodes(
    subjects: Any,
    episodes: Any,
    *,
    id: str = "id",
    onset: str = "onset",
    end: str | None = None,
    entry: str | None = None,
    exit: str | None = None,
    risk_start: str | None = None,
    death: str | None = None,
    study_start: Any = None,
    study_end: Any = None,
    changes: Any = None,
    change_date: str = "date",
    complete_history: bool | str = False,
    complete_from: Any = None,
    washout: float = 0,
    missing_end: Literal["ongoing", "onset"] = "ongoing",
    count_entry_day: bool = False,
    unit: Literal["days", "weeks", "months", "years"] = "days",
    dayfirst: bool | None = None,
    return_report: bool = False,
) -> Any:
    """Build (start, stop] rows from a table of subjects and a table of their episodes.

    Times are all dates, in any usual spelling, or all numbers on one clock. A subject is followed
    from the latest of `entry`, `risk_start` and `study_start` to the earliest of `exit`, `death`
    and `study_end`, and is not at risk during an episode. Episodes that share an onset or overlap
    are joined. Each row that is joined or left out is counted in a warning, or in the report.

    Parameters
    ----------
    subjects : DataFrame, or a Polars or Arrow table
        One row for each subject, and one more for each return after leaving. All its columns are
        copied to the result.
    episodes : DataFrame, or a Polars or Arrow table
        One row for each episode.
    id : str
        The column that identifies the subject, in every table.
    onset, end : str
        The columns of `episodes` with each one's beginning and, optionally, its last day.
    entry, exit : str, optional
        The columns of `subjects` with the beginning and end of each one's observation. A blank
        exit means `study_end`. Numeric times with no beginning of any kind run from 0.
    risk_start : str, optional
        The column of `subjects` that says when risk began; by default, `entry`.
    death : str, optional
        The column of `subjects` with the date of death, blank for the others. A death during an
        episode keeps its date only without `end` and `washout`; see the Notes.
    study_start, study_end : date, str or number, optional
        The limits of the study.
    changes : DataFrame, or a Polars or Arrow table, optional
        Covariates that change: the id, the date, and a column of new values for each covariate,
        blank where it does not change. Earlier values come from the same column of `subjects`.
    change_date : str
        The column of `changes` with the time after which the new values hold.
    complete_history : bool or str
        Whether `episodes` holds every episode before entry; or a yes/no column of `subjects`.
    complete_from : date, str or number, optional
        When records began. The history is complete for subjects whose risk began then or later.
    washout : float
        How long after an episode's end the subject is still not at risk: days, for dates.
    missing_end : {"ongoing", "onset"}
        Whether an episode with a blank end lasts until exit, or takes no time.
    count_entry_day : bool
        Whether the day of entry is itself at risk, as day 1. By default it is time 0, as in R.
    unit : {"days", "weeks", "months", "years"}
        The unit of the result, for dates. A year is 365.25 days, and a month a twelfth of that.
    dayfirst : bool, optional
        Whether ``03/04/2020`` is 3 April. By default the other dates must settle it.
    return_report : bool
        Return the report too, and do not warn of what it says.

    Returns
    -------
    table : DataFrame
        The id; ``start`` and ``stop``, from the subject's entry; ``status``; ``episode``, the
        observed episode that the subject is at risk of, from 1; ``calendar_start`` and
        ``calendar_stop``, from the study's start; ``gap_start`` and ``gap_stop``, from the last
        return to risk; ``risk_bef``, whether at risk before entry; ``prior_time``, for how long;
        ``known_prior``, the episodes before entry, or NaN if unknown; ``min_prior``, those on
        record; with `death`, ``death``, which is 1 in the row that ends in it; and the covariates.
    report : EpisodeReport
        What became of each row given. Only with `return_report`.

    Raises
    ------
    DataError
        If the tables contradict themselves, as with an end before its onset or a repeated subject.

    Notes
    -----
    Time is the difference of two dates, as in R's ``tmerge``. The day of entry is time 0, so an
    episode on that day is not an event. One on the day of exit or of death is. The clocks keep
    running during an episode and an absence. Episodes are not subtracted from ``prior_time``, as
    most are unknown; absences are, unless `risk_start` is given.

    Each episode has the first of these outcomes that applies:

    - ``unknown id``, ``no onset``, ``subject not followed``, ``after death``, ``after exit``:
      left out.
    - ``same day``, ``overlapping``: joined to an earlier episode. The later end holds.
    - ``before risk began``: it begins before `risk_start`, and is not counted.
    - ``known prior``: it begins by entry, and the history is complete.
    - ``at entry``, ``before entry``: the same, and the history is not complete. It counts in
      ``min_prior`` if risk began before entry.
    - ``while away``: it begins between two periods, and is not counted.
    - ``event with no end``, ``event``.

    A row of `subjects` is ``followed``, ``returned`` or ``died``; or it has no rows, with
    ``no time in the study`` or ``always in an episode``. No row covers an episode, so a death
    during one is marked on the row that ends at its onset: ``died in an episode``. That is
    too early, and always gives a warning. A row from the onset to the death would be no remedy:
    only those about to die would then be at risk during an episode.

    A change is ``applied``, ``in force at entry`` or ``after exit``. Its value holds after its
    date, so it never explains an event on the same day.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> staff = {"id": [1], "hired": ["2019-12-01"]}
    >>> leaves = {"id": [1], "onset": ["2020-01-11"], "end": ["2020-01-15"]}
    >>> study = {"study_start": "2020-01-01", "study_end": "2020-02-01"}
    >>> table = rs.make_episodes(staff, leaves, end="end", entry="hired", **study)
    >>> table[["start", "stop", "status", "episode", "prior_time"]]
       start  stop  status  episode  prior_time
    0    0.0  10.0       1        1        31.0
    1   14.0  31.0       0        2        31.0
    """
    check_choice("unit", unit, _DAYS_IN)
    check_choice("missing_end", missing_end, ("ongoing", "onset"))
    check_choice("dayfirst", dayfirst, (True, False, None))
    if not isinstance(washout, Real) or not 0 <= washout < np.inf:
        raise DataError(f"washout must be a number, zero or more, not {washout!r}.")
    if exit is None and study_end is None:
        raise DataError("Say when follow-up ends: give exit, study_end or both.")
    people, records = Source.of("subjects", subjects), Source.of("episodes", episodes)
    updates = Source.of("changes", {id: [], change_date: []} if changes is None else changes)
    if people.frame.empty:
        raise DataError("The table of subjects has no rows.")
    ids, subject = subject_ids(people, id)
    whose_episode = link(records, id, ids)
    whose_change = link(updates, id, ids)

    of_subjects = {"entry": entry, "exit": exit, "risk_start": risk_start, "death": death}
    columns = {
        **_columns(people, of_subjects),
        **_columns(records, {"onset": onset, "end": end}),
        **_columns(updates, {"change_date": change_date}),
    }
    limits = {"study_start": study_start, "study_end": study_end, "complete_from": complete_from}
    times, dated = _read_times(columns, limits, dayfirst, count_entry_day, unit)
    updates.refuse(~np.isfinite(times["change_date"]), "the date is missing", "Fill it in.")
    periods = read_periods(people, ids, subject, times, dated, count_entry_day)
    ends = episode_ends(records, whose_episode, times, missing_end)
    complete = complete_records(people, complete_history)
    if complete_from is not None:
        complete |= periods.risk_start >= times["complete_from"]

    layout = Layout(
        periods,
        Dated(whose_episode, times["onset"]),
        ends + washout,
        Dated(whose_change, times["change_date"]),
        complete,
    )
    report = EpisodeReport(
        outcomes(people.frame.index, layout.subject_rules(death is not None), "followed"),
        outcomes(
            records.frame.index,
            layout.episode_rules(death is not None, risk_start is not None, count_entry_day),
            "event",
        ),
        outcomes(updates.frame.index, layout.change_rules(), "applied"),
    )
    if not len(layout.rows.start):
        raise DataError(f"No subject has any time at risk. {exceptions(report)}")

    on_record = report.episodes.isin(["known prior", "at entry", "before entry"]).to_numpy()
    made = layout.clocks(_DAYS_IN[unit]) | layout.past(whose_episode[on_record], _DAYS_IN[unit])
    if death is not None:
        made["death"] = layout.ends_in_death.astype(np.int64)
        _warn_of_misplaced_deaths(layout, people.frame.index, " days" if dated else "")
    covariates = _covariates(people, updates, [id, change_date], layout)
    table = _assemble(made, covariates, id, set(of_subjects.values()))
    if return_report:
        return table, report
    if said := exceptions(report):
        warn(f"{said} For every row's outcome, give return_report=True.")
    return table


def _warn_of_misplaced_deaths(layout: Layout, index: pd.Index, unit: str) -> None:
    """The report names these subjects too, but does not say what that does to an analysis."""
    periods, too_early = layout.misplaced_deaths()
    if not len(periods):
        return
    is_lost = np.isinf(too_early)
    faults = []
    if not is_lost.all():
        moved = too_early[~is_lost]
        faults.append(
            f"{len(moved):,} marked at the episode's onset, up to {moved.max():g}{unit} too early"
        )
    if is_lost.any():
        faults.append(f"{is_lost.sum():,} left out, for lack of any time at risk before it")
    warn(
        f"No row covers an episode, so a death during one cannot keep its date: "
        f"{'; '.join(faults)} ({first_rows(index[periods])} of subjects). This biases survival, "
        "and any model with terminal(). For those, make the rows without end and washout: every "
        "death then keeps its date, and time in an episode counts as time at risk."
    )


def _columns(source: Source, names: Mapping[str, str | None]) -> dict[str, pd.Series]:
    return {key: source.column(name, key) for key, name in names.items() if name is not None}


def _read_times(
    columns: Mapping[str, pd.Series],
    limits: Mapping[str, Any],
    dayfirst: bool | None,
    count_entry_day: bool,
    unit: str,
) -> tuple[dict[str, Floats], bool]:
    """Every time as a number, under its argument's name; and whether they are dates."""
    given = {key: study_limit(key, value) for key, value in limits.items() if value is not None}
    times, dated = read_times(columns, given, dayfirst)
    if not dated and (count_entry_day or unit != "days"):
        raise DataError("count_entry_day and unit apply to dates, and these times are numbers.")
    if count_entry_day:
        times |= {key: times[key] - 1 for key in _BEGINNINGS if key in times}
    return times, dated


def _covariates(people: Source, updates: Source, keys: list[str], layout: Layout) -> pd.DataFrame:
    """The subjects' columns for each row made, with the changes applied."""
    covariates = people.frame.iloc[layout.rows.period].reset_index(drop=True)
    for name in updates.frame.columns.drop(keys, errors="ignore"):
        baseline = people.column(name, "a covariate") if name in people.frame else None
        covariates[name] = current_values(
            updates, name, layout.changed, layout.calendar, layout.rows, baseline
        )
    return covariates


def _assemble(
    made: Mapping[str, np.ndarray], covariates: pd.DataFrame, id: str, times: set[str | None]
) -> pd.DataFrame:
    """The id, the new columns and the covariates, none of which hides another."""
    if id in made:
        raise DataError(f"The id cannot be called {id!r}, as one of the new columns is. Rename it.")
    for name in [name for name in made if name in covariates]:
        spare = f"{name}_subject"
        while spare in covariates:
            spare += "_"
        covariates = covariates.rename(columns={name: spare})
        if name not in times:
            warn(f"The covariate {name!r} is renamed {spare!r}, as a new column has its name.")
    is_id = covariates.columns.astype(str) == str(id)
    parts = [covariates.loc[:, is_id], pd.DataFrame(made), covariates.loc[:, ~is_id]]
    return pd.concat(parts, axis=1)
