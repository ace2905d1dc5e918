"""What the analyst is told about a Cox fit."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Bools
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inputs import known_subjects
from recsurv_sm.cox.penalised import report
from recsurv_sm.episodes.same_time import dropped_rows_note
from recsurv_sm.results.doubts import extreme_value_warning

_MOST_NAMES = 5
_MANY_LEVELS = 50


def fit_warnings(cox: FittedCox) -> list[str]:
    """Reasons not to trust the fit as it stands. Each is a warning, and a note in the summary."""
    fit = cox.fit
    found = []
    unexplained = fit.infinite.copy()
    column_of = np.repeat(np.arange(cox.design.exog.shape[1]), cox.data.column_widths)
    for j in np.flatnonzero(fit.infinite):
        if extreme := extreme_value_warning(cox.names[j], cox.design.exog[:, column_of[j]]):
            found.append(extreme)
            unexplained[j] = False
    if unexplained.any():
        found.append(
            f"The coefficient of {_names(cox, unexplained)} may be infinite: the likelihood "
            "keeps rising as it grows, as when a level has no events. Its estimate, standard error "
            "and Wald test mean nothing. Merge sparse levels, absorb them with strata(), or leave "
            "the term out."
        )
    if not fit.converged:
        found.append(
            "The fit did not converge, so its estimates are not the maximum. Raise maxiter, or "
            "simplify the model."
        )
    if 2 * fit.lone_events > cox.data.response.status.sum():
        found.append(
            "Most events have nobody else at risk in their stratum to be compared with, and say "
            "nothing about the coefficients. Use fewer strata; for episodes, set a limit on them."
        )
    return [*found, *cox.covariance.warnings]


def fit_notes(cox: FittedCox) -> tuple[str, ...]:
    """All that the summary says under its table."""
    design = cox.design
    notes = [note for note in (dropped_rows_note(design), design.spec.status_note) if note]
    notes += design.doubts
    if not cox.is_estimable.all():
        notes.append(
            f"The coefficient of {_names(cox, ~cox.is_estimable)} is NaN: within each risk set it "
            "is constant, or a combination of the terms before it (aliased)."
        )
    for name, columns in design.spec.terms.items():
        size = columns.stop - columns.start
        if (
            size >= _MANY_LEVELS
            and ":" not in name
            and "[T." in design.spec.column_names[columns][0]
        ):
            notes.append(
                f"{name} has {size + 1:,} levels. If they are fixed effects, strata({name}) "
                "absorbs them: it is faster, and has no coefficients to estimate."
            )
    if design.terminal is not None:
        notes.append(_death_note(cox))
    if design.random_terms and np.any(design.extras.get("weights", 1) != 1):
        notes.append(
            "A weight of 2 counts a row twice within its own frailty group, and not as a second "
            "subject. Weights for sampling subjects therefore distort theta and the coefficients."
        )
    for transform in cox.data.transforms:
        if transform.kind == "rank":
            notes.append(
                f"{transform.term.name} is R's default, the odds of the rank among those at risk. "
                'For an effect that changes with time, pass tt="x * log(t)" or the like.'
            )
    notes += report.notes(cox.data.layout, cox.fit)
    return (*notes, *cox.covariance.notes, *fit_warnings(cox))


def _death_note(cox: FittedCox) -> str:
    note = (
        "Death, or another terminal() event, ends follow-up. So the hazard ratios are among those "
        "still alive, and predictions are for a subject who stays alive. For the mean number of "
        "episodes allowing for death, use ghosh_lin()."
    )
    if cox.data.subject is None and known_subjects(cox.design) is None:
        note += " Without id=, the rows were not checked for follow-up after a death."
    return note


def _names(cox: FittedCox, marked: Bools) -> str:
    names = list(cox.names[marked])
    if len(names) > _MOST_NAMES:
        return f"each of {', '.join(names[:3])} and {len(names) - 3:,} more"
    return names[0] if len(names) == 1 else f"each of {', '.join(names)}"
