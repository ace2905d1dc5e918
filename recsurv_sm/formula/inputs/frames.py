"""Tables and columns as people have them, turned into the values that a formula works on."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from recsurv_sm.base.arrays import unmasked
from recsurv_sm.base.errors import DataError, did_you_mean, first_rows
from recsurv_sm.formula.inputs import dates, tables
from recsurv_sm.formula.inputs.dtypes import EXACT_IN_FLOAT, OBJECT, decoded
from recsurv_sm.formula.language.values import (
    Dates,
    Factor,
    Logical,
    Misuse,
    Value,
    label,
    listed,
    sorted_codes,
    text,
)
from recsurv_sm.formula.parts import Groups

_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_STATA_PREFIX = re.compile(r"([ic]|i?b\d+|[LFDlfd]\d*)\.(.+)")
_DAY = pd.Timedelta(days=1)


def as_frame(data: Any) -> pd.DataFrame:
    """A table as a pandas DataFrame. The input is never changed.

    Parameters
    ----------
    data : DataFrame, dict of columns, structured array, or a Polars or Arrow table

    Returns
    -------
    DataFrame
        ``data`` itself if it is one already, so copy it before changing it.
    """
    if isinstance(data, pd.DataFrame):
        return data
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library in ("polars", "pyarrow") and hasattr(data, "columns"):
        return tables.from_polars(data) if library == "polars" else tables.from_arrow(data)
    if isinstance(data, Mapping):
        return tables.from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return tables.from_records(data)
    hint = " To read a file, use read_table." if isinstance(data, str) else ""
    raise DataError(
        "data must be a pandas, Polars or Arrow table, or a dict of columns, "
        f"not {type(data).__name__}.{hint}"
    )


def find_column(frame: pd.DataFrame, name: Any) -> pd.Series | None:
    """The column of this name, if there is one. A formula writes the column 0 as ```0```."""
    columns = frame.columns
    if columns.is_unique and columns.nlevels == 1 and isinstance(name, str) and name in columns:
        return tables.readable(frame[name])
    matches = [position for position, known in enumerate(columns) if str(known) == str(name)]
    if len(matches) > 1:
        raise DataError(f"The data have {len(matches)} columns named {name!r}. Rename or drop one.")
    return tables.readable(frame.iloc[:, matches[0]]) if matches else None


def unknown_column(frame: pd.DataFrame, name: Any, role: str) -> DataError:
    """The error for a column that is not there."""
    hint = did_you_mean(name, frame.columns) or f" The columns are {listed(frame.columns, 12)}."
    if longer := [
        c for c in map(str, frame.columns) if re.search(rf"\W{re.escape(str(name))}\b", c)
    ]:
        hint += f" In a formula, a name like `{longer[0]}` needs those backticks."
    if (stata := _STATA_PREFIX.fullmatch(str(name))) and stata[2] in frame.columns:
        meant = stata[2] if stata[1] == "c" else f"factor({stata[2]})"
        hint = f" For Stata's {name}, write {meant}."
        if stata[1].startswith(("b", "ib")):
            hint = f" Write relevel({meant}, ref = ...), with the reference level in quotes."
        elif stata[1] not in ("c", "i"):
            hint = " Stata's lags, leads and differences are not supported: make it a column."
    if name in frame.index.names and name is not None:
        hint = " It is in the index: call data.reset_index() first."
    return DataError(f"The data have no column {name!r} ({role}).{hint}")


def require_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """A column, or an error that suggests the nearest name.

    Parameters
    ----------
    frame : DataFrame
    name : str
    role : str
        What the column is for, such as ``"id"``. It is shown in the error.

    Returns
    -------
    Series
    """
    if pd.api.types.is_list_like(name) and not isinstance(name, tuple):
        raise DataError(f"{role} must be the name of a column, not {type(name).__name__}.")
    found = find_column(frame, name)
    if found is None:
        raise unknown_column(frame, name, role)
    return found


def check_aligned(values: Any, frame: pd.DataFrame, name: str) -> None:
    """Refuse a Series whose labels are not the frame's: matching by position would be a guess."""
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(frame.index):
        raise DataError(
            f"The index of {name} differs from that of the data. Make it a column of the data, "
            "or pass an array in the order of the rows."
        )


def make_groups(name: str, values: Any) -> Groups:
    """Sort rows into groups.

    Parameters
    ----------
    name : str
        What the groups are called in messages and tables.
    values : array_like
        Each row's group. None may be missing.

    Returns
    -------
    Groups
        With labels in sorted order, or in a categorical's own order.
    """
    if not isinstance(values, pd.Series) and np.ndim(values) != 1:
        raise DataError(f"{name} must have one value for each row.")
    series = decoded(values if isinstance(values, pd.Series) else pd.Series(values))
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "i":
        codes, labels = sorted_codes(series.to_numpy())
    elif isinstance(series.dtype, pd.CategoricalDtype):
        codes, used = sorted_codes(series.cat.codes.to_numpy())
        codes = codes - int((used < 0).any())
        labels = series.cat.categories[used[used >= 0]]
    else:
        try:
            codes, labels = pd.factorize(series, sort=True)
        except (TypeError, NotImplementedError) as error:
            raise DataError(f"The values of {name} cannot be sorted into groups.") from error
    if (codes < 0).any():
        raise DataError(f"{name} is missing in {first_rows(series.index[codes < 0])}.")
    labels = pd.Index(labels)
    if labels.inferred_type.startswith("mixed"):
        spelled = pd.Index([label(v) if pd.api.types.is_number(v) else str(v) for v in labels])
        if spelled.has_duplicates:
            raise DataError(
                f"{name} has {first_rows(spelled[spelled.duplicated()], 'value')} both as a number "
                "and as text, which would make two groups of one. Give the column one type."
            )
    return Groups(name, codes, labels)


def from_series(series: pd.Series) -> Value:
    """A column as a formula's value. The result may share the column's memory.

    Nullable, Arrow-backed and sparse columns count as ordinary ones, and bytes as UTF-8 text. Dates
    and durations are in days. Two times with a zone subtract to the time that elapsed; against
    anything else the local clock counts. Single precision is kept for comparisons, so that its 0.1
    equals ``0.1``. Integers from 2**53 up that would need floats become text, to keep ids apart.
    """
    series = decoded(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        factor = Factor(series.cat.codes.to_numpy(), (), ordered=bool(dtype.ordered))
        names = dtype.categories
        names = names.to_numpy() if names.dtype == np.float32 else names
        return factor.renamed([label(name) for name in names])
    if dtype.kind in "iu" and (isinstance(dtype, np.dtype) or not series.hasnans):
        return series.to_numpy(dtype=np.int64 if dtype.kind == "i" else np.uint64)
    if dtype.kind == "f":
        return series.to_numpy(dtype=dtype if dtype.itemsize < 8 else float)
    if dtype.kind in "iub":
        # Asking for NaN makes pandas search for missing values, which NumPy's booleans lack.
        missing = {} if isinstance(dtype, np.dtype) else {"na_value": np.nan}
        values = series.to_numpy(dtype=float, **missing)
        if dtype.kind == "b":
            return Logical(values)
        if not (np.abs(values) >= EXACT_IN_FLOAT).any():
            return values
    if dtype.kind == "m":
        return (series.astype("timedelta64[us]") / _DAY).to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind == "M":
        zone = series.dt.tz
        moments = series if zone is None else series.dt.tz_convert(None)
        return dates.from_moments(moments.to_numpy(), zone)
    return _from_objects(series)


def _from_objects(series: pd.Series) -> Value:
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise Misuse("the cells hold lists or other objects, not numbers or text") from error
    distinct = np.asarray(found.astype(OBJECT))
    kind = infer_dtype(distinct)
    rows = Factor(codes, ())
    if kind == "boolean":
        return Logical(rows.lookup(distinct.astype(float), np.nan))
    if kind in _NUMERIC_KINDS or (kind.startswith("mixed") and all(map(_is_number, distinct))):
        values = distinct.astype(float)
        long = distinct[np.isfinite(values) & (np.abs(values) >= EXACT_IN_FLOAT)]
        if any(not isinstance(item, float | np.floating) for item in long):
            # Ids that no float can tell apart.
            return text(codes, [_exact_label(x) for x in distinct])
        return rows.lookup(values, np.nan)
    if kind in ("date", "datetime", "datetime64"):
        days = dates.from_objects(distinct)
        return replace(days, values=rows.lookup(days.values, np.nan))
    if kind in ("timedelta", "timedelta64"):
        return rows.lookup(np.asarray(pd.to_timedelta(distinct) / _DAY), np.nan)
    if kind == "complex":
        raise Misuse("complex numbers cannot be used")
    if kind in ("interval", "period"):
        order = np.argsort(distinct)
        ranked = Factor(rows.lookup(np.argsort(order), -1), ())
        return ranked.renamed([label(item) for item in distinct[order]])
    return text(codes, distinct.tolist() if kind == "string" else [label(x) for x in distinct])


def _is_number(item: Any) -> bool:
    return isinstance(item, Real | Decimal | np.bool_) and not isinstance(item, np.timedelta64)


def _exact_label(number: Any) -> str:
    return str(int(number)) if float(number).is_integer() else label(float(number))


def from_python(item: Any) -> Value:
    """A literal, one of the caller's variables, or a function's result, as a formula's value."""
    if item is None:
        return None
    if isinstance(item, bool | np.bool_):
        return Logical(np.asarray(float(item)))
    # NumPy counts a duration among its integers.
    if isinstance(item, int | float | np.number) and _is_number(item):
        return np.asarray(item, dtype=np.int64 if _fits_int64(item) else float)
    if isinstance(item, str):
        return text(0, [item])
    if isinstance(item, pd.DataFrame) or (isinstance(item, np.ndarray) and item.ndim == 2):
        matrix = np.asarray(unmasked(item), dtype=float)
        return matrix[:, 0] if matrix.shape[1] == 1 else matrix
    if isinstance(item, np.ndarray) and item.ndim == 0:
        return from_python(item[()])
    if pd.api.types.is_scalar(item):
        value = from_series(pd.Series([item]))
        if isinstance(value, Factor):
            return from_python(label(item))
        if isinstance(value, Dates):
            return replace(value, values=value.values.reshape(()))
        return value.reshape(())
    is_sequence = pd.api.types.is_list_like(item, allow_sets=False) and hasattr(item, "__len__")
    if is_sequence and not isinstance(item, Mapping):
        return from_series(item if isinstance(item, pd.Series) else pd.Series(item))
    raise Misuse(f"a {type(item).__name__} cannot be used as a value")


def _fits_int64(item: Any) -> bool:
    return isinstance(item, int | np.integer) and -(2**63) <= int(item) < 2**63


def to_python(value: Value, index: pd.Index) -> Any:
    """A formula's value as the caller's own function expects it: a Series, array or scalar."""
    if isinstance(value, Factor):
        items = value.lookup(np.array(value.levels, dtype=object), None)
        if not value.is_text and items.ndim:
            items = pd.Categorical.from_codes(value.codes, value.levels, ordered=value.ordered)
    elif isinstance(value, Logical):
        items = value.values if np.isnan(value.values).any() else value.values == 1
    elif isinstance(value, Dates):
        items = value.moments().astype("datetime64[us]")
        if items.ndim == 0:
            return pd.Timestamp(items[()])
    elif isinstance(value, np.ndarray):
        items = value
    else:
        return None
    if items.ndim == 0:
        return items.item()
    return pd.Series(items, index=index, copy=True) if items.shape == index.shape else items.copy()
