"""The chance of each state at entry, as a table over prior time and relative risk.

A subject matters to its unseen past only through rho = z exp(x'beta), so one table serves all. A
state is a level (the number of earlier episodes) and an age (the time since the last one). High
levels are shared between the two nearest that are kept, in a way that preserves their mean. Given
the level, the density of an age u at time t is that of entering the level at t - u and staying in
it. The ages are the nodes of a Gauss rule for that density.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.multistate.likelihood.clocks import Clocks, Integrals, unit_gauss_rule
from recsurv_sm.multistate.likelihood.grids import Lattice, TimeGrid
from recsurv_sm.multistate.likelihood.levels import Renewal
from recsurv_sm.multistate.likelihood.rates import Rates

_AGE_KNEE = 0.3  # in typical gaps; ages are spaced evenly below it, and by their logs above
# Floors keep the logs smooth enough to interpolate.
_LEAST_CHANCE, _LEAST_MASS = 1e-12, 1e-140


def ages_at_nodes(prior_time: Floats, n_ages: int) -> Floats:
    """The time since the last episode at each node, with the axes (node, subject)."""
    nodes, _ = unit_gauss_rule(n_ages)
    return _AGE_KNEE * np.expm1(nodes[:, None] * np.log1p(prior_time / _AGE_KNEE))


@dataclass(frozen=True)
class States:
    """The levels and ages that a subject can have at entry. Ages vary fastest."""

    grid: TimeGrid
    levels: Ints
    merge: Floats  # (level, every level)
    ages: Floats  # (age, cell)
    to_density: Floats  # (age * cell, cell): from entries to their density, times Gauss's weight
    integrals: Integrals  # (age * cell): of the gap under way at the cell's end

    @classmethod
    def on(cls, grid: TimeGrid, clocks: Clocks, levels: Ints, n_ages: int) -> States:
        """Levels between the given ones are shared out, and those below the first ruled out."""
        every = np.arange(levels[-1] + 1)
        merge = np.array([np.interp(every, levels, one, left=0.0) for one in np.eye(len(levels))])
        ages = ages_at_nodes(grid.ends, n_ages)
        began, middles = (grid.ends - ages).ravel(), grid.ends - grid.widths / 2
        density = np.array([np.interp(began, middles, one) for one in np.diag(1 / grid.widths)]).T
        weights = unit_gauss_rule(n_ages)[1][:, None] * (ages + _AGE_KNEE)
        is_first = np.zeros(len(began), bool)
        integrals = clocks.episode_integrals(began, 0 * began, ages.ravel(), is_first)
        return cls(grid, levels, merge, ages, density * weights.reshape(-1, 1), integrals)

    @property
    def n_ages(self) -> int:
        return len(self.ages)


class EntryTable:
    """The chances of the states at entry.

    Attributes
    ----------
    log_chance : (cell, risk, state)
        For someone who is still there.
    log_present : (cell, risk)
        The chance of not having dropped out, and of being in one of the states.
    """

    def __init__(self, states: States, lattice: Lattice, rates: Rates, backward: bool) -> None:
        self._states, self._rates, levels = states, rates, states.levels
        self._renewal = renewal = Renewal(states.grid, lattice.risks, rates, levels[-1], backward)
        mass = np.tensordot(states.merge, renewal.present, 1)
        self._total = mass.sum(axis=0) + _LEAST_MASS
        self._level_chance = mass / self._total

        # From here the axes are (level, age, cell, risk).
        shape, rung = (len(levels), *states.ages.shape, lattice.size), rates.rung(levels)
        self._terms = states.integrals.terms(rates.clock)
        self._integrals = self._terms.sum(axis=0).reshape(*states.ages.shape, 1)
        self._level_rates = (np.exp(rates.log_ladder[rung])[:, None] * lattice.risks)[:, None, None]
        leaving = rates.drop_out[rung][:, None, None, None] * states.ages[..., None]
        self._staying = np.exp(np.maximum(-self._level_rates * self._integrals - leaving, -300.0))
        entries = np.tensordot(states.merge, renewal.entries, 1)
        self._density = (states.to_density @ entries).reshape(shape) + _LEAST_MASS
        weights = self._density * self._staying
        self._sums = weights.sum(axis=1, keepdims=True)
        self._shares = weights / self._sums
        if levels[0] == 0:  # It has no last episode, so all of its ages stand for the prior time.
            self._shares[0] = 1 / states.n_ages
        self._chance = self._level_chance[:, None] * self._shares + _LEAST_CHANCE
        by_state = np.log(self._chance).reshape(-1, *shape[2:])
        self.log_chance = np.ascontiguousarray(by_state.transpose(1, 2, 0))
        self.log_present = np.log(self._total)

    def back(self, on_log_chance: Floats, on_log_present: Floats, gradient: Rates) -> None:
        """Add to the gradient what follows from the derivatives in the two tables."""
        states, rates = self._states, self._rates
        on_chance = on_log_chance.transpose(2, 0, 1).reshape(self._chance.shape) / self._chance
        on_level = np.sum(on_chance * self._shares, axis=1)
        on_weights = (on_chance - on_level[:, None]) * (self._level_chance[:, None] / self._sums)
        on_weights[0] *= states.levels[0] != 0
        on_density = on_weights * self._staying
        on_log_staying = on_density * self._density
        on_hazard = -on_log_staying * self._level_rates
        by_age = np.einsum("kacr->kac", on_hazard)
        gradient.clock += states.integrals.back(self._terms, by_age.sum(axis=0).ravel())
        on_log_ladder = np.einsum("kac,ac->k", by_age, self._integrals[..., 0])
        gradient.log_ladder += rates.by_rung(states.levels, on_log_ladder)
        on_drop_out = -np.einsum("kac,ac->k", np.einsum("kacr->kac", on_log_staying), states.ages)
        gradient.drop_out += rates.by_rung(states.levels, on_drop_out)

        on_entries = states.to_density.T @ on_density.reshape(
            len(states.levels), -1, on_level.shape[-1]
        )
        on_total = on_log_present - np.sum(on_level * self._level_chance, axis=0)
        on_mass = (on_level + on_total) / self._total
        on_present, on_entries = (np.tensordot(states.merge.T, x, 1) for x in (on_mass, on_entries))
        self._renewal.back(on_present, on_entries, gradient)
