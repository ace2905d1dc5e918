"""Survival probabilities from arrays: a family, and perhaps a return to population mortality."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.registry.cases.days import YEAR
from recsurv_sm.survival.parametric.families import Family
from recsurv_sm.survival.parametric.life_table import LifeTable
from recsurv_sm.survival.parametric.likelihood import Regressors, log_survival


@dataclass(frozen=True)
class Subjects:
    """What predictions need to know. Only a fixed cure reads ``age`` and the codes of ``sex``."""

    regressors: Regressors
    age: Floats
    sex: Ints

    def take(self, rows: Ints) -> Subjects:
        return Subjects(self.regressors.take(rows), self.age[rows], self.sex[rows])


@dataclass(frozen=True)
class FixedCure:
    """After ``time`` days, S(t) = S(time) S*(age + t) / S*(age + time)."""

    time: float
    life_table: LifeTable
    age_column: str
    sex_column: str | None

    def log_survival_since(self, subjects: Subjects, time: Floats) -> Floats:
        answer, late = np.zeros(len(time)), time > self.time
        age, sex, hazard = subjects.age[late], subjects.sex[late], self.life_table.cumulative_hazard
        answer[late] = hazard(age + self.time / YEAR, sex) - hazard(age + time[late] / YEAR, sex)
        return answer


@dataclass(frozen=True)
class Curve:
    """A survival model without its parameters or data."""

    family: Family
    fixed_cure: FixedCure | None

    def log_survival(self, params: Floats, subjects: Subjects, time: Floats) -> Floats:
        """A row for each row of ``params``, and a column for each subject, at its own time."""
        if self.fixed_cure is None:
            return log_survival(self.family, params, subjects.regressors, time)
        until_cure = np.minimum(time, self.fixed_cure.time)
        before = log_survival(self.family, params, subjects.regressors, until_cure)
        return before + self.fixed_cure.log_survival_since(subjects, time)
