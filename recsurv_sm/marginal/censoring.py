"""How many would be under observation had nobody died, which weights the dead.

Call that number K(t). A subject who died at D has the weight K(t) / K(D). At a time when c of Y at
risk are censored, K falls by the factor 1 - c / Y, as the Kaplan-Meier curve G of censoring does.
So if everyone enters at 0, the weight is Ghosh and Lin's G(t-) / G(D-). When subjects enter late or
return, K grows by the same factor as the number at risk (Geskus 2011). Together these make
K(t) = Y(t) / S(t-), where S is the Kaplan-Meier curve of death with censoring first at a tie.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.survival.frailty.grouping import group_sums


@dataclass(frozen=True)
class Stays:
    """Unbroken periods of observation, (start, stop], with times as ranks."""

    start: Ints
    stop: Ints
    died: Bools
    weights: Floats
    stratum: Ints


class UnderObservation:
    """K in each stratum of censoring, on the pieces of time within which it is constant.

    Piece j ends at the time in ``keys[j]``, which is ``stratum * n_times + rank``. Each stratum has
    a last piece that ends at the rank ``n_times - 1``, after all the data.
    """

    def __init__(self, stays: Stays, n_times: int) -> None:
        self.stays = stays
        self.n_times = n_times
        origin = stays.stratum.astype(np.int64) * n_times
        closing = np.unique(origin) + n_times - 1
        ends = np.concatenate([origin + stays.start, origin + stays.stop, closing])
        self.keys, position = np.unique(ends, return_inverse=True)
        self.entry, self.exit, last = np.split(position, [len(origin), 2 * len(origin)])

        size = len(self.keys)
        n_at_risk = self._sum_at_risk(np.ones(len(origin)))
        nobody_stays = n_at_risk == np.bincount(self.exit, minlength=size)
        deaths = group_sums(self.exit, stays.weights * stays.died, size)
        self.censored = group_sums(self.exit, stays.weights * ~stays.died, size)
        self.at_risk = np.where(n_at_risk > 0, self._sum_at_risk(stays.weights), 0.0)
        self.staying = np.where(nobody_stays, 0.0, self.at_risk - deaths - self.censored)
        all_die = nobody_stays & (deaths > 0)
        has_entries = np.bincount(self.entry, minlength=size) > 0
        self._follows_at_risk = has_entries | (nobody_stays & ~all_die)

        steps = np.log1p(_ratio(deaths, self.staying))
        before = np.cumsum(steps) - steps
        first = np.searchsorted(self.keys, self.keys - self.keys % n_times)
        per_survivor = np.exp(before - before[first])
        self.observed = self.at_risk * per_survivor
        # Those who die at the last time were never censored.
        self.observed[last] = deaths[last - 1] * per_survivor[last - 1]
        all_die[last - 1] = False
        self.died_out: Ints = self.keys[all_die] % n_times
        """The times at which the last at risk died, before others entered. K is undefined then."""

    def piece(self, stratum: Ints, time: Ints) -> Ints:
        """The piece in which each time falls."""
        return np.searchsorted(self.keys, stratum.astype(np.int64) * self.n_times + time)

    def influence(self, slopes: Floats) -> Floats:
        """Each stay's influence on a statistic, through K.

        ``slopes`` is the statistic's derivative in log K of each piece. As only ratios of K matter,
        it sums to 0 in each stratum.
        """
        entry, exit_, at_risk = self.entry, self.exit, self.at_risk
        later = -np.cumsum(slopes)

        # Censoring moves log K at all later times by -dM / Y, with M its martingale.
        per_exit = _ratio(later, at_risk)
        expected = np.cumsum(per_exit * _ratio(self.censored, at_risk))
        influence = (
            expected[exit_] - expected[entry] - np.where(self.stays.died, 0, per_exit[exit_])
        )

        # An entry moves it by the stay's share of those at risk after, less its share before.
        later = np.where(self._follows_at_risk, later, 0.0)
        after = _ratio(later, np.roll(at_risk, -1))
        change = np.cumsum(after - _ratio(later, self.staying))
        influence += after[entry] + change[exit_ - 1] - change[entry]
        influence -= np.where(self.staying == 0, _ratio(later, at_risk), 0.0)[exit_]
        return self.stays.weights * influence

    def _sum_at_risk(self, values: Floats) -> Floats:
        size = len(self.keys)
        change = np.bincount(self.entry, values, size) - np.bincount(self.exit, values, size)
        return np.append(0.0, np.cumsum(change)[:-1])


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
