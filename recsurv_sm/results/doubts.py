"""Reasons to doubt a fit that are the same in every model: few clusters, and extreme values."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints

# With g equal clusters, a robust z is about t(g - 1) sqrt(g / (g - 1)). So a test at 5% rejects a
# true hypothesis in 10% of samples when g is 10, and in 6% when g is 30.
FEWEST_CLUSTERS = 10
_ENOUGH_CLUSTERS = 30
_EXTREME = 1e5


def cluster_warning(name: str, codes: Ints, n_coefficients: int = 0) -> str | None:
    """Why robust errors over these clusters cannot be trusted; None if they can."""
    sizes = np.bincount(codes)
    count = int(np.count_nonzero(sizes))
    if count <= n_coefficients and count < FEWEST_CLUSTERS:
        reason = f"only {count} clusters, too few for {n_coefficients} coefficients"
    elif count < FEWEST_CLUSTERS:
        reason = f"only {count} clusters, which is too few"
    elif 2 * sizes.max() > len(codes):
        reason = f"{count:,} clusters, but one of them holds {sizes.max() / len(codes):.0%} of rows"
    else:
        return None
    return (
        f"{name} has {reason}, so the robust standard errors are unreliable and may be far too "
        "small. They need many independent clusters, such as subjects."
    )


def cluster_notes(count: int, n_coefficients: int) -> list[str]:
    """Milder cautions, for more clusters than `cluster_warning` objects to."""
    notes = []
    if FEWEST_CLUSTERS <= count < _ENOUGH_CLUSTERS:
        notes.append(
            f"With fewer than {_ENOUGH_CLUSTERS} clusters, robust standard errors tend to be too "
            "small."
        )
    if FEWEST_CLUSTERS <= count <= n_coefficients:
        notes.append(
            f"With {count:,} clusters, a joint test can hold at most {count - 1:,} coefficients. "
            "The fixed effect of a cluster itself has no valid standard error."
        )
    return notes


def extreme_value_warning(name: str, values: Floats) -> str | None:
    """For a covariate whose coefficient seems infinite: a value that may be the true cause."""
    distance = np.abs(values - np.median(values))
    usual = np.median(distance)
    if not distance.max() > _EXTREME * usual > 0:
        return None
    return (
        f"{name} has the value {values[distance.argmax()]:.10g}, so far from its others that they "
        "are lost in rounding, and the estimates mean nothing. If it is a code for a missing "
        "value, set it to NaN."
    )
