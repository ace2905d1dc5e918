"""The arguments of `prevalence`, checked and sorted by what they are for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.formula import in_backticks
from recsurv_sm.registry.cases.cells import Segments, band_edges, band_names, duration_starts
from recsurv_sm.registry.cases.days import Period, date_text, day_of
from recsurv_sm.registry.incidence.fitting import IncidenceOptions, parse_incidence_formula
from recsurv_sm.registry.incidence.results import IncidenceResults, fit_of
from recsurv_sm.registry.models.protocols import INCIDENCE_METHODS, require_methods
from recsurv_sm.registry.report import rates
from recsurv_sm.registry.report.tables import TableRequest
from recsurv_sm.survival.parametric.families import Dist
from recsurv_sm.survival.parametric.life_table import LifeTable
from recsurv_sm.survival.parametric.results import FittedSurvival, SurvivalResults


@dataclass(frozen=True)
class CaseColumns:
    """The registry's columns, and how its follow-up is read."""

    entry: str
    death: str | None
    status: str | None
    age: str | None
    sex: str | None
    id: str | None
    follow_up_end: Any
    project_lost: bool


@dataclass(frozen=True)
class YearsAsked:
    """The index dates as days, the spans, and the ways in which the living are divided."""

    indexes: list[float]
    years: pd.Index
    since: Floats
    by: str | Sequence[str] | None
    bands: Floats
    age_dead: float | None

    def timelines(self, period: Period, grace: float) -> list[Segments]:
        life = self.age_dead or np.inf
        return [
            Segments.of(day, self.years, period, grace, life, self.since) for day in self.indexes
        ]


@dataclass(frozen=True)
class SurvivalChoice:
    """A formula with its options, or a model, or neither."""

    formula: str | None
    model: Any
    dist: Dist
    cure_time: float | None
    life_table: LifeTable | None
    env: Mapping[str, Any]

    @property
    def is_given(self) -> bool:
        return self.formula is not None or self.model is not None

    def check(self, age_column: str | None) -> None:
        if self.formula is not None and self.model is not None:
            raise DataError("Give surv_formula or surv_model, not both.")
        if age_column is None and (self.cure_time is not None or self.life_table is not None):
            option = "life_table" if self.cure_time is None else "cure_time"
            raise DataError(f"{option} needs ages for the life table. Name them with age_column.")
        if self.formula is not None:
            return
        has_own = (
            isinstance(self.model, SurvivalResults)
            and FittedSurvival.of(self.model).spec.curve.background
        )
        unused = self.life_table is not None and (self.model is None or has_own)
        if self.dist != "weibull" or self.cure_time is not None or unused:
            raise DataError(
                "dist, cure_time and life_table describe the model of surv_formula. For a "
                "surv_model, give them to survreg or fixed_cure."
            )


def index_days(index: Any, dayfirst: bool | None) -> list[float]:
    """One date or several, as days."""
    given = list(index) if pd.api.types.is_list_like(index) else [index]
    days = [day_of(date, "index", dayfirst) for date in given]
    if not days:
        raise DataError("index is empty. Give a date, or a list of dates.")
    if again := [day for day in days if days.count(day) > 1]:
        raise DataError(f"index has {date_text(again[0])} more than once.")
    return days


def table_request(
    population_size: Any,
    standard_population: Any,
    proportion: float,
    since_diagnosis: Any,
    by: Any,
    age_bands: Any,
) -> tuple[TableRequest, Floats]:
    """What the tables need, and the edges of the bands of age."""
    population = rates.check_population(population_size)
    standard = rates.read_standard(standard_population)
    if age_bands is None and isinstance(standard, pd.Series):
        age_bands = standard.index.to_numpy()
    bands = band_edges(age_bands)
    if isinstance(population, pd.Series):
        if by is None and age_bands is None:
            raise DataError(
                "population_size is given by group, so name the groups: by or age_bands."
            )
        if age_bands is not None:
            population = rates.label_bands(population, bands, band_names(bands))
    shares = None
    if standard is not None:
        if len(bands) == 2 or not isinstance(population, pd.Series):
            raise DataError(
                "standard_population needs population_size for each band of age, as in "
                "age_bands=[50, 65], population_size={0: 6e5, 50: 2e5, 65: 2e5}."
            )
        shares = rates.standard_shares(standard, bands)
    return TableRequest(population, proportion, duration_starts(since_diagnosis), shares), bands


def incidence_options(
    formula: str | None, model: Any, column: str | None, start: Any, end: Any, dayfirst: bool | None
) -> tuple[str, IncidenceOptions]:
    """The column of entry dates, and the options of incidence."""
    if formula is not None and model is not None:
        raise DataError("Give inc_formula or inc_model, not both.")
    own = model is not None and not isinstance(model, IncidenceResults)
    if own:
        require_methods(model, "inc_model", INCIDENCE_METHODS)
    if isinstance(model, IncidenceResults):
        options = fit_of(model).sample.options
    elif formula is None and column is None:
        other = "" if own else ", or give inc_formula, such as 'entrydate ~ 1'"
        raise DataError(f"Name the column of entry dates with incident_column{other}.")
    else:
        options = IncidenceOptions(
            f"{in_backticks(str(column))} ~ 1" if formula is None else formula
        )
    named = parse_incidence_formula(options.formula)[0]
    if column is not None and column != named:
        raise DataError(f"incident_column is {column!r}, but the incidence formula has {named!r}.")
    given = {"registry_start_date": start, "registry_end_date": end, "dayfirst": dayfirst}
    return named, replace(options, **{k: v for k, v in given.items() if v is not None})


def check_numbers(level: Any, proportion: Any, age_dead: Any) -> None:
    def number(value: Any) -> float:
        return value if pd.api.types.is_number(value) and not isinstance(value, bool) else np.nan

    for name, value, valid, wanted in (
        ("level", level, 0 < number(level) < 1, "between 0 and 1, such as 0.95"),
        ("proportion", proportion, 0 < number(proportion) < np.inf, "a number of people over 0"),
        ("age_dead", age_dead, age_dead is None or number(age_dead) > 0, "an age over 0, or None"),
    ):
        if not valid:
            raise DataError(f"{name} must be {wanted}, not {value!r}.")
