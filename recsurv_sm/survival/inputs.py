"""Checks and labels that every analysis of a survival design needs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import refuse_rows
from recsurv_sm.formula import Design, Surv


def check_weights(design: Design) -> None:
    """Refuse a weight of 0 or less."""
    weights = design.extras.get("weights")
    if weights is not None and weights.min() <= 0:
        problem = "Weights must be above 0, and are not"
        refuse_rows(weights <= 0, design.index[design.rows], problem, "Leave those out.")


def overlapping(response: Surv, subjects: Ints) -> Ints:
    """The rows that begin before the same subject's previous row has ended."""
    start = np.zeros_like(response.stop) if response.start is None else response.start
    order = np.lexsort((start, subjects))
    slack = 1e-8 * np.abs(response.stop).mean()
    early = start[order[1:]] < response.stop[order[:-1]] - slack
    return np.sort(order[1:][early & (np.diff(subjects[order]) == 0)])


def stratum_column(labels: pd.Index, codes: Ints) -> pd.Categorical:
    """Labels of strata, as a categorical that keeps their order."""
    return pd.Categorical.from_codes(codes.astype(np.intp), labels).remove_unused_categories()
