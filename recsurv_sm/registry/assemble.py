"""The first half of `prevalence`: read and check the registry, and fit the models to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, collect_warnings, first_rows, refuse_rows, warn
from recsurv_sm.formula import require_column, survival_response
from recsurv_sm.registry.arguments import CaseColumns, SurvivalChoice, YearsAsked
from recsurv_sm.registry.cases import days, repeats
from recsurv_sm.registry.cases.cells import Segments, TallyCells
from recsurv_sm.registry.cases.days import Period, date_text
from recsurv_sm.registry.cases.groups import CaseGroups
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.cases.vital_status import (
    DeathDates,
    SurvivalTimes,
    check_times,
    known_deaths,
    vital_status,
)
from recsurv_sm.registry.incidence.fitting import IncidenceOptions, IncidenceSample
from recsurv_sm.registry.incidence.model import PoissonIncidence
from recsurv_sm.registry.incidence.results import IncidenceResults
from recsurv_sm.registry.models import mismatch
from recsurv_sm.registry.models.lifelines_model import adapt_lifelines
from recsurv_sm.registry.models.survival import (
    BuiltInSurvival,
    Survival,
    as_survival,
    lifelines_follow_up,
)
from recsurv_sm.registry.report.one_date import CaseCounts
from recsurv_sm.registry.uncertainty.life_table_check import reference_mortality
from recsurv_sm.survival.parametric.curve import Background
from recsurv_sm.survival.parametric.inputs import HALF_A_DAY
from recsurv_sm.survival.parametric.model import survreg
from recsurv_sm.survival.parametric.results import FittedSurvival, SurvivalResults

_MOST_GROUPS = 1000


@dataclass(frozen=True)
class FittedRegistry:
    """What all the index dates share. ``cells`` has an entry for each."""

    rows: RegistryRows
    cells: list[TallyCells]
    incidence: Any
    survival: Survival | None
    mortality: Background | None
    counts: CaseCounts
    notes: list[str]


@dataclass(frozen=True)
class _Cases:
    """The rows that are still in the analysis."""

    frame: pd.DataFrame
    entry: Floats
    deaths: DeathDates | None
    response: SurvivalTimes | None

    def keeping(self, rows: Bools) -> _Cases:
        if rows.all():
            return self
        deaths = self.deaths and replace(self.deaths, day=self.deaths.day[rows])
        return _Cases(
            self.frame[rows], self.entry[rows], deaths, self.response and self.response.take(rows)
        )


def fit_registry(
    frame: pd.DataFrame,
    asked: YearsAsked,
    columns: CaseColumns,
    options: IncidenceOptions,
    inc_model: Any,
    choice: SurvivalChoice,
) -> FittedRegistry:
    """Everything that does not depend on the index date."""
    dayfirst = options.dayfirst
    entry = days.entry_days(frame, columns.entry, dayfirst)
    period = days.registry_period(
        entry, options.registry_start_date, options.registry_end_date, dayfirst
    )
    grace = days.chance_gap(entry) if options.registry_end_date is None else 0
    timelines = asked.timelines(period, grace)
    n_rows_inside = int(days.rows_in_period(entry, period, frame.index, columns.entry).sum())
    deaths = (
        None if columns.death is None else DeathDates.read(frame, columns.death, entry, dayfirst)
    )
    whole = _Cases(frame, entry, deaths, _survival_times(frame, choice))

    people, notes = _one_row_each(whole, columns)
    cases, left_out = _without_deaths_at_entry(people, columns, choice, asked.indexes)
    inside = period.holds(cases.entry)
    if not inside.any():
        raise DataError(
            "Every case in the registry's period died on the day of entry, or entered before it."
        )
    n_inside = int(period.holds(people.entry).sum())
    counts = CaseCounts(
        period, n_inside, len(people.frame) - n_inside, len(people.frame) - len(cases.frame)
    )

    survival = _fit_survival(cases, [frame, people.frame], choice, columns, dayfirst)
    if survival is None:
        for timeline in timelines:
            _require_only_counts(timeline, period, deaths)
    elif survival.follow_up is not None:
        check_times(survival.follow_up, cases.entry, cases.deaths, cases.frame.index)
    cells = _cells(cases.frame, timelines[0], asked, columns, survival)
    rows, gaps = _registry_rows(cases, period, cells, survival, columns, asked, dayfirst)
    notes += [*left_out, *gaps]
    notes += mismatch.report_mismatches(rows.frame, survival, rows.entry, rows.vital, inside)

    incidence, mortality = inc_model, None
    if survival is not None:
        dates = columns.entry, dayfirst
        mortality = reference_mortality(
            rows.frame, survival, choice.life_table, columns.age, columns.sex, dates
        )
        if inc_model is None or isinstance(inc_model, IncidenceResults):
            sample = IncidenceSample.of(options, rows.frame[inside], rows.entry[inside], period)
            sample = replace(sample, share_kept=inside.sum() / n_rows_inside)
            incidence = PoissonIncidence.from_state({"sample": sample}).fit()
            if inc_model is not None and inc_model.nobs not in (
                incidence.nobs,
                n_inside,
                n_rows_inside,
            ):
                warn("inc_model was fitted to other rows, and has been fitted again to data.")
    by_date = [replace(cells, timeline=timeline) for timeline in timelines]
    return FittedRegistry(rows, by_date, incidence, survival, mortality, counts, notes)


def _one_row_each(cases: _Cases, columns: CaseColumns) -> tuple[_Cases, list[str]]:
    """Each person's first diagnosis, if there are identifiers."""
    if columns.id is None:
        return cases, repeats.report_repeats(cases.frame, cases.entry, columns.age)
    is_first, person = repeats.first_diagnoses(cases.frame, columns.id, cases.entry)
    if is_first.all():
        return cases, []
    died = known_deaths(cases.frame, cases.deaths, columns.status, cases.response)
    repeats.check_fates(cases.frame.index, is_first, person, died)
    note = (
        f"Each person counts once, from their first diagnosis. That leaves out "
        f"{first_rows(cases.frame.index[~is_first])}."
    )
    return cases.keeping(is_first), [note]


def _without_deaths_at_entry(
    cases: _Cases, columns: CaseColumns, choice: SurvivalChoice, indexes: Sequence[float]
) -> tuple[_Cases, list[str]]:
    if not choice.is_given:
        return cases, []
    died = known_deaths(cases.frame, cases.deaths, columns.status, cases.response)
    for index in indexes:
        died = mismatch.died_at_entry(cases.entry, cases.deaths, died, cases.response, index)
    return cases.keeping(~died), mismatch.report_deaths_at_entry(cases.frame.index[died])


def _survival_times(frame: pd.DataFrame, choice: SurvivalChoice) -> SurvivalTimes | None:
    """The survival model's response, if it is known before the fit, which gives its warnings."""
    with collect_warnings():
        if choice.formula is not None:
            response = survival_response(choice.formula, frame, choice.env)
        elif isinstance(choice.model, SurvivalResults):
            response = FittedSurvival.of(choice.model).spec.response(frame)
        else:
            return lifelines_follow_up(adapt_lifelines(choice.model, frame), frame)
    return SurvivalTimes("time", response.stop, response.status)


def _fit_survival(
    cases: _Cases,
    wholes: Sequence[pd.DataFrame],
    choice: SurvivalChoice,
    columns: CaseColumns,
    dayfirst: bool | None,
) -> Survival | None:
    survival: Survival
    if choice.formula is not None:
        fit = survreg(
            choice.formula,
            cases.frame,
            choice.dist,
            cure_time=choice.cure_time,
            life_table=choice.life_table,
            age_column=str(columns.age),
            sex_column=columns.sex,
            incident_column=columns.entry,
            dayfirst=dayfirst,
            zero_time=HALF_A_DAY,
            env=choice.env,
        )
        response = cases.response and replace(cases.response, name=fit.model.endog_names)
        survival = BuiltInSurvival.just_fitted(fit, cases.frame, response)
    elif choice.model is not None:
        survival = as_survival(choice.model, cases.frame, wholes, choice.env)
    else:
        return None
    # Registries often have 1 for dead and 2 for alive.
    if isinstance(survival, BuiltInSurvival) and (note := survival.fitted.spec.design.status_note):
        warn(note)
    return survival


def _cells(
    frame: pd.DataFrame,
    timeline: Segments,
    asked: YearsAsked,
    columns: CaseColumns,
    survival: Survival | None,
) -> TallyCells:
    cells = TallyCells(timeline, _grouping(frame, asked.by), asked.bands, None, np.inf)
    limit = None if survival is None else asked.age_dead
    if _needs_ages(frame, columns.age, limit, len(asked.bands) > 2):
        cells = replace(cells, age_column=columns.age, age_dead=limit or np.inf)
    has_life_table = isinstance(survival, BuiltInSurvival) and survival.fitted.spec.curve.background
    if np.inf in asked.years and cells.age_dead == np.inf and not has_life_table:
        raise DataError(
            "Complete prevalence needs an end to life: ages from age_column, with age_dead or a "
            "life table. Otherwise give a number of years."
        )
    return cells


def _registry_rows(
    cases: _Cases,
    period: Period,
    cells: TallyCells,
    survival: Survival | None,
    columns: CaseColumns,
    asked: YearsAsked,
    dayfirst: bool | None,
) -> tuple[RegistryRows, list[str]]:
    frame, entry, inside = cases.frame, cases.entry, period.holds(cases.entry)
    usable, notes = _usable_rows(frame, survival, cells, inside)
    vital = None
    if cases.deaths is not None:
        end = columns.follow_up_end
        end = None if end is None else days.day_of(end, "follow_up_end_date", dayfirst)
        follow_up = None if survival is None else survival.follow_up
        vital = vital_status(
            frame, entry, cases.deaths, columns.status, follow_up, end, max(asked.indexes)
        )
    return RegistryRows(frame, entry, period, inside, usable, vital, columns.project_lost), notes


def _require_only_counts(timeline: Segments, period: Period, deaths: DeathDates | None) -> None:
    """Refuse to go on without a survival model, unless every span can be counted."""
    if deaths is None:
        raise DataError("Give death_column to count cases, surv_formula to model them, or both.")
    if (beyond := (timeline.within & ~timeline.registered).any(axis=1)).any():
        years = timeline.years[beyond][0]
        span = "All the" if years == np.inf else f"{years:g}"
        raise DataError(
            f"{span} years before {date_text(timeline.index)} reach outside "
            f"the registry's period, {period}. Give surv_formula or surv_model to estimate the "
            "other cases, or correct the period with registry_start_date and registry_end_date."
        )


def _grouping(frame: pd.DataFrame, by: str | Sequence[str] | None) -> CaseGroups:
    names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [str(by)]
    for name in names:
        require_column(frame, name, "by")
    groups = CaseGroups.of(frame, list(dict.fromkeys(names)))
    if len(groups) > min(_MOST_GROUPS, max(len(frame) / 2, 10)):
        raise DataError(
            f"by={by!r} makes {len(groups):,} groups. Cut continuous columns into bands; for age "
            "on the index date, use age_bands."
        )
    return groups


def _needs_ages(
    frame: pd.DataFrame, column: str | None, age_dead: float | None, has_bands: bool
) -> bool:
    """Whether ages play a part. A registry may lack them, at the price of a warning."""
    if has_bands and column is None:
        raise DataError("age_bands needs ages at entry. Name them with age_column.")
    if not has_bands and (column is None or age_dead is None):
        return False
    if not has_bands and column == "age" and column not in frame.columns:
        warn(
            f"There is no column 'age', so modelled cases can live past age_dead ({age_dead:g}). "
            "Name the column with age_column, or pass age_dead=None."
        )
        return False
    return True


def _usable_rows(
    frame: pd.DataFrame, survival: Survival | None, cells: TallyCells, inside: Bools
) -> tuple[Bools, list[str]]:
    """The rows that a modelled case can be like, and notes on what the models leave out."""
    if survival is None:
        return np.ones(len(frame), dtype=bool), []
    gaps, notes = frame[survival.covars].isna(), []
    if cells.age_column is not None:
        ages = cells.ages(frame)
        gaps[cells.age_column] = np.isnan(ages)
        if 2 * np.sum(ages >= cells.age_dead) > len(ages):
            warn(
                f"Most cases were older at entry than age_dead ({cells.age_dead:g}), the age by "
                "which every modelled case has died. Both are in years."
            )
    usable = ~gaps.any(axis=1).to_numpy()
    if isinstance(survival, BuiltInSurvival):
        refuse_rows(
            usable & inside & ~survival.lifetimes.regressors.is_complete,
            frame.index,
            "A term of the survival formula has no value, though its columns do,",
            "Make it cover every case, as by widening the breaks of cut().",
        )
    if not usable.all():
        missing = first_rows([repr(name) for name in gaps.columns[gaps.any()]], "column")
        fault = f"There are missing values in {missing}, in {first_rows(frame.index[~usable])}."
        if not (usable & inside).any():
            raise DataError(f"{fault} No case is left for the simulated ones to be like.")
        notes.append(
            f"{fault} These cases are counted and add to incidence; modelled cases take their "
            "covariates from the others."
        )
        warn(notes[0])
    follow_up = survival.follow_up
    if follow_up and (unknown := np.isnan(follow_up.time + follow_up.status)).any():
        rows = first_rows(frame.index[unknown])
        notes.append(f"The survival model leaves out {rows}, with no time or status.")
    return usable, notes
