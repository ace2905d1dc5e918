"""Hazard ratios: between new rows, and along one term of the formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, did_you_mean
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inputs import for_each_row
from recsurv_sm.cox.prediction import aliasing
from recsurv_sm.cox.prediction.new_rows import Encodings, NewRows, read_rows
from recsurv_sm.cox.prediction.pooling import CoxResult, combine, ratio_df
from recsurv_sm.survival import bands

_CURVE_POINTS = 101
_FEW_VALUES = 10
Contrast = tuple[Floats, Floats]
"""Differences in the covariates, and in the offset."""


def ratio_table(
    result: CoxResult, contrasts: Sequence[Contrast], index: pd.Index, alpha: float
) -> pd.DataFrame:
    """The hazard ratios of each fit's contrasts, pooled."""
    each = []
    unknown = np.zeros(len(index), dtype=bool)
    for cox, (x, offset) in zip(result.cox_fits, contrasts, strict=True):
        if not cox.is_estimable.all():
            unknown |= aliasing.unknown_contrasts(cox.likelihood, x)
        variance = np.einsum("ik,ik->i", x @ np.nan_to_num(cox.fit.cov), x)
        # Only rounding is set to 0. Clustering in several ways can give a negative variance.
        rounding = 1e-10 * x**2 @ np.abs(np.nan_to_num(np.diag(cox.fit.cov)))
        variance = np.where(variance < -rounding, np.nan, np.maximum(variance, 0))
        each.append((x @ np.nan_to_num(cox.fit.params) + offset, variance))
    log_hr, variance, _ = combine(each)
    outcome = "Its ratio is NaN. Give a reference that does not differ from it in that way."
    aliasing.warn_unknown(result.cox_fits, index[unknown], outcome)
    log_hr, se = np.where(unknown, np.nan, [log_hr, np.sqrt(variance)])
    margin = bands.quantile(alpha, ratio_df(result, each)) * se
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_hr, log_hr - margin, log_hr + margin])
    columns = {"log_hr": log_hr, "se": se, "HR": ratio, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=index)


def linear_predictor(encodings: Encodings, times: Floats | None) -> tuple[Floats, Floats]:
    """Each row's linear predictor, and its standard error. An aliased coefficient counts as 0."""
    each = []
    for cox, new in encodings:
        x = new.exog if times is None else cox.data.exog_at(new.exog, times)
        variance = np.einsum("ik,ik->i", x @ np.nan_to_num(cox.fit.cov), x)
        each.append((x @ np.nan_to_num(cox.fit.params) + new.offset, variance))
    values, variance, _ = combine(each)
    with np.errstate(invalid="ignore"):
        return values, np.sqrt(variance)


def contrast(cox: FittedCox, new: NewRows, reference: NewRows | None, time: Any) -> Contrast:
    """New rows less their reference, or less covariates of 0."""
    if reference is not None and len(reference.index) not in (1, len(new.index)):
        raise DataError(
            f"reference needs 1 row or {len(new.index):,}, not {len(reference.index):,}."
        )
    exog = exog_at(cox, new.exog, new.index, time)
    if reference is None:
        return exog, new.offset
    base = exog_at(cox, np.broadcast_to(reference.exog, new.exog.shape), new.index, time)
    return exog - base, new.offset - reference.offset


def exog_at(cox: FittedCox, exog: Floats, index: pd.Index, time: Any) -> Floats:
    """Rows' covariates at a time, which a model with ``tt()`` needs."""
    if not cox.design.time_terms:
        return exog
    if time is None:
        name = cox.design.time_terms[0].name
        raise DataError(f"With {name} a hazard ratio changes with time. Pass time=.")
    times = bands.read_times(for_each_row(time, pd.DataFrame(index=index), "time"), "time")
    return cox.data.exog_at(exog, times)


def with_cancelling_columns(
    result: CoxResult, new: pd.DataFrame, reference: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both tables, with any value for each column that neither has and that cancels out."""
    cox = result.cox_fits[0]
    spec = cox.design.spec
    given = {str(name) for name in (*new.columns, *reference.columns)}
    added = cox.data.encoder.column_names[len(spec.column_names) :]
    absent = {*spec.covariates, *added} - given
    if not absent or len(reference) not in (1, len(new)):
        return new, reference
    differing = {
        str(name)
        for name in new.columns.intersection(reference.columns)
        if (
            new[name].to_numpy(object, na_value=None)
            != reference[name].to_numpy(object, na_value=None)
        ).any()
    }
    for term, variables in (*spec.term_variables.items(), ("the offset", spec.offset_variables)):
        if differing.intersection(variables) and (needed := absent.intersection(variables)):
            raise DataError(
                f"The hazard ratio depends on {min(needed)}, through {term}. Give it a value in "
                "both the new rows and the reference."
            )
    try:
        table = next(iter(result.fitted_tables()))
    except DataError:
        return new, reference
    row = cox.design.rows[0]
    values = {name: table[name].iloc[row] for name in table.columns if str(name) in absent}
    new, reference = new.copy(deep=False), reference.copy(deep=False)
    for name, value in values.items():
        new[name] = reference[name] = value
    return new, reference


def term_curve(result: CoxResult, term: str, values: Any, time: Any, alpha: float) -> pd.DataFrame:
    """The hazard ratio along the terms of one variable, against their mean in the fitted rows."""
    first = result.cox_fits[0]
    variable, names = _terms_of(first, term)
    table = next(iter(result.fitted_tables()))
    label = next(name for name in table.columns if str(name) == variable)
    values = _grid(table[label].iloc[first.design.rows]) if values is None else values
    values = pd.Series(values if pd.api.types.is_list_like(values) else [values]).array
    frame = table.iloc[np.repeat(first.design.rows[0], len(values))].reset_index(drop=True)
    frame[label] = values
    contrasts = []
    for cox in result.cox_fits:
        new = read_rows(cox, frame, 1, strata=False)
        # The other terms are at their mean on both sides.
        mean = np.tile(cox.design.exog.mean(axis=0), (len(frame), 1))
        exog = mean.copy()
        for name in names:
            own = cox.data.encoder.terms[name]
            exog[:, own] = new.exog[:, own]
        if any(each.name in names for each in cox.design.time_terms):
            x = exog_at(cox, exog, new.index, time) - exog_at(cox, mean, new.index, time)
        else:
            x = np.repeat(exog - mean, cox.data.column_widths, axis=1)
        contrasts.append((x, np.zeros(len(frame))))
    curve = ratio_table(result, contrasts, frame.index, alpha)
    curve.insert(0, "value", values)
    return curve


def _terms_of(cox: FittedCox, term: str) -> tuple[str, list[str]]:
    """The variable that a name stands for, and the terms that are to be added up."""
    of_formula = cox.design.spec.term_variables
    variables = {name: of_formula.get(name) or (name,) for name in cox.data.encoder.terms}
    names = [name for name, own in variables.items() if term in own]
    names = names or [name for name in variables if name == term]
    if not names:
        known = [*variables, *cox.design.spec.covariates]
        raise DataError(f"The model has no term or covariate {term!r}.{did_you_mean(term, known)}")
    for name in names:
        if len(variables[name]) > 1 and not name.startswith("ridge("):
            raise DataError(
                f"{name} reads {' and '.join(variables[name])}, so there is no one curve. Use "
                "predict_hazard_ratio() at the values that you want to compare."
            )
    if term not in variables[names[0]] and len(variables[names[0]]) > 1:
        raise DataError(f"{term} has several variables. Name one of them.")
    return term if term in variables[names[0]] else variables[names[0]][0], names


def _grid(seen: pd.Series) -> Any:
    distinct = seen.drop_duplicates().sort_values()
    if len(distinct) <= _FEW_VALUES or not pd.api.types.is_numeric_dtype(seen):
        return distinct
    return np.linspace(distinct.iloc[0], distinct.iloc[-1], _CURVE_POINTS)
