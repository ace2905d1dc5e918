"""``subset=``: the rows of a table that a model is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.formula.evaluation.evaluator import Evaluator, State, evaluate_text
from recsurv_sm.formula.functions.catalogue import LEARN_FROM_ALL_ROWS
from recsurv_sm.formula.inputs.frames import check_aligned, from_python
from recsurv_sm.formula.language.terms import Plan
from recsurv_sm.formula.language.values import Logical


def subset_rows(frame: pd.DataFrame, subset: Any, env: Mapping[str, Any]) -> Bools:
    """Whether each row is in a subset.

    ``subset`` is a condition as text, such as ``'sex == "f"'``, a truth value for each row, or
    labels of the index. As in R, a row is left out if its condition is missing.
    """
    if isinstance(subset, str):
        value = evaluate_text(subset, frame, env)
        if not isinstance(value, Logical):
            raise DataError(f"subset must be a condition, such as age > 50, not {subset!r}.")
        chosen = value.values == 1
    elif isinstance(subset, slice) or np.ndim(subset) == 1:
        chosen = _given_rows(frame, subset)
    else:
        raise DataError("subset must be a condition, a truth value for each row, or row labels.")
    if not chosen.any():
        raise DataError("No rows are in the subset.")
    return chosen


def _given_rows(frame: pd.DataFrame, subset: Any) -> Bools:
    if not isinstance(subset, slice) and isinstance(value := from_python(subset), Logical):
        check_aligned(subset, frame, "subset")
        if len(value.values) != len(frame):
            raise DataError(
                f"subset has {len(value.values):,} values, but the data have {len(frame):,} rows."
            )
        return value.values == 1
    if isinstance(subset, slice):
        chosen = np.zeros(len(frame), dtype=bool)
        chosen[frame.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
        return chosen
    labels = pd.Index(subset)
    if len(unknown := labels[~labels.isin(frame.index)]):
        raise DataError(f"subset names {first_rows(unknown)}, which the data do not have.")
    if labels.has_duplicates and frame.index.is_unique:
        raise DataError(
            f"subset names {first_rows(labels[labels.duplicated()].unique())} more than once. If "
            "it holds 0 and 1, write it as a condition, such as subset == 1."
        )
    return frame.index.isin(labels)


def in_subset(values: Any, frame: pd.DataFrame, chosen: Bools) -> Any:
    """An argument less the rows outside the subset, if it has a value for each row of the frame."""
    if values is None or isinstance(values, str) or np.shape(values)[:1] != (len(frame),):
        return values
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[chosen]
    return np.asanyarray(values)[chosen]


def learnt_from_all_rows(frame: pd.DataFrame, plan: Plan, env: Mapping[str, Any]) -> State:
    """The knots, centres and the like of the right side. R finds them before it takes a subset."""
    evaluator = Evaluator(frame, env, State(), {}, fitting=True)
    learnt = State()
    for variable in plan.variables.values():
        for node in variable.walk():
            if node.kind == "call" and node.value in LEARN_FROM_ALL_ROWS:
                evaluator.evaluate(node)
                if node.value not in evaluator.state.borrowed:
                    learnt.calls[node.key] = evaluator.memory(node)
    return learnt
