"""Putting times in order, and when two count as the same."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints

_RELATIVE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


def rounding_tolerance(sorted_times: Floats) -> float:
    """Times closer than this differ only by rounding. It scales with the unit of time."""
    distinct = np.append(True, sorted_times[1:] != sorted_times[:-1])
    return _RELATIVE_TOLERANCE * float(np.abs(sorted_times[distinct]).mean())


def sort_times(times: Floats) -> tuple[Ints, Floats]:
    """The stable order of some finite times, and the times in that order.

    ``np.argsort`` looks each time up at a random place, over and over. Sorting integers that hold a
    coarse time above a position is several times as fast, and leaves little to put right.
    """
    position_bits, earliest = len(times).bit_length(), times.min()
    with np.errstate(all="ignore"):  # Any coarse times at all give the right order in the end.
        coarse = times - earliest
        coarse *= 2.0 ** (62 - position_bits) / (times.max() - earliest)
        keys = coarse.astype(np.int64)
    del coarse
    keys <<= position_bits
    keys |= np.arange(len(times), dtype=np.uint32)
    keys.sort()
    keys &= 2**position_bits - 1
    times, order = times[keys], keys.astype(np.uint32)
    if (times[1:] < times[:-1]).any():
        keys = np.argsort(times, kind="stable")
        return order[keys], times[keys]
    return order, times
