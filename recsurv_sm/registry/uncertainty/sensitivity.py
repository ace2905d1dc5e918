"""The estimate under other assumptions about the years that the registry did not see."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.compute.parallel import run_tasks
from recsurv_sm.base.errors import DataError, FormulaError, collect_warnings
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import DOCUMENTED_ONLY, in_backticks
from recsurv_sm.registry.cases.cells import band_edges
from recsurv_sm.registry.cases.groups import CaseGroups
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.incidence.fitting import IncidenceOptions, IncidenceSample, fit_rates
from recsurv_sm.registry.incidence.model import PoissonIncidence
from recsurv_sm.registry.incidence.results import IncidenceResults, fit_of
from recsurv_sm.registry.models.case_models import CaseModels
from recsurv_sm.registry.models.counting import RegisteredCases
from recsurv_sm.registry.models.expected import ExpectedCases
from recsurv_sm.registry.models.incidence import BuiltInIncidence
from recsurv_sm.registry.models.survival import BuiltInSurvival, Survival
from recsurv_sm.registry.uncertainty.bootstrap import BootstrapVariance
from recsurv_sm.registry.uncertainty.inference import PrevalenceInference, SumVariance
from recsurv_sm.registry.uncertainty.influence import InfluenceVariance
from recsurv_sm.registry.uncertainty.tallies import Tallier, Tallies
from recsurv_sm.survival.parametric.curve import Background
from recsurv_sm.survival.parametric.dates import YEAR
from recsurv_sm.survival.parametric.inputs import HALF_A_DAY
from recsurv_sm.survival.parametric.life_table import UK_NAME
from recsurv_sm.survival.parametric.model import survreg

AS_FITTED = "as fitted"
FASTER_FALL = 0.03
POORER_SURVIVAL = 0.02
_YEARS_FOR_A_TREND = 2.9
# With more, the tasks run in turn unless n_jobs is given, since each needs much memory.
_MOST_ROWS_SIDE_BY_SIDE = 400_000
_COLUMNS = ["prevalence", "lower", "upper"]
_TIME, _STATUS = "survival time", "survival status"


@stored("prevalence_sensitivity", "table notes")
@dataclass(frozen=True)
class Sensitivity:
    """A row for each span and assumption, and what a reader must know of how they were made."""

    table: pd.DataFrame
    notes: tuple[str, ...]


@dataclass(frozen=True)
class SensitivityPlan:
    """All that the runs need, kept until they are asked for."""

    rows: RegistryRows
    models: CaseModels
    options: IncidenceOptions
    column: str
    mortality: Background | None
    level: float
    realised: bool
    n_jobs: int | None
    functions: Mapping[str, Any] = field(default_factory=dict)
    """The caller's own, which a formula leaves behind when it is sent to another process."""

    @classmethod
    def of(cls, rows: RegistryRows, models: CaseModels, *others: Any) -> SensitivityPlan:
        """With a copy of the columns that are read, which the caller may go on to change."""
        plan = cls(rows, models, *others)
        names = [plan.column, *models.survival.covars, *models.cells.columns]
        if isinstance(models.incidence, BuiltInIncidence):
            names += fit_of(models.incidence.model).sample.grouping.columns
        if isinstance(models.survival, BuiltInSurvival):
            design = models.survival.fitted.spec.design
            plan = replace(plan, functions=dict(design.objects))
            names += [*design.variables, *design.response_variables]
        if plan.mortality is not None:
            names += plan.mortality.columns
        frame = rows.frame[[name for name in dict.fromkeys(names) if name in rows.frame]]
        return replace(plan, rows=replace(rows, frame=frame))

    def run(self, as_fitted: pd.DataFrame) -> Sensitivity:
        """A task for each kind of survival model, which is fitted once for all its incidences."""
        n_rows = self.models.n_rows
        tables = {AS_FITTED: as_fitted[_COLUMNS]}
        notes: list[str] = []
        for found, said in run_tasks(
            _under_each_incidence,
            self,
            [True, False],
            n_jobs=self.n_jobs,
            label="Sensitivity",
            size=n_rows if n_rows < _MOST_ROWS_SIDE_BY_SIDE else 0,
        ):
            tables |= found
            notes += said
        table = pd.concat(tables, names=["assumption"]).swaplevel()
        by_span = np.arange(len(table)).reshape(len(tables), -1).T.ravel()
        return Sensitivity(table.iloc[by_span], tuple(dict.fromkeys(notes)))


def _under_each_incidence(
    plan: SensitivityPlan, with_life_table: bool
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    # What these fits would warn of in the data has been said of the user's own.
    with collect_warnings():
        try:
            rows, survival = _survival_model(plan, with_life_table)
            incidences, notes = _incidence_models(plan)
            tables = dict(_estimates(plan, rows, survival, incidences, with_life_table))
        except (DataError, FormulaError) as error:
            kind = "with" if with_life_table else "without"
            return {}, [f"The range leaves out survival {kind} a life table. {error}"]
    is_uk = plan.mortality is not None and plan.mortality.life_table.name == UK_NAME
    own = plan.models.survival
    is_said = isinstance(own, BuiltInSurvival) and own.fitted.spec.curve.background is not None
    if with_life_table and is_uk and not is_said:
        notes.append(
            "The range uses the built-in life table, for the UK in 2009. For another place or "
            "time, pass life_table."
        )
    return tables, notes


def _estimates(
    plan: SensitivityPlan,
    rows: RegistryRows,
    survival: Survival,
    incidences: Mapping[str, IncidenceResults],
    with_life_table: bool,
) -> Iterator[tuple[str, pd.DataFrame]]:
    """One survival model under each incidence, and then made poorer under the last and lowest."""
    cells = replace(
        plan.models.cells, grouping=CaseGroups.of(rows.frame, []), bands=band_edges(None)
    )
    first = CaseModels.of(rows, cells, next(iter(incidences.values())), survival, plan.column)
    kinds = cast(BuiltInIncidence, first.incidence)
    registered, unseen = None, None
    if rows.vital is not None:
        registered = RegisteredCases(rows, rows.vital, cells, survival)
        unseen = ~cells.timeline.registered
    of_survival = survival.influence() if isinstance(survival, BuiltInSurvival) else None

    def estimate(model: IncidenceResults, poorer: float) -> pd.DataFrame:
        incidence = kinds.under(model)
        models = replace(first, incidence=incidence, poorer_survival=poorer)
        expected = ExpectedCases(models, incidence, unseen)
        tallier = Tallier(cells, models.n_rows, registered, models, expected)
        fitted = tallier.fitted()
        variance: SumVariance = BootstrapVariance(fitted, Tallies(*(part[:0] for part in fitted)))
        if isinstance(survival, BuiltInSurvival):
            variance = InfluenceVariance(tallier, fitted, expected, survival, of_survival)
        inference = PrevalenceInference(tallier, fitted, variance, plan.level, plan.realised)
        return inference.by_span()[_COLUMNS]

    label = "life table" if with_life_table else "no life table"
    for name, model in incidences.items():
        yield f"{name}, {label}", estimate(model, 0.0)
    if with_life_table:
        yield f"{name}, {label}, poorer survival", estimate(model, POORER_SURVIVAL)


def _incidence_models(plan: SensitivityPlan) -> tuple[dict[str, IncidenceResults], list[str]]:
    """Flat, on its trend, and falling faster into the past. Known counts and seasons stay."""
    rows, own = plan.rows, plan.models.incidence
    if isinstance(own, BuiltInIncidence):
        sample = fit_of(own.model).sample
    else:
        inside = rows.inside
        sample = IncidenceSample.of(
            plan.options, rows.frame[inside], rows.entry[inside], rows.period
        )
    trend, notes = sample.options.trend or True, []
    if trend is True and rows.period.end - rows.period.start < _YEARS_FOR_A_TREND * YEAR:
        trend = False
        notes.append("The registry is too short to show a trend, so the range allows for none.")
    flat = fit_rates(replace(sample, options=replace(sample.options, trend=False)))
    sloped = fit_rates(replace(sample, options=replace(sample.options, trend=trend)))
    faster = replace(sloped, intensity=replace(sloped.intensity, faster_fall=FASTER_FALL))
    fits = {
        "flat incidence": flat,
        "incidence on its trend": sloped,
        "incidence falling faster": faster,
    }
    if not trend:
        del fits["incidence on its trend"]
    models = {
        name: PoissonIncidence.from_state({"sample": fit.sample}) for name, fit in fits.items()
    }
    return {name: IncidenceResults(models[name], fit) for name, fit in fits.items()}, notes


def _survival_model(plan: SensitivityPlan, with_life_table: bool) -> tuple[RegistryRows, Survival]:
    """The user's own, if it is of that kind and sound. Otherwise one with the same covariates.

    With a life table, that has a piecewise excess hazard. Without, it has the user's distribution,
    but no cured fraction, which would then never die.
    """
    rows, own, mortality = plan.rows, plan.models.survival, plan.mortality
    options: dict[str, Any] = {"zero_time": HALF_A_DAY, "env": {}}
    if isinstance(own, BuiltInSurvival):
        spec = own.fitted.spec
        spec.design.objects.update(plan.functions)
        is_plain = spec.curve.background is None and not spec.is_cure
        if own.fitted.fit.converged and (spec.curve.is_relative if with_life_table else is_plain):
            return rows, own
        formula = spec.design.formula
        options["env"] = DOCUMENTED_ONLY if spec.design.documented_only else spec.design.objects
        if not with_life_table and own.fitted.fit.converged:
            knots = own.model.knots
            options |= {
                "dist": spec.curve.distribution.name,
                "knots": knots if len(knots) else None,
            }
    elif (with_times := _with_survival_times(rows, own)) is not None:
        rows = with_times
        terms = " + ".join(map(in_backticks, own.covars)) or "1"
        formula = f"Surv({in_backticks(_TIME)}, {in_backticks(_STATUS)}) ~ {terms}"
    elif with_life_table:
        raise DataError("It needs survival times, from death_column.")
    else:
        return rows, own
    if with_life_table:
        if mortality is None:
            raise DataError("It needs ages in years, from age_column.")
        options |= {"dist": "piecewise", "life_table": mortality.life_table}
        options |= {"age_column": mortality.age_column, "sex_column": mortality.sex_column}
        options |= {"incident_column": plan.column, "dayfirst": plan.options.dayfirst}
    fit = survreg(formula, rows.frame, **options)
    if not fit.converged:
        raise DataError("Its fit did not converge.")
    survival = BuiltInSurvival.just_fitted(fit, rows.frame, own.follow_up)
    complete = rows.frame[survival.covars].notna().all(axis=1).to_numpy()
    return replace(rows, usable=rows.usable & complete), survival


def _with_survival_times(rows: RegistryRows, survival: Survival) -> RegistryRows | None:
    """For a user's model: the rows with its times and statuses, or else with the dates' own."""
    if survival.follow_up is not None:
        time, status = survival.follow_up.time, survival.follow_up.status
    elif rows.vital is not None:
        time, status = rows.vital.last_day - rows.entry, rows.vital.died.astype(float)
    else:
        return None
    return replace(rows, frame=rows.frame.assign(**{_TIME: time, _STATUS: status}))
