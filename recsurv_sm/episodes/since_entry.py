"""Covariates that act only from entry, such as the treatment in a trial."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.formula import Design, DesignSpec, require_column
from recsurv_sm.formula.evaluation.evaluator import Evaluator, State
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import make_plan
from recsurv_sm.formula.language.values import Factor, as_factor


def column_list(given: Any) -> list[Any]:
    """One column's name, several, or None, as a list."""
    if given is None:
        return []
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def values_before_entry(
    since_entry: Any, design: Design, frame: pd.DataFrame, env: Mapping[str, Any]
) -> dict[Any, Any]:
    """Under each ``since_entry`` column's name, an array of one value: its reference level or 0."""
    spec, values = design.spec, {}
    for name in column_list(since_entry):
        column = require_column(frame, name, "since_entry")
        strata = make_plan(spec.formula, spec.dot).special("strata")
        if any(str(name) in _columns(call) for call in strata):
            raise DataError(
                f"{name} (since_entry) is in strata(), and a stratum holds before entry too. "
                "Make it a term of the formula."
            )
        if str(name) not in spec.covariates:
            raise DataError(
                f"{name} (since_entry) is not a covariate of the formula, which has "
                f"{', '.join(spec.covariates) or 'none'}."
            )
        values[column.name] = _reference(column, design, frame, env)
    return values


def _columns(node: Node) -> set[str]:
    return {part.column for part in node.walk() if part.column is not None}


def _reference(
    column: pd.Series, design: Design, frame: pd.DataFrame, env: Mapping[str, Any]
) -> Any:
    spec = design.spec
    nodes = make_plan(spec.formula, spec.dot).variables
    is_number = column.dtype.kind in "iuf"
    for key, variable in spec.fitted.items():
        if variable.levels is None or _columns(nodes[key]) != {str(column.name)}:
            continue
        value = Evaluator(frame, env, State(), {}, fitting=True).per_row(nodes[key])
        if is_number and not isinstance(value, Factor):  # a comparison, such as dose > 0
            continue
        factor = as_factor(value)
        level = variable.levels[variable.level if variable.contrast == "treatment" else 0]
        at_level = np.array([name == level for name in factor.levels])[factor.codes[design.rows]]
        if at_level.any():
            return column.iloc[design.rows[at_level]].sort_values().array[:1]
    observed = column.iloc[design.rows]
    if column.dtype.kind == "b":
        return np.zeros(1, dtype=bool)
    if not is_number:
        return observed.sort_values().array[:1]
    low, high = observed.min(), observed.max()
    if low != 0 and high != 0 and observed.nunique() == 2:
        warn(
            f"{column.name} (since_entry) is {low:g} or {high:g}, and is taken as 0 before entry. "
            f"If {low:g} means no treatment, write factor({column.name}) in the formula."
        )
    return np.zeros(1)


def encode_before_entry(
    spec: DesignSpec, first_rows: pd.DataFrame, values: Mapping[Any, Any]
) -> tuple[Floats, Floats]:
    """The covariates and offset of each subject's first row, with ``values`` put in."""
    everyone = np.zeros(len(first_rows), np.intp)
    frame = first_rows.copy(deep=False)
    for name, value in values.items():
        frame[name] = value.take(everyone)
    problem = (
        f"The formula has no value before entry, where {', '.join(map(str, values))} (since_entry) "
        "is at its reference level or at 0."
    )
    try:
        encoded = spec.encode(frame, strata=False)
    except DataError as error:
        raise DataError(f"{problem} {error}") from None
    offset = np.zeros(len(frame)) if encoded.offset is None else encoded.offset
    if np.isnan(encoded.exog).any() or np.isnan(offset).any():
        raise DataError(problem)
    return encoded.exog, offset
