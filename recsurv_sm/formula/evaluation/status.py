"""The status of ``Surv(...)``: which rows are events, and what to say when that is unclear."""

from __future__ import annotations

import re

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.formula.evaluation.model_frame import ModelFrame
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.unsupported import MULTI_STATE
from recsurv_sm.formula.language.values import (
    Factor,
    Memory,
    Value,
    as_factor,
    is_missing,
    numbers,
    vector,
)

NO_EVENT = re.compile(r"(?:right.)?censor|alive|living|no\b|not\b|none|event.free", re.IGNORECASE)
# In a column named like this, "no" may be the event.
NAMED_FOR_EITHER = re.compile("cens|cnsr|alive|surviv|free", re.IGNORECASE)
# Columns in which 1 or "yes" is no event. `cens` and `censor` are used both ways round.
_NAMED_FOR_NO_EVENT = re.compile(r"(?:is[._]?)?(?:censored|alive|survived)|cnsr", re.IGNORECASE)
_STATUS_LEVELS = {"0": 0.0, "1": 1.0, "2": 2.0, "false": 0.0, "true": 1.0}
_VALUES_SHOWN = 8


def read_status(model: ModelFrame, node: Node, memory: Memory) -> Floats:
    """0 and 1, from those, from logical values, or from 1 and 2 when there is a 2."""
    value = model.add(node)
    evaluator = model.evaluator
    with evaluator.blaming(node):
        status = status_numbers(value)
    has_zero = bool((status == 0).any())
    censored = memory.setdefault("censored", int((status == 2).any() and not has_zero))
    wrong = (status != censored) & (status != censored + 1) & ~is_missing(value)
    if wrong.any():
        raise _not_binary(model, node, value, wrong, censored)
    if doubt := _order_doubt(node, value, censored) or name_doubt(node, censored):
        evaluator.doubts.append(doubt)
    return status - censored


def status_numbers(value: Value) -> Floats:
    """A status as numbers, with NaN for a word that is none."""
    if isinstance(value, Factor):
        return value.lookup([_level_status(level) for level in value.levels], np.nan)
    return numbers(vector(value))


def _level_status(level: str) -> float:
    return _STATUS_LEVELS.get(level.strip().lower(), np.nan)


def _not_binary(
    model: ModelFrame, node: Node, value: Value, wrong: Bools, censored: int
) -> DataError:
    factor = as_factor(value).without_unused()
    counts = np.bincount(factor.codes[factor.codes >= 0])
    quote = repr if isinstance(value, Factor) else str
    found = ", ".join(
        f"{quote(level)} ({count:,} row{'' if count == 1 else 's'})"
        for level, count in zip(factor.levels[:_VALUES_SHOWN], counts, strict=False)
    )
    example = _event_word(node, factor) if isinstance(value, Factor) else "..."
    advice = (
        f"Say which is the event, as in {node.written} == {example}, or "
        f"{node.written} %in% c(...) for several. All other values then count as censored."
    )
    if len(counts) > _VALUES_SHOWN:
        found += f" and {len(counts) - _VALUES_SHOWN:,} other values"
        advice = f"The status comes last, as in Surv(start, stop, status). {advice}"
    elif len(counts) > 2:
        advice += f" {MULTI_STATE}"
    coded = "" if model.evaluator.fitting else f" (it was fitted as {censored}/{censored + 1})"
    return DataError(
        f"As a status, {node.text} must be 0/1, 1/2 or TRUE/FALSE{coded}, but has {found}; see "
        f"{first_rows(model.evaluator.frame.index[wrong])}. {advice}"
    )


def _event_word(node: Node, factor: Factor) -> str:
    """An example is copied without a second thought, so it must never be the wrong level."""
    events = [level for level in factor.levels if not NO_EVENT.match(level.strip())]
    is_clear = len(events) == 1 and len(factor.levels) > 1
    if is_clear and not NAMED_FOR_EITHER.search(node.text):
        return f'"{events[0]}"'
    return '"..."'


def _order_doubt(node: Node, value: Value, censored: int) -> str | None:
    """R takes a factor's first level as censored, whatever it spells."""
    if not isinstance(value, Factor) or value.is_text or len(value.levels) < 2:
        return None
    first = value.levels[0]
    events = [level for level in value.levels if _level_status(level) == censored + 1]
    if _level_status(first) == censored or not events:
        return None
    return (
        f"The status {node.text} is a factor whose first level is {first!r}, which R would take "
        f"as censored. Here the order of levels plays no part, and {events[0]!r} is the event. "
        f'Write {node.written} == "..." with the level that is the event.'
    )


def name_doubt(node: Node, censored: int) -> str | None:
    """A warning if the column's name suggests that it marks the rows with no event."""
    if node.column is None or not _NAMED_FOR_NO_EVENT.fullmatch(node.column):
        return None
    return (
        f"The rows where {node.text} is {censored + 1} are taken as events, though its name "
        f"suggests that they are censored. Say which is the event: {node.written} == {censored} "
        f"or {node.written} == {censored + 1}."
    )
