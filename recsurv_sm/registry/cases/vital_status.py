"""Who in a registry was alive when, and whether its survival times agree with its dates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, collect_warnings, first_rows, warn
from recsurv_sm.formula import require_column
from recsurv_sm.registry.cases.days import chance_gap, column_days, date_text, strays
from recsurv_sm.survival.parametric.dates import YEAR

_UNITS = {"years": YEAR, "months": YEAR / 12, "weeks": 7}
MONTH = 31
# Databases write a day in the year 9999 for "none" or "not known".
_NO_DATE = np.datetime64("9999-01-01", "D").astype(int)


@dataclass(frozen=True)
class SurvivalTimes:
    """A survival model's response for every row of the registry, NaN where it is missing."""

    name: str
    time: Floats
    status: Floats

    def take(self, rows: Bools) -> SurvivalTimes:
        return SurvivalTimes(self.name, self.time[rows], self.status[rows])


@dataclass(frozen=True)
class DeathDates:
    """The registry's column of dates of death or last follow-up, NaN where there is none."""

    column: str
    day: Floats

    @classmethod
    def read(
        cls, frame: pd.DataFrame, column: str, entry: Floats, dayfirst: bool | None
    ) -> DeathDates:
        day = column_days(frame, column, "death_column", dayfirst)
        if (early := day < entry).any():
            raise DataError(
                f"Column {column!r} is before the date of entry in "
                f"{first_rows(frame.index[early])}. Correct those dates."
            )
        return cls(column, np.where(day >= _NO_DATE, np.nan, day))


@dataclass(frozen=True)
class VitalStatus:
    """Each case's day of death or last follow-up, and the day up to which deaths are recorded.

    ``grace`` is how many days past ``end`` the records may still be complete.
    """

    last_day: Floats
    died: Bools
    end: float
    grace: float

    def known_on(self, day: float) -> bool:
        return day <= self.end + self.grace


def vital_status(
    frame: pd.DataFrame,
    entry: Floats,
    deaths: DeathDates,
    status_column: str | None,
    follow_up: SurvivalTimes | None,
    end: float | None,
    index: float,
) -> VitalStatus:
    """Put dates and status together. Follow-up ends on ``end``, or else on the last date known."""
    status, dated = _status(frame, deaths, status_column, follow_up), np.isfinite(deaths.day)
    if (unknown := np.isnan(status) & dated).any():
        raise DataError(
            f"The status is missing in {first_rows(frame.index[unknown])}, so {deaths.column!r} "
            "could be a date of death or of last follow-up. Fill it in."
        )
    if (undated := (status == 1) & ~dated).any():
        raise DataError(
            f"Column {deaths.column!r} has no date for the deaths in "
            f"{first_rows(frame.index[undated])}. Fill in the dates."
        )
    died, last_day = status == 1, deaths.day
    if follow_up is not None:
        last_day = np.where(dated, last_day, entry + follow_up.time.round())
    seen, grace = np.fmax(last_day, entry), 1.0
    if end is None:
        end = float(seen.max())
        _warn_of_late_dates(seen, last_day[~died], index, frame.index)
        # Several living cases that share the last date show when follow-up was closed.
        if np.sum((last_day == end) & ~died) < 2:
            grace = max(chance_gap(seen), grace)
    elif end < entry.max():
        raise DataError(
            f"follow_up_end_date, {date_text(end)}, is before the entry dates in "
            f"{first_rows(frame.index[entry > end])}."
        )
    vital = VitalStatus(np.where(np.isnan(last_day), end, last_day), died, end, grace)
    _warn_of_late_deaths(vital, index, frame.index)
    return vital


def _warn_of_late_dates(seen: Floats, living: Floats, index: float, labels: pd.Index) -> None:
    """One late date extends follow-up for everyone, so that nobody is projected."""
    day, cases = np.unique(living[np.isfinite(living)], return_counts=True)
    shared = day[cases >= max(len(living) / 4, 5)]
    closed = shared[-1] if len(shared) else seen[~strays(seen)].max()
    if min(index, seen.max()) > closed + MONTH:
        warn(
            f"Follow-up seems to have closed on {date_text(closed)}, but there are later dates in "
            f"{first_rows(labels[seen > closed])}. All deaths are taken to be recorded up to the "
            f"last, {date_text(seen.max())}; if they are not, the estimate is too high. Correct "
            "those dates, or give follow_up_end_date."
        )


def _warn_of_late_deaths(vital: VitalStatus, index: float, labels: pd.Index) -> None:
    """Deaths that are known after the living were last seen would be taken off twice."""
    late = vital.died & (vital.last_day > vital.end) & (vital.last_day <= index)
    followed_on = vital.last_day[~vital.died] > vital.end
    if late.any() and not vital.known_on(index) and 2 * followed_on.sum() < len(followed_on):
        warn(
            f"There are deaths after follow_up_end_date, {date_text(vital.end)}, in "
            f"{first_rows(labels[late])}. Projecting the living from that day allows for such "
            "deaths again, so the estimate is too low. Censor those cases on that day."
        )


def known_deaths(
    frame: pd.DataFrame,
    deaths: DeathDates | None,
    column: str | None,
    follow_up: SurvivalTimes | None,
) -> Bools:
    """Who has died, as `vital_status` will read it. The warnings are left to that."""
    if deaths is None:
        return np.zeros(len(frame), dtype=bool) if follow_up is None else follow_up.status == 1
    with collect_warnings():
        return _status(frame, deaths, column, follow_up) == 1


def _status(
    frame: pd.DataFrame, deaths: DeathDates, column: str | None, follow_up: SurvivalTimes | None
) -> Floats:
    if column is None and follow_up is not None:
        _warn_of_other_status(frame, follow_up.status)
        return follow_up.status
    if column is None and "status" not in frame.columns:
        return _status_from_dates(deaths)
    values = require_column(frame, column or "status", "status_column")
    status = _numbers(values)
    if (wrong := values.notna().to_numpy() & ~np.isin(status, (0, 1))).any():
        raise DataError(
            f"Column {values.name!r} must be 1 for a death and 0 otherwise, and is not in "
            f"{first_rows(frame.index[wrong])}. Recode it, or name another with status_column."
        )
    return status


def _status_from_dates(deaths: DeathDates) -> Floats:
    """Every date is a death, which is believable only if the living have none."""
    dated = np.isfinite(deaths.day)
    advice = "Name the column that tells deaths from last follow-up with status_column."
    if dated.all():
        raise DataError(f"Every row has a date in {deaths.column!r}. {advice}")
    on_last_day = np.sum(deaths.day == deaths.day[dated].max(initial=-np.inf))
    if dated.mean() > 0.9 or on_last_day >= max(dated.sum() / 5, 5):
        warn(
            f"{dated.sum():,} of {len(dated):,} rows have a date in {deaths.column!r}, and all are "
            f"taken as deaths. Do the living have dates too? {advice}"
        )
    return dated.astype(float)


def _warn_of_other_status(frame: pd.DataFrame, modelled: Floats) -> None:
    """A model of deaths from one cause would have those who died of others counted as alive."""
    if "status" not in frame.columns:
        return
    status = _numbers(require_column(frame, "status", "status_column"))
    both = np.isfinite(status + modelled)
    differ = both & (status != modelled)
    # Where every row differs, the formula reads this column the other way round.
    if np.isin(status[both], (0, 1)).all() and 0 < differ.sum() < both.sum():
        warn(
            f"The survival model's status differs from column 'status' in "
            f"{first_rows(frame.index[differ])}, and the count follows the model's. Prevalence "
            "needs deaths from all causes, in both. Name the count's column with status_column."
        )


def _numbers(values: pd.Series) -> Floats:
    return pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)


def check_times(
    follow_up: SurvivalTimes, entry: Floats, deaths: DeathDates | None, labels: pd.Index
) -> None:
    """Survival times must be in days: those between the dates, if there are dates."""
    name, time = follow_up.name, follow_up.time
    elapsed = np.full(len(time), np.nan) if deaths is None else deaths.day - entry
    if deaths is None or np.isnan(elapsed).all():
        if 20 * np.nanmax(time) < np.ptp(entry):
            raise DataError(
                f"{name!r} must be in days, but its largest value is {np.nanmax(time):g} (in "
                f"{first_rows(labels[time == np.nanmax(time)])}) and entries span "
                f"{np.ptp(entry):,.0f} days. If it is in years, multiply it by 365.25; if it is in "
                "days, give death_column to confirm that."
            )
        return
    gap = np.abs(time - elapsed)
    # Allow for counting both end days, and for years of 365 days.
    if not (off := gap > 1.5 + 0.002 * elapsed).any():
        return
    ratio = np.median(elapsed[off] / np.maximum(time[off], 1e-9))
    units = [unit for unit, days in _UNITS.items() if abs(ratio / days - 1) < 0.2]
    serious = gap > MONTH
    rows = serious if serious.any() else off
    fault = (
        f"{name!r} is not the number of days from entry to {deaths.column!r} in "
        f"{first_rows(labels[rows])}: the first has {time[rows][0]:g} where its dates are "
        f"{elapsed[rows][0]:g} days apart."
    )
    if units and off.sum() > np.isfinite(gap).sum() / 2:
        raise DataError(f"{fault} It seems to be in {units[0]}: multiply it by {_UNITS[units[0]]}.")
    if serious.any():
        raise DataError(f"{fault} Correct the times or the dates.")
    warn(f"{fault} The count uses the dates, and the survival model the times.")
