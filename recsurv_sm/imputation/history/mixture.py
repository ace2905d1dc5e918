"""Summing each subject's likelihood over its frailty, its level at entry and its last event's time.

A state is a (level, slot). Slot 0 says that the subject's gap began when its risk did; the others
are quadrature nodes for the time of its last event before entry, whose density comes from the
entry table: linear in time, and a Catmull-Rom cubic in log rho, so that derivatives are continuous.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.imputation.history.hazards import N_COLUMNS

# The weights of four neighbouring values (columns) as polynomials in the fraction (rows).
_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2
_NEGLIGIBLE = 1e-9
WIDE_RULE = 18  # the number of nodes from which the rule is the wide one


def gamma_rule(shapes: Floats, size: int) -> tuple[Floats, Floats]:
    """Logs of nodes, in rising order, and of their weights, for each Gamma(shape, 1)."""
    return (_laguerre_rule if size < WIDE_RULE else _wide_rule)(shapes, size)


def _wide_rule(shapes: Floats, size: int) -> tuple[Floats, Floats]:
    """The trapezoid rule in log z, which holds even if only the least frail reach entry."""
    shape = shapes[:, None]
    step = 1.2 / np.sqrt(shape + 0.7)
    log_nodes = np.log(shape + 1) + step * (np.arange(size) - size + 4.5)
    log_weights = shape * log_nodes - np.exp(log_nodes)
    # The lowest node stands for all below it, whose weights are a geometric series.
    log_weights[:, :1] -= np.log(-np.expm1(-step * (shape - np.exp(log_nodes[:, :1]))))
    return log_nodes, special.log_softmax(log_weights, axis=1)


def _laguerre_rule(shapes: Floats, size: int) -> tuple[Floats, Floats]:
    """Gauss-Laguerre, by Golub-Welsch. A few nodes serve if reaching entry depends little on z."""
    order = np.arange(size)
    jacobi = np.zeros((len(shapes), size, size))
    jacobi[:, order, order] = 2 * order
    jacobi[:, order[1:], order[:-1]] = np.sqrt(order[1:] * (order[:-1] + shapes[:, None]))
    values, vectors = np.linalg.eigh(jacobi)
    return np.log(values + shapes[:, None]), np.log(vectors[:, 0] ** 2 + 1e-300)


class FrailtyNodes:
    """A rule for the mean of ``z^events exp(-z * expected) f(z)`` over a gamma frailty z.

    The first two factors are absorbed into the gamma, so a few nodes serve however many events a
    subject has. Arrays have the axes (subject, node).
    """

    def __init__(self, theta: float, events: Ints, expected: Floats, size: int) -> None:
        self._a = a = 1 / theta
        self._size = size
        self._counts, self._which = np.unique(events.astype(float), return_inverse=True)
        self._shape, self._rate = a + events, a + expected
        log_nodes, log_weights = gamma_rule(a + self._counts, size)
        self.log_z = log_nodes[self._which] - np.log(self._rate)[:, None]
        self.z = np.exp(self.log_z)
        self.log_weight = log_weights[self._which]
        self.log_scale = (
            special.gammaln(a + self._counts)[self._which]
            - special.gammaln(a)
            - a * np.log1p(expected / a)
            - events * np.log(self._rate)
        )

    def scores(self, chance: Floats, on_log_z: Floats) -> tuple[Floats, Floats]:
        """Derivatives in theta and in ``expected``, from those in the log weights and log nodes."""
        a, step = self._a, 1e-4 * self._a
        above, below = (gamma_rule(a + self._counts + h, self._size) for h in (step, -step))
        d_nodes, d_weights = (
            ((up - down) / (2 * step))[self._which] for up, down in zip(above, below, strict=True)
        )
        on_rate = -(on_log_z.sum(axis=1) + self._shape) / self._rate
        on_a = (chance * d_weights + on_log_z * d_nodes).sum(axis=1) + on_rate + 1
        on_a += special.digamma(a + self._counts)[self._which] - special.digamma(a)
        return -a * a * (on_a - np.log(self._rate / a)), on_rate


@dataclass(frozen=True)
class Stencil:
    """For each (subject, node), four neighbours on the lattice of log rho and their weights."""

    first: Ints
    weights: Floats
    slopes: Floats  # the weights' derivatives, per step of the lattice

    @classmethod
    def at(cls, position: Floats) -> Stencil:
        """The stencils at positions on the lattice."""
        whole = np.floor(position)
        f = position - whole
        powers = np.stack([np.ones_like(f), f, f * f, f * f * f], axis=-1).reshape(-1, 4)
        weights = powers @ _CATMULL_ROM
        slopes = powers[:, :3] @ (_CATMULL_ROM[1:] * np.array([[1], [2], [3]]))
        shape = (*position.shape, 4)
        return cls(whole.astype(np.intp) - 1, weights.reshape(shape), slopes.reshape(shape))


@kernel
def _interpolate(
    table: Floats, level: int, t: int, f: float, first: int, weights: Floats, i: int, q: int
) -> float:
    # Unsigned indices spare the test for negative ones, which would be most of the work.
    total, before, after = 0.0, np.uintp(t), np.uintp(t + 1)
    for m in range(4):
        r = np.uintp(first + m)
        total += weights[i, q, m] * ((1 - f) * table[level, before, r] + f * table[level, after, r])
    return total


@kernel
def log_joint(
    constant: Floats,
    expected: Floats,
    z: Floats,
    log_weight: Floats,
    time_position: Floats,
    first: Ints,
    weights: Floats,
    log_density: Floats,
    out: Floats,
) -> None:
    """Fill ``out[subject, level, slot, node]`` with the log of each term of the likelihood."""
    n, n_levels, n_slots, n_nodes = out.shape
    for i in range(n):
        for level in range(n_levels):
            for slot in range(n_slots):
                base, hazard = constant[level, slot, i], expected[level, slot, i]
                t = int(time_position[slot, i])
                f = time_position[slot, i] - t
                for q in range(n_nodes):
                    total = base + log_weight[i, q] - z[i, q] * hazard
                    if slot > 0 and base > -np.inf:
                        total += _interpolate(log_density, level, t, f, first[i, q], weights, i, q)
                    out[i, level, slot, q] = total


@kernel
def table_scores(
    posterior: Floats,
    time_position: Floats,
    first: Ints,
    weights: Floats,
    slopes: Floats,
    log_density: Floats,
    density_scores: Floats,
    on_position: Floats,
    on_coefficients: Floats,
) -> None:
    """Add the posterior means of the log entry density's derivatives to the last two arguments."""
    n, n_levels, n_slots, n_nodes = posterior.shape
    mass, total = np.zeros(log_density.shape[2]), np.zeros(on_coefficients.shape[1])
    for i in range(n):
        total[:] = 0.0
        for level in range(1, n_levels):
            # Entry to a level depends only on the levels below, unless it is the top.
            width = (n_levels if level == n_levels - 1 else level) * N_COLUMNS
            for slot in range(1, n_slots):
                t = int(time_position[slot, i])
                f = time_position[slot, i] - t
                for q in range(n_nodes):
                    chance = posterior[i, level, slot, q]
                    slope = _interpolate(log_density, level, t, f, first[i, q], slopes, i, q)
                    on_position[i, q] += chance * slope
                    for m in range(4):
                        mass[np.uintp(first[i, q] + m)] += chance * weights[i, q, m]
                for r in range(first[i, 0], first[i, n_nodes - 1] + 4):
                    before, after, mass[r] = (1 - f) * mass[r], f * mass[r], 0.0
                    if abs(before + after) > _NEGLIGIBLE:
                        for c in range(width):
                            total[c] += (
                                before * density_scores[level, t, r, c]
                                + after * density_scores[level, t + 1, r, c]
                            )
        on_coefficients[i] += total
