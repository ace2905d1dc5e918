"""From a formula and a table to a design."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, check_choice, first_rows, warn
from recsurv_sm.formula import doubts
from recsurv_sm.formula.design import NO_LENGTH, Design
from recsurv_sm.formula.engines.choice import choose_engine
from recsurv_sm.formula.engines.matrix import build_matrix
from recsurv_sm.formula.evaluation import column_terms
from recsurv_sm.formula.evaluation.evaluator import Evaluator, State
from recsurv_sm.formula.evaluation.model_frame import (
    ModelFrame,
    Stratifier,
    stratum_factor,
)
from recsurv_sm.formula.evaluation.random_terms import group_random_terms
from recsurv_sm.formula.evaluation.response import empty_intervals, response_rows
from recsurv_sm.formula.evaluation.subset import in_subset, learnt_from_all_rows, subset_rows
from recsurv_sm.formula.evaluation.variables import describe
from recsurv_sm.formula.evaluation.whole_table import WholeTable, read_whole_table
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.inputs.clusters import intersection
from recsurv_sm.formula.inputs.dtypes import OBJECT
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.formula.language.scope import DOCUMENTED_ONLY, caller_env
from recsurv_sm.formula.language.terms import SPECIALS, Plan, make_plan, parse, special_kind
from recsurv_sm.formula.language.unsupported import refuse_special
from recsurv_sm.formula.language.values import Value, take
from recsurv_sm.formula.layout import Variable, check_size
from recsurv_sm.formula.parts import Groups, Surv
from recsurv_sm.formula.spec import DesignSpec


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
    engine = choose_engine(engine)
    frame = frames.as_frame(data)
    env = caller_env() if env is None else env
    extras = {name: given for name, given in (extras or {}).items() if given is not None}
    required = required or {}
    named = [given for given in [*extras.values(), subject] if isinstance(given, str)]
    dot = _dot_columns(formula, frame, [*dot_excludes, *named])
    plan = make_plan(formula, dot)

    state = State()
    if subset is not None:
        chosen = subset_rows(frame, subset, env)
        state = learnt_from_all_rows(frame, plan, env)
        extras = {name: in_subset(given, frame, chosen) for name, given in extras.items()}
        required = {why: in_subset(rows, frame, chosen) for why, rows in required.items()}
        subject = in_subset(subject, frame, chosen)
        frame = frame.iloc[chosen]
    _check_plan(plan, frame, specials)
    # Before the terms are evaluated, so that `x | site` is not refused for the words in site.
    misread = _early_doubts(formula, plan, Evaluator(frame, env, State(), {}, fitting=True))

    model = ModelFrame(Evaluator(frame, env, state, {}, fitting=True))
    whole = read_whole_table(model, plan, response, specials, subject, extras)
    used, dropped = _rows_used(model, whole.response, missing, required)
    describe_formula = partial(
        DesignSpec, formula=formula, response=response, intercept=intercept, engine=engine, dot=dot
    )
    design = _assemble(describe_formula, plan, model.evaluator, whole, used, dropped)

    misread += doubts.arithmetic_doubts(plan, whole.values)
    misread += doubts.outcome_doubts(design, design, is_cox="frailty" in specials)
    misread += doubts.covariate_doubts(plan, design, model.evaluator.columns)
    design = replace(design, doubts=tuple(dict.fromkeys([*misread, *model.evaluator.doubts])))
    if warn_of_dropped:
        warn_about(design)
    return design


def _early_doubts(formula: str, plan: Plan, trial: Evaluator) -> list[str]:
    return [*doubts.notation_doubts(formula, plan, trial), *doubts.group_doubts(plan, trial)]


def _assemble(
    describe_formula: Callable[..., DesignSpec],
    plan: Plan,
    evaluator: Evaluator,
    whole: WholeTable,
    used: Bools,
    dropped: dict[str, Ints],
) -> Design:
    """The design of the rows that are used."""
    rows: Any = used if dropped else slice(None)  # A slice copies nothing.
    index = evaluator.frame.index[rows]
    fitted, values = _fit_variables(plan, evaluator, whole.values, rows, index)
    strata = _strata_groups(whole.strata, rows)
    spec = describe_formula(
        variables=whole.variables,
        covariates=whole.covariates,
        response_variables=whole.response_variables,
        strata_labels=None if strata is None else tuple(strata.labels),
        fitted=fitted,
        state=evaluator.state,
        documented_only=evaluator.env is DOCUMENTED_ONLY,
        objects=evaluator.objects,
    )
    check_size(spec.blocks, len(index))
    _check_names(spec.column_names)
    ways = [frames.make_groups(name, ids.iloc[rows]) for name, ids in whole.clusters]
    subject = None
    if whole.subjects is not None:
        subject = frames.make_groups(str(whole.subjects.name), whole.subjects.iloc[rows])
    return Design(
        spec=spec,
        exog=build_matrix(spec.blocks, fitted, values, index, spec.engine),
        response=response_rows(whole.response, rows),
        offset=None if whole.offset is None else whole.offset[rows],
        strata=strata,
        cluster=intersection(ways) if ways else None,
        subject=subject,
        penalised=(
            *group_random_terms(whole.random, rows),
            *column_terms.penalised_columns(plan, spec.state, spec.terms),
        ),
        time_terms=column_terms.time_terms(plan, spec.state, spec.terms),
        terminal=None if whole.terminal is None else whole.terminal[rows],
        whole_terminal=whole.terminal,
        extras={name: extra[rows] for name, extra in whole.extras.items()},
        rows=np.flatnonzero(used),
        index=evaluator.frame.index,
        dropped=dropped,
        whole_response=whole.response,
    )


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


def _check_plan(plan: Plan, frame: pd.DataFrame, specials: Collection[str]) -> None:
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
    fitted = {}
    kept = {}
    for key, value in values.items():
        node = plan.variables[key]
        with evaluator.blaming(node):
            fitted[key], kept[key] = describe(node, take(value, rows), index)
        if names := column_terms.own_column_names(node, evaluator.state, fitted[key].width or 1):
            fitted[key] = replace(fitted[key], names=names)
    return fitted, kept


def _strata_groups(parts: list[Stratifier], rows: Any) -> Groups | None:
    if not parts:
        return None
    factor = take(stratum_factor(parts), rows).without_unused()
    name = ", ".join(dict.fromkeys(part.name for part in parts))
    return Groups(name, factor.codes, pd.Index(factor.levels, dtype=OBJECT))


def _check_names(names: tuple[str, ...]) -> None:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise FormulaError(f"Two coefficients would be named {repeated!r}. Rename that column.")
