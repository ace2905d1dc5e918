"""The registry's own cases on the index date: counted as alive, or projected to it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.registry.cases.cells import Cells
from recsurv_sm.registry.cases.days import date_text
from recsurv_sm.registry.cases.vital_status import VitalStatus
from recsurv_sm.registry.expected import Points, spread_over, summing
from recsurv_sm.registry.uncertainty.refitting import Survival


class RegisteredCases:
    """Cases that entered before the index date, and are not known to have died by it.

    A case whose fate is known only up to time s since entry is projected: it adds S(t) / S(s).
    With ``project_lost`` false, a case lost to follow-up is taken as alive while follow-up lasts.
    """

    def __init__(
        self,
        vital: VitalStatus,
        entry: Floats,
        project_lost: bool,
        survival: Survival | None,
        cells: Cells,
        frame: pd.DataFrame,
        inside: Bools,
        usable: Bools,
    ) -> None:
        self.survival, self._size, index = survival, cells.size, cells.timeline.index
        self._rows = np.flatnonzero(
            inside & (entry < index) & ~(vital.died & (vital.last_day <= index))
        )
        last_day, entry = vital.last_day[self._rows], entry[self._rows]
        lost = last_day < min(index, vital.end)
        known_until = np.full(len(entry), index if vital.known_on(index) else vital.end)
        known_until = np.where(lost & project_lost, last_day, np.maximum(known_until, last_day))
        age, time = cells.ages(frame)[self._rows], index - entry
        cell = cells.place(cells.grouping.encode(frame)[self._rows], age, time)
        unsure, chance = known_until < index, np.zeros(len(entry))
        self.n_alive, self.n_lost, self.n_projected = len(entry), int(lost.sum()), int(unsure.sum())
        if unsure.any():
            modelled = unsure & usable[self._rows]
            if survival is None or not modelled.any():
                raise DataError(
                    f"Some cases' follow-up ends before the index date (the last on "
                    f"{date_text(vital.end)}). Projecting them needs a survival model and their "
                    "covariates. If deaths are recorded for longer, give follow_up_end_date."
                )
            subjects = survival.subjects(frame.iloc[self._rows[modelled]])
            since, later = (known_until - entry)[modelled], time[modelled]
            every = np.arange(len(since))
            fitted = _conditional(survival, survival.fit, subjects, every, since, later)[0]
            fitted[cells.too_old(age[modelled], later)] = 0
            chance[unsure] = fitted.mean()
            chance[modelled] = fitted
            chosen = spread_over(fitted, cell[modelled])
            self._subjects, self._since = subjects, since[chosen]
            self._points = Points(chosen, later[chosen], cell[modelled][chosen], fitted[chosen])
        self._counted, self._projected = (summing(cell, cells.size, x) for x in (~unsure, chance))
        self.binomial_variance: Any = np.bincount(cell, chance * (1 - chance), minlength=cells.size)

    def tally(self, weights: Floats, fits: Any) -> tuple[Floats, Floats, Floats]:
        """By resample and cell: counted, projected, and projected without resampling the cases."""
        weights = np.ascontiguousarray(weights.take(self._rows, axis=1).T)
        ratio = np.ones((weights.shape[1], self._size))
        if self.n_projected and self.survival is not None:
            points = self._points
            arguments = self._subjects, points.rows, self._since, points.time
            ratio = points.ratio(_conditional(self.survival, fits, *arguments), self._size)
        same_cases = self._projected @ np.ones(len(weights))
        return (
            (self._counted @ weights).T,
            (self._projected @ weights).T * ratio,
            same_cases * ratio,
        )


def _conditional(
    survival: Survival, fits: Any, subjects: Any, rows: Any, since: Floats, time: Floats
) -> Floats:
    before, after = (survival.probability(fits, subjects, rows, t) for t in (since, time))
    return np.divide(after, before, out=np.zeros_like(after), where=before != 0)
