"""Single expressions, evaluated for every row of a frame, before any row is dropped."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula.evaluation.evaluator import Evaluator, State
from recsurv_sm.formula.evaluation.model_frame import ModelFrame
from recsurv_sm.formula.evaluation.response import read_response
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import parse, special_kind
from recsurv_sm.formula.parts import Surv

_STRUCTURAL = ("frailty", "random", "cluster", "terminal")


def _model_frame(frame: pd.DataFrame, env: Mapping[str, Any]) -> ModelFrame:
    return ModelFrame(Evaluator(frame, env, State(), {}, fitting=True))


def numeric_column(frame: pd.DataFrame, text: Any, role: str, env: Mapping[str, Any]) -> Floats:
    """A column, or arithmetic such as ``age * 365.25``, as finite numbers with NaN for missing."""
    if not pd.api.types.is_scalar(text):
        raise DataError(f"{role} must be the name of a column, not {type(text).__name__}.")
    node = Node("name", str(text))
    if frames.find_column(frame, text) is None:
        if not any(sign in str(text) for sign in "+-*/(=<>!"):
            raise frames.unknown_column(frame, text, role)
        node = parse(f"~ I({text})")[1]
    model = _model_frame(frame, env)
    try:
        values = model.add_numbers(node, model.add(node))
    except FormulaError as error:
        raise DataError(f"{role} cannot be read. {error}") from None
    if values.ndim != 1:
        raise DataError(f"{role} must give one number for each row, and {text} does not.")
    model.check_valid(np.ones(len(frame), dtype=bool))
    return values


def covariate_columns(formula: str, frame: pd.DataFrame) -> list[Any]:
    """The columns that the terms, strata and offsets name, other than those of the response."""
    right = parse(formula)[1]
    others = structural_names(formula)
    named = _names(right)
    has_dot = any(node.kind == "dot" for node in right.walk())
    return [c for c in frame.columns if (has_dot or str(c) in named) and str(c) not in others]


def structural_names(formula: str) -> set[str]:
    """The names that the response, ``terminal()``, the random terms and the clusters read."""
    left, right = parse(formula)
    grouping = [node for node in right.walk() if special_kind(node) in _STRUCTURAL]
    return {name for node in [*([left] if left else []), *grouping] for name in _names(node)}


def _names(root: Node) -> set[str]:
    quoted = (node.args[0] for node in root.walk() if node.value == "Q" and node.args)
    return {node.value for node in (*(n for n in root.walk() if n.kind == "name"), *quoted)}


def survival_response(formula: str, frame: pd.DataFrame, env: Mapping[str, Any]) -> Surv:
    """A formula's ``Surv(...)``, with NaN where it is missing."""
    if not len(frame):
        raise DataError("The data have no rows.")
    response = read_response(_model_frame(frame, env), parse(formula)[0], "surv")
    assert isinstance(response, Surv)
    return response
