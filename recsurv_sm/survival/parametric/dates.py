"""Dates as whole days since 1970, and ages in years: what a life table is read by."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice, first_rows, refuse_rows
from recsurv_sm.formula import require_column
from recsurv_sm.io.columns.cells import MISSING_WORDS, Cells
from recsurv_sm.io.columns.dates import local_dates, to_dates

YEAR = 365.25


def as_days(column: pd.Series, dayfirst: bool | None) -> Floats:
    """Dates in any spelling, NaN where missing. Times of day are ignored."""
    check_choice("dayfirst", dayfirst, [True, False, None])
    if pd.api.types.is_datetime64_any_dtype(column):
        dates = local_dates(column)
    else:
        cells = Cells.of(column, str(column.name))
        blank = cells.where(lambda cell: isinstance(cell, str) and cell.lower() in MISSING_WORDS)
        dates = to_dates(cells.without(blank), dayfirst)
    days = dates.to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))


def decimal_year(day: Floats) -> Floats:
    """Days since 1970 as years such as 2012.5, to within a day."""
    return 1970 + (day + 0.5) / YEAR


def years_of_entry(frame: pd.DataFrame, name: str, dayfirst: bool | None) -> Floats:
    """A column of dates or of years, as decimal years. A whole year stands for its middle."""
    if name not in frame.columns:
        raise DataError(
            f"The life table is by calendar year, and there is no column {name!r}. Name the "
            "column of dates or years of diagnosis with incident_column."
        )
    column = require_column(frame, name, "incident_column")
    if not pd.api.types.is_numeric_dtype(column):
        return decimal_year(as_days(column, dayfirst))
    year = column.to_numpy(float, na_value=np.nan)
    refuse_rows(
        (year < 1700) | (year > 2300),
        frame.index,
        f"Column {name!r} holds a number that is no calendar year",
        "Give dates, or years such as 2012.",
    )
    return np.where(year % 1 == 0, year + 0.5, year)


def ages_in_years(frame: pd.DataFrame, name: str) -> Floats:
    """A column of ages at entry, NaN where missing."""
    column = require_column(frame, name, "age_column")
    age = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = column.notna().to_numpy() & ~((age >= 0) & (age <= 130))
    if wrong.any():
        raise DataError(
            f"Column {name!r} must hold age at entry in years, from 0 to 130, and does not in "
            f"{first_rows(frame.index[wrong])}. Name the right column with age_column."
        )
    return age
