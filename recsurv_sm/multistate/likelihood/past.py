"""The chance of each state at entry, as a table over prior time and relative risk.

A subject matters to its unseen past only through rho = z exp(x'beta), so one table serves all. A
state is a level (the number of earlier episodes) and an age (the time since the last one). High
levels and all ages are shared between the two nearest nodes, in a way that keeps their means.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.multistate.likelihood.clocks import Clocks, Integrals, unit_gauss_rule
from recsurv_sm.multistate.likelihood.rates import Rates
from recsurv_sm.multistate.likelihood.renewal import LANES, ORIGINS, propagate, propagate_back

_AGE_KNEE = 0.3  # in typical gaps; ages are spaced evenly below it, and by their logs above
_EDGE = 0.04
# Floors keep the logs smooth enough to interpolate.
_LEAST_CHANCE, _LEAST_SHARE_OF_LEVEL, _LEAST_MASS = 1e-12, 1e-3, 1e-280


def ages_at_nodes(prior_time: Floats, n_ages: int) -> Floats:
    """The time since the last episode at each node, with the axes (node, subject)."""
    shares = np.linspace(_EDGE, 1 - _EDGE, n_ages)[:, None]
    return _AGE_KNEE * np.expm1(shares * np.log1p(prior_time / _AGE_KNEE))


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced values of log rho."""

    lowest: float
    step: float
    size: int

    @classmethod
    def covering(cls, low: float, high: float, longest_step: float = 0.7) -> Lattice:
        size = LANES * int(np.clip(np.ceil(((high - low) / longest_step + 3) / LANES), 1, 4))
        step = float(np.clip((high - low) / (size - 3), 0.2, 2 * longest_step))
        return cls(high - step * (size - 2), step, size)

    @property
    def risks(self) -> Floats:
        return np.exp(self.lowest + self.step * np.arange(self.size))

    def position(self, log_risk: Floats) -> Floats:
        return (log_risk - self.lowest) / self.step


@dataclass(frozen=True)
class TimeGrid:
    """Cells of time since risk began, with what the renewal equation needs of them."""

    ends: Floats
    widths: Floats
    n_ages: int
    pairs: tuple[Ints, Ints]  # each cell, with each origin that is not after it
    integrals: Integrals  # of the pairs, and then of the first gap in each cell
    shares: Floats
    age_node: Ints
    age_share: Floats

    @classmethod
    def spanning(cls, times: Floats, clocks: Clocks, n_cells: int, n_ages: int) -> TimeGrid:
        """A grid for these times, which is even in log(time) + 7 time / longest."""
        longest = times.max()
        first = np.clip(times.min(), np.quantile(times, 0.9) / 40, longest / (2 * n_cells))
        fine = np.geomspace(first, longest, 500)
        warp = np.log(fine) + 7 * fine / longest
        ends = np.interp(np.linspace(warp[0], warp[-1], n_cells), warp, fine)
        widths = np.diff(ends, prepend=0.0)
        # Origins crowd towards a cell's end, since those are what a high hazard leaves.
        nodes, weights = unit_gauss_rule(ORIGINS)
        shares = weights * nodes**1.5
        origins = (ends[:, None] - widths[:, None] * nodes**2.5).ravel()
        ages = np.maximum(ends[:, None] - origins, 0.0)
        cell, origin = np.nonzero(ages)
        start = np.maximum((ends - widths)[cell], origins[origin])
        integrals = clocks.episode_integrals(
            age=np.append(start, ends - widths),
            gap=np.append(start - origins[origin], ends - widths),
            length=np.append(ends[cell] - start, widths),
            is_first=np.arange(len(cell) + n_cells) >= len(cell),
        )
        share = np.log1p(ages / _AGE_KNEE) / np.log1p(ends / _AGE_KNEE)[:, None]
        place = ((share - _EDGE) / (1 - 2 * _EDGE)).clip(0, 1) * (n_ages - 1)
        node = np.minimum(place.astype(np.intp), n_ages - 2)
        pairs = (cell, origin)
        return cls(
            ends, widths, n_ages, pairs, integrals, shares / shares.sum(), node, place - node
        )

    def stencil(self, times: Floats) -> tuple[Ints, Floats]:
        """For each time, the first of four cells, and the weights of a cubic through their ends."""
        n_cells = len(self.ends)
        low, high, warp = (
            np.log(time) + 7 * time / self.ends[-1] for time in (self.ends[0], self.ends[-1], times)
        )
        place = np.maximum((warp - low) / (high - low) * (n_cells - 1), -8.0)
        first = np.clip(np.floor(place).astype(np.intp) - 1, 0, n_cells - 4)
        a, b, c, d = (place - first - m for m in range(4))
        weights = np.column_stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
        early = place < 0
        weights[early] = np.column_stack([-b, a, 0 * a, 0 * a])[early]
        return first, weights

    def matrix(self, times: Floats) -> Floats:
        """`stencil` as a matrix with the axes (time, cell)."""
        first, weights = self.stencil(times)
        matrix = np.zeros((len(times), len(self.ends)))
        np.put_along_axis(matrix, first[:, None] + np.arange(4), weights, axis=1)
        return matrix


class Renewal:
    """The renewal equation solved, for levels from 0 to ``top`` and a lattice of risks.

    Attributes
    ----------
    present : (level, cell, age, risk)
        The chance of each state at each cell's end. Level 0 has only its first age.
    entries : (level, cell, risk)
        The expected entries to each level from 1 up.
    """

    def __init__(
        self, grid: TimeGrid, risks: Floats, rates: Rates, top: int, backward: bool = False
    ) -> None:
        self._grid, self._rates, self._levels = grid, rates, np.arange(top + 1)
        n_cells = len(grid.ends)
        rung = rates.rung(self._levels)
        self._terms = grid.integrals.terms(rates.clock)
        integrals = self._terms.sum(axis=0)
        self._hazards = np.zeros((n_cells, n_cells * ORIGINS))
        self._hazards[grid.pairs] = integrals[:-n_cells]
        self._level_rates = np.exp(rates.log_ladder[rung])[:, None] * risks
        self._staying = np.exp(-rates.drop_out[rung][:, None] * grid.widths / 2)

        self._first_hazard = integrals[-n_cells:, None] * self._level_rates[0]
        self._no_episode = np.exp(
            -self._first_hazard.cumsum(axis=0) - rates.drop_out[0] * grid.ends[:, None]
        )
        at_start = np.vstack([np.ones(len(risks)), self._no_episode[:-1]])
        self._exposed = at_start * self._staying[0][:, None]
        self._first_entries = -self._exposed * np.expm1(-self._first_hazard)

        self.present = np.zeros((top + 1, n_cells, grid.n_ages, len(risks)))
        self.present[0, :, 0] = self._no_episode
        self.entries = np.zeros((top, n_cells, len(risks)))
        self._turns = []
        for low in range(0, len(risks), LANES):
            lanes = slice(low, low + LANES)
            entries = np.zeros((top, n_cells, LANES))
            entries[0] = self._first_entries[:, lanes]
            present = np.zeros((top, n_cells, grid.n_ages, LANES))
            kept = np.empty((2, top if backward else 1, n_cells, n_cells * ORIGINS * LANES))
            propagate(*self._inputs(lanes), entries, present, kept[0], kept[1])
            self.present[1:, ..., lanes], self.entries[..., lanes] = present, entries
            self._turns.append((lanes, kept))

    def _inputs(self, lanes: slice) -> tuple[Floats, Floats, Floats, Floats, Ints, Floats]:
        grid, rates = self._grid, np.ascontiguousarray(self._level_rates[1:, lanes])
        return rates, self._hazards, grid.shares, self._staying[1:], grid.age_node, grid.age_share

    def back(self, on_present: Floats, gradient: Rates) -> None:
        """Add to the gradient what follows from the derivatives in `present`."""
        grid, rates = self._grid, self._rates
        on_log_rates, on_hazards = np.zeros(len(self._levels)), np.zeros_like(self._hazards)
        on_log_staying = np.zeros_like(self._staying)
        on_first_entries = np.empty_like(self._first_entries)
        for lanes, kept in self._turns:
            on_entries = np.zeros((*self.entries.shape[:2], LANES))
            propagate_back(
                *self._inputs(lanes),
                kept[0],
                kept[1],
                np.ascontiguousarray(on_present[1:, ..., lanes]),
                on_entries,
                on_log_rates[1:],
                on_hazards,
                on_log_staying[1:],
            )
            on_first_entries[:, lanes] = on_entries[0]

        on_log_exposed = on_first_entries * self._first_entries
        on_log_staying[0] = on_log_exposed.sum(axis=1)
        on_log_none = on_present[0, :, 0] * self._no_episode
        on_log_none[:-1] += on_log_exposed[1:]
        on_first = on_first_entries * (self._exposed - self._first_entries)
        on_first -= on_log_none[::-1].cumsum(axis=0)[::-1]
        on_log_rates[0] = np.vdot(on_first, self._first_hazard)
        on_drop_out = -on_log_staying @ grid.widths / 2
        on_drop_out[0] -= on_log_none.sum(axis=1) @ grid.ends
        on_integrals = np.append(on_hazards[grid.pairs], on_first @ self._level_rates[0])
        gradient.clock += grid.integrals.back(self._terms, on_integrals)
        gradient.log_ladder += rates.by_rung(self._levels, on_log_rates)
        gradient.drop_out += rates.by_rung(self._levels, on_drop_out)


@dataclass(frozen=True)
class States:
    """The levels and ages that a subject can have at entry. Ages vary fastest."""

    levels: Ints
    n_ages: int
    merge: Floats  # (state, level * age): from the renewal equation's states to these

    @classmethod
    def at(cls, levels: Ints, n_ages: int) -> States:
        """Levels between the given ones are shared out, and those below the first ruled out."""
        every = np.arange(levels[-1] + 1)
        hats = np.array([np.interp(every, levels, one, left=0.0) for one in np.eye(len(levels))])
        merge = np.kron(hats, np.eye(n_ages) + _LEAST_SHARE_OF_LEVEL)
        return cls(levels, n_ages, merge / (1 + n_ages * _LEAST_SHARE_OF_LEVEL))


class EntryTable:
    """The chances of the states at entry.

    Attributes
    ----------
    log_chance : (cell, risk, state)
        For someone who is still there.
    log_present : (cell, risk)
        The chance of not having dropped out, and of being in one of the states.
    """

    def __init__(
        self, grid: TimeGrid, states: States, lattice: Lattice, rates: Rates, backward: bool
    ) -> None:
        self._states = states
        self._renewal = Renewal(grid, lattice.risks, rates, int(states.levels[-1]), backward)
        present = self._renewal.present.transpose(1, 3, 0, 2)
        self._shape = present.shape
        mass = present.reshape(len(grid.ends) * lattice.size, -1) @ states.merge.T
        self._total = mass.sum(axis=1, keepdims=True) + _LEAST_MASS
        self._chance = mass / self._total
        self.log_chance = np.log(self._chance + _LEAST_CHANCE).reshape(*self._shape[:2], -1)
        self.log_present = np.log(self._total).reshape(self._shape[:2])

    def back(self, on_log_chance: Floats, on_log_present: Floats, gradient: Rates) -> None:
        """Add to the gradient what follows from the derivatives in the two tables."""
        on_chance = on_log_chance.reshape(self._chance.shape) / (self._chance + _LEAST_CHANCE)
        on_total = on_log_present.ravel() - np.einsum("is,is->i", on_chance, self._chance)
        on_mass = (on_chance + on_total[:, None]) / self._total
        on_present = (on_mass @ self._states.merge).reshape(self._shape)
        self._renewal.back(on_present.transpose(2, 0, 3, 1), gradient)
