"""Sorting a sample's subjects into batches for the likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.multistate.fitting.censoring import Censoring
from recsurv_sm.multistate.fitting.parameters import Parameters
from recsurv_sm.multistate.fitting.sample import CodedCovariates, EpisodeSample
from recsurv_sm.multistate.likelihood.batch import Batch, Deaths, Events, Exits, Past, Spans
from recsurv_sm.multistate.likelihood.clocks import Clocks, Integrals
from recsurv_sm.multistate.likelihood.grids import TimeGrid
from recsurv_sm.multistate.likelihood.past import States, ages_at_nodes

_BATCH = 3000
_LEVELS = np.array([0, 1, 2, 3, 4, 6, 9, 13, 18, 25, 35, 48])
HIGHEST_LEVEL = 255
RULED_OUT = -1e4
STEPS_APART = 6
"""Steps below this are never merged, so that the check of fit can tell them apart."""


@dataclass(frozen=True)
class Resolution:
    """How finely the likelihood is worked out."""

    n_cells: int = 14
    n_ages: int = 4
    n_nodes: int = 6
    every_level_to: int | None = None
    """Keep every level up to this one apart, and hold each subject to its own least count."""


def lay_out(
    sample: EpisodeSample,
    parameters: Parameters,
    censoring: Censoring | None,
    resolution: Resolution,
) -> list[Batch]:
    """Batches that share a stratum and a kind of past: none, unknown, or with a known count."""
    kinds = {
        "new": ~sample.has_past,
        "unknown": sample.unknown,
        "known": sample.has_past & ~sample.unknown,
    }
    batches = []
    for kind, chosen in kinds.items():
        if not chosen.any():
            continue
        table = None if kind == "new" else _table(sample, parameters, resolution, chosen)
        for stratum in np.unique(sample.shape_stratum[chosen]):
            subjects = np.flatnonzero(chosen & (sample.shape_stratum == stratum))
            for part in np.array_split(subjects, -(-len(subjects) // _BATCH)):
                builder = _BatchBuilder(sample, parameters, part)
                batches.append(builder.batch(int(stratum), censoring, table, resolution))
    return batches


def _table(
    sample: EpisodeSample, parameters: Parameters, resolution: Resolution, chosen: Bools
) -> States:
    # A least count that everyone shares is a condition of entry to the study. One that differs
    # is not part of the likelihood, since how the records were kept is not known.
    floor = min(int(sample.min_prior[sample.has_past].min()), HIGHEST_LEVEL)
    top = max(len(parameters.ladder) - 1, floor, resolution.every_level_to or 0)
    known, n_cells = sample.known_prior[chosen], resolution.n_cells
    if not np.isnan(known).any():
        levels = np.arange(floor, max(top, min(int(known.max()) + 1, HIGHEST_LEVEL)) + 1)
        n_cells *= 2
    elif resolution.every_level_to:
        levels = np.arange(floor, top + 1)
    else:
        levels = np.unique([floor, *_LEVELS[(floor < _LEVELS) & (top > 1.1 * _LEVELS)], top])
    grid = TimeGrid.spanning(sample.prior_time[chosen], parameters.clocks, n_cells)
    return States.on(grid, parameters.clocks, levels, resolution.n_ages)


class _BatchBuilder:
    """The rows of some subjects, with the subjects numbered from 0."""

    def __init__(self, sample: EpisodeSample, parameters: Parameters, subjects: Ints) -> None:
        self._sample, self._subjects, self._n = sample, subjects, len(subjects)
        self._clocks: Clocks = parameters.clocks
        self._last_step = max(len(parameters.ladder) - 1, STEPS_APART)
        first = np.searchsorted(sample.subject, subjects)
        counts = np.searchsorted(sample.subject, subjects, side="right") - first
        self._owner = np.repeat(np.arange(self._n), counts)
        self._ends = np.cumsum(counts)
        self._rows = np.arange(counts.sum()) + (first - self._ends + counts)[self._owner]
        self._age, self._gap = sample.age[self._rows], sample.gap[self._rows]
        self._length, self._event = sample.length[self._rows], sample.event[self._rows]

    def batch(
        self,
        stratum: int,
        censoring: Censoring | None,
        table: States | None,
        resolution: Resolution,
    ) -> Batch:
        sample, rows, owner = self._sample, self._rows, self._owner
        step = sample.seen[rows]
        if table is None:
            step = step + sample.known_prior[self._subjects].astype(np.intp)[owner]
        step = np.minimum(step, self._last_step)
        n_steps = int(step.max()) + 1
        cell = owner * n_steps + step
        # The age of the gap under way at entry is not known, so its rows belong to the past.
        timed = np.ones(len(rows), bool) if table is None else step > 0
        age, gap, length = self._age[timed], self._gap[timed], self._length[timed]
        integrals = self._clocks.episode_integrals(age, gap, length, step[timed] == 0)
        ends = self._event & timed
        length = self._length[ends]
        columns = np.zeros((self._clocks.size, len(rows)))
        columns[:, ends] = self._clocks.episode_columns(
            self._age[ends] + length, self._gap[ends] + length, step[ends] == 0
        )

        def by_step(values: Floats | Bools) -> Floats:
            return np.bincount(cell, values, self._n * n_steps).reshape(self._n, -1).astype(float)

        exits = None
        if censoring is not None:
            leaves = np.flatnonzero(censoring.leaves[self._subjects])
            exits = Exits(
                time_at_step=by_step(self._length),
                leaves=leaves,
                last_step=step[self._ends - 1][leaves],
                at_exit=censoring.at_exit[self._subjects[leaves]],
                exposure=censoring.exposure[self._subjects],
            )
        return Batch(
            subjects=self._subjects,
            stratum=stratum,
            weights=sample.weights[self._subjects],
            spans=self._spans(timed, integrals, cell[timed]),
            events=self._events(sample.episode_covariates, self._event, columns),
            events_at_step=by_step(self._event),
            deaths=self._deaths(),
            exits=exits,
            past=None if table is None else self._past(table, ~timed, resolution),
        )

    def _spans(self, chosen: Bools, integrals: Integrals, total: Ints) -> Spans:
        covariates, rows = self._sample.episode_covariates, self._rows[chosen]
        return Spans(covariates.exog[rows], covariates.offset[rows], integrals, total)

    def _events(self, covariates: CodedCovariates, event: Bools, columns: Floats) -> Events:
        owner, rows = self._owner[event], self._rows[event]

        def totals(values: Floats) -> Floats:
            return np.array([np.bincount(owner, row, self._n) for row in values], float).T

        count, offset = totals(np.array([np.ones(len(rows)), covariates.offset[rows]])).T
        return Events(count, totals(covariates.exog[rows].T), offset, totals(columns[:, event]))

    def _deaths(self) -> Deaths | None:
        sample, clock, owner = self._sample, self._clocks.death, self._owner
        covariates = sample.death_covariates
        if clock is None or covariates is None or sample.death is None:
            return None
        exog, offset = covariates.exog[self._rows], covariates.offset[self._rows]
        ends = self._age + self._length
        # Episodes do not change the hazard of death, so rows that only they separate are joined.
        joined = (np.diff(owner) == 0) & np.isclose(self._age[1:], ends[:-1], rtol=1e-9, atol=0)
        joined &= (exog[1:] == exog[:-1]).all(axis=1) & (offset[1:] == offset[:-1])
        first, last = np.append(True, ~joined), np.append(~joined, True)
        old = np.flatnonzero(sample.has_past[self._subjects])
        before = self._subjects[old]
        spans = Spans(
            exog=np.vstack([exog[first], covariates.exog_before[before]]),
            offset=np.append(offset[first], covariates.offset_before[before]),
            integrals=self._clocks.death_integrals(
                np.append(self._age[first], np.zeros(len(old))),
                np.append(ends[last] - self._age[first], sample.prior_time[before]),
            ),
            total=np.append(owner[first], self._n + old),
        )
        died = sample.death[self._rows]
        columns = np.zeros((clock.size, len(ends)))
        columns[:, died] = clock.columns(ends[died])
        return Deaths(spans, self._events(covariates, died, columns))

    def _past(self, states: States, first: Bools, resolution: Resolution) -> Past:
        sample, subjects, owner = self._sample, self._subjects, self._owner[first]
        prior_time = sample.prior_time[subjects]
        at_entry = np.vstack([ages_at_nodes(prior_time, states.n_ages), prior_time])
        gap = at_entry[:, owner] + self._gap[first]
        age, length = (np.broadcast_to(x[first], gap.shape) for x in (self._age, self._length))
        is_first = np.broadcast_to((np.arange(len(gap)) == states.n_ages)[:, None], gap.shape)
        integrals = self._clocks.episode_integrals(
            age.ravel(), gap.ravel(), length.ravel(), is_first.ravel()
        )
        event = self._event[first]
        first_event = np.zeros((self._clocks.size, self._n, len(gap)))
        first_event[:, owner[event]] = self._clocks.episode_columns(
            (age + length).T[event], (gap + length).T[event], is_first.T[event]
        )
        known, ruled_out = sample.known_prior[subjects], None
        if not np.isnan(known).any():
            allowed = states.levels == np.minimum(known, states.levels[-1])[:, None]
            ruled_out = np.where(allowed, 0.0, RULED_OUT)
        elif resolution.every_level_to:
            least = np.minimum(sample.min_prior[subjects], states.levels[-1])
            ruled_out = np.where(states.levels >= least[:, None], 0.0, RULED_OUT)
        time_first, time_weights = states.grid.stencil(prior_time)
        return Past(
            states=states,
            exog=sample.episode_covariates.exog_before[subjects],
            offset=sample.episode_covariates.offset_before[subjects],
            time_first=time_first,
            time_weights=time_weights,
            time_matrix=states.grid.matrix(prior_time),
            ruled_out=ruled_out,
            first_gap=self._spans(first, integrals, owner),
            first_event=first_event.reshape(self._clocks.size, -1),
        )
