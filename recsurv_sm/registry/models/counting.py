"""The registry's own cases on the index date: counted as alive, or projected to it."""

from __future__ import annotations

from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.registry.cases.cells import TallyCells
from recsurv_sm.registry.cases.days import date_text
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.cases.vital_status import VitalStatus
from recsurv_sm.registry.models.points import Points, spread_over, summing
from recsurv_sm.registry.models.survival import Survival


class RegisteredCases:
    """Cases that entered before the index date, and are not known to have died by it.

    A case whose fate is known only up to time s since entry is projected: it adds S(t) / S(s).
    ``rows`` are these cases' positions in the registry, ``cell`` their cells, and ``alive`` what
    each adds.
    """

    def __init__(
        self,
        registry: RegistryRows,
        vital: VitalStatus,
        cells: TallyCells,
        survival: Survival | None,
    ) -> None:
        self._survival = survival
        self._size = cells.size
        index, frame = cells.timeline.index, registry.frame
        has_died = vital.died & (vital.last_day <= index)
        self.rows = rows = np.flatnonzero(registry.inside & (registry.entry < index) & ~has_died)
        last_day, entry = vital.last_day[rows], registry.entry[rows]
        lost = last_day < min(index, vital.end)
        known_until = np.maximum(index if vital.known_on(index) else vital.end, last_day)
        if registry.project_lost:
            known_until[lost] = last_day[lost]
        age, time = cells.ages(frame)[rows], index - entry
        self.cell = cells.place(cells.grouping.encode(frame)[rows], age, time)
        unsure = known_until < index
        self.n_lost = int(lost.sum())
        self.n_projected = int(unsure.sum())
        chance = np.zeros(len(rows))
        if unsure.any():
            modelled = unsure & registry.usable[rows]
            if survival is None or not modelled.any():
                raise DataError(
                    f"Some cases' follow-up ends before the index date (the last on "
                    f"{date_text(vital.end)}). Projecting them needs a survival model and their "
                    "covariates. If deaths are recorded for longer, give follow_up_end_date."
                )
            subjects = survival.subjects(frame.iloc[rows[modelled]])
            since, later = (known_until - entry)[modelled], time[modelled]
            fitted = _conditional(survival, survival.fit, subjects, since, later)[0]
            fitted[cells.too_old(age[modelled], later)] = 0
            chance[unsure] = fitted.mean()
            chance[modelled] = fitted
            chosen = spread_over(fitted, self.cell[modelled])
            self._at_points = subjects.take(chosen), since[chosen], later[chosen]
            self._points = Points(self.cell[modelled][chosen], fitted[chosen])
        self.alive = np.where(unsure, chance, 1)
        self._counted = summing(self.cell, cells.size, ~unsure)
        self._projected = summing(self.cell, cells.size, chance)
        self.binomial_variance = summing(self.cell, cells.size) @ (chance * (1 - chance))

    def ratio(self, fits: Any) -> Floats:
        """By fit and cell: the projected cases over those under the registry's own fit."""
        if self._survival is None or not self.n_projected:
            return np.ones((1 if fits is None else len(fits), self._size))
        return self._points.ratio(_conditional(self._survival, fits, *self._at_points), self._size)

    def tally(self, weights: Floats, fits: Any) -> tuple[Floats, Floats, Floats]:
        """By resample and cell: counted, projected, and projected without resampling the cases."""
        weights = np.ascontiguousarray(weights.take(self.rows, axis=1).T)
        ratio = self.ratio(fits)
        same_cases = self._projected @ np.ones(len(weights))
        return (
            (self._counted @ weights).T,
            (self._projected @ weights).T * ratio,
            same_cases * ratio,
        )


def _conditional(
    survival: Survival, fits: Any, subjects: Any, since: Floats, time: Floats
) -> Floats:
    before, after = (survival.probability(fits, subjects, t) for t in (since, time))
    return np.divide(after, before, out=np.zeros_like(after), where=before != 0)
