"""Polars and Arrow tables, dicts and structured arrays, as pandas tables.

A column that pandas cannot hold is filled with `Unreadable`, so that only its use is an error.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.formula.inputs.dtypes import with_exact_integers

# Arrow's errors are subclasses of these.
_CONVERSION_ERRORS = (LookupError, NotImplementedError, OverflowError, TypeError, ValueError)


@dataclass(frozen=True)
class Unreadable:
    """Every cell of a column that could not be converted."""

    reason: str


def readable(column: pd.Series) -> pd.Series:
    """The column, unless it could not be converted."""
    if column.dtype == object and len(column) and isinstance(cell := column.iloc[0], Unreadable):
        raise DataError(f"Column {column.name!r} cannot be used: {cell.reason.rstrip('.')}.")
    return column


def from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """A dict of columns. One of scalars is a single row."""
    if all(pd.api.types.is_scalar(values) for values in data.values()):
        data = {name: [value] for name, value in data.items()}
    try:
        frame = pd.DataFrame(dict(data))
    except _CONVERSION_ERRORS:
        frame = _from_usable_entries(data)
    lists = {name: values for name, values in data.items() if isinstance(values, list | tuple)}
    return with_exact_integers(frame, lambda name: lists.get(name, ()))


def _from_usable_entries(data: Mapping[Any, Any]) -> pd.DataFrame:
    """The table of the entries that have the commonest length."""
    lengths = {name: len(values) for name, values in data.items() if _is_column(values)}
    counts = Counter(lengths.values()).most_common(2)
    if not counts or (len(counts) == 2 and counts[0][1] == counts[1][1]):
        raise DataError("data cannot be made into a table: give columns of one length.")
    n_rows = counts[0][0]
    columns = dict(data)
    for name, values in data.items():
        if name not in lengths and not pd.api.types.is_scalar(values):
            columns[name] = Unreadable("it is not a single column of values")
        elif lengths.get(name, n_rows) != n_rows:
            reason = f"it has {lengths[name]:,} values, and most columns have {n_rows:,}"
            columns[name] = Unreadable(reason)
    try:
        return pd.DataFrame(columns)
    except _CONVERSION_ERRORS as error:
        raise DataError(f"data cannot be made into a table: {error}.") from error


def _is_column(values: Any) -> bool:
    is_list = pd.api.types.is_list_like(values, allow_sets=False) and hasattr(values, "__len__")
    return is_list and not isinstance(values, Mapping) and getattr(values, "ndim", 1) == 1


def from_records(data: np.ndarray) -> pd.DataFrame:
    """A structured array."""
    return from_mapping({name: data[name] for name in data.dtype.names or ()})


def from_arrow(data: Any) -> pd.DataFrame:
    """An Arrow table."""
    try:
        frame = data.to_pandas(date_as_object=False)
    except _CONVERSION_ERRORS:
        columns = [_converted(column, date_as_object=False) for column in data.columns]
        frame = pd.concat(columns, axis=1, keys=data.schema.names)
    return with_exact_integers(frame, lambda name: data.column(str(name)).to_pylist())


def from_polars(data: Any) -> pd.DataFrame:
    """A Polars table."""
    convert = _converted if find_spec("pyarrow") else _converted_without_arrow
    columns = {}
    for name, dtype in data.schema.items():
        column = convert(data[name])
        # An Enum's order is chosen; a Polars Categorical's is only the order of arrival.
        if type(dtype).__name__ == "Enum":
            column = pd.Categorical(column, dtype.categories.to_list(), ordered=True)
        elif type(dtype).__name__ == "Categorical":
            column = column.astype(object)
        columns[name] = column
    return with_exact_integers(pd.DataFrame(columns, copy=False), lambda name: data[name].to_list())


def _converted(column: Any, **options: Any) -> pd.Series:
    try:
        return column.to_pandas(**options)
    except _CONVERSION_ERRORS as error:
        return _unreadable(f"pandas cannot hold its type ({error})", len(column))


def _converted_without_arrow(column: Any) -> pd.Series:
    """Polars converts to pandas through pyarrow, which is optional."""
    if column.dtype.is_nested() or type(column.dtype).__name__ in ("Int128", "UInt128"):
        return _unreadable(f"pandas cannot hold its type ({column.dtype})", len(column))
    series = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return series if zone is None else series.dt.tz_localize("UTC").dt.tz_convert(zone)


def _unreadable(reason: str, n_rows: int) -> pd.Series:
    return pd.Series([Unreadable(reason)] * n_rows, dtype=object)
