"""Survival averaged over a cohort with everyone set to one level of a column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.survival.parametric.curve import PersonArrays
from recsurv_sm.survival.parametric.fitting import SurvivalFit
from recsurv_sm.survival.parametric.spec import SurvivalSpec
from recsurv_sm.survival.standardize import refuse_incomplete, set_to

# For the gradient: central differences over this share of each standard error.
_STEP = 1e-5
_VALUES_AT_ONCE = 200_000


def standardized_means(
    spec: SurvivalSpec,
    fit: SurvivalFit,
    cov: Floats,
    cohort: pd.DataFrame,
    weights: Floats | None,
    setting: tuple[str, Sequence[Any]],
    times: Floats,
) -> tuple[Floats, Floats]:
    """The means by time and level, and for each time their covariance by the delta method.

    ``setting`` is the column and its levels, and ``cov`` the covariance of the fitted parameters.
    """
    column, levels = setting
    shares = np.ones(len(cohort)) if weights is None else weights
    shares = shares / shares.sum()
    step = _STEP * np.sqrt(np.diag(fit.cov))
    params = np.vstack([fit.params, fit.params + np.diag(step), fit.params - np.diag(step)])
    by_level = []
    for level in levels:
        people = spec.profiles(set_to(cohort, column, level))
        by_level.append(_mean_curves(spec, params, people, shares, times))
        if np.isnan(by_level[-1][:, 0]).any():
            survival = spec.curve.log_survival(
                params[:1], people, np.full(len(cohort), times.max())
            )
            refuse_incomplete(np.isnan(survival[0]), cohort, column, level)
    means = np.stack(by_level, axis=1)
    up, down = np.split(means[:, :, 1:], 2, axis=2)
    gradient = (up - down) / (2 * step)
    return means[:, :, 0], gradient @ cov @ gradient.transpose(0, 2, 1)


def _mean_curves(
    spec: SurvivalSpec, params: Floats, people: PersonArrays, shares: Floats, times: Floats
) -> Floats:
    """By time and row of ``params``."""
    means = np.zeros((len(times), len(params)))
    at_once = max(_VALUES_AT_ONCE // len(params), 1)
    for first in range(0, len(shares), at_once):
        rows = np.arange(first, min(first + at_once, len(shares)))
        some = people.take(rows)
        for k, time in enumerate(times):
            survival = np.exp(spec.curve.log_survival(params, some, np.full(len(rows), time)))
            means[k] += survival @ shares[rows]
    return means
