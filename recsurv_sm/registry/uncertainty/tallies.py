"""The living cases of a registry or a resample, in their parts and cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.registry.cases.cells import TallyCells
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.models.case_models import CaseModels, Resamples
from recsurv_sm.registry.models.counting import RegisteredCases
from recsurv_sm.registry.models.expected import ExpectedCases
from recsurv_sm.registry.models.incidence import BuiltInIncidence


class Tallies(NamedTuple):
    """Living cases, by resample and cell."""

    counted: Floats
    projected: Floats
    projected_as_registered: Floats
    simulated: Floats
    simulation_error: Floats


@dataclass(frozen=True)
class Tallier:
    """Counting needs deaths. Modelled cases are ``expected``, or else drawn from a user's model."""

    cells: TallyCells
    n_rows: int
    registered: RegisteredCases | None
    models: CaseModels | None
    expected: ExpectedCases | None

    @classmethod
    def of(cls, rows: RegistryRows, cells: TallyCells, models: CaseModels | None) -> Tallier:
        registered, expected = None, None
        if rows.vital is not None:
            survival = None if models is None else models.survival
            registered = RegisteredCases(rows, rows.vital, cells, survival)
        if models is not None and isinstance(models.incidence, BuiltInIncidence):
            expected = ExpectedCases(models, models.incidence)
        return cls(cells, len(rows.frame), registered, models, expected)

    @property
    def draws_cases(self) -> bool:
        return self.models is not None and self.expected is None

    def tally(self, batch: Resamples) -> Floats:
        """The parts of `Tallies`, by part, resample and cell."""
        parts = np.zeros((len(Tallies._fields), len(batch.weights), self.cells.size))
        if self.registered is not None:
            parts[:3] = self.registered.tally(batch.weights, batch.survival)
        if self.expected is not None:
            parts[3] = self.expected.tally(batch.weights, batch.incidence, batch.survival)
        elif self.models is not None and batch.incidence is not None:
            # Half the difference of two draws varies as their mean does from drawing alone.
            for j in range(len(batch.weights)):
                first, second = (_tally_of_draw(self.models, batch, j) for _ in range(2))
                parts[3:, j] = (first + second) / 2, (first - second) / 2
        return parts

    def fitted(self) -> Tallies:
        """Those of the registry itself. A user's incidence model adds nothing here."""
        shape = None if self.expected is None else self.expected.incidence.fit
        fit = None if self.models is None else self.models.survival.fit
        return Tallies(*self.tally(Resamples(np.ones((1, self.n_rows)), shape, fit, None)))


def _tally_of_draw(models: CaseModels, batch: Resamples, j: int) -> Floats:
    cells = models.cells
    days_before, cases, alive = models.draw(batch, j)
    cell = cells.place(cells.grouping.encode(cases), cells.ages(cases), days_before)
    return np.bincount(cell, alive, minlength=cells.size).astype(float)
