"""Periods, episodes and changes on one calendar: the rows they make, and what became of each."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.episodes.building.followup import Periods
from recsurv_sm.episodes.building.intervals import Calendar, cut_rows, join_episodes, period_after

Rules = dict[str, Bools]
"""Under each outcome, the rows that it applies to. The first that applies is a row's outcome."""


class Dated(NamedTuple):
    """The rows of a table: each one's subject (-1 if the id is unknown), and its time."""

    subject: Ints
    time: Floats


class Layout:
    """The rows at risk. All times are kept as the calendar's moments.

    ``returns`` is when each episode's subject is at risk again. ``complete`` says for each period
    whether the earlier episodes are all on record.
    """

    def __init__(
        self, periods: Periods, onsets: Dated, returns: Floats, changes: Dated, complete: Bools
    ) -> None:
        self.periods = periods
        self.onsets = onsets
        self.changes = changes
        self.usable = (onsets.subject >= 0) & ~np.isnan(onsets.time)
        self.returns = returns[self.usable]
        whose = onsets.subject[self.usable]
        times = (periods.risk_start, periods.entry, periods.exit, periods.death, changes.time)
        self.calendar = calendar = Calendar(*times, onsets.time[self.usable], self.returns)

        self.entered = calendar.moment(periods.subject, periods.entry)
        self.left = calendar.moment(periods.subject, periods.exit)
        self.struck = calendar.moment(whose, onsets.time[self.usable])
        self.changed = calendar.moment(changes.subject, changes.time)
        self.spells = join_episodes(self.struck, calendar.moment(whose, self.returns))
        cuts = self.changed[changes.subject >= 0]
        self.rows = cut_rows(calendar, self.entered, self.left, self.spells, cuts)

        # From here on, there is a value for each subject.
        self.outside = self.left <= self.entered
        order = np.lexsort((self.entered, self.outside, periods.subject))
        self.first_period = order[np.diff(periods.subject[order], prepend=-1) != 0]
        everyone = np.arange(len(self.first_period))
        self.first_entered = self.entered[self.first_period]
        self.last_left = self.left[self.first_period]
        np.maximum.at(self.last_left, periods.subject[~self.outside], self.left[~self.outside])
        self.began = calendar.moment(everyone, periods.risk_start[self.first_period])
        self.died = calendar.moment(everyone, periods.death[self.first_period])
        self.complete = np.bincount(periods.subject, ~complete) == 0

    @cached_property
    def ends_in_death(self) -> Bools:
        """Whether each row is the last of a period that ends in death."""
        rows = self.rows
        is_last = np.diff(rows.period, append=-1) != 0
        return is_last & (self.left[rows.period] == self.died[rows.subject])

    def misplaced_deaths(self) -> tuple[Ints, Floats]:
        """The periods that end in a death during an episode, and how much too early it is marked.

        That is infinite for a period without rows, whose death is not marked at all.
        """
        rows, time = self.rows, self.calendar.time
        marked = np.full(len(self.left), -np.inf)
        marked[rows.period[self.ends_in_death]] = time(rows.stop[self.ends_in_death])
        fatal = np.flatnonzero(~self.outside & (self.left == self.died[self.periods.subject]))
        too_early = time(self.left[fatal]) - marked[fatal]
        return fatal[too_early > 0], too_early[too_early > 0]

    def subject_rules(self, has_deaths: bool) -> Rules:
        """The outcomes of the rows of the subjects."""
        rows, periods = self.rows, np.arange(len(self.entered))
        rules = {
            "no time in the study": self.outside,
            "always in an episode": ~np.isin(periods, rows.period),
        }
        if has_deaths:
            rules["died in an episode"] = np.isin(periods, self.misplaced_deaths()[0])
            rules["died"] = np.isin(periods, rows.period[self.ends_in_death])
        if self._has_returns:
            rules["returned"] = periods != self.first_period[self.periods.subject]
        return rules

    def episode_rules(self, has_deaths: bool, has_risk_start: bool, count_entry_day: bool) -> Rules:
        """The outcomes of the episodes."""
        struck = self.struck
        whose = self.calendar.subject(struck)
        entered = self.first_entered[whose]
        # With count_entry_day, the beginnings have been moved to the day before.
        is_before = np.less_equal if count_entry_day else np.less
        rules = {"subject not followed": self.outside[self.first_period[whose]]}
        if has_deaths:
            rules["after death"] = struck > self.died[whose]
        rules |= {
            "after exit": struck > self.last_left[whose],
            "same day": self.spells.same_day,
            "overlapping": self.spells.overlapping,
            "before risk began": is_before(struck, self.began[whose]) & has_risk_start,
            "known prior": (struck <= entered) & self.complete[whose],
            "at entry": (struck <= entered) & ~is_before(struck, entered),
            "before entry": struck <= entered,
        }
        if self._has_returns:
            rules["while away"] = period_after(self.entered, self.left, struck - 1) < 0
        rules["event with no end"] = np.isinf(self.returns)

        of_all = np.zeros((len(rules), len(self.usable)), dtype=bool)
        of_all[:, self.usable] = list(rules.values())
        unusable = {"unknown id": self.onsets.subject < 0, "no onset": ~self.usable}
        return unusable | dict(zip(rules, of_all, strict=True))

    def change_rules(self) -> Rules:
        """The outcomes of the changes."""
        whose = self.changes.subject
        return {
            "unknown id": whose < 0,
            "subject not followed": self.outside[self.first_period[whose]],
            "after exit": self.changed >= self.last_left[whose],
            "in force at entry": self.changed <= self.first_entered[whose],
        }

    def clocks(self, unit: float) -> dict[str, np.ndarray]:
        """The rows' limits on each time scale, with their status and episode."""
        rows, time = self.rows, self.calendar.time

        def since(prefix: str, zero: Floats | float) -> dict[str, np.ndarray]:
            return {
                f"{prefix}start": (time(rows.start) - zero) / unit,
                f"{prefix}stop": (time(rows.stop) - zero) / unit,
            }

        return {
            **since("", time(self.first_entered)[rows.subject]),
            "status": rows.status.astype(np.int64),
            "episode": rows.earlier_events + 1,
            **since("calendar_", self.periods.origin),
            **since("gap_", time(rows.gap_origin)),
        }

    def past(self, on_record: Ints, unit: float) -> dict[str, np.ndarray]:
        """Each row's time and episodes before entry. ``on_record`` has each episode's subject."""
        counts = np.bincount(on_record, minlength=len(self.began))
        at_risk = (self.began < self.first_entered) | (self.complete & (counts > 0))
        counts = np.where(at_risk, counts, 0)
        elapsed = self.calendar.time(self.first_entered) - self.calendar.time(self.began)
        prior_time = np.maximum(elapsed - self.periods.time_away[self.first_period], 0)
        columns = {
            "risk_bef": at_risk,
            "prior_time": prior_time / unit,
            "known_prior": np.where(self.complete | ~at_risk, counts, np.nan),
            "min_prior": counts,
        }
        return {name: values[self.rows.subject] for name, values in columns.items()}

    @property
    def _has_returns(self) -> bool:
        return len(self.entered) > len(self.first_period)
