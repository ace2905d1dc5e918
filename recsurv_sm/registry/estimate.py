"""`prevalence`: check the arguments, fit the models, resample, and gather the result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.compute.parallel import Seed, one_blas_thread, seed_sequence
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame, caller_env
from recsurv_sm.registry import advice, assemble
from recsurv_sm.registry.cases import days, mismatch
from recsurv_sm.registry.cases.cells import Cells, Timeline, band_edges
from recsurv_sm.registry.cases.counting import RegisteredCases
from recsurv_sm.registry.cases.repeats import report_repeats
from recsurv_sm.registry.cases.vital_status import Deaths, check_times, known_deaths, vital_status
from recsurv_sm.registry.expected import ExpectedCases
from recsurv_sm.registry.incidence.model import PoissonIncidence
from recsurv_sm.registry.results import PrevalenceResults
from recsurv_sm.registry.simulated_cases import DrawnCases
from recsurv_sm.registry.uncertainty.bootstrap import Analysis, bootstrap, check_size
from recsurv_sm.registry.uncertainty.inference import Inference, check_population


@checks_options(advice=advice.PREVALENCE)
def prevalence(
    index: Any,
    num_years_to_estimate: float | Sequence[float],
    data: Any,
    *,
    inc_formula: str | None = None,
    inc_model: Any = None,
    surv_formula: str | None = None,
    surv_model: Any = None,
    dist: str = "weibull",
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
    lost: str = "alive",
    interval: str = "expected",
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
    index : date
        The index date, which may be in the future.
    num_years_to_estimate : number or list of numbers
    data : DataFrame
        The registry, with a row for each case.
    inc_formula : str, optional
        Constant incidence in each stratum: ``"entrydate ~ 1"`` or ``"entrydate ~ sex + region"``.
    inc_model : optional
        Instead, the result of `fit_incidence`, which can have a trend or a season; or your own
        model (see `validate_incidence_model`), with ``incident_column``.
    surv_formula : str, optional
        Such as ``"Surv(time, status) ~ age + sex"``, with times in days.
    surv_model : optional
        Instead, the result of `survreg` or `fixed_cure`, a fitted parametric model from lifelines,
        or your own (see `validate_survival_model`). Either model is fitted again to ``data``.
    dist : str
        The distribution for ``surv_formula``: any of `survreg`'s.
    population_size : number, or dict of numbers by group, optional
        Adds rates to the estimates.
    death_column : str, optional
        Dates of death; for the living, of last follow-up or missing. Without it nothing is counted.
    age_column : str or None
        Age at entry, in years.
    age_dead : float or None
        The age that no modelled case outlives.
    n_boot : int
        The number of resamples. With 0, only counts have intervals.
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
    cure_time, life_table, sex_column : optional
        Make the model of ``surv_formula`` a `fixed_cure`.
    by : str or list of str, optional
        Columns by which to give prevalence too, in ``by_group``.
    age_bands : list of int, optional
        Likewise by age on the index date, in bands that start at these ages.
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
        With ``estimates``, ``by_group``, ``counted``, ``pvalue``, ``simulated``, ``summary()``,
        ``plot()`` and ``plot_survival()``.
    """
    n_boot = checks.count("n_boot", n_boot, 0)
    _check_numbers(level, proportion, age_dead)
    check_choice("lost", lost, ["alive", "project"])
    check_choice("interval", interval, ["expected", "realised", "realized"])
    if interval != "expected" and death_column is None:
        raise DataError(f"interval={interval!r} starts from the cases counted: give death_column.")
    frame, population, root = as_frame(data), check_population(population_size), seed_sequence(seed)
    if isinstance(population, pd.Series) and by is None and age_bands is None:
        raise DataError("population_size is given by group, so name the groups: by or age_bands.")

    dates = registry_start_date, registry_end_date, dayfirst
    column, options, own = assemble.incidence_options(
        inc_formula, inc_model, incident_column, *dates
    )
    start, end, dayfirst = options.registry_start_date, options.registry_end_date, options.dayfirst
    entry = days.entry_days(frame, column, dayfirst)
    period = days.registry_period(entry, start, end, dayfirst)
    grace = days.chance_gap(entry) if end is None else 0
    timeline = Timeline.of(
        days.day_of(index, "index", dayfirst), num_years_to_estimate, period, grace
    )
    inside = days.rows_in_period(entry, period, frame.index, column)
    repeats = report_repeats(frame, entry, age_column)
    deaths = None if death_column is None else Deaths.read(frame, death_column, entry, dayfirst)

    cure = {"cure_time": cure_time, "life_table": life_table, "sex_column": sex_column}
    env = caller_env() if env is None else env
    assemble.check_survival_options(surv_formula, surv_model, dist, age_column, cure)
    whole, n_registered = frame, int(inside.sum())
    at_entry = np.zeros(len(frame), dtype=bool)
    if surv_formula is not None or surv_model is not None:
        response = assemble.survival_times(frame, surv_formula, surv_model, env)
        died = known_deaths(frame, deaths, status_column, response)
        at_entry = mismatch.died_at_entry(entry, deaths, died, response, timeline.index)
    left_out = mismatch.report_deaths_at_entry(frame.index[at_entry])
    if left_out:
        frame, entry, inside = frame[~at_entry], entry[~at_entry], inside[~at_entry]
        deaths = None if deaths is None else replace(deaths, day=deaths.day[~at_entry])
        if not inside.any():
            raise DataError("Every case in the registry's period died on the day of entry.")

    with one_blas_thread():
        survival = assemble.survival_model(
            frame, whole, surv_formula, surv_model, dist, age_column, cure, env
        )
        follow_up = None if survival is None else survival.follow_up
        if follow_up is not None:
            check_times(follow_up, entry, deaths, frame.index)
        if survival is None:
            assemble.require_only_counts(timeline, period, deaths)
        cells = Cells(timeline, assemble.grouping(frame, by), band_edges(age_bands), None, np.inf)
        limit = None if survival is None else age_dead
        if assemble.needs_ages(frame, age_column, limit, age_bands):
            cells = replace(cells, age_column=age_column, age_dead=limit or np.inf)
        usable, notes = assemble.usable_rows(frame, survival, cells, inside)

        vital, registered = None, None
        rows = cells, frame, inside, usable
        if deaths is not None:
            close = follow_up_end_date
            close = None if close is None else days.day_of(close, "follow_up_end_date", dayfirst)
            vital = vital_status(
                frame, entry, deaths, status_column, follow_up, close, timeline.index
            )
            registered = RegisteredCases(vital, entry, lost == "project", survival, *rows)
        notes += mismatch.report_mismatches(frame, survival, entry, vital, inside)
        cases: ExpectedCases | DrawnCases | None = None
        if survival is not None and own:
            cases = DrawnCases(inc_model, survival, *rows)
        elif survival is not None:
            incidence = PoissonIncidence._checked(
                options, frame[inside], entry[inside], period
            ).fit()
            if inc_model is not None and inc_model.nobs not in (incidence.nobs, n_registered):
                warn("inc_model was fitted to other rows, and has been fitted again to data.")
            cases = ExpectedCases(incidence, survival, *rows)

        analysis = Analysis(cells, len(frame), registered, cases)
        n_boot = 0 if cases is None else n_boot
        check_size(analysis, n_boot)
        seeds = root.spawn(n_boot)
        fitted = analysis.fitted()  # First: a user's model may share state with its refits.
        resampled, faults = bootstrap(analysis, seeds, n_jobs, progress)
        notes += assemble.report_failures(faults, own and cases is not None)
        inference = Inference.of(analysis, fitted, resampled, level, interval != "expected")
    notes = [*assemble.method_notes(inference, period, lost), *repeats, *left_out, *notes]
    observed = assemble.observed(frame, survival, cells, usable, entry, vital)
    n_cases = n_registered, len(whole) - n_registered, int(at_entry.sum())
    return PrevalenceResults(
        inference, period, n_cases, observed, seeds, faults, population, proportion, notes
    )


def _check_numbers(level: Any, proportion: Any, age_dead: Any) -> None:
    def number(value: Any) -> float:
        return value if pd.api.types.is_number(value) and not isinstance(value, bool) else np.nan

    for name, value, valid, wanted in (
        ("level", level, 0 < number(level) < 1, "between 0 and 1, such as 0.95"),
        ("proportion", proportion, 0 < number(proportion) < np.inf, "a number of people over 0"),
        ("age_dead", age_dead, age_dead is None or number(age_dead) > 0, "an age over 0, or None"),
    ):
        if not valid:
            raise DataError(f"{name} must be {wanted}, not {value!r}.")
