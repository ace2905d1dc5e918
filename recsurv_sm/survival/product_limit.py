"""The Kaplan-Meier (product-limit) curve on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.survival.risk.influence import cumulate
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline


@dataclass(frozen=True)
class ProductLimit:
    """A Kaplan-Meier curve: the times at which it falls, and its value from each of them on."""

    times: Floats
    survival: Floats

    def evaluate(self, times: ArrayLike) -> Floats:
        """S(t), the chance of lasting beyond each time."""
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times, side="right")]

    def just_before(self, times: ArrayLike) -> Floats:
        """S(t-), the chance of lasting up to each time."""
        return np.append(1.0, self.survival)[np.searchsorted(self.times, times, side="left")]


def product_limit(
    stop: Floats,
    status: Floats | Bools,
    start: Floats | None = None,
    tolerance: float | None = None,
) -> ProductLimit:
    """One unweighted curve. Times within ``tolerance`` (by default, rounding) are the same."""
    events = np.asarray(status, dtype=float)
    sets = RiskSets.build(Timeline.build(start, stop, events, tolerance), events, None)
    at_risk = sets.n_at_risk.astype(float)
    survival = np.exp(-minus_log_survival(sets, sets.n_tied.astype(float), at_risk))
    return ProductLimit(sets.times[1:], survival[1:])


def minus_log_survival(sets: RiskSets, events: Floats, at_risk: Floats) -> Floats:
    """-log S at each slot, stratum by stratum: infinite once everyone at risk has failed."""
    failing = np.divide(events, at_risk, out=np.zeros(len(events)), where=events > 0)
    with np.errstate(divide="ignore"):
        return cumulate(sets, -np.log1p(-np.minimum(failing, 1)))
