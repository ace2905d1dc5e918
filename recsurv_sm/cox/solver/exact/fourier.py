"""Exact ties of any size, by a Fourier sum.

The set Y of a slot's d events is also a set of independent coins with odds proportional to
exp(eta), given that d come up. With the odds scaled so that d is about the mean, that chance is a
Fourier sum of some twenty terms, however large d is. So a slot costs a fixed multiple of its rows,
and is exact to rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute.jit import kernel, vector_kernel
from recsurv_sm.cox.solver.likelihood import Evaluation


@dataclass(frozen=True)
class FourierSums:
    """Totals over some tied slots. The last three have a row for each vector v that was given."""

    beyond_breslow: float
    """The exact log likelihood less Breslow's."""
    expected: Floats
    products: Floats
    """cov(Y) v."""
    means: Floats
    """v' E Y / d, for each of the slots."""
    residuals: Floats
    """(observed - E Y) (v less its mean, weighted by the variance of Y)."""

    @classmethod
    def evaluate(
        cls, breslow: Evaluation, eta: Floats, slots: Ints, vectors: Floats, counts: Floats
    ) -> FourierSums:
        """``counts`` says how many times each slot of the risk sets counts in ``products``."""
        sets = breslow.likelihood.sets
        expected = np.zeros(len(eta))
        products, residuals = np.zeros((2, *vectors.shape))
        means = np.zeros((len(vectors), len(slots)))
        # The rows that may be at risk at a slot are those from it to the end of its stratum.
        ends = sets.first_row[np.searchsorted(sets.first_slot, slots, "right")]
        spans = np.column_stack([np.searchsorted(sets.exit, slots), ends])
        level = breslow.shift if breslow.rescaling is None else breslow.rescaling.levels[slots]
        log_totals = np.log(breslow.at_risk[slots]) + level
        rows = (sets.entry, sets.exit, sets.is_event, eta, np.ascontiguousarray(vectors))
        of_slots = (slots, spans, sets.n_tied, log_totals, counts[slots])
        gain = _sum_over_slots(*rows, *of_slots, expected, products, means, residuals)
        return cls(gain, expected, products, means, residuals)


@kernel
def _sum_over_slots(
    entry: Ints,
    exit_: Ints,
    is_event: Bools,
    eta: Floats,
    vectors: Floats,
    slots: Ints,
    spans: Ints,
    n_tied: Ints,
    log_totals: Floats,
    counts: Floats,
    expected: Floats,
    products: Floats,
    means: Floats,
    residuals: Floats,
) -> float:
    """Fill in `FourierSums`, and return its first field."""
    members = np.empty(len(eta), np.uint32)
    n_vectors = len(vectors)
    gain = 0.0
    for s in range(len(slots)):
        slot = slots[s]
        d = n_tied[slot]
        size = 0
        for i in range(spans[s, 0], spans[s, 1]):
            members[size] = i
            size += entry[i] < slot
        rows = members[:size]
        chances = np.empty(size)
        log_ratio, variance = _scale_odds(eta, rows, d, log_totals[s], chances)
        values = np.empty((n_vectors, size))
        for v in range(n_vectors):
            for m in range(size):
                values[v, m] = vectors[v, rows[m]]
        inclusion = np.zeros(size)
        moments = np.zeros((n_vectors, size))
        chance_of_d = _conditional_moments(chances, d, variance, values, inclusion, moments)
        gain += log_ratio - math.log(chance_of_d)
        for m in range(size):
            expected[rows[m]] += inclusion[m]
        for v in range(n_vectors):
            total = centre = 0.0
            spread = 1e-300
            for m in range(size):
                total += inclusion[m] * values[v, m]
                centre += inclusion[m] * (1 - inclusion[m]) * values[v, m]
                spread += inclusion[m] * (1 - inclusion[m])
            means[v, s] = total / d
            centre /= spread
            for m in range(size if size > d else 0):
                i = rows[m]
                products[v, i] += counts[s] * (moments[v, m] - inclusion[m] * total)
                observed = 1.0 if is_event[i] and exit_[i] == slot else 0.0
                residuals[v, i] += (observed - inclusion[m]) * (values[v, m] - centre)
    return gain


@vector_kernel
def _conditional_moments(
    chances: Floats, d: int, variance: float, values: Floats, inclusion: Floats, moments: Floats
) -> float:
    """Return the chance that d coins come up, and fill in the moments given that they do.

    ``inclusion`` gets E Y, and ``moments`` gets E Y Y' v for each row v of ``values``.

    At a node z, coin i has the generating function f = 1 - p + p z, and comes up with the "chance"
    q = p z / f. Moments of Y are those of independent coins with these chances, averaged over the
    nodes with the weights z^-d times the product of f.
    """
    size = len(chances)
    # The sum also counts d + period, d + 2 period, ... events, which are far in the tails.
    period = min(int(8.5 * math.sqrt(variance)) + 12, size + 1) | 1
    angle = 2 * math.pi / period
    n_nodes = 1
    while 2 * n_nodes < period and variance * (1 - math.cos(angle * n_nodes)) < 38:
        n_nodes += 1
    nodes = np.empty(n_nodes, np.complex128)
    weights = np.empty(n_nodes, np.complex128)
    for k in range(n_nodes):
        turn = angle * (k * d % period)
        nodes[k] = complex(math.cos(angle * k), math.sin(angle * k))
        # Each node but the first stands for its conjugate as well.
        weights[k] = complex(math.cos(turn), -math.sin(turn)) * (min(k, 1) + 1) / period
    for p in chances:
        for k in range(n_nodes):
            weights[k] *= complex(1 - p + p * nodes[k].real, p * nodes[k].imag)
    chance_of_d = 0.0
    for k in range(n_nodes):
        chance_of_d += weights[k].real

    # q is split into its real and imaginary parts, so that these loops use the vector units.
    real, imaginary, own = np.empty(size), np.empty(size), np.empty(size)
    for k in range(n_nodes):
        node, weight = nodes[k], weights[k] / chance_of_d
        for m in range(size):
            p = chances[m]
            factor = p / ((1 - p + p * node.real) ** 2 + (p * node.imag) ** 2)
            a = factor * ((1 - p) * node.real + p)
            b = factor * (1 - p) * node.imag
            real[m] = a
            imaginary[m] = b
            inclusion[m] += weight.real * a - weight.imag * b
            own[m] = weight.real * (a - a * a + b * b) - weight.imag * (b - 2 * a * b)
        for v in range(len(values)):
            value, moment = values[v], moments[v]
            a = b = 0.0
            for m in range(size):
                a += real[m] * value[m]
                b += imaginary[m] * value[m]
            total = weight * complex(a, b)
            for m in range(size):
                moment[m] += own[m] * value[m] + real[m] * total.real - imaginary[m] * total.imag
    return chance_of_d


@kernel
def _scale_odds(
    eta: Floats, rows: Ints, d: int, log_total: float, chances: Floats
) -> tuple[float, float]:
    """Set coins' chances, with odds exp(eta + shift), so that about d are expected to come up.

    Returns d log(sum of the odds) + sum of log(1 - chance), and the variance of their number.
    """
    lowest = np.inf
    for i in rows:
        lowest = min(lowest, eta[i])
    # The shift lies between one that is too low even for the odds, and one that makes all certain.
    low = shift = math.log(d) - log_total
    high = 40 - lowest
    if d == len(rows):
        low = shift = high
    variance = 0.0
    while True:
        mean = variance = 0.0
        for m in range(len(rows)):
            chances[m] = 1 / (1 + math.exp(-eta[rows[m]] - shift))
            mean += chances[m]
            variance += chances[m] * (1 - chances[m])
        if abs(mean - d) < 0.05 + 0.2 * math.sqrt(variance) or high - low < 1e-9 * (1 + abs(low)):
            break
        if mean < d:
            low = shift
        else:
            high = shift
        shift += (d - mean) / variance
        if not low < shift < high:
            shift = (low + high) / 2
    log_ratio = d * (log_total + shift)
    product = 1.0
    for m in range(len(rows)):
        if chances[m] < 0.5:
            product *= 1 - chances[m]
        else:
            product *= chances[m]
            log_ratio -= eta[rows[m]] + shift
        if product < 1e-100:
            log_ratio += math.log(product)
            product = 1.0
    return log_ratio + math.log(product), variance
