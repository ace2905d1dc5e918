"""A fitted Cox model as plain data, and back."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from recsurv_sm.base.schema import rebuild
from recsurv_sm.cox.data import CoxData, DrawnFrailty
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.formula import Design, Groups


def to_state(cox: FittedCox) -> dict[str, Any]:
    """The design, the options and the estimates."""
    data = cox.data
    state: dict[str, Any] = {
        "design": data.design,
        "ties": data.ties,
        "tolerance": data.tolerance,
        "cov_type": cox.cov_type,
        "fit": dict(vars(cox.fit)),
        "subject": data.subject,
    }
    if data.episodes is not None:
        state["design"] = replace(data.design, spec=data.episodes)
    if data.drawn is not None:
        state["drawn"] = dict(vars(data.drawn), groups=dict(vars(data.drawn.groups)))
    return state


def from_state(state: dict[str, Any]) -> FittedCox:
    """The fit that `to_state` described."""
    data = CoxData.of(rebuild(Design, state["design"]), state["ties"], state["tolerance"])
    drawn = state.get("drawn")
    if drawn is not None:
        drawn = DrawnFrailty(Groups(**drawn["groups"]), drawn["log_frailty"], drawn["theta"])
    data = replace(data, drawn=drawn, subject=state.get("subject") or data.subject)
    return FittedCox(data, CoxFit(**state["fit"]), state["cov_type"])
