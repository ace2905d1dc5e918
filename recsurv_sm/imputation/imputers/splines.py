"""Penalised splines, as a few smooth columns that an imputer can fit without a penalty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from recsurv_sm.episodes.histories import Histories
from recsurv_sm.formula.parts import PenalisedColumns

# With four, draws on the cgd trial of 128 patients already fail.
_N_COLUMNS = 3


def with_smooth_splines(histories: Histories, terms: Sequence[PenalisedColumns]) -> Histories:
    """Replace each ``pspline()`` basis by its three least penalised combinations.

    Few subjects fall under the outer functions of a basis. Without the penalty their coefficients
    are barely determined, and a draw of them imputes absurd counts.
    """
    splines = [term for term in terms if term.kind == "pspline"]
    if not splines:
        return histories
    names = list(histories.exog_names)
    combinations = np.eye(len(names))
    for term in sorted(splines, key=lambda term: term.columns.start, reverse=True):
        smoothest = np.linalg.eigh(term.matrix)[1][:, :_N_COLUMNS]
        # An eigenvector's sign is arbitrary, and a seeded draw must not depend on it.
        smoothest = smoothest * np.sign(smoothest[-1])
        start, stop = term.columns.start, term.columns.stop
        reduced = combinations[:, start:stop] @ smoothest
        combinations = np.column_stack([combinations[:, :start], reduced, combinations[:, stop:]])
        names[start:stop] = [f"{term.name}[{k}]" for k in range(reduced.shape[1])]
    before = histories.before_entry
    return replace(
        histories,
        exog=histories.exog @ combinations,
        exog_names=tuple(names),
        before_entry=None if before is None else (before[0] @ combinations, before[1]),
    )
