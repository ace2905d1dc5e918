"""Anderson acceleration of a fixed-point iteration."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from recsurv_sm.base.arrays import Floats


class Anderson:
    """Extrapolates from the last few steps of x -> g(x) to where g(x) - x is least."""

    def __init__(self, size: int, memory: int) -> None:
        self._image_changes = np.empty((memory, size))
        self._residual_changes = np.empty((memory, size))
        self._gram = np.zeros((memory, memory))
        self._projections = np.zeros(memory)
        self._last: tuple[Floats, Floats] | None = None
        self._count = 0

    def forget(self) -> None:
        """Start afresh, as after an extrapolation that failed."""
        self._last, self._count = None, 0

    def extrapolate(self, image: Floats, residual: Floats) -> Floats | None:
        """Take in g(x) and g(x) - x, and propose the next x once two steps are known."""
        last, self._last = self._last, (image, residual)
        if last is None:
            return None
        memory = len(self._gram)
        newest, used = self._count % memory, min(self._count + 1, memory)
        self._count += 1
        np.subtract(image, last[0], out=self._image_changes[newest])
        np.subtract(residual, last[1], out=self._residual_changes[newest])
        changes = self._residual_changes[:used]
        # One pass over the history serves twice, since the newest change is a change in residual.
        projections = changes @ residual
        products = projections - self._projections[:used]
        products[newest] = changes[newest] @ changes[newest]
        self._projections[:used] = projections
        self._gram[newest, :used] = self._gram[:used, newest] = products

        gram = self._gram[:used, :used].copy()
        gram.flat[:: used + 1] += 1e-12 * gram.diagonal() + 1e-300
        mix = lapack.dgesv(gram, projections)[2]
        return image - mix @ self._image_changes[:used]
