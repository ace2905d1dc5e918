"""Inference on a random term's variance, from the profile likelihoods of several fits."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, stdtr

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox import RecurrentPHRegResults
from recsurv_sm.cox.penalised.report import find_variance
from recsurv_sm.results.base import LikelihoodRatio
from recsurv_sm.results.rubin import pool_pointwise

Fits = Sequence[RecurrentPHRegResults]


def estimates(fits: Fits, term: str | None) -> Floats:
    """Each fit's estimate of the variance."""
    each = [fit.fitted for fit in fits]
    return np.array([cox.fit.variances[find_variance(cox.design, term)] for cox in each])


def test_zero(fits: Fits, term: str | None) -> LikelihoodRatio:
    """Pool the roots of the likelihood-ratio statistics, each of which has variance 1."""
    roots = np.sqrt([fit.test_theta(term=term).statistic for fit in fits])
    mean, variance, df = pool_pointwise(roots, np.ones_like(roots))
    z = float(mean / np.sqrt(variance))
    return LikelihoodRatio(z**2, float(stdtr(df, -z)) if z else 1.0, 1)


def interval(fits: Fits, term: str | None, alpha: float) -> tuple[float, float]:
    """Where the mean of the fits' distribution functions is alpha / 2 and 1 - alpha / 2."""
    limits = np.array([fit.theta_conf_int(alpha, term=term) for fit in fits])
    peaks = estimates(fits, term)

    def below(theta: float) -> float:
        chi2 = [fit.theta_profile(theta, term=term)["chi2"].iloc[0] for fit in fits]
        return float(ndtr(np.sign(theta - peaks) * np.sqrt(chi2)).mean())

    lower = _crossing(lambda theta: alpha / 2 - below(theta), limits.min(), peaks.max())
    if limits.max() == np.inf:
        return lower, np.inf
    return lower, _crossing(lambda theta: below(theta) - 1 + alpha / 2, limits.max(), peaks.min())


def _crossing(excess: Callable[[float], float], outer: float, inner: float) -> float:
    """Where ``excess`` falls to 0 on the way in; ``outer`` itself if it has already."""
    return float(outer if excess(outer) <= 0 else brentq(excess, outer, inner, rtol=1e-6))


def mean_profile(fits: Fits, term: str | None, thetas: Floats) -> pd.DataFrame:
    """The mean of the profiles at ``thetas``, and twice its fall from its peak."""
    # The peak of the mean lies among the fits' own peaks.
    peaks = estimates(fits, term)
    grid = np.append(thetas, np.linspace(peaks.min(), peaks.max(), 9))
    llf = np.mean([fit.theta_profile(grid, term=term)["llf"] for fit in fits], axis=0)
    asked = llf[: len(thetas)]
    return pd.DataFrame({"theta": thetas, "llf": asked, "chi2": 2 * (llf.max() - asked)})
