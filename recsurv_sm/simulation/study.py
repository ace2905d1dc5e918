"""Running a grid of simulated cohorts through several methods."""

from __future__ import annotations

import hashlib
import inspect
import itertools
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from recsurv_sm.base import checks
from recsurv_sm.base.compute.parallel import Seed, run_tasks, seed_sequence
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.version import __version__
from recsurv_sm.results.base import check_alpha
from recsurv_sm.simulation.cohort import POPULATION_ADVICE, cohort_settings, simulate_cohort
from recsurv_sm.simulation.ledger import Cell, Ledger, open_ledger, read_ledger
from recsurv_sm.simulation.methods import (
    Method,
    as_method,
    describe,
    is_outdated,
    reference_for,
    try_fit,
)
from recsurv_sm.simulation.population import Population
from recsurv_sm.simulation.published import as_population
from recsurv_sm.simulation.results import StudyResults

_ADVICE = {
    **POPULATION_ADVICE,
    **dict.fromkeys(("nsim", "n_sim", "reps", "n_reps"), "Pass replicates=."),
    **dict.fromkeys(
        ("m", "frailty", "imputer", "max_episode", "time_scale"),
        'That belongs to each method, as in methods=["history:gap:m=10"], or to Method().',
    ),
}


@dataclass(frozen=True)
class _StudyPlan:
    """What all tasks share."""

    settings: dict[str, Any]
    populations: dict[str, Population]
    methods: dict[str, Method]


@dataclass(frozen=True)
class _Task:
    cell: Cell
    replicate: int
    methods: tuple[str, ...]


@checks_options(advice=_ADVICE)
def run_study(
    population: Any,
    methods: Any = ("CHFM.strata", "cmp", "cmp:gap"),
    *,
    n: int | Iterable[int] = 1000,
    follow_up: float | Iterable[float] | None = None,
    max_prior: float | Iterable[float] | None = None,
    share_prior: float | Iterable[float] = (0.1, 0.3, 0.5, 1.0),
    clock: str | Iterable[str] = "calendar",
    frailty_variance: float | Iterable[float] = 0.0,
    replicates: int = 100,
    paired: bool = True,
    alpha: float = 0.05,
    seed: Seed = None,
    path: str | os.PathLike[str] | None = None,
    retry_failed: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> StudyResults:
    """Fit each method to many simulated cohorts, at each point of a grid.

    A cohort depends only on the seed, its own cell of the grid and its replicate number. So the
    answer is the same for any workers, and adding cells, methods or replicates leaves the rest
    unchanged.

    Parameters
    ----------
    population : Population, "package_paper", 1 to 6, or a list of them
        The populations to draw from.
    methods : list
        Each a `Method`, a method as text such as ``"ml"`` or ``"cmp:gap"``, an imputer, or a
        function of the cohort. A dict gives them names. The default is the papers' three.
    n, follow_up, max_prior, share_prior, clock, frailty_variance : value or list
        As in `simulate_cohort`. The grid is every combination.
    replicates : int, default 100
        Cohorts in each cell.
    paired : bool, default True
        Also fit each method's model with the true counts, and compare the two cohort by cohort.
    alpha : float, default 0.05
        One minus the level of the intervals.
    seed : int, optional
        By default the study file's, or else a new one, which the result keeps.
    path : str or path, optional
        A text file to which each cohort's fits are added as they finish. If it exists, only what
        it lacks is computed. It must have the same seed and ``alpha``, and the same meaning for
        each name of a population or method.
    retry_failed : bool, default False
        Compute again the fits that the file records as failed.
    n_jobs : int, optional
        Worker processes, or -1 for all cores. By default, as ``joblib.parallel_config`` says.
    progress : bool, optional
        Whether to show a bar on standard error. By default it appears if the study is slow.

    Returns
    -------
    StudyResults
        The cells, methods and replicates that were asked for. `load_study` gives all of a file.

    Notes
    -----
    A fit fails if it raises an error, or has no finite estimate and interval for some covariate.
    Failed fits are counted and left out of the averages. Fits that only warn are counted and stay
    in; the caution that an imputer can be biased is not counted, since a study measures that. The
    warnings of your own function or imputer are heard through a filter for the fit's thread alone.

    A file notices a change in your own function's code, and in the numbers and text that it takes
    from outside, but not in other objects or in what it calls. Except on Windows, it refuses a
    second study that writes at the same time.

    References
    ----------
    Morris TP, White IR, Crowther MJ (2019). Using simulation studies to evaluate statistical
    methods. Statistics in Medicine 38, 2074-2102.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> study = rs.run_study(3, ["CHFM.strata"], n=200, share_prior=0.5, replicates=2, seed=1)
    >>> study.summary_frame(by_term=False)["method"].tolist()
    ['CHFM.strata', 'true_counts']
    """
    replicates = checks.count("replicates", replicates)
    check_alpha(alpha)
    chosen = _populations(population)
    cells = _cells(chosen, n, follow_up, max_prior, share_prior, clock, frailty_variance)
    fitted = _methods(methods, paired)
    root = None if seed is None else seed_sequence(seed)
    with open_ledger(path) as ledger:
        _settle(ledger, root, float(alpha))
        _define(ledger, chosen, fitted)
        # Replicates are outermost, so that a study cut short has some of every cell.
        tasks = [
            _Task(cell, replicate, lacking)
            for replicate in range(replicates)
            for cell in cells
            if (lacking := _lacking(ledger, cell, replicate, fitted, retry_failed))
        ]
        _check_revisions(ledger, fitted, tasks)
        options: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "prefer": "processes"}
        plan = _StudyPlan(ledger.settings, chosen, fitted)
        answers = run_tasks(_analyse, plan, tasks, label="Cohorts", **options)
        for task, (size, fits) in zip(tasks, answers, strict=True):
            ledger.record(task.cell, task.replicate, size, fits)
    results = StudyResults(ledger, itertools.product(cells, range(replicates), fitted))
    _warn_of_failures(results)
    return results


@checks_options()
def load_study(path: str | os.PathLike[str]) -> StudyResults:
    """Read all the fits in a study file, whether it is finished, running or was killed.

    Parameters
    ----------
    path : str or path
        A file that `run_study` wrote. Reading it runs no code and changes nothing.

    Returns
    -------
    StudyResults
        The fits that the file holds so far.
    """
    ledger = read_ledger(path)
    if not ledger.fits:
        raise DataError(f"{path} holds no fits yet.")
    return StudyResults(ledger, ledger.fits)


def _several(argument: str, value: Any) -> list[Any]:
    single = isinstance(value, str) or not isinstance(value, Iterable)
    values = [value] if single else list(value)
    if not values:
        raise DataError(f"{argument} is empty: give at least one value.")
    return values


def _populations(population: Any) -> dict[str, Population]:
    if isinstance(population, Mapping):
        given = [as_population(each).replace(name=name) for name, each in population.items()]
    else:
        given = [as_population(each) for each in _several("population", population)]
    chosen: dict[str, Population] = {}
    for each in _several("population", given):
        if not each.effects:
            raise DataError(f"Population {each.name} has no effects for a study to estimate.")
        first = chosen.setdefault(each.name, each)
        if len({repr([p.to_dict(), p.follow_up, p.max_prior]) for p in (first, each)}) > 1:
            raise DataError(f"Two populations are named {each.name!r}. Give each its own name=.")
    return chosen


def _cells(populations: dict[str, Population], *arguments: Any) -> list[Cell]:
    axes = [_several(name, value) for name, value in zip(Cell._fields[1:], arguments, strict=True)]
    cells = (
        Cell(name, *cohort_settings(population, *point))
        for name, population in populations.items()
        for point in itertools.product(*axes)
    )
    return list(dict.fromkeys(cells))


def _methods(methods: Any, paired: bool) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        given = [Method(**vars(as_method(m)) | {"name": name}) for name, m in methods.items()]
    else:
        given = [as_method(method) for method in _several("methods", methods)]
    chosen: dict[str, Method] = {}
    for method in _several("methods", given) + [reference_for(m) for m in given if paired]:
        first = chosen.setdefault(method.name, method)
        # Two functions from one factory can differ in what a description cannot see.
        other_function = inspect.isfunction(method.model) and method.model is not first.model
        if other_function or describe(first) != describe(method):
            raise DataError(
                f"Two methods are named {method.name!r}. Give methods as a dict of names, or use "
                "Method(..., name=...)."
            )
    return chosen


def _settle(ledger: Ledger, root: np.random.SeedSequence | None, alpha: float) -> None:
    """Begin the record with the settings, or check them against those that it has."""
    versions = {"recsurv-sm": __version__, "numpy": np.__version__, "scipy": scipy.__version__}
    fresh = root or np.random.SeedSequence()
    settings = {
        "seed": np.asarray(fresh.entropy, dtype=object).tolist(),
        "spawn_key": list(fresh.spawn_key),
        "alpha": alpha,
    }
    if not ledger.settings:
        ledger.begin(json.loads(json.dumps(settings, default=int)) | {"versions": versions})
        return
    for key in settings if root else ["alpha"]:
        if ledger.settings.get(key) != settings[key]:
            raise DataError(
                f"The study in {ledger.path} has {key} {ledger.settings.get(key)}, not "
                f"{settings[key]}. Use the same {key}, or another file."
            )
    if (began := ledger.settings.get("versions", {}).get("recsurv-sm")) != __version__:
        warn(f"{ledger.path} was begun by recsurv-sm {began}; new fits come from {__version__}.")


def _define(ledger: Ledger, populations: dict[str, Population], methods: dict[str, Method]) -> None:
    definitions = [("method", name, describe(method)) for name, method in methods.items()]
    for name, population in populations.items():
        truth = {
            scale: [None if np.isnan(b) else b for b in population.log_hazard_ratios(scale)]
            for scale in ("counting", "gap")
        }
        definitions.append(("population", name, population.to_dict() | {"truth": truth}))
    for kind, name, definition in definitions:
        # An outdated method gets no new fits, and `_check_revisions` gives the reason.
        if not is_outdated(ledger.definitions[kind].get(name, definition)):
            ledger.check(kind, name, definition)
    for kind, name, definition in definitions:
        ledger.define(kind, name, definition)


def _check_revisions(ledger: Ledger, methods: dict[str, Method], tasks: list[_Task]) -> None:
    """Add no fits to those that another revision of the same method made."""
    wanted = {name for task in tasks for name in task.methods}
    for name in methods:
        if not is_outdated(ledger.definitions["method"][name]):
            continue
        said = f"The fits of {name!r} in {ledger.path} come from another version of that imputer"
        if name in wanted:
            raise DataError(
                f"{said}, whose numbers differ, so new fits cannot be added to them. Use another "
                f"file, or give the method another name, as in methods={{'{name}, new': {name!r}}}."
            )
        warn(f"{said}. Today's would give other numbers.")


def _lacking(
    ledger: Ledger, cell: Cell, replicate: int, methods: dict[str, Method], retry_failed: bool
) -> tuple[str, ...]:
    return tuple(
        name
        for name in methods
        if (fit := ledger.fits.get((cell, replicate, name))) is None
        or (retry_failed and "error" in fit)
    )


def _analyse(plan: _StudyPlan, task: _Task) -> tuple[list[int], dict[str, Any]]:
    """Draw one cohort and fit the methods to it. This runs in a worker."""
    settings, population = plan.settings, plan.populations[task.cell.population]
    arguments: dict[str, Any] = task.cell._asdict() | {"population": population.to_dict()}
    digest = hashlib.sha256(json.dumps(arguments, sort_keys=True).encode()).digest()
    key = (*settings["spawn_key"], int.from_bytes(digest[:16], "little"), task.replicate)
    for_cohort, for_fits = np.random.SeedSequence(settings["seed"], spawn_key=key).spawn(2)
    arguments["population"] = population
    cohort = simulate_cohort(**arguments, seed=for_cohort)
    seed = int(for_fits.generate_state(1)[0])
    fits = {
        name: try_fit(plan.methods[name], cohort, population, seed, settings["alpha"])
        for name in task.methods
    }
    return [len(cohort), int(cohort["status"].sum())], fits


def _warn_of_failures(results: StudyResults) -> None:
    failed = results.fits[results.fits["failed"]]
    if len(failed):
        method, error = failed[["method", "error"]].iloc[0]
        warn(
            f"{len(failed):,} of {len(results.fits):,} fits failed, and are left out of the "
            f"averages; problems() lists the reasons. The first, of {method}: {error}"
        )
