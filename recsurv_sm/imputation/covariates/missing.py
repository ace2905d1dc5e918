"""Finding the subject-level covariates that have missing values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints, column_values
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.episodes.subjects import Columns, Subjects
from recsurv_sm.formula import covariate_columns, require_column
from recsurv_sm.formula.language.terms import parse, special_kind

MAX_LEVELS = 50
_MAKE_LEVELS = {
    *("factor", "as.factor", "ordered", "as.ordered", "C", "relevel", "addNA", "interaction"),
    *("as.character", "paste", "paste0"),
}
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass(frozen=True)
class Incomplete:
    """A covariate that is constant within each subject, and missing in some rows."""

    name: Any
    values: Any
    """The distinct observed values, sorted, as an array of the column's type."""
    codes: Ints
    """Each subject's position in ``values``, or -1 if it is missing in all of its rows."""
    amounts: Floats | None
    """``values`` as numbers, or None if they are levels."""

    def provisional(self, subjects: Subjects) -> Any:
        """A value for every row, with observed ones dealt out in turn to those that lack one.

        The formula takes its levels and knots from these, once for all imputations.
        """
        codes = np.append(self.codes, -1)
        codes[codes < 0] = np.resize(codes[codes >= 0], np.count_nonzero(codes < 0))
        return self.values.take(codes[subjects.codes])

    def note(self, used: Ints) -> str:
        """What the summary says of it."""
        return (
            f"{self.name} was imputed for {np.count_nonzero(self.codes[used] < 0):,} of "
            f"{len(used):,} subjects. Any other missing value of it was taken from the subject's "
            "own rows."
        )


def as_amounts(values: Any, name: Any, formula: str) -> Floats | None:
    """A column's values as numbers; None if they are levels, or the formula takes them for such."""
    series = pd.Series(values)
    if series.dtype.kind in "mM":
        series = (series - series.min()) / pd.Timedelta(days=1)
    if series.dtype == object and pd.api.types.infer_dtype(series) in _NUMBERS:
        series = pd.to_numeric(series)
    if series.dtype.kind not in "iuf" or _stands_for_levels(series, str(name), formula):
        return None
    return series.to_numpy(dtype=float, na_value=np.nan)


def _stands_for_levels(series: pd.Series, name: str, formula: str) -> bool:
    """Whether the formula makes a factor of these numbers, or only ever asks which one it is."""
    uses = []
    for node in parse(formula)[1].walk():
        quoted = [arg.args[0] for arg in node.args if arg.value == "Q" and arg.args]
        if any(arg.value == name for arg in [*(a for a in node.args if a.kind == "name"), *quoted]):
            is_factor = node.kind == "call" and node.value in _MAKE_LEVELS
            if is_factor or special_kind(node) in ("strata", "frailty", "cluster"):
                return True
            uses.append(node.value)
    return bool(uses) and set(uses) <= {"==", "!=", "%in%"} and series.nunique() <= MAX_LEVELS


def find_incomplete(
    wanted: Any,
    formula: str,
    frame: pd.DataFrame,
    subjects: Subjects,
    columns: Columns,
    weights: Any,
) -> list[Incomplete]:
    """The covariates that ``impute_covariates`` asks for, less those that are complete."""
    if wanted is None or wanted is False or not isinstance(formula, str):
        return []
    taken = [*columns.names, weights if isinstance(weights, str) else None]
    names = [name for name in covariate_columns(formula, frame) if name not in taken]
    if wanted is not True:
        listed = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
        asked = [require_column(frame, name, "impute_covariates").name for name in listed]
        if others := [name for name in asked if name not in names]:
            raise DataError(f"{others[0]} (impute_covariates) is not a covariate of the formula.")
        names = [name for name in names if name in asked]
    lacking = [name for name in names if frame[name].isna().any()]
    found = (_read(frame[name], formula, subjects, must=wanted is not True) for name in lacking)
    return sorted((column for column in found if column), key=lambda column: str(column.name))


def without_unknown_prior(
    subjects: Subjects, incomplete: Iterable[Incomplete], old_ind: str
) -> Subjects:
    """Drop the subjects whose prior time is missing for want of a covariate that is imputed.

    Once it is filled in, they would pass for subjects who were not at risk before entry.
    """
    needed = subjects.arithmetic[old_ind].variables if old_ind in subjects.arithmetic else ()
    unusable = {
        f"missing values in {column.name}, which old_ind needs": np.append(
            subjects.taken_as_new & (column.codes < 0), False
        )[subjects.codes]
        for column in incomplete
        if str(column.name) in needed
    }
    return replace(subjects, unusable=subjects.unusable | unusable)


def _read(column: pd.Series, formula: str, subjects: Subjects, must: bool) -> Incomplete | None:
    row_codes, values = pd.factorize(column_values(column), sort=True)
    rows = np.flatnonzero((row_codes >= 0) & (subjects.codes >= 0))
    codes = np.full(len(subjects.ids), -1)
    codes[subjects.codes[rows]] = row_codes[rows]
    changing = np.unique(subjects.codes[rows][codes[subjects.codes[rows]] != row_codes[rows]])
    if changing.size and not must:
        return None  # Its rows are dropped, with the usual warning.
    if changing.size:
        raise DataError(
            f"{column.name} changes within {first_rows(subjects.ids[changing], 'subject')}. Only a "
            "covariate that is constant within each subject can be imputed."
        )
    if np.count_nonzero(codes >= 0) < 10:
        raise DataError(f"{column.name} is known for fewer than 10 subjects: too few to impute it.")
    amounts = as_amounts(values, column.name, formula)
    if amounts is None and len(values) > MAX_LEVELS:
        raise DataError(
            f"{column.name} has {len(values):,} levels, and at most {MAX_LEVELS} can be imputed. "
            "Merge levels or, if it stands for an amount, use it as a number."
        )
    return Incomplete(column.name, values, codes, amounts)
