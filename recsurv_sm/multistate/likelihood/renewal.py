"""The renewal equation of the episodes that nobody saw, and its adjoint.

Time is cut into cells. Whoever enters a level within a cell is spread over `ORIGINS` starting
times in it, and leaves for the next level in that cell or a later one. Every step only moves
probability, so the chances sum to 1 however coarse the cells. The top level feeds itself. Drop-out
acts at the ends of the cells, for half of the cell on either side.

The last axis of each array is the relative risk. Its length is not a constant, since the compiler
would unroll a short loop of known length and not run it on vectors.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.jit import inlined, vector_kernel
from recsurv_sm.multistate.likelihood.elementary import exponential

ORIGINS = 3
_TINY = 1e-200


@inlined
def _sum_origins(values: Floats, begin: int, end: int, total: Floats) -> None:
    """Sum values with the flattened axes (origin, risk) over a range of origins."""
    n_risks = len(total)
    for risk in range(n_risks):
        total[risk] = 0.0
    for origin in range(begin, end):
        first = np.uintp(origin * n_risks)
        for risk in range(n_risks):
            total[risk] += values[first + np.uintp(risk)]


@vector_kernel
def propagate(
    rates: Floats,
    hazards: Floats,
    shares: Floats,
    staying: Floats,
    entries: Floats,
    present: Floats,
    survival: Floats,
) -> None:
    """Pass the entries to each level on to the next.

    Parameters
    ----------
    rates : (level, risk)
        The relative risk, times r(k).
    hazards : (cell, origin)
        The integral of a(s) b(g) over the cell, for a gap that began at the origin.
    shares : (ORIGINS,)
        How a cell's entries are spread over its origins.
    staying : (level, cell)
        The chance of not dropping out in half of the cell.
    entries : (level, cell, risk)
        Given for the first level, and filled in for the others. The top level's include repeats.
    present : (level, cell, risk)
        Filled with the chance of each level at each cell's end.
    survival : (level, pair * risk)
        Filled for `propagate_back`: for each cell and each origin so far, the chance of no episode
        in the cell. If it has one level, it is only scratch space.
    """
    n_levels, n_cells, n_risks = entries.shape
    alive, lost = np.zeros(n_cells * ORIGINS * n_risks), np.zeros(n_cells * ORIGINS * n_risks)
    leaving = np.zeros(n_risks)
    for level in range(n_levels):
        lasting, rate = survival[min(level, len(survival) - 1)], rates[level]
        at = np.uintp(0)
        for cell in range(n_cells):
            for origin in range((cell + 1) * ORIGINS):
                hazard = -hazards[cell, origin]
                for risk in range(n_risks):
                    lasting[at + np.uintp(risk)] = rate[risk] * hazard
                at += np.uintp(n_risks)
        for i in range(len(lasting)):
            lasting[i] = exponential(lasting[i])

        target, at = min(level + 1, n_levels - 1), np.uintp(0)
        for cell in range(n_cells):
            half, n_old = staying[level, cell], cell * ORIGINS * n_risks
            for i in range(n_old):
                mass = alive[i] * half
                kept = mass * lasting[at + np.uintp(i)]
                lost[i], alive[i] = mass - kept, kept * half
            _sum_origins(lost, 0, cell * ORIGINS, leaving)
            for risk in range(n_risks):
                entries[target, cell, risk] += leaving[risk]
                last_of_cell = _TINY
                for j in range(ORIGINS):
                    new = np.uintp(n_old + j * n_risks + risk)
                    alive[new] = shares[j] * lasting[at + new]
                    last_of_cell += alive[new]
                if target == level:
                    entries[level, cell, risk] /= last_of_cell
                else:
                    again = max(1 - last_of_cell, 0.0)
                    entries[target, cell, risk] += entries[level, cell, risk] * again
                for j in range(ORIGINS):
                    alive[np.uintp(n_old + j * n_risks + risk)] *= entries[level, cell, risk] * half
            _sum_origins(alive, 0, (cell + 1) * ORIGINS, present[level, cell])
            at += np.uintp(n_old + ORIGINS * n_risks)


@vector_kernel
def propagate_back(
    rates: Floats,
    hazards: Floats,
    shares: Floats,
    staying: Floats,
    entries: Floats,
    survival: Floats,
    on_present: Floats,
    on_entries: Floats,
    on_log_rates: Floats,
    on_hazards: Floats,
    on_log_staying: Floats,
) -> None:
    """Run `propagate` backwards: from derivatives in its results to those in its inputs.

    ``on_entries`` is given the direct derivatives, and is left with the whole ones.
    """
    n_levels, n_cells, n_risks = entries.shape
    before, on_alive = np.empty(survival.shape[1]), np.empty(n_cells * ORIGINS * n_risks)
    on_leaving, on_end = np.empty(n_risks), np.empty(n_risks)
    for level in range(n_levels - 1, -1, -1):
        lasting, rate = survival[level], rates[level]
        # The mass at the start of each cell is quicker to work out again than to store.
        at = previous = np.uintp(0)
        for cell in range(n_cells):
            n_old = cell * ORIGINS * n_risks
            factor = staying[level, cell] * staying[level, max(cell - 1, 0)]
            earlier, now = before[previous:at], before[at:]
            for old in range(n_old):
                now[old] = earlier[old] * lasting[previous + np.uintp(old)] * factor
            for j in range(ORIGINS):
                for risk in range(n_risks):
                    now[np.uintp(n_old + j * n_risks + risk)] = (
                        entries[level, cell, risk] * shares[j]
                    )
            previous, at = at, at + np.uintp(n_old + ORIGINS * n_risks)

        on_alive[:] = 0.0
        for cell in range(n_cells - 1, -1, -1):
            half, n_old = staying[level, cell], cell * ORIGINS * n_risks
            at -= np.uintp(n_old + ORIGINS * n_risks)
            for risk in range(n_risks):
                on_end[risk] = on_present[level, cell, risk]
                last_of_cell, worth = _TINY, on_entries[level, cell, risk]
                for j in range(ORIGINS):
                    i = np.uintp(n_old + j * n_risks + risk)
                    last_of_cell += shares[j] * lasting[at + i]
                    worth += shares[j] * lasting[at + i] * half * (on_alive[i] + on_end[risk])
                if level == n_levels - 1:
                    on_leaving[risk] = on_entries[level, cell, risk] = worth / last_of_cell
                else:
                    on_leaving[risk] = on_entries[level + 1, cell, risk]
                    on_entries[level, cell, risk] = worth + (1 - last_of_cell) * on_leaving[risk]
            on_half = 0.0
            for origin in range((cell + 1) * ORIGINS):
                first, on_hazard, at_end, at_start = np.uintp(origin * n_risks), 0.0, 0.0, 0.0
                for risk in range(n_risks):
                    i = first + np.uintp(risk)
                    on_kept = half * (on_alive[i] + on_end[risk])
                    gain = lasting[at + i] * (on_kept - on_leaving[risk])
                    on_hazard -= rate[risk] * before[at + i] * gain
                    at_end += before[at + i] * lasting[at + i] * on_kept
                    at_start += before[at + i] * (gain + on_leaving[risk])
                    on_alive[i] = half * (gain + on_leaving[risk])
                on_hazards[cell, origin] += on_hazard
                on_log_rates[level] += on_hazard * hazards[cell, origin]
                on_half += at_end + at_start if origin < cell * ORIGINS else at_end
            on_log_staying[level, cell] += on_half
