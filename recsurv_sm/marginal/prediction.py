"""Predicted mean numbers of episodes, and their standard errors.

A prediction is exp(x'beta) times the baseline mean mu0(t). A subject's influence on mu0(t) is the
sum up to t of dM / S0, with the term for the weights of the dead, less its influence on beta times
the sum of xbar dmu0. That takes one pass over the rows for each time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.formula import caller_env
from recsurv_sm.marginal.fitted import FittedMeans
from recsurv_sm.survival.bands import MOST_HIDDEN, hidden_share
from recsurv_sm.survival.frailty.grouping import group_sums
from recsurv_sm.survival.inputs import stratum_column
from recsurv_sm.survival.risk.influence import cumulate

# In standard deviations: how far an aliased covariate may stray from its rule.
_ALIAS_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Profiles:
    """New rows, against their stratum's centre. One with a missing value has a NaN ``ratio``."""

    index: pd.Index
    exog: Floats
    """The columns that are not aliased."""
    strata: Ints
    ratio: Floats


def read_profiles(fit: FittedMeans, frame: pd.DataFrame) -> Profiles:
    """Encode new rows as the fitted ones were."""
    equations = fit.evaluation.equations
    if not len(frame):
        raise DataError("There are no rows to predict for.")
    encoded = fit.design.spec.encode(frame, env=caller_env())
    strata = np.zeros(len(frame), np.intp) if encoded.strata is None else encoded.strata
    exog = encoded.exog - equations.centre[strata]
    offset = 0.0 if encoded.offset is None else encoded.offset - equations.offset_centre[strata]
    _warn_of_aliased(fit, exog / equations.scale, frame.index)
    with np.errstate(over="ignore"):
        ratio = np.where(strata >= 0, np.exp(exog @ np.nan_to_num(fit.params) + offset), np.nan)
    return Profiles(frame.index, exog[:, fit.is_estimable], np.maximum(strata, 0), ratio)


def _warn_of_aliased(fit: FittedMeans, exog: Floats, index: pd.Index) -> None:
    """An aliased column is a combination of the others. Say so if a new row breaks that rule."""
    known, columns = fit.is_estimable, fit.evaluation.equations.columns
    if known.all():
        return
    rule = np.linalg.lstsq(columns[known].T, columns[~known].T, rcond=None)[0]
    strays = (np.abs(exog[:, ~known] - exog[:, known] @ rule) > _ALIAS_TOLERANCE).any(axis=1)
    if strays.any():
        warn(
            f"The prediction for {first_rows(index[strays])} needs a coefficient that could not be "
            "estimated. It is taken as 0, which the data give no reason for."
        )


def baseline_table(fit: FittedMeans) -> pd.DataFrame:
    """The mean of a subject whose covariates and offset are 0, at each time of an episode."""
    at = fit.evaluation
    equations, real = at.equations, at.risk_sets.real
    at_centre = equations.centre @ np.nan_to_num(fit.params) + equations.offset_centre
    strata = equations.slot_strata[real]
    with np.errstate(over="ignore"):
        means = cumulate(at.risk_sets.sets, at.steps)[real] * np.exp(-at_centre[strata])
    table = pd.DataFrame({"time": at.risk_sets.times[real], "episodes": means})
    if fit.design.strata is not None:
        table.insert(0, "stratum", stratum_column(fit.design.strata.labels, strata))
    return table


def profile_means(
    fit: FittedMeans, profiles: Profiles, times: Floats, with_variance: bool
) -> tuple[Floats, Floats]:
    """The means and their variances, with a row for each profile and a column for each time."""
    _warn_past_follow_up(fit, profiles, times)
    baselines = np.column_stack([_baselines(fit, time) for time in times])
    means = profiles.ratio[:, None] * baselines[profiles.strata]
    variances = np.full(means.shape, np.nan)
    if not with_variance:
        return means, variances
    _warn_of_hidden_error(fit)
    for stratum in np.unique(profiles.strata):
        rows = profiles.strata == stratum
        ratio = profiles.ratio[rows]
        shares = (np.arange(len(baselines)) == stratum).astype(float)
        for j, time in enumerate(times):
            of_baseline = _baseline_influence(fit, _slot_weights(fit, shares, time))
            cov = fit.covariance_of(np.column_stack([of_baseline, fit.influence])).matrix
            slopes = np.column_stack([ratio, means[rows, j, None] * profiles.exog[rows]])
            variances[rows, j] = np.sum(slopes @ cov * slopes, axis=1)
    return means, variances


def cohort_means(
    fit: FittedMeans, cohorts: Sequence[Profiles], weights: Floats, times: Floats
) -> tuple[Floats, Floats]:
    """Weighted means by time (down) and cohort (across), and for each time their covariance."""
    for cohort in cohorts:
        _warn_past_follow_up(fit, cohort, times)
    _warn_of_hidden_error(fit)
    means, covariances = [], []
    for time in times:
        values, influence = zip(
            *(_cohort_mean(fit, c, weights, time) for c in cohorts), strict=True
        )
        means.append(values)
        covariances.append(fit.covariance_of(np.column_stack(influence)).matrix)
    return np.array(means), np.array(covariances)


def _cohort_mean(
    fit: FittedMeans, cohort: Profiles, weights: Floats, time: float
) -> tuple[float, Floats]:
    """One weighted mean, and each fitted subject's influence on it."""
    baselines = _baselines(fit, time)
    parts = weights * cohort.ratio * baselines[cohort.strata]
    shares = group_sums(cohort.strata, weights * cohort.ratio, len(baselines))
    influence = _baseline_influence(fit, _slot_weights(fit, shares, time))
    return float(parts.sum()), influence + fit.influence @ (parts @ cohort.exog)


def _baselines(fit: FittedMeans, time: float) -> Floats:
    """The mean by a time at each stratum's centre."""
    equations = fit.evaluation.equations
    n_strata = len(equations.centre)
    steps = _slot_weights(fit, np.ones(n_strata), time) * fit.evaluation.steps
    return group_sums(equations.slot_strata, steps, n_strata)


def _slot_weights(fit: FittedMeans, shares: Floats, time: float) -> Floats:
    """A weight for each stratum, given to its slots up to a time."""
    at = fit.evaluation
    reached = at.risk_sets.times <= time + fit.follow_up.tolerance
    return np.where(reached, shares[at.equations.slot_strata], 0.0)


def _baseline_influence(fit: FittedMeans, weights: Floats) -> Floats:
    """Each subject's influence on a weighted sum of the baseline's steps."""
    at = fit.evaluation
    drift = at.means @ (weights * at.steps) * at.equations.scale[fit.is_estimable]
    return fit.by_subject(at.martingale_influence(weights / at.at_risk)) - fit.influence @ drift


def _warn_of_hidden_error(fit: FittedMeans) -> None:
    clusters = fit.cov_options.clusters if fit.cov_options.cov_type == "cluster" else ()
    if hidden_share(fit.design.strata, clusters, fit.follow_up.status) > MOST_HIDDEN:
        warn(
            "Most strata have fewer than five clusters, which cannot show the error of their "
            "baselines, so these intervals are too short. Use fewer strata, or cluster by subject."
        )


def _warn_past_follow_up(fit: FittedMeans, profiles: Profiles, times: Floats) -> None:
    equations = fit.evaluation.equations
    last = np.full(len(equations.centre), -np.inf)
    np.maximum.at(last, equations.strata, fit.follow_up.response.stop)
    past = times.max() > last[profiles.strata] + fit.follow_up.tolerance
    past &= ~np.isnan(profiles.ratio)
    if past.any():
        warn(
            f"The time {times.max():g} is past the end of follow-up for "
            f"{first_rows(profiles.index[past])}, so the mean is held at its last value."
        )
