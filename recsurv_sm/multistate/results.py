"""The result of `rec_ev_ml`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base import advice
from recsurv_sm.base.errors import DataError, check_choice, unavailable, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.formula import DesignData
from recsurv_sm.multistate import comparison, figures, prediction
from recsurv_sm.multistate.fitted import EpisodeData, FittedEpisodes
from recsurv_sm.multistate.fitting.layout import HIGHEST_LEVEL
from recsurv_sm.multistate.inference.check import FitCheck
from recsurv_sm.multistate.inference.tests import SmoothTest, effective_parameters, ladder_test
from recsurv_sm.results.base import LabelledResults, LikelihoodRatio, check_alpha
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.description import Description
from recsurv_sm.results.render.numbers import format_percent

_CLOCKS = {None: "both", "counting": "since risk began", "gap": "since the last episode"}
_LEVELS_SHOWN = (1, 2, 3, 5, 8, 12, 18, 27, 39)
_PREDICTION_ADVICE = advice.INTERVALS | {"newdata": "Pass new_data=."}


@dataclass(frozen=True)
class _LoadedModel:
    """What statsmodels' tools read of ``model``, for a result that was loaded from a file."""

    data: DesignData
    endog_names: str
    exog_names: list[str]


@stored("episode_ml", "fitted data covariance notes cautions")
class EpisodeMLEResults(Storable, LabelledResults):
    """The model of `rec_ev_ml`, fitted.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Log hazard ratios for episodes, and Wald inference on them. An aliased term is NaN.
    theta, theta_se : float or None
        The frailty variance and its standard error. None without a frailty.
    death_params, death_bse : Series or None
        Log hazard ratios for death. None without ``terminal()``.
    alpha, alpha_se : float or None
        The power of the frailty in the hazard of death. Above 0, the frail die sooner.
    past_ratio, past_ratio_se : float or None
        The hazard before entry over that after it, and its standard error.
    llf, aic : float
        The log likelihood, and Akaike's criterion with the effective number of parameters. With
        prior times, the likelihood includes that of leaving the study.
    nobs, n_subjects, n_events, n_deaths, n_unknown : int
        The numbers of rows, subjects, episodes, deaths, and subjects whose count is unknown.
    converged : bool
        Whether the fit converged.
    notes, cautions : tuple of str
        What the summary says under its tables, and the part of it that was a warning.
    """

    _title = "Recurrent events by maximum likelihood"
    _ratio_name = "HR"
    theta: float | None
    theta_se: float | None
    alpha: float | None
    alpha_se: float | None

    @checks_options()
    def __init__(
        self,
        fitted: FittedEpisodes,
        data: EpisodeData,
        covariance: Covariance,
        notes: Sequence[str],
        cautions: Sequence[str],
        model: Any = None,
    ) -> None:
        spec, sample = data.design.spec, fitted.sample
        names = pd.Index(spec.column_names, dtype=np.dtype(object))
        if model is None:
            model_data = DesignData.of(data.design)
            model = _LoadedModel(model_data, model_data.ynames, list(names))
        params = pd.Series(fitted.terms("beta")[0], names)
        super().__init__(model, params, covariance, terms=spec.terms)
        self._fitted, self._data = fitted, data
        self.notes = tuple(notes)
        self.cautions = tuple(cautions)
        self.cov_type = covariance.cov_type
        self.converged = fitted.fit.converged
        self.theta, self.theta_se = fitted.theta() or (None, None)
        self.alpha, self.alpha_se = fitted.scalar("alpha") or (None, None)
        past = fitted.scalar("past")
        self.past_ratio = None if past is None else float(np.exp(past[0]))
        self.past_ratio_se = None if past is None else float(np.exp(past[0]) * past[1])
        self._death: LabelledResults | None = None
        if sample.death is not None:
            estimates, cov = fitted.terms("delta")
            death_names = pd.Index(data.death_spec.column_names, dtype=np.dtype(object))
            death_cov = replace(covariance, matrix=cov)
            self._death = _DeathResults(None, pd.Series(estimates, death_names), death_cov)
        self.death_params = None if self._death is None else self._death.params
        self.death_bse = None if self._death is None else self._death.bse
        self.llf = fitted.fit.llf
        self.aic = 2 * (effective_parameters(fitted.fit) - self.llf)
        self.nobs = len(data.design.rows)
        self.n_subjects = sample.n_subjects
        self.n_events = int(sample.event.sum())
        self.n_deaths = 0 if sample.death is None else int(sample.death.sum())
        self.n_unknown = int(sample.unknown.sum())
        self.df_model = int(params.notna().sum())
        self.df_resid = sample.n_subjects - self.df_model

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """All that `from_state` needs."""
        return {
            "fitted": self._fitted,
            "data": self._data,
            "covariance": self._covariance,
            "notes": self.notes,
            "cautions": self.cautions,
        }

    @classmethod
    @checks_options()
    def from_state(cls, state: dict[str, Any]) -> EpisodeMLEResults:
        """The result that `to_state` described.

        Parameters
        ----------
        state : dict
        """
        return cls(**state)

    @property
    def description(self) -> Description:
        """What the ratios are of, how errors were clustered, what was absorbed, and cautions."""
        strata, rows = self._data.design.strata, {}
        absorbed = () if strata is None else tuple(strata.name.split(", "))
        if self._death is not None:
            rows["Deaths"] = f"{self.n_deaths:,}"
        return replace(super().description, absorbed=absorbed, rows=rows)

    @property
    def death_results(self) -> LabelledResults:
        """The terms for death as a result of their own, for Wald tests, tables and `pool`."""
        if self._death is None:
            raise DataError("The model has no deaths. Add terminal(death) to its formula.")
        return self._death

    @property
    def episode_effects(self) -> pd.DataFrame:
        """The hazard ratio after each number of episodes, against none, with its 95% interval.

        The columns are ``HR``, ``lower``, ``upper`` and ``se`` (of the log). The last row stands
        for all greater numbers. With strata, these are the first stratum's.
        """
        return self._episode_effects(0.05)

    def _episode_effects(self, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        logs, cov = self._fitted.log_ladder()
        se = np.sqrt(np.diag(cov))
        margin = stats.norm.isf(alpha / 2) * se
        columns = {"HR": logs, "lower": logs - margin, "upper": logs + margin}
        table = pd.DataFrame(columns).apply(np.exp).assign(se=se)
        return table.rename_axis("earlier episodes")

    @cached_property
    def prior_counts(self) -> pd.Series:
        """Each subject's expected number of episodes before entry, given all of its data."""
        sample, counts = self._fitted.sample, self._fitted.sample.known_prior
        if sample.unknown.any():
            posteriors = self._fitted.posteriors
            counts = posteriors.mean_counts()
            if capped := int(np.sum(posteriors.at_top > 0.5)):
                warn(f"The counts of {capped:,} subjects are cut short at {HIGHEST_LEVEL}.")
        return pd.Series(counts, self._data.ids, name="prior_count", copy=True)

    @cached_property
    def frailties(self) -> pd.Series | None:
        """Each subject's expected frailty, given all of its data. None without a frailty."""
        if self.theta is None:
            return None
        return pd.Series(self._fitted.posteriors.mean_frailties(), self._data.ids, name="frailty")

    @checks_options(advice=advice.INTERVALS)
    def theta_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """An interval for the frailty variance, symmetric in about its square root.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.
        """
        check_alpha(alpha)
        self._require(self.theta, "frailty", "frailty=True")
        return self._fitted.theta_limits(stats.norm.isf(alpha / 2))

    @checks_options()
    def test_theta(self) -> LikelihoodRatio:
        """The likelihood-ratio test of no frailty, which allows for 0 being a boundary.

        Returns
        -------
        LikelihoodRatio
            ``statistic``, ``pvalue`` and ``df``.
        """
        self._require(self.theta, "frailty", "frailty=True")
        return comparison.frailty_test(self._fitted)

    @checks_options()
    def test_event_dependence(self) -> SmoothTest:
        """Wald's test that earlier episodes do not change the risk, given the frailty.

        Returns
        -------
        SmoothTest
            ``statistic`` (chi-square), ``pvalue`` and ``df``, which need not be whole.
        """
        self._require(self._fitted.scalar("ladder"), "event dependence", "max_episode=None")
        return ladder_test(self._fitted.fit, self._fitted.cov)

    @checks_options()
    def test_alpha(self) -> SmoothTest:
        """Wald's test of alpha = 0: that death is unrelated to the frailty for episodes.

        Returns
        -------
        SmoothTest
            ``statistic`` (chi-square), ``pvalue`` and ``df``.
        """
        alpha = self._fitted.scalar("alpha")
        self._require(alpha, "alpha", "terminal(death) and frailty=True")
        assert alpha is not None
        statistic = (alpha[0] / alpha[1]) ** 2
        return SmoothTest(statistic, float(stats.chi2.sf(statistic, 1)), 1)

    @checks_options()
    def compare_lr_test(self, restricted: EpisodeMLEResults) -> LikelihoodRatio:
        """The likelihood-ratio test of a smaller model, fitted to the same rows, against this one.

        Parameters
        ----------
        restricted : EpisodeMLEResults
            A fit with fewer terms, or without the frailty.

        Returns
        -------
        LikelihoodRatio
            ``statistic``, ``pvalue`` and ``df``.
        """
        if not isinstance(restricted, EpisodeMLEResults):
            raise DataError(f"restricted must be from rec_ev_ml, not {type(restricted).__name__}.")
        return comparison.compare(self._fitted, restricted._fitted)

    @staticmethod
    def _require(part: object, name: str, remedy: str) -> None:
        if part is None:
            raise DataError(f"The model has no {name}. Fit it with {remedy}.")

    @checks_options()
    def check_fit(self) -> FitCheck:
        """Observed against expected episodes, by prior time and by episodes seen, with tests.

        Returns
        -------
        FitCheck
            Its ``table``, its ``tests``, and a ``pvalue`` for them all. The fit has warned if that
            is under 0.01. The tests take subjects to be independent.
        """
        check = self._fitted.check
        return replace(check, table=check.table.copy(), tests=check.tests.copy())

    @checks_options(advice=advice.INTERVALS)
    def plot_check(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the table of `check_fit`, and return the figure.

        Parameters
        ----------
        alpha : float
            If the model fits, a point falls outside its bar with this chance.
        ax : Axes, optional
            The axes to draw on. By default, a new figure is made.
        """
        check_alpha(alpha)
        return figures.draw_check(self._fitted.check.table, stats.norm.isf(alpha / 2), ax)

    @checks_options(advice=advice.INTERVALS)
    def plot_episode_effects(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot `episode_effects`, and return the figure.

        Parameters
        ----------
        alpha : float
            The band has level ``1 - alpha``.
        ax : Axes, optional
            The axes to draw on. By default, a new figure is made.
        """
        self._require(self._fitted.scalar("ladder"), "event dependence", "max_episode=None")
        return figures.draw_episode_effects(self._episode_effects(alpha), ax)

    @checks_options(advice=_PREDICTION_ADVICE)
    def predict_episodes(
        self, new_data: Any, times: Any, *, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """The mean number of episodes by each time, for subjects whose risk begins at time 0.

        The mean is over the frailty. The dead have no more episodes, and nobody drops out.

        Parameters
        ----------
        new_data : table
            A row for each curve.
        times : float or array_like
            The times to predict at, in the unit of the fitted times.
        alpha : float or None
            Pointwise bands have level ``1 - alpha``. None leaves them out, and is faster.

        Returns
        -------
        DataFrame
            ``time``, ``episodes``, ``se``, ``lower`` and ``upper``, for each row and time.
        """
        return prediction.predict(self._fitted, self._data, new_data, times, "episodes", alpha)

    @checks_options(advice=_PREDICTION_ADVICE)
    def predict_survival(
        self, new_data: Any, times: Any, *, alpha: float | None = 0.05
    ) -> pd.DataFrame:
        """The chance of being alive at each time since risk began, averaged over the frailty.

        Parameters
        ----------
        new_data, times, alpha
            As for `predict_episodes`.

        Returns
        -------
        DataFrame
            ``time``, ``survival``, ``se``, ``lower`` and ``upper``, for each row and time.
        """
        return prediction.predict(self._fitted, self._data, new_data, times, "survival", alpha)

    predict = unavailable(
        "predict", "Use predict_episodes, predict_survival or standardize, which take times."
    )

    @property
    def time_range(self) -> tuple[float, float]:
        """From 0 to the longest observed time since risk began. Predictions cover that."""
        return 0.0, self._fitted.sample.longest_time

    @checks_options(advice=_PREDICTION_ADVICE)
    def standardize(
        self,
        column: str,
        times: Any,
        *,
        levels: Sequence[Any] | None = None,
        reference: Any = None,
        quantity: prediction.Quantity = "episodes",
        data: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Predictions averaged over the cohort, with everyone set to each level of a column.

        Parameters
        ----------
        column : str
            The column to set to each level.
        times : float or array_like
            Since risk began.
        levels : list, optional
            By default, those in the cohort.
        reference : optional
            The level that the others are compared with; by default the first.
        quantity : {"episodes", "survival"}
            That of `predict_episodes` or of `predict_survival`.
        data : table, optional
            The subjects to average over. By default, the cohort with its covariates at entry.
        alpha : float
            Intervals have level ``1 - alpha``. They take the subjects' covariates as fixed.

        Returns
        -------
        DataFrame
            For each ``quantity`` (the prediction, ``difference`` and ``ratio``), ``level`` and
            ``time``: the ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        check_choice("quantity", quantity, ("episodes", "survival"))
        return prediction.standardize(
            self._fitted, self._data, column, times, levels, reference, quantity, data, alpha
        )

    @property
    def _infinite(self) -> pd.Index:
        return self.params.index[self._fitted.is_infinite("beta")]

    def _facts(self) -> list[tuple[str, str]]:
        options = self._fitted.options
        facts = [
            ("Response", str(self.model.endog_names)),
            ("Subjects", f"{self.n_subjects:,}"),
            ("With unknown histories", f"{self.n_unknown:,}"),
            ("Episodes", f"{self.n_events:,}"),
            *([("Deaths", f"{self.n_deaths:,}")] * (self._death is not None)),
            ("Baseline", options.baseline),
            ("Clock", _CLOCKS[options.time_scale]),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("Standard errors", self.description.errors),
            ("Converged", "yes" if self.converged else "no"),
        ]
        if self._fitted.scalar("ladder") is not None:
            facts.append(("No event dependence", _p(self.test_event_dependence().pvalue)))
        return [*facts, ("Check of fit", _p(self._fitted.check.pvalue))]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        tables, z, level = [], stats.norm.isf(alpha / 2), format_percent(1 - alpha)
        limits = [f"{level} lower", f"{level} upper"]
        if self._death is not None and len(self._death.params):
            tables.append(("Death", self._death._coefficient_table(alpha)))
        effects = self._episode_effects(alpha).drop(columns="se").set_axis(["HR", *limits], axis=1)
        if top := len(effects) - 1:
            shown = [*(k for k in _LEVELS_SHOWN if k < top), top]
            labels = pd.Index([*map(str, shown[:-1]), f"{top} or more"], name="earlier episodes")
            tables.append(("Event dependence", effects.loc[shown].set_axis(labels)))
        rows: dict[str, tuple[float | None, ...]] = {}
        if self.theta is not None:
            rows["frailty variance"] = (self.theta, self.theta_se, *self._fitted.theta_limits(z))
        if power := self._fitted.scalar("alpha"):
            rows["alpha"] = (*power, *(power[0] + z * power[1] * np.array([-1, 1])))
        if past := self._fitted.scalar("past"):
            ends = np.exp(past[0] + z * past[1] * np.array([-1, 1]))
            rows["hazard before entry / after"] = (self.past_ratio, self.past_ratio_se, *ends)
        if rows:
            table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se", *limits])
            tables.append(("Other parameters", table))
        return tables


class _DeathResults(LabelledResults):
    _title = "Hazard ratios for death"
    _ratio_name = "HR"


def _p(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "too few data"
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
