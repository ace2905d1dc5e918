"""The steps in one row's cumulative hazard."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.fitted import FittedCox


@dataclass(frozen=True)
class HazardSteps:
    """One entry for each event time of a stratum, in order."""

    slots: Ints
    times: Floats
    log_steps: Floats
    exog: Floats
    """The covariates less the fit's centre: one line, or with ``tt()`` one for each time."""

    def exog_total(self, weights: Floats) -> Floats:
        """Weighted sums of `exog`, from weights that have the times across."""
        if self.exog.ndim == 1:
            return np.multiply.outer(weights.sum(axis=-1), self.exog)
        return weights @ self.exog


def nudged(cox: FittedCox, times: Floats | float) -> Floats:
    """Times moved just past any event time that differs from them only by rounding."""
    return times + np.abs(times) * (0.0 if cox.data.tolerance == 0 else 1e-12)


def hazard_steps(
    cox: FittedCox, stratum: int, exog: Floats, offset: float, after: float, until: float
) -> HazardSteps:
    """The steps in (``after``, ``until``] of a row with these covariates and a frailty of 1."""
    fitted = cox.likelihood
    sets = fitted.sets
    first = sets.first_slot[stratum] + 1
    ends = np.array([after if after == -np.inf else nudged(cox, after), nudged(cox, until)])
    low, high = first + sets.times[first : sets.first_slot[stratum + 1]].searchsorted(ends, "right")
    times = sets.times[low:high]
    if cox.design.time_terms:
        exog = cox.data.exog_at(np.tile(exog, (len(times), 1)), times)
    log_steps = fitted.log_risk(exog, offset) + fitted.log_hazard[low:high]
    return HazardSteps(np.arange(low, high), times, log_steps, exog - fitted.problem.centre)


def exog_differences(cox: FittedCox, exog: Floats, reference: Floats) -> Floats:
    """Rows' covariates less those of a reference that has the same values inside ``tt()``."""
    differences = exog - reference
    if not cox.design.time_terms:
        return differences
    return np.repeat(differences, cox.data.column_widths, axis=1)
