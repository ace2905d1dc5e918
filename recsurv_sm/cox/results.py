"""A fitted Cox model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtri

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, unavailable
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.parents import PHRegResults
from recsurv_sm.base.schema import State, stored
from recsurv_sm.base.storage import Storable, restore
from recsurv_sm.cox import summary
from recsurv_sm.cox.diagnostics import proportional, residuals, tests
from recsurv_sm.cox.diagnostics.concordance import concordance
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inherited import CoxLikelihood
from recsurv_sm.cox.notes import fit_notes, fit_warnings
from recsurv_sm.cox.penalised import report
from recsurv_sm.cox.prediction import curves, methods
from recsurv_sm.cox.solver.estimates import CoxFit
from recsurv_sm.cox.solver.profile import VarianceProfile
from recsurv_sm.cox.state import result_from_release
from recsurv_sm.results.base import LabelledResults, LikelihoodRatio, check_alpha
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.description import Description


@stored("cox", "model fit covariance", migrations=[result_from_release])
class RecurrentPHRegResults(Storable, LabelledResults, PHRegResults):
    """A fitted Cox model, as `coxph` and `RecurrentPHReg.fit` return it.

    Residuals have the index of the data, with NaN for a row that was dropped. They are taken at
    the fitted frailties. As in R, only ``dfbeta`` and ``dfbetas`` are multiplied by the weights.

    Parameters
    ----------
    model : RecurrentPHReg
        The model that was fitted.
    fit : CoxFit
        The estimates, as arrays.
    covariance : Covariance
        The coefficients' covariance, and how it was estimated.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Log hazard ratios, and Wald inference on them. An aliased term is NaN.
    llf : float
        The log partial likelihood. With a frailty it is the marginal one (R's I-likelihood).
    df_model : int or float
        The number of coefficients; with splines or ridges, their effective number.
    aic, bic : float
        From ``llf``, counting each estimated variance as a parameter. ``bic`` counts events.
    nobs, n_events, n_strata : int
        The numbers of rows used, of events and of strata.
    n_subjects : int or None
        The number of subjects if ``id`` was given, or else of frailty groups, or else of clusters.
    theta : float or None
        The frailty variance, if there is exactly one.
    converged : bool
        Whether the fit converged.
    cov_type : str
        The kind of standard error.
    fitted : FittedCox
        The rows and the estimates, as arrays.
    """

    _ratio_name = "HR"
    scale = 1.0
    model: CoxLikelihood

    @checks_options()
    def __init__(self, model: CoxLikelihood, fit: CoxFit, covariance: Covariance) -> None:
        data = model.cox_data
        self.fitted = FittedCox(data, fit, covariance)
        params = pd.Series(fit.params, index=self.fitted.names)
        LabelledResults.__init__(self, model, params, covariance, terms=data.terms)
        self.cov_type = covariance.cov_type
        self.llf = float(fit.llf)
        self.theta = fit.theta
        self.converged = bool(fit.converged)
        self.nobs = data.n_rows
        self.n_events = int(data.response.status.sum())
        self.n_strata = data.n_strata
        subjects = data.design.likely_subject
        self.n_subjects = None if subjects is None else len(subjects.labels)
        self.df_model = fit.df_model
        self.df_resid = self.n_events - self.df_model
        n_estimated = self.df_model + report.n_estimated_variances(data.design)
        self.aic = -2 * self.llf + 2 * n_estimated
        self.bic = -2 * self.llf + float(np.log(self.n_events)) * n_estimated
        self._profiles: dict[int, VarianceProfile] = {}

    @classmethod
    @checks_options()
    def from_fitted(cls, fitted: FittedCox) -> RecurrentPHRegResults:
        """The result, with its model, of a fit on arrays.

        Parameters
        ----------
        fitted : FittedCox
            The fit on arrays.
        """
        return cls(restore("cox_model", {"data": fitted.data}), fitted.fit, fitted.covariance)

    @property
    def cox_fits(self) -> tuple[FittedCox, ...]:
        """The fit on arrays, in the form in which pooled results have several."""
        return (self.fitted,)

    @checks_options()
    def fitted_tables(self) -> Iterator[pd.DataFrame]:
        """The table that was fitted, in the form in which pooled results have several."""
        if self.fitted.data.table is None:
            raise DataError(
                "This result does not hold the table that was fitted, as one saved by release 0.1 "
                "or the fit of one imputation does not. Fit again, or use the pooled result."
            )
        yield self.fitted.data.table

    @property
    def _title(self) -> str:
        return report.title(self.fitted.data.layout)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says under its table."""
        return (*fit_notes(self.fitted), *summary.omissions(self.fitted))

    @property
    def cautions(self) -> tuple[str, ...]:
        """The fit's warnings, except those on single coefficients, which a table marks itself."""
        return tuple(text for text in fit_warnings(self.fitted) if "may be infinite" not in text)

    @property
    def description(self) -> Description:
        """What the ratios are of, how errors were clustered, what was absorbed, and cautions."""
        absorbed = self.fitted.design.spec.strata_variables
        return replace(super().description, errors=summary.errors(self.fitted), absorbed=absorbed)

    @property
    def standard_errors(self) -> pd.Series:
        """PHReg's name for `bse`."""
        return self.bse

    @property
    def groups(self) -> Any:
        """Each row's cluster, or None."""
        return self.model.groups

    @property
    def variances(self) -> pd.Series | None:
        """The variance of each random term, inner first; None without any."""
        return report.variances(self.fitted.design, self.fitted.fit)

    @property
    def random_effects(self) -> dict[str, pd.Series]:
        """Each random term's predicted effects on the log hazard, by group."""
        return report.random_effects(self.fitted.design, self.fitted.fit)

    @property
    def frailties(self) -> pd.Series | None:
        """Each group's multiple of the hazard, in the first random term; None without any."""
        for effects in self.random_effects.values():
            return pd.Series(np.exp(effects), name="frailty")
        return None

    @checks_options(advice=advice.INTERVALS)
    def variance_table(self, alpha: float | None = 0.05) -> pd.DataFrame:
        """Each random term's variance, with its profile interval and its test of 0.

        Parameters
        ----------
        alpha : float or None
            Intervals have level ``1 - alpha``. None leaves them out, which is faster.
        """
        if alpha is not None:
            check_alpha(alpha)
        cox = self.fitted
        return report.variance_table(cox.design, cox.problem, cox.fit, alpha)

    @checks_options()
    def term_table(self) -> pd.DataFrame:
        """Wald tests as R prints them, with a linear and a nonlinear line for each spline."""
        cox = self.fitted
        return report.term_table(cox.data.layout, cox.fit, cox.is_robust, list(cox.names))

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
    predict_term = methods.predict_term
    get_prediction = methods.get_prediction
    standardize = methods.standardize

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

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or callable
            As in `test_proportional_hazards`.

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
            Test the coefficients of a term together; otherwise one by one. A spline is always
            tested as one covariate, its fitted curve.
        refit_frailties : bool
            Allow for the frailties being estimated. R holds them fixed, for a smaller statistic.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``pvalue``, for each term and for all of them (``GLOBAL``).

        Notes
        -----
        This is the score test for adding ``x g(t)`` to the model. As in R it is model-based, even
        if the fit is robust. ``df`` counts coefficients, where R uses a penalised fit's effective
        degrees of freedom.

        References
        ----------
        Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics
        based on weighted residuals. Biometrika, 81, 515-526.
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
    def _null(self) -> tests.NullTests:
        return tests.null_tests(self.fitted)

    @property
    def llnull(self) -> float:
        """The log likelihood without covariates. A frailty stays, and theta is estimated anew."""
        return self._null.llf

    @checks_options()
    def model_tests(self) -> pd.DataFrame:
        """Likelihood-ratio, Wald and score tests that every coefficient is 0.

        With a robust covariance the Wald test uses it, and a robust score test is added; the
        other two still take rows to be independent. With a frailty, the null model keeps it.
        Splines and ridges leave only the likelihood-ratio test, and ``tt()`` has no score test.
        With an offset, the robust score test is the one that R's score residuals give, which is
        not the one that R prints.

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
        so the statistic is an even mixture of chi-squared with ``df - 1`` and ``df``. That is
        conservative for several variances at once. With splines, ``df`` is the effective one.

        Parameters
        ----------
        restricted : RecurrentPHRegResults
            A smaller model, fitted to the same rows.

        Returns
        -------
        LikelihoodRatio
            ``statistic``, ``pvalue`` and ``df``.
        """
        if not isinstance(restricted, RecurrentPHRegResults):
            raise DataError(f"restricted must be a Cox fit, not {type(restricted).__name__}.")
        return tests.compare(self.fitted, restricted.fitted)

    def _profile(self, term: str | None) -> VarianceProfile:
        position = report.find_variance(self.fitted.design, term)
        if position not in self._profiles:
            self._profiles[position] = self.fitted.problem.profile(self.fitted.fit, position)
        return self._profiles[position]

    @checks_options(advice=advice.INTERVALS)
    def theta_conf_int(
        self, alpha: float = 0.05, *, term: str | None = None
    ) -> tuple[float, float]:
        """The profile-likelihood interval for the frailty variance.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.
        term : str, optional
            Which of `variances`, if there are several.
        """
        check_alpha(alpha)
        return self._profile(term).limits(chdtri(1, alpha) / 2)

    @checks_options()
    def test_theta(self, *, term: str | None = None) -> LikelihoodRatio:
        """The likelihood-ratio test of theta = 0, against an even mixture of 0 and chi2(1).

        Parameters
        ----------
        term : str, optional
            Which of `variances`, if there are several.

        Returns
        -------
        LikelihoodRatio
            ``statistic``, ``pvalue`` and ``df``.
        """
        return tests.test_theta(self.fitted, term)

    @checks_options()
    def theta_profile(
        self, thetas: ArrayLike | None = None, *, term: str | None = None
    ) -> pd.DataFrame:
        """The log likelihood at each theta, with everything else fitted anew.

        Parameters
        ----------
        thetas : array_like, optional
            By default the estimate, and 41 values that reach a little past its 95% interval.
        term : str, optional
            Which of `variances`, if there are several.

        Returns
        -------
        DataFrame
            ``theta``, ``llf``, and ``chi2``: twice the fall from the maximum.
        """
        profile = self._profile(term)
        values = tests.theta_grid(self, profile.estimate, thetas, term=term)
        llf = tests.profile_llf(profile, values)
        chi2 = np.maximum(2 * (self.llf - llf), 0)
        return pd.DataFrame({"theta": values, "llf": llf, "chi2": chi2})

    @property
    def kendall_tau(self) -> float | None:
        """Kendall's tau between two times that share every frailty; None without any."""
        frailty = self.fitted.fit.distribution
        return None if frailty is None else frailty.kendall_tau

    get_distribution = unavailable("get_distribution", "Use predict_survival().")
    initialize = unavailable("initialize", "Fit the model again.")
    remove_data = unavailable("remove_data", "To keep the estimates alone, use summary_frame().")

    @property
    def _infinite(self) -> pd.Index:
        """The coefficients whose likelihood has no maximum."""
        return self.params.index[self.fitted.fit.infinite]

    @property
    def _few_clusters(self) -> bool:
        return any("clusters" in text for text in self.fitted.covariance.warnings)

    def _unit_counts(self) -> dict[str, int]:
        return summary.unit_counts(self.fitted)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        return super()._coefficient_table(alpha)[~report.hidden_columns(self.fitted.data.layout)]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return summary.tables(self.fitted, None if summary.is_large(self.fitted) else self._null)

    def _facts(self) -> list[tuple[str, str]]:
        shown = self._concordance if summary.has_concordance(self.fitted) else None
        return summary.facts(self.fitted, self.aic, shown)

    @checks_options()
    def to_state(self) -> State:
        """The model, the estimates and their covariance."""
        return {"model": self.model, "fit": self.fitted.fit, "covariance": self.fitted.covariance}

    @classmethod
    @checks_options()
    def from_state(cls, state: State) -> RecurrentPHRegResults:
        """The result that `to_state` described.

        Parameters
        ----------
        state : dict
            The stored fields by name.
        """
        return cls(**state)
