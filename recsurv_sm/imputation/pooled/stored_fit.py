"""A fit that has no file format of its own, as plain data that can be stored."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.results import any_result
from recsurv_sm.results.base import LabelledResults, ModelStandIn
from recsurv_sm.results.description import Description

_STATISTICS = ("llf", "aic", "theta", "n_subjects", "nobs", "n_events", "n_strata")


class _Outlined(LabelledResults):
    """A result without its model, which prints what the fit printed."""

    _outline: dict[str, Any]

    @property
    def description(self) -> Description:
        return self._outline.get("description") or super().description

    def _facts(self) -> list[tuple[str, str]]:
        return list(self._outline.get("facts", ()))

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return list(self._outline.get("tables", ()))


def notes_of(fit: Any) -> list[str]:
    """The notes of one of our fits; for any other, whether it failed to converge."""
    if isinstance(fit, LabelledResults):
        return list(fit.notes)
    return [] if any_result.converged(fit) else ["The fit did not converge."]


def to_outline(fit: Any) -> dict[str, Any]:
    """What pooling reads from a fit and, if it is one of ours, its summary and its figures."""
    params = any_result.labelled_params(fit, "A fit")
    outline = {
        "response": any_result.response_name(fit),
        "params": params,
        "cov": np.asarray(fit.cov_params(), dtype=float),
        "terms": any_result.term_slices(fit, params.index),
        "ratio_name": any_result.ratio_name(fit),
        "notes": notes_of(fit),
        "converged": any_result.converged(fit),
        "description": any_result.describe(fit),
        "t_df": any_result.t_degrees_of_freedom(fit),
        "statistics": {name: any_result.statistic(fit, name) for name in _STATISTICS},
    }
    if isinstance(fit, LabelledResults):
        summary = fit.summary()
        tables = [(heading, table) for heading, table in summary.frames if heading]
        outline |= {"title": summary.title, "facts": summary.facts, "tables": tables}
        outline["statistics"] |= {
            name: value
            for name, value in vars(fit).items()
            if not name.startswith("_") and isinstance(value, int | float | str | pd.DataFrame)
        }
    return outline


def from_outline(outline: dict[str, Any]) -> LabelledResults:
    """A result with what `to_outline` kept."""
    params = outline["params"]
    model = ModelStandIn(outline["response"], list(params.index))
    fit = _Outlined(model, params, outline["cov"], terms=outline["terms"])
    fit._ratio_name, fit.notes = outline["ratio_name"], tuple(outline["notes"])
    fit._outline, fit._title = outline, outline.get("title", fit._title)
    fit._inference_df = outline["t_df"]
    for name, value in {**outline["statistics"], "converged": outline["converged"]}.items():
        if value is not None:
            setattr(fit, name, value)
    return fit
