"""Summing a subject's likelihood over its state at entry and its frailty.

The log chance of each state comes from a table with the axes (prior time, relative risk, state).
It is interpolated by cubics in both, and scaled again to sum to 1.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.jit import vector_kernel
from recsurv_sm.multistate.likelihood.elementary import cubic_stencil, exponential

_FLOOR = 1e-250


@vector_kernel
def mix_states(
    table: Floats,
    time_first: Ints,
    time_weights: Floats,
    position: Floats,
    frailty: Floats,
    log_weight: Floats,
    log_events: Floats,
    exposure: Floats,
    backward: bool,
    weights: Floats,
    loglike: Floats,
    node_chance: Floats,
    state_chance: Floats,
    state_frailty: Floats,
    node_exposure: Floats,
    on_position: Floats,
    on_table: Floats,
) -> None:
    """The log of the sum of ``exp(log_weight + log_events - frailty * exposure)`` times the chance.

    ``position``, ``frailty`` and ``log_weight`` have the axes (subject, node), and ``log_events``
    and ``exposure`` the axes (subject, state). The sums go in ``loglike``.

    If ``backward``, the arguments after it are filled too: the posterior chances of the nodes and
    of the states; the sum over nodes of chance times frailty; the sum over states of chance times
    exposure; and the derivatives in the position and in the table. Only the last is weighted.
    """
    n_subjects, n_nodes = position.shape
    _, n_risks, n_states = table.shape
    column, on_column = np.empty((n_risks, n_states)), np.empty((n_risks, n_states))
    prior, joint = np.empty((n_nodes, n_states)), np.empty((n_nodes, n_states))
    across, slopes = np.empty((n_nodes, 4)), np.empty((n_nodes, 4))
    first, totals, scale = np.empty(n_nodes, np.intp), np.empty(n_nodes), np.empty(n_nodes)
    change = np.empty(n_states)
    flat_table, flat_on_table = table.reshape(len(table), -1), on_table.reshape(len(table), -1)
    flat_column, flat_on_column = column.reshape(-1), on_column.reshape(-1)
    flat_prior, flat_joint = prior.reshape(-1), joint.reshape(-1)
    for i in range(n_subjects):
        low, high = n_risks, 0
        for q in range(n_nodes):
            first[q] = cubic_stencil(position[i, q], n_risks, across, slopes, q)
            low, high = min(low, first[q]), max(high, first[q] + 4)
        begin, end = np.uintp(low * n_states), np.uintp(high * n_states)
        t = time_first[i]
        t0, t1, t2, t3 = flat_table[t], flat_table[t + 1], flat_table[t + 2], flat_table[t + 3]
        w0, w1, w2, w3 = time_weights[i]
        for j in range(begin, end):
            flat_column[j] = w0 * t0[j] + w1 * t1[j] + w2 * t2[j] + w3 * t3[j]

        events, exposed = log_events[i], exposure[i]
        for q in range(n_nodes):
            r, z, constant = first[q], frailty[i, q], log_weight[i, q]
            c0, c1, c2, c3 = column[r], column[r + 1], column[r + 2], column[r + 3]
            a0, a1, a2, a3 = across[q, 0], across[q, 1], across[q, 2], across[q, 3]
            for s in range(n_states):
                log_chance = min(a0 * c0[s] + a1 * c1[s] + a2 * c2[s] + a3 * c3[s], 50.0)
                prior[q, s] = log_chance
                joint[q, s] = log_chance + constant + events[s] - z * exposed[s]
        largest = _largest(flat_joint)
        for j in range(n_nodes * n_states):
            flat_prior[j] = exponential(flat_prior[j])
            flat_joint[j] = exponential(flat_joint[j] - largest)
        total = 0.0
        for q in range(n_nodes):
            all_states, given = _FLOOR, 0.0
            for s in range(n_states):
                all_states += prior[q, s]
                given += joint[q, s]
            scale[q] = 1 / all_states
            totals[q] = given * scale[q]
            total += totals[q]
        loglike[i] = largest + np.log(total)
        if not backward:
            continue

        for j in range(begin, end):
            flat_on_column[j] = 0.0
        chances, frailties = state_chance[i], state_frailty[i]
        for q in range(n_nodes):
            r, z = first[q], frailty[i, q]
            node_chance[i, q] = totals[q] / total
            to_posterior, to_prior = scale[q] / total, scale[q] * node_chance[i, q]
            c0, c1, c2, c3 = column[r], column[r + 1], column[r + 2], column[r + 3]
            a0, a1, a2, a3 = slopes[q, 0], slopes[q, 1], slopes[q, 2], slopes[q, 3]
            mean_exposure, slope = 0.0, 0.0
            for s in range(n_states):
                chance = joint[q, s] * to_posterior
                chances[s] += chance
                frailties[s] += chance * z
                mean_exposure += chance * exposed[s]
            for s in range(n_states):
                change[s] = joint[q, s] * to_posterior - prior[q, s] * to_prior
                slope += change[s] * (a0 * c0[s] + a1 * c1[s] + a2 * c2[s] + a3 * c3[s])
            node_exposure[i, q], on_position[i, q] = mean_exposure, slope
            for m in range(4):
                row, share = on_column[r + m], across[q, m] * weights[i]
                for s in range(n_states):
                    row[s] += share * change[s]
        for m in range(4):
            row, share = flat_on_table[t + m], time_weights[i, m]
            for j in range(begin, end):
                row[j] += share * flat_on_column[j]


@vector_kernel
def _largest(values: Floats) -> float:
    """The maximum, in four runs that do not wait for each other."""
    a, b, c, d = values[0], values[-1], values[max(-2, -len(values))], values[max(-3, -len(values))]
    for j in range(len(values) // 4):
        a, b = max(a, values[4 * j]), max(b, values[4 * j + 1])
        c, d = max(c, values[4 * j + 2]), max(d, values[4 * j + 3])
    return max(max(a, b), max(c, d))


@vector_kernel
def interpolate_rows(rows: Floats, position: Floats, values: Floats, on_position: Floats) -> None:
    """Each row's cubic through a lattice, and its slope, at that row's positions."""
    across, slopes = np.empty((1, 4)), np.empty((1, 4))
    for i in range(position.shape[0]):
        for q in range(position.shape[1]):
            first = cubic_stencil(position[i, q], rows.shape[1], across, slopes, 0)
            value, slope = 0.0, 0.0
            for m in range(4):
                value += across[0, m] * rows[i, np.uintp(first + m)]
                slope += slopes[0, m] * rows[i, np.uintp(first + m)]
            values[i, q], on_position[i, q] = value, slope


@vector_kernel
def spread_rows(on_values: Floats, position: Floats, on_rows: Floats) -> None:
    """The adjoint of `interpolate_rows`: add the derivatives in the values to those in the rows."""
    across, slopes = np.empty((1, 4)), np.empty((1, 4))
    for i in range(position.shape[0]):
        for q in range(position.shape[1]):
            first = cubic_stencil(position[i, q], on_rows.shape[1], across, slopes, 0)
            for m in range(4):
                on_rows[i, np.uintp(first + m)] += across[0, m] * on_values[i, q]
