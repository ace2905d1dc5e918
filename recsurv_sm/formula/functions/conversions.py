"""The documented functions that change a value's type, or work on text and dates."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.inputs import dates
from recsurv_sm.formula.language.limits import MAX_SEQUENCE
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.values import (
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


def unified(values: tuple[Value, ...]) -> tuple[list[Any], Function]:
    """Arrays of one type, and the function that makes a value of that type from such an array."""
    known = [v for v in map(vector, values) if shape(v) or not is_missing(v)]
    if any(isinstance(value, Dates) for value in known):
        moments = dates.on_one_clock(values)
        zone = next((part.zone for part in moments if part.zone is not None), None)
        return [part.values for part in moments], partial(Dates, zone=zone)
    if any(isinstance(value, Factor) for value in known):
        parts = [as_factor(value) for value in values]
        levels = sorted({level for part in parts for level in part.levels})
        arrays = [part.with_levels(levels).lookup(range(len(levels)), np.nan) for part in parts]
        return arrays, lambda x: text(np.nan_to_num(x, nan=-1).astype(np.intp), levels)
    if known and all(isinstance(value, Logical) for value in known):
        return [numbers(value) for value in values], Logical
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
    if isinstance(x, Dates):
        return x.local().values
    values = parse_numbers(x) if isinstance(x, Factor) else numbers(x)
    return dates.in_unit(values, string(units, "units"))


def check_units(call: Node) -> None:
    """Refuse ``as.numeric(x, units = )`` of a time that may no longer be in days."""
    if len(call.args) < 2:
        return
    for inner in (node for arg in call.args for node in arg.walk() if node.kind == "call"):
        for position, (keyword, arg) in enumerate(zip(inner.keywords, inner.args, strict=True)):
            converts = FUNCTIONS.get(inner.value) is _as_numeric and position > 0
            gives_units = "units".startswith(keyword) if keyword else converts
            if gives_units and arg.value not in ("day", "days"):
                raise Misuse("give the units once")


def _as_integer(memory: Memory, x: Value) -> Floats:
    return np.asarray(np.trunc(_as_numeric(memory, x)))


def _as_logical(x: Value) -> Logical:
    if isinstance(x, Factor):
        return Logical(x.lookup([_TRUTH.get(level, np.nan) for level in x.levels], np.nan))
    return logical(numbers(vector(x)) != 0, is_missing(x))


def as_character(x: Value) -> Factor:
    """R's ``as.character``."""
    factor = as_factor(x)
    return text(factor.codes, ("FALSE", "TRUE") if isinstance(x, Logical) else factor.levels)


def _retyped(x: Value, change: Callable[[str], str]) -> Factor:
    words = as_character(x)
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
    return dates.difference(time1, time2, string(units, "units"))


FUNCTIONS: dict[str, Function] = {
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": _as_integer,
    "as.logical": _as_logical,
    "as.character": as_character,
    "as.vector": lambda x: as_character(x) if isinstance(x, Factor) else vector(x),
    "as.Date": dates.as_date,
    "difftime": _difftime,
    "tolower": lambda x: _retyped(x, str.lower),
    "toupper": lambda x: _retyped(x, str.upper),
    "trimws": lambda x: _retyped(x, str.strip),
    "substr": _substr,
    "format": _format,
}
