"""Residuals of a Cox fit, under the caller's index, with NaN for a row that was dropped.

They are taken at the fitted frailties. As in R, only ``dfbeta`` is multiplied by the weights.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import xlogy

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.diagnostics import proportional
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction.curves import event_counts
from recsurv_sm.cox.prediction.new_rows import aligned
from recsurv_sm.cox.prediction.own_rows import expected, unweighted


def martingale(cox: FittedCox) -> pd.Series:
    """Each row's events, less those expected."""
    return _series(cox, cox.data.response.status - expected(cox), "martingale")


def deviance(cox: FittedCox) -> pd.Series:
    """The signed root of each row's Poisson deviance."""
    status = cox.data.response.status
    count = expected(cox)
    squares = np.maximum(2 * (count - status - xlogy(status, count)), 0)
    return _series(cox, np.sign(status - count) * np.sqrt(squares), "deviance")


def score(cox: FittedCox) -> pd.DataFrame:
    """Each row's part of the score for each coefficient."""
    fitted = cox.likelihood
    scores = np.empty_like(fitted.columns)
    for k, column in enumerate(fitted.columns):
        scores[k] = fitted.at.score_contributions(column) * fitted.scale[k]
    return _frame(cox, unweighted(cox, scores))


def dfbeta(cox: FittedCox) -> pd.DataFrame:
    """Each row's influence on each coefficient."""
    return _frame(cox, cox.likelihood.influence / cox.likelihood.scale[:, None])


def schoenfeld(cox: FittedCox) -> pd.DataFrame:
    """An event's covariates less their means over its risk set."""
    fitted = cox.likelihood
    return _frame(cox, proportional.schoenfeld(fitted) * fitted.scale[:, None], events_only=True)


def scaled_schoenfeld(cox: FittedCox) -> pd.DataFrame:
    """Schoenfeld residuals on the scale of the coefficients."""
    return _frame(cox, proportional.scaled_schoenfeld(cox), events_only=True)


def covariate_means(cox: FittedCox) -> pd.DataFrame:
    """The covariates' means over each risk set, weighted by risk, by stratum and time."""
    problem = cox.likelihood.problem
    has_events = problem.sets.n_tied > 0
    means = np.empty((has_events.sum(), len(cox.names)))
    for k, column in enumerate(problem.columns):
        mean = cox.likelihood.at.risk_set_mean(column)[has_events]
        means[:, k] = mean * problem.scale[k] + problem.centre[k]
    keys = event_counts(cox).drop(columns=["n_at_risk", "n_events"])
    return pd.DataFrame(means, keys.set_index(list(keys)).index, cox.names)


def _series(cox: FittedCox, values: Floats, name: str) -> pd.Series:
    return pd.Series(aligned(cox.design, values), index=cox.design.index, name=name)


def _frame(cox: FittedCox, values: Floats, events_only: bool = False) -> pd.DataFrame:
    """Label the values of each unaliased covariate (down) for the sorted rows or events."""
    design = cox.design
    whole = np.full((len(design.index), len(cox.names)), np.nan)
    for j, column in zip(np.flatnonzero(cox.is_estimable), values, strict=True):
        if events_only:
            whole[design.rows[cox.source[cox.likelihood.sets.event_rows]], j] = column
        else:
            whole[design.rows, j] = np.bincount(cox.source, column, cox.data.n_rows)
    return pd.DataFrame(whole, index=design.index, columns=cox.names)
