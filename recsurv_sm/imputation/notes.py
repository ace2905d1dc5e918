"""What the analyst is told about a cohort and its imputation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import first_rows
from recsurv_sm.episodes.subjects import Columns, Subjects
from recsurv_sm.imputation.cohort import Cohort
from recsurv_sm.imputation.imputers.protocol import FittedImputer, Histories

_SAME_UNIT = "Prior time (old_ind) must be in the same unit as the times in Surv()."


def tally(messages: Sequence[Iterable[str]]) -> list[str]:
    """Each fit's messages, said once, with a count where only some fits had them."""
    counts = Counter(text for of_fit in messages for text in dict.fromkeys(of_fit))
    total = len(messages)
    return [text if n == total else f"In {n} of {total} fits: {text}" for text, n in counts.items()]


def unnamed_columns(frame: pd.DataFrame, columns: Columns, subjects: Subjects) -> list[str]:
    """Warnings of the columns that `make_episodes` writes, if naming them would change the fit."""

    def subjects_where(marked: pd.Series) -> np.ndarray:
        return np.isin(np.arange(len(subjects.ids)), subjects.codes[marked.to_numpy(bool)])

    found, names = [], list(frame.columns)
    if columns.known_prior is None and names.count("known_prior") == 1:
        imputed = np.isnan(subjects.known_prior)
        if count := (imputed & subjects_where(frame["known_prior"].notna())).sum():
            found.append(
                f"The column known_prior has the episodes before entry of {count:,} of the "
                f"{imputed.sum():,} subjects whose count is imputed, but it was not named, so it "
                'is ignored. Pass known_prior="known_prior", or drop the column to impute them.'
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


def cohort_notes(
    cohort: Cohort, histories: Histories, fitted: FittedImputer | None
) -> tuple[str, ...]:
    """What the pooled summary says besides the notes of its fits."""
    notes = [*cohort.episodes.warnings, *unit_warnings(histories)]
    prior, longest = histories.prior_time[histories.unknown], histories.follow_up.max()
    if prior.size and 5 * prior.max() < longest:
        notes.append(_too_short(prior.max(), longest))
    if cohort.subjects.mixed_signs:
        notes.append("Prior time has both signs. Only its size is used.")
    if len(new := cohort.subjects.ids[cohort.used][cohort.subjects.taken_as_new[cohort.used]]):
        notes.append(
            f"Prior time is missing for {first_rows(new, 'subject')}, taken as not at risk before "
            "entry. If it is unknown, say with risk_bef who was at risk."
        )
    if fitted is None:
        notes.append("Every subject's episodes before entry are known, so no count was imputed.")
    of_model = getattr(getattr(fitted, "model", None), "notes", ())
    notes += [f"Imputation model: {note}" for note in of_model]
    notes += getattr(fitted, "notes", ())
    return tuple(dict.fromkeys(notes))
