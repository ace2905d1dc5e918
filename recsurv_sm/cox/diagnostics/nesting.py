"""Whether one Cox model is a special case of another, on the same risk sets."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.formula import Groups


def check_nested(full: FittedCox, restricted: FittedCox) -> None:
    """Refuse fits whose likelihoods cannot be compared."""
    large, small = full.design, restricted.design
    if full.data.n_rows != restricted.data.n_rows:
        raise DataError(
            f"The fits use different rows ({full.data.n_rows:,} and {restricted.data.n_rows:,}). "
            "Fit both to the rows that are complete for the larger model."
        )
    one, other = full.data.response, restricted.data.response
    same = {
        "start times": np.array_equal(one.start, other.start),  # type: ignore[arg-type]
        "stop times": np.array_equal(one.stop, other.stop),
        "events": np.array_equal(one.status, other.status),
        "weights": np.array_equal(full.data.weights, restricted.data.weights),  # type: ignore[arg-type]
        "methods for ties": full.data.ties == restricted.data.ties,
    }
    same["strata"] = _same_groups(large.strata, small.strata)
    if small.frailty is not None:
        theta_nested = large.frailty_theta in (None, small.frailty_theta)
        same["frailties"] = theta_nested and _same_groups(large.frailty, small.frailty)
    else:
        same["frailties"] = not large.frailty_theta
    for name, agrees in same.items():
        if not agrees:
            raise DataError(f"The fits have different {name}, so one is not nested in the other.")

    known = (full.data.known_log_risk, restricted.data.known_log_risk)
    offsets = [np.zeros(full.data.n_rows) if offset is None else offset for offset in known]
    wanted = np.column_stack([small.exog[:, restricted.is_estimable], offsets[1] - offsets[0]])
    strata = np.zeros(full.data.n_rows) if large.strata is None else large.strata.codes
    # What is constant in a stratum is part of its baseline hazard.
    both = pd.DataFrame(np.column_stack([large.exog, wanted]))
    size = np.linalg.norm(both - both.mean(), axis=0) + 1e-6 * np.linalg.norm(both, axis=0)
    within = (both - both.groupby(strata).transform("mean")).to_numpy() / np.maximum(size, 1e-300)
    basis, wanted = np.hsplit(within, [large.exog.shape[1]])
    left = wanted - basis @ np.linalg.lstsq(basis, wanted, rcond=1e-10)[0]
    if len(outside := np.flatnonzero(np.linalg.norm(left, axis=0) > 1e-6)):
        name = [*restricted.names[restricted.is_estimable], "offset"][outside[0]]
        raise DataError(
            f"The restricted fit is not nested in this one, which lacks its {name}. Call "
            "compare_lr_test on the larger fit."
        )


def _same_groups(one: Groups | None, other: Groups | None) -> bool:
    if one is None or other is None:
        return one is other
    return np.array_equal(pd.factorize(one.codes)[0], pd.factorize(other.codes)[0])
