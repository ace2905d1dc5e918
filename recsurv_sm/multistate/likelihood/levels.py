"""The chance of each number of episodes through time, for a lattice of relative risks."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.multistate.likelihood.grids import TimeGrid
from recsurv_sm.multistate.likelihood.rates import Rates
from recsurv_sm.multistate.likelihood.renewal import ORIGINS, propagate, propagate_back


class Renewal:
    """The renewal equation solved, for the levels from 0 to ``top``.

    Attributes
    ----------
    present : (level, cell, risk)
        The chance of each level at each cell's end.
    entries : (level, cell, risk)
        The expected entries to each level in each cell. Level 0 has none.
    """

    def __init__(
        self, grid: TimeGrid, risks: Floats, rates: Rates, top: int, backward: bool = False
    ) -> None:
        self._grid, self._rates, self._levels = grid, rates, np.arange(top + 1)
        n_cells, rung = len(grid.ends), rates.rung(self._levels)
        self._terms = grid.integrals.terms(rates.clock)
        integrals = self._terms.sum(axis=0)
        hazards = np.zeros((n_cells, n_cells * ORIGINS))
        hazards[grid.pairs] = integrals[:-n_cells]
        level_rates = np.exp(rates.log_ladder[rung])[:, None] * risks
        staying = np.exp(-rates.drop_out[rung][:, None] * grid.widths / 2)

        self.present, self.entries = np.zeros((2, top + 1, n_cells, len(risks)))
        self._first_rate = level_rates[0]
        self._first_hazard = integrals[-n_cells:, None] * level_rates[0]
        leaving = self._first_hazard.cumsum(axis=0) + rates.drop_out[0] * grid.ends[:, None]
        self.present[0] = np.exp(-leaving)
        at_start = np.vstack([np.ones(len(risks)), self.present[0, :-1]])
        self._exposed = at_start * staying[0][:, None]
        self._first_entries = -self._exposed * np.expm1(-self._first_hazard)

        self.entries[1] = self._first_entries
        self._inputs = (level_rates[1:], hazards, grid.shares, staying[1:], self.entries[1:])
        self._survival = np.empty((top if backward else 1, len(grid.pairs[0]) * len(risks)))
        propagate(*self._inputs, self.present[1:], self._survival)

    def back(self, on_present: Floats, on_entries: Floats, gradient: Rates) -> None:
        """Add to the gradient what follows from the derivatives in the two results."""
        grid, rates = self._grid, self._rates
        on_log_rates, on_hazards = np.zeros(len(self._levels)), np.zeros_like(self._inputs[1])
        on_log_staying = np.zeros(self.present.shape[:2])
        propagate_back(
            *self._inputs,
            self._survival,
            on_present[1:],
            on_entries[1:],
            on_log_rates[1:],
            on_hazards,
            on_log_staying[1:],
        )
        on_log_exposed = on_entries[1] * self._first_entries
        on_log_staying[0] = on_log_exposed.sum(axis=1)
        on_log_none = on_present[0] * self.present[0]
        on_log_none[:-1] += on_log_exposed[1:]
        on_first = on_entries[1] * (self._exposed - self._first_entries)
        on_first -= on_log_none[::-1].cumsum(axis=0)[::-1]
        on_log_rates[0] = np.vdot(on_first, self._first_hazard)
        on_drop_out = -on_log_staying @ grid.widths / 2
        on_drop_out[0] -= on_log_none.sum(axis=1) @ grid.ends
        on_integrals = np.append(on_hazards[grid.pairs], on_first @ self._first_rate)
        gradient.clock += grid.integrals.back(self._terms, on_integrals)
        gradient.log_ladder += rates.by_rung(self._levels, on_log_rates)
        gradient.drop_out += rates.by_rung(self._levels, on_drop_out)
