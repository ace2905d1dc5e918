"""``terminal(death)``: the rows that end in death, or in another exit that rules out episodes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.formula.evaluation.model_frame import ModelFrame, at_most_one, only_argument
from recsurv_sm.formula.evaluation.status import name_doubt, status_numbers
from recsurv_sm.formula.language.terms import Plan
from recsurv_sm.formula.language.values import Factor, as_factor, is_missing, listed, take


def read_terminal(model: ModelFrame, plan: Plan, subject: pd.Series | None) -> Floats | None:
    """0 or 1 for every row, and NaN where it is missing. ``subject`` is for the error's text."""
    call = at_most_one(plan, "terminal", "Join the conditions, as in terminal(a == 1 | b == 1).")
    if call is None:
        return None
    node = only_argument(call)
    value = model.add(node)
    with model.evaluator.blaming(call):
        terminal = np.array(status_numbers(value))
    wrong = (terminal != 0) & (terminal != 1) & ~is_missing(value)
    if wrong.any():
        found = as_factor(take(value, wrong)).without_unused().levels
        shown = listed(found, 4) if isinstance(value, Factor) else ", ".join(found[:4])
        where = first_rows(model.evaluator.frame.index[wrong])
        if subject is not None:
            where += f" ({first_rows(subject[wrong].unique(), 'subject')})"
        raise DataError(
            f"In {call.text}, {node.text} must be 0/1 or TRUE/FALSE, but has {shown} in {where}. "
            f"Say which value ends follow-up, as in terminal({node.written} == ...)."
        )
    if doubt := name_doubt(node, 0):
        model.evaluator.doubts.append(doubt)
    return terminal
