"""Plain data, NumPy arrays and pandas objects as JSON and arrays of numbers, without pickle.

JSON's own values stand for themselves. Any other value is ``{tag: content}``. Arrays, pandas
objects and results are entries of one list, and are referred to by their position in it.
"""

from __future__ import annotations

import datetime as dt
import hashlib
import math
import pathlib
import pickle
import re
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import column_values
from recsurv_sm.base.errors import warn

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)
_SHARED = (np.ndarray, pd.Index, pd.Series, pd.DataFrame, pd.api.extensions.ExtensionArray)
# What this pandas makes of text: `object` before version 3, and `str` since.
_TEXT_DTYPE = pd.Series(["text"]).dtype
_PATHS = {
    "path": pathlib.Path,
    "windows_path": pathlib.PureWindowsPath,
    "posix_path": pathlib.PurePosixPath,
}


class _NoTagError(TypeError):
    """The format has no tag for a value's type."""


def _zone(tz: dt.tzinfo | None) -> str | dt.timedelta | None:
    """A time zone's name or fixed offset. UTC keeps the instants of one that has neither."""
    if tz is None:
        return None
    return getattr(tz, "key", None) or getattr(tz, "zone", None) or tz.utcoffset(None) or "UTC"


def _in_zone(utc: Any, zone: str | dt.timedelta | None) -> Any:
    if zone is None:
        return utc
    tz = dt.timezone(zone) if isinstance(zone, dt.timedelta) else zone
    return utc.tz_localize("UTC").tz_convert(tz)


def _objects(items: list[Any], shape: Any = -1) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _stated_dtype(values: Any) -> Any:
    """The type to hold pandas to. Told of integers, it swaps the process's warning filters."""
    return None if isinstance(values, np.ndarray) and values.dtype.kind in "iu" else values.dtype


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=_stated_dtype(values), copy=True)


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({i: _series(values, rows) for i, values in enumerate(columns)}, index=rows)
    frame.index, frame.columns = index, labels
    return frame


def _extension(items: list[Any], dtype: str) -> Any:
    try:
        return pd.array(items, dtype=dtype)
    except (ImportError, TypeError, NotImplementedError) as error:
        warn(
            f"A saved column of type {dtype} is read as Python objects, with the same values, "
            f"because pandas cannot make that type here ({error})."
        )
        return _objects(items)


def _arrow(items: list[Any], schema: bytes) -> Any:
    try:
        import pyarrow as pa
    except ImportError:
        warn("A saved Arrow column is read as Python objects, because pyarrow is not installed.")
        return _objects(items)
    kind = pa.ipc.read_schema(pa.py_buffer(schema)).field(0).type
    return pd.arrays.ArrowExtensionArray(pa.array(items, kind))


def _masked(data: np.ndarray, mask: np.ndarray) -> Any:
    return _MASKED[{"i": 0, "u": 0, "f": 1, "b": 2}[data.dtype.kind]](data, mask)


def _take_apart_column(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, pd.Categorical):
        return "categorical", [value.codes, value.categories, bool(value.ordered)]
    if isinstance(value, _MASKED):
        return "masked", [value.to_numpy(value.dtype.numpy_dtype, na_value=False), value.isna()]
    if isinstance(value.dtype, pd.StringDtype):
        items = value.to_numpy(object, na_value=None).tolist()
        return (
            ("extension", [items, "string"]) if value.dtype.na_value is pd.NA else ("text", [items])
        )
    if isinstance(value.dtype, pd.DatetimeTZDtype):
        return "zoned", [value.tz_convert(None).to_numpy(), _zone(value.tz)]
    if isinstance(value, pd.arrays.IntervalArray):
        return "intervals", [value.left, value.right, value.closed]
    if isinstance(value.dtype, pd.ArrowDtype) and re.search("[<(]|^string", str(value.dtype)):
        import pyarrow as pa  # pandas does not find these types again from their names.

        schema = pa.schema([("values", value.dtype.pyarrow_dtype)]).serialize().to_pybytes()
        return "arrow", [pa.array(value).to_pylist(), schema]
    return "extension", [list(value), str(value.dtype)]


def _take_apart_container(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, np.ndarray):
        return "objects", [value.ravel().tolist(), value.shape]
    if isinstance(value, pd.RangeIndex):
        return "range_index", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "multi_index", [list(value.levels), list(value.codes), list(value.names)]
    if isinstance(value, pd.Index):
        return "index", [column_values(value), value.name]
    if isinstance(value, pd.Series):
        return "series", [column_values(value), value.index, value.name]
    if isinstance(value, pd.DataFrame):
        columns = [column_values(column) for _, column in value.items()]
        return "frame", [columns, value.index, value.columns]
    return _take_apart_column(value)


def _take_apart_time(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, pd.Timestamp):
        return "timestamp", [value.to_datetime64(), _zone(value.tz)]
    if isinstance(value, pd.Timedelta):
        return "duration", [value.to_timedelta64()]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, dt.timedelta):
        return "timedelta", [value.days, value.seconds, value.microseconds]
    for kind in (dt.datetime, dt.date, dt.time):
        if isinstance(value, kind):
            return kind.__name__, [value.isoformat()]
    raise _NoTagError(f"A value of type {type(value).__name__} cannot be saved: {value!r:.80}")


def _take_apart(value: Any) -> tuple[str, list[Any]]:
    """A tag, and the arguments from which that entry of `_BUILDERS` makes the value again."""
    if isinstance(value, _SHARED):
        return _take_apart_container(value)
    if value is pd.NA or value is pd.NaT:
        return ("na" if value is pd.NA else "nat"), []
    if isinstance(value, Mapping):
        return "dict", [[key, item] for key, item in value.items()]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, slice | range):
        return type(value).__name__, [value.start, value.stop, value.step]
    if isinstance(value, np.random.SeedSequence):
        return "seed", [value.entropy, value.spawn_key, value.pool_size, value.n_children_spawned]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return "numpy_time", [int(value.astype(np.int64)), value.dtype.str]
    for kind in (float, complex, Decimal, uuid.UUID):
        if isinstance(value, kind):
            return kind.__name__.lower(), [str(value)]
    for tag, path_kind in _PATHS.items():
        if isinstance(value, path_kind):
            return tag, [str(value)]
    if isinstance(value, set | frozenset):
        return ("set" if isinstance(value, set) else "frozenset"), [list(value)]
    if isinstance(value, bytes):
        return "bytes", [value.hex()]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    return _take_apart_time(value)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda *pairs: dict(pairs),
    "tuple": lambda *items: items,
    "slice": slice,
    "range": range,
    "seed": lambda entropy, key, size, spawned: np.random.SeedSequence(
        entropy, spawn_key=key, pool_size=size, n_children_spawned=spawned
    ),
    "float": float,
    "complex": complex,
    "decimal": Decimal,
    "set": set,
    "frozenset": frozenset,
    **_PATHS,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "interval": pd.Interval,
    "numpy_time": lambda count, dtype: np.array(count, np.int64).view(dtype)[()],
    "timestamp": lambda utc, zone: _in_zone(pd.Timestamp(utc), zone),
    "duration": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "timedelta": dt.timedelta,
    "datetime": dt.datetime.fromisoformat,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "objects": _objects,
    "categorical": pd.Categorical.from_codes,
    "masked": _masked,
    "text": lambda items: column_values(
        pd.Series([np.nan if item is None else item for item in items], dtype=_TEXT_DTYPE)
    ),
    "zoned": lambda utc, zone: _in_zone(pd.DatetimeIndex(utc), zone).array,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "extension": _extension,
    "arrow": _arrow,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(
        values, _stated_dtype(values), name=name, tupleize_cols=False
    ),
    "series": _series,
    "frame": _frame,
}


class _Encoder:
    """Turns values into JSON's, collecting `entries` and the `arrays` that they name."""

    def __init__(self, describe: Callable[[Any], tuple[Any, Any] | None], pickling: bool) -> None:
        self.entries: list[Any] = []
        self.arrays: dict[str, np.ndarray] = {}
        self.as_text: dict[str, str] = {}
        """For each place where values had to be stored as text, the type of one of them."""
        self._describe = describe
        self._pickling = pickling
        self._place: str | None = None
        # Each value is held, so that no later one can take its id.
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any) -> Any:
        """The value as JSON's values."""
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if id(value) in self._seen:
            return {"entry": self._seen[id(value)][0]}
        if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
            return self._enter(value, {"array": self._store(value)})
        if described := self._describe(value):
            return self._enter(value, {"result": [described[0], self.encode(described[1])]})
        try:
            tag, parts = _take_apart(value)
        except _NoTagError:
            if self._place is None and self._pickling:  # Such as a user's own model.
                return {"object": value}
            if self._place is None:  # It is part of a result itself, and not of the user's data.
                raise
            return self._users_object(value, self._place)
        if not isinstance(value, _SHARED):
            return {tag: self.encode(parts)}
        outer = self._place
        if isinstance(value, pd.DataFrame):
            for label, column in zip(value.columns, parts[0], strict=True):
                self._place = f"the column {label!r}"
                self.encode(column)
        self._place = outer or "the labels of rows or groups"
        node = {tag: self.encode(parts)}
        self._place = outer
        return self._enter(value, node)

    def _users_object(self, value: Any, place: str) -> Any:
        """A value of any type among the user's data: itself in a pickle, and otherwise its text."""
        if self._pickling and _can_be_pickled(value):
            return {"object": value}
        self.as_text.setdefault(place, type(value).__name__)
        return str(value)

    def _enter(self, value: Any, node: Any) -> dict[str, int]:
        self._seen[id(value)] = len(self.entries), value
        self.entries.append(node)
        return {"entry": len(self.entries) - 1}

    def _store(self, array: np.ndarray) -> str:
        """Name an array by its content, so that equal arrays take the room of one."""
        digest = hashlib.sha256(f"{array.dtype.descr}{array.shape}".encode())
        digest.update(array.tobytes())
        name = digest.hexdigest()[:32]
        self.arrays.setdefault(name, array)
        return name


def _can_be_pickled(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return False
    return True


def encode(
    value: Any, describe: Callable[[Any], tuple[Any, Any] | None], *, pickling: bool = False
) -> tuple[list[Any], dict[str, np.ndarray]]:
    """Entries, of which the last is the value, and the arrays that they name.

    ``describe`` gives a result's kind and state, and None for any other value. With ``pickling``
    the entries need not be JSON, and hold the user's own objects as they are.
    """
    encoder = _Encoder(describe, pickling)
    last = encoder.encode(value)
    for place, kind in encoder.as_text.items():
        warn(f"Values of type {kind} cannot be stored, so those in {place} are stored as text.")
    return [*encoder.entries, last], encoder.arrays


def decode(
    entries: list[Any],
    read_array: Callable[[str], np.ndarray],
    restore: Callable[[Any, Any], Any],
) -> Any:
    """The value that `encode` was given. ``restore`` makes a result from its kind and state."""
    built: list[Any] = []

    def build(node: Any) -> Any:
        if isinstance(node, list):
            return [build(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, content),) = node.items()
        if tag == "entry":
            return built[content]
        if tag == "object":
            return content
        if tag == "array":
            return read_array(content)
        if tag == "result":
            return restore(content[0], build(content[1]))
        return _BUILDERS[tag](*build(content))

    for entry in entries:
        built.append(build(entry))
    return built[-1]
