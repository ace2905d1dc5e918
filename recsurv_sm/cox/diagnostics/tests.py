"""Tests of a whole Cox model, of nested models, and of the frailty variance."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox.diagnostics.nesting import check_nested
from recsurv_sm.cox.diagnostics.proportional import chi2_table
from recsurv_sm.cox.diagnostics.residuals import Diagnostics
from recsurv_sm.cox.inputs import sandwich_clusters
from recsurv_sm.cox.solver import covariance, newton
from recsurv_sm.cox.solver.gamma_em import MAXITER
from recsurv_sm.cox.solver.profile import ThetaProfile
from recsurv_sm.results.base import LikelihoodRatio, check_alpha

if TYPE_CHECKING:
    from recsurv_sm.cox.results import RecurrentPHRegResults


class Inference(Diagnostics):
    """Inference beyond Wald's on single coefficients."""

    llf: Any
    theta: Any
    cov_type: str
    df_model: int

    @cached_property
    def _null(self) -> tuple[float, dict[str, float]]:
        """The log likelihood, and the score statistics, with every coefficient at 0."""
        fitted = self._fitted
        problem, columns = fitted.problem, fitted.columns
        clusters = sandwich_clusters(self._design, self.cov_type)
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
            found = without.maximise(plain, self._design.frailty_theta, MAXITER)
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
        return llf, tests

    @property
    def llnull(self) -> float:
        """The log likelihood without covariates. A frailty stays, and theta is estimated anew."""
        return self._null[0]

    @checks_options()
    def model_tests(self) -> pd.DataFrame:
        """Likelihood-ratio, Wald and score tests that every coefficient is 0.

        With a robust covariance the Wald test uses it, and a robust score test is added; the
        other two still take rows to be independent. With a frailty, the null model keeps it.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``pvalue`` for each test.
        """
        if not self.df_model:
            raise DataError("The model has no coefficients to test.")
        kept = self._fitted.kept
        tests = {
            "Likelihood ratio": max(2 * (self.llf - self.llnull), 0.0),
            "Wald": _quadratic_form(self._fit.params[kept], self._fit.cov[np.ix_(kept, kept)]),
            **self._null[1],
        }
        return chi2_table({name: (chi2, self.df_model) for name, chi2 in tests.items()})

    @checks_options()
    def compare_lr_test(self, restricted: RecurrentPHRegResults) -> LikelihoodRatio:
        """The likelihood-ratio test of a smaller model, fitted to the same rows, against this one.

        If only this model has a frailty, theta = 0 is tested too. That value is on the boundary,
        so the statistic is an even mixture of chi-squared with ``df - 1`` and ``df``.

        Returns
        -------
        LikelihoodRatio
            ``statistic``, ``pvalue`` and ``df``.
        """
        if not isinstance(restricted, Inference):
            raise DataError(f"restricted must be a Cox fit, not {type(restricted).__name__}.")
        check_nested(cast("RecurrentPHRegResults", self), restricted)
        frees_theta = self._estimates_theta and not restricted._estimates_theta
        df = self.df_model - restricted.df_model + frees_theta
        if df < 1:
            raise DataError("The two fits are the same model, so there is nothing to test.")
        if df == 1 and frees_theta and not restricted.theta:
            return self.test_theta()
        return self._likelihood_ratio(restricted.llf, df, frees_theta and not restricted.theta)

    def _likelihood_ratio(self, null_llf: float, df: int, boundary: bool) -> LikelihoodRatio:
        if self.cov_type in ("cluster", "HC0"):
            warn(
                "A likelihood-ratio test makes no use of the robust covariance, and holds only if "
                "the model accounts for all dependence. For coefficients, use wald_test()."
            )
        statistic = max(2 * (self.llf - null_llf), 0.0)
        pvalue = stats.chi2.sf(statistic, df)
        if boundary:
            pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic == 0)) / 2
        return LikelihoodRatio(statistic, float(pvalue), df)

    @property
    def _estimates_theta(self) -> bool:
        return self.theta is not None and self._design.frailty_theta is None

    @cached_property
    def _profile(self) -> ThetaProfile:
        if self.theta is None:
            raise DataError("The model has no frailty. Add frailty(id) to its formula.")
        if not self._estimates_theta:
            raise DataError("theta was fixed, not estimated, so it has no interval or test.")
        return self.model._problem.theta_profile(self._fit)

    @checks_options(advice=advice.INTERVALS)
    def theta_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The profile-likelihood interval for theta, of level ``1 - alpha``."""
        check_alpha(alpha)
        return self._profile.limits(stats.chi2.isf(alpha, 1) / 2)

    @checks_options()
    def test_theta(self) -> LikelihoodRatio:
        """The likelihood-ratio test of theta = 0, against an even mixture of 0 and chi2(1).

        Returns
        -------
        LikelihoodRatio
            ``statistic``, ``pvalue`` and ``df``.
        """
        # An estimate of 0 gains exactly nothing, whatever the rounding.
        null_llf = self._fit.llf_without_frailty if self._profile.fitted.theta else self.llf
        return self._likelihood_ratio(null_llf, 1, True)

    @checks_options()
    def theta_profile(self, thetas: Any = None) -> pd.DataFrame:
        """The log likelihood at each theta, with the coefficients and frailties fitted anew.

        Parameters
        ----------
        thetas : array_like, optional
            By default the estimate, and 41 values that reach a little past its 95% interval.

        Returns
        -------
        DataFrame
            ``theta``, ``llf``, and ``chi2``: twice the fall from the maximum.
        """
        thetas = theta_grid(self, self.theta, thetas)
        llf = profile_llf(self._profile, thetas)
        return pd.DataFrame(
            {"theta": thetas, "llf": llf, "chi2": np.maximum(2 * (self.llf - llf), 0)}
        )

    @property
    def kendall_tau(self) -> float | None:
        """Kendall's tau between two times of one subject, theta / (theta + 2); or None."""
        return None if self.theta is None else self.theta / (self.theta + 2)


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
