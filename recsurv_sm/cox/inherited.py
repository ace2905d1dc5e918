"""PHReg's methods of the coefficients, each made right for this model or refused."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.duration.hazard_regression import PHReg, PHSurvivalTime

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import unavailable
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.solver.fitting import CoxProblem
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood


class CoxLikelihood(PHReg):
    """The partial likelihood and its derivatives, for a model without frailty."""

    cox_data: CoxData

    @cached_property
    def _problem(self) -> CoxProblem:
        """Made on first use after a fit, so that a result that is only read stays small."""
        data = self.cox_data
        return (data.split()[0] if data.transforms else data).problem()

    @cached_property
    def surv(self) -> PHSurvivalTime:
        """PHReg's own table of risk sets. It is slow to make, and the fit does not use it."""
        strata = self.cox_data.design.strata
        labels = None if strata is None else np.asarray(strata.labels)[strata.codes]
        return PHSurvivalTime(self.endog, self.status, self.exog, labels, self.entry, self.offset)

    def _evaluate(self, params: Any, ties: str | None = None) -> Evaluation:
        if self.cox_data.design.random_terms:
            raise NotImplementedError(
                "With a frailty the likelihood depends on theta as well as the coefficients. Use "
                "the result's llf, cov_params() and theta_profile(), or add the log frailties as "
                "an offset to a model without frailty."
            )
        problem = self._problem
        eta = problem.linear_predictor(self.cox_data.read_params(params))
        if ties in (None, self.ties):
            return problem.likelihood.at(eta)
        return PartialLikelihood(problem.sets, problem.likelihood.weights, str(ties)).at(eta)

    def _gradient(self, at: Evaluation) -> Floats:
        return self._problem.columns @ (at.likelihood.observed - at.expected) * self._problem.scale

    def _hessian(self, at: Evaluation) -> Floats:
        scale = self._problem.scale
        return -at.information(self._problem.columns) * np.outer(scale, scale)

    @checks_options()
    def loglike(self, params: Any) -> float:
        """The log partial likelihood, without any penalty.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._evaluate(params).llf

    @checks_options()
    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._gradient(self._evaluate(params))

    @checks_options()
    def hessian(self, params: Any) -> Floats:
        """The second derivatives of `loglike`.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._hessian(self._evaluate(params))

    @checks_options()
    def information(self, params: Any) -> Floats:
        """The observed information: minus `hessian`.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return -self.hessian(params)

    @checks_options()
    def breslow_loglike(self, params: Any) -> float:
        """`loglike` with Breslow's method for ties.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._evaluate(params, "breslow").llf

    @checks_options()
    def breslow_gradient(self, params: Any) -> Floats:
        """`score` with Breslow's method for ties.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._gradient(self._evaluate(params, "breslow"))

    @checks_options()
    def breslow_hessian(self, params: Any) -> Floats:
        """`hessian` with Breslow's method for ties.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._hessian(self._evaluate(params, "breslow"))

    @checks_options()
    def efron_loglike(self, params: Any) -> float:
        """`loglike` with Efron's method for ties.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._evaluate(params, "efron").llf

    @checks_options()
    def efron_gradient(self, params: Any) -> Floats:
        """`score` with Efron's method for ties.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._gradient(self._evaluate(params, "efron"))

    @checks_options()
    def efron_hessian(self, params: Any) -> Floats:
        """`hessian` with Efron's method for ties.

        Parameters
        ----------
        params : array_like
            The coefficients.
        """
        return self._hessian(self._evaluate(params, "efron"))

    predict = unavailable("predict", "Use the result's predict().")
    score_residuals = unavailable("score_residuals", "Use the result's score_residuals.")
    robust_covariance = unavailable(
        "robust_covariance", 'Use fit(cov_type="cluster").cov_params().'
    )
    weighted_covariate_averages = unavailable(
        "weighted_covariate_averages", "Use the result's weighted_covariate_averages."
    )
    baseline_cumulative_hazard = unavailable(
        "baseline_cumulative_hazard", "Use the result's baseline_cumulative_hazard."
    )
    baseline_cumulative_hazard_function = unavailable(
        "baseline_cumulative_hazard_function",
        "Use the result's baseline_cumulative_hazard_function.",
    )
    get_distribution = unavailable("get_distribution", "Use the result's predict_survival().")
    fit_regularized = unavailable("fit_regularized", "Write ridge(x, z, theta=1) in the formula.")
