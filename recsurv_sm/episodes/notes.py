"""What the analyst is told about the columns that describe the time before entry."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import first_rows
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.episodes.subjects import Columns, Subjects

_SAME_UNIT = "Prior time (old_ind) must be in the same unit as the times in Surv()."


def unnamed_columns(frame: pd.DataFrame, columns: Columns, subjects: Subjects) -> list[str]:
    """Warnings of the columns that `make_episodes` writes, if naming them would change the fit."""

    def subjects_where(marked: pd.Series) -> np.ndarray:
        return np.isin(np.arange(len(subjects.ids)), subjects.codes[marked.to_numpy(bool)])

    def above_zero(name: str) -> np.ndarray:
        return subjects_where(pd.to_numeric(frame[name], errors="coerce").fillna(0) > 0)

    found, names = [], list(frame.columns)
    if columns.old_ind is None:
        has_column = names.count("prior_time") == 1
        if has_column and (count := (above_zero("prior_time") & ~subjects.at_risk_before).sum()):
            found.append(
                f"The column prior_time says that {count:,} of the {len(subjects.ids):,} subjects "
                "were at risk before entry, but it was not named, so their unknown earlier "
                'episodes are ignored. Pass old_ind="prior_time", or drop the column.'
            )
        return found
    if columns.known_prior is None and names.count("known_prior") == 1:
        imputed = np.isnan(subjects.known_prior)
        if count := (imputed & subjects_where(frame["known_prior"].notna())).sum():
            found.append(
                f"The column known_prior has the episodes before entry of {count:,} of the "
                f"{imputed.sum():,} subjects whose count is imputed, but it was not named, so it "
                'is ignored. Pass known_prior="known_prior", or drop the column to impute them.'
            )
    if columns.min_prior is None and names.count("min_prior") == 1:
        marked = above_zero("min_prior")
        if count := (marked & np.isnan(subjects.known_prior)).sum():
            found.append(
                f"The column min_prior has episodes on record before entry for {count:,} of the "
                "subjects whose count is imputed, but it was not named, so their counts can fall "
                'below the record. Pass min_prior="min_prior", or drop the column.'
            )
    if columns.risk_bef is None and names.count("risk_bef") == 1:
        marked = subjects_where(frame["risk_bef"].astype(np.dtype(object)).isin([True, 1]))
        if count := (marked & ~subjects.at_risk_before).sum():
            found.append(
                f"The column risk_bef says that {count:,} of the subjects without a prior time "
                "were at risk before entry, but it was not named, so they are taken as not at "
                'risk. Pass risk_bef="risk_bef", or drop the column.'
            )
    return found


def unit_warnings(histories: Histories) -> tuple[str, ...]:
    """A warning if prior times look like an indicator, or in another unit than follow-up's."""
    prior, longest = histories.prior_time[histories.unknown], histories.follow_up.max()
    if prior.size > 1 and (prior == 1).all():
        return (
            "Every prior time is 0 or 1. old_ind is the length of time at risk before entry; a "
            "column that only says who was at risk belongs in risk_bef.",
        )
    if prior.size and 50 * prior.max() < longest:
        return (_too_short(prior.max(), longest),)
    if not prior.size or np.median(prior) < 100 * longest:
        return ()
    return (
        f"The median prior time, {np.median(prior):,.4g}, is over 100 times the longest follow-up, "
        f"{longest:,.4g}. {_SAME_UNIT}",
    )


def _too_short(prior: float, follow_up: float) -> str:
    return (
        f"The longest prior time, {prior:,.4g}, is short beside the longest follow-up, "
        f"{follow_up:,.4g}. {_SAME_UNIT}"
    )


def prior_time_notes(subjects: Subjects, used: Ints, histories: Histories) -> list[str]:
    """`unit_warnings`, and the lesser doubts about prior time that a summary mentions."""
    notes = list(unit_warnings(histories))
    prior, longest = histories.prior_time[histories.unknown], histories.follow_up.max()
    if prior.size and 5 * prior.max() < longest:
        notes.append(_too_short(prior.max(), longest))
    if subjects.mixed_signs:
        notes.append("Prior time has both signs. Only its size is used.")
    if len(new := subjects.ids[used][subjects.taken_as_new[used]]):
        notes.append(
            f"Prior time is missing for {first_rows(new, 'subject')}, taken as not at risk before "
            "entry. If it is unknown, say with risk_bef who was at risk."
        )
    return notes
