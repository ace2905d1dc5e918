"""The response on the right side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from recsurv_sm.formula.design import Design, Surv
from recsurv_sm.formula.evaluation.evaluator import State
from recsurv_sm.formula.evaluation.response import response_nodes
from recsurv_sm.formula.functions import summaries
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import make_plan, special_kind
from recsurv_sm.numerics.times import rounding_tolerance

_CHANGING_EFFECT = (
    " For an effect that changes with time, write tt(x). Or split the rows at every event time "
    "and use the new rows' stop, or split them at chosen times and write strata(period):x."
)


def outcome_doubts(design: Design, terms: Design, is_cox: bool) -> Iterator[str]:
    """Each variable of the response of ``design`` that the right side of ``terms`` reads."""
    spec = design.spec
    response = design.response
    nodes = response_nodes(make_plan(spec.formula, spec.dot).response, spec.response)
    variables = list(make_plan(terms.spec.formula, terms.spec.dot).variables.values())
    # One column may tell an episode from a death: Surv(time, status == 1) ~ terminal(status == 2).
    variables = [node for node in variables if special_kind(node) != "terminal"]
    known = _origins(nodes)
    status: list[Node] = []
    if isinstance(response, Surv):
        known += nodes[:1] if response.start is not None else []
        nodes, status = (nodes[-2:-1], nodes[-1:]) if len(nodes) > 1 else (nodes, [])
    elif len(_names(nodes, spec.state)) > 1:  # rate * years ~ offset(log(years))
        variables = [node for node in variables if special_kind(node) != "offset"]
    suspects = _names(variables, terms.spec.state) - _names(known, spec.state)
    in_status = suspects & _names(status, spec.state)
    in_value = suspects & _names(nodes, spec.state)
    if in_value and isinstance(response, Surv) and _is_split_at_events(response):
        in_value = set()
    for name in sorted(in_value | in_status):
        advice = _CHANGING_EFFECT if is_cox and name in in_value else ""
        yield (
            f"{name} is on both sides of the formula. Each row's outcome is then used to explain "
            f"itself, and the estimates are biased. Leave {name} out of the right side.{advice}"
        )


def _origins(response: list[Node]) -> list[Node]:
    """What is subtracted, as in ``exit - entry``. It is known before the outcome."""
    found: list[Node] = []
    for node in (node for root in response for node in root.walk()):
        if (node.kind, node.value) in (("binary", "-"), ("call", "difftime")):
            is_origin = len(node.args) > 1 and node.args[0].kind != "literal"  # not 1 - censored
            found += node.args[1:2] if is_origin else []
    return found


def _names(roots: Iterable[Node], state: State) -> set[str]:
    """The variables whose value in a row is read. ``max(time)`` is the same for every row."""
    names = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node.column is not None:
            names.add(node.column)
        elif node.kind != "call":
            pending.extend(node.args)
        elif node.value not in summaries.FUNCTIONS or node.value == "rank":
            pending.extend(node.args)
            owner, _, method = node.value.rpartition(".")
            if owner in state.columns and method not in (*summaries.FUNCTIONS, "std"):
                names.add(owner)
    return names - {*state.constants, *state.borrowed}


def _is_split_at_events(response: Surv) -> bool:
    """Whether all who are at risk at an event stop then, so that the stop is the current time."""
    if response.start is None:
        return False
    events = np.unique(response.stop[response.status == 1])
    tolerance = rounding_tolerance(np.sort(response.stop))
    until_start = np.searchsorted(events, response.start + tolerance, side="right")
    before_stop = np.searchsorted(events, response.stop - tolerance, side="left")
    return bool((before_stop <= until_start).all())
