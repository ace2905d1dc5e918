"""The result of `ghosh_lin`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import unavailable
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.formula import DesignData
from recsurv_sm.marginal import methods, prediction
from recsurv_sm.marginal.fitted import FittedMeans, fit_cautions, fit_notes
from recsurv_sm.results.base import LabelledResults
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.description import Description
from recsurv_sm.survival.inputs import subjects_of, surv_of


@stored("ghosh_lin", "fitted covariance notes cautions")
class GhoshLinResults(Storable, LabelledResults):
    """A fitted model for the mean number of episodes, as `ghosh_lin` returns it.

    It has no likelihood, so ``llf`` and ``aic`` are NaN. Compare models with `wald_test`.

    Parameters
    ----------
    fitted, covariance, notes, cautions
        As `ghosh_lin` makes them.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Logs of the ratios of means, and Wald inference on them. An aliased term is NaN.
    nobs, n_subjects, n_events, n_deaths, n_strata : int
        The numbers of rows, subjects, episodes, deaths and strata.
    converged : bool
        Whether the fit converged.
    notes, cautions : tuple of str
        What the summary says under its table, and the part of it that was a warning.
    """

    model: Any
    _title = "Ghosh-Lin regression for the mean number of episodes"
    _ratio_name = "ratio"

    @checks_options()
    def __init__(
        self,
        fitted: FittedMeans,
        covariance: Covariance,
        notes: Sequence[str],
        cautions: Sequence[str],
    ) -> None:
        design, spec = fitted.design, fitted.design.spec
        names = pd.Index(spec.column_names, dtype=np.dtype(object))
        # What statsmodels' tools read of a model.
        model = SimpleNamespace(
            data=DesignData.of(design),
            endog_names=f"Surv({', '.join(spec.response_names)})",
            exog_names=list(names),
        )
        super().__init__(model, pd.Series(fitted.params, names), covariance, terms=spec.terms)
        self.fitted = fitted
        self.covariance = covariance
        self.notes = tuple(notes)
        self.cautions = tuple(cautions)
        self.cov_type = covariance.cov_type
        self.converged = fitted.converged
        self.nobs = len(design.rows)
        self.n_subjects = len(fitted.cohort)
        self.n_events = int(surv_of(design).status.sum())
        self.n_deaths = 0 if design.terminal is None else int(design.terminal.sum())
        self.n_strata = 1 if design.strata is None else len(design.strata.labels)
        self.df_model = int(fitted.is_estimable.sum())
        self.df_resid = min(covariance.clusters.values()) - 1

    @classmethod
    @checks_options()
    def from_fitted(cls, fitted: FittedMeans) -> GhoshLinResults:
        """The result of a fit on arrays.

        Parameters
        ----------
        fitted : FittedMeans
            The fit on arrays.
        """
        covariance = fitted.covariance()
        cautions = [*fit_cautions(fitted), *covariance.warnings]
        return cls(fitted, covariance, [*fit_notes(fitted), *covariance.notes, *cautions], cautions)

    @property
    def description(self) -> Description:
        """What the ratios are of, how errors were clustered, what was absorbed, and cautions."""
        strata = self.fitted.design.strata
        absorbed = () if strata is None else tuple(strata.name.split(", "))
        rows = {"Deaths": f"{self.n_deaths:,}"}
        return replace(super().description, ratio="mean", absorbed=absorbed, rows=rows)

    @property
    def mean_fits(self) -> tuple[FittedMeans, ...]:
        """The fit on arrays, from which predictions are made."""
        return (self.fitted,)

    @property
    def baseline_mean(self) -> pd.DataFrame:
        """The mean number of ``episodes`` by each ``time``, where all covariates are 0."""
        return prediction.baseline_table(self.fitted)

    time_range = property(methods.time_range)
    predict_episodes = methods.predict_episodes
    standardize = methods.standardize
    predict = unavailable(
        "predict",
        "Use predict_episodes(new_data, times) for the mean number of episodes, or "
        "standardize(column, times) for its average over the cohort.",
    )

    @property
    def _infinite(self) -> pd.Index:
        return self.params.index[self.fitted.is_infinite]

    def _unit_counts(self) -> dict[str, int]:
        counts = {"n_subjects": self.n_subjects}
        if list(self.covariance.clusters) != [subjects_of(self.fitted.design).name]:
            counts["n_clusters"] = min(self.covariance.clusters.values())
        return counts

    def _facts(self) -> list[tuple[str, str]]:
        facts = [
            ("Response", self.model.endog_names),
            ("Subjects", f"{self.n_subjects:,}"),
            ("Rows", f"{self.nobs:,}"),
            ("Episodes", f"{self.n_events:,}"),
            ("Deaths", f"{self.n_deaths:,}"),
        ]
        if self.n_strata > 1:
            facts.append(("Strata", f"{self.n_strata:,}"))
        if self.fitted.censoring_strata is not None:
            facts.append(("Censoring depends on", self.fitted.censoring_strata.name))
        return [*facts, ("Standard errors", self.covariance.label)]
