"""The grids of time and of relative risk on which the renewal equation is solved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.multistate.likelihood.clocks import Clocks, Integrals, unit_gauss_rule
from recsurv_sm.multistate.likelihood.renewal import ORIGINS

_RISKS = 16  # A multiple of this fills the processor's vectors.


@dataclass(frozen=True)
class Lattice:
    """Evenly spaced values of log rho."""

    lowest: float
    step: float
    size: int

    @classmethod
    def covering(cls, low: float, high: float, longest_step: float = 0.7) -> Lattice:
        size = _RISKS * int(np.clip(np.ceil(((high - low) / longest_step + 3) / _RISKS), 1, 4))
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
    pairs: tuple[Ints, Ints]  # each cell, with each origin that is not after it
    integrals: Integrals  # of the pairs, and then of the first gap in each cell
    shares: Floats

    @classmethod
    def spanning(cls, times: Floats, clocks: Clocks, n_cells: int) -> TimeGrid:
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
        cell, origin = np.nonzero(ends[:, None] > origins)
        start = np.maximum((ends - widths)[cell], origins[origin])
        integrals = clocks.episode_integrals(
            age=np.append(start, ends - widths),
            gap=np.append(start - origins[origin], ends - widths),
            length=np.append(ends[cell] - start, widths),
            is_first=np.arange(len(cell) + n_cells) >= len(cell),
        )
        return cls(ends, widths, (cell, origin), integrals, shares / shares.sum())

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
