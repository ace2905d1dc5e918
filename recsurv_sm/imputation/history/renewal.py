"""How often subjects who have not dropped out enter each level, before anyone watches them.

With f_k the density of an event that comes before drop-out, the density of entering level k + 1 is
``e_{k+1}(t) = integral of e_k(s) f_k(t - s) ds``, and the top level also feeds itself. A subject
matters only through its relative risk rho = z exp(x'gamma), so the equation is solved once, on a
grid of times and a lattice of log rho.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.imputation.history.hazards import (
    DROP_RATE,
    N_COLUMNS,
    cumulative_hazards,
    gap_basis,
)

RISK_STEP = 0.7
_FLOOR = 1e-150


@dataclass(frozen=True)
class TimeGrid:
    """Times since risk began, from 0 to a step beyond the longest prior time."""

    times: Floats
    basis: Floats  # `gap_basis` from each time to each later one

    @classmethod
    def build(cls, prior_time: Floats, typical_start: float, size: int) -> TimeGrid:
        """Space the times half evenly and half by their logs, for hazards that start steeply."""
        longest, knee = prior_time.max(), np.median(prior_time) / 20
        fine = np.geomspace(knee, knee + 2 * longest, 2000) - knee
        warp = np.log1p(fine / knee) / np.log1p(longest / knee) + 2 * fine / longest
        times = np.interp(3 * np.arange(size + 1) / (size - 1), warp, fine)
        times[0] = 0.0
        return cls(times, gap_basis(times - times[:, None], times[:, None], typical_start))

    def position(self, time: Floats) -> Floats:
        """Where times fall, in steps from the start of the grid."""
        last = len(self.times) - 2
        return np.minimum(np.interp(time, self.times, np.arange(last + 2)), last - 1e-9)


@dataclass(frozen=True)
class EntryTable:
    """The solution, with the axes (level, time, relative risk). Level 0 is not used."""

    lowest: int  # the first log rho, in steps of `RISK_STEP`
    log_density: Floats
    scores: Floats  # its derivatives in the coefficients, along one more axis
    repeats: Floats  # (time, relative risk): the mean of earlier entries to the top level

    def position(self, log_risk: Floats) -> Floats:
        """Where values of log rho fall, in steps from the start of the lattice."""
        return log_risk / RISK_STEP - self.lowest

    def covers(self, low: float, high: float) -> bool:
        """Whether every log rho in a range has two values of the lattice on each side."""
        first, last = self.position(np.array([low, high]))
        return bool(first >= 1 and last < self.log_density.shape[2] - 2)

    def mean_repeats(self, time_position: Floats, log_risk: Floats) -> Floats:
        """Interpolate `repeats`: linearly in time, and in rho by logs."""
        (row, down), (column, across) = _split(time_position), _split(self.position(log_risk))
        left, right = (
            (1 - down) * self.repeats[row, at] + down * self.repeats[row + 1, at]
            for at in (column, column + 1)
        )
        return left ** (1 - across) * right**across


def _split(position: Floats) -> tuple[Ints, Floats]:
    whole = position.astype(np.intp)
    return whole, position - whole


def entry_table(grid: TimeGrid, coefficients: Floats, low: float, high: float) -> EntryTable:
    """Solve for every log rho from ``low`` to ``high``, with a margin for cubic interpolation."""
    lowest = int(np.floor(low / RISK_STEP - 1e-6)) - 1
    risks = np.exp(RISK_STEP * np.arange(lowest, np.floor(high / RISK_STEP + 1e-6) + 3))
    events, drop_outs = cumulative_hazards(coefficients, grid.basis)
    later = np.triu(np.ones(events.shape[1:]), 1)
    shape = (len(coefficients), len(grid.times), len(risks))
    entries, repeats = np.zeros(shape), np.zeros(shape[1:])
    slopes = np.zeros((*shape, coefficients.size))
    basis = np.ascontiguousarray(np.moveaxis(grid.basis, 0, -1))
    _propagate(events * later, drop_outs * later, basis, risks, entries, slopes, repeats)
    entries += _FLOOR
    steps = np.diff(grid.times, prepend=0, append=grid.times[-1])
    widths = (steps[:-1] + steps[1:]) / 2
    return EntryTable(
        lowest=lowest,
        log_density=np.log(entries / widths[:, None]),
        scores=slopes / entries[..., None],
        repeats=repeats / entries[-1],
    )


@kernel
def _propagate(
    events: Floats,
    drop_outs: Floats,
    basis: Floats,
    risks: Floats,
    entries: Floats,
    slopes: Floats,
    repeats: Floats,
) -> None:
    """Pass the entries at each time on to later times, and their derivatives with them.

    Hazards are taken as constant within a step, and an event is shared between the step's two ends
    so that its mean time is kept. That stays right when many events fall in one step.
    """
    n_levels, n_times, _ = entries.shape
    move = np.zeros(n_times)
    move_slope = np.zeros((n_times, N_COLUMNS))
    for r in range(len(risks)):
        entries[0, 0, r] = 1.0
        for level in range(n_levels):
            target, own = min(level + 1, n_levels - 1), level * N_COLUMNS
            for j in range(n_times - 1 if level else 1):
                # The chance of moving from time j to each later time, and its derivatives.
                move[j], survival = 0.0, 1.0
                for c in range(N_COLUMNS):
                    move_slope[j, c] = 0.0
                for t in range(j, n_times - 1):
                    h0, h1 = risks[r] * events[level, j, t], risks[r] * events[level, j, t + 1]
                    d0, d1 = drop_outs[level, j, t], drop_outs[level, j, t + 1]
                    x = h1 - h0 + d1 - d0
                    stays = np.exp(-x)
                    # Integrals over v in (0, 1) of exp(-x v) times 1, v and v^2.
                    if x < 1e-3:
                        m0, m1, m2 = 1 - x / 2 + x * x / 6, 0.5 - x / 3 + x * x / 8, 1 / 3 - x / 4
                    else:
                        m0 = (1 - stays) / x
                        m1 = (m0 - stays) / x
                        m2 = (2 * m1 - stays) / x
                    mass = survival * (h1 - h0)
                    move[t] += mass * (m0 - m1)
                    move[t + 1] = mass * m1
                    for c in range(N_COLUMNS):
                        is_event = c < DROP_RATE
                        d_before = (h0 if is_event else d0) * basis[j, t, c]
                        d_x = (h1 if is_event else d1) * basis[j, t + 1, c] - d_before
                        d_mass = (survival * d_x if is_event else 0.0) - mass * d_before
                        move_slope[t, c] += d_mass * (m0 - m1) - mass * (m1 - m2) * d_x
                        move_slope[t + 1, c] = d_mass * m1 - mass * m2 * d_x
                    survival = survival * stays if survival > _FLOOR else 0.0
                first = j
                if target == level:  # repeated entries at one time are a geometric series
                    first, gain = j + 1, 1 / (1 - move[j])
                    entries[level, j, r] *= gain
                    repeats[j, r] = (repeats[j, r] + entries[level, j, r] * move[j]) * gain
                    for c in range(N_COLUMNS):
                        slopes[level, j, r, own + c] += entries[level, j, r] * move_slope[j, c]
                    for c in range(own + N_COLUMNS):
                        slopes[level, j, r, c] *= gain
                    for t in range(first, n_times):
                        repeats[t, r] += (repeats[j, r] + entries[level, j, r]) * move[t]
                source = entries[level, j, r]
                for t in range(first, n_times):
                    entries[target, t, r] += source * move[t]
                    for c in range(own + N_COLUMNS):
                        slopes[target, t, r, c] += slopes[level, j, r, c] * move[t]
                    for c in range(N_COLUMNS):
                        slopes[target, t, r, own + c] += source * move_slope[t, c]
