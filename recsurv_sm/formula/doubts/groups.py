"""Operators inside ``strata()``, ``cluster()`` and ``frailty()``, where they are arithmetic."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from recsurv_sm.base.errors import FormulaError
from recsurv_sm.formula.doubts.notation import joins_conditions, unless_refused
from recsurv_sm.formula.evaluation.evaluator import Evaluator
from recsurv_sm.formula.functions.factors import combine
from recsurv_sm.formula.inputs.frames import find_column
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan, special_kind
from recsurv_sm.formula.language.unsupported import SEVERAL_FRAILTIES
from recsurv_sm.formula.language.values import Factor, Logical, Value, as_factor, shape

_READINGS = {
    "+": "added",
    "-": "subtracted",
    "*": "multiplied",
    "/": "divided",
    "^": "raised to a power",
    "|": "joined by a logical or",
    "&": "joined by a logical and",
    "%in%": "looked up in one another",
}
_ARITHMETIC = ("+", "-", "*", "/", "^")
_TO_FACTOR = ("factor", "as.factor", "as.character", "C")


def group_doubts(plan: Plan, trial: Evaluator) -> Iterator[str]:
    """The doubts about each expression that makes groups. One that cannot run is an error."""
    for call in plan.variables.values():
        kind = special_kind(call)
        if kind in ("strata", "cluster", "frailty"):
            for position, (keyword, arg) in enumerate(zip(call.keywords, call.args, strict=True)):
                is_option = keyword in ("na.group", "shortlabel", "sep")
                is_ids = keyword == "x" or (keyword is None and position == 0)
                if is_ids or (kind != "frailty" and not is_option):
                    yield from _doubts(kind, call, arg, trial)
        elif call.kind == "call" and call.value == "interaction" and len(call.args) == 1:
            yield from _doubts("interaction", call, call.args[0], trial)


def _doubts(kind: str, call: Node, node: Node, trial: Evaluator) -> Iterator[str]:
    node = node.bare
    while node.kind == "call" and node.value in (*_TO_FACTOR, "interaction"):
        if len(node.args) != 1:
            return
        node = node.args[0].bare
    if node.kind == "literal" and isinstance(node.value, str):
        if find_column(trial.frame, node.value) is not None:
            yield (
                f"In {call.text}, {node.text} is text and not the column, so every row has the "
                f"same value. Write {Node('name', node.value).written} without those quotes."
            )
    elif node.kind == "unary" and node.text.startswith("~"):
        value = trial.evaluate(node.args[0])
        if not isinstance(value, Logical):
            problem = f"In {call.text}, ~ is a logical not. Write {kind}({node.args[0].written})."
            yield unless_refused(problem, [value])
    elif node.kind == "binary" and node.value in (*_READINGS, ":"):
        yield from _operator_doubts(kind, call, node, trial)


def _operator_doubts(kind: str, call: Node, node: Node, trial: Evaluator) -> Iterator[str]:
    operator = node.value
    if operator == "|" and node.args[0].kind == "literal":
        problem = f"In {call.text}, | is a logical or. Name the groups alone, as in {kind}(id)."
        yield unless_refused(problem, [trial.evaluate(node.args[1])])
        return
    if operator in ("|", "&") and joins_conditions(node, trial):
        return
    if operator == "-" and kind == "strata":  # a difference, such as year - birth_year
        return
    parts = node.operands(*_ARITHMETIC) if operator in _ARITHMETIC else node.operands(operator)
    values = {part: trial.evaluate(part) for part in parts}
    by_row = {part: x for part, x in values.items() if shape(x) == trial.frame.index.shape}
    if len(by_row) < 2:
        return
    names = list(dict.fromkeys(part.written for part in by_row))
    advice = _advice(kind, names)
    are_factors = [isinstance(value, Factor) for value in by_row.values()]
    if operator == ":" and all(are_factors):  # their interaction, as in R
        return
    if operator == ":" or (any(are_factors) and operator != "%in%"):
        raise FormulaError(f"In {call.text}, {operator} does not combine groups. {advice}")
    if len(by_row) == len(parts):
        problem = f"the values of {' and '.join(names)} are {_READINGS[operator]}"
    elif node.operands("+", "*") == parts and _merges(trial.evaluate(node), by_row.values()):
        problem = f"different combinations of {' and '.join(names)} give one number"
    else:  # with a constant in it, as in 1000 * site + id, it is meant as arithmetic
        return
    yield (
        f"In {call.text}, {problem}, and each result is a group. {advice} If that result is what "
        "you mean, put it inside I()."
    )


def _merges(key: Value, parts: Iterable[Value]) -> bool:
    """Whether a key has fewer values than its parts have combinations."""
    combinations, _ = combine([as_factor(part) for part in parts])
    return len(as_factor(key).levels) <= combinations.max()


def _advice(kind: str, names: list[str]) -> str:
    listed = ", ".join(names)
    if kind in ("strata", "interaction"):
        return f"For a group for each combination, write {kind}({listed})."
    if kind == "frailty":
        return (
            f"{SEVERAL_FRAILTIES} For one frailty, shared by the rows of each combination, write "
            f"frailty(interaction({listed}))."
        )
    return (
        f"To cluster in each of these ways, write cluster({listed}). Only if each combination is "
        f"independent of the others, write cluster(interaction({listed}))."
    )
