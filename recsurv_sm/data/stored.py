"""Formats that store names and types: Stata, SPSS, SAS, Parquet and Feather."""

from __future__ import annotations

import io
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import import_extra
from recsurv_sm.data.dates import from_seconds
from recsurv_sm.data.options import ReadOptions, check_size
from recsurv_sm.data.table import RawTable, typed_table

_DAY = 86_400


class Calendar(NamedTuple):
    """How a program stores times: as numbers, which only their display format marks.

    pyreadstat knows just some of the formats, and wraps a duration at 24 hours.
    """

    origin: str
    dates: str
    units_in_day: int
    moments: str
    units_in_second: int
    durations: str = "(?!)"


_STATA = Calendar("1960-01-01", r"%-?t?d.*", 1, r"%-?t[cC].*", 1000)
_SPSS = Calendar("1582-10-14", "[AEJS]?DATE|MOYR|QYR|WKYR", _DAY, "DATETIME|YMDHMS", 1, "[DM]?TIME")
_SAS = Calendar(
    "1960-01-01",
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)",
    1,
    "DATETIME|DT(DATE|MONYY|WKDATX)|(DATE|MDY)AMPM|(B|E|IS)8601D[NTXZ]|NLDATM[A-Z]*|EURDFDT",
    1,
    "TIME(AMPM)?|TOD|HHMM|MMSS|(B|E|IS)8601TM",
)
_CALENDARS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def read_readstat(kind: str, data: bytes, options: ReadOptions) -> RawTable:
    """A Stata (``dta``), SPSS (``sav``, ``por``) or SAS (``sas7bdat``, ``xport``) file."""
    pyreadstat = import_extra("pyreadstat", "readstat", "Reading a Stata, SPSS or SAS file")
    read = getattr(pyreadstat, f"read_{kind}")
    settings = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(data)
        _, about = read(str(path), metadataonly=True, **settings)
        check_size(about.number_rows or 0, about.number_columns or 0)
        frame, about = read(str(path), disable_datetime_conversion=True, **settings)
    for name, display in about.original_variable_types.items():
        if display and frame[name].dtype.kind in "iuf":
            frame[name] = _as_displayed(frame[name], display, _CALENDARS[kind])
    return typed_table(frame, about.variable_value_labels)


def _as_displayed(numbers: pd.Series, display: str, calendar: Calendar) -> pd.Series:
    """Numbers as dates, moments or days, if their display format says that they are."""
    name = display.rstrip("0123456789.")
    if re.fullmatch(calendar.dates, name):
        return from_seconds(np.floor(numbers / calendar.units_in_day) * _DAY, calendar.origin)
    if re.fullmatch(calendar.moments, name):
        return from_seconds(numbers / calendar.units_in_second, calendar.origin)
    return numbers / _DAY if re.fullmatch(calendar.durations, name) else numbers


def read_parquet(data: bytes, options: ReadOptions) -> RawTable:
    """A Parquet file."""
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
    file = parquet.ParquetFile(io.BytesIO(data))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    return _from_arrow(file.read(use_threads=False))


def read_feather(data: bytes, options: ReadOptions) -> RawTable:
    """A Feather (Arrow IPC) file."""
    arrow = import_extra("pyarrow", "parquet", "Reading a Feather file")
    return _from_arrow(arrow.ipc.open_file(arrow.py_buffer(data)).read_all())


def _from_arrow(table: Any) -> RawTable:
    table.validate(full=True)
    frame: pd.DataFrame = table.to_pandas(integer_object_nulls=True, use_threads=False)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return typed_table(frame.reset_index(named) if named else frame, {})
