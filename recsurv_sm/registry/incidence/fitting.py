"""The cases that a model of incidence is fitted to, and the fit on arrays."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, first_rows, warn
from recsurv_sm.base.schema import added, stored
from recsurv_sm.formula import require_column
from recsurv_sm.formula.language.terms import parse
from recsurv_sm.registry.cases import days
from recsurv_sm.registry.cases.days import Period
from recsurv_sm.registry.cases.groups import CaseGroups
from recsurv_sm.registry.incidence.earlier import EarlierCounts
from recsurv_sm.registry.incidence.intensity import Intensity
from recsurv_sm.survival.parametric.dates import YEAR

# The span of n entry dates is short of the time observed by about 2/n: 1% at this size.
_CASES_FOR_OWN_SPAN = 200
_TOO_RARE = 1e-5
_QUOTED = r"`(?:[^`\\]|\\.)+`"


@stored(
    "incidence_options",
    "formula trend season registry_start_date registry_end_date dayfirst earlier_counts",
    migrations=[added(earlier_counts=None)],
)
@dataclass(frozen=True)
class IncidenceOptions:
    """All that defines a `PoissonIncidence` but its data. A float ``trend`` is a given one."""

    formula: str
    trend: bool | float = False
    season: int = 0
    registry_start_date: Any = None
    registry_end_date: Any = None
    dayfirst: bool | None = None
    earlier_counts: pd.Series | None = None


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


@stored("incidence_sample", "options entry period grouping strata share_kept")
@dataclass(frozen=True)
class IncidenceSample:
    """The days of entry within the registry's period, and each case's stratum.

    ``share_kept`` is the share of the registry's rows that these are. Earlier counts are of all
    rows, so they are reduced alike.
    """

    options: IncidenceOptions
    entry: Floats
    period: Period
    grouping: CaseGroups
    strata: Ints
    share_kept: float = 1.0

    @classmethod
    def of(
        cls, options: IncidenceOptions, frame: pd.DataFrame, entry: Floats, period: Period
    ) -> IncidenceSample:
        """From rows whose dates have been read and checked already."""
        column, stratifiers = parse_incidence_formula(options.formula)
        if period.end - period.start < (YEAR - 2 if options.season else 1):
            need = "a year of entries for a season" if options.season else "entries on two days"
            raise DataError(f"Incidence needs {need}; {column!r} runs {period}.")
        if column in stratifiers:
            raise FormulaError(
                f"{column!r} is on both sides of the incidence formula. For a rate that changes "
                "with the date, pass trend=True to fit_incidence."
            )
        for name in stratifiers:
            _check_stratifier(require_column(frame, name, "a stratifier of incidence"))
        grouping = CaseGroups.of(frame, stratifiers)
        return cls(options, entry, period, grouping, grouping.encode(frame))

    @property
    def column(self) -> str:
        return parse_incidence_formula(self.options.formula)[0]

    @property
    def intensity(self) -> Intensity:
        trend = self.options.trend
        given = 0.0 if isinstance(trend, bool) else trend
        return Intensity(self.period, trend is True, self.options.season, given)

    def daily_regression(self) -> Any:
        """statsmodels' Poisson regression of the daily counts; None if no shape is fitted."""
        intensity = self.intensity
        if not intensity.names:
            return None
        from statsmodels.genmod.families import Poisson
        from statsmodels.genmod.generalized_linear_model import GLM

        day = (self.entry - self.period.start).astype(int)
        counts = pd.Series(np.bincount(day, minlength=len(intensity.daily)), name="cases")
        exog = pd.DataFrame(intensity.daily, columns=intensity.names)
        exog.insert(0, "Intercept", 1.0)
        offset = intensity.daily_offset if intensity.given_trend else None
        return GLM(counts, exog, family=Poisson(), offset=offset).fit()


@stored("incidence_fit", "sample intensity exposure shape shape_cov")
@dataclass(frozen=True)
class IncidenceFit:
    """Each stratum's days of exposure, and the parameters of the trend and season."""

    sample: IncidenceSample
    intensity: Intensity
    exposure: Floats
    shape: Floats
    shape_cov: Floats

    @property
    def title(self) -> str:
        intensity = self.intensity
        parts = ["trend"] * intensity.trend + ["season"] * bool(intensity.season)
        if intensity.given_trend:
            parts.insert(0, f"a given trend of {intensity.given_trend:g}")
        if intensity.earlier is not None:
            parts.append("earlier counts")
        kind = f"Poisson with {' and '.join(parts)}" if parts else "constant Poisson"
        return f"{kind}, {self.sample.options.formula}"

    def relative(self, day: Floats) -> Floats:
        """The rate on each day over its mean in the registry's period."""
        return np.broadcast_to(self.intensity.relative(self.shape[None], day)[0], day.shape)


def fit_rates(sample: IncidenceSample) -> IncidenceFit:
    """Estimate the rates."""
    shape, cov = np.empty(0), np.empty((0, 0))
    if (glm := sample.daily_regression()) is not None:
        # Not glm.bse, which changes the process's warning filters while it runs.
        variance = np.diag(glm.cov_params())
        if not glm.converged or not ((variance >= 0) & (variance < 1e6)).all():
            raise DataError(
                f"The dates in {sample.column!r} cannot support this trend or season. "
                "Are they rounded to the year?"
            )
        shape, cov = glm.params.to_numpy()[1:], glm.cov_params().to_numpy()[1:, 1:]
    exposure = _exposure(sample)
    intensity = sample.intensity
    if (counts := sample.options.earlier_counts) is not None:
        a_day = float((np.bincount(sample.strata) / exposure).sum()) / sample.share_kept
        intensity = replace(intensity, earlier=EarlierCounts.of(counts, sample.period, a_day))
        _check_join(counts, sample)
    return IncidenceFit(sample, intensity, exposure, shape, cov)


def _check_join(counts: pd.Series, sample: IncidenceSample) -> None:
    """Warn if the last earlier counts are unlike the registry's first, as of another population."""
    period = sample.period
    length = min(3 * YEAR, period.end - period.start + 1)
    first = np.sum(sample.entry < period.start + length) / sample.share_kept
    recent = counts[counts.index >= days.calendar_year(period.start) - 3]
    if not len(recent):
        return
    log_ratio = np.log((recent.sum() + 0.5) / len(recent) / ((first + 0.5) * YEAR / length))
    if abs(log_ratio) > np.log(1.3) + 3 * np.sqrt(1 / (recent.sum() + 0.5) + 1 / (first + 0.5)):
        warn(
            f"earlier_counts ends at about {recent.mean():,.0f} cases a year, and the registry "
            f"begins at {first * YEAR / length:,.0f}. They must be numbers of the same kind of "
            "case, in the same population."
        )


def _exposure(sample: IncidenceSample) -> Floats:
    """The days for which each stratum was observed."""
    period = sample.intensity.period
    by_stratum = pd.Series(sample.entry).groupby(sample.strata)
    cases, span = by_stratum.size().to_numpy(), (by_stratum.max() - by_stratum.min()).to_numpy()
    whole = np.ptp(sample.entry)
    # The chance of n uniform dates spanning so small a share r is about n r^(n - 1).
    late = cases * np.minimum((span + 31) / max(whole, 1), 1) ** (cases - 1) < _TOO_RARE
    if late.any():
        warn(
            f"Entries in incidence {first_rows(sample.grouping.texts[late], 'group')} cover "
            f"only part of the registry's period, {period}. If cases went unregistered in the "
            "rest, counts are too low: narrow the period with registry_start_date. If they "
            "went to other groups, as when a coding changes, the rates add up to too much: "
            "leave that column out of the incidence formula."
        )
    if not sample.intensity.is_constant:
        return np.full(len(cases), period.end - period.start + 1)
    own = ((cases >= _CASES_FOR_OWN_SPAN) | late) & (span > 0)
    # A given period can outlast the entries by more than chance, as when they are rounded.
    beyond = float(period.end - period.start - whole)
    beyond = beyond if beyond > days.longest_wait(sample.entry) else 0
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
