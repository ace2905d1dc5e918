"""The documented functions of numbers, and the table of all documented functions.

A function whose first parameter is ``memory`` depends on the data as a whole. It keeps there what
it learnt, and finds it again when new data are encoded.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.functions import (
    bases,
    conversions,
    factors,
    intervals,
    operators,
    penalised,
    summaries,
)
from recsurv_sm.formula.functions.conversions import concatenate, unified
from recsurv_sm.formula.language.limits import MAX_SEQUENCE, check_memory
from recsurv_sm.formula.language.values import (
    Contrast,
    Dates,
    Factor,
    Function,
    Misuse,
    Value,
    check_lengths,
    column,
    flag,
    is_missing,
    logical,
    number,
    numbers,
    shape,
    take,
    vector,
    whole_number,
)


def _elementwise(ufunc: Any) -> Function:
    return lambda x: np.asarray(ufunc(numbers(x)))


def _log(x: Value, base: Value = None) -> Floats:
    if base is None:
        return np.asarray(np.log(numbers(x)))
    exact: Any = {2.0: np.log2, 10.0: np.log10}.get(given := number(base, "base"))
    return np.asarray(exact(numbers(x)) if exact else np.log(numbers(x)) / np.log(given))


def _round(x: Value, digits: Value = 0) -> Floats:
    """The nearer of the two candidates, as doubles, and the even one on a tie: R's rule."""
    values = numbers(x)
    places = whole_number(digits, "digits", -300, 300)
    if places == 0:
        return np.asarray(np.rint(values))
    unit = 10.0**places
    below = np.floor(values * unit)
    down = below / unit
    up = np.ceil(values * unit) / unit
    lean = (up - values) - (values - down)
    rounded = np.where((lean > 0) | ((lean == 0) & (below % 2 == 0)), down, up)
    return np.where(np.abs(below) < 1e15, rounded, values)


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    check_lengths(test, yes, no)
    condition = numbers(vector(test))
    (a, b), make = unified((yes, no))
    return make(np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b)))


def _parallel(strict: Any, skipping: Any) -> Function:
    def extreme(*x: Value, na_rm: Value = False) -> Value:
        if not x:
            raise Misuse("there is nothing to compare")
        check_lengths(*x)
        has_dates = any(isinstance(part, Dates) for part in x)
        if not has_dates and any(isinstance(part, Factor) for part in x):
            numbers(next(part for part in x if isinstance(part, Factor)))
        arrays, make = unified(x)
        result = np.asarray(reduce(skipping if flag(na_rm, "na.rm") else strict, arrays))
        return make(result) if has_dates else result

    return extreme


_pmin, _pmax = _parallel(np.minimum, np.fmin), _parallel(np.maximum, np.fmax)


def _clip(a: Value, a_min: Value = None, a_max: Value = None) -> Value:
    raised = a if a_min is None else _pmax(a, a_min)
    return raised if a_max is None else _pmin(raised, a_max)


def _seq(from_: Value, to: Value, by: Value = None, length_out: Value = None) -> Floats:
    start = number(from_, "from")
    end = number(to, "to")
    if length_out is not None:
        return np.linspace(start, end, whole_number(length_out, "length.out", 1, MAX_SEQUENCE))
    step = (1.0 if end >= start else -1.0) if by is None else number(by, "by")
    values = operators.sequence(start, end, step)
    return np.minimum(values, end) if step > 0 else np.maximum(values, end)


def _repeated(x: Value, times: Value = None, length_out: Value = None, each: Value = 1) -> Value:
    """R's ``rep``. ``times`` is one number, or one for each value."""
    values = concatenate(x)
    counts = np.ones(1) if times is None else column(times)
    n_each = whole_number(each, "each", 1, MAX_SEQUENCE)
    if not ((counts >= 0) & (counts % 1 == 0)).all():
        raise Misuse("times must be whole numbers, and not negative")
    check_memory(int(shape(values)[0] * n_each * max(counts.max(), 1)), 1)
    positions = np.repeat(np.arange(shape(values)[0]), n_each)
    if length_out is not None:
        positions = np.resize(positions, whole_number(length_out, "length.out", 1, MAX_SEQUENCE))
    elif counts.size == 1:
        positions = np.tile(positions, int(counts[0]))
    elif counts.size == positions.size:
        positions = np.repeat(positions, counts.astype(int))
    else:
        raise Misuse("times must be one number, or one for each value")
    return take(values, positions)


def _reversed(x: Value) -> Value:
    return take(vector(x), slice(None, None, -1))


def _identity(x: Value) -> Value:
    if x is None or isinstance(x, Contrast):
        vector(x)
    return x


_UFUNCS = {
    **{name: getattr(np, name) for name in ["log2", "log10", "log1p", "exp", "expm1", "sqrt"]},
    **{name: getattr(np, name) for name in ["abs", "floor", "trunc", "sign"]},
    **{name: getattr(np, name) for name in ["sin", "cos", "tan", "tanh"]},
}
_R_UFUNCS = {
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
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
    "c": concatenate,
    "seq": _seq,
    "rep": _repeated,
    "rev": _reversed,
    "round": _round,
    "pmin": _pmin,
    "pmax": _pmax,
    "ifelse": _ifelse,
    "is.na": lambda x: logical(is_missing(vector(x))),
    **conversions.FUNCTIONS,
    "paste": factors.paste,
    "paste0": factors.paste0,
    **summaries.FUNCTIONS,
    "factor": factors.factor,
    "as.factor": factors.to_factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "relevel": factors.relevel,
    "droplevels": factors.droplevels,
    "addNA": factors.add_na,
    "interaction": factors.interaction,
    "cut": intervals.cut,
    "findInterval": intervals.find_interval,
    "C": factors.categorical,
    **{name: factors.contrast_function(name) for name in factors.CONTRASTS},
    "Treatment": factors.treatment,
    "contr.treatment": factors.contr_treatment,
    "Sum": factors.sum_to_zero,
    "scale": bases.scale,
    "center": bases.center,
    "standardize": bases.standardize,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "nsk": bases.nsk,
    "cr": bases.cr,
    "cc": bases.cc,
    "te": bases.te,
    "pspline": penalised.pspline,
    "ridge": penalised.ridge,
    "tt": penalised.tt,
    "np.minimum": _pmin,
    "np.maximum": _pmax,
    "np.where": _ifelse,
    "np.clip": _clip,
    "np.round": lambda a, decimals=0: np.asarray(
        np.round(numbers(a), whole_number(decimals, "decimals", -300, 300))
    ),
    "np.isnan": lambda x: logical(is_missing(vector(x))),
}

LEARN_FROM_ALL_ROWS = {*summaries.FUNCTIONS, "cut", "scale", "center", "standardize", "poly"}
LEARN_FROM_ALL_ROWS |= {"bs", "ns", "nsk", "cr", "cc", "te", "pspline", "ridge"}
"""The functions whose value in a row depends on the numbers in other rows."""
