"""The documented functions of numbers, and the table of all documented functions.

A function whose first parameter is ``memory`` depends on the data as a whole. It keeps there what
it learnt, and finds it again when new data are encoded.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula import bases, factors, operators
from recsurv_sm.formula.limits import MAX_SEQUENCE
from recsurv_sm.formula.values import (
    Contrast,
    Dates,
    Factor,
    Logical,
    Memory,
    Misuse,
    Value,
    as_factor,
    check_lengths,
    column,
    conform,
    flag,
    is_missing,
    logical,
    number,
    numbers,
    parse_numbers,
    shape,
    string,
    text,
    vector,
    whole_number,
)

Function = Callable[..., Value]
_TRUTH = {
    **dict.fromkeys(["TRUE", "True", "true", "T"], 1.0),
    **dict.fromkeys(["FALSE", "False", "false", "F"], 0.0),
}
_DAYS = {"secs": 1 / 86_400, "mins": 1 / 1_440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


def _elementwise(ufunc: Any) -> Function:
    return lambda x: np.asarray(ufunc(numbers(x)))


def _log(x: Value, base: Value = None) -> Floats:
    if base is None:
        return np.asarray(np.log(numbers(x)))
    exact: Any = {2.0: np.log2, 10.0: np.log10}.get(given := number(base, "base"))
    return np.asarray(exact(numbers(x)) if exact else np.log(numbers(x)) / np.log(given))


def _round(x: Value, digits: Value = 0) -> Floats:
    """The nearer of the two candidates, as doubles, and the even one on a tie: R's rule."""
    values, places = numbers(x), whole_number(digits, "digits", -300, 300)
    if places == 0:
        return np.asarray(np.rint(values))
    unit = 10.0**places
    below = np.floor(values * unit)
    down, up = below / unit, np.ceil(values * unit) / unit
    lean = (up - values) - (values - down)
    rounded = np.where((lean > 0) | ((lean == 0) & (below % 2 == 0)), down, up)
    return np.where(np.abs(below) < 1e15, rounded, values)


def _unified(values: tuple[Value, ...]) -> tuple[list[Any], Function]:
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


def _concatenate(*x: Value) -> Value:
    parts = tuple(part for part in x if part is not None)
    if sum(np.prod(shape(part)) for part in parts) > MAX_SEQUENCE:
        raise Misuse(f"a list can have at most {MAX_SEQUENCE:,} values")
    arrays, make = _unified(parts)
    return make(np.concatenate([np.empty(0), *map(np.ravel, arrays)]))


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    check_lengths(test, yes, no)
    condition = numbers(vector(test))
    (a, b), make = _unified((yes, no))
    return make(np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b)))


def _parallel(strict: Any, skipping: Any) -> Function:
    def extreme(*x: Value, na_rm: Value = False) -> Value:
        if not x:
            raise Misuse("there is nothing to compare")
        check_lengths(*x)
        if any(isinstance(part, Factor) for part in x):
            numbers(next(part for part in x if isinstance(part, Factor)))
        arrays, make = _unified(x)
        result = np.asarray(reduce(skipping if flag(na_rm, "na.rm") else strict, arrays))
        return Dates(result) if make is Dates else result

    return extreme


_pmin, _pmax = _parallel(np.minimum, np.fmin), _parallel(np.maximum, np.fmax)


def _clip(a: Value, a_min: Value = None, a_max: Value = None) -> Value:
    raised = a if a_min is None else _pmax(a, a_min)
    return raised if a_max is None else _pmin(raised, a_max)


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


def _recased(change: Callable[[str], str]) -> Function:
    return lambda x: text((f := _as_character(x)).codes, [change(level) for level in f.levels])


def _difftime(time1: Value, time2: Value, *, units: Value = "days") -> Floats:
    check_lengths(time1, time2)
    unit = string(units, "units").rstrip("s") + "s"
    if unit not in _DAYS:
        raise Misuse(f"units must be one of {', '.join(_DAYS)}")
    days = operators.as_dates(time1).values - operators.as_dates(time2).values
    return np.asarray(days / _DAYS[unit])


def _seq(from_: Value, to: Value, by: Value = None, length_out: Value = None) -> Floats:
    start, end = number(from_, "from"), number(to, "to")
    if length_out is not None:
        return np.linspace(start, end, whole_number(length_out, "length.out", 1, MAX_SEQUENCE))
    step = (1.0 if end >= start else -1.0) if by is None else number(by, "by")
    values = operators.sequence(start, end, step)
    return np.minimum(values, end) if step > 0 else np.maximum(values, end)


def _remembered(memory: Memory, x: Value, na_rm: Value, statistic: Any) -> Value:
    """A statistic of the data that the model was fitted to."""
    if "value" not in memory:
        values = x.values if isinstance(x, Dates) else column(x)
        missing = np.isnan(values)
        if missing.any() and not flag(na_rm, "na.rm"):
            raise Misuse("some values are missing, so the result would be too. Add na.rm = TRUE")
        if np.count_nonzero(~missing) < 1:
            raise Misuse("every value is missing")
        memory.update(value=np.asarray(statistic(values[~missing])).tolist())
        memory.update(dates=isinstance(x, Dates))
    value = np.asarray(memory["value"], dtype=float)
    return Dates(value) if memory["dates"] else value


def _summary(statistic: Any, skips_missing: bool = False) -> Function:
    def summary(memory: Memory, x: Value, *, na_rm: Value = skips_missing) -> Value:
        return _remembered(memory, x, na_rm, statistic)

    return summary


def _extreme(statistic: Any) -> Function:
    def extreme(memory: Memory, *x: Value, na_rm: Value = False) -> Value:
        if len(x) > 1 and any(shape(part) for part in x):
            raise Misuse("this gives one number for all rows. For each row's, use pmin or pmax")
        return _remembered(memory, x[0] if len(x) == 1 else _concatenate(*x), na_rm, statistic)

    return extreme


def _variance(x: Floats) -> float:
    return float(np.var(x, ddof=1)) if x.size > 1 else np.nan


def _quantile(
    memory: Memory, x: Value, probs: Value = None, na_rm: Value = False, names: Value = False
) -> Value:
    p = np.linspace(0, 1, 5) if probs is None else numbers(vector(probs))
    if not ((p >= 0) & (p <= 1)).all():
        raise Misuse("probs must be from 0 to 1")
    flag(names, "names")
    return _remembered(memory, x, na_rm, partial(bases.quantiles, probabilities=p))


def _identity(x: Value) -> Value:
    if x is None or isinstance(x, Contrast):
        vector(x)
    return x


def _contrast(kind: str) -> Function:
    return lambda: Contrast(kind)


_UFUNCS = {
    **{name: getattr(np, name) for name in ["log2", "log10", "log1p", "exp", "expm1", "sqrt"]},
    **{name: getattr(np, name) for name in ["abs", "floor", "trunc", "sign"]},
    **{name: getattr(np, name) for name in ["sin", "cos", "tan", "tanh"]},
}
_R_UFUNCS = {
    **{"ceiling": np.ceil, "asin": np.arcsin, "atan": np.arctan, "asinh": np.arcsinh},
    **{"plogis": special.expit, "qlogis": special.logit},
    **{"pnorm": special.ndtr, "qnorm": special.ndtri},
}
_NUMPY_UFUNCS = {
    **_UFUNCS,
    **{name: getattr(np, name) for name in ["log", "ceil", "square", "cbrt", "arcsinh", "arctan"]},
}

MATHEMATICAL: dict[str, Function] = {
    **{name: _elementwise(ufunc) for name, ufunc in {**_UFUNCS, **_R_UFUNCS}.items()},
    **{f"np.{name}": _elementwise(ufunc) for name, ufunc in _NUMPY_UFUNCS.items()},
    "log": _log,
    "np.power": lambda x1, x2: operators.binary({}, "^", x1, x2),
}
"""The functions for which a NaN from a number means that it is outside their domain."""

FUNCTIONS: dict[str, Function] = {
    **MATHEMATICAL,
    "I": _identity,
    "c": _concatenate,
    "seq": _seq,
    "round": _round,
    "pmin": _pmin,
    "pmax": _pmax,
    "ifelse": _ifelse,
    "is.na": lambda x: logical(is_missing(vector(x))),
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": _as_integer,
    "as.logical": _as_logical,
    "as.character": _as_character,
    "as.Date": lambda x: operators.as_dates(x),
    "difftime": _difftime,
    "tolower": _recased(str.lower),
    "toupper": _recased(str.upper),
    "paste": factors.paste,
    "paste0": factors.paste0,
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sum": _summary(np.sum),
    "var": _summary(_variance),
    "sd": _summary(lambda x: np.sqrt(_variance(x))),
    "IQR": _summary(lambda x: np.diff(bases.quantiles(x, np.array([0.25, 0.75])))[0]),
    "range": _summary(lambda x: [x.min(), x.max()]),
    "min": _extreme(np.min),
    "max": _extreme(np.max),
    "quantile": _quantile,
    "factor": factors.factor,
    "as.factor": factors.to_factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "relevel": factors.relevel,
    "droplevels": factors.droplevels,
    "addNA": factors.add_na,
    "interaction": factors.interaction,
    "cut": factors.cut,
    "C": factors.categorical,
    **{name: _contrast(kind) for name, kind in factors.CONTRASTS.items()},
    "Treatment": factors.treatment,
    "contr.treatment": factors.treatment,
    "Sum": factors.sum_to_zero,
    "scale": bases.scale,
    "center": bases.center,
    "standardize": bases.standardize,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "cr": bases.cr,
    "np.minimum": _pmin,
    "np.maximum": _pmax,
    "np.where": _ifelse,
    "np.clip": _clip,
    "np.round": lambda a, decimals=0: np.asarray(
        np.round(numbers(a), whole_number(decimals, "decimals", -300, 300))
    ),
    "np.isnan": lambda x: logical(is_missing(vector(x))),
    "np.mean": _summary(np.mean, skips_missing=True),
    "np.median": _summary(np.median, skips_missing=True),
    "np.std": _summary(np.std, skips_missing=True),
}
