"""Dates as whole days since 1970, and the period in which a registry took in cases."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice, first_rows, warn
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import require_column
from recsurv_sm.survival.parametric.dates import YEAR, as_days

# A Poisson process goes this many mean waits without a case about once in a thousand times.
_WAITS_BY_CHANCE = 7


def column_days(frame: pd.DataFrame, name: str, role: str, dayfirst: bool | None) -> Floats:
    """A column of dates, NaN where missing. Times of day are ignored."""
    return as_days(require_column(frame, name, role), dayfirst)


def entry_days(frame: pd.DataFrame, name: str, dayfirst: bool | None) -> Floats:
    """The dates of entry, which every case must have: leaving one out would lower the count."""
    entry = column_days(frame, name, "the entry date", dayfirst)
    if not len(entry):
        raise DataError("The registry has no rows.")
    if np.isnan(entry).any():
        raise DataError(
            f"Column {name!r} has no date in {first_rows(frame.index[np.isnan(entry)])}. Fill in "
            "the entry dates, or remove those rows, knowing that the cases will go uncounted."
        )
    return entry


def day_of(value: Any, argument: str, dayfirst: bool | None = None) -> float:
    """One date, given as text or as a date."""
    check_choice("dayfirst", dayfirst, [True, False, None])
    if isinstance(value, str | datetime.date | np.datetime64):
        try:
            day = as_days(pd.Series([value], name=argument), dayfirst)[0]
        except DataError:
            day = np.nan
        if np.isfinite(day):
            return float(day)
    raise DataError(
        f"{argument} must be one date, and {value!r} cannot be read as just one. Write a day that "
        "exists as year-month-day, such as '2013-01-30', or pass dayfirst=True or dayfirst=False."
    )


def as_date(day: float) -> pd.Timestamp:
    return pd.Timestamp(np.datetime64(int(day), "D"))


def as_dates(days: Floats) -> Any:
    return np.floor(days).astype("datetime64[D]").astype("datetime64[s]")


def date_text(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def calendar_year(day: Floats | float) -> Ints:
    days = np.asarray(np.floor(day), dtype=np.int64).astype("datetime64[D]")
    return days.astype("datetime64[Y]").astype(int) + 1970


def new_years_day(year: Ints | int) -> Floats:
    years = (np.asarray(year) - 1970).astype("datetime64[Y]")
    return years.astype("datetime64[D]").astype(np.int64).astype(float)


def add_years(day: float, years: float) -> float:
    """The same day in another year (28 February for a missing 29th), then any part year."""
    whole = int(years)
    moved = as_date(day) + pd.DateOffset(years=whole)
    return day + (moved - as_date(day)).days + round((years - whole) * YEAR)


@stored("registry_period", "start end")
@dataclass(frozen=True)
class Period:
    """The first and last days on which a case would have been registered."""

    start: float
    end: float

    def holds(self, entry: Floats) -> Bools:
        return (entry >= self.start) & (entry <= self.end)

    def __str__(self) -> str:
        return f"{date_text(self.start)} to {date_text(self.end)}"


def longest_wait(entry: Floats) -> float:
    """The most days that a Poisson process with these entries could go without one."""
    return float(_WAITS_BY_CHANCE * np.ptp(entry) / len(entry))


def _usual_step(entry: Floats) -> float:
    """Some registries date every case to the middle of its month, or of its year."""
    distinct = np.unique(entry)
    return float(np.median(np.diff(distinct))) if len(distinct) > 1 else 0


def chance_gap(entry: Floats) -> float:
    """The most days that could pass without a case in a registry that is still open."""
    return max(longest_wait(entry), _usual_step(entry))


def registry_period(entry: Floats, start: Any, end: Any, dayfirst: bool | None) -> Period:
    """The dates given, or else those of the first and last entries."""
    period = Period(
        entry.min() if start is None else day_of(start, "registry_start_date", dayfirst),
        entry.max() if end is None else day_of(end, "registry_end_date", dayfirst),
    )
    inside = entry[period.holds(entry)]
    if not len(inside):
        raise DataError(
            f"No case entered in the registry's period, {period}: the entries run from "
            f"{Period(entry.min(), entry.max())}. Check registry_start_date and registry_end_date."
        )
    if max(inside.min() - period.start, period.end - inside.max()) > 2 * chance_gap(inside) + 31:
        warn(
            f"The registry's period is given as {period}, but its entries run only from "
            f"{Period(inside.min(), inside.max())}. The rest is taken to have had no cases."
        )
    step = _usual_step(inside)
    if (start is None or end is None) and step > max(longest_wait(inside), np.ptp(inside) / 100, 7):
        warn(
            f"The entry dates are rounded, to about {step:.0f} days. The registry's period, "
            f"{period}, is then too short, which raises the incidence rate. Give its true first "
            "and last days as registry_start_date and registry_end_date."
        )
    return period


def strays(day: Floats) -> Bools:
    """The few days, if any, that a long gap parts from the rest."""
    low, high = np.quantile(day, [0.02, 0.98], method="nearest")
    reach = 0.1 * (high - low) + 2 * chance_gap(day[(day >= low) & (day <= high)]) + 31
    dates = np.unique(day)
    after_gap, before_gap = dates[1:][np.diff(dates) > reach], dates[:-1][np.diff(dates) > reach]
    stray = day < after_gap[after_gap <= low].max(initial=-np.inf)
    stray |= day > before_gap[before_gap >= high].min(initial=np.inf)
    return stray & (len(day) >= 50)


def warn_of_stray_entries(entry: Floats, period: Period, labels: pd.Index, column: str) -> None:
    """One mistyped year stretches the period, and so lowers the rate of incidence."""
    if (stray := strays(entry)).any():
        warn(
            f"Column {column!r} has dates far from the others in {first_rows(labels[stray])}. They "
            f"stretch the registry's period to {period}, which lowers the incidence rate. Correct "
            "them, or give registry_start_date and registry_end_date."
        )


def rows_in_period(entry: Floats, period: Period, labels: pd.Index, column: str) -> Bools:
    """Which rows entered while the registry was complete, with a warning about the others."""
    inside = period.holds(entry)
    if not inside.all():
        warn(
            f"Column {column!r} is outside the registry's period, {period}, in "
            f"{first_rows(labels[~inside])}. They add nothing to incidence or to counts."
        )
    warn_of_stray_entries(entry[inside], period, labels[inside], column)
    return inside
