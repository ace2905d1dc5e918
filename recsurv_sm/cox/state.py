"""A Cox model's design as plain data, and back."""

from __future__ import annotations

from typing import Any

from recsurv_sm.formula import Design, DesignSpec, Groups, Surv

_PARTS: dict[str, type] = {
    "response": Surv,
    "whole_response": Surv,
    "strata": Groups,
    "cluster": Groups,
    "frailty": Groups,
}


def design_to_state(design: Design) -> dict[str, Any]:
    """The design's fields, by name. A specification of another class stores itself."""
    state = dict(vars(design), extras=dict(design.extras), dropped=dict(design.dropped))
    if isinstance(design.spec, DesignSpec):
        state["spec"] = design.spec.to_dict()
    return state | {name: dict(vars(state[name])) for name in _PARTS if state[name] is not None}


def design_from_state(state: dict[str, Any]) -> Design:
    """The design that `design_to_state` described."""
    parts = {name: kind(**state[name]) for name, kind in _PARTS.items() if state[name] is not None}
    if isinstance(state["spec"], dict):
        parts["spec"] = DesignSpec.from_dict(state["spec"])
    return Design(**(state | parts))
