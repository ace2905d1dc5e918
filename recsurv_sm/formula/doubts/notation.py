"""Operators that mean one thing in arithmetic, Stata, fixest or lme4, and another in a formula."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import FormulaError
from recsurv_sm.formula.evaluation.evaluator import Evaluator
from recsurv_sm.formula.functions.operators import ARITHMETIC
from recsurv_sm.formula.language.syntax import COMPARISONS, Node
from recsurv_sm.formula.language.terms import Plan, parse, special_kind
from recsurv_sm.formula.language.unsupported import RANDOM_SLOPES, bar_advice, is_in_parentheses
from recsurv_sm.formula.language.values import Factor, Logical, Value, numbers, shape

_STATA_INTERACTION = re.compile(r" *(##?) *(?:[ic]\.)?([\w.]+) *(?:[-+*:#)]|$)", re.MULTILINE)


def notation_doubts(formula: str, plan: Plan, trial: Evaluator) -> Iterator[str]:
    """The doubts that need no design. A misreading that cannot run is an error."""
    left, right = parse(formula)
    yield from comment_doubts(formula, trial.frame)
    for root in (right,) if left is None else (left, right):
        for node in root.walk():
            if _is_short_list(node) and special_kind(node) != "random":
                yield _short_list_doubt(node)
    for node in plan.special(None):
        if node.kind == "binary" and node.value in ("|", "&"):
            yield from _logical_doubts(node, trial)
        elif node.kind == "unary" or (node.kind == "binary" and node.value in COMPARISONS):
            yield from _precedence_doubts(node)


def comment_doubts(formula: str, frame: pd.DataFrame) -> Iterator[str]:
    """Stata's ``a#b``, of which R reads only ``a``."""
    right = parse(formula)[1]
    columns = {str(name) for name in frame.columns}
    for token, following in pairwise(right.tokens):
        found = _STATA_INTERACTION.match(right.source, token.end, following.start)
        if found and found[2] in columns and (token.kind == "name" or token.value == ")"):
            lost = right.source[token.end : following.start].strip().splitlines()[0]
            yield (
                f"# starts a comment, so {lost!r} is not part of the model. For Stata's a#b write "
                "a:b, and for a##b write a * b."
            )


def _is_short_list(node: Node) -> bool:
    """Whether it is like ``x == 1 | 2``."""
    if node.kind != "binary" or node.value not in ("|", "&"):
        return False
    left, right = node.args
    if right.kind != "literal" or isinstance(right.value, bool | None) or right.text == "NA":
        return False
    return left.kind == "literal" or (left.kind == "binary" and left.value in COMPARISONS)


def _short_list_doubt(node: Node) -> str:
    value = node.args[1]
    problem = (
        f"In {node.text}, {value.text} is not compared with anything. For any of several values "
        "write x %in% c(1, 2), and otherwise write each comparison in full."
    )
    if isinstance(value.value, str):
        raise FormulaError(problem)
    return problem


def joins_conditions(node: Node, trial: Evaluator) -> bool:
    """Whether an ``|`` or ``&`` is plainly logic, as in ``age > 60 | smoker``."""
    if any(map(_is_short_list, node.walk())):  # which has a doubt of its own
        return True
    parts = node.operands("|", "&")
    if any(part.kind == "binary" and part.value in ARITHMETIC for part in parts):
        return False
    are_logical = all(isinstance(trial.evaluate(part), Logical) for part in parts)
    return are_logical and any(part.column is None for part in parts)


def _logical_doubts(node: Node, trial: Evaluator) -> Iterator[str]:
    if joins_conditions(node, trial):
        return
    values = [trial.evaluate(part) for part in node.operands("|", "&", *ARITHMETIC)]
    if node.value == "|" and is_in_parentheses(node) and not _is_binary(values[-1]):
        raise FormulaError(f"({node.text}) is not a term. {RANDOM_SLOPES}")
    if node.value == "|":
        problem = f"In {node.text}, | is a logical or."
        advice = bar_advice(node)
    elif all(map(_is_binary, values)):  # then it equals the interaction
        return
    else:
        problem = f"In {node.text}, & is a logical and."
        advice = "Join terms with +, and write an interaction with : or *."
    doubt = unless_refused(f"{problem} {advice}", values)
    yield f"{doubt} If you mean that condition, write I({node.written})."


def unless_refused(doubt: str, operands: list[Value]) -> str:
    """The doubt, which is an error if a logical operator cannot take these operands."""
    if any(isinstance(value, Factor) or len(shape(value)) > 1 for value in operands):
        raise FormulaError(doubt)
    return doubt


def _is_binary(value: Value) -> bool:
    if not isinstance(value, np.ndarray | Logical):
        return False
    values = numbers(value)
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _precedence_doubts(condition: Node) -> Iterator[str]:
    for side in condition.args:
        is_product = side.kind == "binary" and side.value == "*"
        if is_product and all(part.column is not None for part in side.args):
            yield (
                f"{condition.text} is one condition on the product {side.text}, and no "
                "interaction. Put each condition inside I(), as in treat * I(age > 60)."
            )


def arithmetic_doubts(plan: Plan, values: Mapping[str, Value]) -> Iterator[str]:
    """Arithmetic outside ``I()``, which the algebra of terms takes for something else."""
    explained: set[int] = set()  # weight / height^2 is one mistake
    for step, keys in reversed(plan.arithmetic):
        is_numeric = all(_is_number(values.get(key)) for key in keys)
        if id(step) in explained or not is_numeric:
            continue
        if step.value != "-":
            explained.update(map(id, step.walk()))
        yield _arithmetic_doubt(step)


def _is_number(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


def _arithmetic_doubt(step: Node) -> str:
    operand = step.args[-1]
    if step.value == "-":
        return (
            f"Outside I(), - removes a term. {operand.text} is not a term before it, so "
            f"- {operand.text} does nothing. Write a difference as I(a - b), and a negative as "
            "I(-b)."
        )
    if step.value == "/":
        return (
            f"Outside I(), / nests terms: a / b is a + a:b. For the ratio, write "
            f"I({step.written}); for a slope within each group, write factor(a) / b."
        )
    power = step.written if step.value == "^" else f"{operand.written}^2"
    return (
        f"Outside I(), {step.value} makes interactions, and a variable's interaction with itself "
        f"is the variable, so {step.text} has no power in it. Write I({power})."
    )
