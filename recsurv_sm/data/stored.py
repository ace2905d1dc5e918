"""Formats that store names and types: Stata, SPSS, SAS, Parquet and Feather."""

from __future__ import annotations

import io
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from recsurv_sm.base.errors import import_extra
from recsurv_sm.data.options import ReadOptions, check_size
from recsurv_sm.data.table import RawTable, typed_table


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
        frame, about = read(str(path), **settings)
    return typed_table(frame, about.variable_value_labels)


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
