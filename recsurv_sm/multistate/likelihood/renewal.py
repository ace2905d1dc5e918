"""The renewal equation of the episodes that nobody saw, and its adjoint.

Time is cut into cells. Whoever enters a level within a cell is spread over `ORIGINS` starting
times in it, and leaves for the next level in that cell or a later one. Every step only moves
probability, so the chances sum to 1 however coarse the cells. The top level feeds itself. Drop-out
acts at the ends of the cells, for half of the cell on either side.

All arrays end in an axis of `LANES` relative risks. A lattice of more risks is solved in turns.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.jit import vector_kernel
from recsurv_sm.multistate.likelihood.elementary import exponential

LANES = 16
ORIGINS = 3
_TINY = 1e-200


@vector_kernel
def _survive(rates: Floats, hazards: Floats, n_origins: int, survival: Floats) -> None:
    """``survival[origin, lane] = exp(-rates[lane] * hazards[origin])``."""
    for origin in range(n_origins):
        for lane in range(LANES):
            survival[origin * LANES + lane] = -rates[lane] * hazards[origin]
    for i in range(n_origins * LANES):
        survival[i] = exponential(survival[i])


@vector_kernel
def propagate(
    rates: Floats,
    hazards: Floats,
    shares: Floats,
    staying: Floats,
    age_node: Ints,
    age_share: Floats,
    entries: Floats,
    present: Floats,
    before: Floats,
    survival: Floats,
) -> None:
    """Pass the entries to each level on to the next.

    Parameters
    ----------
    rates : (level, lane)
        The relative risk, times r(k).
    hazards : (cell, origin)
        The integral of a(s) b(g) over the cell, for a gap that began at the origin.
    shares : (ORIGINS,)
        How a cell's entries are spread over its origins.
    staying : (level, cell)
        The chance of not dropping out in half of the cell.
    age_node, age_share : (cell, origin)
        The age of the gap at the cell's end lies between this node and the next, which gets this
        share.
    entries : (level, cell, lane)
        Given for the first level, and filled in for the others. The top level's include repeats.
    present : (level, cell, age, lane)
        Filled with the chance of each state at each cell's end.
    before, survival : (level, cell, origin * lane)
        Filled for `propagate_back`, with the mass at each cell's start and the share of it that has
        no episode in the cell. If they have one level, they are only scratch space.
    """
    n_levels, n_cells = staying.shape
    alive = np.zeros(n_cells * ORIGINS * LANES)
    leaving = np.zeros(LANES)
    for level in range(n_levels):
        kept = min(level, len(before) - 1)
        target = min(level + 1, n_levels - 1)
        for cell in range(n_cells):
            mass, lasting, states = before[kept, cell], survival[kept, cell], present[level, cell]
            old = cell * ORIGINS
            _survive(rates[level], hazards[cell], old + ORIGINS, lasting)
            half = staying[level, cell]
            leaving[:] = 0.0
            for origin in range(old):
                for lane in range(LANES):
                    i = origin * LANES + lane
                    mass[i] = alive[i] * half
                    leaving[lane] += mass[i] * (1 - lasting[i])
            for lane in range(LANES):
                entries[target, cell, lane] += leaving[lane]
                last_of_cell = _TINY
                for j in range(ORIGINS):
                    last_of_cell += shares[j] * lasting[(old + j) * LANES + lane]
                if target == level:
                    entries[level, cell, lane] /= last_of_cell
                else:
                    again = max(1 - last_of_cell, 0.0)
                    entries[target, cell, lane] += entries[level, cell, lane] * again
                for j in range(ORIGINS):
                    mass[(old + j) * LANES + lane] = entries[level, cell, lane] * shares[j]
            for i in range((old + ORIGINS) * LANES):
                alive[i] = mass[i] * lasting[i] * half
            for origin in range(old + ORIGINS):
                node, share = np.uintp(age_node[cell, origin]), age_share[cell, origin]
                lower, upper = states[node], states[node + np.uintp(1)]
                for lane in range(LANES):
                    lower[lane] += (1 - share) * alive[origin * LANES + lane]
                for lane in range(LANES):
                    upper[lane] += share * alive[origin * LANES + lane]


@vector_kernel
def propagate_back(
    rates: Floats,
    hazards: Floats,
    shares: Floats,
    staying: Floats,
    age_node: Ints,
    age_share: Floats,
    before: Floats,
    survival: Floats,
    on_present: Floats,
    on_entries: Floats,
    on_log_rates: Floats,
    on_hazards: Floats,
    on_log_staying: Floats,
) -> None:
    """Run `propagate` backwards: from derivatives in ``present`` to those in its inputs."""
    n_levels, n_cells = staying.shape
    on_alive = np.zeros(n_cells * ORIGINS * LANES)
    on_leaving, on_new = np.zeros(LANES), np.zeros(LANES)
    for level in range(n_levels - 1, -1, -1):
        on_alive[:] = 0.0
        rate = rates[level]
        for cell in range(n_cells - 1, -1, -1):
            mass, lasting = before[level, cell], survival[level, cell]
            on_states = on_present[level, cell]
            old, half = cell * ORIGINS, staying[level, cell]
            for origin in range(old + ORIGINS):
                node, share = np.uintp(age_node[cell, origin]), age_share[cell, origin]
                lower, upper = on_states[node], on_states[node + np.uintp(1)]
                for lane in range(LANES):
                    i = origin * LANES + lane
                    on_alive[i] = half * (
                        on_alive[i] + (1 - share) * lower[lane] + share * upper[lane]
                    )
            for lane in range(LANES):
                last_of_cell, worth = _TINY, 0.0
                for j in range(ORIGINS):
                    i = (old + j) * LANES + lane
                    last_of_cell += shares[j] * lasting[i]
                    worth += shares[j] * lasting[i] * on_alive[i]
                if level == n_levels - 1:
                    on_leaving[lane] = worth / last_of_cell
                    on_new[lane] = on_leaving[lane]
                else:
                    on_leaving[lane] = on_entries[level + 1, cell, lane]
                    on_new[lane] = worth + (1 - last_of_cell) * on_leaving[lane]
                on_entries[level, cell, lane] = on_new[lane]
            on_half, on_rate = 0.0, 0.0
            for origin in range(old + ORIGINS):
                on_hazard, at_end, at_start = 0.0, 0.0, 0.0
                for lane in range(LANES):
                    i = origin * LANES + lane
                    gain = lasting[i] * (on_alive[i] - on_leaving[lane])
                    on_hazard -= rate[lane] * mass[i] * gain
                    at_end += mass[i] * lasting[i] * on_alive[i]
                    at_start += mass[i] * (gain + on_leaving[lane])
                    on_alive[i] = half * (gain + on_leaving[lane])
                on_hazards[cell, origin] += on_hazard
                on_rate += on_hazard * hazards[cell, origin]
                on_half += at_end + at_start if origin < old else at_end
            on_log_rates[level] += on_rate
            on_log_staying[level, cell] += on_half
