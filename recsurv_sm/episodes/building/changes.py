"""Covariates that change on given dates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Ints
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.episodes.building.intervals import AtRiskRows, Calendar
from recsurv_sm.episodes.building.sources import Source
from recsurv_sm.io.columns.cells import Cells, as_text, fold, is_blank, listed


def current_values(
    changes: Source,
    name: str,
    moments: Ints,
    calendar: Calendar,
    rows: AtRiskRows,
    baseline: pd.Series | None,
) -> pd.Series:
    """Each row's value: that of the last change at or before its start, or else the baseline.

    ``moments`` has one entry for each row of ``changes``, which is negative for an unknown id.
    """
    values = changes.column(name, "a covariate")
    cells = Cells.of(values, str(name))
    given = np.flatnonzero((cells.without(cells.where(is_blank)).codes >= 0) & (moments >= 0))
    given = given[np.argsort(moments[given], kind="stable")]
    changes.refuse(
        _conflicts(values, moments, given),
        f"{name!r} takes two values for one subject on one date",
        "Keep the one that holds from then on.",
    )
    latest = np.searchsorted(moments[given], rows.start, side="right") - 1
    when = np.append(moments[given], -1)[latest]
    changed = calendar.subject(when) == rows.subject
    choices = values.iloc[given]
    unchanged = np.full(len(changed), -1)
    if baseline is not None and baseline.notna().any():
        choices = _together(choices, baseline)
        unchanged = len(given) + rows.period
        # The row of a subject who returns is newer than the changes made before leaving.
        changed &= (when >= _last_left(rows)) | baseline.isna().to_numpy()[rows.period]
    positions = np.where(changed, latest, unchanged)
    if (positions < 0).any():
        warn(
            f"{name!r} is missing before its first change, in {(positions < 0).sum():,} of the "
            f"rows made. Give its first value in a column {name!r} of subjects."
        )
    return choices.reset_index(drop=True).reindex(positions).reset_index(drop=True)


def _last_left(rows: AtRiskRows) -> Ints:
    """For each row, the last moment at risk in an earlier period, whoever's that was."""
    ends_period = np.diff(rows.period, append=-1) != 0
    return np.maximum.accumulate(np.append(-1, np.where(ends_period, rows.stop, -1)[:-1]))


def _conflicts(values: pd.Series, moments: Ints, ordered: Ints) -> Bools:
    codes = pd.factorize(values)[0]
    clash = (np.diff(moments[ordered]) == 0) & (np.diff(codes[ordered]) != 0)
    return np.isin(moments, moments[ordered[1:][clash]])


def _together(later: pd.Series, baseline: pd.Series) -> pd.Series:
    """The later values and then the baseline's, as one column with the baseline's levels first."""
    if later.empty:
        return baseline
    if (later.dtype.kind == "O") != (baseline.dtype.kind == "O"):
        later, baseline = (c.astype(object).infer_objects() for c in (later, baseline))
    if _has_text(later) != _has_text(baseline):
        raise DataError(
            f"{later.name!r} is text in one table and not in the other: subjects has "
            f"{listed(baseline.dropna().unique(), 3)}, changes has {listed(later.unique(), 3)}."
        )
    if _has_text(later):
        later = _respelled(later, baseline)
    if isinstance(baseline.dtype, pd.CategoricalDtype):
        levels = baseline.cat.categories.union(pd.Index(list(later.unique())), sort=False)
        kind = pd.CategoricalDtype(levels, baseline.cat.ordered)
        return pd.concat([later.astype(object), baseline.astype(object)]).astype(kind)
    if later.dtype.kind != baseline.dtype.kind and "b" in (later.dtype.kind, baseline.dtype.kind):
        later, baseline = later.astype(float), baseline.astype(float)
    return pd.concat([later, baseline])


def _has_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and any(isinstance(value, str) for value in column.unique())


def _respelled(later: pd.Series, baseline: pd.Series) -> pd.Series:
    """Levels as the baseline spells them: two files seldom agree on letter case."""
    known = set(baseline.dropna().unique())
    usual = {fold(level): level for level in sorted(known, key=as_text)}
    other = {v: usual[fold(v)] for v in later.unique() if v not in known and fold(v) in usual}
    if not other:
        return later
    warn(f"In changes, {later.name!r} has {listed(other)}, read as {listed(other.values())}.")
    return later.astype(object).map(lambda value: other.get(value, value))
