"""A few points that stand for a cell's living cases when the fitted curves change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from recsurv_sm.base.arrays import Bools, Floats, Ints

POINTS_A_CELL = 300


def summing(codes: Ints, size: int, values: Floats | Bools | float = 1.0) -> sparse.csc_array:
    """The matrix that adds up entries, times ``values``, by their codes."""
    data = np.full(len(codes), values, dtype=float)
    starts = np.arange(len(codes) + 1, dtype=np.int32)
    return sparse.csc_array((data, codes.astype(np.int32), starts), shape=(size, len(codes)))


def spread_over(mass: Floats, codes: Ints, in_order: bool = False) -> Ints:
    """For each code, `POINTS_A_CELL` positions, evenly through its entries' mass.

    The entries are sorted by mass, unless they are ``in_order`` of their covariates already.
    """
    order = np.argsort(codes, kind="stable") if in_order else np.lexsort((mass, codes))
    order = order[mass[order] > 0]
    quantiles = (np.arange(POINTS_A_CELL) + 0.5) / POINTS_A_CELL
    chosen = [np.empty(0, int)]
    for part in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else ():
        cumulative = mass[part].cumsum()
        chosen.append(part[np.searchsorted(cumulative, quantiles * cumulative[-1])])
    return np.concatenate(chosen)


@dataclass(frozen=True)
class Points:
    """Each point's cell, and the value that the fitted models give it."""

    cell: Ints
    fitted: Floats

    def ratio(self, values: Floats, size: int) -> Floats:
        """Each cell's mean of new values over the fitted ones; 1 in a cell without points."""
        return 1 + (summing(self.cell, size, 1 / POINTS_A_CELL) @ (values / self.fitted - 1).T).T
