"""Splines, polynomials and scalings, which remember their knots, coefficients and centres."""

from __future__ import annotations

from math import prod

import numpy as np
import patsy

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import warn
from recsurv_sm.formula.functions.intervals import observed
from recsurv_sm.formula.language.limits import MAX_BASIS_COLUMNS, MAX_DEGREE, check_memory
from recsurv_sm.formula.language.values import (
    Logical,
    Memory,
    Misuse,
    Value,
    check_lengths,
    column,
    flag,
    number,
    numbers,
    string,
    whole_number,
)

# A boundary that was fitted in single precision is this far from its double.
_ROUNDING = 1e-6


def quantiles(values: Floats, probabilities: Floats) -> Floats:
    """R's default quantiles, rounded as R rounds them: a break decides where ties fall."""
    ordered = np.sort(values)
    position = 1 + (values.size - 1) * probabilities
    below = ordered[np.floor(position).astype(int) - 1]
    above = ordered[np.ceil(position).astype(int) - 1]
    weight = position - np.floor(position)
    return np.where(below == above, below, (1 - weight) * below + weight * above)


def scale(memory: Memory, x: Value, center: Value = True, scale: Value = True) -> Floats:
    """R's ``scale``. Each of ``center`` and ``scale`` is TRUE, FALSE or a number."""
    values = column(x)
    if not memory:
        present = observed(values)
        centre = number(center, "center")
        spread = number(scale, "scale")
        if isinstance(center, bool | Logical):
            centre = present.mean() if centre else 0.0
        if isinstance(scale, bool | Logical):
            squares = np.sum((present - centre) ** 2)
            spread = np.sqrt(squares / max(present.size - 1, 1)) if spread else 1.0
        _remember_scaling(memory, centre, spread, present)
    return (values - memory["centre"]) / memory["spread"]


def center(memory: Memory, x: Value) -> Floats:
    """patsy's ``center``."""
    return scale(memory, x, scale=False)


def standardize(
    memory: Memory, x: Value, center: Value = True, rescale: Value = True, ddof: Value = 0
) -> Floats:
    """patsy's ``standardize``, which divides by n and not by n - 1."""
    values = column(x)
    if not memory:
        present = observed(values)
        lost = whole_number(ddof, "ddof", 0, present.size - 1)
        spread = present.std(ddof=lost) if flag(rescale, "rescale") else 1.0
        _remember_scaling(memory, present.mean() if flag(center, "center") else 0, spread, present)
    return (values - memory["centre"]) / memory["spread"]


def _remember_scaling(memory: Memory, centre: float, spread: float, present: Floats) -> None:
    constant = np.ptp(present) == 0 and abs(spread) <= 1e-14 * abs(centre)
    if spread == 0 or constant:
        raise Misuse("the values do not vary, so they cannot be scaled")
    memory.update(centre=float(centre), spread=float(spread))


def poly(memory: Memory, x: Value, degree: Value = 1, *, raw: Value = False) -> Floats:
    """R's ``poly``: p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], each scaled to length 1 in the data."""
    values = column(x)
    order = whole_number(degree, "degree", 1, MAX_DEGREE)
    check_memory(values.size, order)
    if flag(raw, "raw"):
        return values[:, None] ** np.arange(1, order + 1)
    if not memory:
        memory.update(_recurrence(observed(values), order))
    basis = np.empty((values.size, order))
    lengths = memory["lengths"]
    centred = values - memory["centre"]
    previous = np.zeros_like(values)
    current = np.full_like(values, 1 / lengths[0])
    for k in range(order):
        following = (centred - memory["shifts"][k]) * current - lengths[k] * previous
        previous = current
        current = following / lengths[k + 1]
        basis[:, k] = current
    return basis


def _recurrence(values: Floats, order: int) -> Memory:
    """The Stieltjes procedure, on polynomials of length 1."""
    if np.unique(values).size <= order:
        raise Misuse(f"degree {order} needs more than {order} distinct values")
    centred = values - values.mean()
    shifts = []
    lengths = [float(np.sqrt(values.size))]
    previous = np.zeros_like(values)
    current = np.full_like(values, 1 / lengths[0])
    for _ in range(order):
        shifts.append(float(centred @ current**2))
        following = (centred - shifts[-1]) * current - lengths[-1] * previous
        lengths.append(float(np.linalg.norm(following)))
        previous = current
        current = following / lengths[-1]
    return {"centre": float(values.mean()), "shifts": shifts, "lengths": lengths}


def bs(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    degree: Value = 3,
    intercept: Value = False,
    Boundary_knots: Value = None,
    *,
    include_intercept: Value = False,
    lower_bound: Value = None,
    upper_bound: Value = None,
) -> Floats:
    """B-splines, with R's arguments or patsy's. The end pieces continue past the boundary."""
    values = column(x)
    order = whole_number(degree, "degree", 1, MAX_DEGREE)
    whole = flag(intercept, "intercept") or flag(include_intercept, "include_intercept")
    if not memory:
        bounds = boundary_knots(values, Boundary_knots, lower_bound, upper_bound)
        memory["knots"] = _knots(observed(values), bounds, knots, df, order + whole)
    _warn_outside(values, memory["knots"][0], memory["knots"][-1])
    count = len(memory["knots"]) + order - 1
    return _evaluate(values, memory["knots"], order, np.eye(count)[:, 0 if whole else 1 :])


def _warn_outside(values: Floats, low: float, high: float) -> None:
    margin = _ROUNDING * (high - low)
    outside = values[(values < low - margin) | (values > high + margin)]
    if outside.size:
        warn(
            f"Values such as {outside[0]:g} lie beyond the boundary knots, {low:g} and {high:g} "
            f"({outside.size:,} of {values.size:,} rows). There the spline is a polynomial that "
            "is extrapolated, and cannot be trusted. Stay between the knots, or use ns(), which "
            "continues as a straight line."
        )


def ns(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    Boundary_knots: Value = None,
) -> Floats:
    """R's natural cubic splines: the B-splines with no curvature at the boundary knots."""
    values = column(x)
    whole = flag(intercept, "intercept")
    if not memory:
        bounds = boundary_knots(values, Boundary_knots)
        memory["knots"] = _knots(observed(values), bounds, knots, df, 1 + whole)
    points = memory["knots"]
    splines = np.eye(len(points) + 2)[:, 0 if whole else 1 :]
    curvature = _evaluate(np.array([points[0], points[-1]]), points, 3, splines, derivative=2)
    null_space = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return _linear_outside(values, points, splines @ null_space)


def nsk(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    intercept: Value = False,
    b: Value = 0.05,
    Boundary_knots: Value = None,
) -> Floats:
    """survival's ``nsk``: natural splines whose coefficients are the heights at the knots."""
    values = column(x)
    whole = flag(intercept, "intercept")
    if not memory:
        knots, bounds = _nsk_boundary(values, knots, number(b, "b"), Boundary_knots)
        memory["knots"] = _knots(observed(values), bounds, knots, df, 1 + whole)
    return _cardinal(values, memory["knots"])[:, 0 if whole else 1 :]


def _nsk_boundary(
    values: Floats, knots: Value, tail: float, given: Value
) -> tuple[Value, tuple[float, float]]:
    """The inner knots and the boundary. A knot at or past a boundary takes its place."""
    if not 0 <= tail < 0.5:
        raise Misuse("b must be at least 0, and below 0.5")
    ends = quantiles(observed(values), np.array([tail, 1 - tail])) if given is None else given
    if isinstance(given, Logical):
        ends = np.array(boundary_knots(values, None)) if flag(given, "Boundary.knots") else None
    if knots is None:
        return None, boundary_knots(values, ends)
    points = np.unique(column(knots))
    if ends is not None:
        low, high = boundary_knots(values, ends)
        points = np.unique([min(low, points[0]), *points, max(high, points[-1])])
    return points[1:-1], boundary_knots(values, points[[0, -1]])


def _cardinal(values: Floats, knots: list[float]) -> Floats:
    """The natural cubic splines that are 1 at one knot and 0 at the others."""
    points = np.array(knots)
    if np.unique(points).size < points.size:
        raise Misuse("the knots must all differ")
    splines = np.eye(points.size + 2)
    at_knots = _evaluate(points, knots, 3, splines)
    curvature = _evaluate(points[[0, -1]], knots, 3, splines, derivative=2)
    cardinal = np.linalg.solve(np.vstack([at_knots, curvature]), splines[:, : points.size])
    return _linear_outside(values, knots, cardinal.astype(float))


def cr(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    lower_bound: Value = None,
    upper_bound: Value = None,
    constraints: Value = None,
) -> Floats:
    """patsy's ``cr``: the natural cubic splines that are 1 at one knot and 0 at the others."""
    values = column(x)
    centred = _is_centred(constraints)
    if not memory:
        bounds = boundary_knots(values, None, lower_bound, upper_bound)
        memory["knots"] = _distinct_knots(values, bounds, knots, df, 2 - centred)
    basis = _cardinal(values, memory["knots"])
    return _centred(memory, basis) if centred else basis


def cc(
    memory: Memory,
    x: Value,
    df: Value = None,
    knots: Value = None,
    lower_bound: Value = None,
    upper_bound: Value = None,
    constraints: Value = None,
) -> Floats:
    """patsy's ``cc``: cubic splines that repeat, with the span of the bounds as their period."""
    values = column(x)
    centred = _is_centred(constraints)
    if not memory:
        bounds = boundary_knots(values, None, lower_bound, upper_bound)
        memory["knots"] = _distinct_knots(values, bounds, knots, df, 1 - centred)
    low, *inner, high = memory["knots"]
    check_memory(values.size, len(inner) + 1)
    is_finite = np.isfinite(values)
    basis = patsy.cc(
        np.where(is_finite, values, low), knots=inner, lower_bound=low, upper_bound=high
    )
    basis[~is_finite] = values[~is_finite, None]
    return _centred(memory, basis) if centred else basis


def te(memory: Memory, *bases: Value, constraints: Value = None) -> Floats:
    """patsy's ``te``: the products of the columns of several bases."""
    if not bases:
        raise Misuse("give at least one basis, as in te(cr(x, df = 3), cr(z, df = 3))")
    check_lengths(*bases)
    parts = [np.column_stack([numbers(basis)]) for basis in bases]
    check_memory(len(parts[0]), prod(part.shape[1] for part in parts))
    basis = patsy.te(*parts)
    return _centred(memory, basis) if _is_centred(constraints) else basis


def _is_centred(constraints: Value) -> bool:
    if constraints is not None and string(constraints, "constraints") != "center":
        raise Misuse('constraints must be "center"')
    return constraints is not None


def _distinct_knots(
    values: Floats, bounds: tuple[float, float], knots: Value, df: Value, least_df: int
) -> list[float]:
    """patsy's knots, which lie at quantiles of the distinct values."""
    if df is None and knots is None:
        raise Misuse("give df or knots")
    points = _knots(np.unique(observed(values)), bounds, knots, df, least_df)
    if len(set(points)) < len(points):
        raise Misuse("the knots must all differ")
    return points


def _centred(memory: Memory, basis: Floats) -> Floats:
    """The combinations of the columns that have a mean of 0 in the fitted data."""
    if "means" not in memory:
        memory["means"] = np.nanmean(basis, axis=0).tolist()
    return basis @ np.linalg.qr(np.array(memory["means"])[:, None], mode="complete")[0][:, 1:]


def boundary_knots(
    values: Floats, both: Value, lower: Value = None, upper: Value = None
) -> tuple[float, float]:
    """The ends of a spline: those that are given, or else the range of the values."""
    if both is not None:
        if column(both).size != 2:
            raise Misuse("Boundary.knots must be two numbers")
        low, high = np.sort(column(both))
    else:
        present = observed(values)
        low = present.min() if lower is None else number(lower, "lower_bound")
        high = present.max() if upper is None else number(upper, "upper_bound")
    if not (low < high and np.isfinite(high - low)):
        raise Misuse("a spline needs values that vary, between finite boundary knots")
    return float(low), float(high)


def _knots(
    values: Floats, bounds: tuple[float, float], knots: Value, df: Value, least_df: int
) -> list[float]:
    """Boundary and inner knots. Each degree of freedom beyond the least adds one at a quantile."""
    low, high = bounds
    inside = values[(values >= low) & (values <= high)]
    inner = np.empty(0)
    if knots is not None:
        inner = np.sort(column(knots))
        if inner.size > MAX_BASIS_COLUMNS:
            raise Misuse(f"a spline can have at most {MAX_BASIS_COLUMNS} knots")
    elif df is not None:
        count = whole_number(df, "df", least_df, MAX_BASIS_COLUMNS) - least_df
        if not inside.size:
            raise Misuse("no value lies between the boundary knots")
        inner = quantiles(inside, np.linspace(0, 1, count + 2)[1:-1])
    if not ((inner > low) & (inner < high)).all():
        cause = "" if knots is not None else " Many values are tied: lower df, or give knots"
        raise Misuse(
            f"the knots {', '.join(f'{knot:g}' for knot in inner[:8])} must lie strictly between "
            f"{low:g} and {high:g}.{cause}".rstrip(".")
        )
    return [low, *inner.tolist(), high]


def _evaluate(
    values: Floats, knots: list[float], degree: int, coefficients: Floats, derivative: int = 0
) -> Floats:
    """Splines whose B-spline coefficients are the columns of a matrix."""
    from scipy.interpolate import BSpline  # slow to import, and most formulas have no spline

    check_memory(values.size, coefficients.shape[1])
    padded = np.pad(np.array(knots, dtype=float), degree, mode="edge")
    return BSpline(padded, coefficients, degree)(values, nu=derivative)


def _linear_outside(values: Floats, knots: list[float], coefficients: Floats) -> Floats:
    nearest = np.clip(values, knots[0], knots[-1])
    basis = _evaluate(nearest, knots, 3, coefficients)
    outside = np.abs(values - nearest) > 0
    slopes = _evaluate(nearest[outside], knots, 3, coefficients, derivative=1)
    basis[outside] += (values - nearest)[outside, None] * slopes
    return basis
