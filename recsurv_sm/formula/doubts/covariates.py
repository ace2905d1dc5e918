"""Columns that are probably not what the formula takes them for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import numpy as np

from recsurv_sm.formula.design import Design
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan
from recsurv_sm.formula.language.values import Factor, Value, level_numbers, listed

_UNITS = "subject|subj|patient|person|participant|cent(?:er|re)|site"
_NUMBERED = f"{_UNITS}|pat|pt|case|study|record|family|fam|hospital|hosp|clinic|cluster|firm|user"
_ID_NAME = re.compile(
    rf"(?i:id\d?|pid|uid|eid|mrn|usubjid|rownames|unnamed: 0|{_UNITS}|.+[ ._]id|id[ ._].+"
    rf"|(?:{_NUMBERED})[ ._]?(?:id|no|nr|num|number|code))|.*[a-z](?:Id|ID)"
)
_LOGICAL_SPELLINGS = {("TRUE", "True"), ("FALSE", "False"), ("True", "TRUE"), ("False", "FALSE")}
# Exposures that differ by a factor of exp(20), or 500 million, are not found in one study.
_WIDEST_LOG_EXPOSURE = 20


def covariate_doubts(plan: Plan, design: Design, columns: Mapping[str, Value]) -> Iterator[str]:
    """The doubts that rest on the values of the ``columns`` that were read."""
    for node in plan.special(None):
        yield from _id_doubts(node, columns)
        if node.kind == "call" and node.value == "c" and len(node.args) == 1:
            inner = node.args[0].written
            if isinstance(columns.get(node.args[0].column or ""), np.ndarray):
                yield f"{node.text} leaves {inner} a number. For its levels, write C({inner})."
    if design.spec.response == "numeric":
        yield from _exposure_doubts(plan, columns)
    response = [] if plan.response is None else [plan.response]
    for root in [*response, *plan.variables.values()]:
        for node in root.walk():
            if node.kind == "binary" and node.value in ("==", "!=", "%in%"):
                left, right = node.args
                yield from _spelling_doubts(left, right, columns)
                yield from _spelling_doubts(right, left, columns)
            elif node.kind == "call" and node.value in ("as.numeric", "as.integer", "as.double"):
                yield from _code_doubts(node, columns)


def _id_doubts(node: Node, columns: Mapping[str, Value]) -> Iterator[str]:
    values = columns.get(node.column or "")
    if not isinstance(values, np.ndarray) or not _ID_NAME.fullmatch(node.column or ""):
        return
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) > 2 and (distinct % 1 == 0).all():
        name = node.written
        yield (
            f"{name} looks like an id, but is fitted as a number with a slope. For an effect of "
            f"each group write factor({name}); where the model allows them, an id belongs in "
            f"cluster(), frailty() or strata(). If it is a measurement, write I({name})."
        )


def _exposure_doubts(plan: Plan, columns: Mapping[str, Value]) -> Iterator[str]:
    for call in plan.special("offset"):
        values = columns.get(call.args[0].column or "")
        if not isinstance(values, np.ndarray):
            continue
        low = np.nanmin(values)
        high = np.nanmax(values)
        if low >= 0 and high - low > _WIDEST_LOG_EXPOSURE:
            yield (
                f"{call.text} runs from {low:g} to {high:g}, and is added to the log of the mean. "
                f"For a time at risk or a population, write offset(log({call.args[0].written}))."
            )


def _spelling_doubts(side: Node, other: Node, columns: Mapping[str, Value]) -> Iterator[str]:
    """A word that matches a level but for case or spaces. Others may be absent from a subset."""
    factor = columns.get(side.column or "")
    if not isinstance(factor, Factor):
        return
    for item in other.args if other.value == "c" else [other]:
        word = item.value
        if item.kind != "literal" or not isinstance(word, str) or word in factor.levels:
            continue
        alike = [x for x in factor.levels if x.strip().casefold() == word.strip().casefold()]
        # "TRUE" is R's spelling of the level True, and matches it.
        if alike and (word, alike[0]) not in _LOGICAL_SPELLINGS:
            yield f"{side.text} is never {word!r}, but is {alike[0]!r} in some rows. Write that."


def _code_doubts(call: Node, columns: Mapping[str, Value]) -> Iterator[str]:
    factor = columns.get(call.args[0].column or "") if call.args else None
    if not isinstance(factor, Factor) or factor.is_text:
        return
    spelled = level_numbers(factor)
    if not np.isnan(spelled).any() and (np.diff(spelled) != 1).any():
        name = call.args[0].written
        yield (
            f"{name} is a factor, so {call.text} gives the codes 1, 2, ... and not the values "
            f"{listed(factor.levels, 3)}. For the values write as.numeric(as.character({name})), "
            f"and for the codes as.numeric(factor({name}))."
        )
