"""What the analyst is told about a cohort and its imputation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from recsurv_sm.base.errors import first_rows
from recsurv_sm.imputation.cohort import Cohort
from recsurv_sm.imputation.protocol import FittedImputer, Histories

_SAME_UNIT = "Prior time (old_ind) must be in the same unit as the times in Surv()."


def tally(messages: Sequence[Iterable[str]]) -> list[str]:
    """Each fit's messages, said once, with a count where only some fits had them."""
    counts = Counter(text for of_fit in messages for text in dict.fromkeys(of_fit))
    total = len(messages)
    return [text if n == total else f"In {n} of {total} fits: {text}" for text, n in counts.items()]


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
