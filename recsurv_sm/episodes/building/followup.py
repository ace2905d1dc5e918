"""When each subject is followed and each episode lasts, checked and as numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.episodes.building.sources import Source
from recsurv_sm.io.columns.cells import listed
from recsurv_sm.io.columns.levels import as_flag
from recsurv_sm.io.options import option

# 2099-01-01, in days since 1970. Later exits, such as 2099-12-31, stand for "still here".
_FAR_FUTURE = 47_117


@dataclass(frozen=True)
class Periods:
    """For each row of the subjects, its (entry, exit] within the study; empty if it has none."""

    subject: Ints
    entry: Floats
    exit: Floats
    risk_start: Floats
    """When the row's subject was first at risk."""
    death: Floats
    """When the row's subject died; infinite if that is not on record."""
    time_away: Floats
    """The time between the subject's earlier periods and this one, in which there was no risk."""
    origin: float
    """The zero of the study's clock."""


def read_periods(
    subjects: Source,
    ids: pd.Index,
    subject: Ints,
    times: Mapping[str, Floats],
    dated: bool,
    count_entry_day: bool,
) -> Periods:
    """The part of each subject's time at risk that lies within the study."""
    opens = times.get("study_start", np.array([-np.inf]))[0]
    closes = times.get("study_end", np.array([np.inf]))[0]
    if not opens < closes:
        raise DataError("study_start must be before study_end.")
    arrival = _arrivals(subjects, times, dated)
    leaves = np.fmin(times.get("exit", np.inf), np.full(len(subject), np.inf))
    death = _deaths(subjects, subject, times)
    starts = [key for key in ("entry", "risk_start") if key in times]
    if starts or "study_start" not in times:
        for name, time in (("exit", leaves), ("death", death)):
            problem = f"{name} is before {' or '.join(starts) or 'time 0'}"
            subjects.refuse(time < arrival, problem, "Correct the one that is wrong.")
    leaves = np.minimum(leaves, death)

    last_left = _previous_exits(subjects, ids, subject, arrival + count_entry_day, leaves)
    arrival = np.fmax(arrival, last_left)
    exit = np.minimum(leaves, closes)
    subjects.refuse(
        exit >= (_FAR_FUTURE if dated else np.inf),
        "follow-up has no end",
        "Give study_end for subjects whose exit is blank or far in the future.",
    )
    if "risk_start" in times:
        risk_start = _of_subject(subjects, subject, times["risk_start"], "risk_start")
        time_away = np.zeros(len(subject))
    else:
        risk_start = pd.Series(arrival).groupby(subject).transform("min").to_numpy()
        absences = pd.Series(np.nan_to_num(arrival - last_left)).iloc[np.argsort(arrival)]
        time_away = absences.groupby(subject[absences.index]).cumsum().sort_index().to_numpy()
    first_arrival = arrival.min() if dated else 0.0
    origin = opens if "study_start" in times else first_arrival
    entry = np.maximum(arrival, opens)
    return Periods(subject, entry, exit, risk_start, death, time_away, origin)


def _arrivals(subjects: Source, times: Mapping[str, Floats], dated: bool) -> Floats:
    """When each period begins, whether or not the study has."""
    starts = [key for key in ("entry", "risk_start") if key in times]
    for key in starts:
        advice = "Fill it in, or leave those subjects out."
        if key == "risk_start" and "entry" in times:
            advice = "For a subject who was not at risk before entry, give the time of entry."
        subjects.refuse(~np.isfinite(times[key]), f"{key} is missing or infinite", advice)
    if starts:
        return np.max([times[key] for key in starts], axis=0)
    if "study_start" in times:
        return np.full(len(subjects.frame), times["study_start"][0])
    if dated:
        raise DataError("Say when follow-up begins: give entry, risk_start or study_start.")
    return np.zeros(len(subjects.frame))


def _deaths(subjects: Source, subject: Ints, times: Mapping[str, Floats]) -> Floats:
    if "death" not in times:
        return np.full(len(subject), np.inf)
    given = times["death"]
    if np.array_equal(np.unique(given[~np.isnan(given)]), [0, 1]):
        raise DataError(
            "The column of death holds only 0 and 1. It must hold the date or time of death, and "
            "be blank for those who are not known to have died."
        )
    return np.fmin(_of_subject(subjects, subject, given, "death"), np.inf)


def _of_subject(subjects: Source, subject: Ints, values: Floats, name: str) -> Floats:
    """A time of which a subject has just one, though some of its rows may leave it blank."""
    earliest = pd.Series(values).groupby(subject).transform("min").to_numpy()
    problem = f"{name} is not the same in all of a subject's rows,"
    subjects.refuse(values > earliest, problem, "Correct the one that is wrong.")
    return earliest


def _previous_exits(
    subjects: Source, ids: pd.Index, subject: Ints, arrival: Floats, leaves: Floats
) -> Floats:
    """The end of the same subject's period before each one; NaN for a first period."""
    order = np.lexsort((arrival, subject))
    same = np.diff(subject[order]) == 0
    earlier, later = order[:-1][same], order[1:][same]
    overlaps = (arrival[later] < leaves[earlier]) | (arrival[later] == arrival[earlier])
    faulty = np.unique(subject[later[overlaps]])
    subjects.refuse(
        np.isin(subject, faulty),
        f"an id occurs more than once ({listed(ids[faulty], 3)})",
        "The periods overlap. Give a subject a second row only for a return, with an entry after "
        "the first row's exit. Put covariates that change in the table of changes.",
    )
    previous = np.full(len(subject), np.nan)
    previous[later] = leaves[earlier]
    return previous


def episode_ends(
    episodes: Source, subject: Ints, times: Mapping[str, Floats], missing_end: str
) -> Floats:
    """When each episode ends: at infinity if it is still going on."""
    onset = times["onset"]
    end = times.get("end", onset)
    blank = np.isnan(end)
    episodes.refuse(np.isinf(onset), "onset is infinite", "Correct it.")
    episodes.refuse(np.isnan(onset) & ~blank, "there is an end but no onset", "Fill it in.")
    episodes.refuse(end < onset, "end is before onset", "Correct the one that is wrong.")
    if missing_end == "onset":
        return np.where(blank, onset, end)
    # A second record of the same onset, such as a discharge note, can give the end.
    end = np.where(blank, pd.Series(end).groupby([subject, onset]).transform("max"), end)
    blank = np.isnan(end)
    last_onset = pd.Series(onset).groupby(subject).transform("max").to_numpy()
    episodes.refuse(
        blank & (onset < last_onset) & (subject >= 0),
        "an episode has no end, though the subject has a later one,",
        f"Fill it in, or give {option('missing_end', 'onset')} to let such episodes take no time.",
    )
    return np.where(blank, np.inf, end)


def complete_records(subjects: Source, complete_history: Any) -> Bools:
    """For each row of the subjects, whether the episodes before entry are all on record."""
    if isinstance(complete_history, bool | np.bool_):
        return np.full(len(subjects.frame), complete_history)
    column = subjects.column(complete_history, "complete_history")
    answers = as_flag(column)
    if answers is None:
        raise DataError(
            f"Column {complete_history!r} should say yes or no, but has "
            f"{listed(column.dropna().unique())}."
        )
    return answers.to_numpy() == 1
