"""Whether one Cox model is a special case of another, on the same risk sets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.formula import Design, Groups


def check_nested(full: FittedCox, restricted: FittedCox) -> int:
    """Refuse fits that cannot be compared; count the variances that only the larger has above 0."""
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
    n_from_zero = _variances_from_zero(large, small)
    same["frailties"] = n_from_zero is not None
    same["tt() terms"] = _time_terms(restricted) <= _time_terms(full)
    for name, agrees in same.items():
        if not agrees:
            raise DataError(f"The fits have different {name}, so one is not nested in the other.")

    known = (full.data.known_log_risk, restricted.data.known_log_risk)
    offsets = [np.zeros(full.data.n_rows) if offset is None else offset for offset in known]
    large_exog, _ = _fixed_columns(full)
    small_exog, names = _fixed_columns(restricted)
    wanted = np.column_stack([small_exog, offsets[1] - offsets[0]])
    strata = np.zeros(full.data.n_rows) if large.strata is None else large.strata.codes
    # What is constant in a stratum is part of its baseline hazard.
    both = pd.DataFrame(np.column_stack([large_exog, wanted]))
    size = np.linalg.norm(both - both.mean(), axis=0) + 1e-6 * np.linalg.norm(both, axis=0)
    within = (both - both.groupby(strata).transform("mean")).to_numpy() / np.maximum(size, 1e-300)
    basis, wanted = np.hsplit(within, [large_exog.shape[1]])
    left = wanted - basis @ np.linalg.lstsq(basis, wanted, rcond=1e-10)[0]
    if len(outside := np.flatnonzero(np.linalg.norm(left, axis=0) > 1e-6)):
        name = [*names, "offset"][outside[0]]
        raise DataError(
            f"The restricted fit is not nested in this one, which lacks its {name}. Call "
            "compare_lr_test on the larger fit."
        )
    return n_from_zero or 0


def _fixed_columns(cox: FittedCox) -> tuple[Floats, pd.Index]:
    """The estimable covariates that do not change with time, and their names."""
    widths = cox.data.column_widths
    first = widths.cumsum() - widths
    is_fixed = cox.is_estimable[first]
    is_fixed[[term.column for term in cox.design.time_terms]] = False
    return cox.design.exog[:, is_fixed], cox.names[first[is_fixed]]


def _time_terms(cox: FittedCox) -> set[tuple[object, ...]]:
    return {(t.term.name, t.kind, t.expression, t.function) for t in cox.data.transforms}


def _variances_from_zero(large: Design, small: Design) -> int | None:
    """None if the smaller model's random terms are not special cases of the larger's."""
    unmatched = list(small.random_terms)
    count = 0
    for term in large.random_terms:
        is_free = term.theta is None and term.df is None
        matches = [
            k
            for k, own in enumerate(unmatched)
            if own.distribution == term.distribution and _same_groups(own.groups, term.groups)
        ]
        own = unmatched.pop(matches[0]) if matches else replace(term, theta=0.0, df=None)
        if not is_free and (own.theta, own.df) != (term.theta, term.df):
            return None
        count += is_free and own.theta == 0
    return None if unmatched else count


def _same_groups(one: Groups | None, other: Groups | None) -> bool:
    if one is None or other is None:
        return one is other
    return np.array_equal(pd.factorize(one.codes)[0], pd.factorize(other.codes)[0])
