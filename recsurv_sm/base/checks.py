"""Checks of arguments, each of which gives back the value to use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise DataError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        end = "up" if high == math.inf else f"to {high:g}"
        raise DataError(f"{name} must be from {low:g} {end}, not {value!r}.")
    return float(value) + 0.0  # -0.0 would be written, and so seeded, unlike 0.0


def positive(name: str, value: Any) -> float:
    """A finite number above 0."""
    if number(name, value) <= 0:
        raise DataError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def count(name: str, value: Any, low: int = 1) -> int:
    """A whole number from ``low`` up."""
    if not number(name, value, low).is_integer():
        raise DataError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def parameters(values: Any, names: Sequence[str]) -> Floats:
    """A value for each of a model's parameters. A Series that uses their names is read by name."""
    if isinstance(values, pd.Series) and values.index.isin(names).any():
        if len(values) != len(names) or set(values.index) != set(names):
            raise DataError(f"The parameters are {list(names)}, not {list(values.index)}.")
        values = values.reindex(names)
    try:
        return np.array(values, dtype=float).reshape(len(names))
    except (TypeError, ValueError):
        listed = ", ".join(names)
        raise DataError(f"Give one value for each parameter, in order: {listed}.") from None
