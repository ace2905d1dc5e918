"""The information for the random effects as a matrix: exact for few groups, sparse for many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.cox.solver.likelihood import Evaluation
from recsurv_sm.survival.frailty.grouping import Groupings, group_sums
from recsurv_sm.survival.risk.risk_sets import RiskSets

MOST_EXACT_GROUPS = 1000
"""Up to this many groups, over all random terms, the determinant is exact."""

_SMALL_BLOCK = 100
_LARGEST_DENSE_BLOCK = 2000


def exact_information(evaluation: Evaluation, groups: Groupings) -> Floats:
    """Z' I Z, where I is the information for eta and Z marks each row's groups."""
    size = groups.n_groups
    matrix = np.zeros((size, size))
    if evaluation.careful:
        for g, unit in enumerate(np.eye(size)):
            matrix[g] = groups.sums(evaluation.information_times(groups.spread(unit)))
        return matrix
    sets = evaluation.likelihood.sets
    terms = zip(groups.codes, groups.slices, strict=True)
    positions = np.column_stack([codes + own.start for codes, own in terms]).astype(np.uint32)
    steps = _squared_steps(evaluation)
    rows = (sets.entry, sets.exit, sets.is_event, sets.by_entry)
    _sweep(*rows, positions, evaluation.risk, evaluation.expected, steps, matrix)
    return matrix


def _squared_steps(evaluation: Evaluation) -> Floats:
    """Each slot's a, b and c. The last two are 0 but for Efron's ties."""
    steps = np.zeros((3, len(evaluation.at_risk)))
    found = evaluation.squared_steps(2)
    steps[: len(found)] = found
    return steps


def exact_log_determinant(information: Floats, penalty_curvature: Floats) -> float:
    """log |``information`` + diag(``penalty_curvature``)|."""
    matrix = information.copy()
    matrix[np.diag_indices(len(matrix))] += penalty_curvature
    root = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)[0]
    return 2 * float(np.log(root.diagonal()).sum())


@kernel
def _sweep(
    entry: Ints,
    exit_: Ints,
    is_event: Bools,
    by_entry: Ints,
    positions: Ints,
    risk: Floats,
    expected: Floats,
    steps: Floats,
    matrix: Floats,
) -> None:
    """Z' diag(expected) Z, less the sum over slots of a S S' - b (S T' + T S') + c T T'.

    S and T hold each group's risk, among those at risk and among the events. A row's share of the
    sum is its risk times the rise of ``running``, the total of a S - b T, over its time at risk.
    """
    n_rows, n_terms = positions.shape
    size = len(matrix)
    at_risk, tied, running = np.zeros(size), np.zeros(size), np.zeros(size)
    first = entered = 0
    for j in range(steps.shape[1]):
        a, b, c = steps[0, j], steps[1, j], steps[2, j]
        end = first
        while end < n_rows and exit_[end] == j:
            if b > 0 and is_event[end]:
                for t in range(n_terms):
                    tied[positions[end, t]] += risk[end]
            end += 1
        for g in range(size):
            running[g] += a * at_risk[g] - b * tied[g]
        for i in range(first, end):
            for t in range(n_terms):
                line, weight = matrix[positions[i, t]], risk[i]
                for g in range(size):
                    line[g] -= weight * running[g]
                if b > 0 and is_event[i]:
                    for g in range(size):
                        line[g] += weight * (b * at_risk[g] - c * tied[g])
                for other in range(n_terms):
                    line[positions[i, other]] += expected[i]
        for i in range(first, end):
            for t in range(n_terms):
                at_risk[positions[i, t]] -= risk[i]
                tied[positions[i, t]] = 0.0
        first = end
        if entered == end:  # Nobody is at risk, as between strata: forget the rounding so far.
            for g in range(size):
                at_risk[g] = running[g] = 0.0
        while entered < n_rows and entry[by_entry[entered]] == j:
            i = by_entry[entered]
            for t in range(n_terms):
                line, weight = matrix[positions[i, t]], risk[i]
                for g in range(size):
                    line[g] += weight * running[g]
                at_risk[positions[i, t]] += weight
            entered += 1


@kernel
def _sweep_diagonal(
    entry: Ints,
    exit_: Ints,
    is_event: Bools,
    by_entry: Ints,
    cells: Ints,
    risk: Floats,
    steps: Floats,
    diagonal: Floats,
) -> None:
    """Subtract the diagonal of the sum in `_sweep`. A cell is visited only when its S changes."""
    n_rows = len(cells)
    at_risk, tied, since = np.zeros(len(diagonal)), np.zeros(len(diagonal)), np.zeros(len(diagonal))
    first = entered = 0
    running = 0.0
    for j in range(steps.shape[1]):
        b, c = steps[1, j], steps[2, j]
        running += steps[0, j]
        end = first
        while end < n_rows and exit_[end] == j:
            if b > 0 and is_event[end]:
                tied[cells[end]] += risk[end]
            end += 1
        for i in range(first, end):
            g = cells[i]
            diagonal[g] -= at_risk[g] ** 2 * (running - since[g])
            diagonal[g] += tied[g] * (2 * b * at_risk[g] - c * tied[g])
            at_risk[g] -= risk[i]
            tied[g] = 0.0
            since[g] = running
        first = end
        if entered == end:
            running = 0.0
        while entered < n_rows and entry[by_entry[entered]] == j:
            g = cells[by_entry[entered]]
            diagonal[g] -= at_risk[g] ** 2 * (running - since[g])
            at_risk[g] += risk[by_entry[entered]]
            since[g] = running
            entered += 1


class SparseInformation:
    """The information if the shape of each stratum's baseline hazard were known, but not its level.

    That is the information of a Poisson model with the same expected counts E and a fixed effect
    for each stratum: W' diag(E) W, where W marks each row's groups and its stratum. It is sparse,
    and never less than the exact information, which makes it a safe preconditioner. For a
    determinant, `matched_weights` take the place of E.
    """

    def __init__(self, sets: RiskSets, codes: Sequence[Ints], sizes: Sequence[int]) -> None:
        lengths = np.diff(sets.first_row)
        stratum = np.repeat(np.arange(np.count_nonzero(lengths)), lengths[lengths > 0])
        all_codes = [*codes, stratum]
        all_sizes = np.array([*sizes, stratum[-1] + 1])
        # The largest factors come first, since each is cheap to eliminate while it is diagonal.
        order = np.argsort(-all_sizes, kind="stable")
        self._sizes = all_sizes[order].tolist()
        starts = np.empty_like(all_sizes)
        starts[order] = np.cumsum(self._sizes) - self._sizes
        self._positions = np.concatenate([np.arange(n) + starts[k] for k, n in enumerate(sizes)])
        indices = np.column_stack([all_codes[k] + starts[k] for k in order])
        pointers = np.arange(0, indices.size + 1, len(order))
        parts = (np.ones(indices.size), indices.ravel(), pointers)
        self._marks = sparse.csr_array(parts, shape=(len(stratum), sum(self._sizes)))
        self._transposed = self._marks.T.tocsr()
        # A cell is a group of the term with most groups, within one stratum.
        finest = int(np.argmax(sizes))
        cells, keys = pd.factorize(stratum * sizes[finest] + codes[finest])
        self._cells = cells.astype(np.uint32)
        self._cell_strata = keys // sizes[finest]

    def matched_weights(self, evaluation: Evaluation) -> Floats:
        """E, shrunk cell by cell so that each cell's own information is the exact one.

        This matters where risk sets are small, as in the strata of late episodes.
        """
        if evaluation.rescaling is not None:
            return evaluation.expected
        sets = evaluation.likelihood.sets
        expected = group_sums(self._cells, evaluation.expected, len(self._cell_strata))
        of_strata = np.bincount(self._cell_strata, expected)
        approximate = expected * (1 - expected / of_strata[self._cell_strata])
        exact = expected.copy()
        rows = (sets.entry, sets.exit, sets.is_event, sets.by_entry)
        _sweep_diagonal(*rows, self._cells, evaluation.risk, _squared_steps(evaluation), exact)
        # A cell that is alone in its stratum has no information either way.
        rounding = 1e-6 * np.abs(expected) + 1e-300
        share = np.clip((exact + rounding) / (approximate + rounding), 1e-6, 1)
        return evaluation.expected * share[self._cells]

    def factorise(self, expected: Floats, penalty_curvature: Floats) -> SparseFactor:
        """Eliminate one factor after another, and what is left as a dense matrix."""
        marks = self._transposed
        parts = (np.maximum(expected, 1e-300)[marks.indices], marks.indices, marks.indptr)
        matrix = sparse.csr_array(parts, shape=marks.shape) @ self._marks
        penalty = np.zeros(marks.shape[0])
        penalty[self._positions] = penalty_curvature
        strata = np.delete(matrix.diagonal(), self._positions)
        log_determinant = -np.log(strata).sum()
        eliminated = []
        for size in self._sizes:
            left = len(penalty)
            if left <= _SMALL_BLOCK or not sparse.issparse(matrix):
                break
            pivots = matrix.diagonal()[:size] + penalty[:size]
            is_diagonal = np.count_nonzero(matrix.indices[: matrix.indptr[size]] < size) <= size
            if not is_diagonal and left <= _LARGEST_DENSE_BLOCK:
                break
            log_determinant += np.log(pivots).sum()
            if not is_diagonal:
                # Two large crossed terms leave such a block. Its rows' absolute sums are a
                # diagonal that is no less than it, and keep the rest positive definite.
                pivots = abs(matrix[:size, :size]) @ np.ones(size) + penalty[:size]
            below = matrix[size:, :size]
            if left - size <= _LARGEST_DENSE_BLOCK and np.prod(below.shape) <= 4 * below.nnz:
                below = below.toarray()
                scaled = below / pivots
            else:
                scaled = below.copy()
                scaled.data /= pivots[scaled.indices]
            beside = scaled.T
            matrix = matrix[size:, size:] - below @ beside
            penalty = penalty[size:]
            eliminated.append((pivots, below, beside))
        dense = matrix.toarray() if sparse.issparse(matrix) else matrix
        root = linalg.cholesky(dense + np.diag(penalty), check_finite=False)
        log_determinant += 2 * np.log(root.diagonal()).sum()
        return SparseFactor(float(log_determinant), self._positions, eliminated, root)


@dataclass(frozen=True)
class SparseFactor:
    """`SparseInformation` plus the penalty, with the strata's levels maximised out."""

    log_determinant: float
    positions: Ints
    eliminated: list[tuple[Floats, Floats, Floats]]
    """Each factor's diagonal D, its block B with the later factors, and inv(D) B'."""
    root: Floats

    def solve(self, values: Floats) -> Floats:
        """The inverse times a value for each group."""
        whole = np.zeros(sum(len(pivots) for pivots, _, _ in self.eliminated) + len(self.root))
        whole[self.positions] = values
        rest = whole
        parts = []
        for pivots, below, beside in self.eliminated:
            own = rest[: len(pivots)]
            rest = rest[len(pivots) :]
            own /= pivots
            rest -= below @ own
            parts.append((own, rest, beside))
        if len(rest):
            rest[:] = linalg.lapack.dpotrs(self.root, rest)[0]
        for own, later, beside in reversed(parts):
            own -= beside @ later
        return whole[self.positions]
