"""Subjects whose likelihoods are worked out together, laid out as arrays."""

from __future__ import annotations

from dataclasses import dataclass

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.multistate.likelihood.clocks import Integrals
from recsurv_sm.multistate.likelihood.past import States


@dataclass(frozen=True)
class Spans:
    """Intervals at risk, with their covariates and the total that each belongs to."""

    exog: Floats
    offset: Floats
    integrals: Integrals
    total: Ints


@dataclass(frozen=True)
class Events:
    """Sums over each subject's events, which enter the log likelihood linearly."""

    count: Floats
    exog: Floats
    offset: Floats
    columns: Floats


@dataclass(frozen=True)
class Deaths:
    """Totals 0 to n - 1 are each subject's follow-up, and the next n its time before entry."""

    spans: Spans
    events: Events


@dataclass(frozen=True)
class Exits:
    """What the hazard of leaving the study needs of each subject."""

    time_at_step: Floats  # (subject, step)
    leaves: Ints  # the subjects whose follow-up may have ended by drop-out
    last_step: Ints  # of those
    at_exit: Floats  # (those, piece)
    exposure: Floats  # (subject, piece)


@dataclass(frozen=True)
class Past:
    """The time before entry, of subjects who all have some."""

    states: States
    exog: Floats
    offset: Floats
    time_first: Ints
    time_weights: Floats
    time_matrix: Floats
    ruled_out: Floats | None  # (subject, level): 0, or far below it
    first_gap: Spans
    """The gap under way at entry. Its integrals have the axes (slot, row): a slot for each age at
    entry, and a last one for having had no episode."""
    first_event: Floats  # (column, subject * slot): the clocks' columns at that gap's event


@dataclass(frozen=True)
class Batch:
    """A row's step is its episodes since entry, plus the earlier ones if there is no `past`."""

    subjects: Ints
    stratum: int
    weights: Floats
    spans: Spans  # totalled by subject and step
    events: Events
    events_at_step: Floats
    deaths: Deaths | None
    exits: Exits | None
    past: Past | None
