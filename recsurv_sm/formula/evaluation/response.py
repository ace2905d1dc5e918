"""The left side of a formula: ``Surv(...)`` or a number, checked for every row."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import FormulaError, refuse_rows
from recsurv_sm.formula.evaluation.model_frame import ModelFrame
from recsurv_sm.formula.evaluation.status import read_status
from recsurv_sm.formula.functions.calls import match_arguments
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.unsupported import MULTI_STATE
from recsurv_sm.formula.language.values import Misuse, numbers, vector
from recsurv_sm.formula.parts import Surv
from recsurv_sm.numerics.times import rounding_tolerance


def response_nodes(left: Node | None, response: str) -> list[Node]:
    """The expressions of a response: one for a number, and up to three for ``Surv``."""
    if response == "none":
        return []
    example = "Surv(time, status) ~ x" if response == "surv" else "y ~ x"
    if left is None:
        raise FormulaError(f"The formula needs a response before ~, as in {example}.")
    left = left.bare
    is_surv = left.kind == "call" and left.value == "Surv"
    if is_surv != (response == "surv"):
        raise FormulaError(f"This model's formula is written as {example}, not {left.text} ~ x.")
    try:
        return _surv_arguments(left) if is_surv else [left]
    except Misuse as error:
        raise FormulaError(f"In {left.text}: {error}.") from None


def _surv_arguments(call: Node) -> list[Node]:
    given, rest = match_arguments(["time", "time2", "event", "type"], 4, call.keywords, call.args)
    kind = given.pop("type", None)
    if rest or "time" not in given:
        raise Misuse("write Surv(time, status) or Surv(start, stop, status)")
    if kind is not None and kind.value == "mstate":
        raise Misuse(MULTI_STATE.rstrip("."))
    expected = "counting" if len(given) == 3 else "right"
    if kind is not None and (kind.kind != "literal" or kind.value != expected):
        raise Misuse(
            'only Surv(time, status), of type "right", and Surv(start, stop, status), of type '
            '"counting", are supported'
        )
    return [given[name] for name in ("time", "time2", "event") if name in given]


def read_response(model: ModelFrame, left: Node | None, response: str) -> Surv | Floats | None:
    """The response for every row, with NaN where it is missing."""
    nodes = response_nodes(left, response)
    if left is None or not nodes:
        return None
    if response == "numeric":
        return _finite(model, nodes[0])
    times = [_finite(model, node) for node in nodes[: max(len(nodes) - 1, 1)]]
    if len(nodes) == 1:
        status = np.ones(len(times[0]))
    else:
        status = read_status(model, nodes[-1], model.evaluator.memory(left))
    index = model.evaluator.frame.index
    if len(times) == 1:
        problem = f"The time {nodes[0].text} is negative"
        return Surv(None, _not_before(0.0, times[0], times, index, problem, ""), status)
    problem = f"The stop time {nodes[1].text} is before the start time {nodes[0].text}"
    advice = " The order is Surv(start, stop, status)."
    return Surv(times[0], _not_before(times[0], times[1], times, index, problem, advice), status)


def _not_before(
    start: Floats | float,
    stop: Floats,
    times: list[Floats],
    index: pd.Index,
    problem: str,
    advice: str,
) -> Floats:
    """Stop times, raised to their start where only rounding puts them before it."""
    early = stop < start
    if not early.any():
        return stop
    ends = np.sort(np.concatenate(times))
    backward = start - stop > rounding_tolerance(ends[~np.isnan(ends)])
    refuse_rows(backward, index, problem, f"Correct or remove them.{advice}")
    return np.where(early, start, stop)


def empty_intervals(start: Floats, stop: Floats, used: Bools) -> Bools:
    """The used rows whose ends are the same time, once times that differ by rounding are merged.

    The risk sets merge each run of times that are within the tolerance of the next. The tolerance
    depends on the rows that remain, so the search is repeated until it finds no more.
    """
    left = used & (start != stop)
    while left.any():
        rows = slice(None) if left.all() else left
        ends = np.concatenate([start[rows], stop[rows]])
        ends.sort()
        # No tolerance exceeds that of the largest time, which is found without a pass over them.
        largest = np.abs(ends[[0, -1]]).max(keepdims=True)
        if not _within_runs(start, stop, left, ends, rounding_tolerance(largest)).size:
            break
        merged = _within_runs(start, stop, left, ends, rounding_tolerance(ends))
        if not merged.size:
            break
        left[merged] = False
    return used & ~left


def _within_runs(start: Floats, stop: Floats, rows: Bools, ends: Floats, tolerance: float) -> Ints:
    """Those of the rows that lie in one run of the sorted ``ends``, each close to the next."""
    gaps = np.diff(ends)
    close = np.flatnonzero((gaps <= tolerance) & (gaps > 0))
    if not close.size:
        return close
    is_break = ends[close[1:]] != ends[close[:-1] + 1]
    run_starts = ends[close[np.append(True, is_break)]]
    run_stops = ends[close[np.append(is_break, True)] + 1]
    short = np.flatnonzero((stop - start <= (run_stops - run_starts).max()) & rows)
    run = np.searchsorted(run_starts, start[short], side="right") - 1
    return short[(run >= 0) & (stop[short] <= run_stops[run])]


def _finite(model: ModelFrame, node: Node) -> Floats:
    value = model.add(node)
    with model.evaluator.blaming(node):
        values = np.array(numbers(vector(value)))
    index = model.evaluator.frame.index
    refuse_rows(np.isinf(values), index, f"{node.text} is infinite", "Correct or remove them.")
    return values


def response_rows(response: Surv | Floats | None, rows: Bools | slice) -> Surv | Floats | None:
    """Some rows of a response."""
    if isinstance(response, Surv):
        start = None if response.start is None else response.start[rows]
        return Surv(start, response.stop[rows], response.status[rows])
    return None if response is None else response[rows]
