"""The documented functions that sort numbers into intervals."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.language.limits import MAX_COLUMNS
from recsurv_sm.formula.language.values import (
    BadRows,
    Contrast,
    Factor,
    Memory,
    Misuse,
    Value,
    column,
    flag,
    listed,
    rounded_like,
    shape,
    strings,
    whole_number,
)


def cut(
    memory: Memory,
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: Value = False,
    right: Value = True,
    dig_lab: Value = 3,
    ordered_result: Value = False,
) -> Value:
    """R's ``cut``. A value outside the breaks becomes missing."""
    values = column(x)
    if "breaks" not in memory:
        memory["breaks"] = _breaks(values, column(breaks)).tolist()
    edges = np.array(memory["breaks"], dtype=float)
    closed_right = flag(right, "right")
    lowest = flag(include_lowest, "include.lowest")
    cuts = rounded_like(edges, x)
    codes = np.searchsorted(cuts, values, side="left" if closed_right else "right") - 1
    if lowest:
        codes[values == cuts[0 if closed_right else -1]] = 0 if closed_right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is None:
        digits = whole_number(dig_lab, "dig.lab", 1, 15)
        names = _interval_names(edges, closed_right, lowest, digits)
    elif not shape(labels) and strings(labels, "labels") == ["False"]:
        return np.where(codes < 0, np.nan, codes + 1.0)
    elif len(names := strings(labels, "labels")) != len(edges) - 1:
        raise Misuse(f"there are {len(edges) - 1} intervals but {len(names)} labels")
    in_order = flag(ordered_result, "ordered_result")
    contrast = Contrast("poly" if in_order else "treatment")
    return Factor(codes, (), ordered=in_order, contrast=contrast).renamed(names)


def _breaks(values: Floats, breaks: Floats) -> Floats:
    if breaks.size == 1:
        count = whole_number(breaks, "the number of intervals", 2, MAX_COLUMNS)
        present = observed(values)
        low = present.min()
        high = present.max()
        # The range is widened by a thousandth at each end, so that it holds the extremes.
        margin = ((high - low) or abs(low) or 1.0) / 1000
        if low == high:
            return np.linspace(low - margin, high + margin, count + 1)
        return np.r_[low - margin, np.linspace(low, high, count + 1)[1:-1], high + margin]
    edges = np.sort(breaks[~np.isnan(breaks)])
    if not 2 <= edges.size <= MAX_COLUMNS:
        raise Misuse(f"there must be from 2 to {MAX_COLUMNS:,} breaks")
    if (edges[1:] == edges[:-1]).any():
        raise Misuse(f"the breaks {listed(edges.tolist())} must all differ")
    return edges


def observed(values: Floats) -> Floats:
    """The values that knots, breaks or a centre are worked out from."""
    if np.isinf(values).any():
        raise BadRows("is given infinite values in {rows}.", np.isinf(values))
    present = values[~np.isnan(values)]
    if not present.size:
        raise Misuse("every value is missing")
    return present


def _interval_names(edges: Floats, closed_right: bool, lowest: bool, digits: int) -> list[str]:
    for precision in range(digits, 18):
        ends = [f"{edge + 0.0:.{precision}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in pairwise(ends)]
    if lowest and closed_right:
        names[0] = "[" + names[0][1:]
    elif lowest:
        names[-1] = names[-1][:-1] + "]"
    return names


def find_interval(x: Value, vec: Value, *, left_open: Value = False) -> Floats:
    """R's ``findInterval``: the number of breaks at or below each value."""
    values = column(x)
    edges = rounded_like(column(vec), x)
    if np.isnan(edges).any() or (edges[1:] < edges[:-1]).any():
        raise Misuse("the breaks must be in rising order")
    found = np.searchsorted(edges, values, side="left" if flag(left_open, "left.open") else "right")
    return np.where(np.isnan(values), np.nan, found)
