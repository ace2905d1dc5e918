"""The mean count over a cohort, with everyone set to each level of a column."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.counts import prediction
from recsurv_sm.formula import require_column
from recsurv_sm.survival.standardize import given_cohort, read_levels, set_to


def standardized_means(
    model: prediction.CountModel,
    params: Floats,
    column: str,
    levels: Any,
    reference: Any,
    data: Any,
    given: dict[str, Any],
) -> tuple[list[Any], int, Floats, Floats]:
    """The levels, the reference's position, and each level's average mean and its gradient."""
    if model._specs is None:
        raise DataError("standardize needs a model from a formula. Use get_margeff().")
    specs = filter(None, [model._specs.mean, model._specs.dispersion])
    check_choice("column", column, dict.fromkeys(n for spec in specs for n in spec.covariates))
    frame, weights, given = _cohort(model, column, data, given)
    values = require_column(frame, column, "column")
    levels, position = read_levels(values, levels, reference)
    means, gradients = [], []
    for level in levels:
        rows = set_to(frame, column, level)
        inputs, index = prediction.gather(model, params, rows, **given)
        each = prediction.with_gradient(model, params, inputs, index, "mean")
        mean, gradient = prediction.averaged(*each, weights, "mean")
        means.append(mean[0])
        gradients.append(mean[0] * gradient[0])
    if n_lost := int(np.isnan(each[0]).sum()):
        warn(f"The averages leave out {n_lost:,} of {len(frame):,} rows, for missing values.")
    return levels, position, np.array(means), np.array(gradients)


def _cohort(
    model: prediction.CountModel, column: str, data: Any, given: dict[str, Any]
) -> tuple[pd.DataFrame, Floats, dict[str, Any]]:
    """The rows, their weights, and their offset and exposure where the rows do not hold them."""
    if data is not None:
        frame = given_cohort(data, column)
        return frame, np.ones(len(frame)), given
    if model._frame is None:
        raise DataError("A saved fit has no table of its rows. Give the cohort as data=.")
    sample = model._sample
    own = {
        role: sample.extras.get(role) if value is None and role not in sample.columns else value
        for role, value in given.items()
    }
    return model._frame.iloc[sample.rows], sample.weights, own
