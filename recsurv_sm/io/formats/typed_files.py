"""Formats that store names and types: Stata, SPSS, SAS, Parquet and Feather."""

from __future__ import annotations

import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, import_extra, warn
from recsurv_sm.base.files import write_errors
from recsurv_sm.io.columns.cells import listed
from recsurv_sm.io.columns.dates import from_seconds
from recsurv_sm.io.columns.raw_table import RawTable, typed_table
from recsurv_sm.io.damage import damage_reported
from recsurv_sm.io.formats.written_marks import PARQUET_KEY
from recsurv_sm.io.options import ReadOptions, check_size, option

_DAY = 86_400


class TimeStorage(NamedTuple):
    """How a program stores times: as numbers, which only their display format marks.

    pyreadstat knows just some of the formats, and wraps a duration at 24 hours.
    """

    origin: str
    dates: str
    units_in_day: int
    moments: str
    units_in_second: int
    durations: str = "(?!)"


_STATA = TimeStorage("1960-01-01", r"%-?t?d.*", 1, r"%-?t[cC].*", 1000)
_SPSS = TimeStorage(
    "1582-10-14", "[AEJS]?DATE|MOYR|QYR|WKYR", _DAY, "DATETIME|YMDHMS", 1, "[DM]?TIME"
)
_SAS = TimeStorage(
    "1960-01-01",
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON|JULIAN"
    "|(B|E|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)",
    1,
    "DATETIME|DT(DATE|MONYY|WKDATX)|(DATE|MDY)AMPM|(B|E|IS)8601D[NTXZ]|NLDATM[A-Z]*|EURDFDT",
    1,
    "TIME(AMPM)?|TOD|HHMM|MMSS|(B|E|IS)8601TM",
)
_CALENDARS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}
READSTAT_KINDS = {
    "dta": "a Stata file",
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
    "sas7bdat": "a SAS file",
    "xport": "a SAS transport file",
}
# How ReadStat and Python say that text is not in the encoding that they took it to be in.
_WRONG_ENCODING = re.compile("requested encoding|unsupported character set|codec can't decode")


def read_readstat(kind: str, data: bytes, options: ReadOptions) -> RawTable:
    """A Stata (``dta``), SPSS (``sav``, ``por``) or SAS (``sas7bdat``, ``xport``) file."""
    pyreadstat = import_extra("pyreadstat", "readstat", "Reading a Stata, SPSS or SAS file")
    read = getattr(pyreadstat, f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        with write_errors(f"a copy of the file in {Path(folder).parent}, which reading it needs"):
            path.write_bytes(data)
        with damage_reported(READSTAT_KINDS[kind]):
            frame, about = _in_some_encoding(read, path, _encodings(kind, options.encoding))
    if b"<release>119<" in data[:50] and b"<strls>GSO" in data:
        _report_lost_strings(frame)
    for name, display in about.original_variable_types.items():
        if display and frame[name].dtype.kind in "iuf":
            frame[name] = _as_displayed(frame[name], display, _CALENDARS[kind])
    return typed_table(frame, about.variable_value_labels)


def _encodings(kind: str, stated: str | None) -> list[str | None]:
    """The encodings to try in turn, where None is the file's own."""
    if kind == "por":  # whose reader takes none
        return [None]
    return [stated] if stated else [None, "cp1252"]


def _in_some_encoding(
    read: Any, path: Path, encodings: list[str | None]
) -> tuple[pd.DataFrame, Any]:
    """The table and its description. Older files do not name their encoding, or name it wrongly."""
    for encoding in encodings:
        settings = {"encoding": encoding} if encoding else {}
        try:
            _, about = read(str(path), metadataonly=True, **settings)
            check_size(about.number_rows or 0, about.number_columns or 0)
            found = read(str(path), disable_datetime_conversion=True, **settings)
        except Exception as error:
            if _WRONG_ENCODING.search(str(error)):
                continue
            raise
        if encoding != encodings[0]:
            warn(
                "The file's text is not in the encoding that was expected, so Windows-1252 was "
                f"assumed. If it looks wrong, name another, as in {option('encoding', 'cp1250')}."
            )
        return found
    raise DataError(
        f"The file's text cannot be read as {encodings[0] or 'Unicode'}. Name its "
        f"encoding, as in {option('encoding', 'cp1250')}."
    )


def _report_lost_strings(frame: pd.DataFrame) -> None:
    """Versions of ReadStat differ on where Stata's newest format keeps long strings."""
    if empty := [name for name, column in frame.items() if column.eq("").all()]:
        warn(
            f"No text was found in {listed(empty)}, though the file has long strings. If there "
            "should be some, save the file in Stata 14's format."
        )


def _as_displayed(numbers: pd.Series, display: str, storage: TimeStorage) -> pd.Series:
    """Numbers as dates, moments or days, if their display format says that they are."""
    name = display.rstrip("0123456789.")
    if re.fullmatch(storage.dates, name):
        return from_seconds(np.floor(numbers / storage.units_in_day) * _DAY, storage.origin)
    if re.fullmatch(storage.moments, name):
        return from_seconds(numbers / storage.units_in_second, storage.origin)
    return numbers / _DAY if re.fullmatch(storage.durations, name) else numbers


def read_parquet(data: bytes, options: ReadOptions) -> RawTable:
    """A Parquet file."""
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
    with damage_reported("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        contents = file.read(use_threads=False)
    table = _from_arrow(contents, "Parquet")
    if PARQUET_KEY not in (contents.schema.metadata or {}):
        return table
    text = (j for j, column in enumerate(table.columns) if _holds_text(column))
    return replace(table, text=frozenset(text))


def read_feather(data: bytes, options: ReadOptions) -> RawTable:
    """A Feather (Arrow IPC) file or stream."""
    arrow = import_extra("pyarrow", "parquet", "Reading a Feather file")
    with damage_reported("Feather"):
        open_ipc = arrow.ipc.open_file if data.startswith(b"ARROW1") else arrow.ipc.open_stream
        contents = open_ipc(arrow.py_buffer(data)).read_all()
    return _from_arrow(contents, "Feather")


def _holds_text(column: pd.Series) -> bool:
    return any(isinstance(cell, str) for cell in column.dropna().iloc[:1])


def _for_pandas(table: Any) -> Any:
    """Polars' lists as text and its categories with signed codes, which Arrow can convert."""
    import pyarrow

    for position, field in enumerate(table.schema):
        column = table.column(position)
        if pyarrow.types.is_nested(field.type) and "_view" in str(field.type):
            cells = [None if cell is None else str(cell) for cell in column.to_pylist()]
            table = table.set_column(position, field.name, pyarrow.array(cells, pyarrow.string()))
        elif pyarrow.types.is_dictionary(field.type) and "indices=uint" in str(field.type):
            signed = pyarrow.dictionary(pyarrow.int64(), field.type.value_type, field.type.ordered)
            table = table.set_column(position, field.name, column.cast(signed))
    return table


def _from_arrow(table: Any, kind: str) -> RawTable:
    with damage_reported(kind):
        table.validate(full=True)
        try:
            frame = _for_pandas(table).to_pandas(integer_object_nulls=True, use_threads=False)
        except (NotImplementedError, KeyError) as error:
            if "view" not in str(table.schema) and isinstance(error, KeyError):
                raise
            raise DataError(
                "A column has a type that this version of pyarrow cannot convert. "
                "Upgrade pyarrow, or save the table as CSV."
            ) from error
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return typed_table(frame.reset_index(named) if named else frame, {})
