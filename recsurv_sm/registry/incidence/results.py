"""A fitted model of incidence, and its diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import linalg, stats

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.formula import as_frame
from recsurv_sm.registry.cases import days
from recsurv_sm.registry.incidence.figure import draw_incidence
from recsurv_sm.registry.incidence.fitting import IncidenceFit, IncidenceSample
from recsurv_sm.registry.incidence.intensity import draw_arrivals
from recsurv_sm.results.base import LabelledResults, ModelStandIn, check_alpha
from recsurv_sm.results.description import Description
from recsurv_sm.results.render.numbers import format_pvalue
from recsurv_sm.survival.parametric.dates import YEAR

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _FittedIncidenceModel(Protocol):
    """What the results need of their `PoissonIncidence`."""

    formula: str
    incident_column: str
    endog_names: str
    exog_names: list[str]
    data: ModelStandIn
    _sample: IncidenceSample

    def fit(self) -> IncidenceResults:
        """Estimate the rates."""

    def _refit(self, data: Any) -> IncidenceResults: ...


class HomogeneityTest(NamedTuple):
    """Pearson's test of yearly counts against a constant rate."""

    statistic: float
    df: int
    pvalue: float


@stored("incidence", "model fit")
class IncidenceResults(Storable, LabelledResults):
    """A fitted `PoissonIncidence`.

    Attributes
    ----------
    params : Series
        The log of each stratum's mean cases a year, then ``trend`` (per year) and the harmonics.
    llf, aic : float
        Of the point process over the registry's period, so comparable between fits with the same
        stratifiers.
    """

    model: _FittedIncidenceModel
    _title = "Poisson incidence"
    _ratio_name = "exp(coef)"

    def __init__(self, model: _FittedIncidenceModel, fit: IncidenceFit) -> None:
        self._fit = fit
        self._sample = sample = fit.sample
        self._cases = np.bincount(sample.strata)
        self.nobs = len(sample.entry)
        params = np.r_[np.log(self._cases / fit.exposure * YEAR), fit.shape]
        cov = linalg.block_diag(np.diag(1 / self._cases), fit.shape_cov)
        super().__init__(model, pd.Series(params, index=model.exog_names), cov)
        # Over the whole period, not each stratum's own span, or fits could not be compared.
        a_day = self._cases / (sample.period.end - sample.period.start + 1)
        relative = np.log(fit.relative(sample.entry)).sum()
        self.llf = float(self._cases @ np.log(a_day) + relative - self.nobs)
        self.aic = 2 * (len(params) - self.llf)

    @checks_options()
    def to_state(self) -> State:
        """The stored fields by name, from which `from_state` makes the result again."""
        return {"model": self.model, "fit": self._fit}

    def __setstate__(self, old: State) -> None:
        """From the attributes that release 0.1 pickled."""
        sample, exposure = old["model"]._sample, old["_exposure"]
        cov = old["_cov"].to_numpy()[len(exposure) :, len(exposure) :]
        fit = IncidenceFit(sample, sample.intensity, exposure, old["_shape"], cov)
        IncidenceResults.__init__(self, old["model"], fit)

    @cached_property
    def glm(self) -> Any:
        """With a fitted trend or season, statsmodels' Poisson regression of the daily counts."""
        return self._sample.daily_regression()

    @property
    def description(self) -> Description:
        """What the ratios are of."""
        return replace(super().description, ratio="rate")

    @property
    def rates(self) -> pd.DataFrame:
        """For each stratum, its ``cases``, the ``years`` observed and the ``rate`` a year."""
        years = self._fit.exposure / YEAR
        columns = {"cases": self._cases, "years": years, "rate": self._cases / years}
        return pd.DataFrame(columns, index=self._sample.grouping.index)

    @checks_options()
    def predict(self, dates: Any) -> Floats:
        """The rate of all strata together, in cases a year, on each date.

        Parameters
        ----------
        dates : date or list of dates
            The dates to predict at.
        """
        frame = pd.DataFrame({"dates": [dates] if np.ndim(dates) == 0 else dates})
        day = days.column_days(frame, "dates", "dates", self._sample.options.dayfirst)
        return self.rates["rate"].sum() * self._fit.relative(day)

    @checks_options()
    def yearly(self, alpha: float = 0.05) -> pd.DataFrame:
        """Cases in each year from the registry's start; under half a year joins the year before.

        Parameters
        ----------
        alpha : float
            The limits have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            By first day: ``days``, ``cases``, the share of all cases that the model ``expected``,
            and the ``rate`` a year with its exact Poisson limits, ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        period = self._sample.period
        n_years = max(round((period.end - period.start) / YEAR), 1)
        edges = np.r_[[days.add_years(period.start, k) for k in range(n_years)], period.end + 1]
        cases, length = np.histogram(self._sample.entry, edges)[0], np.diff(edges)
        relative = self._fit.relative(np.arange(period.start, period.end + 1))
        share = np.add.reduceat(relative, (edges[:-1] - period.start).astype(int)) / relative.sum()
        lower = np.where(cases > 0, stats.gamma.ppf(alpha / 2, np.maximum(cases, 1)), 0)
        columns = {"days": length.astype(int), "cases": cases, "expected": share * self.nobs}
        counts = {"rate": cases, "lower": lower, "upper": stats.gamma.isf(alpha / 2, cases + 1)}
        columns |= {name: count * YEAR / length for name, count in counts.items()}
        return pd.DataFrame(columns, index=pd.Index(days.as_dates(edges[:-1]), name="from"))

    @checks_options()
    def test_homogeneity(self) -> HomogeneityTest:
        """Test the yearly counts against a constant rate; the p-value is NaN with one year."""
        table = self.yearly()
        expected = self.nobs * table["days"] / table["days"].sum()
        statistic, df = float(((table["cases"] - expected) ** 2 / expected).sum()), len(table) - 1
        return HomogeneityTest(statistic, df, float(stats.chi2.sf(statistic, df)))

    @checks_options()
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw yearly incidence against the fitted rate, and any earlier counts.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default, a new figure is made.
        """
        period, earlier = self._sample.period, self._fit.intensity.earlier
        first = period.start if earlier is None else earlier.edges[0]
        dates = days.as_dates(np.linspace(first, period.end, 1200))
        return draw_incidence(self.yearly(), pd.Series(self.predict(dates), index=dates), ax)

    @checks_options()
    def refit(self, data: Any) -> IncidenceResults:
        """The same model, fitted to other rows.

        Parameters
        ----------
        data : DataFrame
            The rows to fit the same model to.
        """
        return self.model._refit(data)

    @checks_options()
    def draw_incident_population(
        self,
        data: Any,
        timeframe: float,
        covars: Sequence[str],
        rng: np.random.Generator,
        origin: Any = None,
    ) -> pd.DataFrame:
        """Draw the cases of ``timeframe`` days from ``origin``.

        Parameters
        ----------
        data : DataFrame
            The rows that the cases are like.
        timeframe : float
            The length of the period, in days.
        covars : list of str
            The covariates to draw.
        rng : numpy.random.Generator
            The source of random numbers.
        origin : date, optional
            By default the registry's start.

        Returns
        -------
        DataFrame
            ``incident_time`` in days since the origin, and ``covars`` from whole rows of ``data``.
        """
        frame, period = as_frame(data), self._sample.period
        strata = self._sample.grouping.encode(frame)
        share = self._cases / np.maximum(np.bincount(strata, minlength=len(self._cases)), 1)
        first = period.start if origin is None else days.day_of(origin, "origin")
        rate = (share / self._fit.exposure)[strata]
        rows, time = draw_arrivals(self._fit.relative, rate, first, timeframe, rng)
        drawn = frame[list(covars)].iloc[rows].reset_index(drop=True)
        drawn.insert(0, "incident_time", time)
        return drawn

    def _facts(self) -> list[tuple[str, str]]:
        test = self.test_homogeneity()
        verdict = f"chi2 {test.statistic:.1f} on {test.df} df, p {format_pvalue(test.pvalue)}"
        intensity, known = self._fit.intensity, []
        if intensity.given_trend:
            known.append(("Given trend", f"{intensity.given_trend:g} a year"))
        if (counts := self._sample.options.earlier_counts) is not None:
            years = f"{counts.index[0]} to {counts.index[-1]}"
            known.append(("Earlier counts", f"{counts.sum():,.0f} cases, {years}"))
        return [
            ("Formula", self.model.formula),
            *known,
            ("Period", str(self._sample.period)),
            ("Cases", f"{self.nobs:,}"),
            ("AIC", f"{self.aic:.2f}"),
            ("Constant rate", verdict if test.df else "untested: only one year"),
        ]

    notes = ("For a stratum, exp(coef) is its cases a year; for a trend, the yearly rate ratio.",)


def fit_of(results: IncidenceResults) -> IncidenceFit:
    """What a result holds, for the modules that build on it."""
    return results._fit
