"""Incidence as a Poisson process: constant in each stratum, or with a shared trend and season."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, first_rows, warn
from recsurv_sm.base.numbers import format_pvalue
from recsurv_sm.base.results import LabelledResults, ModelStandIn, check_alpha
from recsurv_sm.formula import as_frame, require_column
from recsurv_sm.registry import days, plots
from recsurv_sm.registry.days import YEAR, Period
from recsurv_sm.registry.groups import Grouping
from recsurv_sm.registry.intensity import Intensity

# The span of n entry dates is short of the time observed by about 2/n: 1% at this size.
_CASES_FOR_OWN_SPAN = 200
_TOO_RARE = 1e-5


class HomogeneityTest(NamedTuple):
    """Pearson's test of yearly counts against a constant rate."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True)
class IncidenceOptions:
    """All that defines a `PoissonIncidence` but its data."""

    formula: str
    trend: bool = False
    season: int = 0
    registry_start_date: Any = None
    registry_end_date: Any = None
    dayfirst: bool | None = None


def parse_incidence_formula(formula: str) -> tuple[str, list[str]]:
    """The column of entry dates and the stratifiers."""
    sides = formula.split("~") if isinstance(formula, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(
            f"An incidence formula is like 'entrydate ~ 1' or 'entrydate ~ sex', not {formula!r}."
        )
    right = re.sub(r"\b(?:strata|factor|as\.factor|C)\(([^()]*)\)", r"\1", sides[1])
    terms = [term.strip() for term in re.findall(r"(?:`[^`]*`|[^+*:,`])+", right)]
    strata = dict.fromkeys(term.strip("`") for term in terms if term != "1")
    return sides[0].strip().strip("`"), list(strata)


class PoissonIncidence:
    """A Poisson process for the dates on which cases enter a registry.

    Parameters
    ----------
    formula : str
        ``"entrydate ~ 1"``, or with any number of stratifiers: ``"entrydate ~ sex + region"``.
    data : DataFrame
    trend : bool
        Let the rate change by the same percentage each year.
    season : bool or int
        The number of yearly harmonics: True or 1 for one peak a year.
    registry_start_date, registry_end_date : date, optional
        The period in which cases were registered; by default, from the first entry to the last.
        Rows outside it are left out, with a warning.
    dayfirst : bool, optional
        How to read dates such as ``03/04/2010``.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        trend: bool = False,
        season: bool | int = False,
        registry_start_date: Any = None,
        registry_end_date: Any = None,
        dayfirst: bool | None = None,
    ) -> None:
        if trend not in (True, False) or season not in range(7):
            raise DataError(
                "trend is True or False, and season a number of harmonics from 0 to 6; not "
                f"{trend!r} and {season!r}."
            )
        options = IncidenceOptions(
            formula, bool(trend), int(season), registry_start_date, registry_end_date, dayfirst
        )
        frame, column = as_frame(data), parse_incidence_formula(formula)[0]
        entry = days.entry_days(frame, column, dayfirst)
        period = days.registry_period(entry, registry_start_date, registry_end_date, dayfirst)
        inside = days.rows_in_period(entry, period, frame.index, column)
        self._prepare(options, frame[inside], entry[inside], period)

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> PoissonIncidence:
        """The same as the constructor."""
        return cls(formula, data, **options)

    @classmethod
    def _checked(
        cls, options: IncidenceOptions, frame: pd.DataFrame, entry: Floats, period: Period
    ) -> PoissonIncidence:
        """The model of rows whose dates have been read and checked already."""
        model = cls.__new__(cls)
        model._prepare(options, frame, entry, period)
        return model

    def _prepare(
        self, options: IncidenceOptions, frame: pd.DataFrame, entry: Floats, period: Period
    ) -> None:
        self.formula, self._options, self._entry = options.formula, options, entry
        self.incident_column, stratifiers = parse_incidence_formula(options.formula)
        self._intensity = Intensity(period, options.trend, options.season)
        if period.end - period.start < (YEAR - 2 if options.season else 1):
            need = "a year of entries for a season" if options.season else "entries on two days"
            raise DataError(f"Incidence needs {need}; {self.incident_column!r} runs {period}.")
        for name in stratifiers:
            _check_stratifier(require_column(frame, name, "a stratifier of incidence"))
        self._grouping = Grouping.of(frame, stratifiers)
        self._strata = self._grouping.encode(frame)

    def fit(self) -> IncidenceResults:
        """Estimate the rates."""
        intensity, glm = self._intensity, None
        if intensity.names:
            from statsmodels.genmod.families import Poisson
            from statsmodels.genmod.generalized_linear_model import GLM

            day = (self._entry - intensity.period.start).astype(int)
            counts = pd.Series(np.bincount(day, minlength=len(intensity.daily)), name="cases")
            exog = pd.DataFrame(intensity.daily, columns=intensity.names)
            exog.insert(0, "Intercept", 1.0)
            glm = GLM(counts, exog, family=Poisson()).fit()
            if not glm.converged or not (glm.bse < 1e3).all():
                raise DataError(
                    f"The dates in {self.incident_column!r} cannot support this trend or season. "
                    "Are they rounded to the year?"
                )
        return IncidenceResults(self, self._exposure(), glm)

    def _exposure(self) -> Floats:
        """The days for which each stratum was observed."""
        period = self._intensity.period
        by_stratum = pd.Series(self._entry).groupby(self._strata)
        cases, span = by_stratum.size().to_numpy(), (by_stratum.max() - by_stratum.min()).to_numpy()
        whole = np.ptp(self._entry)
        # The chance of n uniform dates spanning so small a share r is about n r^(n - 1).
        late = cases * np.minimum((span + 31) / max(whole, 1), 1) ** (cases - 1) < _TOO_RARE
        if late.any():
            warn(
                f"Entries in incidence {first_rows(self._grouping.texts[late], 'group')} cover "
                f"only part of the registry's period, {period}. If cases went unregistered in the "
                "rest, counts are too low: narrow the period with registry_start_date."
            )
        if self._intensity.names:
            return np.full(len(cases), period.end - period.start + 1)
        own = ((cases >= _CASES_FOR_OWN_SPAN) | late) & (span > 0)
        return np.where(own, span, period.end - period.start)


def _check_stratifier(values: pd.Series) -> None:
    if pd.api.types.is_float_dtype(values) and values.nunique() > 200:
        raise DataError(
            f"Column {values.name!r} is continuous, so it cannot stratify incidence. Cut it into "
            "bands, or leave it out: simulated cases take their covariates from the registry."
        )
    if values.isna().any():
        warn(
            f"Column {values.name!r} is missing in {first_rows(values.index[values.isna()])}; "
            "they form an incidence stratum of their own."
        )


class IncidenceResults(LabelledResults):
    """A fitted `PoissonIncidence`.

    Attributes
    ----------
    params : Series
        The log of each stratum's mean cases a year, then ``trend`` (per year) and the harmonics.
    glm : GLMResults or None
        With a trend or season, statsmodels' Poisson regression of the daily counts.
    llf, aic : float
        Of the point process, so comparable between fits with the same stratifiers.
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
        self.llf = float(self._cases @ np.log(self._cases / exposure) + relative - self.nobs)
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

    def predict(self, dates: Any) -> Floats:
        """The rate of all strata together, in cases a year, on each date."""
        frame = pd.DataFrame({"dates": [dates] if np.ndim(dates) == 0 else dates})
        day = days.column_days(frame, "dates", "dates", self.model._options.dayfirst)
        return self.rates["rate"].sum() * self._relative(day)

    def yearly(self, alpha: float = 0.05) -> pd.DataFrame:
        """Cases in each year from the registry's start; under half a year joins the year before.

        Returns
        -------
        DataFrame
            By first day: ``days``, ``cases``, those ``expected`` by the model, and the ``rate`` a
            year with its exact Poisson limits, ``lower`` and ``upper``.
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

    def test_homogeneity(self) -> HomogeneityTest:
        """Test the yearly counts against a constant rate; the p-value is NaN with one year."""
        table = self.yearly()
        expected = self.nobs * table["days"] / table["days"].sum()
        statistic, df = float(((table["cases"] - expected) ** 2 / expected).sum()), len(table) - 1
        return HomogeneityTest(statistic, df, float(stats.chi2.sf(statistic, df)))

    def plot(self, ax: Any = None) -> Any:
        """Draw yearly incidence against the fitted rate, and return the figure."""
        period = self.model._intensity.period
        dates = days.as_dates(np.linspace(period.start, period.end, 600))
        return plots.incidence(self.yearly(), pd.Series(self.predict(dates), index=dates), ax)

    def refit(self, data: Any) -> IncidenceResults:
        """The same model, fitted to other rows."""
        return fit_incidence(data=data, **vars(self.model._options))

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


def draw_arrivals(
    intensity: Intensity,
    params: Floats,
    rate: Floats,
    origin: float,
    timeframe: float,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """Rows and sorted times of new cases, where each row recurs at its own mean ``rate`` a day."""
    edges = np.r_[np.arange(0, timeframe), timeframe]
    relative = intensity.relative(params[None], origin + edges[:-1])[0]
    cumulative = np.r_[0, (relative * np.diff(edges)).cumsum()]
    rows = rng.permutation(np.repeat(np.arange(len(rate)), rng.poisson(rate * cumulative[-1])))
    return rows, np.interp(np.sort(rng.uniform(0, cumulative[-1], len(rows))), cumulative, edges)


def fit_incidence(formula: str, data: Any, **options: Any) -> IncidenceResults:
    """Fit a `PoissonIncidence`, which describes the options.

    Parameters
    ----------
    formula : str
        Such as ``"entrydate ~ sex"``.
    data : DataFrame

    Returns
    -------
    IncidenceResults
        With ``rates``, ``yearly()``, ``test_homogeneity()``, ``plot()`` and ``summary()``. It can
        be given to `prevalence` as ``inc_model``.
    """
    return PoissonIncidence(formula, data, **options).fit()
