"""Resample a registry, refit its models, and tally the living cases each time.

Each row is taken a Poisson(1) number of times, so that the number of cases varies as it would if
the registry were run again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.parallel import run_tasks
from recsurv_sm.base.errors import DataError
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.registry.cases.cells import Cells
from recsurv_sm.registry.cases.counting import RegisteredCases
from recsurv_sm.registry.cases.days import as_dates
from recsurv_sm.registry.expected import ExpectedCases
from recsurv_sm.registry.simulated_cases import DrawnCases, chance_alive
from recsurv_sm.registry.uncertainty.refitting import BuiltInSurvival

Seeds = Sequence[np.random.SeedSequence]
_WEIGHTS_AT_ONCE = 200_000
_WORDS_A_SEED = 50


class Tallies(NamedTuple):
    """Living cases. The first axis is the resample, and the others place the cases."""

    counted: Floats
    projected: Floats
    projected_as_registered: Floats
    simulated: Floats
    simulation_error: Floats


class Batch(NamedTuple):
    """Some resamples, with their fits and their streams of random numbers."""

    weights: Floats
    incidence: Any
    survival: Any
    rngs: Any

    def take(self, rows: Any) -> Batch:
        return Batch(*(part[rows] for part in self))


@dataclass(frozen=True)
class Analysis:
    """All that a resample needs. Counting needs deaths, and simulating needs models."""

    cells: Cells
    n_rows: int
    registered: RegisteredCases | None
    cases: ExpectedCases | DrawnCases | None

    @property
    def models(self) -> ExpectedCases | DrawnCases:
        """`cases`, for the steps that are taken only when there are models."""
        return cast("ExpectedCases | DrawnCases", self.cases)

    @property
    def built_in(self) -> bool:
        models = self.models
        return isinstance(models, ExpectedCases) and isinstance(models.survival, BuiltInSurvival)

    def tally(self, batch: Batch) -> Floats:
        """The parts of `Tallies`, by resample, part and cell."""
        parts = np.zeros((len(Tallies._fields), len(batch.weights), self.cells.size))
        if self.registered is not None:
            parts[:3] = self.registered.tally(batch.weights, batch.survival)
        if batch.incidence is not None:
            parts[3:] = self.models.tally(*batch)
        return parts.swapaxes(0, 1)

    def fitted(self) -> Floats:
        """`tally` for the registry itself. A user's incidence model adds nothing here."""
        shape = self.cases.fit if isinstance(self.cases, ExpectedCases) else None
        fit = None if self.cases is None else self.cases.survival.fit
        return self.tally(Batch(np.ones((1, self.n_rows)), shape, fit, None))

    def batches(self, seeds: Seeds) -> Iterator[tuple[Batch, list[str]]]:
        """Resamples, refitted a few at a time, with the reason for each failure or else ''."""
        n, models = self.n_rows, self.models
        at_once = max(_WEIGHTS_AT_ONCE // max(n, 30 * self.cells.size), 1) if self.built_in else 1
        for first in range(0, len(seeds), at_once):
            rngs = np.array(
                [np.random.default_rng(seed) for seed in seeds[first : first + at_once]]
            )
            # The same in distribution as n Poisson(1) draws, and several times faster.
            counts = [
                np.bincount(rng.integers(n, size=rng.poisson(n)), minlength=n) for rng in rngs
            ]
            weights = np.array(counts, dtype=float)
            incidence, survival = models.refit(weights), models.survival.refit(weights)
            faults = [a or b for a, b in zip(incidence.faults, survival.faults, strict=True)]
            yield Batch(weights, incidence.fits, survival.fits, rngs), faults


def _tally_chunk(analysis: Analysis, seeds: Seeds) -> tuple[Floats, list[str]]:
    tallies, reasons = [], []
    for batch, faults in analysis.batches(seeds):
        tally = np.full((len(faults), len(Tallies._fields), analysis.cells.size), np.nan)
        fault = "a refitted model gave no finite prevalence"
        if (fitted := np.equal(faults, "")).any():
            try:
                tally[fitted] = analysis.tally(batch.take(fitted))
            except DataError as error:
                fault = str(error)
        finite = np.isfinite(tally).all(axis=(1, 2))
        tallies.append(tally[finite])
        reasons += ["" if ok else own or fault for ok, own in zip(finite, faults, strict=True)]
    return np.concatenate(tallies), reasons


def check_size(analysis: Analysis, n_boot: int) -> None:
    """Refuse more tallies than memory can hold."""
    advice = " Pass a smaller n_boot, or ask for fewer groups, age_bands or spans of years."
    check_memory(n_boot + 1, len(Tallies._fields) * analysis.cells.size + _WORDS_A_SEED, advice)


def bootstrap(
    analysis: Analysis, seeds: Seeds, n_jobs: int | None, progress: bool | None
) -> tuple[Floats, list[str]]:
    """The tallies of the resamples that could be fitted, and for every resample its fault or ''."""
    tallies, faults = [np.empty((0, len(Tallies._fields), analysis.cells.size))], []
    if seeds:
        size = 100 if analysis.built_in else 10
        for tally, reasons in run_tasks(
            _tally_chunk,
            analysis,
            [seeds[first : first + size] for first in range(0, len(seeds), size)],
            n_jobs=n_jobs,
            progress=progress,
            label=f"Bootstraps, {size} at a time",
            prefer="threads" if analysis.built_in else "processes",
        ):
            tallies.append(tally)
            faults += reasons
    return np.concatenate(tallies), faults


def simulated_cases(analysis: Analysis, seeds: dict[int, np.random.SeedSequence]) -> pd.DataFrame:
    """Draw every life, for resamples that are given by number and are known to fit."""
    models, timeline, numbers = analysis.models, analysis.cells.timeline, iter(seeds)
    frames, sims, times, fates = [], [], [], []
    for batch, _ in analysis.batches(list(seeds.values())):
        for j, rng in enumerate(batch.rngs):
            time, cases = models.population(batch.weights[j], batch.incidence[j], rng)
            fit = batch.survival[j : j + 1]
            chance = chance_alive(analysis.cells, models.survival, fit, time, cases)
            frames.append(cases)
            sims.append(np.full(len(time), next(numbers), dtype=np.int32))
            times.append(time)
            fates.append(rng.random(len(time)) < chance)
    time, alive = np.concatenate(times), np.concatenate(fates)
    columns = {"alive_at_index": alive, "incident_date": as_dates(timeline.index - time)}
    for years, span in zip(timeline.years, timeline.spans, strict=True):
        columns[f"prev_{years:g}yr"] = alive & (time <= span)
    columns["prev_registry"] = alive & timeline.registered[timeline.segment(time)]
    table = pd.concat([cases for cases in frames if len(cases)] or frames, ignore_index=True)
    table.insert(0, "sim", np.concatenate(sims), allow_duplicates=True)
    return table.assign(**columns)
