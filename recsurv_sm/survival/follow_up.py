"""The rows of a design as plain arrays: who is at risk when, who has an episode, and who dies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.episodes.rows import order_rows, time_tolerance
from recsurv_sm.formula import Design, Surv
from recsurv_sm.survival.inputs import is_instant, surv_of
from recsurv_sm.survival.risk.risk_sets import Timeline

_NOTABLE_GAPS = 0.02


@dataclass(frozen=True)
class FollowUpRows:
    """A value for each row. Without subjects, each row is its own."""

    response: Surv
    weights: Floats
    subject: Ints
    has_length: Bools
    """False for a row that only holds a further event at a time when its subject is at risk."""
    terminal: Bools | None

    @classmethod
    def of(cls, design: Design) -> FollowUpRows:
        """The rows that a design uses."""
        n_rows = len(design.rows)
        subjects = design.subject or design.cluster
        return cls(
            surv_of(design),
            design.extras.get("weights", np.ones(n_rows)),
            np.arange(n_rows) if subjects is None else subjects.codes,
            ~is_instant(design),
            None if design.terminal is None else design.terminal == 1,
        )

    @property
    def status(self) -> Floats:
        """1 where a row ends in an episode."""
        return self.response.status

    @cached_property
    def timeline(self) -> Timeline:
        """The rows' ends in order of time, with every stop marked as an event."""
        return Timeline.build(self.response.start, self.response.stop, np.ones(len(self.subject)))

    @cached_property
    def order(self) -> Ints:
        """The rows that have a length, by subject and then by time."""
        order = order_rows(self.response, self.subject)
        return order[self.has_length[order]]

    @cached_property
    def tolerance(self) -> float:
        """How far apart two times can be, and differ only by rounding."""
        return time_tolerance(self.response)

    @cached_property
    def first_rows(self) -> Ints:
        """Each subject's first row."""
        return self.order[np.diff(self.subject[self.order].astype(np.intp), prepend=-1) != 0]

    @cached_property
    def next_row(self) -> Ints:
        """The same subject's next row that has a length, or -1."""
        earlier, later = self.order[:-1], self.order[1:]
        following = np.full(len(self.subject), -1)
        following[earlier] = np.where(self.subject[earlier] == self.subject[later], later, -1)
        return following

    @cached_property
    def pause(self) -> Floats:
        """The time from each row's stop to the next row: NaN if none follows, negative if the two
        overlap, and 0 if they differ only by rounding."""
        start, stop = self.response.start, self.response.stop
        resumes = 0.0 if start is None else start[self.next_row]
        pause = np.where(self.next_row >= 0, resumes - stop, np.nan)
        return np.where(np.abs(pause) <= self.tolerance, 0.0, pause)

    @cached_property
    def has_competing_risks(self) -> bool:
        """Whether every episode ends its subject's follow-up, as a rival to ``terminal()``."""
        if self.terminal is None or not self.has_length.all():
            return False
        episodes = self.status == 1
        return bool((self.next_row[episodes] < 0).all() and not self.terminal[episodes].all())

    @cached_property
    def died(self) -> Bools:
        """Whether each row ends in an exit that rules out further episodes."""
        if self.terminal is None:
            return np.zeros(len(self.subject), dtype=bool)
        if self.has_competing_risks:
            return self.terminal | (self.status == 1)
        return self.terminal

    @property
    def gaps_note(self) -> str | None:
        """What it means for a mean number of episodes if much time lies between rows."""
        start, stop = self.response.start, self.response.stop
        if start is None:
            return None
        away = np.nansum(self.pause)
        share = away / (away + (stop - start).sum())
        if share < _NOTABLE_GAPS:
            return None
        return (
            f"{share:.0%} of follow-up lies between a subject's rows. Episodes are taken to go on "
            "unseen in that time. If none can begin then, as during a hospital stay, the means are "
            "too high: let each row start where the last one stops."
        )
