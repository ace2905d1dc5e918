"""Checks of the numbers that describe a simulation."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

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
