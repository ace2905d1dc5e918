"""Working on long arrays a piece at a time: within the processor's cache, and on several threads.

The pieces depend on the length alone, so no answer depends on the number of threads.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.threads import map_in_threads

Item = TypeVar("Item")
Answer = TypeVar("Answer")
Scalar = TypeVar("Scalar", bound=np.generic)

PIECE = 2**16
"""The values in a piece."""
LONG = 2**18
"""Shorter arrays are not worth a second thread."""


def map_pieces(function: Callable[[slice], Answer], length: int, width: int = 1) -> list[Answer]:
    """``function`` of each piece of ``range(length)``, whose items hold ``width`` values each."""
    size = max(PIECE // max(width, 1), 1024)
    if length <= size:
        return [function(slice(0, length))]
    pieces = [slice(first, first + size) for first in range(0, length, size)]
    return map_if_long(function, pieces, length * width)


def map_if_long(
    function: Callable[[Item], Answer], items: Sequence[Item], length: int
) -> list[Answer]:
    """``function`` of each item, in threads if it works on arrays of this ``length``."""
    if length < LONG:
        return [function(item) for item in items]
    # NumPy keeps its handling of floating-point errors for each thread.
    handling = np.geterr()

    def run(item: Item) -> Answer:
        with np.errstate(**handling):
            return function(item)

    return map_in_threads(run, items)


def weighted_products(rows: Floats, weights: Floats) -> Floats:
    """``(rows * weights) @ rows.T``, without a temporary as large as ``rows``."""
    parts = map_pieces(
        lambda own: (rows[:, own] * weights[own]) @ rows[:, own].T, len(weights), len(rows)
    )
    return parts[0] if len(parts) == 1 else np.sum(parts, axis=0)


def totals(rows: Floats, weights: Floats) -> Floats:
    """``rows @ weights``."""
    if len(weights) < LONG:
        return rows @ weights
    return np.sum(map_pieces(lambda own: rows[:, own] @ weights[own], len(weights)), axis=0)


def take(values: NDArray[Scalar], positions: Ints) -> NDArray[Scalar]:
    """``values[positions]``. A position past the end counts on from the start."""
    taken = np.empty(len(positions), values.dtype)
    values = np.ascontiguousarray(values)
    map_pieces(lambda own: values.take(positions[own], out=taken[own], mode="wrap"), len(taken))
    return taken
