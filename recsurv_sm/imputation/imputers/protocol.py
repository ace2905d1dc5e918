"""What an imputer of earlier episodes is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.options import checks_options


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
    time_scale: Literal["counting", "gap"]
    max_episode: int | None
    dropped_events: Floats | float = 0.0
    dropped_time: Floats | float = 0.0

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
        """Sum a value for each row over each subject's rows."""
        return np.bincount(self.subject, values, minlength=len(self.ids)).astype(float)


@dataclass(frozen=True)
class Draw:
    """One imputation.

    Attributes
    ----------
    prior_counts : ndarray of int
        Episodes before entry, for every subject. Known counts override what stands here.
    log_frailty : ndarray, optional
        If given, each subject's log frailty, which enters the Cox model as an offset in place of
        the frailty term and of prior time.
    theta : float, optional
        The frailty variance that goes with ``log_frailty``.
    """

    prior_counts: Ints
    log_frailty: Floats | None = None
    theta: float | None = None


# A dataclass writes its own constructor, so that is wrapped afterwards.
Histories.__init__ = checks_options()(Histories.__init__)  # type: ignore[method-assign]
Draw.__init__ = checks_options()(Draw.__init__)  # type: ignore[method-assign]


@runtime_checkable
class FittedImputer(Protocol):
    """An imputer that has seen the cohort.

    It may also have ``model``, a regression result that the pooled summary shows; ``notes``,
    sentences that the summary prints; ``warnings``, sentences that are warned of as well; and
    ``start(rng)``, which returns the fitted imputer to use after any draws that all imputations
    share.
    """

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw the model's parameters and then the counts, with no randomness but ``rng``'s."""
        ...


@runtime_checkable
class Imputer(Protocol):
    """A way to impute episodes before entry.

    It may also have ``name``, for the summary; ``max_episode``, the default of that argument; and
    ``needs_frailty``, if it makes sense only with ``frailty=True``.
    """

    def fit(self, histories: Histories) -> FittedImputer:
        """Learn from the observed follow-up."""
        ...
