"""What a fit keeps of the values that it met, as plain data, and how new data are held to it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.formula.inputs.dates import as_dates
from recsurv_sm.formula.inputs.dtypes import EXACT_IN_FLOAT
from recsurv_sm.formula.inputs.frames import from_python
from recsurv_sm.formula.language.scope import NOT_FOUND, as_plain
from recsurv_sm.formula.language.values import (
    Dates,
    Factor,
    Logical,
    Memory,
    Misuse,
    Value,
    is_missing,
    logical,
    numbers,
    parse_numbers,
    text,
)

_TRUTH = {"true": "1", "false": "0"}


def remember(memory: Memory, value: Value) -> None:
    """Keep a value that was worked out from whole columns."""
    if isinstance(value, Factor):
        memory["value"] = value.lookup(np.array(value.levels, dtype=object), None).tolist()
    elif isinstance(value, Dates):
        memory.update(value=value.local().values.tolist(), dates=True)
    elif isinstance(value, Logical):
        memory.update(value=value.values.tolist(), logical=True)
    else:
        memory["value"] = None if value is None else value.tolist()


def recall(memory: Memory) -> Value:
    """What `remember` kept."""
    kept = memory["value"]
    if memory.get("dates") or memory.get("logical"):
        return (Dates if memory.get("dates") else Logical)(np.asarray(kept, dtype=float))
    return from_python(np.array(kept) if np.ndim(kept) == 2 else kept)


def note_kind(memory: Memory, column: Value) -> None:
    """Keep a column's type. A categorical needs none: whatever uses its order keeps that."""
    if is_missing(column).all():
        return
    if not isinstance(column, Factor):
        kinds = {Dates: "dates", Logical: "logical"}
        memory["kind"] = kinds.get(type(column), "numbers")
    elif column.is_text:
        memory["kind"] = "text"


def as_fitted(memory: Memory, column: Value) -> Value:
    """A column of new data in its fitted type, on which ``==``, ``<`` and ``as.numeric`` depend."""
    kind = memory.get("kind")
    if kind == "dates":
        return as_dates(column)
    if kind == "text" and isinstance(column, Factor):
        return column if column.is_text else text(column.codes, column.levels)
    if kind not in ("numbers", "logical"):
        return column
    if isinstance(column, Dates):
        raise Misuse("the new data have dates, where the model was fitted to numbers")
    if isinstance(column, Factor):
        words = column.renamed([_TRUTH.get(level.lower(), level) for level in column.levels])
        parsed = parse_numbers(words)
        if (np.abs(parsed) >= EXACT_IN_FLOAT).any():  # long ids, which text keeps apart
            return text(column.codes, column.levels)
        column = parsed
    if kind == "numbers":
        return column.values if isinstance(column, Logical) else column
    values = numbers(column)
    missing = np.isnan(values)
    return logical(values, missing) if ((values == 0) | (values == 1) | missing).all() else column


def store_variable(memory: Memory, item: Any) -> Any:
    """One of the caller's variables as plain data, or ``NOT_FOUND``. Its type is kept too."""
    if isinstance(item, pd.Series):
        index = as_plain(item.index.to_numpy())
        if index is NOT_FOUND:
            return NOT_FOUND
        memory["index"] = index
    if isinstance(item, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(item.dtype, pd.CategoricalDtype):
            return NOT_FOUND
        item = item.to_numpy()
    if isinstance(item, np.ndarray) and item.ndim:
        memory.update(container="array", single=bool(item.dtype == np.float32))
    elif isinstance(item, tuple):
        memory["container"] = "tuple"
    return as_plain(item)


def restore_variable(memory: Mapping[str, Any], plain: Any) -> Any:
    """The variable as the caller's functions had it: ``2 * weights`` differs for a list."""
    if "container" not in memory:
        return list(plain) if isinstance(plain, list) else plain
    if memory["container"] == "tuple":
        return tuple(plain)
    dtype = np.float32 if memory["single"] else None
    array = np.array(plain, dtype=object if any(isinstance(x, str) for x in plain) else dtype)
    return pd.Series(array, index=memory["index"]) if "index" in memory else array
