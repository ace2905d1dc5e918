"""The numbers at risk, of events and of deaths, at every time at which a row ends."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.formula import Groups
from recsurv_sm.survival.follow_up import FollowUpRows
from recsurv_sm.survival.inputs import stratum_column
from recsurv_sm.survival.product_limit import minus_log_survival
from recsurv_sm.survival.risk.influence import cluster_variance, slot_strata
from recsurv_sm.survival.risk.risk_sets import RiskSets
from recsurv_sm.survival.risk.sweeps import sum_at_risk, sum_while_at_risk


def numbers_at_risk(curve: pd.DataFrame, times: Floats) -> Floats:
    """From one curve's table, the number at risk at its first time from each of these on."""
    return np.append(curve["n_at_risk"], 0)[np.searchsorted(curve["time"], times)]


class RiskTable:
    """Weighted counts for each stratum and time. Values of rows are in the order of ``sets``."""

    def __init__(self, follow_up: FollowUpRows, strata: Groups | None) -> None:
        self.follow_up = follow_up
        self.strata = strata
        everyone = np.ones(len(follow_up.subject))
        codes = None if strata is None else strata.codes
        self.sets = sets = RiskSets.build(follow_up.timeline, everyone, codes)
        self.is_time = sets.n_tied > 0
        self.is_weighted = bool((follow_up.weights != 1).any())
        self.subject = follow_up.subject[sets.rows]
        self.weights = follow_up.weights[sets.rows]
        self.exposed = np.where(follow_up.has_length[sets.rows], self.weights, 0.0)
        self.observed = self.weights * follow_up.status[sets.rows]
        # The slot that opens a stratum has no time. A 1 there keeps every ratio finite.
        self.at_risk = np.where(self.is_time, self.sum_at_risk(self.exposed), 1)
        self.events = sets.sum_over_events(self.observed)

    def sum_at_risk(self, values: Floats) -> Floats:
        """For each slot, the sum of a value over the rows at risk."""
        return sum_at_risk(self.sets, values, careful=self.is_weighted)

    def minus_log_survival(self, fails: Bools) -> Floats:
        """-log of the Kaplan-Meier curve, in which the rows marked (in the data's order) fail."""
        failing = fails[self.sets.rows]
        failures = self.sets.sum_over_events(np.where(failing, self.weights, 0.0))
        if self.is_weighted:  # Two sums of the same weights can differ by rounding.
            n_at_risk = self.sum_at_risk((self.exposed > 0).astype(float))
            all_fail = self.is_time & (
                self.sets.sum_over_events(failing.astype(float)) == n_at_risk
            )
            failures = np.where(all_fail, self.at_risk, failures)
        return minus_log_survival(self.sets, failures, self.at_risk)

    def martingale(self, marked: Floats, per_event: Floats) -> tuple[Floats, Floats]:
        """The sum of ``per_event`` dM, as each row's jump and each slot's step for one at risk.

        ``marked`` is each row's weight if it ends in the event that M counts, and otherwise 0.
        """
        rate = self.sets.sum_over_events(marked) / self.at_risk
        return marked * per_event[self.sets.exit], per_event * rate

    def residuals(self, jumps: Floats, steps: Floats) -> Floats:
        """Each row's part of a `martingale` at the end of follow-up."""
        return jumps - sum_while_at_risk(self.sets, steps.copy(), False, self.exposed)

    def variance(self, jumps: Floats, steps: Floats) -> Floats:
        """A `martingale`'s robust variance at every slot.

        It is NaN for a curve of one subject, which has no others to differ from.
        """
        variance = cluster_variance(self.sets, self.subject, self.exposed, jumps, steps)
        return np.where(self._is_alone, np.nan, variance)

    @cached_property
    def slot_strata(self) -> Ints:
        """The stratum of each slot."""
        return slot_strata(self.sets)

    @cached_property
    def _is_alone(self) -> Bools:
        # The rows are in order of curve, and every curve has some.
        firsts = np.searchsorted(self.sets.exit, self.sets.first_slot[:-1])
        lowest = np.minimum.reduceat(self.subject, firsts)
        return (lowest == np.maximum.reduceat(self.subject, firsts))[self.slot_strata]

    def frame(self, estimates: Mapping[str, Floats]) -> pd.DataFrame:
        """The counts and some estimates, with a line for each stratum and time."""
        sets, terminal = self.sets, self.follow_up.terminal
        counts = {"n_at_risk": self.at_risk, "n_events": self.events}
        is_censored = (self.follow_up.status == 0) & ~self._is_carried_on()
        if terminal is not None:
            counts["n_deaths"] = sets.sum_over_events(self.weights * terminal[sets.rows])
            is_censored &= ~terminal
        counts["n_censored"] = sets.sum_over_events(self.exposed * is_censored[sets.rows])
        if not self.is_weighted:
            counts = {name: values.astype(int) for name, values in counts.items()}
        columns = {"time": sets.times, **counts, **estimates}
        frame = pd.DataFrame({name: values[self.is_time] for name, values in columns.items()})
        if self.strata is not None:
            labels = stratum_column(self.strata.labels, self.slot_strata[self.is_time])
            frame.insert(0, "stratum", labels)
        return frame

    def _is_carried_on(self) -> Bools:
        """Whether each row stops where its subject's next row in the same stratum starts."""
        follow_up = self.follow_up
        carried = follow_up.pause == 0
        if self.strata is not None:
            carried &= self.strata.codes == self.strata.codes[follow_up.next_row]
        # A cluster whose rows overlap may be several people, one entering as another leaves.
        return carried & ~np.isin(follow_up.subject, follow_up.subject[follow_up.pause < 0])


def at_times(curves: pd.DataFrame, column: str, times: Floats) -> pd.DataFrame:
    """Each curve of a `RiskTable.frame` at some times. Past its follow-up it has no estimate."""
    at_first = float(column == "survival")
    first = {column: at_first, "se": 0.0, "lower": at_first, "upper": at_first}
    parts = curves.groupby("stratum", observed=True) if "stratum" in curves else [(None, curves)]
    lines = []
    for label, curve in parts:
        passed = np.searchsorted(curve["time"], times, side="right")
        is_followed = times <= curve["time"].iloc[-1]
        line: dict[str, object] = {} if label is None else {"stratum": label}
        line |= {"time": times, "n_at_risk": numbers_at_risk(curve, times)}
        for name, value in first.items():
            line[name] = np.where(is_followed, np.append(value, curve[name])[passed], np.nan)
        lines.append(pd.DataFrame(line))
    return pd.concat(lines, ignore_index=True)
