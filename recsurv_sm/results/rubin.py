"""Rubin's rules, on arrays.

With m estimates Q_i and their covariances U_i, the pooled estimate is the mean of Q_i. Its
covariance is T = U + (1 + 1/m) B, where U is the mean of U_i and B the sample covariance of Q_i.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats

# As in R's mice, this keeps the degrees of freedom finite when the imputations agree.
_LEAST_SHARE_BETWEEN = 1e-4


@dataclass(frozen=True)
class Pooled:
    """The mean of ``m`` estimates, and their covariance within and between imputations."""

    estimate: Floats
    within: Floats
    between: Floats
    m: int
    df_complete: float

    @property
    def total(self) -> Floats:
        """T, the covariance of the pooled estimate."""
        return _total(self.within, self.between, self.m)

    @property
    def relative_increase(self) -> Floats:
        """r = (1 + 1/m) B / U, the variance that the missing data add."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return (1 + 1 / self.m) * np.diag(self.between) / np.diag(self.within)

    @property
    def share_between(self) -> Floats:
        """lambda = (1 + 1/m) B / T, the share of the variance that is due to the missing data."""
        with np.errstate(invalid="ignore"):
            return (1 + 1 / self.m) * np.diag(self.between) / np.diag(self.total)

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's (1999) degrees of freedom."""
        return barnard_rubin_df(self.share_between, self.m, self.df_complete)

    @property
    def frac_miss_info(self) -> Floats:
        """The fraction of missing information, (r + 2 / (df + 3)) / (r + 1)."""
        return self.share_between + (1 - self.share_between) * 2 / (self.df + 3)

    @property
    def monte_carlo_error(self) -> Floats:
        """The standard deviation of the pooled estimate over repeated sets of m imputations."""
        return np.sqrt(np.diag(self.between) / self.m)

    def imputations_needed(self, fraction: float) -> Floats:
        """The least m at which the Monte Carlo error is within a fraction f of the standard error.

        B / m <= f^2 (U + B + B / m) when m >= (1 / f^2 - 1) B / (U + B).
        """
        between = np.diag(self.between)
        with np.errstate(invalid="ignore"):
            return np.ceil((fraction**-2 - 1) * between / (np.diag(self.within) + between))

    def contrast(self, matrix: Floats) -> Pooled:
        """What pooling these linear combinations would give. NaN estimates count as zero."""
        estimate, within, between = map(np.nan_to_num, (self.estimate, self.within, self.between))
        return Pooled(
            matrix @ estimate,
            matrix @ within @ matrix.T,
            matrix @ between @ matrix.T,
            self.m,
            self.df_complete,
        )


def rubins_rules(estimates: Floats, covariances: Floats, df_complete: float = math.inf) -> Pooled:
    """Pool m-by-p estimates with m-by-p-by-p covariances, for m of 2 or more.

    A coefficient is NaN unless it, and its variance, are finite in every imputation.
    """
    m = len(estimates)
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    known = (np.isfinite(estimates) & np.isfinite(variances)).all(axis=0)
    estimates = np.where(known, estimates, np.nan)
    # Measured from the first, equal estimates have a variance of exactly zero.
    shifts = estimates - estimates[0]
    deviations = shifts - shifts.mean(axis=0)
    return Pooled(
        estimate=estimates[0] + shifts.mean(axis=0),
        within=np.where(np.outer(known, known), covariances, np.nan).mean(axis=0),
        between=deviations.T @ deviations / (m - 1),
        m=m,
        df_complete=df_complete,
    )


def pool_pointwise(values: Floats, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """Pool each of many estimates on its own, such as the points of a curve.

    The first axis is the imputations'. It gives the mean, its variance T, and the large-sample
    degrees of freedom.
    """
    m = len(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = values.var(axis=0, ddof=1)
        total = _total(variances.mean(axis=0), between, m)
        share = (1 + 1 / m) * between / total
        df = np.where(between > 0, (m - 1) / share**2, np.inf)
    return values.mean(axis=0), total, np.minimum(df, 1e10)


def _total(within: Floats, between: Floats, m: int) -> Floats:
    return within + (1 + 1 / m) * between


def barnard_rubin_df(share_between: Floats, m: int, df_complete: float) -> Floats:
    """The degrees of freedom of estimates that owe these shares of their variance to imputation."""
    share = np.maximum(share_between, _LEAST_SHARE_BETWEEN)
    with np.errstate(divide="ignore"):
        observed = _adjusted(df_complete) * (1 - share)
        return 1 / (share**2 / (m - 1) + 1 / observed)


def d1_test(pooled: Pooled, null: Floats) -> tuple[float, float]:
    """Li, Raghunathan and Rubin's (1991) D1 for all k estimates, and its denominator's df.

    D1 = (Q - null)' inv(U) (Q - null) / (k (1 + r)), with r = (1 + 1/m) trace(B inv(U)) / k.
    """
    k, m = len(null), pooled.m
    gap = pooled.estimate - null
    r = (1 + 1 / m) * np.trace(np.linalg.solve(pooled.within, pooled.between)) / k
    statistic = gap @ np.linalg.solve(pooled.within, gap) / (k * (1 + r))
    return float(statistic), _d1_df(float(r), k, m, pooled.df_complete)


def d2_test(chi2: Floats, k: Floats) -> tuple[Floats, Floats]:
    """Li, Meng, Raghunathan and Rubin's (1991) D2, and its denominator's df, for each column.

    A column has m chi-squared statistics d, each with k degrees of freedom. With r = (1 + 1/m)
    var(sqrt(d)), D2 = (mean(d) / k - r (m + 1) / (m - 1)) / (1 + r) is referred to F with k and
    k^(-3/m) (m - 1) (1 + 1/r)^2 degrees of freedom.
    """
    m = len(chi2)
    r = (1 + 1 / m) * np.sqrt(chi2).var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        d2 = np.maximum(chi2.mean(axis=0) / k - r * (m + 1) / (m - 1), 0) / (1 + r)
        return d2, np.minimum(k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2, 1e10)


def _adjusted(df_complete: float) -> float:
    """v (v + 1) / (v + 3), in a form that allows an infinite v."""
    return df_complete * (1 - 2 / (df_complete + 3))


def _d1_df(r: float, k: int, m: int, df_complete: float) -> float:
    t = k * (m - 1)
    v = _adjusted(df_complete)
    if t > 4 and 4 * (1 + r * t / (t - 2)) < v < math.inf:
        return _reiter_df(r, t, v)
    # Reiter's expansion does not hold here. The large-sample value is then combined with the
    # observed data's as Barnard and Rubin do it, which gives their value when k = 1 and t <= 4.
    r = max(r, _LEAST_SHARE_BETWEEN / (1 - _LEAST_SHARE_BETWEEN))
    if t > 4:
        large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    else:
        large_sample = t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    return 1 / (1 / large_sample + (1 + r) / v)


def _reiter_df(r: float, t: int, v: float) -> float:
    """Reiter's (2007) small-sample degrees of freedom, where v is the adjusted complete-data df."""
    a = r * t / (t - 2)
    v2, v4 = v - 2 * (1 + a), v - 4 * (1 + a)
    correction = (
        v2 / ((1 + a) ** 2 * v4)
        + 8 * v2 / ((1 + a) * v4**2)
        + 4 / ((1 + a) * v4)
        + 4 / (v4 * v2)
        + 16 * v2 / v4**3
        + 8 / v4**2
    )
    return 4 + 1 / (1 / v4 + a**2 * correction / (t - 4))
