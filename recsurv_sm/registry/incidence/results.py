"""A fitted model of incidence, and its diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame
from recsurv_sm.registry import plots
from recsurv_sm.registry.cases import days
from recsurv_sm.registry.cases.days import YEAR
from recsurv_sm.registry.incidence.intensity import draw_arrivals
from recsurv_sm.results.base import LabelledResults, ModelStandIn, check_alpha
from recsurv_sm.results.render.numbers import format_pvalue

if TYPE_CHECKING:
    from recsurv_sm.registry.incidence.model import PoissonIncidence


class HomogeneityTest(NamedTuple):
    """Pearson's test of yearly counts against a constant rate."""

    statistic: float
    df: int
    pvalue: float


class IncidenceResults(LabelledResults):
    """A fitted `PoissonIncidence`.

    Attributes
    ----------
    params : Series
        The log of each stratum's mean cases a year, then ``trend`` (per year) and the harmonics.
    glm : GLMResults or None
        With a trend or season, statsmodels' Poisson regression of the daily counts.
    llf, aic : float
        Of the point process over the registry's period, so comparable between fits with the same
        stratifiers.
    """

    model: PoissonIncidence
    _title = "Poisson incidence"
    _ratio_name = "exp(coef)"

    def __init__(self, model: PoissonIncidence, exposure: Floats, glm: Any) -> None:
        self.glm, self.nobs = glm, len(model._entry)
        self._exposure, self._cases = exposure, np.bincount(model._strata)
        self._shape = np.empty(0) if glm is None else glm.params.to_numpy()[1:]
        names = [*model._grouping.texts, *model._intensity.names]
        params = np.r_[np.log(self._cases / exposure * YEAR), self._shape]
        cov = np.diag(np.r_[1 / self._cases, self._shape])
        if glm is not None:
            cov[len(exposure) :, len(exposure) :] = glm.cov_params().to_numpy()[1:, 1:]
        model.endog_names, model.exog_names = model.incident_column, names  # type: ignore[attr-defined]
        model.data = ModelStandIn(model.incident_column, names)  # type: ignore[attr-defined]
        super().__init__(model, pd.Series(params, index=names), pd.DataFrame(cov))
        relative = np.log(self._relative(model._entry)).sum()
        # Over the whole period, not each stratum's own span, or fits could not be compared.
        period = model._intensity.period
        a_day = self._cases / (period.end - period.start + 1)
        self.llf = float(self._cases @ np.log(a_day) + relative - self.nobs)
        self.aic = 2 * (len(names) - self.llf)

    @property
    def _description(self) -> str:
        options = self.model._options
        varying = [name for name in ("trend", "season") if getattr(options, name)]
        kind = f"Poisson with {' and '.join(varying)}" if varying else "constant Poisson"
        return f"{kind}, {options.formula}"

    def _relative(self, day: Floats) -> Floats:
        return np.broadcast_to(self.model._intensity.relative(self._shape[None], day)[0], day.shape)

    @property
    def rates(self) -> pd.DataFrame:
        """For each stratum, its ``cases``, the ``years`` observed and the ``rate`` a year."""
        years = self._exposure / YEAR
        columns = {"cases": self._cases, "years": years, "rate": self._cases / years}
        return pd.DataFrame(columns, index=self.model._grouping.index)

    @checks_options()
    def predict(self, dates: Any) -> Floats:
        """The rate of all strata together, in cases a year, on each date."""
        frame = pd.DataFrame({"dates": [dates] if np.ndim(dates) == 0 else dates})
        day = days.column_days(frame, "dates", "dates", self.model._options.dayfirst)
        return self.rates["rate"].sum() * self._relative(day)

    @checks_options()
    def yearly(self, alpha: float = 0.05) -> pd.DataFrame:
        """Cases in each year from the registry's start; under half a year joins the year before.

        Returns
        -------
        DataFrame
            By first day: ``days``, ``cases``, the share of all cases that the model ``expected``,
            and the ``rate`` a year with its exact Poisson limits, ``lower`` and ``upper``.
        """
        check_alpha(alpha)
        period = self.model._intensity.period
        n_years = max(round((period.end - period.start) / YEAR), 1)
        edges = np.r_[[days.add_years(period.start, k) for k in range(n_years)], period.end + 1]
        cases, length = np.histogram(self.model._entry, edges)[0], np.diff(edges)
        relative = self._relative(np.arange(period.start, period.end + 1))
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
    def plot(self, ax: Any = None) -> Any:
        """Draw yearly incidence against the fitted rate, and return the figure."""
        period = self.model._intensity.period
        dates = days.as_dates(np.linspace(period.start, period.end, 600))
        return plots.incidence(self.yearly(), pd.Series(self.predict(dates), index=dates), ax)

    @checks_options()
    def refit(self, data: Any) -> IncidenceResults:
        """The same model, fitted to other rows."""
        return type(self.model)(data=data, **vars(self.model._options)).fit()

    @checks_options()
    def draw_incident_population(
        self,
        data: Any,
        timeframe: float,
        covars: Sequence[str],
        rng: np.random.Generator,
        origin: Any = None,
    ) -> pd.DataFrame:
        """Draw the cases of ``timeframe`` days from ``origin``, by default the registry's start.

        Returns
        -------
        DataFrame
            ``incident_time`` in days since the origin, and ``covars`` from whole rows of ``data``.
        """
        frame, period = as_frame(data), self.model._intensity.period
        strata = self.model._grouping.encode(frame)
        share = self._cases / np.maximum(np.bincount(strata, minlength=len(self._cases)), 1)
        first = period.start if origin is None else days.day_of(origin, "origin")
        rate = (share / self._exposure)[strata]
        rows, time = draw_arrivals(self.model._intensity, self._shape, rate, first, timeframe, rng)
        drawn = frame[list(covars)].iloc[rows].reset_index(drop=True)
        drawn.insert(0, "incident_time", time)
        return drawn

    def _facts(self) -> list[tuple[str, str]]:
        test = self.test_homogeneity()
        verdict = f"chi2 {test.statistic:.1f} on {test.df} df, p {format_pvalue(test.pvalue)}"
        return [
            ("Formula", self.model.formula),
            ("Period", str(self.model._intensity.period)),
            ("Cases", f"{self.nobs:,}"),
            ("AIC", f"{self.aic:.2f}"),
            ("Constant rate", verdict if test.df else "untested: only one year"),
        ]

    notes = ("For a stratum, exp(coef) is its cases a year; for a trend, the yearly rate ratio.",)
