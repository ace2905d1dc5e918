"""Sandwich covariances from each row's influence on the estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints

# An eigenvalue of the correlation matrix that is nearer to 0 than this is rounding error.
_ROUNDING = 1e-8


def crossed_codes(groupings: Sequence[Ints]) -> Ints:
    """A code from 0 up for each combination of groups that occurs."""
    codes = groupings[0]
    for other in groupings[1:]:
        codes = pd.factorize(codes.astype(np.int64) * (int(other.max()) + 1) + other)[0]
    return codes


def clustered_covariance(
    influence: Floats, groupings: Sequence[Ints], factor: Callable[[int], float]
) -> Floats:
    """The covariance with clustering in one or more ways (Cameron, Gelbach and Miller, 2011).

    V(a) is the sum over a's clusters of s s', where s sums the cluster's rows of ``influence``.
    Two ways give V(a) + V(b) - V(a and b), and more ways continue by inclusion and exclusion.
    Each term is multiplied by ``factor`` of its number of clusters.
    """
    size = influence.shape[1]
    total = np.zeros((size, size))
    for n_ways in range(1, len(groupings) + 1):
        sign = (-1) ** (n_ways + 1)
        for chosen in combinations(groupings, n_ways):
            codes = crossed_codes(chosen)
            counts = np.bincount(codes)
            sums = np.empty((size, len(counts)))
            for j in range(size):
                sums[j] = np.bincount(codes, influence[:, j])
            total += sign * factor(int(np.count_nonzero(counts))) * (sums @ sums.T)
    return total


def is_semidefinite(matrix: Floats) -> bool:
    """Whether no combination of the estimates has a negative variance, whatever their units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    eigenvalues = np.linalg.eigvalsh(matrix / np.outer(scale, scale))
    return bool(eigenvalues.min(initial=0) > -_ROUNDING)


def without_negative_eigenvalues(matrix: Floats) -> Floats:
    """The nearest positive semi-definite matrix."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
