"""The fitted working model as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.imputation.history import hazards
from recsurv_sm.imputation.history.fitting import WorkingFit
from recsurv_sm.results.base import LabelledResults, ModelStandIn


class WorkingModelResults(LabelledResults):
    """The working model of `HistoryImputer` and `JointImputer`.

    Attributes
    ----------
    params : Series
        Log hazard ratios within a gap, given the frailty. An aliased covariate's is NaN.
    theta, theta_se : float
        The frailty variance and its standard error.
    baseline : DataFrame
        For each number of earlier episodes: ``rate``, the cumulative hazard of a typical gap at
        the mean covariates over that gap's length; the Weibull ``early shape`` and ``late shape``;
        the ``trend`` with time since risk began; and the same ``drop-out rate`` and
        ``drop-out shape``.
    converged : bool
    """

    _title = "Working model for episodes before entry"
    _ratio_name = "HR"

    def __init__(self, fit: WorkingFit, names: tuple[str, ...]) -> None:
        cohort, penalty, parameters = fit.cohort, fit.penalty, fit.parameters
        covariance = np.linalg.inv(fit.best.information)
        params, cov = np.full(len(names), np.nan), np.full((len(names), len(names)), np.nan)
        params[cohort.estimable] = cohort.rotation @ parameters.gamma
        cov[np.ix_(cohort.estimable, cohort.estimable)] = (
            cohort.rotation @ covariance[penalty.gamma, penalty.gamma] @ cohort.rotation.T
        )
        model = ModelStandIn("episodes", list(names))
        super().__init__(model, pd.Series(params, index=list(names)), pd.DataFrame(cov))
        self.theta, self.converged = parameters.theta, fit.converged
        self.theta_se = float(2 * np.sqrt(self.theta * covariance[penalty.sigma, penalty.sigma]))
        self.nobs = len(cohort.weights)
        n_densities = cohort.n_events + cohort.weights @ cohort.censoring.leaves
        self.llf = float(fit.best.loglike - n_densities * np.log(cohort.unit))
        self.aic = 2 * (len(fit.best.vector) - 1 - self.llf)  # the first gap has no trend
        table, top = parameters.coefficients, cohort.n_levels - 1
        self.baseline = pd.DataFrame(
            {
                "rate": np.exp(table[:, hazards.RATE]) / cohort.unit,
                "early shape": table[:, hazards.EARLY],
                "late shape": table[:, hazards.LATE],
                "trend": table[:, hazards.TREND],
                "drop-out rate": np.exp(table[:, hazards.DROP_RATE]) / cohort.unit,
                "drop-out shape": table[:, hazards.DROP_SHAPE],
            },
            index=pd.Index([*map(str, range(top)), f"{top}+"], name="earlier episodes"),
        )
        self._typical_gap = cohort.unit

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Subjects", f"{self.nobs:,}"),
            ("Frailty variance", f"{self.theta:.3f} (se {self.theta_se:.3f})"),
            ("Typical gap", f"{self._typical_gap:.4g}"),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("Converged", "yes" if self.converged else "no"),
        ]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return [("Baseline hazards", self.baseline)]
