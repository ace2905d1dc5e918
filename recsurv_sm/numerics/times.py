"""Putting times in order, and when two count as the same."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.numerics.pieces import map_pieces, take

_RELATIVE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


def rounding_tolerance(sorted_times: Floats) -> float:
    """Times closer than this differ only by rounding. It scales with the unit of time."""
    earlier, later = sorted_times[:-1], sorted_times[1:]

    def distinct(own: slice) -> tuple[float, int]:
        is_new = later[own] != earlier[own]
        return np.abs(later[own][is_new]).sum(), int(np.count_nonzero(is_new))

    total, count = np.sum(map_pieces(distinct, len(later)), axis=0)
    return _RELATIVE_TOLERANCE * float((np.abs(sorted_times[:1]).sum() + total) / (1 + count))


def sort_times(times: Floats) -> tuple[Ints, Floats]:
    """The stable order of some finite times, and the times in that order.

    ``np.argsort`` looks each time up at a random place, over and over. Sorting integers that hold a
    coarse time above a position is several times as fast, and leaves little to put right.
    """
    position_bits = len(times).bit_length()
    earliest = times.min()
    keys = np.empty(len(times), np.int64)

    def pack(own: slice) -> None:
        coarse = ((times[own] - earliest) * per_unit).astype(np.int64)
        keys[own] = coarse << position_bits | np.arange(*own.indices(len(times)))

    with np.errstate(all="ignore"):  # Any coarse times at all give the right order in the end.
        per_unit = 2.0 ** (62 - position_bits) / (times.max() - earliest)
        map_pieces(pack, len(times))
    keys.sort()
    keys &= 2**position_bits - 1
    order = keys.astype(np.uint32)
    times = take(times, keys)
    if (times[1:] < times[:-1]).any():
        rest = np.argsort(times, kind="stable")
        return take(order, rest), take(times, rest)
    return order, times
