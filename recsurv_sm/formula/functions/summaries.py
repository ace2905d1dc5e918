"""The documented functions of a whole column. Each remembers its value for new data."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.functions import bases
from recsurv_sm.formula.functions.conversions import concatenate
from recsurv_sm.formula.functions.remembered import recall, remember
from recsurv_sm.formula.language.limits import MAX_SEQUENCE
from recsurv_sm.formula.language.values import (
    Dates,
    Factor,
    Function,
    Memory,
    Misuse,
    Value,
    as_factor,
    column,
    flag,
    numbers,
    shape,
    string,
    take,
    text,
    vector,
)


def _remembered(memory: Memory, x: Value, na_rm: Value, statistic: Any) -> Value:
    """A statistic of the data that the model was fitted to."""
    if "value" not in memory:
        values = x.local().values if isinstance(x, Dates) else column(x)
        missing = np.isnan(values)
        if missing.any() and not flag(na_rm, "na.rm"):
            raise Misuse("some values are missing, so the result would be too. Add na.rm = TRUE")
        if np.count_nonzero(~missing) < 1:
            raise Misuse("every value is missing")
        memory.update(value=np.asarray(statistic(values[~missing])).tolist())
        memory.update(dates=isinstance(x, Dates))
    return recall(memory)


def _summary(statistic: Any, skips_missing: bool = False) -> Function:
    def summary(memory: Memory, x: Value, *, na_rm: Value = skips_missing) -> Value:
        return _remembered(memory, x, na_rm, statistic)

    return summary


def _extreme(statistic: Any) -> Function:
    def extreme(memory: Memory, *x: Value, na_rm: Value = False) -> Value:
        if len(x) > 1 and any(shape(part) for part in x):
            raise Misuse("this gives one number for all rows. For each row's, use pmin or pmax")
        return _remembered(memory, x[0] if len(x) == 1 else concatenate(*x), na_rm, statistic)

    return extreme


def _positional(statistic: Any) -> Function:
    """A summary whose second argument in R is ``na.rm``."""
    return lambda memory, x, na_rm=False: _remembered(memory, x, na_rm, statistic)


def _unique(memory: Memory, x: Value) -> Value:
    if "value" not in memory:
        first = np.sort(np.unique(as_factor(x).codes, return_index=True)[1])
        if first.size > MAX_SEQUENCE:
            raise Misuse(f"a list can have at most {MAX_SEQUENCE:,} values")
        remember(memory, take(x, first))
    return recall(memory)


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


def _rank(memory: Memory, x: Value, *, ties_method: Value = "average") -> Floats:
    """R's ``rank``, but a missing value stays missing. New values rank among the fitted ones."""
    values = x.local().values if isinstance(x, Dates) else column(x)
    share = {"min": 0.0, "average": 0.5, "max": 1.0}.get(string(ties_method, "ties.method"))
    if share is None:
        raise Misuse('ties.method must be "average", "min" or "max"')
    if not memory:
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        memory.update(distinct=distinct.tolist(), counts=counts.tolist())
    below = np.append(0, np.cumsum(memory["counts"]))
    least = below[np.searchsorted(memory["distinct"], values, side="left")] + 1
    greatest = below[np.searchsorted(memory["distinct"], values, side="right")]
    return np.where(np.isnan(values), np.nan, least + share * (greatest - least))


def _levels(memory: Memory, x: Value) -> Value:
    if not isinstance(x, Factor) and "value" not in memory:
        raise Misuse("only text and factors have levels")
    names = memory["value"] if "value" in memory else memory.setdefault("value", list(x.levels))
    return text(np.arange(len(names)), names)


FUNCTIONS: dict[str, Function] = {
    "mean": _summary(np.mean),
    "median": _positional(np.median),
    "sum": _summary(np.sum),
    "var": _summary(_variance),
    "sd": _positional(lambda x: np.sqrt(_variance(x))),
    "IQR": _positional(lambda x: np.diff(bases.quantiles(x, np.array([0.25, 0.75])))[0]),
    "range": _summary(lambda x: [x.min(), x.max()]),
    "min": _extreme(np.min),
    "max": _extreme(np.max),
    "quantile": _quantile,
    "rank": _rank,
    "levels": _levels,
    "unique": _unique,
    "np.mean": _summary(np.mean, skips_missing=True),
    "np.median": _summary(np.median, skips_missing=True),
    "np.std": _summary(np.std, skips_missing=True),
}
