"""Dates: reading them from columns and text, and putting two on one clock."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.language.values import (
    BadRows,
    Dates,
    Factor,
    Misuse,
    Value,
    is_missing,
    listed,
    numbers,
    string,
    vector,
)

# Days since 1970 are good to a microsecond, so whole ticks of ten are free of their rounding.
_TICKS = {"secs": 1e5, "mins": 6e6, "hours": 3.6e8, "days": 8.64e9, "weeks": 6.048e10}
_ISO = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[ T](\d\d?):(\d\d)(?::(\d\d)(?:\.(\d+))?)?Z?)?", re.ASCII
)
_FORMAT = re.compile(r"(%[YymdbBHMS]|[-/ .:,T]){1,20}")


def from_moments(moments: Any, zone: Any = None) -> Dates:
    """Dates from NumPy's, which are in UTC if there is a zone."""
    return Dates(np.asarray((moments - np.datetime64(0, "D")) / np.timedelta64(1, "D")), zone)


def from_objects(items: Any) -> Dates:
    """Dates from Python's, of any year: pandas 2 would stop at 2262."""
    zones = {str(zone): zone for zone in (getattr(item, "tzinfo", None) for item in items)}
    if len(zones) > 1:
        raise Misuse("the times are in several zones. Convert them with pd.to_datetime(utc=True)")
    (zone,) = zones.values()
    if zone is not None:
        items = [item.replace(tzinfo=None) - item.utcoffset() for item in items]
    return from_moments(np.array(items, dtype="datetime64[us]"), zone)


def as_dates(value: Value, layout: str | None = None) -> Dates:
    """Dates, from dates or from text such as ``"2020-03-31"``."""
    if isinstance(value, Dates):
        return value
    if not isinstance(vector(value), Factor):
        if is_missing(value).all():
            return Dates(numbers(value))
        raise Misuse('a date is needed, such as "2020-03-31"')
    words = value.without_unused()
    read = [_read(level.strip(), layout) for level in words.levels]
    wrong = [x for x, date in zip(words.levels, read, strict=True) if date is None and x.strip()]
    if wrong:
        form = layout or "2020-03-31"
        if not words.codes.ndim:
            raise Misuse(f"a date in text must be written as {form}")
        raise BadRows(
            f"needs dates written as {form}, but has {listed(wrong[:4], 3)} in {{rows}}. Convert "
            'the column, or give its layout, as in as.Date(x, format = "%d/%m/%Y").',
            ~is_missing(words.with_levels(wrong)),
        )
    return Dates(words.lookup(from_moments(np.array(read, dtype="datetime64[us]")).values, np.nan))


def _read(written: str, layout: str | None) -> datetime | None:
    """NumPy is too lenient for this: it takes 20200331 for a year, and "today" for a date."""
    try:
        if layout is not None:
            return datetime.strptime(written, layout)
        if match := _ISO.fullmatch(written):
            *whole, fraction = match.groups("0")
            parts: list[Any] = [*map(int, whole), int(fraction[:6].ljust(6, "0"))]
            return datetime(*parts)
    except ValueError:
        pass
    return None


def as_date(x: Value, format: Value = None, *, origin: Value = None) -> Dates:
    """R's ``as.Date``, which drops the time of day."""
    if origin is not None and isinstance(x, np.ndarray):
        x = Dates(as_dates(origin).local().values + numbers(vector(x)))
    layout = None if format is None else string(format, "format")
    if layout is not None:
        fields = sorted(re.findall("%(.)", re.sub("%[bB]", "%m", layout).replace("%y", "%Y")))
        complete = {"Y", "m", "d"} <= set(fields) and len(set(fields)) == len(fields)
        if not (complete and _FORMAT.fullmatch(layout)):
            raise Misuse('the format must give a year, a month and a day, as "%d/%m/%Y" does')
    return Dates(np.asarray(np.floor(as_dates(x, layout).local().values)))


def on_one_clock(values: Sequence[Value]) -> list[Dates]:
    """Instants if all have a time zone, and otherwise what the local clocks showed."""
    dates = [as_dates(value) for value in values]
    if all(part.zone is not None or is_missing(part).all() for part in dates):
        return dates
    return [part.local() for part in dates]


def ticks(left: Value, right: Value) -> tuple[Floats, Floats]:
    """Two sides as whole numbers, which compare and subtract exactly."""
    a, b = (np.asarray(np.rint(x.values * _TICKS["days"])) for x in on_one_clock([left, right]))
    return a, b


def difference(later: Value, earlier: Value, unit: str = "days") -> Floats:
    """The time from one date to another."""
    a, b = ticks(later, earlier)
    return np.asarray((a - b) / _ticks_in(unit))


def in_unit(days: Floats, unit: str) -> Floats:
    """A number of days in another unit."""
    if _ticks_in(unit) == _TICKS["days"]:
        return days
    return np.asarray(np.rint(days * _TICKS["days"]) / _ticks_in(unit))


def _ticks_in(unit: str) -> float:
    if (plural := unit.rstrip("s") + "s") not in _TICKS:
        raise Misuse(f"units must be one of {', '.join(_TICKS)}")
    return _TICKS[plural]
