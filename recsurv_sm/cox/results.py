"""A fitted Cox model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHRegResults

from recsurv_sm.base.errors import unavailable
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.storage import Storable
from recsurv_sm.cox.diagnostics.tests import Inference
from recsurv_sm.cox.notes import few_clusters, fit_notes
from recsurv_sm.cox.prediction.curves import event_counts
from recsurv_sm.cox.prediction.methods import Predictions
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.cox.state import design_from_state, design_to_state
from recsurv_sm.results.any_result import UNITS
from recsurv_sm.results.base import LabelledResults
from recsurv_sm.results.render.numbers import format_number, format_pvalue

if TYPE_CHECKING:
    from recsurv_sm.cox.model import RecurrentPHReg


class RecurrentPHRegResults(Storable, Inference, Predictions, LabelledResults, PHRegResults):
    """A fitted Cox model, as `coxph` and `RecurrentPHReg.fit` return it.

    Its tests, predictions and residuals are those of `Inference`, `Predictions` and `Diagnostics`.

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
    model: RecurrentPHReg
    # The name of the frailty groups or clusters that are known to be subjects.
    _subject: str | None = None

    @checks_options()
    def __init__(self, model: RecurrentPHReg, fit: CoxFit, cov_type: str) -> None:
        design = model._design
        params = pd.Series(
            fit.params, index=pd.Index(design.spec.column_names, dtype=np.dtype(object))
        )
        LabelledResults.__init__(self, model, params, fit.cov, terms=design.spec.terms)
        self._design, self._fit, self.cov_type = design, fit, cov_type
        self.llf, self.theta, self.converged = float(fit.llf), fit.theta, bool(fit.converged)
        self.nobs, self.n_events = model.nobs, int(model.status.sum())
        self.n_strata = 1 if design.strata is None else len(design.strata.labels)
        subjects = design.frailty or design.cluster
        self.n_subjects = None if subjects is None else len(subjects.labels)
        self.df_model = int(np.isfinite(fit.params).sum())
        self.df_resid = self.n_events - self.df_model
        n_estimated = self.df_model + self._estimates_theta
        self.aic = -2 * self.llf + 2 * n_estimated
        self.bic = -2 * self.llf + float(np.log(self.n_events)) * n_estimated

    @property
    def _title(self) -> str:
        return "Cox model" if self.theta is None else "Cox model with gamma frailty"

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary says under its table."""
        return fit_notes(self._design, self._fit, self.cov_type)

    @property
    def standard_errors(self) -> pd.Series:
        """PHReg's name for `bse`."""
        return self.bse

    @property
    def frailties(self) -> pd.Series | None:
        """Each group's posterior mean frailty, a multiple of the hazard; None without frailty."""
        groups, logs = self._design.frailty, self._fit.log_frailty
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
        problem, at = self.model._problem, self._fitted.at
        real = problem.sets.n_tied > 0
        means = np.empty((real.sum(), len(self.params)))
        for k, column in enumerate(problem.columns):
            means[:, k] = at.risk_set_mean(column)[real] * problem.scale[k] + problem.centre[k]
        keys = event_counts(self).drop(columns=["n_at_risk", "n_events"])
        return pd.DataFrame(means, keys.set_index(list(keys)).index, self.params.index)

    get_distribution = unavailable("get_distribution", "Use predict_survival().")
    initialize = unavailable("initialize", "Fit the model again.")
    remove_data = unavailable("remove_data", "To keep the estimates alone, use summary_frame().")
    t_test_pairwise = unavailable(
        "t_test_pairwise", 'Compare two levels with t_test("g[T.b] = g[T.c]").'
    )

    @property
    def _infinite(self) -> pd.Index:
        """The coefficients whose likelihood has no maximum."""
        return self.params.index[self._fit.infinite]

    @property
    def _few_clusters(self) -> bool:
        return few_clusters(self._design, self._fit, self.cov_type) is not None

    def _unit_counts(self) -> dict[str, int]:
        """The numbers of frailty groups and of clusters; as subjects, where that is known."""
        design, counts = self._design, {}
        imputed = getattr(design.spec, "columns", None)
        subject = self._subject if imputed is None else imputed.id
        for unit, groups in (("n_groups", design.frailty), ("n_clusters", design.cluster)):
            if groups is not None:
                are_subjects = subject is not None and str(groups.name) == str(subject)
                counts["n_subjects" if are_subjects else unit] = len(groups.labels)
        return counts

    def _members(self) -> list[RecurrentPHRegResults]:
        return [self]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        if not self.df_model:
            return []
        tests = self.model_tests()
        if "Robust score" in tests.index:
            plain = {name: f"{name} (not robust)" for name in ("Likelihood ratio", "Score")}
            tests = tests.rename(index=plain | {"Wald": "Robust Wald"})
        return [("Tests that all coefficients are 0", tests)]

    def _facts(self) -> list[tuple[str, str]]:
        design = self._design
        facts = [("Response", self.model.endog_names), ("Ties", self.model.ties.capitalize())]
        facts += [(UNITS[unit], f"{count:,}") for unit, count in self._unit_counts().items()]
        facts += [("Rows", f"{self.nobs:,}"), ("Events", f"{self.n_events:,}")]
        if design.strata is not None:
            facts.append(("Strata", f"{self.n_strata:,}"))
        if self.theta is not None:
            fixed = "" if design.frailty_theta is None else " (fixed)"
            facts.append(("Frailty variance, theta", format_number(self.theta) + fixed))
        if self._estimates_theta and self.cov_type != "cluster":
            test = self.test_theta()
            text = f"chi2 {test.statistic:.2f}, p-value {format_pvalue(test.pvalue)}"
            facts.append(("Test of theta = 0", text))
        facts += [("Log-likelihood", f"{self.llf:.2f}"), ("AIC", f"{self.aic:.2f}")]
        if self.df_model:
            detail = f"se {self.concordance_se:.3f}" + ", with the frailties" * bool(self.theta)
            facts.append(("Concordance", f"{self.concordance:.3f} ({detail})"))
        return [*facts, ("Standard errors", self._covariance_name())]

    def _covariance_name(self) -> str:
        clusters = self._design.cluster or self._design.frailty
        if self.cov_type == "cluster" and clusters is not None:
            return f"robust, by {clusters.name}"
        names = {"HC0": "robust, by row", "estimated_theta": "allowing for theta"}
        return names.get(self.cov_type, "model-based")

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """The design, the options and the estimates, as plain data."""
        return {
            "design": design_to_state(self._design),
            "ties": self.model.ties,
            "tolerance": self.model._tolerance,
            "cov_type": self.cov_type,
            "fit": dict(vars(self._fit)),
            "subject": self._subject,
        }

    @classmethod
    @checks_options()
    def from_state(cls, state: dict[str, Any]) -> RecurrentPHRegResults:
        """The result that `to_state` described."""
        from recsurv_sm.cox.model import RecurrentPHReg

        design = design_from_state(state["design"])
        model = RecurrentPHReg._from_design(design, state["ties"], state["tolerance"])
        result = cls(model, CoxFit(**state["fit"]), state["cov_type"])
        result._subject = state.get("subject")
        return result
