"""What the analyst is told about a cohort and its imputation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

from recsurv_sm.episodes.cohort import Cohort
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.episodes.notes import prior_time_notes
from recsurv_sm.imputation.imputers.protocol import FittedImputer


def tally(messages: Sequence[Iterable[str]]) -> list[str]:
    """Each fit's messages, said once, with a count where only some fits had them."""
    counts = Counter(text for of_fit in messages for text in dict.fromkeys(of_fit))
    total = len(messages)
    return [text if n == total else f"In {n} of {total} fits: {text}" for text, n in counts.items()]


def cohort_notes(
    cohort: Cohort, histories: Histories, fitted: FittedImputer | None
) -> tuple[str, ...]:
    """What the pooled summary says besides the notes of its fits."""
    notes = [*cohort.episodes.warnings, *prior_time_notes(cohort.subjects, cohort.used, histories)]
    if fitted is None:
        notes.append("Every subject's episodes before entry are known, so no count was imputed.")
    of_model = getattr(getattr(fitted, "model", None), "notes", ())
    notes += [f"Imputation model: {note}" for note in of_model]
    notes += getattr(fitted, "notes", ())
    return tuple(dict.fromkeys(notes))
