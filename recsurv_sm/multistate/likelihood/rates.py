"""The model's parameters as the likelihood uses them, and the derivatives in the same form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints


@dataclass
class Rates:
    """The parameters in one stratum. The last entry of a ladder stands for all above it."""

    beta: Floats
    clock: Floats
    log_ladder: Floats
    """log r(k)."""
    log_past: float
    sigma: float
    """The frailty's standard deviation."""
    drop_out: Floats
    """d(k)."""
    exits: Floats
    """The pieces of the hazard of exit that all levels share."""
    delta: Floats
    death_clock: Floats
    alpha: float

    def zeros(self) -> Rates:
        """The same shapes, to add derivatives to."""
        return Rates(**{name: value * 0.0 for name, value in vars(self).items()})

    def rung(self, levels: Ints) -> Ints:
        """Where numbers of episodes stand in the ladders."""
        return np.minimum(levels, len(self.log_ladder) - 1)

    def by_rung(self, levels: Ints, values: Floats) -> Floats:
        """Sum values over the levels that share a place in the ladders."""
        sums = np.bincount(self.rung(levels).ravel(), values.ravel(), len(self.log_ladder))
        return np.asarray(sums, float)
