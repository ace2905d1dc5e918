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
class FollowUp:
    """Each subject's start of risk and (entry, exit], and the zero of the study's clock."""

    risk_start: Floats
    entry: Floats
    exit: Floats
    origin: float


def follow_up(subjects: Source, times: Mapping[str, Floats], dated: bool) -> FollowUp:
    """The part of each subject's time at risk that lies within the study."""
    n = len(subjects.frame)
    opens = times.get("study_start", np.array([-np.inf]))[0]
    closes = times.get("study_end", np.array([np.inf]))[0]
    if not opens < closes:
        raise DataError("study_start must be before study_end.")
    starts = [key for key in ("entry", "risk_start") if key in times]
    for key in starts:
        advice = "Fill it in, or leave those subjects out."
        if key == "risk_start" and "entry" in times:
            advice = "For a subject who was not at risk before entry, give the time of entry."
        subjects.refuse(~np.isfinite(times[key]), f"{key} is missing or infinite", advice)
    if starts:
        arrival = np.max([times[key] for key in starts], axis=0)
    elif dated and "study_start" not in times:
        raise DataError("Say when follow-up begins: give entry, risk_start or study_start.")
    else:
        arrival = np.full(n, opens if "study_start" in times else 0.0)

    leaves = times.get("exit", np.full(n, np.inf))
    if starts or "study_start" not in times:
        problem = f"exit is before {' or '.join(starts) or 'time 0'}"
        subjects.refuse(leaves < arrival, problem, "Correct the one that is wrong.")
    exit = np.fmin(leaves, closes)
    subjects.refuse(
        exit >= (_FAR_FUTURE if dated else np.inf),
        "follow-up has no end",
        "Give study_end for subjects whose exit is blank or far in the future.",
    )
    origin = opens if "study_start" in times else arrival.min() if dated else 0.0
    return FollowUp(times.get("risk_start", arrival), np.maximum(arrival, opens), exit, origin)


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
    """Whose episodes before entry are all on record."""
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
