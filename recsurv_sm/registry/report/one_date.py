"""A prevalence on one index date: what is kept of it, and what its summary says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.schema import SCHEMAS, State, stored
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.registry.cases.days import Period
from recsurv_sm.registry.cases.groups import CaseGroups
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.models.case_models import CaseModels
from recsurv_sm.registry.models.survival import BuiltInSurvival, Survival
from recsurv_sm.registry.report.tables import PrevalenceTables
from recsurv_sm.registry.uncertainty.inference import FitTest
from recsurv_sm.registry.uncertainty.sensitivity import Sensitivity, SensitivityPlan
from recsurv_sm.results.render.numbers import format_pvalue

_WORKING_COLUMNS = 4


@stored("registry_counts", "period n_inside n_outside n_died_at_entry")
@dataclass(frozen=True)
class CaseCounts:
    """The registry's cases in its period and outside it, and those of them that no model has."""

    period: Period
    n_inside: int
    n_outside: int
    n_died_at_entry: int


@stored("observed_cases", "covariates group time died")
@dataclass(frozen=True)
class ObservedCases:
    """What the survival plot shows of each case: its covariates, group and follow-up."""

    covariates: pd.DataFrame
    group: Ints
    time: Floats
    died: Bools

    @classmethod
    def of(
        cls, rows: RegistryRows, survival: Survival | None, grouping: CaseGroups
    ) -> ObservedCases | None:
        """With the model's own times, or else those between the dates."""
        if survival is None:
            return None
        frame, usable = rows.frame, slice(None) if rows.usable.all() else rows.usable
        time, died = np.full(len(frame), np.nan), np.zeros(len(frame), dtype=bool)
        if follow_up := survival.follow_up:
            time = np.where(np.isnan(follow_up.status), np.nan, follow_up.time)
            died = follow_up.status == 1
        elif rows.vital is not None:
            time, died = rows.vital.last_day - rows.entry, rows.vital.died
        group = grouping.encode(frame)
        return cls(frame[survival.covars].iloc[usable], group[usable], time[usable], died[usable])


@stored(
    "prevalence_on_date",
    "index level method tables counts n_alive fit_test models observed seeds n_boot notes "
    "sensitivity=plan",
)
@dataclass(frozen=True)
class DateEstimate:
    """``seeds`` are those of the resamples, by number, less any that failed.

    ``plan`` is the sensitivity analysis, or what is needed to run it when it is first read.
    """

    index: float
    level: float
    method: str
    tables: PrevalenceTables
    counts: CaseCounts
    n_alive: int | None
    fit_test: FitTest | None
    models: CaseModels | None
    observed: ObservedCases | None
    seeds: Mapping[int, np.random.SeedSequence]
    n_boot: int
    notes: tuple[str, ...]
    plan: SensitivityPlan | Sensitivity | None

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        if isinstance(self.plan, SensitivityPlan):
            return self.plan.run(self.tables.estimates)
        return self.plan

    def to_state(self) -> State:
        return SCHEMAS["prevalence_on_date"].read_attributes(self) | {
            "sensitivity": self.sensitivity
        }

    @property
    def n_failed(self) -> int:
        return max(self.n_boot - len(self.seeds), 0)

    @property
    def is_modelled(self) -> pd.Series:
        """For each span, whether any of its cases are."""
        estimates = self.tables.estimates
        return estimates["projected"] + estimates["simulated"] > 0

    def with_range(self) -> pd.DataFrame:
        """The estimates, with the outer limits of the sensitivity analysis if any is modelled."""
        estimates = self.tables.estimates
        if not self.is_modelled.any() or self.sensitivity is None:
            return estimates
        runs = self.sensitivity.table
        lowest = runs.min(axis=1).groupby(level="years").min()
        highest = runs.max(axis=1).groupby(level="years").max()
        table = estimates.copy()
        after = table.columns.get_loc("upper")
        table.insert(after + 1, "range_lower", lowest)
        table.insert(after + 2, "range_upper", highest)
        return table

    @property
    def cases_a_resample(self) -> int:
        period = self.counts.period
        length = 0 if self.models is None else self.models.cells.timeline.edges[-1]
        return round(self.counts.n_inside / (period.end - period.start + 1) * length)

    def simulate(self, n: int) -> pd.DataFrame:
        models = self.models
        if models is None or not (isinstance(n, int | np.integer) and 0 < n <= len(self.seeds)):
            raise DataError(
                f"Cannot draw the cases of {n!r} resamples: the models were fitted to "
                f"{len(self.seeds)}. See n_boot and surv_formula."
            )
        n_columns = _WORKING_COLUMNS + len({*models.survival.covars, *models.cells.columns})
        check_memory(n * self.cases_a_resample, n_columns, " Pass a smaller n to simulate().")
        return models.simulated_cases(dict(list(self.seeds.items())[:n]))

    def model_facts(self) -> list[tuple[str, str]]:
        """Those that all index dates share."""
        counts, models = self.counts, self.models
        others = f" ({counts.n_outside:,} more outside it)" if counts.n_outside else ""
        facts = [("Registry", f"{counts.n_inside:,} cases, {counts.period}{others}")]
        if counts.n_died_at_entry:
            facts.append(("Died on the day of entry", f"{counts.n_died_at_entry:,}, not modelled"))
        if models is None:
            return facts
        survival = models.survival
        facts += [("Incidence", models.incidence.title), ("Survival", survival.title)]
        if isinstance(survival, BuiltInSurvival) and survival.fitted.spec.curve.background:
            facts.append(("Life table", survival.fitted.spec.curve.background.description))
        if self.method == "influence":
            return [*facts, ("Intervals", "from influence values")]
        failed = f", of which {self.n_failed:,} failed" if self.n_failed else ""
        return [*facts, ("Bootstraps", f"{self.n_boot:,}{failed}")]

    def test_facts(self) -> list[tuple[str, str]]:
        if (test := self.fit_test) is None:
            return []
        projected = " or projected" if self.tables.estimates["projected"].any() else ""
        alive = f"{test.counted:,.0f}; predicted {test.predicted:,.1f}"
        poisson, other = format_pvalue(test.pvalue), format_pvalue(test.bootstrap_pvalue)
        return [
            (f"Alive{projected}, of the registry", alive),
            ("Test of the difference", f"p {poisson} (Poisson), {other} ({self.method})"),
        ]

    @property
    def completeness(self) -> float | None:
        estimates = self.tables.estimates
        if np.inf not in estimates.index or self.n_alive is None:
            return None
        complete = estimates.loc[np.inf]
        return float(1 - complete["simulated"] / complete["prevalence"])
