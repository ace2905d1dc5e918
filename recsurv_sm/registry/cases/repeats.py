"""Rows of a registry that are, or may be, the same person.

Without an identifier, two people can have the same row, so none is removed. They must at least
share a day of entry and an age, which bounds the number of such pairs that chance would give.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import first_rows, refuse_rows, warn
from recsurv_sm.formula import require_column

_TOO_RARE = 1e-4


def first_diagnoses(frame: pd.DataFrame, column: str, entry: Floats) -> tuple[Bools, Ints]:
    """Which rows are each person's first, and every row's person."""
    person = pd.factorize(require_column(frame, column, "id"))[0]
    advice = "Give every row its person's identifier."
    refuse_rows(person < 0, frame.index, f"Column {column!r} is missing", advice)
    by_date = np.argsort(entry, kind="stable")
    is_first = np.empty(len(frame), dtype=bool)
    is_first[by_date] = ~pd.Index(person[by_date]).duplicated()
    return is_first, person


def check_fates(labels: pd.Index, is_first: Bools, person: Ints, died: Bools) -> None:
    """Only a person's first row is read, so it must hold any death."""
    has_died = np.bincount(person, died)[person] > 0
    refuse_rows(
        is_first & has_died & ~died,
        labels,
        "A later row records a death, but the same person is alive at the end of the first",
        "Give all the rows of a person the same status and date of death or last follow-up.",
    )


def report_repeats(frame: pd.DataFrame, entry: Floats, age_column: str | None) -> list[str]:
    """A note if any row repeats another, and a warning too if chance cannot explain so many."""
    rows = np.arange(len(frame))
    kind = on_day = pd.factorize(entry)[0]
    # Columns of decimals tell rows apart soonest.
    columns = sorted((values for _, values in frame.items()), key=lambda c: c.dtype.kind != "f")
    for values in columns:
        kind = pd.factorize(kind * len(frame) + _codes(values.iloc[rows]))[0]
        alike = np.bincount(kind)[kind] > 1
        rows, kind = rows[alike], kind[alike]
        if not len(rows):
            return []
    repeated = rows[pd.Index(kind).duplicated()]
    by_chance = _pairs(on_day)
    if age_column is not None and age_column in frame.columns:
        ages = _codes(require_column(frame, age_column, "age_column"))
        by_chance *= _pairs(ages) / (len(frame) * (len(frame) - 1) / 2)
    message = (
        f"Every column repeats an earlier row in {first_rows(frame.index[repeated])}. Each row is "
        "taken as a case: remove any that is the same person again, or name a column of "
        "identifiers with id."
    )
    if stats.poisson.sf(len(repeated) - 1, by_chance) < _TOO_RARE:
        warn(message)
    return [message]


def _pairs(codes: np.ndarray) -> float:
    sizes = np.bincount(codes).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _codes(values: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(values, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):  # Cells that hold lists or dicts.
        return pd.factorize(values.astype(str), use_na_sentinel=False)[0]
