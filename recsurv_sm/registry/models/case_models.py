"""The models of incidence and survival together: their resamples, and the lives drawn from them.

A resample takes each row a Poisson(1) number of times, so that the number of cases varies as it
would if the registry were run again.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import collect_warnings, warn
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.cases.cells import TallyCells
from recsurv_sm.registry.cases.dated import DatedColumn, find_dated, moved_to
from recsurv_sm.registry.cases.days import as_dates
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.incidence.results import IncidenceResults
from recsurv_sm.registry.models.incidence import BuiltInIncidence, Incidence, UsersIncidence
from recsurv_sm.registry.models.survival import BuiltInSurvival, Survival
from recsurv_sm.survival.parametric.curve import PersonArrays
from recsurv_sm.survival.parametric.dates import YEAR, decimal_year

Seeds = Sequence[np.random.SeedSequence]
_WEIGHTS_AT_ONCE = 200_000


class Resamples(NamedTuple):
    """Some resamples, with their fits and their streams of random numbers."""

    weights: Floats
    incidence: Any
    survival: Any
    rngs: Any

    def take(self, rows: Any) -> Resamples:
        return Resamples(*(part[rows] for part in self))


@stored("prevalence_models", "cells n_rows incidence survival dated", not_stored="poorer_survival")
@dataclass(frozen=True)
class CaseModels:
    """What stands for the unseen cases. ``dated`` are the covariates that follow a case's date.

    Before the registry, the log of an excess hazard is higher by ``poorer_survival`` for each year
    back from the registry's middle.
    """

    cells: TallyCells
    n_rows: int
    incidence: Incidence
    survival: Survival
    dated: tuple[DatedColumn, ...] = ()
    poorer_survival: float = 0.0

    @classmethod
    def of(
        cls, rows: RegistryRows, cells: TallyCells, incidence: Any, survival: Survival, column: str
    ) -> CaseModels:
        """``incidence`` is a fit of ours or a user's model, and ``column`` has the entry dates."""
        dated = _dated_covariates(rows, cells, survival, column)
        if not isinstance(incidence, IncidenceResults):
            users = UsersIncidence.of(incidence, rows, cells, survival.covars)
            return cls(cells, len(rows.frame), users, survival, dated)
        moving = [each.name for each in dated]
        if isinstance(survival, BuiltInSurvival):
            background = survival.fitted.spec.curve.background
            if background is not None and background.incident_column is not None:
                moving.append(background.incident_column)
        ours = BuiltInIncidence.of(incidence, rows, cells, survival.covars, moving)
        return cls(cells, len(rows.frame), ours, survival, dated)

    @property
    def are_built_in(self) -> bool:
        has_rates = isinstance(self.incidence, BuiltInIncidence)
        return has_rates and isinstance(self.survival, BuiltInSurvival)

    def entering(self, cases: pd.DataFrame, rows: Ints, day: Floats) -> Any:
        """For the survival model: those rows of ``cases``, had they entered on those days."""
        if self.dated:
            subjects = self.survival.subjects(moved_to(cases.take(rows), self.dated, day))
        else:
            subjects = self.survival.subjects(cases).take(rows)
        if isinstance(subjects, PersonArrays) and subjects.year is not None:
            subjects = replace(subjects, year=decimal_year(day))
        if self.poorer_survival and isinstance(self.incidence, BuiltInIncidence):
            period = self.incidence.intensity.period
            years = np.where(day < period.start, (period.start + period.end) / 2 - day, 0) / YEAR
            subjects = replace(subjects, excess_ratio=np.exp(self.poorer_survival * years))
        return subjects

    def resamples(self, seeds: Seeds) -> Iterator[tuple[Resamples, list[str]]]:
        """Resamples, refitted a few at a time, with the reason for each failure or else ''."""
        n, at_once = self.n_rows, 1
        if self.are_built_in:
            at_once = max(_WEIGHTS_AT_ONCE // max(n, 30 * self.cells.size), 1)
        for first in range(0, len(seeds), at_once):
            rngs = np.array(
                [np.random.default_rng(seed) for seed in seeds[first : first + at_once]]
            )
            # The same in distribution as n Poisson(1) draws, and several times faster.
            counts = [
                np.bincount(rng.integers(n, size=rng.poisson(n)), minlength=n) for rng in rngs
            ]
            weights = np.array(counts, dtype=float)
            incidence, survival = self.incidence.refit(weights), self.survival.refit(weights)
            faults = [a or b for a, b in zip(incidence.faults, survival.faults, strict=True)]
            yield Resamples(weights, incidence.fits, survival.fits, rngs), faults

    def draw(self, batch: Resamples, j: int) -> tuple[Floats, pd.DataFrame, Floats]:
        """Resample j's cases: days before the index date, covariates, and chances of life."""
        cells = self.cells
        time, cases = self.incidence.draw(
            cells.timeline, batch.weights[j], batch.incidence[j], batch.rngs[j]
        )
        if not len(cases):
            return time, cases, np.empty(0)
        day = cells.timeline.index - time
        subjects = self.entering(cases, np.arange(len(cases)), day)
        alive = self.survival.probability(batch.survival[j : j + 1], subjects, time)[0]
        alive[cells.too_old(cells.ages(cases), time)] = 0
        return time, moved_to(cases, self.dated, day), alive

    def simulated_cases(self, seeds: Mapping[int, np.random.SeedSequence]) -> pd.DataFrame:
        """Draw every life, for resamples that are given by number."""
        timeline, numbers = self.cells.timeline, iter(seeds)
        frames, sims, times, fates = [], [], [], []
        for batch, faults in self.resamples(list(seeds.values())):
            for j, fault in enumerate(faults):
                number = next(numbers)
                if fault:
                    warn(f"Resample {number} has no cases, because {fault}.")
                    continue
                time, cases, chance = self.draw(batch, j)
                frames.append(cases)
                sims.append(np.full(len(time), number, dtype=np.int32))
                times.append(time)
                fates.append(batch.rngs[j].random(len(time)) < chance)
        time, alive = np.concatenate(times), np.concatenate(fates)
        columns = {"alive_at_index": alive, "incident_date": as_dates(timeline.index - time)}
        for years, span in zip(timeline.years, timeline.spans, strict=True):
            name = "prev_complete" if years == np.inf else f"prev_{years:g}yr"
            columns[name] = alive & (time <= span)
        columns["prev_registry"] = alive & timeline.registered[timeline.segment(time)]
        table = pd.concat([cases for cases in frames if len(cases)] or frames, ignore_index=True)
        table.insert(0, "sim", np.concatenate(sims), allow_duplicates=True)
        return table.assign(**columns)


def _dated_covariates(
    rows: RegistryRows, cells: TallyCells, survival: Survival, column: str
) -> tuple[DatedColumn, ...]:
    """Those of the survival formula. One that it cannot read on other dates keeps known values."""
    names = survival.covars
    if isinstance(survival, BuiltInSurvival):
        names = survival.fitted.spec.formula_columns
    timeline = cells.timeline
    extremes = np.array([timeline.index - timeline.edges[-1], timeline.index - 1])
    some = rows.frame[survival.covars].iloc[[rows.usable.argmax()] * 2]
    dated = []
    for name in names:
        if (found := find_dated(rows.frame[name], rows.entry, name == column)) is None:
            continue
        try:
            with collect_warnings():
                subjects = survival.subjects(moved_to(some, (found,), extremes))
                alive = survival.probability(survival.fit, subjects, np.ones(2))
        except ValueError:  # As for a level of factor(year) that the model has not seen.
            alive = np.array(np.nan)
        dated.append(found if np.isfinite(alive).all() else replace(found, rule="nearest"))
    return tuple(dated)
