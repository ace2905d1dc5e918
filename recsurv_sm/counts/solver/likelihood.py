"""The COM-Poisson log-likelihood of each row, with its derivatives in the two predictors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.counts.distribution import series

PARAMETRIZATIONS = ("mean", "rate")


@dataclass(frozen=True)
class CountRows:
    """Each row's distribution at given predictors: eta (log mean or log lambda) and log nu.

    In the formulas, e = y - mean, V is the variance, and r and b are ``series.Moments``'s ``r``
    and ``slope``. The mean and nu are orthogonal; lambda and nu are not.
    """

    counts: Floats
    eta: Floats
    nu: Floats
    by_mean: bool
    at: series.Moments

    def scores(self) -> tuple[Floats, Floats]:
        """The derivatives in eta and in log nu."""
        at, e = self.at, self.counts - self.at.mean
        if self.by_mean:
            return e * self._gain(), -self.nu * at.r
        return e, -self.nu * (at.r + at.slope * e)

    def information(self, observed: bool) -> tuple[Floats, Floats, Floats]:
        """Minus the second derivatives, or their expectations: eta twice, mixed, log nu twice."""
        at, nu = self.at, self.nu
        if not self.by_mean:
            second = nu**2 * (at.rr + at.slope**2 * at.variance)
            if observed:
                second = second - self.scores()[1]
            return at.variance, -nu * at.slope * at.variance, second
        gain = self._gain()
        first, second = gain * at.mean, nu**2 * at.rr
        if not observed:
            return first, np.zeros_like(first), second
        e = self.counts - at.mean
        e_over_v = e / self._variance()
        return (
            first + gain * (e_over_v * gain * at.third - e),
            -nu * gain * e_over_v * at.eer,
            second + nu**2 * e_over_v * at.err + nu * at.r,
        )

    def _variance(self) -> Floats:
        return np.maximum(self.at.variance, 1e-300)

    def _gain(self) -> Floats:
        """d log lambda / d log mean = mean / V."""
        return self.at.mean / self._variance()


def evaluate_rows(
    counts: Floats, eta: Floats, log_nu: Floats, by_mean: bool, near: CountRows | None = None
) -> CountRows:
    """The rows at these predictors. Those at ``near`` give a first guess at lambda."""
    with np.errstate(over="ignore", invalid="ignore"):
        nu = np.exp(log_nu)
        if not by_mean:
            return CountRows(counts, eta, nu, by_mean, series.moments(eta, nu, counts))
        start = None
        if near is not None:
            start = near.at.log_lambda + near._gain() * (eta - near.eta)
            start += near.at.slope * (nu - near.nu)
        return CountRows(
            counts, eta, nu, by_mean, series.moments_at_mean(np.exp(eta), nu, counts, start)
        )


def score_matrix(rows: CountRows, exog: Floats, dispersion: Floats, weights: Floats) -> Floats:
    """Each row's weighted score for the coefficients, then for those of log nu."""
    first, second = rows.scores()
    return np.hstack([exog * (weights * first)[:, None], dispersion * (weights * second)[:, None]])


def information_matrix(
    rows: CountRows, exog: Floats, dispersion: Floats, weights: Floats, observed: bool = True
) -> Floats:
    """Minus the Hessian of the log-likelihood, or its expectation."""
    first, mixed, second = (weights * part for part in rows.information(observed))
    p = exog.shape[1]
    matrix = np.empty((p + dispersion.shape[1],) * 2)
    matrix[:p, :p] = (exog.T * first) @ exog
    matrix[:p, p:] = exog.T @ (dispersion * mixed[:, None])
    matrix[p:, :p] = matrix[:p, p:].T
    matrix[p:, p:] = (dispersion.T * second) @ dispersion
    return matrix


def linear_predictor(exog: Floats, coef: Floats) -> Floats:
    """exog @ coef, where a NaN (aliased) coefficient counts as 0 and one may be -inf (nu = 0)."""
    values = exog @ np.where(np.isfinite(coef), coef, 0.0)
    return values - np.inf if np.isneginf(coef).any() else values
