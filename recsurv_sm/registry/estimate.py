"""`prevalence`: check the arguments, fit the models, and estimate on each index date."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.compute.parallel import Seed, one_blas_thread, seed_sequence
from recsurv_sm.base.compute.progress import show_progress
from recsurv_sm.base.errors import DataError, check_choice, collect_warnings, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame, caller_env
from recsurv_sm.registry import advice, arguments
from recsurv_sm.registry.assemble import FittedRegistry, fit_registry
from recsurv_sm.registry.cases.cells import TallyCells, spans_of_years
from recsurv_sm.registry.incidence.fitting import IncidenceOptions, parse_incidence_formula
from recsurv_sm.registry.models.case_models import CaseModels
from recsurv_sm.registry.models.survival import BuiltInSurvival
from recsurv_sm.registry.report import notes
from recsurv_sm.registry.report.one_date import DateEstimate, ObservedCases
from recsurv_sm.registry.report.results import PrevalenceResults
from recsurv_sm.registry.report.tables import PrevalenceTables, TableRequest
from recsurv_sm.registry.uncertainty.bootstrap import (
    BootstrapVariance,
    bootstrap,
    check_resamples_fit,
)
from recsurv_sm.registry.uncertainty.inference import PrevalenceInference, SumVariance
from recsurv_sm.registry.uncertainty.influence import InfluenceVariance
from recsurv_sm.registry.uncertainty.sensitivity import SensitivityPlan
from recsurv_sm.registry.uncertainty.tallies import Tallier
from recsurv_sm.survival.parametric.families import Dist
from recsurv_sm.survival.parametric.life_table import as_life_table

_MOST_CASES_TO_RESAMPLE = 10_000


@dataclass(frozen=True)
class _Intervals:
    """The arguments that choose the intervals, and how they are worked out."""

    method: str
    level: float
    realised: bool
    n_boot: int
    root: np.random.SeedSequence
    n_jobs: int | None
    progress: bool | None


@checks_options(advice=advice.PREVALENCE)
def prevalence(
    index: Any,
    num_years_to_estimate: float | Literal["complete"] | Sequence[float | Literal["complete"]],
    data: Any,
    *,
    inc_formula: str | None = None,
    inc_model: Any = None,
    surv_formula: str | None = None,
    surv_model: Any = None,
    dist: Dist = "weibull",
    population_size: Any = None,
    death_column: str | None = None,
    age_column: str | None = "age",
    age_dead: float | None = 100,
    n_boot: int = 1000,
    seed: Seed = None,
    incident_column: str | None = None,
    status_column: str | None = None,
    registry_start_date: Any = None,
    registry_end_date: Any = None,
    follow_up_end_date: Any = None,
    cure_time: float | None = None,
    life_table: Any = None,
    sex_column: str | None = "sex",
    by: str | Sequence[str] | None = None,
    age_bands: Sequence[float] | None = None,
    since_diagnosis: Sequence[float] | None = None,
    standard_population: Any = None,
    id: str | None = None,
    method: Literal["auto", "bootstrap", "influence"] = "auto",
    lost: Literal["alive", "project"] = "alive",
    interval: Literal["expected", "realised", "realized"] = "expected",
    proportion: float = 100_000,
    level: float = 0.95,
    dayfirst: bool | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    env: Mapping[str, Any] | None = None,
) -> PrevalenceResults:
    """Estimate how many people diagnosed in the last n years are alive on a date.

    The cases that the registry saw are counted. Those from before it began, or after it closed,
    are estimated from a model of incidence and a model of survival.

    Parameters
    ----------
    index : date or list of dates
        The index date, which may be in the future. With a list, each table of the result gains a
        first level, ``index``.
    num_years_to_estimate : number or list of numbers
        ``"complete"`` or infinity gives complete prevalence: everyone who was ever diagnosed.
    data : DataFrame
        The registry, with a row for each case.
    inc_formula : str, optional
        Constant incidence in each stratum: ``"entrydate ~ 1"`` or ``"entrydate ~ sex + region"``.
    inc_model : optional
        Instead, the result of `fit_incidence`, which can have a trend, a season or earlier
        counts; or your own model (see `validate_incidence_model`), with ``incident_column``.
    surv_formula : str, optional
        Such as ``"Surv(time, status) ~ age + sex"``, with times in days. A covariate that follows
        from the date of entry, such as its year, is taken from each modelled case's own date.
    surv_model : optional
        Instead, the result of `survreg` or `fixed_cure`, a fitted parametric model from lifelines,
        or your own (see `validate_survival_model`). Either model is fitted again to ``data``.
    dist : str
        The distribution for ``surv_formula``: any of `survreg`'s.
    population_size : number, or dict of numbers by group, optional
        Adds rates to the estimates. A key is a value of ``by``, a band of age (its name or its
        first age), or a tuple of these. The sum is the population of the overall rate.
    death_column : str, optional
        Dates of death; for the living, of last follow-up or missing. Without it nothing is counted.
    age_column : str or None
        Age at entry, in years. It is taken as exact: add 0.5 to ages in completed years.
    age_dead : float or None
        The age that no modelled case outlives.
    n_boot : int
        The number of resamples. With 0 and no ``method``, only counts have intervals.
    seed : int, optional
        The same seed gives the same answer with any ``n_jobs``.
    incident_column : str, optional
        Dates of entry; by default the left side of ``inc_formula``.
    status_column : str, optional
        1 for a death, else 0. By default the survival model's status, or else a column ``status``.
    registry_start_date, registry_end_date : date, optional
        When cases were registered; by default from the first entry to the last. Rows outside
        this period inform only the survival model.
    follow_up_end_date : date, optional
        The day up to which deaths are recorded; by default the last date in the data. The living
        are projected from it to a later index date.
    cure_time : float, optional
        Makes the model of ``surv_formula`` a `fixed_cure`.
    life_table : LifeTable, DataFrame or path, optional
        Without ``cure_time``, makes the model of ``surv_formula`` one of relative survival. A
        ``surv_model`` without a table is checked against this one; by default, the UK's.
    sex_column : str or None
        For the life table. None uses its rows for both sexes together.
    by : str or list of str, optional
        Columns by which to give prevalence too, in ``by_group``.
    age_bands : list of int, optional
        Likewise by age on the index date, in bands that start at these ages.
    since_diagnosis : list of numbers, optional
        Years since diagnosis at which bands start, for the table ``since_diagnosis``.
    standard_population : {"europe", "world"}, dict or list, optional
        For the age-standardised rates in ``standardised``: the European standard of 2013, Segi's
        world standard, or numbers of people by band of age. It needs ``population_size`` by band.
    id : str, optional
        A column that identifies people. Each then counts once, from their first diagnosis.
    method : {"auto", "bootstrap", "influence"}
        How intervals are found. Influence values need no refitting. ``"auto"`` takes them above
        10,000 cases. Your own models, and fits without a proper maximum, need the bootstrap.
    lost : {"alive", "project"}
        Count the cases lost to follow-up as alive, as rprev does, or project them by the model.
    interval : {"expected", "realised"}
        Whether intervals are for the prevalence expected under the population's incidence and
        survival, or for the number of people who happen to be alive, given those counted.
    proportion : float
        Rates are per this many people.
    level : float
        The level of the intervals.
    dayfirst : bool, optional
        How to read dates such as ``03/04/2010``.
    n_jobs : int, optional
        The number of workers, or -1 for all cores.
    progress : bool, optional
        Show a progress bar; by default, once the work has proved long.
    env : dict, optional
        Variables and functions for ``surv_formula``; by default the caller's.

    Returns
    -------
    PrevalenceResults
        With ``estimates``, ``sensitivity``, ``summary()``, ``plot()`` and more.

    Notes
    -----
    A case is counted if it entered on or after the span's first day and before the index date, and
    had not died by then. For the times t before the index date that the registry does not cover,
    the estimate is::

        sum over cases i of the integral of  rate_i(t) S(t | x_i) dt,

    where case i, with all its covariates, recurs at its share of its stratum's incidence. It does
    not depend on the seed.

    A resample takes each row a Poisson(1) number of times, refits both models and counts again.
    The same variance is the sum over cases of ``(alive + own integral + gradient' V score)^2``,
    which is ``method="influence"``. The limits are those of a Poisson count, scaled to that
    variance. They assume that the models hold in the unseen years; ``sensitivity`` varies that.

    References
    ----------
    Crouch S, Smith A, Painter D, Li J, Roman E (2014). Determining disease prevalence from
    incidence and survival using simulation techniques. Cancer Epidemiology 38, 193-199.

    Capocaccia R, De Angelis R (1997). Estimating the completeness of prevalence based on cancer
    registry data. Statistics in Medicine 16, 425-440.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> registry = rs.simulate_registry(seed=1)
    >>> result = rs.prevalence(
    ...     "2020-01-01", [5, 20], registry,
    ...     inc_formula="entrydate ~ sex",
    ...     surv_formula="Surv(time, status) ~ age + sex",
    ...     dist="piecewise", life_table=rs.LifeTable.uk(),
    ...     death_column="eventdate", method="influence",
    ... )
    >>> result.estimates["counted"].tolist()
    [344, 537]
    """
    n_boot = checks.count("n_boot", n_boot, 0)
    arguments.check_numbers(level, proportion, age_dead)
    check_choice("lost", lost, ["alive", "project"])
    check_choice("method", method, ["auto", "bootstrap", "influence"])
    check_choice("interval", interval, ["expected", "realised", "realized"])
    realised = interval != "expected"
    if realised and death_column is None:
        raise DataError(f"interval={interval!r} starts from the cases counted: give death_column.")
    intervals = _Intervals(method, level, realised, n_boot, seed_sequence(seed), n_jobs, progress)
    frame = as_frame(data)
    request, bands = arguments.table_request(
        population_size, standard_population, proportion, since_diagnosis, by, age_bands
    )
    column, options = arguments.incidence_options(
        inc_formula, inc_model, incident_column, registry_start_date, registry_end_date, dayfirst
    )
    indexes = arguments.index_days(index, options.dayfirst)
    years = spans_of_years(num_years_to_estimate)
    asked = arguments.YearsAsked(indexes, years, request.since, by, bands, age_dead)
    columns = arguments.CaseColumns(
        entry=column,
        death=death_column,
        status=status_column,
        age=age_column,
        sex=sex_column,
        id=id,
        follow_up_end=follow_up_end_date,
        project_lost=lost == "project",
    )
    table = None if life_table is None else as_life_table(life_table)
    env = caller_env() if env is None else env
    choice = arguments.SurvivalChoice(surv_formula, surv_model, dist, cure_time, table, env)
    choice.check(age_column)

    with one_blas_thread(), show_progress("Prevalence", progress):
        fitted = fit_registry(frame, asked, columns, options, inc_model, choice)
        observed = ObservedCases.of(fitted.rows, fitted.survival, fitted.cells[0].grouping)
        with collect_warnings() as given:
            dates = [
                _estimate(fitted, cells, options, request, intervals, observed)
                for cells in fitted.cells
            ]
    for warning in {str(each): each for each in given}.values():
        warn(str(warning), type(warning))
    return PrevalenceResults(dates, pd.api.types.is_list_like(index))


def _estimate(
    registry: FittedRegistry,
    cells: TallyCells,
    options: IncidenceOptions,
    request: TableRequest,
    intervals: _Intervals,
    observed: ObservedCases | None,
) -> DateEstimate:
    """The prevalence on one index date."""
    rows, column = registry.rows, parse_incidence_formula(options.formula)[0]
    models, plan = None, None
    if registry.survival is not None:
        models = CaseModels.of(rows, cells, registry.incidence, registry.survival, column)
        kind = intervals.level, intervals.realised, intervals.n_jobs
        plan = SensitivityPlan.of(rows, models, options, column, registry.mortality, *kind)
    method, said = _choose_method(models, intervals)
    n_seeds = 0 if models is None else intervals.n_boot
    check_resamples_fit(n_seeds, cells.size if method == "bootstrap" else 0)
    seeds = seed_sequence(intervals.root).spawn(n_seeds)

    tallier = Tallier.of(rows, cells, models)
    fitted = tallier.fitted()  # First: a user's model may share state with its refits.
    variance: SumVariance
    faults = [""] * n_seeds
    if (
        method == "influence"
        and tallier.expected
        and isinstance(registry.survival, BuiltInSurvival)
    ):
        variance = InfluenceVariance(tallier, fitted, tallier.expected, registry.survival)
    else:
        resampled, faults = bootstrap(tallier, seeds, intervals.n_jobs, intervals.progress)
        said += notes.report_failures(faults, tallier.draws_cases)
        if tallier.draws_cases:
            fitted = fitted._replace(simulated=resampled.simulated.mean(axis=0, keepdims=True))
        variance = BootstrapVariance(fitted, resampled)

    inference = PrevalenceInference(tallier, fitted, variance, intervals.level, intervals.realised)
    tables = PrevalenceTables.of(inference, request)
    test = inference.fit_test()
    n_resamples = faults.count("") if method == "bootstrap" else None
    failed = notes.failed_checks(
        tallier, rows, tables.estimates, test, n_resamples, registry.mortality
    )
    return DateEstimate(
        index=cells.timeline.index,
        level=intervals.level,
        method=method,
        tables=tables,
        counts=registry.counts,
        n_alive=None if tallier.registered is None else len(tallier.registered.rows),
        fit_test=test,
        models=models,
        observed=observed,
        seeds={j + 1: seed for j, seed in enumerate(seeds) if not faults[j]},
        n_boot=n_seeds if method == "bootstrap" else 0,
        notes=(*notes.method_notes(inference, rows), *failed, *registry.notes, *said),
        plan=plan,
    )


def _choose_method(models: CaseModels | None, intervals: _Intervals) -> tuple[str, list[str]]:
    """The way to the variances, and a note if it is not the one that was asked for."""
    if models is None or intervals.method == "bootstrap":
        return "bootstrap", []
    survival = models.survival
    is_proper = isinstance(survival, BuiltInSurvival) and survival.fitted.fit.is_well_identified
    is_possible = is_proper and models.are_built_in
    if intervals.method == "auto":
        is_worth_it = models.n_rows > _MOST_CASES_TO_RESAMPLE and intervals.n_boot > 0
        return "influence" if is_possible and is_worth_it else "bootstrap", []
    if is_possible:
        return "influence", []
    reason = "the survival model is poorly identified"
    if not models.are_built_in:
        reason = "influence values need the package's own models"
    note = f"The intervals are from the bootstrap, because {reason}."
    warn(note)
    return "bootstrap", [note]
