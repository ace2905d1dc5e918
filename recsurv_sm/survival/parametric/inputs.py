"""Read and check the data and options of a parametric survival model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.advice import ANY_MODEL
from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice, first_rows, refuse_rows, warn
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import build_design, structural_names
from recsurv_sm.formula.design import Design, Surv
from recsurv_sm.formula.two_formulas import on_common_rows
from recsurv_sm.numerics.aliasing import estimable_columns
from recsurv_sm.survival.parametric.cure import CURES, LINKS, Cure
from recsurv_sm.survival.parametric.curve import Background, ParametricCurve, PersonArrays
from recsurv_sm.survival.parametric.dates import YEAR
from recsurv_sm.survival.parametric.families import FAMILIES, FLEXSURV_NAMES, RoystonParmar
from recsurv_sm.survival.parametric.family import Family
from recsurv_sm.survival.parametric.life_table import LifeTable, as_life_table
from recsurv_sm.survival.parametric.likelihood import Lifetimes, Regressors
from recsurv_sm.survival.parametric.piecewise import Piecewise, excess_hazard_cuts
from recsurv_sm.survival.parametric.spec import SurvivalSample, SurvivalSpec, arrange

HALF_A_DAY = 0.5
_ROWS_FOR_KNOTS = 50_000
_YEARS_OUTSIDE_TABLE = 5
ADVICE = {
    "subset": ANY_MODEL["subset"],
    **dict.fromkeys(
        ("daily_survival", "population_data", "ratetable", "bhazard"), "Pass life_table=."
    ),
    **dict.fromkeys(("cluster", "id"), "Write cluster(id) in the formula."),
    "robust": 'Pass cov_type="robust" to survreg() or fit().',
    "offset": "Write offset(x) in the formula.",
    "entry": "Write Surv(entry, time, status) in the formula.",
    **dict.fromkeys(
        ("control", "init", "inits", "start_params", "maxiter", "iter_max", "method"),
        "That is not supported: the search chooses its own start, and has fixed limits.",
    ),
    **dict.fromkeys(("scale", "fixedpars"), "Fixing a parameter is not supported."),
    **dict.fromkeys(("distribution", "family"), "Pass dist=."),
    "anc": "That is not supported. In a cure model, latency= has the covariates of the uncured.",
    "mixture": "Pass cure='mixture' or cure='nonmixture'.",
    "k": "For a spline with k inner knots, pass dist='spline' and df=k + 1.",
    **dict.fromkeys(("cuts", "breaks"), "Pass knots=."),
}
"""What to say of the options that users of R's survival and flexsurv are likely to pass."""


@stored(
    "survival_settings",
    "dist df knots cure link latency cure_time life_table age_column sex_column zero_time missing "
    "engine weights incident_column dayfirst",
)
@dataclass(frozen=True)
class SurvivalSettings:
    """The options of a `ParametricSurvival`, from which it can be fitted to other rows."""

    dist: str = "weibull"
    df: int | None = None
    knots: Sequence[float] | None = None
    cure: str | None = None
    link: str = "logistic"
    latency: str = "1"
    cure_time: float | None = None
    life_table: LifeTable | None = None
    age_column: str = "age"
    sex_column: str | None = "sex"
    zero_time: float | None = None
    missing: str = "drop"
    engine: str | None = None
    weights: str | Floats | None = None
    incident_column: str = "entrydate"
    dayfirst: bool | None = None


def read_model(
    formula: str, frame: pd.DataFrame, settings: SurvivalSettings, env: Mapping[str, Any]
) -> tuple[SurvivalSpec, SurvivalSample, Design]:
    """The model and its checked data."""
    family = _choose_family(settings)
    background = _choose_background(frame, settings)
    curve = ParametricCurve(family, background)
    sex: Ints
    age, sex, year = np.zeros(len(frame)), np.zeros(len(frame), dtype=np.int8), None
    extras = {"weights": settings.weights}
    if background is not None:
        age, sex, year = background.read(frame)
        if curve.is_relative:  # A row with a gap has no expected mortality, and is dropped.
            extras[f"{background.age_column}"] = age
            extras[f"{background.sex_column}"] = np.where(sex < 0, np.nan, sex)
            extras[f"{background.incident_column}"] = year
    design, uncured = _build_designs(formula, frame, settings, extras, env)
    rows = design.rows

    latency = None if uncured is None else uncured.exog
    exog, cure = arrange(settings.cure is not None, design.exog, latency)
    data = _read_lifetimes(design, Regressors(exog, cure, design.offset), settings.zero_time)
    used = data.is_used
    is_estimable = tuple(estimable_columns(x if used.all() else x[used]) for x in (exog, cure))
    regressors = data.regressors
    if not all(part.all() for part in is_estimable):
        regressors = Regressors(exog[:, is_estimable[0]], cure[:, is_estimable[1]], design.offset)
    people = PersonArrays(regressors, age[rows], sex[rows], None if year is None else year[rows])
    data = replace(data, regressors=regressors)
    doubts = design.doubts + (uncured.doubts if uncured else ())
    if background is not None:
        doubts += _life_table_doubts(background, people, data.time)
        if curve.is_relative:
            data = replace(data, background=background.hazard(people, data.time))
    curve = ParametricCurve(_adapted(curve, data, people), background)

    spec = SurvivalSpec(design.spec, uncured.spec if uncured else None, curve, is_estimable)
    covariates = frame[spec.columns].take(rows) if design.dropped else frame[spec.columns]
    placed = people.age, people.sex, people.year
    sample = SurvivalSample(data, *placed, rows, covariates, len(frame), design.clusters, doubts)
    return spec, sample, design


def _choose_family(settings: SurvivalSettings) -> Family:
    name = FLEXSURV_NAMES.get(settings.dist, settings.dist)
    check_choice("dist", name, FAMILIES)
    check_choice("cure", settings.cure, [None, *CURES])
    check_choice("link", settings.link, LINKS)
    if settings.cure is None and (settings.latency != "1" or settings.link != "logistic"):
        raise DataError("latency and link belong to cure='mixture' or cure='nonmixture'.")
    if name == "spline":
        family = _spline(settings.df, settings.knots)
    elif name == "piecewise":
        family = _piecewise(settings.df, settings.knots)
    elif settings.df is not None or settings.knots is not None:
        raise DataError("df and knots belong to dist='spline' and dist='piecewise'.")
    else:
        family = FAMILIES[name]()
    return family if settings.cure is None else CURES[settings.cure](family, settings.link)


def _spline(df: int | None, knots: Sequence[float] | None) -> Family:
    if knots is None:
        check_choice("df", df, [None, *range(1, 11)])
        return RoystonParmar(int(df or 3))
    times = np.atleast_1d(np.asarray(knots, float))
    if df is not None or len(times) < 2 or not np.all(np.diff(times, prepend=0) > 0):
        raise DataError("knots are two or more increasing times over 0, and take the place of df.")
    return RoystonParmar(len(times) - 1, tuple(np.log(times).tolist()))


def _piecewise(df: int | None, knots: Sequence[float] | None) -> Family:
    if knots is None:
        check_choice("df", df, [None, *range(1, 21)])
        return Piecewise(None if df is None else int(df))
    times = np.atleast_1d(np.asarray(knots, float))
    if df is not None or not np.all(np.diff(times, prepend=0) > 0):
        raise DataError("knots are increasing times over 0, and take the place of df.")
    return Piecewise(cuts=tuple(times.tolist()))


def _adapted(curve: ParametricCurve, data: Lifetimes, people: PersonArrays) -> Family:
    """The family with its knots."""
    family, pieces, background = curve.family, curve.distribution, curve.background
    if isinstance(pieces, Piecewise):
        if len(pieces.knot_times) and pieces.knot_times[-1] >= data.time.max():
            raise DataError(
                f"The last of the knots, {pieces.knot_times[-1]:g}, is not before the end of "
                f"follow-up, {data.time.max():g}. Leave it out."
            )
        if background is not None and curve.is_relative and pieces == Piecewise():
            some = np.arange(0, len(data.time), max(len(data.time) // _ROWS_FOR_KNOTS, 1))
            since = np.zeros(len(some)) if data.start is None else data.start[some]

            def expected_by(cut: float) -> float:
                until = np.clip(cut, since, data.time[some])
                each = background.cumulative_hazard(people.take(some), since, until)
                return float(each.mean()) * len(data.time)

            pieces = Piecewise(cuts=excess_hazard_cuts(data.time, data.died, expected_by))
            family = replace(family, uncured=pieces) if isinstance(family, Cure) else pieces
    return family.adapted(data.time, data.died)


def _build_designs(
    formula: str,
    frame: pd.DataFrame,
    settings: SurvivalSettings,
    extras: Mapping[str, Any],
    env: Mapping[str, Any],
) -> tuple[Design, Design | None]:
    """The designs of the formula and of the latency, on the same rows."""
    build = partial(
        build_design,
        data=frame,
        intercept=True,
        engine=settings.engine,
        missing=settings.missing,
        env=env,
    )
    specials = ("cluster", "multiway", "offset")
    main = partial(build, formula, response="surv", specials=specials, extras=extras)
    latency = settings.latency.strip().removeprefix("~").strip()
    if latency == "1":
        return main(), None
    others = structural_names(formula)
    uncured = partial(build, f"~ {latency}", response="none", specials=(), dot_excludes=others)
    return on_common_rows(main, uncured)


def _read_lifetimes(design: Design, regressors: Regressors, zero_time: float | None) -> Lifetimes:
    response = cast(Surv, design.response)
    labels = design.index[design.rows]
    name = design.spec.response_names[-2]
    time, died = response.stop, response.status == 1
    if response.start is not None:
        problem = f"{design.spec.response_names[0]!r} is negative"
        refuse_rows(response.start < 0, labels, problem, "Times count from when risk begins.")
    if (instant := died & (time == 0)).any():
        fault = f"{name!r} is 0 for the deaths in {first_rows(labels[instant])}"
        if zero_time is None or not zero_time > 0:
            raise DataError(f"{fault}. Give them a short time, as with zero_time=0.5.")
        warn(f"{fault}; the survival model takes it as {zero_time:g}.")
        time = np.where(instant, zero_time, time)
    if not died.any():
        raise DataError(f"{design.spec.response_names[-1]!r} has no deaths to fit a model to.")
    if (weights := design.extras.get("weights")) is not None:
        refuse_rows(weights <= 0, labels, "The weight is not above 0", "Leave those rows out.")
    return Lifetimes(regressors, time, died, response.start, weights)


def _choose_background(frame: pd.DataFrame, settings: SurvivalSettings) -> Background | None:
    time, sex_column = settings.cure_time, settings.sex_column
    if time is None and settings.life_table is None:
        return None
    if time is not None and not (pd.api.types.is_number(time) and time > 0):
        raise DataError(f"cure_time must be a number of days over 0, not {time!r}.")
    table = as_life_table(settings.life_table)
    if list(table.curves) == ["overall"]:
        sex_column = None
    elif sex_column == "sex" and "sex" not in frame.columns:
        table.codes(None)
        warn(
            "There is no column 'sex', so the life table's rates are those of both sexes together. "
            "Name the column with sex_column, or pass sex_column=None."
        )
        sex_column = None
    dates = None if table.years is None else settings.incident_column
    cure_time = None if time is None else float(time)
    return Background(cure_time, table, settings.age_column, sex_column, dates, settings.dayfirst)


def _life_table_doubts(
    background: Background, people: PersonArrays, time: Floats
) -> tuple[str, ...]:
    """Warn if the times seem not to be days, or the table is of other years than the data."""
    doubts = []
    cure_time, longest = background.cure_time, time.max()
    if cure_time is None and longest < YEAR:
        doubts.append(
            f"With a life table, the survival times (up to {longest:g}) are taken as days. If they "
            "are in years or months, multiply them by 365.25 or 30.44."
        )
    if cure_time is not None and (longest < 28 or cure_time < max(28, min(longest / 10, 150))):
        doubts.append(
            f"cure_time ({cure_time:g}) and the survival times (up to {longest:g}) are both "
            "taken as days. If either is in years or months, multiply it by 365.25 or 30.44."
        )
    if people.year is not None and (years := background.life_table.years):
        first, last = np.nanmin(people.year), np.nanmax(people.year + time / YEAR)
        if max(years[0] - first, last - years[1] - 1) > _YEARS_OUTSIDE_TABLE:
            doubts.append(
                f"Follow-up runs from {int(first)} to {int(last)}, and the life table from "
                f"{years[0]} to {years[1]}. Its nearest year serves for the others."
            )
    for doubt in doubts:
        warn(doubt)
    return tuple(doubts)
