"""The cohort, the levels and the table of a standardised prediction, for every model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, collect_warnings, did_you_mean, refuse_rows, warn
from recsurv_sm.formula import as_frame, require_column
from recsurv_sm.results.rubin import pool_pointwise
from recsurv_sm.survival import bands

_MOST_LEVELS = 20


def check_column(column: str, known: Sequence[str]) -> None:
    """Refuse a column that is not among those that the model reads."""
    if column not in known:
        raise DataError(f"The model's terms do not read {column!r}.{did_you_mean(column, known)}")


def given_cohort(data: Any, column: str) -> pd.DataFrame:
    """The rows to average over, from the argument ``data``."""
    rows = as_frame(data)
    if not len(rows):
        raise DataError("data has no rows to average over.")
    require_column(rows, column, "column")
    return rows


def set_to(rows: pd.DataFrame, column: str, level: Any) -> pd.DataFrame:
    """A copy of the rows, with everyone at one level."""
    return rows.assign(**{column: [level] * len(rows)})


def refuse_incomplete(is_missing: Bools, rows: pd.DataFrame, column: str, level: Any) -> None:
    """Refuse rows that have no prediction at a level: a mean without them would hide that."""
    problem = f"With {column} at {level!r}, the cohort has a missing value"
    refuse_rows(is_missing, rows.index, problem, "Leave those rows out of data=.")


@contextmanager
def warn_once() -> Iterator[None]:
    """Give each warning once, though every level and every pooled fit repeats it."""
    with collect_warnings() as found:
        yield
    for message, category in dict.fromkeys((str(each), type(each)) for each in found):
        warn(message, category)


def read_levels(values: pd.Series, levels: Any, reference: Any) -> tuple[list[Any], int]:
    """The levels to compare, by default those in the cohort, and the position of the reference."""
    if levels is None:
        seen = values.dropna().drop_duplicates()
        if len(seen) > _MOST_LEVELS and pd.api.types.is_numeric_dtype(seen):
            raise DataError(
                f"{values.name} has {len(seen):,} values. Name those to compare, as in "
                f"levels={seen.quantile([0.25, 0.75], 'nearest').tolist()}."
            )
        levels = seen.sort_values()
    levels = list(levels) if pd.api.types.is_list_like(levels) else [levels]
    if not levels or pd.isna(levels).any() or len(set(levels)) < len(levels):
        raise DataError(f"levels must be different values of {values.name}, none of them missing.")
    if reference is not None and reference not in levels:
        raise DataError(f"reference must be one of the levels {levels}, not {reference!r}.")
    return levels, 0 if reference is None else levels.index(reference)


def standardized_table(
    quantity: str,
    levels: Sequence[Any],
    times: Floats,
    estimates: Sequence[tuple[Floats, Floats]],
    reference: int = 0,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The means, and their differences from and ratios to the level at ``reference``.

    ``estimates`` has, for each fit that is to be pooled, the means by time and level and for each
    time their covariance. Limits are symmetric in a difference, in the log of a ratio or a count,
    and in the log of minus the log of a survival.
    """
    others = [k for k in range(len(levels)) if k != reference]
    parts = []
    for kind in (quantity, "difference", "ratio"):
        shown = list(range(len(levels))) if kind == quantity else others
        each = [_contrast(kind, *estimate, reference) for estimate in estimates]
        # By quantity, fit, level and time.
        stacked = np.array(each).transpose(1, 0, 3, 2)[:, :, shown]
        values, variance = stacked[:, 0]
        df = None
        if len(each) > 1:
            values, variance, df = pool_pointwise(*stacked)
        with np.errstate(invalid="ignore"):
            columns = _with_limits(kind, values, np.sqrt(variance), bands.quantile(alpha, df))
        keys = {
            "quantity": kind,
            "level": pd.Series([levels[k] for k in shown]).repeat(len(times)).array,
            "reference": None if kind == quantity else levels[reference],
            "time": np.tile(times, len(shown)),
        }
        part = pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})
        parts.append(part.astype({"reference": object}))
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def _contrast(kind: str, values: Floats, cov: Floats, reference: int) -> tuple[Floats, Floats]:
    """Each level's mean, difference or log ratio, and its variance."""
    variance = np.einsum("tkk->tk", cov)
    if kind not in ("difference", "ratio"):
        return values, variance
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = 1 / values if kind == "ratio" else np.ones_like(values)
        values = np.log(values) if kind == "ratio" else values
        own = variance * slope**2
        shared = cov[:, :, reference] * slope * slope[:, [reference]]
        variance = own + own[:, [reference]] - 2 * shared
        variance[np.abs(variance) < 1e-12 * own] = 0
        return values - values[:, [reference]], variance


def _with_limits(kind: str, values: Floats, se: Floats, z: Any) -> dict[str, Floats]:
    if kind == "difference":
        return {"estimate": values, "se": se, "lower": values - z * se, "upper": values + z * se}
    if kind == "ratio":
        ratio = np.exp(values)
        limits = {"lower": np.exp(values - z * se), "upper": np.exp(values + z * se)}
        return {"estimate": ratio, "se": ratio * se} | limits
    if kind != "survival":
        return {"estimate": values} | bands.hazard_band(values, se, z, "log-log")
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = np.maximum(-np.log(values), 0)
        band = bands.survival_band(hazard, bands.hazard_band(hazard, se / values, z, "log-log"))
    return {"estimate": band.pop("survival")} | band
