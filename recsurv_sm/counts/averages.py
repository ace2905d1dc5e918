"""The mean count over a cohort, with everyone set to each level of a column."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.counts import prediction
from recsurv_sm.formula import as_frame, require_column

_MOST_LEVELS = 20


def standardized_means(
    model: prediction.CountModel,
    params: Floats,
    column: str,
    levels: Any,
    data: Any,
    given: dict[str, Any],
) -> tuple[list[Any], Floats, Floats]:
    """The levels, the average mean at each, and the gradient of its log in the parameters."""
    if model._specs is None:
        raise DataError("standardize needs a model from a formula. Use get_margeff().")
    specs = filter(None, [model._specs.mean, model._specs.dispersion])
    check_choice("column", column, dict.fromkeys(n for spec in specs for n in spec.covariates))
    frame, weights, given = _cohort(model, data, given)
    values = require_column(frame, column, "column")
    levels = _read_levels(values, levels)
    means, gradients = [], []
    for level in levels:
        rows = frame.copy(deep=False)
        rows[column] = level
        inputs, index = prediction.gather(model, params, rows, **given)
        each = prediction.with_gradient(model, params, inputs, index, "mean")
        mean, gradient = prediction.averaged(*each, weights, "mean")
        means.append(mean[0])
        gradients.append(gradient[0])
    if n_lost := int(np.isnan(each[0]).sum()):
        warn(f"The averages leave out {n_lost:,} of {len(frame):,} rows, for missing values.")
    return levels, np.array(means), np.array(gradients)


def _cohort(
    model: prediction.CountModel, data: Any, given: dict[str, Any]
) -> tuple[pd.DataFrame, Floats, dict[str, Any]]:
    """The rows, their weights, and their offset and exposure where the rows do not hold them."""
    if data is not None:
        frame = as_frame(data)
        return frame, np.ones(len(frame)), given
    if model._frame is None:
        raise DataError("A saved fit has no table of its rows. Give the cohort as data=.")
    sample = model._sample
    own = {
        role: sample.extras.get(role) if value is None and role not in sample.columns else value
        for role, value in given.items()
    }
    return model._frame.iloc[sample.rows], sample.weights, own


def _read_levels(values: pd.Series, levels: Any) -> list[Any]:
    if levels is None:
        levels = values.dropna().drop_duplicates().sort_values()
        if len(levels) > _MOST_LEVELS:
            raise DataError(f"{values.name} has {len(levels):,} values. Choose some with levels=.")
    levels = list(dict.fromkeys(levels)) if pd.api.types.is_list_like(levels) else [levels]
    if not levels or pd.isna(levels).any():
        raise DataError("levels must hold at least one value, and none that is missing.")
    return levels


def standardized_table(
    levels: list[Any],
    reference: Any,
    means: Floats,
    gradients: Floats,
    standard_errors: Callable[[Floats], Floats],
    quantile: float,
) -> pd.DataFrame:
    """The means, then their differences from the reference's, and their ratios to it."""
    if reference is not None:
        check_choice("reference", reference, levels)
    base = 0 if reference is None else levels.index(reference)
    others = [k for k in range(len(levels)) if k != base]
    slopes = gradients * means[:, None]
    parts = [
        ("mean", range(len(levels)), means, gradients),
        ("difference", others, means - means[base], slopes - slopes[base]),
        ("ratio", others, means / means[base], gradients - gradients[base]),
    ]
    lines = []
    for quantity, positions, estimates, gradient in parts:
        errors = standard_errors(gradient)
        for k in positions:
            estimate, error = estimates[k], errors[k]
            margins = quantile * error * np.array([-1, 1])
            if quantity == "difference":
                limits = estimate + margins
            else:  # These errors are of the logarithm.
                limits, error = estimate * np.exp(margins), estimate * error
            against = None if quantity == "mean" else levels[base]
            lines.append((quantity, levels[k], against, estimate, error, *limits))
    names = ["quantity", "level", "reference", "estimate", "se", "lower", "upper"]
    return pd.DataFrame(lines, columns=names)
