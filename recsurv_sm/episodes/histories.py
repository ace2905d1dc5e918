"""A cohort's checked follow-up, as arrays: what every model of unknown histories learns from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.options import checks_options

TimeScale = Literal["counting", "gap"]


@dataclass(frozen=True)
class Histories:
    """A cohort's follow-up, with subjects in sorted order of id and their rows in order of time.

    Neighbouring rows that nothing separates are joined, so that the same cohort has the same
    histories however its rows were ordered or split.

    Attributes
    ----------
    ids : pandas.Index
        One id for each subject.
    prior_time : ndarray
        Each subject's time at risk before entry, from 0 up.
    at_risk_before : ndarray of bool
        Whether each subject was at risk before entry.
    known_prior : ndarray
        Each subject's episodes before entry, or NaN where they are to be imputed.
    subject : ndarray of int
        For each row, its subject's position in ``ids``.
    start, stop : ndarray
        For each row, its interval on the clock of the analysis.
    gap_start : ndarray
        For each row, the time at risk from the last event, or from entry, to the row's start.
    status : ndarray
        For each row, 1 if it ends in an event and otherwise 0.
    seen : ndarray of int
        For each row, the episodes between entry and its start.
    exog : ndarray
        For each row, the formula's covariates, without an intercept or prior time. They can be
        collinear.
    exog_names : tuple of str
        The names of those columns.
    offset, weights : ndarray
        For each row, the formula's offset (or 0) and the case weight (or 1).
    time_scale : {"counting", "gap"}
        The clock of the analysis.
    max_episode : int or None
        Rows with this many earlier episodes or more share a baseline hazard.
    dropped_events, dropped_time : ndarray or 0
        Each subject's events and time at risk in rows that the analysis drops.
    death : ndarray or None
        For each row, 1 if it ends in death and otherwise 0. None without ``terminal()``.
    min_prior : ndarray or 0
        The least number of episodes that each subject had before entry.
    before_entry : tuple of ndarray, or None
        `exog_before` and `offset_before`, if some columns act only from entry.
    strata, cluster : ndarray of int, or None
        For each row, the code of its ``strata()`` and of its ``cluster()`` in the formula.
    """

    ids: pd.Index
    prior_time: Floats
    at_risk_before: Bools
    known_prior: Floats
    subject: Ints
    start: Floats
    stop: Floats
    gap_start: Floats
    status: Floats
    seen: Ints
    exog: Floats
    exog_names: tuple[str, ...]
    offset: Floats
    weights: Floats
    time_scale: TimeScale
    max_episode: int | None
    dropped_events: Floats | float = 0.0
    dropped_time: Floats | float = 0.0
    death: Floats | None = None
    min_prior: Floats | float = 0.0
    before_entry: tuple[Floats, Floats] | None = None
    strata: Ints | None = None
    cluster: Ints | None = None

    @property
    def first_row(self) -> Ints:
        """The position of each subject's first row."""
        return np.searchsorted(self.subject, np.arange(len(self.ids)))

    @property
    def exog_before(self) -> Floats:
        """Each subject's covariates before entry.

        They are the first row's, with each ``since_entry`` column at its reference level or at 0.
        """
        return self.exog[self.first_row] if self.before_entry is None else self.before_entry[0]

    @property
    def offset_before(self) -> Floats:
        """Each subject's offset before entry, found in the same way as `exog_before`."""
        return self.offset[self.first_row] if self.before_entry is None else self.before_entry[1]

    @property
    def unknown(self) -> Bools:
        """The subjects whose count is to be imputed."""
        return np.isnan(self.known_prior)

    @property
    def follow_up(self) -> Floats:
        """Each subject's observed time at risk."""
        return self.total(self.stop - self.start)

    @property
    def n_events(self) -> Floats:
        """Each subject's observed events."""
        return self.total(self.status)

    @checks_options()
    def total(self, values: Floats) -> Floats:
        """Sum a value for each row over each subject's rows.

        Parameters
        ----------
        values : ndarray
            One number for each row.
        """
        return np.bincount(self.subject, values, minlength=len(self.ids)).astype(float)


# A dataclass writes its own constructor, so that is wrapped afterwards.
Histories.__init__ = checks_options()(Histories.__init__)  # type: ignore[method-assign]
