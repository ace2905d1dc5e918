"""Incidence as a Poisson process: constant in each stratum, or with a shared trend and season."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, FormulaError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame, require_column
from recsurv_sm.formula.language.terms import parse
from recsurv_sm.registry import advice
from recsurv_sm.registry.cases import days
from recsurv_sm.registry.cases.days import YEAR, Period
from recsurv_sm.registry.cases.groups import Grouping
from recsurv_sm.registry.incidence.intensity import Intensity
from recsurv_sm.registry.incidence.results import IncidenceResults

# The span of n entry dates is short of the time observed by about 2/n: 1% at this size.
_CASES_FOR_OWN_SPAN = 200
_TOO_RARE = 1e-5
_QUOTED = r"`(?:[^`\\]|\\.)+`"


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
    sides = re.findall(rf"(?:{_QUOTED}|[^~])+", formula) if isinstance(formula, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(
            f"An incidence formula is like 'entrydate ~ 1' or 'entrydate ~ sex', not {formula!r}."
        )
    right = re.sub(r"\b(?:strata|factor|as\.factor|C)\(([^()]*)\)", r"\1", sides[1])
    terms = [term.strip() for term in re.findall(rf"(?:{_QUOTED}|[^+*:,`])+", right)]
    strata = dict.fromkeys(_name(term) for term in terms if term != "1")
    return _name(sides[0].strip()), list(strata)


def _name(term: str) -> str:
    return parse(f"~ {term}")[1].text if re.fullmatch(_QUOTED, term) else term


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

    @checks_options(advice=advice.INCIDENCE)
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
    @checks_options(__init__, advice=advice.INCIDENCE)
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
        if self.incident_column in stratifiers:
            raise FormulaError(
                f"{self.incident_column!r} is on both sides of the incidence formula. For a rate "
                "that changes with the date, pass trend=True to fit_incidence."
            )
        for name in stratifiers:
            _check_stratifier(require_column(frame, name, "a stratifier of incidence"))
        self._grouping = Grouping.of(frame, stratifiers)
        self._strata = self._grouping.encode(frame)

    @checks_options(advice=advice.INCIDENCE)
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
            # Not glm.bse, which changes the process's warning filters while it runs.
            variance = np.diag(glm.cov_params())
            if not glm.converged or not ((variance >= 0) & (variance < 1e6)).all():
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
                "rest, counts are too low: narrow the period with registry_start_date. If they "
                "went to other groups, as when a coding changes, the rates add up to too much: "
                "leave that column out of the incidence formula."
            )
        if self._intensity.names:
            return np.full(len(cases), period.end - period.start + 1)
        own = ((cases >= _CASES_FOR_OWN_SPAN) | late) & (span > 0)
        # A given period can outlast the entries by more than chance, as when they are rounded.
        beyond = float(period.end - period.start - whole)
        beyond = beyond if beyond > days.longest_wait(self._entry) else 0
        return np.where(own, span + beyond, period.end - period.start)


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


@checks_options(PoissonIncidence, advice=advice.INCIDENCE)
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
