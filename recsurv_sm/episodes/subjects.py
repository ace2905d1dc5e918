"""What is known of each subject before entry, read from the caller's columns and checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows, refuse_rows
from recsurv_sm.base.schema import added, stored
from recsurv_sm.formula import DesignSpec, build_design, make_groups, numeric_column, require_column
from recsurv_sm.formula.inputs.frames import find_column


@stored(
    "subject_columns",
    "id old_ind risk_bef prev_ep known_prior min_prior",
    migrations=[added(min_prior=None)],
)
@dataclass(frozen=True)
class Columns:
    """The caller's names for the columns that describe subjects and their episodes."""

    id: str
    old_ind: str | None = None
    risk_bef: str | None = None
    prev_ep: str | None = None
    known_prior: str | None = None
    min_prior: str | None = None

    @property
    def names(self) -> list[str]:
        """Those that were given."""
        return [name for name in astuple(self) if name is not None]


@dataclass(frozen=True)
class Subjects:
    """Every subject of a frame, in sorted order of id."""

    ids: pd.Index
    codes: Ints
    """Each row's position in ``ids``, or -1 if its id is missing."""
    prior_time: Floats
    at_risk_before: Bools
    known_prior: Floats
    unusable: dict[str, Bools]
    """Rows that lack one of these values, under the reason."""
    mixed_signs: bool
    taken_as_new: Bools
    """The subjects whose prior time is missing, if that may not be the data's way to write none."""
    arithmetic: dict[str, DesignSpec]
    """Under its text, how to work out ``old_ind`` or ``risk_bef`` for new rows, as an offset."""
    min_prior: Floats | None = None
    """The least number of episodes before entry, if a column gives it."""


def read_prior_risk(
    frame: pd.DataFrame, columns: Columns, env: Mapping[str, Any]
) -> tuple[Floats, Floats]:
    """Each row's signed prior time, and 1 if it was at risk before; NaN where either is unknown."""
    return _with_risk(_prior_time(frame, columns, env), frame, columns, env)


def _prior_time(frame: pd.DataFrame, columns: Columns, env: Mapping[str, Any]) -> Floats:
    if columns.old_ind is not None:
        return numeric_column(frame, columns.old_ind, "old_ind", env)
    for role in ("risk_bef", "min_prior"):
        if getattr(columns, role) is not None:
            raise DataError(f"{role} needs old_ind, the column of time at risk before entry.")
    return np.zeros(len(frame))


def _with_risk(
    prior: Floats, frame: pd.DataFrame, columns: Columns, env: Mapping[str, Any]
) -> tuple[Floats, Floats]:
    positive = np.nan_to_num(prior) != 0
    if columns.risk_bef is None:
        return np.nan_to_num(prior), positive.astype(float)
    at_risk = numeric_column(frame, columns.risk_bef, "risk_bef", env)
    refuse_rows(
        ~np.isin(at_risk, (0, 1)) & ~np.isnan(at_risk),
        frame.index,
        f"{columns.risk_bef} (risk_bef) must be true or false, or 1 or 0, and is not",
    )
    refuse_rows(
        (at_risk == 0) & positive,
        frame.index,
        f"{columns.old_ind} gives time at risk before entry where {columns.risk_bef} says there "
        "was none,",
        "Set it to 0 there, or leave risk_bef out.",
    )
    return np.where(at_risk == 0, 0.0, prior), at_risk


def read_counts(frame: pd.DataFrame, name: str, role: str, env: Mapping[str, Any]) -> Floats:
    """A column of episode counts, with NaN where it is missing."""
    counts = numeric_column(frame, name, role, env)
    refuse_rows(
        (counts < 0) | (counts > 2**31) | (np.nan_to_num(counts) % 1 != 0),
        frame.index,
        f"{name} ({role}) must be a whole number of episodes, from 0 up, and is not",
    )
    return counts


def read_subjects(frame: pd.DataFrame, columns: Columns, env: Mapping[str, Any]) -> Subjects:
    """Read the subject-level columns, each of which must be constant within a subject."""
    ids = require_column(frame, columns.id, "id")
    has_id = ids.notna().to_numpy()
    groups = make_groups(columns.id, ids if has_id.all() else ids[has_id])
    codes = np.full(len(frame), -1)
    codes[has_id] = groups.codes

    def per_subject(values: Floats, name: Any, what: str) -> Floats:
        least, most = np.full(len(groups.labels), np.inf), np.full(len(groups.labels), -np.inf)
        np.fmin.at(least, groups.codes, values[has_id])
        np.fmax.at(most, groups.codes, values[has_id])
        changes = most - least > 1e-9 * np.abs(most)
        if changes.any():
            raise DataError(
                f"{name} changes within {first_rows(groups.labels[changes], 'subject')} "
                f"({first_rows(frame.index[has_id][changes[groups.codes]])}). It is {what}, so "
                "give it the same value in all of a subject's rows."
            )
        return np.where(np.isinf(most), np.nan, most)

    given = _prior_time(frame, columns, env)
    prior, at_risk = _with_risk(given, frame, columns, env)
    prior_time = per_subject(np.abs(prior), columns.old_ind, "the time at risk before entry")
    before = per_subject(at_risk, columns.risk_bef, "whether the subject was at risk before entry")
    known = np.full(len(groups.labels), np.nan)
    if columns.known_prior is not None:
        counts = read_counts(frame, columns.known_prior, "known_prior", env)
        known = per_subject(counts, columns.known_prior, "the number of episodes before entry")
    least = np.zeros(len(groups.labels))
    if columns.min_prior is not None:
        counts = read_counts(frame, columns.min_prior, "min_prior", env)
        what = "the least number of episodes before entry"
        least = np.nan_to_num(per_subject(counts, columns.min_prior, what))
    if (known < least).any():
        raise DataError(
            f"{columns.known_prior} (known_prior) is below {columns.min_prior} (min_prior) for "
            f"{first_rows(groups.labels[known < least], 'subject')}. Correct one of them."
        )
    unusable = {f"missing values in {columns.id}": ~has_id}
    if columns.risk_bef is not None:
        unusable[f"missing values in {columns.risk_bef}"] = np.isnan(at_risk)
        unusable[f"missing values in {columns.old_ind} though at risk before"] = np.isnan(prior)
    arithmetic = {
        text: _learn(text, frame, env)
        for text, values in ((columns.old_ind, given), (columns.risk_bef, at_risk))
        if text is not None and find_column(frame, text) is None and not np.isnan(values).all()
    }
    taken_as_new = np.zeros(len(groups.labels), bool)
    if columns.risk_bef is None and (arithmetic or (given == 0).any()):
        taken_as_new[:] = True
        taken_as_new[codes[has_id & ~np.isnan(given)]] = False
    return Subjects(
        ids=groups.labels.rename(columns.id),
        codes=codes,
        prior_time=prior_time,
        at_risk_before=before == 1,
        known_prior=np.where(np.isnan(known) & (prior_time == 0), least, known),
        unusable=unusable,
        mixed_signs=bool((prior < 0).any() and (prior > 0).any()),
        taken_as_new=taken_as_new,
        arithmetic=arithmetic,
        min_prior=None if columns.min_prior is None else least,
    )


def _learn(text: str, frame: pd.DataFrame, env: Mapping[str, Any]) -> DesignSpec:
    """Keep what ``min(entry)``, or a variable of the caller's, stands for in these data."""
    return build_design(
        f"~ offset({text})", frame, intercept=False, response="none", env=env, warn_of_dropped=False
    ).spec
