"""Finding the subject-level covariates that have missing values."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints, column_values
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.formula import require_column
from recsurv_sm.formula.columns import covariate_columns
from recsurv_sm.imputation.subjects import Columns, Subjects

MAX_LEVELS = 50


@dataclass(frozen=True)
class Incomplete:
    """A covariate that is constant within each subject, and missing in some rows."""

    name: Any
    values: Any
    """The distinct observed values, sorted, as an array of the column's type."""
    codes: Ints
    """Each subject's position in ``values``, or -1 if it is missing in all of its rows."""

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


def is_numeric(values: Any) -> bool:
    """Whether a column holds amounts rather than levels."""
    return values.dtype.kind in "iuf"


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
    taken = [*vars(columns).values(), weights if isinstance(weights, str) else None]
    names = [name for name in covariate_columns(formula, frame) if name not in taken]
    if wanted is not True:
        listed = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
        asked = [require_column(frame, name, "impute_covariates").name for name in listed]
        if others := [name for name in asked if name not in names]:
            raise DataError(f"{others[0]} (impute_covariates) is not a covariate of the formula.")
        names = [name for name in names if name in asked]
    lacking = [name for name in names if frame[name].isna().any()]
    found = (_read(frame[name], subjects, must=wanted is not True) for name in lacking)
    return sorted((column for column in found if column), key=lambda column: str(column.name))


def _read(column: pd.Series, subjects: Subjects, must: bool) -> Incomplete | None:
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
    if not is_numeric(values) and len(values) > MAX_LEVELS:
        raise DataError(
            f"{column.name} has {len(values):,} levels, and at most {MAX_LEVELS} can be imputed. "
            "Merge levels or, if it stands for an amount, make it numeric."
        )
    return Incomplete(column.name, values, codes)
