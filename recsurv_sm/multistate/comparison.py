"""Likelihood-ratio tests between fits."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.errors import DataError
from recsurv_sm.multistate.fitted import FittedEpisodes
from recsurv_sm.multistate.fitting.sample import CodedCovariates
from recsurv_sm.multistate.inference.tests import greatest_height
from recsurv_sm.results.base import LikelihoodRatio, likelihood_ratio

_SAME_DATA = "prior_time known_prior min_prior weights subject age length event death"


def frailty_test(fitted: FittedEpisodes) -> LikelihoodRatio:
    """The test of theta = 0."""
    full = greatest_height(fitted.sample, fitted.fit)
    null = greatest_height(fitted.sample, fitted.fit, no_frailty=True)
    # Without a frailty alpha goes too. Counting it errs on the side of larger p-values.
    df = 1 + (fitted.fit.parameters.index("alpha") is not None)
    return _ratio(fitted, full - null, df, on_boundary=True)


def compare(full: FittedEpisodes, restricted: FittedEpisodes) -> LikelihoodRatio:
    """The test of a model with fewer terms, or no frailty, on the same rows."""
    large, small = full.sample, restricted.sample
    for name in _SAME_DATA.split():
        one, other = getattr(large, name), getattr(small, name)
        if np.shape(one) != np.shape(other) or not (
            one is None or np.allclose(one, other, equal_nan=True)
        ):
            raise DataError(
                "The two fits are not of the same rows, prior times and weights. If a term has "
                "missing values or changes during follow-up, use wald_test() on the larger fit."
            )
    for option in ("max_episode", "time_scale", "baseline"):
        if getattr(full.options, option) != getattr(restricted.options, option):
            raise DataError(
                f"The two fits differ in {option}, so their priors differ and the likelihood ratio "
                "has no known distribution. Compare their aic, or use test_event_dependence()."
            )
    df = _further_terms(large.episode_covariates, small.episode_covariates)
    if large.death_covariates is not None and small.death_covariates is not None:
        df += _further_terms(large.death_covariates, small.death_covariates)
    tests_frailty = full.options.frailty and not restricted.options.frailty
    df += tests_frailty * (1 + (large.death is not None))
    is_larger = restricted.options.frailty and not full.options.frailty
    if is_larger or not df or not np.array_equal(large.shape_stratum, small.shape_stratum):
        raise DataError("restricted must have the same strata, and fewer terms or no frailty.")
    gain = greatest_height(large, full.fit) - greatest_height(small, restricted.fit)
    return _ratio(full, gain, df, tests_frailty)


def _further_terms(large: CodedCovariates, small: CodedCovariates) -> int:
    def stacked(covariates: CodedCovariates) -> tuple[np.ndarray, np.ndarray]:
        exog = np.vstack([covariates.exog, covariates.exog_before])
        return exog, np.append(covariates.offset, covariates.offset_before)

    (columns, offset), (fewer, other_offset) = stacked(large), stacked(small)
    wanted = np.column_stack([fewer, other_offset - offset])
    if np.abs(wanted - columns @ np.linalg.lstsq(columns, wanted, rcond=None)[0]).max() > 1e-6:
        raise DataError("restricted is not a special case of this model: it has a term of its own.")
    return columns.shape[1] - fewer.shape[1]


def _ratio(fitted: FittedEpisodes, gain: float, df: int, on_boundary: bool) -> LikelihoodRatio:
    # The searches stop within 0.001 of their maxima.
    statistic = 2 * gain if gain > 0.002 else 0.0
    is_robust = not np.array_equal(fitted.cov, fitted.fit.cov)
    return likelihood_ratio(statistic, df, on_boundary=on_boundary, is_robust=is_robust)
