"""Tests of a whole Cox model, of nested models, and of the frailty variance."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.cox.diagnostics.nesting import check_nested
from recsurv_sm.cox.diagnostics.proportional import chi2_table
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inputs import sandwich_clusters
from recsurv_sm.cox.solver import covariance, newton
from recsurv_sm.cox.solver.gamma_em import MAXITER
from recsurv_sm.cox.solver.profile import ThetaProfile
from recsurv_sm.results.base import LikelihoodRatio


class NullModel(NamedTuple):
    """The log likelihood and the score statistics of a model whose coefficients are all 0."""

    llf: float
    scores: dict[str, float]


def null_model(cox: FittedCox) -> NullModel:
    """The log likelihood, and the score statistics, with every coefficient at 0."""
    fitted = cox.likelihood
    problem, columns = fitted.problem, fitted.columns
    clusters = sandwich_clusters(cox.design, cox.cov_type)
    n_clusters, scores = 0 if clusters is None else int(clusters.max()) + 1, None
    plain = newton.maximise(problem.likelihood, columns[:0], problem.offset, np.zeros(0), 0)
    if problem.frailty is None:
        at = plain.evaluation
        llf, information = at.llf, at.information(columns)
        if clusters is not None:
            parts = map(at.score_contributions, columns)
            scores = covariance.cluster_scores(parts, clusters[fitted.sets.rows], n_clusters)
    else:
        without = problem.frailty_model(np.zeros_like(fitted.kept))
        found = without.maximise(plain, cox.design.frailty_theta, MAXITER)
        if not found.converged:
            warn("The fit without covariates did not converge: tests against it are too large.")
        model = problem.frailty_model(fitted.kept)
        null = found.point
        point = model.at(np.zeros(len(columns)), null.log_frailty, null.theta, True)
        profiled = covariance.profile_frailties(model, point)
        at, llf, information = point.evaluation, point.llf, profiled.information
        if clusters is not None:
            scores = covariance.frailty_cluster_scores(
                model, point, profiled.response, problem.frailty, clusters
            )
    score = columns @ (problem.likelihood.observed - at.expected)
    tests = {"Score": _quadratic_form(score, information)}
    if scores is not None:
        tests["Robust score"] = _quadratic_form(score, scores @ scores.T)
    return NullModel(llf, tests)


def model_tests(cox: FittedCox, null: NullModel) -> pd.DataFrame:
    """Likelihood-ratio, Wald and score tests that every coefficient is 0."""
    kept = cox.is_estimable
    if not kept.any():
        raise DataError("The model has no coefficients to test.")
    tests = {
        "Likelihood ratio": max(2 * (cox.fit.llf - null.llf), 0.0),
        "Wald": _quadratic_form(cox.fit.params[kept], cox.fit.cov[np.ix_(kept, kept)]),
        **null.scores,
    }
    return chi2_table({name: (chi2, int(kept.sum())) for name, chi2 in tests.items()})


def compare(full: FittedCox, restricted: FittedCox) -> LikelihoodRatio:
    """The likelihood-ratio test of a smaller model against a larger one."""
    check_nested(full, restricted)
    frees_theta = full.estimates_theta and not restricted.estimates_theta
    df = int(full.is_estimable.sum() - restricted.is_estimable.sum()) + frees_theta
    if df < 1:
        raise DataError("The two fits are the same model, so there is nothing to test.")
    on_boundary = frees_theta and not restricted.fit.theta
    if df == 1 and on_boundary:
        return test_theta(full)
    return _likelihood_ratio(full, restricted.fit.llf, df, on_boundary)


def test_theta(cox: FittedCox) -> LikelihoodRatio:
    """The likelihood-ratio test of theta = 0."""
    _check_estimated(cox)
    # An estimate of 0 gains exactly nothing, whatever the rounding.
    null_llf = cox.fit.llf_without_frailty if cox.fit.theta else cox.fit.llf
    return _likelihood_ratio(cox, null_llf, 1, True)


def _likelihood_ratio(cox: FittedCox, null_llf: float, df: int, boundary: bool) -> LikelihoodRatio:
    if cox.cov_type in ("cluster", "HC0"):
        warn(
            "A likelihood-ratio test makes no use of the robust covariance, and holds only if "
            "the model accounts for all dependence. For coefficients, use wald_test()."
        )
    statistic = max(2 * (cox.fit.llf - null_llf), 0.0)
    pvalue = stats.chi2.sf(statistic, df)
    if boundary:
        pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic == 0)) / 2
    return LikelihoodRatio(statistic, float(pvalue), df)


def _check_estimated(cox: FittedCox) -> None:
    if cox.fit.theta is None:
        raise DataError("The model has no frailty. Add frailty(id) to its formula.")
    if not cox.estimates_theta:
        raise DataError("theta was fixed, not estimated, so it has no interval or test.")


def theta_profile(cox: FittedCox) -> ThetaProfile:
    """The profile likelihood of an estimated theta."""
    _check_estimated(cox)
    return cox.likelihood.problem.theta_profile(cox.fit)


def theta_grid(result: Any, estimate: Any, thetas: Any) -> Floats:
    """The values of theta that were asked for, or a grid around a result's interval."""
    if thetas is None:
        lower, upper = result.theta_conf_int()
        upper = upper if upper < np.inf else 10 * (1 + estimate)
        margin = (upper - lower) / 5
        return np.union1d(np.linspace(max(lower - margin, 0), upper + margin, 41), [estimate])
    values = np.atleast_1d(np.asarray(thetas, dtype=float))
    if values.ndim != 1 or not ((values >= 0) & (values < np.inf)).all():
        raise DataError("thetas are variances, so they must be finite and not negative.")
    return values


def profile_llf(profile: ThetaProfile, thetas: Floats) -> Floats:
    """The profile at each theta, worked outward from the estimate so that each fit starts near."""
    llf = np.empty(len(thetas))
    for k in np.argsort(np.abs(thetas - profile.fitted.theta)):
        llf[k] = profile.loglike(float(thetas[k]))
    return llf


def _quadratic_form(vector: Floats, cov: Floats) -> float:
    """v' inv(cov) v; NaN if cov is singular, as with fewer clusters than coefficients."""
    spread = np.sqrt(np.diag(cov))
    if not (spread > 0).all():
        return np.nan
    values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
    if (values < 1e-13).any():
        return np.nan
    return float((((vector / spread) @ vectors) ** 2 / values).sum())
