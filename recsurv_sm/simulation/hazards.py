"""Drawing waiting times, also where the hazard changes with age or at entry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.simulation.population import Gap

# Within one piece of age, the log hazard changes by at most this much.
_PIECE = 0.5


def time_at(gap: Any, cumulative_hazard: Floats) -> Floats:
    """The time at which a gap's cumulative hazard H reaches each value."""
    if not isinstance(gap, Gap):
        return gap.isf(np.exp(-cumulative_hazard))
    if gap.family == "weibull":  # H = (t / e^b0)^shape
        return np.exp(gap.b0) * cumulative_hazard ** (1 / gap.ancillary)
    if gap.family == "loglogistic":  # H = log(1 + (t / e^b0)^(1 / scale))
        return np.exp(gap.b0) * np.expm1(cumulative_hazard) ** gap.ancillary
    return np.exp(gap.b0 - gap.ancillary * special.ndtri_exp(-cumulative_hazard))


def cumulative_hazard(gap: Any, time: Floats) -> Floats:
    """H at each time: the inverse of `time_at`."""
    if not isinstance(gap, Gap):
        return -gap.logsf(time)
    scaled = time / np.exp(gap.b0)
    if gap.family == "weibull":
        return scaled**gap.ancillary
    if gap.family == "loglogistic":
        return np.log1p(scaled ** (1 / gap.ancillary))
    return -special.log_ndtr(-np.log(scaled) / gap.ancillary)


@dataclass(frozen=True)
class Risk:
    """Each subject's factors on a hazard and on its clock, before entry (row 0) and after (row 1).

    Times are on the study's calendar, on which entry is at 0 or at the later ``origin`` of risk.
    """

    hazard_ratio: Floats
    time_ratio: Floats
    origin: Floats
    ageing: float = 0.0

    def draw(
        self, gap: Any, subject: Ints, start: Floats, end: float, rng: np.random.Generator
    ) -> Floats:
        """Each subject's waiting time from ``start``; infinite if it lasts beyond ``end``.

        Time is cut at entry and into pieces of age. Within a piece, events are proposed at its
        highest hazard, and each is accepted in proportion to the true one (thinning).
        """
        now = start.copy()
        elapsed = np.zeros(len(subject))  # on the gap's own clock
        waits = np.full(len(subject), np.inf)
        waiting = np.flatnonzero(now < end)
        longest = _PIECE / abs(self.ageing) if self.ageing else np.inf
        while len(waiting):
            who, since = subject[waiting], now[waiting]
            phase = (since >= 0).astype(np.intp)
            limit = np.minimum(np.where(phase, end, 0.0), since + longest)
            peak = (limit if self.ageing > 0 else since) - self.origin[who]
            bound = self.hazard_ratio[phase, who] * np.exp(self.ageing * peak)
            reached = cumulative_hazard(gap, elapsed[waiting])
            proposed = time_at(gap, reached + rng.standard_exponential(len(who)) / bound)
            time_ratio = self.time_ratio[phase, who]
            until = since + np.maximum(proposed - elapsed[waiting], 0) * time_ratio
            in_piece = until < limit
            until = np.where(in_piece, until, limit)

            chance = np.exp(self.ageing * (until - self.origin[who] - peak))
            happens = in_piece & (rng.random(len(who)) < chance)
            waits[waiting[happens]] = (until - start[waiting])[happens]
            elapsed[waiting] += (until - since) / time_ratio
            now[waiting] = until
            waiting = waiting[~happens & (until < end)]
        return waits
