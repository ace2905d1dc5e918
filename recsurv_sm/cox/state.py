"""A fitted Cox model as plain data, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from recsurv_sm.cox.data import CoxData, DrawnFrailty
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.formula import Design, DesignSpec, Groups, Surv

_PARTS: dict[str, type] = {
    "response": Surv,
    "whole_response": Surv,
    "strata": Groups,
    "cluster": Groups,
    "frailty": Groups,
}


def to_state(cox: FittedCox) -> dict[str, Any]:
    """The design, the options and the estimates."""
    data = cox.data
    state = {
        "design": design_to_state(data.design),
        "ties": data.ties,
        "tolerance": data.tolerance,
        "cov_type": cox.cov_type,
        "fit": dict(vars(cox.fit)),
        "subject": data.subject,
    }
    if data.episodes is not None:
        state["design"]["spec"] = data.episodes
    if data.drawn is not None:
        state["drawn"] = dict(vars(data.drawn), groups=dict(vars(data.drawn.groups)))
    return state


def from_state(state: dict[str, Any]) -> FittedCox:
    """The fit that `to_state` described."""
    data = CoxData.of(design_from_state(state["design"]), state["ties"], state["tolerance"])
    drawn = state.get("drawn")
    if drawn is not None:
        drawn = DrawnFrailty(Groups(**drawn["groups"]), drawn["log_frailty"], drawn["theta"])
    data = replace(data, drawn=drawn, subject=state.get("subject") or data.subject)
    return FittedCox(data, CoxFit(**state["fit"]), state["cov_type"])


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
