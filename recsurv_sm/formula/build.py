"""From a formula and a table to a design."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, check_choice, first_rows, warn
from recsurv_sm.formula import doubts
from recsurv_sm.formula.design import NO_LENGTH, Design
from recsurv_sm.formula.engines.choice import choose_engine
from recsurv_sm.formula.engines.matrix import build_matrix
from recsurv_sm.formula.functions.catalogue import LEARN_FROM_ALL_ROWS
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.inputs.clusters import intersection
from recsurv_sm.formula.inputs.dtypes import OBJECT, decoded
from recsurv_sm.formula.language.evaluate import Evaluator, State
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.formula.language.scope import DOCUMENTED_ONLY, caller_env
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import SPECIALS, Plan, make_plan, parse, special_kind
from recsurv_sm.formula.language.unsupported import refuse_special
from recsurv_sm.formula.language.values import Factor, Logical, Value, numbers, shape, take, vector
from recsurv_sm.formula.layout import Variable, check_size, lay_out
from recsurv_sm.formula.model_frame import ModelFrame, interacting_strata, stratum_factor
from recsurv_sm.formula.parts import Groups, Surv
from recsurv_sm.formula.response import empty_intervals, read_response, response_rows
from recsurv_sm.formula.spec import DesignSpec
from recsurv_sm.formula.specials import columns, random
from recsurv_sm.formula.specials.terminal import read_terminal
from recsurv_sm.formula.subset import in_subset, subset_rows
from recsurv_sm.formula.variables import describe


def build_design(
    formula: str,
    data: Any,
    *,
    intercept: bool,
    response: str,
    engine: str | None = None,
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
    extras: Mapping[str, Any] | None = None,
    subject: Any = None,
    subset: Any = None,
    required: Mapping[str, Any] | None = None,
    specials: Collection[str] = SPECIALS,
    dot_excludes: Iterable[Any] = (),
    warn_of_dropped: bool = True,
) -> Design:
    """Evaluate a formula on a table, check the values, and drop the rows that cannot be used.

    Parameters
    ----------
    formula : str
        In R's notation or Python's.
    data : table
        A pandas, Polars or Arrow table, or a dict of columns. It is not changed.
    intercept : bool
        With False, factors are coded as if there were an intercept and its column is left out, as
        in a Cox model. With True there is one unless the formula removes it.
    response : {"surv", "numeric", "none"}
        With ``"none"``, a left side is not evaluated.
    engine : {"patsy", "formulaic"}, optional
        By default, the one that statsmodels is set to use.
    missing : {"drop", "raise"}
    env : mapping, optional
        Variables and functions that the formula may use; by default the caller's.
    extras : mapping, optional
        Weights and the like, each a column's name, an array, a Series or None.
    subject : str or array_like, optional
        Each row's subject, or the name of that column.
    subset : str or array_like, optional
        The rows to use, as `subset_rows` takes them. The design is that of a table of those rows
        alone. But as in R, knots, centres and the like come from the whole table.
    required : mapping, optional
        Masks of further rows to drop, each under its reason.
    specials : collection of str
        Which of `ALL_SPECIALS` the model takes; any other is an error. ``frailty`` is one gamma
        frailty, ``random`` is every other random term, and ``multiway`` is ``cluster(a, b)``.
    dot_excludes : iterable
        Columns that ``.`` leaves out.
    warn_of_dropped : bool
        False for a caller that builds several designs, and warns once itself of the dropped
        rows and the design's ``doubts``.

    Returns
    -------
    Design
    """
    check_choice("response", response, ("surv", "numeric", "none"))
    check_choice("missing", missing, ("drop", "raise"))
    engine, frame = choose_engine(engine), frames.as_frame(data)
    env = caller_env() if env is None else env
    extras = {name: given for name, given in (extras or {}).items() if given is not None}
    named = [given for given in [*extras.values(), subject] if isinstance(given, str)]
    dot = _dot_columns(formula, frame, [*dot_excludes, *named])
    plan = make_plan(formula, dot)
    state = State()
    if subset is not None:
        chosen = subset_rows(frame, subset, env)
        state = _learnt_from(frame, plan, env)
        extras = {name: in_subset(given, frame, chosen) for name, given in extras.items()}
        required = {why: in_subset(rows, frame, chosen) for why, rows in (required or {}).items()}
        subject = in_subset(subject, frame, chosen)
        frame = frame.iloc[chosen]
    evaluator = Evaluator(frame, env, state, {}, fitting=True)
    _check_plan(plan, evaluator, specials)
    # Before the terms are evaluated, so that `x | site` is not refused for the words in site.
    trial = Evaluator(frame, env, State(), {}, fitting=True)
    misread = [*doubts.notation_doubts(formula, plan, trial), *doubts.group_doubts(plan, trial)]

    model = ModelFrame(evaluator)
    whole = read_response(model, plan.response, response)
    response_variables = _columns_read(evaluator)
    values, strata = _right_side(model, plan)
    offset = model.offset(plan)
    covariates = _columns_read(evaluator)
    for call in plan.special("strata"):
        if call.key not in strata:
            strata[call.key] = model.stratifiers(call)
    columns.check_column_terms(plan, evaluator.state, specials)
    clusters = model.clusters(plan)
    if len(clusters) > 1 and "multiway" not in specials:
        refuse_special(" + ".join(call.text for call in plan.special("cluster")), "multiway")
    random_ids = random.read_random_terms(model, plan)
    random.check_random_terms(random_ids, specials)
    subjects = _subjects(model, subject)
    terminal = read_terminal(
        model, plan, subjects if subjects is not None or not clusters else clusters[0][1]
    )
    variables = tuple(dict.fromkeys(covariates + _columns_read(evaluator)))
    extra_values = {name: _extra(model, name, given) for name, given in extras.items()}

    used, dropped = _rows_used(model, whole, missing, required or {})
    rows: Any = used if dropped else slice(None)
    index = frame.index[rows]
    fitted, values = _fit_variables(plan, evaluator, values, rows, index)
    blocks = lay_out(plan, fitted, intercept)
    check_size(blocks, len(index))
    groups = _strata_groups(strata.values(), rows)
    spec = DesignSpec(
        formula=formula,
        response=response,
        intercept=intercept,
        engine=engine,
        dot=dot,
        variables=variables,
        covariates=covariates,
        response_variables=response_variables,
        strata_labels=None if groups is None else tuple(groups.labels),
        fitted=fitted,
        state=evaluator.state,
        documented_only=env is DOCUMENTED_ONLY,
        objects=evaluator.objects,
    )
    _check_names(spec.column_names)
    ways = [frames.make_groups(name, ids.iloc[rows]) for name, ids in clusters]
    design = Design(
        spec=spec,
        exog=build_matrix(blocks, fitted, values, index, engine),
        response=response_rows(whole, rows),
        offset=None if offset is None else offset[rows],
        strata=groups,
        cluster=intersection(ways) if ways else None,
        subject=None
        if subjects is None
        else frames.make_groups(str(subjects.name), subjects.iloc[rows]),
        penalised=(
            *random.group_random_terms(random_ids, rows),
            *columns.penalised_columns(plan, spec.state, spec.terms),
        ),
        time_terms=columns.time_terms(plan, spec.state, spec.terms),
        terminal=None if terminal is None else terminal[rows],
        whole_terminal=terminal,
        extras={name: extra[rows] for name, extra in extra_values.items()},
        rows=np.flatnonzero(used),
        index=frame.index,
        dropped=dropped,
        whole_response=whole,
    )
    misread += doubts.arithmetic_doubts(plan, values)
    misread += doubts.outcome_doubts(design, design, is_cox="frailty" in specials)
    misread += doubts.covariate_doubts(plan, design, evaluator.columns)
    design = replace(design, doubts=tuple(dict.fromkeys([*misread, *evaluator.doubts])))
    if warn_of_dropped:
        warn_about(design)
    return design


def warn_about(design: Design) -> None:
    """Warn of each doubt about the formula, and of the dropped rows."""
    for doubt in design.doubts:
        warn(doubt)
    if note := dropped_note(design):
        warn(note)


def dropped_note(design: Design) -> str | None:
    """A sentence that counts the dropped rows by reason, or None if every row is used."""
    if not design.dropped:
        return None
    total = len(design.index)
    count = total - len(design.rows)
    verb = "was" if count == 1 else "were"
    return f"{count:,} of {total:,} rows {verb} dropped: {_reasons(design.dropped, design.index)}."


def _reasons(dropped: Mapping[str, Ints], index: pd.Index) -> str:
    return "; ".join(
        f"{len(rows):,} for {reason} ({first_rows(index[rows])})"
        for reason, rows in dropped.items()
    )


def _dot_columns(formula: str, frame: pd.DataFrame, excludes: list[Any]) -> tuple[str, ...]:
    """The columns that ``.`` stands for: those with no other job in the model."""
    left, right = parse(formula)
    if not any(node.kind == "dot" for node in right.walk()):
        return ()
    taken = {str(name) for name in excludes if name is not None}
    for root in [*([left] if left else []), *filter(special_kind, right.walk())]:
        for node in root.walk():
            if node.column is not None:
                taken.add(node.column)
            elif node.kind == "call":
                taken.add(node.value.rpartition(".")[0])
    return tuple(name for name in map(str, frame.columns) if name not in taken)


def _learnt_from(frame: pd.DataFrame, plan: Plan, env: Mapping[str, Any]) -> State:
    """What the documented functions of the right side learn from a whole table."""
    evaluator = Evaluator(frame, env, State(), {}, fitting=True)
    calls = [
        node
        for variable in plan.variables.values()
        for node in variable.walk()
        if node.kind == "call" and node.value in LEARN_FROM_ALL_ROWS
    ]
    for call in calls:
        evaluator.evaluate(call)
    learnt = {call.key: evaluator.memory(call) for call in calls}
    return State(
        {call.key: learnt[call.key] for call in calls if call.value not in evaluator.state.borrowed}
    )


def _check_plan(plan: Plan, evaluator: Evaluator, specials: Collection[str]) -> None:
    frame = evaluator.frame
    if not len(frame):
        raise DataError("The data have no rows.")
    check_memory(len(frame), len(plan.variables))
    for node in plan.variables.values():
        if (kind := special_kind(node)) and kind not in specials:
            refuse_special(f"({node.text})" if kind == "random" else node.text, kind)
    # A misspelt name in `. - name` would otherwise leave the column in the model.
    for node in plan.removed:
        if node.column is not None and node.column not in map(str, frame.columns):
            raise frames.unknown_column(frame, node.column, "named in the formula")


def _columns_read(evaluator: Evaluator) -> tuple[str, ...]:
    read, evaluator.read = evaluator.read, []
    return tuple(dict.fromkeys(read))


def _right_side(model: ModelFrame, plan: Plan) -> tuple[dict[str, Value], dict[str, Any]]:
    """The values of the matrix's variables, and the arguments of the strata among them."""
    in_matrix = {key for term in plan.column_terms for key in term}
    values, strata = {}, {}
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
        name, given = given, frames.require_column(frame, given, name)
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


def _rows_used(
    model: ModelFrame, response: Surv | Floats | None, missing: str, required: Mapping[str, Any]
) -> tuple[Bools, dict[str, Ints]]:
    """The rows to use, and the others, each under the first reason that applies to it."""
    index = model.evaluator.frame.index
    if missing == "raise" and model.missing:
        found = (f"{name} ({first_rows(index[rows])})" for name, rows in model.missing.items())
        raise DataError(
            f"There are missing values in {'; '.join(found)}. "
            'Fill them in, or pass missing="drop" to leave those rows out.'
        )
    used = np.ones(len(index), dtype=bool)
    dropped: dict[str, Ints] = {}

    def drop(reason: str, rows: Any) -> None:
        positions = np.flatnonzero(used & np.asarray(rows, dtype=bool))
        if positions.size:
            used[positions] = False
            dropped[reason] = np.union1d(dropped.get(reason, positions), positions)

    for name, rows in model.missing.items():
        drop(f"missing values in {name}", rows)
    for reason, rows in required.items():
        drop(reason, rows)
    if isinstance(response, Surv) and response.start is not None:
        drop(NO_LENGTH, empty_intervals(response.start, response.stop, used))
    if not used.any():
        raise DataError(f"No rows are left. All were dropped: {_reasons(dropped, index)}.")
    model.check_valid(used)
    return used, dropped


def _fit_variables(
    plan: Plan, evaluator: Evaluator, values: Mapping[str, Value], rows: Any, index: pd.Index
) -> tuple[dict[str, Variable], dict[str, Value]]:
    fitted, kept = {}, {}
    for key, value in values.items():
        node = plan.variables[key]
        with evaluator.blaming(node):
            fitted[key], kept[key] = describe(node, take(value, rows), index)
        if names := columns.own_column_names(node, evaluator.state, fitted[key].width or 1):
            fitted[key] = replace(fitted[key], names=names)
    return fitted, kept


def _strata_groups(calls: Iterable[Any], rows: Any) -> Groups | None:
    parts = [part for call in calls for part in call]
    if not parts:
        return None
    factor = take(stratum_factor(parts), rows).without_unused()
    name = ", ".join(dict.fromkeys(part.name for part in parts))
    return Groups(name, factor.codes, pd.Index(factor.levels, dtype=OBJECT))


def _check_names(names: tuple[str, ...]) -> None:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"Two coefficients would be named {repeated!r}. Rename that column.")
