"""Using the memory of large temporary arrays again.

A large array goes back to the operating system when it is freed, and getting the next one can cost
several times as much as filling it. An iterative fit asks for the same sizes at every step.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from recsurv_sm.base.arrays import Floats

_WORTH_KEEPING = 2**15
_spares: ContextVar[dict[int, list[Floats]]] = ContextVar("spares")


@contextmanager
def recycling() -> Iterator[None]:
    """Until this ends, `empty` keeps the memory that this thread has finished with."""
    spares: dict[int, list[Floats]] = {}
    token = _spares.set(spares)
    try:
        yield
    finally:
        _spares.reset(token)
        for blocks in spares.values():
            blocks.clear()


def empty(size: int) -> Floats:
    """As ``np.empty``. The memory is given out again only once nothing refers to it."""
    if size < _WORTH_KEEPING or (spares := _spares.get(None)) is None:
        return np.empty(size)
    blocks = spares.setdefault(size, [])
    block = blocks.pop() if blocks else np.empty(size)
    # Views of an array made from a buffer refer to that array, and so keep it alive.
    array = np.frombuffer(block.data)
    weakref.finalize(array, blocks.append, block)
    return array
