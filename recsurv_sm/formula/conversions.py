"""The documented functions that change a value's type, or work on text and dates."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula import operators
from recsurv_sm.formula.limits import MAX_SEQUENCE
from recsurv_sm.formula.values import (
    Dates,
    Factor,
    Function,
    Logical,
    Memory,
    Misuse,
    Value,
    as_factor,
    check_lengths,
    conform,
    is_missing,
    logical,
    numbers,
    parse_numbers,
    shape,
    string,
    text,
    vector,
    whole_number,
)

_TRUTH = {
    **dict.fromkeys(["TRUE", "True", "true", "T"], 1.0),
    **dict.fromkeys(["FALSE", "False", "false", "F"], 0.0),
}
_DATE_FORMAT = r"(%[Yymdju]|[-/ .]){1,20}"
_DAYS = {"secs": 1 / 86_400, "mins": 1 / 1_440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


def unified(values: tuple[Value, ...]) -> tuple[list[Any], Function]:
    """Arrays of one type, and the function that makes a value of that type from such an array."""
    known = [v for v in map(vector, values) if shape(v) or not is_missing(v)]
    if any(isinstance(value, Factor) for value in known):
        parts = [as_factor(value) for value in values]
        levels = sorted({level for part in parts for level in part.levels})
        arrays = [part.with_levels(levels).lookup(range(len(levels)), np.nan) for part in parts]
        return arrays, lambda x: text(np.nan_to_num(x, nan=-1).astype(np.intp), levels)
    for kind in (Dates, Logical):
        if known and all(isinstance(value, kind) for value in known):
            return [getattr(value, "values", value) for value in values], kind
    return [numbers(value) for value in values], np.asarray


def concatenate(*x: Value) -> Value:
    parts = tuple(part for part in x if part is not None)
    if sum(np.prod(shape(part)) for part in parts) > MAX_SEQUENCE:
        raise Misuse(f"a list can have at most {MAX_SEQUENCE:,} values")
    arrays, make = unified(parts)
    return make(np.concatenate([np.empty(0), *map(np.ravel, arrays)]))


def _as_numeric(memory: Memory, x: Value, units: Value = "days") -> Floats:
    """Text is read as numbers; a factor gives its codes from 1, as in R."""
    if isinstance(x, Factor) and not x.is_text:
        memory.setdefault("levels", list(x.levels))
    if "levels" in memory:
        levels = memory["levels"]
        return conform(x, levels).lookup(np.arange(1.0, len(levels) + 1), np.nan)
    if string(units, "units") != "days":
        raise Misuse("give the units to difftime()")
    if isinstance(x, Factor):
        return parse_numbers(x)
    return x.values if isinstance(x, Dates) else numbers(x)


def _as_integer(memory: Memory, x: Value) -> Floats:
    return np.asarray(np.trunc(_as_numeric(memory, x)))


def _as_logical(x: Value) -> Logical:
    if isinstance(x, Factor):
        return Logical(x.lookup([_TRUTH.get(level, np.nan) for level in x.levels], np.nan))
    return logical(numbers(vector(x)) != 0, is_missing(x))


def _as_character(x: Value) -> Factor:
    factor = as_factor(x)
    return text(factor.codes, ("FALSE", "TRUE") if isinstance(x, Logical) else factor.levels)


def _retyped(x: Value, change: Callable[[str], str]) -> Factor:
    words = _as_character(x)
    return text(words.codes, [change(level) for level in words.levels])


def _substr(x: Value, start: Value, stop: Value) -> Factor:
    first = whole_number(start, "start", 1, MAX_SEQUENCE)
    last = whole_number(stop, "stop", 0, MAX_SEQUENCE)
    return _retyped(x, lambda level: level[first - 1 : last])


def _format(x: Value, format: Value) -> Factor:
    if not isinstance(x, Dates) or not re.fullmatch(_DATE_FORMAT, string(format, "format")):
        raise Misuse('give dates and a format made of %Y, %y, %m, %d, %j and %u, such as "%Y"')
    return _retyped(x, lambda day: pd.Timestamp(day).strftime(string(format, "format")))


def _difftime(time1: Value, time2: Value, *, units: Value = "days") -> Floats:
    check_lengths(time1, time2)
    unit = string(units, "units").rstrip("s") + "s"
    if unit not in _DAYS:
        raise Misuse(f"units must be one of {', '.join(_DAYS)}")
    days = operators.as_dates(time1).values - operators.as_dates(time2).values
    return np.asarray(days / _DAYS[unit])


FUNCTIONS: dict[str, Function] = {
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": _as_integer,
    "as.logical": _as_logical,
    "as.character": _as_character,
    "as.Date": lambda x: operators.as_dates(x),
    "difftime": _difftime,
    "tolower": lambda x: _retyped(x, str.lower),
    "toupper": lambda x: _retyped(x, str.upper),
    "trimws": lambda x: _retyped(x, str.strip),
    "substr": _substr,
    "format": _format,
}
