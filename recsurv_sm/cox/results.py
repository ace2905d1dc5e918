"""A fitted Cox model."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.duration.hazard_regression import PHRegResults

from recsurv_sm.base.errors import DataError
from recsurv_sm.base.numbers import format_number
from recsurv_sm.base.results import LabelledResults, check_alpha
from recsurv_sm.base.storage import Storable
from recsurv_sm.cox.fitting import CoxFit
from recsurv_sm.cox.notes import fit_notes
from recsurv_sm.cox.profile import ThetaProfile
from recsurv_sm.cox.state import design_from_state, design_to_state

if TYPE_CHECKING:
    from recsurv_sm.cox.model import RecurrentPHReg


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
        The number of frailty groups or, without a frailty, of clusters.
    theta : float or None
        The frailty variance.
    converged : bool
    cov_type : str
    """

    _ratio_name = "HR"

    def __init__(self, model: RecurrentPHReg, fit: CoxFit, cov_type: str) -> None:
        design = model._design
        params = pd.Series(fit.params, index=pd.Index(design.spec.column_names, dtype=object))
        LabelledResults.__init__(self, model, params, fit.cov, terms=design.spec.terms)
        self._design, self._fit, self.cov_type = design, fit, cov_type
        self.llf, self.theta, self.converged = float(fit.llf), fit.theta, bool(fit.converged)
        self.nobs, self.n_events = model.nobs, int(model.status.sum())
        self.n_strata = 1 if design.strata is None else len(design.strata.labels)
        subjects = design.frailty or design.cluster
        self.n_subjects = None if subjects is None else len(subjects.labels)
        self.df_model = int(np.isfinite(fit.params).sum())
        self.df_resid = self.n_events - self.df_model
        n_estimated = self.df_model + (fit.theta is not None and design.frailty_theta is None)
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

    @cached_property
    def _profile(self) -> ThetaProfile:
        if self.theta is None:
            raise DataError("The model has no frailty. Add frailty(id) to its formula.")
        return self.model._problem.theta_profile(self._fit)

    def theta_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The profile-likelihood interval for theta, of level ``1 - alpha``."""
        check_alpha(alpha)
        if self._design.frailty_theta is not None:
            raise DataError("theta was fixed, not estimated, so it has no interval.")
        return self._profile.limits(stats.chi2.isf(alpha, 1) / 2)

    def _facts(self) -> list[tuple[str, str]]:
        design = self._design
        facts = [("Response", self.model.endog_names), ("Ties", self.model.ties.capitalize())]
        if self.n_subjects is not None:
            facts.append(("Subjects", f"{self.n_subjects:,}"))
        facts += [("Rows", f"{self.nobs:,}"), ("Events", f"{self.n_events:,}")]
        if design.strata is not None:
            facts.append(("Strata", f"{self.n_strata:,}"))
        if self.theta is not None:
            fixed = "" if design.frailty_theta is None else " (fixed)"
            facts.append(("Frailty variance, theta", format_number(self.theta) + fixed))
        facts += [("Log-likelihood", f"{self.llf:.2f}"), ("AIC", f"{self.aic:.2f}")]
        return [*facts, ("Standard errors", self._covariance_name())]

    def _covariance_name(self) -> str:
        clusters = self._design.cluster or self._design.frailty
        if self.cov_type == "cluster" and clusters is not None:
            return f"robust, by {clusters.name}"
        names = {"HC0": "robust, by row", "estimated_theta": "allowing for theta"}
        return names.get(self.cov_type, "model-based")

    def to_state(self) -> dict[str, Any]:
        """The design, the options and the estimates, as plain data."""
        return {
            "design": design_to_state(self._design),
            "ties": self.model.ties,
            "tolerance": self.model._tolerance,
            "cov_type": self.cov_type,
            "fit": dict(vars(self._fit)),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> RecurrentPHRegResults:
        """The result that `to_state` described."""
        from recsurv_sm.cox.model import RecurrentPHReg

        design = design_from_state(state["design"])
        model = RecurrentPHReg._from_design(design, state["ties"], state["tolerance"])
        return cls(model, CoxFit(**state["fit"]), state["cov_type"])
