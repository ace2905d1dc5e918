"""The histories on the model's own clocks, with covariates that are easy to fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.base.schema import stored
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.numerics.aliasing import orthonormal_basis

MOST_STRATA_WITH_SHAPES = 8


@stored("episode_coding", "n_strata centre offset_centre basis is_estimable relations")
@dataclass(frozen=True)
class Coding:
    """From a formula's columns to a constant and orthonormal columns. Strata are columns too."""

    n_strata: int
    centre: Floats
    offset_centre: float
    basis: Floats
    is_estimable: Bools
    relations: Floats
    """Centred columns times this are 0 in every fitted row: one column for each aliased term."""

    @classmethod
    def fitted(cls, exog: Floats, offset: Floats, strata: Ints, weights: Floats) -> Coding:
        n_strata = int(strata.max()) + 1
        columns = _with_strata(exog, strata, n_strata)
        basis, is_estimable = orthonormal_basis(columns, weights, implicit_intercept=True)
        centre = np.average(columns, axis=0, weights=weights) if columns.size else np.zeros(0)
        offset_centre = float(np.average(offset, weights=weights))
        relations = np.eye(len(centre))[:, ~is_estimable]
        if relations.size:
            centred = columns - centre
            aliased = centred[:, ~is_estimable] * (weights / weights.sum())[:, None]
            relations -= basis @ ((centred @ basis).T @ aliased)
        return cls(n_strata, centre, offset_centre, basis, is_estimable[n_strata - 1 :], relations)

    def needs_aliased(self, exog: Floats, strata: Ints) -> Bools:
        """The rows whose risk depends on a coefficient that has no estimate."""
        columns = _with_strata(exog, strata, self.n_strata)
        size = (np.abs(columns) + np.abs(self.centre)) @ np.abs(self.relations)
        return (np.abs((columns - self.centre) @ self.relations) > 1e-5 * size + 1e-10).any(axis=1)

    def encode(self, exog: Floats, strata: Ints) -> Floats:
        columns = (_with_strata(exog, strata, self.n_strata) - self.centre) @ self.basis
        return np.column_stack([np.ones(len(exog)), columns])

    @property
    def to_terms(self) -> Floats:
        """The matrix that gives the formula's coefficients. An aliased column's row is NaN."""
        rows = np.column_stack([np.zeros(len(self.basis)), self.basis])[self.n_strata - 1 :]
        return np.where(self.is_estimable[:, None], rows, np.nan)


def _with_strata(exog: Floats, strata: Ints, n_strata: int) -> Floats:
    return np.hstack([strata[:, None] == np.arange(1, n_strata), exog])


@stored("episode_covariates", "coding exog offset exog_before offset_before")
@dataclass(frozen=True)
class CodedCovariates:
    """One hazard's covariates: in each row, and for each subject before entry."""

    coding: Coding
    exog: Floats
    offset: Floats
    exog_before: Floats
    offset_before: Floats

    @classmethod
    def of(cls, histories: Histories, weights: Floats) -> CodedCovariates:
        strata = _strata(histories)
        coding = Coding.fitted(histories.exog, histories.offset, strata, weights)
        return cls(
            coding,
            coding.encode(histories.exog, strata),
            histories.offset - coding.offset_centre,
            coding.encode(histories.exog_before, strata[histories.first_row]),
            histories.offset_before - coding.offset_centre,
        )


@stored(
    "episode_sample",
    "unit prior_time entry known_prior min_prior weights shape_stratum subject age gap length seen "
    "event death episode_covariates death_covariates",
)
@dataclass(frozen=True)
class EpisodeSample:
    """All that the likelihood needs. Rows are in order of subject and time."""

    unit: float
    """The median gap, which is the unit of all the times here."""
    prior_time: Floats
    entry: Floats
    """When each subject entered, on the formula's clock."""
    known_prior: Floats
    min_prior: Floats
    weights: Floats
    shape_stratum: Ints
    """For each subject, the stratum whose hazards have shapes of their own, or 0."""
    subject: Ints
    age: Floats
    """From the start of risk to the row's start."""
    gap: Floats
    """From the last episode that was seen, or from entry, to the row's start."""
    length: Floats
    seen: Ints
    event: Bools
    death: Bools | None
    episode_covariates: CodedCovariates
    death_covariates: CodedCovariates | None

    @property
    def n_subjects(self) -> int:
        return len(self.weights)

    @property
    def first_row(self) -> Ints:
        return np.searchsorted(self.subject, np.arange(self.n_subjects))

    @property
    def last_row(self) -> Ints:
        return np.append(self.first_row[1:], len(self.subject)) - 1

    @property
    def longest_time(self) -> float:
        """Since risk began, in the data's own unit."""
        return float(np.max(self.age + self.length) * self.unit)

    @property
    def has_past(self) -> Bools:
        return self.prior_time > 0

    @property
    def unknown(self) -> Bools:
        return self.has_past & np.isnan(self.known_prior)

    def total(self, values: Floats | Bools) -> Floats:
        return np.bincount(self.subject, values, self.n_subjects).astype(float)

    def rough_prior_counts(self) -> Floats:
        """The known counts, and for the others a part of what their later rate would give."""
        events, follow_up = self.total(self.event), self.total(self.length)
        rate = (events + 1) / (follow_up + follow_up.sum() / events.sum())
        rough = np.maximum(0.6 * rate * self.prior_time, self.min_prior)
        return np.where(np.isnan(self.known_prior), rough, self.known_prior)


def prepare_sample(histories: Histories, of_death: Histories | None = None) -> EpisodeSample:
    """Check what this model alone requires. ``of_death`` has the same rows, for death's terms."""
    h, length = histories, histories.stop - histories.start
    event, gaps = h.status > 0, h.gap_start + length
    if not h.weights @ event > 0:
        raise DataError("No row ends in an event, so there is nothing to fit.")
    if not h.weights @ length > 0:
        raise DataError("No row has any time at risk, so there is nothing to fit.")
    first_row = h.first_row
    weights = h.weights[first_row]
    if len(varying := np.unique(h.subject[h.weights != weights[h.subject]])):
        raise DataError(
            f"The weights vary within {first_rows(h.ids[varying], 'subject')}. In this model a "
            "weight belongs to a whole subject: give all of its rows the same one."
        )
    if not are_frequencies(weights):
        weights = weights / weights.mean()
    positive = gaps[event & (gaps > 0)]
    unit = float(np.median(positive) if len(positive) else gaps.max())
    clock = h.start if h.time_scale == "counting" else np.cumsum(length) - length
    prior_time = np.where(h.at_risk_before, h.prior_time, 0.0)
    strata = _strata(h)
    have_shapes = strata.max() < MOST_STRATA_WITH_SHAPES and strata_are_fixed(h)
    episode_covariates = CodedCovariates.of(h, weights[h.subject])
    death_covariates = None
    if h.death is not None:
        if not h.weights @ h.death > 0:
            raise DataError("Nobody in terminal() dies, so leave that term out of the formula.")
        death_covariates = episode_covariates
        if of_death is not None:
            death_covariates = CodedCovariates.of(of_death, weights[h.subject])
    min_prior = np.zeros(len(weights)) + h.min_prior
    return EpisodeSample(
        unit=unit,
        prior_time=prior_time / unit,
        entry=h.start[first_row] / unit,
        known_prior=np.where(np.isnan(h.known_prior) & (prior_time == 0), min_prior, h.known_prior),
        min_prior=min_prior,
        weights=weights,
        shape_stratum=strata[first_row] if have_shapes else np.zeros(len(weights), np.intp),
        subject=h.subject,
        age=(prior_time[h.subject] + np.maximum(clock - clock[first_row][h.subject], 0)) / unit,
        gap=np.maximum(h.gap_start, 0) / unit,
        length=length / unit,
        seen=h.seen.astype(np.intp),
        event=event,
        death=None if h.death is None else h.death > 0,
        episode_covariates=episode_covariates,
        death_covariates=death_covariates,
    )


def are_frequencies(weights: Floats) -> bool:
    """Whole weights count copies of a subject. Others are sampling weights."""
    return bool((weights == np.round(weights)).all())


def strata_are_fixed(histories: Histories) -> bool:
    """Whether every subject stays in one stratum."""
    strata = _strata(histories)
    return bool((strata == strata[histories.first_row][histories.subject]).all())


def _strata(histories: Histories) -> Ints:
    if histories.strata is None:
        return np.zeros(len(histories.subject), np.intp)
    return histories.strata
