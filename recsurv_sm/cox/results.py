"""A fitted Cox model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.duration.hazard_regression import PHRegResults

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, unavailable
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.storage import Storable
from recsurv_sm.cox import state as stored
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.diagnostics import proportional, residuals, tests
from recsurv_sm.cox.diagnostics.concordance import concordance
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inherited import CoxLikelihood
from recsurv_sm.cox.notes import few_clusters, fit_notes
from recsurv_sm.cox.prediction import curves, methods
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.cox.solver.profile import ThetaProfile
from recsurv_sm.results.any_result import UNITS
from recsurv_sm.results.base import LabelledResults, LikelihoodRatio, check_alpha
from recsurv_sm.results.render.numbers import format_number, format_pvalue


class RecurrentPHRegResults(Storable, LabelledResults, PHRegResults):
    """A fitted Cox model, as `coxph` and `RecurrentPHReg.fit` return it.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Log hazard ratios, and Wald inference on them. An aliased term is NaN.
    llf : float
        The log partial likelihood. With a frailty it is the marginal one (R's I-likelihood).
    aic, bic : float
        From ``llf``, counting an estimated theta as a parameter. ``bic`` counts events, not rows.
    nobs, n_events, n_strata : int
    n_subjects : int or None
        The number of frailty groups or, without a frailty, of clusters. They are subjects only if
        that column identifies subjects, so the summary calls them groups or clusters.
    theta : float or None
        The frailty variance.
    converged : bool
    cov_type : str
    """

    _ratio_name = "HR"
    scale = 1.0
    model: CoxLikelihood
    make_model: ClassVar[Callable[[CoxData], CoxLikelihood]]
    """The model's class sets this, since it cannot be imported from here."""

    @checks_options()
    def __init__(self, model: CoxLikelihood, fit: CoxFit, cov_type: str) -> None:
        self.fitted = FittedCox(model.cox_data, fit, cov_type)
        design = self.fitted.design
        params = pd.Series(fit.params, index=self.fitted.names)
        LabelledResults.__init__(self, model, params, fit.cov, terms=model.cox_data.terms)
        self.cov_type = cov_type
        self.llf, self.theta, self.converged = float(fit.llf), fit.theta, bool(fit.converged)
        self.nobs, self.n_events = model.nobs, int(model.status.sum())
        self.n_strata = 1 if design.strata is None else len(design.strata.labels)
        subjects = design.frailty or design.cluster
        self.n_subjects = None if subjects is None else len(subjects.labels)
        self.df_model = int(np.isfinite(fit.params).sum())
        self.df_resid = self.n_events - self.df_model
        n_estimated = self.df_model + self.fitted.estimates_theta
        self.aic = -2 * self.llf + 2 * n_estimated
        self.bic = -2 * self.llf + float(np.log(self.n_events)) * n_estimated

    @classmethod
    @checks_options()
    def from_fitted(cls, fitted: FittedCox) -> RecurrentPHRegResults:
        """The result, with its model, of a fit on arrays.

        Parameters
        ----------
        fitted : FittedCox
        """
        return cls(cls.make_model(fitted.data), fitted.fit, fitted.cov_type)

    @property
    def cox_fits(self) -> tuple[FittedCox, ...]:
        """The fit on arrays, in the form in which pooled results have several."""
        return (self.fitted,)

    @property
    def _subject(self) -> Any:
        return self.fitted.data.subject

    @_subject.setter
    def _subject(self, name: str) -> None:
        self.fitted = replace(self.fitted, data=replace(self.fitted.data, subject=name))

    @property
    def _design(self) -> Any:
        return self.model._design

    @property
    def _fit(self) -> CoxFit:
        return self.fitted.fit

    @property
    def _title(self) -> str:
        return "Cox model" if self.theta is None else "Cox model with gamma frailty"

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says under its table."""
        return fit_notes(self.fitted)

    @property
    def standard_errors(self) -> pd.Series:
        """PHReg's name for `bse`."""
        return self.bse

    @property
    def frailties(self) -> pd.Series | None:
        """Each group's posterior mean frailty, a multiple of the hazard; None without frailty."""
        groups, logs = self.fitted.design.frailty, self.fitted.fit.log_frailty
        if groups is None or logs is None:
            return None
        return pd.Series(np.exp(logs), index=groups.labels.rename(groups.name), name="frailty")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """statsmodels' name for `cov_params` before scaling. A Cox model's scale is 1."""
        return self.cov_params()

    @property
    def weighted_covariate_averages(self) -> pd.DataFrame:
        """The covariates' means over each risk set, weighted by risk, by stratum and time."""
        return residuals.covariate_means(self.fitted)

    @property
    def baseline_cumulative_hazard(self) -> pd.DataFrame:
        """The cumulative hazard with covariates and offset 0 and frailty 1, in each stratum.

        A line for each event time: ``stratum`` (if any), ``time``, ``n_at_risk``, ``n_events``
        and ``cumulative_hazard``.
        """
        return curves.baseline_frame(self.fitted)

    @property
    def baseline_cumulative_hazard_function(self) -> dict[int, Callable[[Any], Floats]]:
        """`baseline_cumulative_hazard` as a function of time, under each stratum's position."""
        return curves.step_functions(self.baseline_cumulative_hazard)

    predict = methods.predict
    predict_hazard_ratio = methods.predict_hazard_ratio
    predict_cumulative_hazard = methods.predict_cumulative_hazard
    predict_survival = methods.predict_survival
    predict_episodes = methods.predict_episodes

    @property
    def martingale_residuals(self) -> pd.Series:
        """Each row's events, less those expected in its time at risk."""
        return residuals.martingale(self.fitted)

    @property
    def deviance_residuals(self) -> pd.Series:
        """Martingale residuals, made more nearly symmetric."""
        return residuals.deviance(self.fitted)

    @property
    def score_residuals(self) -> pd.DataFrame:
        """Each row's part of the score for each coefficient."""
        return residuals.score(self.fitted)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """About how much each coefficient would fall without the row, with theta held fixed."""
        return residuals.dfbeta(self.fitted)

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """An event's covariates less their means over its risk set; NaN for the other rows."""
        return residuals.schoenfeld(self.fitted)

    @property
    def scaled_schoenfeld_residuals(self) -> pd.DataFrame:
        """Schoenfeld residuals scaled so that their mean near a time is the coefficient then."""
        return residuals.scaled_schoenfeld(self.fitted)

    @property
    def dfbetas(self) -> pd.DataFrame:
        """`dfbeta`, in model-based standard errors."""
        return self.dfbeta / np.sqrt(np.diag(self.fitted.fit.naive_cov))

    @checks_options()
    def schoenfeld_table(self, transform: proportional.Transform = "km") -> pd.DataFrame:
        """The events in order of time, for a plot of `scaled_schoenfeld_residuals`.

        Returns
        -------
        DataFrame
            A line for each coefficient and event, under the event's own label: ``term``,
            ``time``, ``transformed_time``, ``residual`` and ``weight``.
        """
        return proportional.schoenfeld_table(self.fitted, transform)

    @checks_options()
    def test_proportional_hazards(
        self,
        transform: proportional.Transform = "km",
        *,
        terms: bool = True,
        refit_frailties: bool = False,
    ) -> pd.DataFrame:
        """Test whether coefficients change with time, as R's ``cox.zph`` does.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or callable
            The function of time in which a coefficient may be linear.
        terms : bool
            Test the coefficients of a term together; otherwise one by one.
        refit_frailties : bool
            Allow for the frailties being estimated. R holds them fixed, for a smaller statistic.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``pvalue``, for each term and for all of them (``GLOBAL``).
        """
        return proportional.test_terms(self.fitted, transform, terms, refit_frailties)

    @cached_property
    def _concordance(self) -> tuple[float, float]:
        return concordance(self.fitted)

    @property
    def concordance(self) -> float:
        """Harrell's C within strata. As in R, the fitted frailties count towards it."""
        return self._concordance[0]

    @property
    def concordance_se(self) -> float:
        """The standard error of `concordance`, by cluster if there are clusters."""
        return self._concordance[1]

    @cached_property
    def _null(self) -> tests.NullModel:
        return tests.null_model(self.fitted)

    @property
    def llnull(self) -> float:
        """The log likelihood without covariates. A frailty stays, and theta is estimated anew."""
        return self._null.llf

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
        return tests.model_tests(self.fitted, self._null)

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
        if not isinstance(restricted, RecurrentPHRegResults):
            raise DataError(f"restricted must be a Cox fit, not {type(restricted).__name__}.")
        return tests.compare(self.fitted, restricted.fitted)

    @cached_property
    def _profile(self) -> ThetaProfile:
        return tests.theta_profile(self.fitted)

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
        return tests.test_theta(self.fitted)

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
        thetas = tests.theta_grid(self, self.theta, thetas)
        llf = tests.profile_llf(self._profile, thetas)
        return pd.DataFrame(
            {"theta": thetas, "llf": llf, "chi2": np.maximum(2 * (self.llf - llf), 0)}
        )

    @property
    def kendall_tau(self) -> float | None:
        """Kendall's tau between two times of one subject, theta / (theta + 2); or None."""
        return None if self.theta is None else self.theta / (self.theta + 2)

    get_distribution = unavailable("get_distribution", "Use predict_survival().")
    initialize = unavailable("initialize", "Fit the model again.")
    remove_data = unavailable("remove_data", "To keep the estimates alone, use summary_frame().")
    t_test_pairwise = unavailable(
        "t_test_pairwise", 'Compare two levels with t_test("g[T.b] = g[T.c]").'
    )

    @property
    def _infinite(self) -> pd.Index:
        """The coefficients whose likelihood has no maximum."""
        return self.params.index[self.fitted.fit.infinite]

    @property
    def _few_clusters(self) -> bool:
        return few_clusters(self.fitted) is not None

    def _unit_counts(self) -> dict[str, int]:
        """The numbers of frailty groups and of clusters; as subjects, where that is known."""
        design, counts = self.fitted.design, {}
        subject = self.fitted.data.subject
        for unit, groups in (("n_groups", design.frailty), ("n_clusters", design.cluster)):
            if groups is not None:
                are_subjects = subject is not None and str(groups.name) == str(subject)
                counts["n_subjects" if are_subjects else unit] = len(groups.labels)
        return counts

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        if not self.df_model:
            return []
        tests = self.model_tests()
        if "Robust score" in tests.index:
            plain = {name: f"{name} (not robust)" for name in ("Likelihood ratio", "Score")}
            tests = tests.rename(index=plain | {"Wald": "Robust Wald"})
        return [("Tests that all coefficients are 0", tests)]

    def _facts(self) -> list[tuple[str, str]]:
        design = self.fitted.design
        facts = [("Response", self.model.endog_names), ("Ties", self.model.ties.capitalize())]
        facts += [(UNITS[unit], f"{count:,}") for unit, count in self._unit_counts().items()]
        facts += [("Rows", f"{self.nobs:,}"), ("Events", f"{self.n_events:,}")]
        if design.strata is not None:
            facts.append(("Strata", f"{self.n_strata:,}"))
        if self.theta is not None:
            fixed = "" if design.frailty_theta is None else " (fixed)"
            facts.append(("Frailty variance, theta", format_number(self.theta) + fixed))
        if self.fitted.estimates_theta and self.cov_type != "cluster":
            test = self.test_theta()
            text = f"chi2 {test.statistic:.2f}, p-value {format_pvalue(test.pvalue)}"
            facts.append(("Test of theta = 0", text))
        facts += [("Log-likelihood", f"{self.llf:.2f}"), ("AIC", f"{self.aic:.2f}")]
        if self.df_model:
            detail = f"se {self.concordance_se:.3f}" + ", with the frailties" * bool(self.theta)
            facts.append(("Concordance", f"{self.concordance:.3f} ({detail})"))
        return [*facts, ("Standard errors", self._covariance_name())]

    def _covariance_name(self) -> str:
        clusters = self.fitted.design.cluster or self.fitted.design.frailty
        if self.cov_type == "cluster" and clusters is not None:
            return f"robust, by {clusters.name}"
        names = {"HC0": "robust, by row", "estimated_theta": "allowing for theta"}
        return names.get(self.cov_type, "model-based")

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """The design, the options and the estimates, as plain data."""
        return stored.to_state(self.fitted)

    @classmethod
    @checks_options()
    def from_state(cls, state: dict[str, Any]) -> RecurrentPHRegResults:
        """The result that `to_state` described."""
        return cls.from_fitted(stored.from_state(state))
