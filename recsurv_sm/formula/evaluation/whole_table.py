"""Everything that a formula reads from a table, before any row is dropped."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula.evaluation.column_terms import check_column_terms
from recsurv_sm.formula.evaluation.evaluator import Evaluator
from recsurv_sm.formula.evaluation.model_frame import ModelFrame, Stratifier, interacting_strata
from recsurv_sm.formula.evaluation.random_terms import (
    RandomIds,
    check_random_terms,
    read_random_terms,
)
from recsurv_sm.formula.evaluation.response import read_response
from recsurv_sm.formula.evaluation.terminal import read_terminal
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.inputs.dtypes import decoded
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan
from recsurv_sm.formula.language.unsupported import refuse_special
from recsurv_sm.formula.language.values import Factor, Logical, Value, numbers, shape, vector
from recsurv_sm.formula.parts import Surv


@dataclass(frozen=True)
class WholeTable:
    """A formula's values in every row, and the columns that each of its parts has read."""

    response: Surv | Floats | None
    values: dict[str, Value]
    """The variables of the matrix, under their keys."""
    offset: Floats | None
    strata: list[Stratifier]
    clusters: list[tuple[str, pd.Series]]
    random: list[RandomIds]
    subjects: pd.Series | None
    terminal: Floats | None
    extras: dict[str, Floats]
    response_variables: tuple[str, ...]
    covariates: tuple[str, ...]
    variables: tuple[str, ...]


def read_whole_table(
    model: ModelFrame,
    plan: Plan,
    response: str,
    specials: Collection[str],
    subject: Any,
    extras: Mapping[str, Any],
) -> WholeTable:
    """Evaluate each part of a formula. ``model`` gathers the rows that cannot be used."""
    evaluator = model.evaluator
    outcome = read_response(model, plan.response, response)
    response_variables = _columns_read(evaluator)

    values, strata = _right_side(model, plan)
    offset = model.offset(plan)
    covariates = _columns_read(evaluator)

    for call in plan.special("strata"):
        if call.key not in strata:
            strata[call.key] = model.stratifiers(call)
    check_column_terms(plan, evaluator.state, specials)
    clusters = model.clusters(plan)
    if len(clusters) > 1 and "multiway" not in specials:
        refuse_special(" + ".join(call.text for call in plan.special("cluster")), "multiway")
    random = read_random_terms(model, plan)
    check_random_terms(random, specials)
    subjects = _subjects(model, subject)
    # An error about deaths names the subjects, for whom the clusters can stand in.
    named = clusters[0][1] if subjects is None and clusters else subjects
    terminal = read_terminal(model, plan, named)
    variables = tuple(dict.fromkeys(covariates + _columns_read(evaluator)))

    return WholeTable(
        response=outcome,
        values=values,
        offset=offset,
        strata=[part for parts in strata.values() for part in parts],
        clusters=clusters,
        random=random,
        subjects=subjects,
        terminal=terminal,
        extras={name: _extra(model, name, given) for name, given in extras.items()},
        response_variables=response_variables,
        covariates=covariates,
        variables=variables,
    )


def _columns_read(evaluator: Evaluator) -> tuple[str, ...]:
    read = evaluator.read
    evaluator.read = []
    return tuple(dict.fromkeys(read))


def _right_side(model: ModelFrame, plan: Plan) -> tuple[dict[str, Value], dict[str, Any]]:
    """The values of the matrix's variables, and the arguments of the strata among them."""
    in_matrix = {key for term in plan.column_terms for key in term}
    values = {}
    strata = {}
    n_columns = 0
    for node in plan.special(None):
        value = model.add(node)
        n_columns += prod(shape(value)[1:])
        check_memory(len(model.evaluator.frame), n_columns)
        is_factor = isinstance(value, Factor | Logical)
        values[node.key] = value if is_factor else model.add_numbers(node, value)
    for call in plan.special("strata"):
        if call.key in in_matrix:
            strata[call.key] = model.stratifiers(call)
    values |= interacting_strata(plan, strata)
    return values, strata


def _extra(model: ModelFrame, name: str, given: Any) -> Floats:
    """Weights, exposure or the like, for every row."""
    frame = model.evaluator.frame
    if isinstance(given, str):
        column = frames.require_column(frame, given, name)
        name = given
        given = column
    frames.check_aligned(given, frame, name)
    try:
        with model.evaluator.blaming(name):
            values = np.array(numbers(vector(frames.from_python(given))))
    except FormulaError as error:
        raise DataError(str(error)) from None
    if values.ndim == 0:
        values = np.full(len(frame), values)
    if len(values) != len(frame):
        raise DataError(
            f"{name} has {len(values):,} values, but the data have {len(frame):,} rows."
        )
    model.note_missing(name, np.isnan(values))
    return model.add_numbers(Node("name", name), values)


def _subjects(model: ModelFrame, given: Any) -> pd.Series | None:
    """Each row's subject, under the column's name."""
    if given is None:
        return None
    frame = model.evaluator.frame
    name = "id"
    if isinstance(given, str):
        name = given
        given = frames.require_column(frame, name, "id")
    frames.check_aligned(given, frame, name)
    if np.shape(given) != (len(frame),):
        raise DataError(f"id must name a column, or have a value for each of {len(frame):,} rows.")
    subjects = decoded(pd.Series(given, name=name))
    model.note_missing(name, pd.isna(subjects.array))
    return subjects
