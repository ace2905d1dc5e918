"""Anderson acceleration of a fixed-point iteration."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats


class Anderson:
    """Extrapolates from the last few steps of x -> g(x) to where g(x) - x is least."""

    def __init__(self, size: int, memory: int) -> None:
        self._image_changes = np.empty((memory, size))
        self._residual_changes = np.empty((memory, size))
        self._gram = np.zeros((memory, memory))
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
        self._gram[newest, :used] = self._gram[:used, newest] = changes @ changes[newest]

        gram = self._gram[:used, :used]
        ridge = np.diag(1e-12 * gram.diagonal() + 1e-300)
        mix = np.linalg.solve(gram + ridge, changes @ residual)
        return image - mix @ self._image_changes[:used]
