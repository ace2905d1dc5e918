"""Cases that would count in incidence one way and in survival another.

The estimate is incidence times survival, so it is right only if both describe the same cases.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, collect_warnings, first_rows, warn
from recsurv_sm.registry.cases.vital_status import MONTH, DeathDates, SurvivalTimes, VitalStatus
from recsurv_sm.registry.models.survival import BuiltInSurvival, Survival
from recsurv_sm.survival.group_tests import survdiff

_EARLY_DAYS = (1, 2, 3, 7)
_TOO_RARE = 1e-4
# Fewer cases than this share of the registry move the estimate too little for a warning.
_SHARE_THAT_MATTERS = 0.01
_ROWS_AVERAGED = 2000


def died_at_entry(
    entry: Floats,
    deaths: DeathDates | None,
    died: Bools,
    follow_up: SurvivalTimes | None,
    index: float,
) -> Bools:
    """The cases that are alive on no date, such as those found by a death certificate.

    No survival curve here drops at time 0. Given a short time instead, they bend the whole curve.
    """
    unknown = np.full(len(entry), np.nan)
    elapsed = unknown if deaths is None else deaths.day - entry
    time = unknown if follow_up is None else follow_up.time
    # A row whose time and dates are far apart stays, to be refused by the check of times.
    agree = ~(np.abs(time - elapsed) > MONTH)
    counted = (entry < index) & (entry + elapsed > index)
    return died & ((elapsed == 0) | (time == 0)) & agree & ~counted


def report_deaths_at_entry(labels: pd.Index) -> list[str]:
    if not len(labels):
        return []
    message = (
        f"The cases in {first_rows(labels)} died on the day of entry, so they are alive on no "
        "date. The models of incidence and of survival are both fitted without them."
    )
    warn(message)
    return [message]


def report_mismatches(
    frame: pd.DataFrame,
    survival: Survival | None,
    entry: Floats,
    vital: VitalStatus | None,
    inside: Bools,
) -> list[str]:
    """Warn of rows that make the survival model unlike the cases that incidence counts."""
    if survival is None:
        return []
    modelled = frame[survival.covars].notna().all(axis=1).to_numpy()
    if follow_up := survival.follow_up:
        modelled = modelled & np.isfinite(follow_up.time + follow_up.status)
    if vital is not None:
        time, status = vital.last_day - entry, vital.died.astype(float)
    elif follow_up:
        time, status = follow_up.time, follow_up.status
    else:
        return []

    notes = []
    if longer := _difference(time, status, inside & ~modelled, inside & modelled):
        notes.append(
            f"The cases in {first_rows(frame.index[inside & ~modelled])} add to incidence, but "
            f"have gaps that keep them out of the survival model. They live "
            f"{'longer' if longer > 0 else 'less long'} than the rest, so the estimate is likely "
            f"to be too {'low' if longer > 0 else 'high'}. Fill in their times and statuses, and "
            "give a missing covariate a level of its own."
        )
    if longer := _difference(time, status, ~inside & modelled, inside & modelled):
        notes.append(
            f"The cases in {first_rows(frame.index[~inside & modelled])} are outside the "
            f"registry's period, but are in the survival model. They live "
            f"{'longer' if longer > 0 else 'less long'} than the rest. If that comes from how "
            "they were registered, as when only survivors were, the estimate is too "
            f"{'high' if longer > 0 else 'low'}: remove them."
        )
    notes += _early_deaths(frame, survival, time, status, modelled)
    for note in notes:
        warn(note)
    return notes


def _difference(time: Floats, status: Floats, some: Bools, rest: Bools) -> int:
    """1 if ``some`` clearly live longer than the rest, -1 if less long, and otherwise 0."""
    known = np.isfinite(status)
    some, rest = some & known, rest & known
    if not rest.any() or some.sum() < _SHARE_THAT_MATTERS * rest.sum():
        return 0
    both = some | rest
    # Where times are missing, all share one, and the test compares the proportions who died.
    time = time[both] if np.isfinite(time[both]).all() else np.ones(both.sum())
    rows = pd.DataFrame({"time": time, "status": status[both], "some": some[both]})
    try:
        with collect_warnings():
            test = survdiff("Surv(time, status) ~ some", rows, env={})
    except DataError:  # As when nobody has died, so that there is nothing to compare.
        return 0
    if not test.pvalue < _TOO_RARE:
        return 0
    of_some = test.table.iloc[-1]
    return int(np.sign(of_some["expected"] - of_some["observed"]))


def _early_deaths(
    frame: pd.DataFrame, survival: Survival, time: Floats, status: Floats, modelled: Bools
) -> list[str]:
    """A note if deaths are heaped in the first days, and the model cannot follow that."""
    if isinstance(survival, BuiltInSurvival) and len(survival.model.knots):
        return []  # A curve with knots bends near the heap, and leaves the later years alone.
    n_cases, died = int(modelled.sum()), modelled & (status == 1)
    in_first_month = np.sum(died & (time <= MONTH))
    for days in _EARLY_DAYS:
        early = died & (time <= days)
        # A heap is more than even a steep curve gives: one whose deaths grow as the root of time.
        if stats.binom.sf(early.sum() - 1, in_first_month, np.sqrt(days / MONTH)) >= _TOO_RARE:
            continue
        rows = np.flatnonzero(modelled)[:: -(-n_cases // _ROWS_AVERAGED)]
        subjects, times = survival.subjects(frame.iloc[rows]), np.full(len(rows), float(days))
        alive = survival.probability(survival.fit, subjects, times)
        expected = n_cases * (1 - np.nanmean(alive))
        matters = early.sum() - expected > max(_SHARE_THAT_MATTERS * n_cases, expected / 2)
        if matters and stats.poisson.sf(early.sum() - 1, expected) < _TOO_RARE:
            return [
                f"{early.sum():,} cases died by day {days} ({first_rows(frame.index[early])}), "
                f"where the survival model expects {expected:,.0f}. They bend the whole fitted "
                "curve, so the estimate may be far out. They add almost nothing to prevalence: "
                "remove them from data, or try dist='spline'."
            ]
    return []
