"""What pooling reads from another library's fit, as plain data that can be stored."""

from __future__ import annotations

from typing import Any

import numpy as np

from recsurv_sm.base import foreign
from recsurv_sm.base.results import LabelledResults, ModelStandIn

_STATISTICS = ("llf", "aic", "theta", "n_subjects", "nobs", "n_events", "n_strata")


def notes_of(fit: Any) -> list[str]:
    """The notes of one of our fits; for any other, whether it failed to converge."""
    if isinstance(fit, LabelledResults):
        return list(fit.notes)
    return [] if foreign.converged(fit) else ["The fit did not converge."]


def to_outline(fit: Any) -> dict[str, Any]:
    """What pooling reads from a fit that cannot itself be stored as plain data."""
    params = foreign.labelled_params(fit, "A fit")
    return {
        "response": foreign.response_name(fit),
        "params": params,
        "cov": np.asarray(fit.cov_params(), dtype=float),
        "terms": foreign.term_slices(fit, params.index),
        "ratio_name": foreign.ratio_name(fit),
        "notes": notes_of(fit),
        "converged": foreign.converged(fit),
        "t_df": foreign.t_degrees_of_freedom(fit),
        "statistics": {name: foreign.statistic(fit, name) for name in _STATISTICS},
    }


def from_outline(outline: dict[str, Any]) -> LabelledResults:
    """A result with what `to_outline` kept."""
    params = outline["params"]
    model = ModelStandIn(outline["response"], list(params.index))
    fit = LabelledResults(model, params, outline["cov"], terms=outline["terms"])
    fit._ratio_name, fit.notes = outline["ratio_name"], tuple(outline["notes"])
    fit._inference_df = outline["t_df"]
    for name, value in {**outline["statistics"], "converged": outline["converged"]}.items():
        if value is not None:
            setattr(fit, name, value)
    return fit
