"""When two times count as the same."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats

_RELATIVE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


def rounding_tolerance(sorted_times: Floats) -> float:
    """Times closer than this differ only by rounding. It scales with the unit of time."""
    distinct = np.append(True, sorted_times[1:] != sorted_times[:-1])
    return _RELATIVE_TOLERANCE * float(np.abs(sorted_times[distinct]).mean())
