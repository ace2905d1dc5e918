"""The columns of ``pspline()``, ``ridge()`` and ``tt()``, and what their penalties remember."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.functions.bases import boundary_knots
from recsurv_sm.formula.functions.intervals import observed
from recsurv_sm.formula.language.limits import MAX_BASIS_COLUMNS, MAX_DEGREE
from recsurv_sm.formula.language.values import (
    Factor,
    Memory,
    Misuse,
    Value,
    check_lengths,
    column,
    flag,
    number,
    numbers,
    shape,
    string,
    whole_number,
)
from recsurv_sm.formula.parts import SplineBasis

_INTERVALS_PER_DF = 2.5
_INTERVALS_FOR_AIC = 15


def pspline(
    memory: Memory,
    x: Value,
    df: Value = 4,
    theta: Value = None,
    nterm: Value = None,
    degree: Value = 3,
    eps: Value = None,
    method: Value = None,
    Boundary_knots: Value = None,
    intercept: Value = False,
    penalty: Value = True,
    combine: Value = None,
) -> Floats:
    """R's ``pspline``. ``eps`` has no effect, because the fit reaches the df that is asked for."""
    values = column(x)
    if combine is not None:
        raise Misuse("combine is not supported")
    if not memory:
        target = number(df, "df")
        by_aic = target == 0 or (method is not None and string(method, "method") == "aic")
        if nterm is None:
            nterm = _INTERVALS_FOR_AIC if by_aic else max(_INTERVALS_PER_DF * target, 3)
        low, high = boundary_knots(values, Boundary_knots)
        basis = SplineBasis(
            low=low,
            high=high,
            n_intervals=whole_number(
                np.rint(number(nterm, "nterm")), "nterm", 3, MAX_BASIS_COLUMNS
            ),
            degree=whole_number(degree, "degree", 1, MAX_DEGREE),
            intercept=flag(intercept, "intercept"),
        )
        memory.update(basis=asdict(basis), penalised=flag(penalty, "penalty"), theta=None, df=None)
        if theta is not None:
            memory["theta"] = number(theta, "theta")
            if not 0 < memory["theta"] < 1:
                raise Misuse("theta must lie between 0 and 1")
        elif not by_aic:
            if not 1 < target <= basis.n_intervals:
                raise Misuse(
                    f"df must be above 1, which is a straight line, and at most nterm, which is "
                    f"{basis.n_intervals}"
                )
            memory["df"] = target
    return SplineBasis(**memory["basis"]).evaluate(values)


def ridge(
    memory: Memory,
    *x: Value,
    theta: Value = None,
    df: Value = None,
    eps: Value = None,
    scale: Value = True,
) -> Floats:
    """R's ``ridge``: the variables themselves. By default, df is half their number."""
    if not x or not all(shape(part) for part in x):
        raise Misuse("list the variables, and give theta or df by name, as in ridge(x, theta = 1)")
    check_lengths(*x)
    parts = [np.column_stack([numbers(part)]) for part in x]
    values = np.hstack(parts)
    if memory:
        return values
    size = values.shape[1]
    scales = [1.0] * size
    if flag(scale, "scale"):
        scales = [_variance(observed(variable)) for variable in values.T]
    if not np.min(scales) > 0:
        raise Misuse("a variable does not vary, so it cannot be scaled")
    memory.update(widths=[part.shape[1] for part in parts], scales=scales, theta=None, df=None)
    if theta is not None and df is not None:
        raise Misuse("give theta or df, not both")
    if theta is not None:
        memory["theta"] = number(theta, "theta")
        if not 0 <= memory["theta"] < np.inf:
            raise Misuse("theta must be finite and not negative")
    else:
        memory["df"] = size / 2 if df is None else number(df, "df")
        if not 0 < memory["df"] <= size:
            raise Misuse(f"df must be above 0, and at most the number of variables, {size}")
    return values


def _variance(values: Floats) -> float:
    return float(np.var(values, ddof=1)) if values.size > 1 else 0.0


def tt(x: Value) -> Floats:
    """The variable that the model transforms at each event time."""
    if isinstance(x, Factor):
        raise Misuse('tt() needs numbers. For one level of a factor, write tt(x == "level")')
    return column(x)
