"""The predictions of a result. Those of several fits are pooled by Rubin's rules."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import check_choice
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame, require_column
from recsurv_sm.marginal import prediction
from recsurv_sm.marginal.fitted import FittedMeans
from recsurv_sm.results.base import check_alpha
from recsurv_sm.results.rubin import pool_pointwise
from recsurv_sm.survival import bands
from recsurv_sm.survival.inputs import surv_of
from recsurv_sm.survival.standardize import (
    check_column,
    given_cohort,
    read_levels,
    refuse_incomplete,
    set_to,
    standardized_table,
    warn_once,
)

_ADVICE = advice.INTERVALS | {"newdata": "Pass new_data=."}


class MeansResult(Protocol):
    """A result of one Ghosh-Lin fit, or of several."""

    @property
    def mean_fits(self) -> Sequence[FittedMeans]:
        """The fits whose predictions are combined."""


def time_range(self: MeansResult) -> tuple[float, float]:
    """When follow-up begins and ends."""
    response = surv_of(self.mean_fits[0].design)
    first = 0.0 if response.start is None else float(response.start.min())
    return first, float(response.stop.max())


@checks_options(advice=_ADVICE)
def predict_episodes(
    self: MeansResult, new_data: Any, times: Any, *, alpha: float | None = 0.05
) -> pd.DataFrame:
    """The mean number of episodes by each time, for subjects with these covariates.

    Parameters
    ----------
    new_data : table
        A row for each curve.
    times : float or array_like
        The times to predict at, in the unit of the fitted times.
    alpha : float or None
        Pointwise bands have level ``1 - alpha``. They take one pass over the fitted rows for each
        time and stratum; None leaves them out.

    Returns
    -------
    DataFrame
        ``time``, ``episodes``, ``se``, ``lower`` and ``upper``, for each row and time. Limits are
        symmetric in the log of the mean.
    """
    bands.check_band(alpha, "log-log")
    times = bands.read_times(times)
    frame = as_frame(new_data)
    each = [
        prediction.profile_means(
            fit, prediction.read_profiles(fit, frame), times, alpha is not None
        )
        for fit in self.mean_fits
    ]
    means, variances = np.reshape(each, (len(each), 2, -1)).transpose(1, 0, 2)
    if len(each) > 1:
        means, variances, df = pool_pointwise(means, variances)
    else:
        means, variances, df = means[0], variances[0], None
    columns = {"time": np.tile(times, len(frame)), "episodes": means}
    if alpha is not None:
        with np.errstate(invalid="ignore"):  # Clusters in several ways can make one negative.
            se = np.sqrt(variances)
        columns |= bands.hazard_band(means, se, bands.quantile(alpha, df), "log-log")
    return pd.DataFrame(columns, index=frame.index.repeat(len(times)))


@checks_options(advice=_ADVICE)
def standardize(
    self: MeansResult,
    column: str,
    times: Any,
    *,
    levels: Any = None,
    reference: Any = None,
    quantity: str = "episodes",
    data: Any = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The cohort's mean number of episodes, with everyone set to each level of a column.

    Parameters
    ----------
    column : str
        A column that the formula's terms or strata read.
    times : float or array_like
        The times to predict at, in the unit of the fitted times.
    levels : list, optional
        By default the column's values in the cohort.
    reference : optional
        The level that the others are compared with; by default the first.
    quantity : {"episodes"}
        This model predicts nothing else.
    data : table, optional
        The cohort, with a row for each subject. By default each fitted subject's first row, with
        its weight.
    alpha : float
        Intervals have level ``1 - alpha``.

    Returns
    -------
    DataFrame
        ``quantity``, ``level``, ``reference``, ``time``, ``estimate``, ``se``, ``lower`` and
        ``upper``. The lines of each level's mean come first. Then ``quantity`` is ``"difference"``
        and ``"ratio"``, for each other level against the reference.

    Notes
    -----
    The errors are robust, and take the cohort's covariates as fixed. A difference is a causal
    effect only if the model holds every confounder.
    """
    check_alpha(alpha)
    check_choice("quantity", quantity, ("episodes",))
    times = bands.read_times(times)
    spec = self.mean_fits[0].design.spec
    check_column(column, [*spec.covariates, *spec.strata_variables])
    cohorts = [_cohort(fit, data, column) for fit in self.mean_fits]
    values = require_column(cohorts[0][0], column, "column")
    levels, position = read_levels(values, levels, reference)
    estimates = []
    with warn_once():
        for fit, (rows, weights) in zip(self.mean_fits, cohorts, strict=True):
            by_level = [_profiles_at(fit, rows, column, level) for level in levels]
            estimates.append(prediction.cohort_means(fit, by_level, weights / weights.sum(), times))
    return standardized_table(quantity, levels, times, estimates, position, alpha)


def _cohort(fit: FittedMeans, data: Any, column: str) -> tuple[pd.DataFrame, Floats]:
    """The rows to average over, and their weights."""
    if data is None:
        return fit.cohort, fit.follow_up.weights[fit.first_rows]
    rows = given_cohort(data, column)
    return rows, np.ones(len(rows))


def _profiles_at(
    fit: FittedMeans, rows: pd.DataFrame, column: str, level: Any
) -> prediction.Profiles:
    profiles = prediction.read_profiles(fit, set_to(rows, column, level))
    refuse_incomplete(np.isnan(profiles.ratio), rows, column, level)
    return profiles
