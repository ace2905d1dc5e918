"""Dates in the usual spellings, read without guessing the order of day and month."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.io.columns.cells import Cells
from recsurv_sm.io.options import option

# Microseconds reach 9999-12-31, which staff lists use for "still here"; nanoseconds do not.
DATE_TYPE = "datetime64[us]"

EXCEL_ORIGIN = dt.datetime(1899, 12, 30)
# A workbook may count from this day instead, as Excel for the Mac did.
ORIGIN_1904 = dt.datetime(1904, 1, 1)
# Where a table's `attrs` say so, for serial numbers that are read as dates later.
COUNTS_FROM_1904 = "counts_from_1904"

# Serials from 1906 to 2099. Smaller numbers are more likely years or counts of days, and larger
# ones a code such as 202003.
_FIRST_SERIAL, _LAST_SERIAL, _SERIAL_OF_9999 = 2201, 73051, 2958465
_SERIAL_OF_1927 = 10_000
# R's, Stata's and SAS's numbers for today's dates are, as Excel's serials, earlier than this.
_SERIAL_OF_1982 = 30_000
_CENTURY_PIVOT = 30
_FEW_DATES = 3

# English, Spanish, Catalan, Portuguese, French, Italian, German and Dutch, without accents.
_MONTH_NAMES = (
    "january enero gener janeiro janvier gennaio januar janner januari",
    "february febrero febrer fevereiro fevrier febbraio februar februari",
    "march marzo marc marco mars marz mrz maart mrt",
    "april abril avril aprile",
    "may mayo maig maio mai maggio mei",
    "june junio juny junho juin giugno juni",
    "july julio juliol julho juillet luglio juli",
    "august agosto agost aout augustus",
    "september septiembre setembre setembro septembre settembre",
    "october octubre outubro octobre ottobre oktober",
    "november noviembre novembre novembro",
    "december diciembre desembre dezembro decembre dicembre dezember",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}

_CLOCK = re.compile(
    r"(?:t|,? |:)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.? ?m\.?)?"
    r" ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年] ?(\d\d?) ?[-/.月] ?(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4}|\d\d)\.?")
_GAP, _NAME, _DAY = r"(?: de | of |[-/., ]{0,2})", r"(?P<m>[a-z]{3,10})", r"(?P<d>\d\d?)"
_ORDINAL, _YEAR = r"(?:st|nd|rd|th|er)?", r"(?P<y>\d{4}|\d\d)"
_WITH_MONTH_NAME = (
    re.compile(_DAY + _ORDINAL + _GAP + _NAME + _GAP + _YEAR),
    re.compile(_NAME + _GAP + _DAY + _ORDINAL + r"[-/., ]{1,2}" + _YEAR),
    re.compile(r"(?P<y>\d{4})" + _GAP + _NAME + _GAP + _DAY),
)
_ISO = re.compile(r"[1-9]\d{3}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_NUMBER = re.compile(r"\d{4,8}(?:[.,]\d+)?")


class Reading(NamedTuple):
    """What a cell means if days come first, and if months do; None where that is no date."""

    day_first: dt.datetime | None
    month_first: dt.datetime | None
    short_year: bool = False


def local_dates(column: pd.Series) -> pd.Series:
    """Datetimes without their time zone, so that each stays on its calendar day."""
    if isinstance(column.dtype, pd.ArrowDtype):
        # On Arrow's types, pandas drops a zone by going to UTC, and fails on a plain date.
        moments = column.array.__arrow_array__().to_pandas(date_as_object=False)
        column = moments.set_axis(column.index).rename(column.name)
    return column.dt.tz_localize(None).astype(DATE_TYPE)


def from_seconds(seconds: pd.Series, origin: str = "1970-01-01") -> pd.Series:
    """The moments some seconds after an origin; missing where the number is infinite or absurd."""
    known = seconds.abs() < 1e12
    micro = (seconds.where(known, 0).astype(float) * 1e6).round().to_numpy(dtype=np.int64)
    return pd.Series(np.datetime64(origin, "us") + micro.view("m8[us]"), seconds.index).where(known)


def to_dates(
    cells: Cells,
    dayfirst: bool | None,
    order_elsewhere: Callable[[], bool | None] = lambda: None,
    advice: Callable[[Any], str] = lambda cell: "",
    *,
    expect_serials: bool = False,
    from_1904: bool = False,
) -> pd.Series:
    """Read cells as dates, asking ``order_elsewhere`` only if they leave the order open.

    A column of serial numbers is reported, unless they are expected and look like Excel's.
    """
    if (stamps := _iso_dates(cells.values)) is not None:
        return cells.spread(stamps, np.datetime64("NaT", "us"), DATE_TYPE)
    written = [read_date(value) for value in cells.values]
    origin = ORIGIN_1904 if from_1904 else EXCEL_ORIGIN
    readings = [
        reading or read_serial(value, origin)
        for reading, value in zip(written, cells.values, strict=True)
    ]
    unreadable = np.array([r is None or not (r.day_first or r.month_first) for r in readings])
    if not any(written) and not unreadable.any() and _all_early(readings):
        unreadable[:] = True
    if unreadable.any():
        raise DataError(
            f"Column {cells.name!r} should hold dates, but has {cells.show(unreadable)}. Write "
            f"dates like 2020-01-31.{advice(cells.pick(unreadable)[0])}"
        )
    known = [reading for reading in readings if reading is not None]
    side = 0 if _settle_order(cells, known, dayfirst, order_elsewhere) else 1
    stamps = np.array([reading[side] for reading in known], dtype=DATE_TYPE)
    short = np.array([reading.short_year for reading in known])
    if short.any():
        warn(
            f"Column {cells.name!r} has two-digit years ({cells.show(short)}). They are read as "
            f"{1900 + _CENTURY_PIVOT} to {1999 + _CENTURY_PIVOT}, as Excel reads them: the "
            f"first is {np.datetime_as_string(stamps[short][0], 'D')}."
        )
    _report_serials(cells, written, stamps, expect_serials)
    return cells.spread(stamps, np.datetime64("NaT", "us"), DATE_TYPE)


def order_shown(cells: Iterable[Any]) -> bool | None:
    """True if some of these dates can only be day first, False if month first; else None."""
    readings = filter(None, map(read_date, cells))
    orders = {r.month_first is None for r in readings if bool(r.day_first) != bool(r.month_first)}
    return orders.pop() if len(orders) == 1 else None


def read_date(cell: Any) -> Reading | None:
    """The readings of a date object, or of text in the shape of a date; otherwise None."""
    if isinstance(cell, str):
        return _read_text(cell) if 6 <= len(cell) <= 60 else None
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if not isinstance(cell, dt.date):
        return None
    clock = cell.time() if isinstance(cell, dt.datetime) else dt.time()
    moment = dt.datetime.combine(dt.date(cell.year, cell.month, cell.day), clock)
    return Reading(moment, moment)


def read_serial(cell: Any, origin: dt.datetime = EXCEL_ORIGIN) -> Reading | None:
    """The date that an Excel serial number, or a number like 20200131, stands for."""
    if isinstance(cell, str) and _NUMBER.fullmatch(cell):
        cell = float(cell.replace(",", "."))
    if not isinstance(cell, Real) or not 0 < cell < 1e8:  # type: ignore[operator]
        return None
    number = float(cell)
    moment: dt.datetime | None = None
    serial = number + (origin - EXCEL_ORIGIN).days
    if _FIRST_SERIAL <= serial < _LAST_SERIAL or serial == _SERIAL_OF_9999:
        moment = EXCEL_ORIGIN + dt.timedelta(seconds=round(serial * 86400))
    elif number.is_integer() and (1850_00_00 < number < 2200_00_00 or number == 9999_12_31):
        digits = int(number)
        moment = _moment(digits // 10_000, digits // 100 % 100, digits % 100, dt.timedelta())
    return None if moment is None else Reading(moment, moment)


def _iso_dates(values: list[Any]) -> np.ndarray | None:
    if not all(isinstance(value, str) and _ISO.fullmatch(value) for value in values):
        return None
    try:
        return np.array(values, dtype=DATE_TYPE)
    except ValueError:  # such as 30 February, which the slower reading will name
        return None


def _report_serials(
    cells: Cells, written: list[Reading | None], stamps: np.ndarray, expected: bool
) -> None:
    """Say how a column of mostly numbers was read, as each program counts from its own origin."""
    numbers = np.array([reading is None for reading in written])
    serials = np.array([float(str(cell).replace(",", ".")) for cell in cells.pick(numbers)])
    counted = serials <= _SERIAL_OF_9999
    if 2 * counted.sum() <= len(written):
        return
    if not expected or np.median(serials[counted]) < _SERIAL_OF_1982:
        days = stamps[numbers][counted].astype("datetime64[D]")
        warn(
            f"Column {cells.name!r} holds numbers, which are read as Excel's dates: from "
            f"{days.min()} to {days.max()}. If they count from another day, as R's, Stata's and "
            "SAS's do, write them as dates."
        )


def _all_early(readings: list[Reading | None]) -> bool:
    """Whether a column of numbers is too small throughout to be serials."""
    limit = EXCEL_ORIGIN + dt.timedelta(days=_SERIAL_OF_1927)
    return all(r and r.day_first and r.day_first < limit for r in readings)


def _read_text(text: str) -> Reading | None:
    if not text.isascii():
        plain = unicodedata.normalize("NFKD", text)
        text = "".join(letter for letter in plain if not unicodedata.combining(letter))
    text, clock = _split_clock(_WEEKDAY.sub("", text.strip().lower()))
    if found := _YEAR_FIRST.fullmatch(text):
        moment = _moment(int(found[1]), int(found[2]), int(found[3]), clock)
        return Reading(moment, moment)
    if found := _YEAR_LAST.fullmatch(text):
        first = int(found[1])
        second = int(found[3])
        year = _full_year(found[4])
        both = _moment(year, second, first, clock), _moment(year, first, second, clock)
        return Reading(*both, short_year=len(found[4]) == 2)
    for pattern in _WITH_MONTH_NAME:
        if (found := pattern.fullmatch(text)) and found["m"] in _MONTHS:
            moment = _moment(_full_year(found["y"]), _MONTHS[found["m"]], int(found["d"]), clock)
            return Reading(moment, moment, short_year=len(found["y"]) == 2)
    return None


def _split_clock(text: str) -> tuple[str, dt.timedelta]:
    """The text before a valid time of day, and that time."""
    found = _CLOCK.search(text) if ":" in text else None
    if found is None:
        return text, dt.timedelta()
    hours = int(found[1])
    minutes = int(found[2])
    seconds = float((found[3] or "0").replace(",", "."))
    if hours > (12 if found[4] else 24) or minutes > 59 or seconds >= 61:
        return text, dt.timedelta()
    if found[4]:
        hours = hours % 12 + (12 if found[4] == "p" else 0)
    return text[: found.start()], dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < _CENTURY_PIVOT else 1900)


def _moment(year: int, month: int, day: int, clock: dt.timedelta) -> dt.datetime | None:
    try:
        return dt.datetime(year, month, day) + clock if year >= 1000 else None
    except (ValueError, OverflowError):
        return None


def _settle_order(
    cells: Cells,
    readings: list[Reading],
    dayfirst: bool | None,
    order_elsewhere: Callable[[], bool | None],
) -> bool:
    """Whether days come first in this column."""
    only_day: Bools = np.array([reading.month_first is None for reading in readings])
    only_month: Bools = np.array([reading.day_first is None for reading in readings])
    if only_day.any() and only_month.any():
        raise DataError(
            f"Column {cells.name!r} mixes dates with the day first ({cells.show(only_day)}) and "
            f"with the month first ({cells.show(only_month)}). Write them all like 2020-01-31."
        )
    _check_half_converted(cells, readings, only_day | only_month)
    if dayfirst is not None:
        against = only_month if dayfirst else only_day
        if against.any():
            raise DataError(
                f"Column {cells.name!r} has {cells.show(against)}, which cannot be read with "
                f"{option('dayfirst', bool(dayfirst))}."
            )
        return dayfirst
    open_cells = np.array([reading.day_first != reading.month_first for reading in readings])
    if only_day.any() or only_month.any() or not open_cells.any():
        return not only_month.any()
    if (shown := order_elsewhere()) is not None:
        return shown
    raise DataError(
        f"Column {cells.name!r} has ambiguous dates ({cells.show(open_cells)}): nothing shows "
        f"whether the day or the month comes first. Give {option('dayfirst', True)} for "
        f"day/month/year, or {option('dayfirst', False)} for month/day/year."
    )


def _check_half_converted(cells: Cells, readings: list[Reading], one_order: Bools) -> None:
    """Refuse what a spreadsheet set to the other order makes of a column of dates.

    It swaps day and month where it can, which is up to the 12th, and leaves the rest as text.
    """
    if one_order.sum() < _FEW_DATES:
        return
    rest = [reading for reading, text in zip(readings, one_order, strict=True) if not text]
    fixed = [r.day_first for r in rest if r.day_first and r.day_first == r.month_first]
    swappable = [date.day for date in fixed if date.day != date.month]
    # Dates that are known only to the month are often put on its first day.
    if len(fixed) == len(rest) and len(swappable) >= _FEW_DATES and 1 < max(swappable) <= 12:
        raise DataError(
            f"In column {cells.name!r}, every date after the 12th is text ({cells.show(one_order)})"
            f" and every other is converted ({cells.show(~one_order)}). A spreadsheet does that "
            "when it swaps day and month. Import the original again with the right order, or "
            "check the dates and write them all like 2020-01-31."
        )
