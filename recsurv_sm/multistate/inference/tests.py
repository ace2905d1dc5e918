"""Tests of no event dependence and of no frailty, and the maximum that likelihood ratios use."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.blas import one_blas_thread
from recsurv_sm.base.errors import warn
from recsurv_sm.multistate.fitting.fit import EpisodeFit, log_likelihood
from recsurv_sm.multistate.fitting.layout import Resolution
from recsurv_sm.multistate.fitting.objective import Objective
from recsurv_sm.multistate.fitting.parameters import LOWEST_U
from recsurv_sm.multistate.fitting.sample import EpisodeSample
from recsurv_sm.multistate.fitting.search import climb


class SmoothTest(NamedTuple):
    """A chi-square statistic, its p-value, and degrees of freedom that need not be whole."""

    statistic: float
    pvalue: float
    df: float


def effective_parameters(fit: EpisodeFit) -> float:
    """The number of free parameters, less what their priors hold in place."""
    shrunk = np.diag(fit.peak_cov) * fit.parameters.precision(fit.vector)
    return float(np.sum((1 - shrunk)[fit.parameters.is_free]))


def ladder_test(fit: EpisodeFit, cov: Floats) -> SmoothTest:
    """Wald's test that r(k) is flat.

    The priors shrink the estimates, so the statistic is a weighted sum of chi-squares. It is
    scaled to the chi-square that has the same mean and variance.
    """
    ladder = fit.parameters.at["ladder"]
    estimate, block = fit.vector[ladder], cov[ladder, ladder]
    precision = fit.parameters.precision(fit.vector)[ladder]
    shares = np.linalg.eigvals(
        np.eye(len(estimate)) - fit.peak_cov[ladder, ladder] * precision
    ).real
    shares = shares.clip(1e-9, 1)
    scale = np.sum(shares**2) / shares.sum()
    statistic = float(estimate @ np.linalg.pinv(block, hermitian=True) @ estimate / scale)
    df = float(shares.sum() / scale)
    return SmoothTest(statistic, float(stats.chi2.sf(statistic, df)), df)


@one_blas_thread()
def greatest_height(sample: EpisodeSample, fit: EpisodeFit, no_frailty: bool = False) -> float:
    """The maximum of the log likelihood plus the log priors, without the penalty on theta."""
    parameters = replace(fit.parameters, theta_penalty=0.0)
    if not (no_frailty or fit.parameters.theta_penalty):
        return fit.llf + fit.log_prior
    vector, is_free = fit.vector.copy(), parameters.is_free.copy()
    if no_frailty:
        vector[parameters.at["frailty"]] = LOWEST_U
        vector[parameters.at["alpha"]] = parameters.centre[parameters.at["alpha"]]
        is_free[parameters.at["frailty"]] = is_free[parameters.at["alpha"]] = False
    objective = Objective(sample, parameters, Resolution(n_nodes=fit.n_nodes))
    information = None if no_frailty else fit.information
    search = climb(
        objective,
        objective.begin(vector),
        is_free,
        information=information,
        tolerance=1e-3,
        maxiter=200,
    )
    if not search.converged:
        warn(
            "A fit that the likelihood-ratio test needs did not converge, so do not trust the test."
        )
    return log_likelihood(objective, search.point) + parameters.log_prior(search.point.vector)[0]
