"""Arranging the histories for the working model's likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.imputation.history.censoring import Censoring, find_censoring
from recsurv_sm.imputation.history.hazards import Intervals
from recsurv_sm.imputation.history.renewal import TimeGrid
from recsurv_sm.imputation.imputers.protocol import Histories

_BATCH = 2000  # subjects; bounds the memory that a likelihood takes
_ALIASED = 1e-7


@dataclass(frozen=True)
class Rows:
    """Intervals of some subjects, with their covariates."""

    intervals: Intervals
    owner: Ints  # each row's subject, by position in the batch
    totals: sparse.csr_array  # sums rows by subject
    exog: Floats
    offset: Floats
    seen: Ints


@dataclass(frozen=True)
class Batch:
    """Subjects whose likelihoods are worked out together."""

    subjects: Ints
    first: Rows  # the gap under way at entry, from its start; its first row gives rho
    later: Rows
    entry_rows: Ints  # each subject's first row in `first`
    n_events: Ints
    log_weight: Floats  # (level, slot, subject): quadrature weights; -inf rules a state out
    time_position: Floats  # (slot, subject): when the gap began, on the time grid


@dataclass(frozen=True)
class Cohort:
    """All that the likelihood needs. Times are in `unit`, and covariates are orthonormal."""

    unit: float
    typical_start: float
    n_levels: int
    weights: Floats
    estimable: Bools
    rotation: Floats  # turns coefficients of the orthonormal columns into the estimable ones'
    exog_mean: Floats
    n_events: float
    crude_rate: float
    censoring: Censoring
    grid: TimeGrid | None
    observed: tuple[Batch, ...]
    unobserved: tuple[Batch, ...]  # those with prior time again, cut at entry, for the divisor


@dataclass(frozen=True)
class _Table:
    """Rows on the working model's clocks."""

    subject: Ints
    start: Floats  # since the last event or entry
    stop: Floats
    began: Floats  # from first being at risk to that event or entry
    seen: Ints
    event: Bools
    leaves: Bools
    exog: Floats
    offset: Floats

    def take(self, rows: Ints | Bools, **changes: Any) -> _Table:
        return _Table(**{name: column[rows] for name, column in vars(self).items()} | changes)


def arrange(histories: Histories, n_levels: int, n_ages: int = 8, n_times: int = 32) -> Cohort:
    """Lay out a cohort that has at least one event, with grids of these sizes."""
    h, length = histories, histories.stop - histories.start
    event, gaps = h.status > 0, h.gap_start + length
    positive = gaps[event & (gaps > 0)]
    unit = float(np.median(positive) if len(positive) else gaps.max() or 1.0)
    prior_time, follow_up = np.where(h.at_risk_before, h.prior_time, 0) / unit, h.follow_up / unit
    entry_rows = np.searchsorted(h.subject, np.arange(len(h.ids)))
    last_rows = np.append(entry_rows[1:], len(length)) - 1
    censoring = find_censoring(prior_time, follow_up, ~event[last_rows])
    leaves = np.zeros_like(event)
    leaves[last_rows] = censoring.leaves
    elapsed = np.cumsum(length) - length
    elapsed -= elapsed[entry_rows][h.subject]
    began = prior_time[h.subject] + np.maximum(elapsed - h.gap_start, 0) / unit
    typical_start = float(np.median((began + gaps / unit)[event]))
    weights = h.total(h.weights) / np.bincount(h.subject)
    weights /= weights.mean()
    mean = np.average(h.exog, axis=0, weights=weights[h.subject])
    estimable, rotation = _orthonormalise(h.exog, mean, weights[h.subject])
    offset = h.offset - np.average(h.offset, weights=weights[h.subject])
    # A time of 0 means "shorter than the clock resolves"; taken literally it would fix the shape.
    shortest = gaps[gaps > 0].min(initial=unit) / 2
    table = _Table(
        subject=h.subject,
        start=h.gap_start / unit,
        stop=np.maximum(gaps, shortest) / unit,
        began=began,
        seen=h.seen.astype(np.intp),
        event=event,
        leaves=leaves,
        exog=(h.exog - mean)[:, estimable] @ rotation,
        offset=offset,
    )
    old = prior_time > 0
    grid = TimeGrid.build(prior_time[old], typical_start, n_times) if old.any() else None
    layout = _Layout(n_levels, n_ages, typical_start, grid, prior_time)
    at_entry = _cut_at_entry(table.take(entry_rows), prior_time)
    table = _with_first_gaps(table, at_entry)
    exposure = weights[table.subject] * (table.stop - table.start) * np.exp(table.offset)
    return Cohort(
        unit=unit,
        typical_start=typical_start,
        n_levels=n_levels,
        weights=weights,
        estimable=estimable,
        rotation=rotation,
        exog_mean=mean,
        n_events=float(weights @ h.n_events),
        crude_rate=float(weights @ h.n_events / exposure.sum()),
        censoring=censoring,
        grid=grid,
        observed=layout.batches(table, old, h.known_prior)
        + layout.batches(table, ~old, np.nan_to_num(h.known_prior)),
        unobserved=layout.batches(at_entry, old, np.full(len(old), np.nan)),
    )


def _orthonormalise(exog: Floats, mean: Floats, weights: Floats) -> tuple[Bools, Floats]:
    """Gram-Schmidt in order, so that of two aliased columns the later is left out."""
    root = np.sqrt(weights / weights.sum())[:, None]
    columns, sizes = (exog - mean) * root, np.linalg.norm(exog * root, axis=0)
    estimable, basis = np.zeros(exog.shape[1], bool), np.zeros_like(columns, order="F")
    for j, column in enumerate(columns.T):
        earlier = basis[:, : estimable.sum()]
        rest = column - earlier @ (earlier.T @ column)
        rest -= earlier @ (earlier.T @ rest)
        size = np.linalg.norm(rest)
        if size > max(_ALIASED * np.linalg.norm(column), 1e-13 * sizes[j]):
            basis[:, estimable.sum()], estimable[j] = rest / size, True
    return estimable, np.linalg.inv(np.triu(basis[:, : estimable.sum()].T @ columns[:, estimable]))


def _cut_at_entry(entry: _Table, prior_time: Floats) -> _Table:
    """One empty row a subject, in which nothing is seen."""
    zero, no = np.zeros_like(prior_time), np.zeros_like(entry.event)
    empty = {"start": zero, "stop": zero, "seen": 0 * entry.seen, "event": no, "leaves": no}
    return entry.take(~no, began=prior_time, **empty)


def _with_first_gaps(table: _Table, at_entry: _Table) -> _Table:
    """Give an empty first gap to each subject whose rows start at a later episode."""
    lacking = at_entry.take(~np.isin(at_entry.subject, table.subject[table.seen == 0]))
    joined = _Table(**{k: np.concatenate([v, vars(table)[k]]) for k, v in vars(lacking).items()})
    return joined.take(np.argsort(joined.subject, kind="stable"))


@dataclass(frozen=True)
class _Layout:
    """Builds batches."""

    n_levels: int
    n_ages: int
    typical_start: float
    grid: TimeGrid | None
    prior_time: Floats

    def batches(self, table: _Table, chosen: Bools, known: Floats) -> tuple[Batch, ...]:
        subjects = np.flatnonzero(chosen)
        parts = (subjects[i : i + _BATCH] for i in range(0, len(subjects), _BATCH))
        return tuple(self._batch(table, part, known[part]) for part in parts)

    def _batch(self, table: _Table, subjects: Ints, known: Floats) -> Batch:
        table = table.take(np.isin(table.subject, subjects))
        first, later = table.take(table.seen == 0), table.take(table.seen > 0)
        prior_time = self.prior_time[subjects]
        ages, log_weight = self._ages(prior_time)
        level = np.arange(self.n_levels)[:, None, None]
        allowed = np.isnan(known) | (level == np.minimum(known, self.n_levels - 1))
        position = np.zeros_like(ages)
        if self.grid is not None and len(ages) > 1:
            allowed = allowed & ((level == 0) == (np.arange(len(ages)) == 0)[:, None])
            position = self.grid.position(prior_time - ages)
        entry_rows = np.searchsorted(first.subject, subjects)
        age = ages[:, np.searchsorted(subjects, first.subject)]
        start = age + first.start
        start[:, entry_rows] = 0
        return Batch(
            subjects=subjects,
            first=self._rows(first, subjects, start, age + first.stop, first.began - age),
            later=self._rows(
                later, subjects, later.start[None], later.stop[None], later.began[None]
            ),
            entry_rows=entry_rows,
            n_events=np.bincount(table.subject, table.event)[subjects].astype(np.intp),
            log_weight=np.where(allowed, log_weight, -np.inf),
            time_position=position,
        )

    def _ages(self, prior_time: Floats) -> tuple[Floats, Floats]:
        """Each slot's time from the start of the gap to entry, and the log of its weight.

        The rule is Gauss-Legendre in log(1 + 3 age), which crowds the nodes on recent events.
        """
        if not prior_time.any():
            return prior_time[None], np.zeros((1, len(prior_time)))
        nodes, weights = np.polynomial.legendre.leggauss(self.n_ages)
        span = np.log1p(3 * prior_time)
        ages = np.expm1(np.outer((nodes + 1) / 2, span)) / 3
        log_weight = np.log(np.outer(weights / 2, span) * (ages + 1 / 3))
        return np.vstack([prior_time, ages]), np.vstack([0 * span, log_weight])

    def _rows(
        self, table: _Table, subjects: Ints, start: Floats, stop: Floats, began: Floats
    ) -> Rows:
        owner = np.searchsorted(subjects, table.subject)
        ones = np.ones(len(owner)), (owner, np.arange(len(owner)))
        intervals = Intervals.build(
            start, stop, np.maximum(began, 0), self.typical_start, table.event, table.leaves
        )
        totals = sparse.csr_array(ones, shape=(len(subjects), len(owner)))
        return Rows(intervals, owner, totals, table.exog, table.offset, table.seen)
