"""Living cases under a user's own incidence model, which can only be drawn from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.registry import protocols
from recsurv_sm.registry.cases.cells import Cells
from recsurv_sm.registry.cases.days import as_date
from recsurv_sm.registry.uncertainty.refitting import (
    KeepsRows,
    Refits,
    Survival,
    refit_each,
    resample,
)


def chance_alive(
    cells: Cells, survival: Survival, fit: Any, days_before: Floats, cases: pd.DataFrame
) -> Floats:
    """The probability that each drawn case is alive on the index date."""
    if not len(cases):
        return np.empty(0)
    alive = survival.probability(fit, survival.subjects(cases), np.arange(len(cases)), days_before)
    return np.where(cells.too_old(cells.ages(cases), days_before), 0, alive[0])


class DrawnCases(KeepsRows):
    """The counterpart of `ExpectedCases` for a model that follows `protocols.IncidenceModel`."""

    def __init__(
        self,
        model: Any,
        survival: Survival,
        cells: Cells,
        frame: pd.DataFrame,
        inside: Bools,
        usable: Bools,
    ) -> None:
        self.model, self.survival, self.cells = model, survival, cells
        self.title, self._frame, self._inside = type(model).__name__, frame.copy(), inside
        self._covars = list(dict.fromkeys([*survival.covars, *cells.columns]))
        self._donors = inside & usable & frame[self._covars].notna().all(axis=1).to_numpy()
        protocols.warn_if_shared(model, "inc_model")
        self.model = self._refit(np.ones(len(frame)))
        # A model that cannot draw at all is an error now, not a failure in every resample.
        self.population(np.ones(len(frame)), self.model, np.random.default_rng(0))

    def _refit(self, weights: Floats) -> Any:
        rows = resample(self._frame, weights * self._inside)
        return protocols.refit(self.model, rows, "inc_model", protocols.INCIDENCE_METHODS)

    def refit(self, weights: Floats) -> Refits:
        return refit_each(self._refit, weights)

    def population(
        self, weights: Floats, model: Any, rng: np.random.Generator
    ) -> tuple[Floats, pd.DataFrame]:
        """One resample's drawn cases: their days before the index date, and their covariates."""
        length, donors = (
            self.cells.timeline.edges[-1],
            resample(self._frame, weights * self._donors),
        )
        origin = as_date(self.cells.timeline.index - length)
        time, cases = protocols.draw(model, donors, float(length), self._covars, rng, origin)
        return length - time, cases

    def tally(self, weights: Floats, models: Any, fits: Any, rngs: Any) -> tuple[Floats, Floats]:
        """The mean of two draws, by resample and cell, and half their difference.

        The two have the same variance from drawing, which is no part of the estimate's own.
        """
        draws = np.array(
            [
                [self._draw(weights[j], models[j], fits[j : j + 1], rng) for _ in range(2)]
                for j, rng in enumerate(rngs)
            ]
        )
        return draws.mean(axis=1), (draws[:, 0] - draws[:, 1]) / 2

    def _draw(self, weights: Floats, model: Any, fit: Any, rng: np.random.Generator) -> Floats:
        cells, (days_before, cases) = self.cells, self.population(weights, model, rng)
        cell = cells.place(cells.grouping.encode(cases), cells.ages(cases), days_before)
        alive = chance_alive(cells, self.survival, fit, days_before, cases)
        return np.bincount(cell, alive, minlength=cells.size).astype(float)
