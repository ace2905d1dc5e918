"""``pspline()``, ``ridge()`` and ``tt()``: columns that a model must treat in its own way."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from recsurv_sm.base.errors import FormulaError
from recsurv_sm.formula.evaluation.evaluator import State
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan
from recsurv_sm.formula.language.unsupported import refuse_special
from recsurv_sm.formula.parts import PenalisedColumns, SplineBasis, TimeTerm

_KINDS = ("pspline", "ridge", "tt")


def _kind(node: Node, state: State) -> str | None:
    """Which of the three a call is. The caller's own function of that name is none of them."""
    if node.kind == "call" and node.value in _KINDS and node.value not in state.borrowed:
        return node.value
    return None


def _is_special(node: Node, state: State) -> bool:
    is_plain_basis = state.calls.get(node.key, {}).get("penalised") is False
    return _kind(node, state) is not None and not is_plain_basis


def check_column_terms(plan: Plan, state: State, specials: Collection[str]) -> None:
    """Refuse one that the model does not take, or that is not a term of its own."""
    interacting = {key for term in plan.terms if len(term) > 1 for key in term}
    for root in filter(None, [plan.response, *plan.variables.values()]):
        for node in root.walk():
            if node.kind != "call" or not _is_special(node, state):
                continue
            if node.value not in specials:
                refuse_special(node.text, node.value)
            if node is not root or root is plan.response:
                raise FormulaError(f"{node.text} must be a term of its own, not in {root.text}.")
            if node.key in interacting:
                raise FormulaError(f"{node.text} cannot be part of an interaction.")


def own_column_names(node: Node, state: State, width: int) -> tuple[str, ...] | None:
    """R's names for the columns of a ``pspline()`` or ``ridge()``; None for any other variable."""
    kind = _kind(node, state)
    if kind == "pspline":
        first = 1 if state.calls[node.key]["basis"]["intercept"] else 3
        return tuple(f"ps({_spline_variable(node)}){first + k}" for k in range(width))
    if kind != "ridge":
        return None
    arguments = [arg for keyword, arg in zip(node.keywords, node.args, strict=True) if not keyword]
    names: list[str] = []
    for argument, size in zip(arguments, state.calls[node.key]["widths"], strict=True):
        suffixes = [""] if size == 1 else [f"[{k}]" for k in range(size)]
        names += [f"ridge({argument.text}){suffix}" for suffix in suffixes]
    return tuple(names)


def _spline_variable(call: Node) -> str:
    return call.args[call.keywords.index("x" if "x" in call.keywords else None)].text


def penalised_columns(
    plan: Plan, state: State, terms: Mapping[str, slice]
) -> Iterator[PenalisedColumns]:
    """Each ``pspline()`` and ``ridge()``, with its penalty."""
    for node in plan.special(None):
        if not _is_special(node, state) or node.value == "tt":
            continue
        memory = state.calls[node.key]
        spline = SplineBasis(**memory["basis"]) if node.value == "pspline" else None
        yield PenalisedColumns(
            name=node.text,
            kind=node.value,
            columns=terms[node.text],
            matrix=np.diag(memory["scales"]) if spline is None else spline.penalty,
            theta=memory["theta"],
            df=memory["df"],
            spline=spline,
            variable=None if spline is None else _spline_variable(node),
        )


def time_terms(plan: Plan, state: State, terms: Mapping[str, slice]) -> tuple[TimeTerm, ...]:
    """Each ``tt()``, with its column."""
    calls = [node for node in plan.special(None) if _kind(node, state) == "tt"]
    return tuple(TimeTerm(call.text, terms[call.text].start) for call in calls)
