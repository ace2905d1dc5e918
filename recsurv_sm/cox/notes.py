"""What the analyst is told about a Cox fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Bools
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.episodes.same_time import dropped_rows_note
from recsurv_sm.results.doubts import cluster_note, cluster_warning, extreme_value_warning


def fit_warnings(cox: Any, *old: Any) -> list[str]:
    """Reasons not to trust the fit as it stands. Each is a warning, and a note in the summary."""
    if old:
        cox = FittedCox(CoxData.of(cox, "efron", None), *old)
    design, fit = cox.design, cox.fit
    found = []
    unexplained = fit.infinite.copy()
    for j in np.flatnonzero(fit.infinite):
        if extreme := extreme_value_warning(cox.names[j], design.exog[:, j]):
            found.append(extreme)
            unexplained[j] = False
    if unexplained.any():
        found.append(
            f"The coefficient of {_names(cox, unexplained)} may be infinite: the likelihood "
            "keeps rising as it grows, as when a level has no events. Its estimate, standard error "
            "and Wald test mean nothing. Merge sparse levels, or leave the term out."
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
    if few := few_clusters(cox):
        found.append(few)
    return found


def few_clusters(cox: FittedCox) -> str | None:
    """Why the fit's clusters are too few for robust errors; None if they are not."""
    clusters = cox.design.cluster or cox.design.frailty
    if cox.cov_type != "cluster" or clusters is None:
        return None
    return cluster_warning(clusters.name, clusters.codes, int(cox.is_estimable.sum()))


def fit_notes(cox: FittedCox) -> tuple[str, ...]:
    """All that the summary says under its table."""
    design, fit = cox.design, cox.fit
    notes = [note for note in (dropped_rows_note(design), design.spec.status_note) if note]
    notes += design.doubts
    if (aliased := np.isnan(fit.params)).any():
        notes.append(
            f"The coefficient of {_names(cox, aliased)} is NaN: within each risk set it is "
            "constant, or a combination of the terms before it (aliased)."
        )
    if design.frailty is not None and np.any(design.extras.get("weights", 1) != 1):
        notes.append(
            "A weight of 2 counts a row twice within its own frailty group, and not as a second "
            "subject. Weights for sampling subjects therefore distort theta and the coefficients."
        )
    if fit.theta == 0 and design.frailty_theta is None:
        notes.append("The frailty variance is estimated at 0, so the fit is that without frailty.")
    clusters = design.cluster or design.frailty if cox.cov_type == "cluster" else None
    if clusters and (few := cluster_note(len(clusters.labels))):
        notes.append(few)
    return (*notes, *fit_warnings(cox))


def _names(cox: FittedCox, marked: Bools) -> str:
    names = [name for name, mark in zip(cox.names, marked, strict=True) if mark]
    return names[0] if len(names) == 1 else f"each of {', '.join(names)}"
