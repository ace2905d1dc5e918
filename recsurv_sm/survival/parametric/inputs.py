"""Read and check the data and options of a parametric survival model."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, FormulaError, check_choice, first_rows, warn
from recsurv_sm.formula import build_design, require_column, structural_names
from recsurv_sm.formula.design import Design, Surv
from recsurv_sm.formula.two_formulas import on_common_rows
from recsurv_sm.registry.cases.days import ages_in_years
from recsurv_sm.survival.parametric.cure import CURES, LINKS
from recsurv_sm.survival.parametric.curve import FixedCure
from recsurv_sm.survival.parametric.families import FAMILIES, FLEXSURV_NAMES, Family, RoystonParmar
from recsurv_sm.survival.parametric.life_table import as_life_table


def choose_family(
    dist: str, df: int | None, knots: Any, cure: str | None, link: str, latency: str
) -> Family:
    name = FLEXSURV_NAMES.get(dist, dist)
    check_choice("dist", name, FAMILIES)
    check_choice("cure", cure, [None, *CURES])
    check_choice("link", link, LINKS)
    if name != "spline" and (df is not None or knots is not None):
        raise DataError("df and knots belong to dist='spline'.")
    if cure is None and (latency != "1" or link != "logistic"):
        raise DataError("latency and link belong to cure='mixture' or cure='nonmixture'.")
    family = _spline(df, knots) if name == "spline" else FAMILIES[name]()
    return family if cure is None else CURES[cure](family, link)


def _spline(df: int | None, knots: Any) -> Family:
    if knots is None:
        check_choice("df", df, [None, *range(1, 11)])
        return RoystonParmar(int(df or 3))
    times = np.atleast_1d(np.asarray(knots, float))
    if df is not None or len(times) < 2 or not np.all(np.diff(times, prepend=0) > 0):
        raise DataError("knots are two or more increasing times over 0, and take the place of df.")
    return RoystonParmar(len(times) - 1, tuple(np.log(times).tolist()))


def build_designs(
    formula: str, latency: str, frame: pd.DataFrame, missing: Any, engine: Any, env: Any
) -> tuple[Design, Design | None]:
    """The designs of the formula and of the latency, on the same rows."""
    options = {"intercept": True, "engine": engine, "missing": missing, "env": env, "specials": ()}
    main = partial(build_design, formula, frame, response="surv", **options)
    latency = latency.strip().removeprefix("~").strip()
    if latency == "1":
        return main(), None
    options["dot_excludes"] = structural_names(formula)
    uncured = partial(build_design, f"~ {latency}", frame, response="none", **options)
    return on_common_rows(main, uncured)


def read_follow_up(design: Design, zero_time: float | None) -> tuple[Floats, Bools]:
    response, labels = design.response, design.index[design.rows]
    if not isinstance(response, Surv) or response.start is not None:
        raise FormulaError("A parametric model takes Surv(time, status), without a start time.")
    time, died, name = response.stop, response.status == 1, design.spec.response_names[0]
    if (time < 0).any():
        raise DataError(
            f"{name!r} is negative in {first_rows(labels[time < 0])}: death or last follow-up "
            "comes before entry. Correct those rows."
        )
    if (instant := died & (time == 0)).any():
        fault = f"{name!r} is 0 for the deaths in {first_rows(labels[instant])}"
        if zero_time is None or not zero_time > 0:
            raise DataError(f"{fault}. Give them a short time, as with zero_time=0.5.")
        warn(f"{fault}; the survival model takes it as {zero_time:g}.")
        time = np.where(instant, zero_time, time)
    if not died.any():
        raise DataError(f"{design.spec.response_names[-1]!r} has no deaths to fit a model to.")
    return time, died


def choose_fixed_cure(
    frame: pd.DataFrame, time: Any, life_table: Any, age_column: str, sex_column: str | None
) -> FixedCure | None:
    if time is None:
        if life_table is not None:
            raise DataError("life_table is used only after a cure_time. Give that too.")
        return None
    if not (pd.api.types.is_number(time) and time > 0):
        raise DataError(f"cure_time must be a number of days over 0, not {time!r}.")
    table = as_life_table(life_table)
    if list(table.curves) == ["overall"]:
        sex_column = None
    elif sex_column == "sex" and "sex" not in frame.columns:
        table.codes(None)
        warn(
            "There is no column 'sex', so the cured have the mortality of both sexes together. "
            "Name the column with sex_column, or pass sex_column=None."
        )
        sex_column = None
    return FixedCure(float(time), table, age_column, sex_column)


def check_cure_time(cure_time: float, time: Floats) -> None:
    if time.max() < 28 or cure_time < max(28, min(time.max() / 10, 150)):
        warn(
            f"cure_time ({cure_time:g}) and the survival times (up to {time.max():g}) are both "
            "taken as days. If either is in years or months, multiply it by 365.25 or 30.44."
        )


def age_and_sex(frame: pd.DataFrame, tail: FixedCure | None) -> tuple[Floats, Any]:
    if tail is None:
        return np.zeros(len(frame)), np.zeros(len(frame), dtype=np.int8)
    age = ages_in_years(frame, tail.age_column)
    if tail.sex_column is None:
        return age, np.repeat(tail.life_table.codes(None), len(frame))
    sex = require_column(frame, tail.sex_column, "sex_column")
    return age, tail.life_table.codes(sex, tail.sex_column)
