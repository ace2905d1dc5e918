"""Tests of a whole Cox model, of nested models, and of the frailty variance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.cox.diagnostics.nesting import check_nested
from recsurv_sm.cox.diagnostics.proportional import chi2_table
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.penalised import report
from recsurv_sm.cox.solver.profile import VarianceProfile
from recsurv_sm.cox.standard_errors import sandwich_clusters
from recsurv_sm.results.base import LikelihoodRatio, likelihood_ratio


class NullTests(NamedTuple):
    """The log likelihood and the score statistics of a model whose coefficients are all 0."""

    llf: float
    scores: dict[str, float]


def null_tests(cox: FittedCox) -> NullTests:
    """Fit the model without covariates. A frailty stays, and its variance is estimated anew."""
    data = cox.data
    if data.transforms:
        # Without covariates the rows need not be split, but then there is no score.
        terms = data.design.random_terms
        design = replace(data.design, exog=data.design.exog[:, :0], penalised=terms, time_terms=())
        null_fit = replace(data, design=design, transforms=()).problem().fit()
        _check_converged(null_fit.converged)
        return NullTests(null_fit.llf, {})
    clusters = sandwich_clusters(cox.design, cox.cov_type)
    null = cox.problem.null_model(cox.fit, None if len(cox.design.clusters) > 1 else clusters)
    _check_converged(null.converged)
    scores = {"Score": _quadratic_form(null.score, null.information)}
    if null.cluster_scores is not None:
        meat = null.cluster_scores @ null.cluster_scores.T
        scores["Robust score"] = _quadratic_form(null.score, meat)
    return NullTests(null.llf, scores)


def _check_converged(converged: bool) -> None:
    if not converged:
        warn("The fit without covariates did not converge: tests against it are too large.")


def model_tests(cox: FittedCox, null: NullTests | None) -> pd.DataFrame:
    """Tests that every coefficient is 0. Without the null model, there is only Wald's."""
    kept = cox.is_estimable
    if not kept.any():
        raise DataError("The model has no coefficients to test.")
    tests = {"Wald": _quadratic_form(cox.fit.params[kept], cox.fit.cov[np.ix_(kept, kept)])}
    if null is not None:
        ratio = {"Likelihood ratio": max(2 * (cox.fit.llf - null.llf), 0.0)}
        tests = ratio if cox.data.layout.penalised_columns else ratio | tests | null.scores
    return chi2_table({name: (chi2, cox.fit.df_model) for name, chi2 in tests.items()})


def compare(full: FittedCox, restricted: FittedCox) -> LikelihoodRatio:
    """The likelihood-ratio test of a smaller model against a larger one."""
    n_from_zero = check_nested(full, restricted)
    freed = [report.n_estimated_variances(cox.design) for cox in (full, restricted)]
    df = full.fit.df_model - restricted.fit.df_model + freed[0] - freed[1]
    if df < 1e-3:
        raise DataError("The two fits are the same model, so there is nothing to test.")
    if df == n_from_zero == len(full.design.random_terms) == 1:
        return test_theta(full)
    return _likelihood_ratio(full, restricted.fit.llf, df, n_from_zero > 0)


def test_theta(cox: FittedCox, term: str | None = None) -> LikelihoodRatio:
    """The likelihood-ratio test that a variance is 0."""
    position = report.find_variance(cox.design, term)
    # An estimate of 0 gains exactly nothing, whatever the rounding.
    null_llf = cox.fit.llf
    if cox.fit.variances[position] > 0 and len(cox.design.random_terms) == 1:
        null_llf = cox.fit.llf_without_frailty
    elif cox.fit.variances[position] > 0:
        null_llf = cox.problem.profile(cox.fit, position).null_llf
    return _likelihood_ratio(cox, null_llf, 1, True)


def _likelihood_ratio(
    cox: FittedCox, null_llf: float, df: float, boundary: bool
) -> LikelihoodRatio:
    statistic = max(2 * (cox.fit.llf - null_llf), 0.0)
    return likelihood_ratio(statistic, df, on_boundary=boundary, is_robust=cox.is_robust)


def theta_grid(result: Any, estimate: Any, thetas: Any, **term: str | None) -> Floats:
    """The values of theta that were asked for, or a grid around a result's interval."""
    if thetas is None:
        lower, upper = result.theta_conf_int(**term)
        upper = upper if upper < np.inf else 10 * (1 + estimate)
        margin = (upper - lower) / 5
        return np.union1d(np.linspace(max(lower - margin, 0), upper + margin, 41), [estimate])
    values = np.atleast_1d(np.asarray(thetas, dtype=float))
    if values.ndim != 1 or not ((values >= 0) & (values < np.inf)).all():
        raise DataError("thetas are variances, so they must be finite and not negative.")
    return values


def profile_llf(profile: VarianceProfile, thetas: Floats) -> Floats:
    """The profile at each theta, worked outward from the estimate so that each fit starts near."""
    llf = np.empty(len(thetas))
    for k in np.argsort(np.abs(thetas - profile.estimate)):
        llf[k] = profile.loglike(float(thetas[k]))
    return llf


def _quadratic_form(vector: Floats, cov: Floats) -> float:
    """v' inv(cov) v; NaN if cov is singular, as with fewer clusters than coefficients."""
    if not (np.diag(cov) > 0).all():
        return np.nan
    spread = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
    if (values < 1e-13).any():
        return np.nan
    return float((((vector / spread) @ vectors) ** 2 / values).sum())
