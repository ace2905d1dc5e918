"""The data frames in R's .rds and .RData files."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz  # type: ignore[import-untyped]

from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.io.columns.cells import listed
from recsurv_sm.io.columns.dates import from_seconds
from recsurv_sm.io.columns.raw_table import RawTable, choose_part, matching, typed_table
from recsurv_sm.io.damage import damaged
from recsurv_sm.io.formats.robjects import KIND, RObject, parse
from recsurv_sm.io.options import ReadOptions, check_size, option

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 7 * 86_400}
_OF_NUMBERS = ("factor", "Date", "POSIXct", "difftime", "integer64")
_CALENDAR_FIELDS = ("year", "mon", "mday", "hour", "min", "sec")
# Such as GMT+1 or CET-1CEST: a name, and then the hours *behind* Greenwich.
_POSIX_ZONE = re.compile(r"[A-Za-z]{3,}[-+]?\d.*")
# Clocks change on the quarter hour.
_QUARTER_HOUR = 900
# From 1970 to the years 68 and 9998, within which Python has dates.
_SECONDS_RANGE = (-6e10, 2.5336e11)

Column = tuple[str, pd.Series, dict[Any, str]]


def read_r(data: bytes, options: ReadOptions) -> RawTable:
    """The data frame in an .rds file, or one of those in a list or an .RData file."""
    # Damage can make any number a signalling NaN, and R's own NA is one.
    with np.errstate(invalid="ignore", over="ignore"):
        frame = _choose_frame(parse(data, options.encoding), options)
        columns = [column for name, item in frame.items() for column in _columns(name, item)]
    lengths = {len(values) for _, values, _ in columns}
    if len(lengths) > 1:
        raise damaged(KIND, "its columns differ in length")
    check_size(max(lengths, default=0), len(columns))
    table = pd.DataFrame({j: values for j, (_, values, _) in enumerate(columns)})
    labels = {name: labelled for name, _, labelled in columns if labelled}
    return typed_table(table.set_axis([name for name, _, _ in columns], axis=1), labels)


def _choose_frame(contents: RObject, options: ReadOptions) -> RObject:
    if contents.is_a("data.frame"):
        return contents
    frames = {
        name or str(position): item
        for position, (name, item) in enumerate([*contents.pairs(), *contents.items()], start=1)
        if item.is_a("data.frame")
    }
    if not frames:
        raise DataError("The R file holds no data frame. Save one, made with as.data.frame().")
    names = list(frames)
    if options.sheet is not None:
        return frames[choose_part(names, options.sheet, "data frame")]
    headers = {name: [header for header, _ in frames[name].items()] for name in names}
    suited = [
        name for name in names if all(matching(wanted, headers[name]) for wanted in options.columns)
    ]
    if len(names := suited or names) > 1:
        raise DataError(
            f"The R file holds several data frames: {listed(names, 20)}. Choose one, as in "
            f"{option('sheet', names[0])}."
        )
    return frames[names[0]]


def _columns(name: str, item: RObject) -> Iterator[Column]:
    """A column; or each column of a matrix, such as a Surv object, named as R prints it."""
    if item.is_a("POSIXlt"):
        yield name, _calendar_fields(dict(item.items())), {}
    elif item.is_a("data.frame"):
        for part, column in item.items():
            yield from _columns(f"{name}.{part}", column)
    elif item.is_a("vctrs_rcrd") or item.is_a("Period") or len(item.values_of("dim")) > 2:
        raise DataError(f"Column {name!r} has several parts. In R, make it a vector or drop it.")
    elif len(item.values_of("dim")) == 2:
        yield from _matrix_columns(name, item)
    elif item.type == "VEC":
        yield name, pd.Series([_list_cell(cell) for _, cell in item.items()], dtype=object), {}
    else:
        yield name, _as_its_class(name, item), _value_labels(item)


def _matrix_columns(name: str, item: RObject) -> Iterator[Column]:
    values = item.vector()
    n_rows, n_columns = item.values_of("dim")
    if n_rows * n_columns != len(values) or not isinstance(n_columns, int):
        raise DataError(f"Column {name!r} is a matrix of lists. In R, drop it.")
    dimnames = item.attribute("dimnames")
    parts = (
        [part for _, names in dimnames.items()[1:] for part in names.vector()] if dimnames else []
    )
    for j in range(n_columns):
        part = parts[j] if j < len(parts) and parts[j] else j + 1
        column = values.iloc[j * n_rows : (j + 1) * n_rows].reset_index(drop=True)
        yield (f"{name}.{part}" if n_columns > 1 else name), column, {}


def _list_cell(cell: RObject) -> Any:
    """A cell of a column that is a list: its one value, or else text."""
    if cell.type == "VEC":
        return f"<list of {len(cell.items())}>"
    values = _as_its_class("", cell).tolist()
    return str(values) if len(values) > 1 else next(iter(values), None)


def _as_its_class(name: str, item: RObject) -> pd.Series:
    column = item.vector()
    classes = item.values_of("class")
    if column.dtype.kind not in "iuf" and any(kind in classes for kind in _OF_NUMBERS):
        # A column of nothing but NA is logical, whatever class it is given.
        return column
    if "factor" in classes:
        return _factor(column, item)
    if "Date" in classes:
        return _moments(name, np.floor(column) * _SECONDS_IN["days"])
    if "POSIXct" in classes:
        return _moments(name, column + _utc_offsets(column, _time_zone(name, item)))
    if "difftime" in classes:
        unit = next(iter(item.values_of("units")), None)
        if unit not in _SECONDS_IN:
            raise damaged(KIND, f"the time differences in {name!r} have no unit")
        return column * (_SECONDS_IN[unit] / _SECONDS_IN["days"])
    if "integer64" in classes and column.dtype == np.float64:
        whole = pd.Series(column.to_numpy().view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min)
    if "haven_labelled_spss" in classes:
        return column.mask(_declared_missing(column, item))
    return column


def _factor(codes: pd.Series, item: RObject) -> pd.Series:
    names = pd.Index(item.values_of("levels"), dtype=object)
    if not codes.dropna().between(1, len(names)).all():
        raise damaged(KIND, "a factor has codes without levels")
    texts = np.array([None, *names], dtype=object)[codes.fillna(0).astype(int)]
    return pd.Series(pd.Categorical(texts, names.dropna().unique(), item.is_a("ordered")))


def _moments(name: str, seconds: pd.Series) -> pd.Series:
    moments = from_seconds(seconds)
    lost = np.flatnonzero(moments.isna() & seconds.notna())
    if len(lost):
        warn(f"Column {name!r} has infinite dates in {first_rows(lost + 1)}, read as missing.")
    return moments


def _time_zone(name: str, item: RObject) -> dt.tzinfo:
    """The zone in which R shows a column's moments."""
    zone = next(iter(item.values_of("tzone")), None)
    if not isinstance(zone, str) or not zone:
        return tz.tzlocal()
    if zone.upper() in ("UTC", "GMT"):
        return dt.timezone.utc
    # A name that neither of these knows gets the warning below.
    with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, IsADirectoryError):
        return zoneinfo.ZoneInfo(zone)
    if _POSIX_ZONE.fullmatch(rule := re.sub("<[^>]*>", "ZONE", zone)):
        with suppress(ValueError):
            return tz.tzstr(rule, posix_offset=True)
    warn(f"Column {name!r} has the unknown time zone {zone!r}. Its times are read as UTC.")
    return dt.timezone.utc


def _utc_offsets(seconds: pd.Series, zone: dt.tzinfo) -> np.ndarray:
    """How many seconds the zone's clocks were ahead of Greenwich at each moment."""
    quarters = np.floor(seconds.fillna(0).clip(*_SECONDS_RANGE) / _QUARTER_HOUR)
    codes, distinct = pd.factorize(quarters)
    origin = dt.datetime(1970, 1, 1, tzinfo=dt.timezone.utc)
    moments = (origin + dt.timedelta(seconds=quarter * _QUARTER_HOUR) for quarter in distinct)
    offsets = [moment.astimezone(zone).utcoffset() or dt.timedelta() for moment in moments]
    return np.array([offset.total_seconds() for offset in offsets])[codes]


def _calendar_fields(fields: dict[str, RObject]) -> pd.Series:
    """The local times in a POSIXlt object, which strptime() returns."""
    parts = [fields[name].vector() for name in _CALENDAR_FIELDS if name in fields]
    if len(parts) < len(_CALENDAR_FIELDS) or any(part.dtype.kind not in "if" for part in parts):
        raise damaged(KIND, "a time lacks some of its fields")
    year, month, day, hour, minute, second = (part.astype(float) for part in parts)
    months = (12 * (year - 70) + month).fillna(0)
    firsts = months.to_numpy(dtype=np.int64).view("M8[M]").astype("M8[D]").view(np.int64)
    days = pd.Series(firsts) + day - 1
    return from_seconds(((days * 24 + hour) * 60 + minute) * 60 + second)


def _declared_missing(column: pd.Series, item: RObject) -> pd.Series:
    """Which cells hold SPSS's missing codes, as haven keeps them."""
    declared = column.isin(item.values_of("na_values"))
    limits = item.values_of("na_range")
    if len(limits) == 2 and column.dtype.kind in "if":
        declared |= column.between(*limits)
    return declared


def _value_labels(item: RObject) -> dict[Any, str]:
    """The labels of a column that haven read from Stata or SPSS."""
    labels = item.attribute("labels")
    if labels is None or not (item.is_a("haven_labelled") or item.is_a("labelled")):
        return {}
    return dict(zip(labels.vector().tolist(), labels.values_of("names"), strict=False))
