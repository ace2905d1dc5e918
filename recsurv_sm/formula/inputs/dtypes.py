"""pandas' less usual ways to store a column, turned into the usual ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

EXACT_IN_FLOAT = 2**53
"""From here up, neighbouring integers become one float."""
OBJECT = np.dtype(object)
"""To look up any other spelling of a dtype, pandas swaps the process's warning filters."""


def decoded(series: pd.Series) -> pd.Series:
    """The same values, in a type that pandas can sort and whose ``isna`` finds all the missing."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return series if dtype.isnative else series.astype(dtype.newbyteorder("="))
    if isinstance(dtype, pd.SparseDtype):
        if dtype.subtype.kind in "iub" and pd.isna(dtype.fill_value):
            # `to_dense` would cast the gaps to the subtype, and make them -2**63 or True.
            return pd.Series(np.asarray(series.array, dtype=object), series.index, name=series.name)
        return series.sparse.to_dense()
    if dtype.kind == "f":  # nullable and Arrow floats can hold a NaN that is not missing to pandas
        values = series.to_numpy(dtype=getattr(dtype, "numpy_dtype", float), na_value=np.nan)
        return pd.Series(values, series.index, name=series.name)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(series)
    return series


def _from_arrow(series: pd.Series) -> pd.Series:
    cells = series.array.__arrow_array__()
    arrow_type = series.dtype.pyarrow_dtype
    if hasattr(arrow_type, "ordered") and any(part.dictionary.null_count for part in cells.chunks):
        cells = cells.cast(arrow_type.value_type)  # no category can be missing
    elif not (
        hasattr(arrow_type, "ordered")
        or str(arrow_type).startswith(("timestamp", "date", "string_view", "binary_view"))
    ):
        return series
    return cells.to_pandas(date_as_object=False).set_axis(series.index).rename(series.name)


def widened(series: pd.Series) -> pd.Series:
    """Small and unsigned integers as 64-bit signed ones, in which arithmetic does not wrap."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = decoded(series)
    dtype = series.dtype
    if dtype.kind not in "iu" or (dtype.kind == "i" and dtype.itemsize == 8):
        return series
    if dtype.itemsize == 8 and (series.dropna().to_numpy(dtype=np.uint64) >> np.uint64(63)).any():
        return series
    return series.astype(np.int64 if isinstance(dtype, np.dtype) else "Int64")


def with_exact_integers(frame: pd.DataFrame, cells: Callable[[Any], Any]) -> pd.DataFrame:
    """Restore the long ids that a missing value turned to floats, in a frame that we have made."""
    if not frame.columns.is_unique:
        return frame
    for name in frame.columns[frame.dtypes == np.float64]:
        if (np.abs(frame[name].to_numpy()) >= EXACT_IN_FLOAT).any():
            given = cells(name)
            if any(isinstance(cell, int | np.integer) for cell in given):
                frame[name] = np.array(given, dtype=object)
    return frame
