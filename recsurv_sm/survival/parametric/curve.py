"""Survival probabilities from arrays: a family, and perhaps the general population's mortality."""

from __future__ import annotations

from dataclasses import asdict, dataclass, is_dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.schema import State, added, stored
from recsurv_sm.formula import require_column
from recsurv_sm.survival.parametric.cure import CURES, Cure
from recsurv_sm.survival.parametric.dates import YEAR, ages_in_years, years_of_entry
from recsurv_sm.survival.parametric.families import FAMILIES
from recsurv_sm.survival.parametric.family import Family
from recsurv_sm.survival.parametric.life_table import LifeTable
from recsurv_sm.survival.parametric.likelihood import Regressors, log_survival


@stored(
    "survival_profiles",
    "regressors age sex year",
    migrations=[added(year=None)],
    not_stored="excess_ratio",
)
@dataclass(frozen=True)
class PersonArrays:
    """What a prediction needs to know of each person.

    Only a model with a life table reads more than the regressors. ``excess_ratio`` multiplies its
    excess hazard.
    """

    regressors: Regressors
    age: Floats
    sex: Ints
    year: Floats | None = None
    excess_ratio: Floats | None = None

    def take(self, rows: Ints) -> PersonArrays:
        year = None if self.year is None else self.year[rows]
        ratio = None if self.excess_ratio is None else self.excess_ratio[rows]
        return PersonArrays(self.regressors.take(rows), self.age[rows], self.sex[rows], year, ratio)


@stored(
    "background_mortality",
    "time=cure_time life_table age_column sex_column incident_column dayfirst",
    migrations=[added(incident_column=None, dayfirst=None)],
)
@dataclass(frozen=True)
class Background:
    """A life table, and the columns that place a person in it.

    Without a ``cure_time`` its hazard adds to the family's. With one, it takes over on that day.
    """

    cure_time: float | None
    life_table: LifeTable
    age_column: str
    sex_column: str | None
    incident_column: str | None = None
    dayfirst: bool | None = None

    @property
    def columns(self) -> list[str]:
        names = [self.age_column, self.sex_column, self.incident_column]
        return [name for name in names if name is not None]

    @property
    def description(self) -> str:
        by = [self.age_column, self.sex_column, self.incident_column and "calendar year"]
        return f"{self.life_table.name}, by {', '.join(filter(None, by))}"

    def read(self, frame: pd.DataFrame) -> tuple[Floats, Ints, Floats | None]:
        """Each row's age at entry, code of sex and, if the table needs it, year of entry."""
        age = ages_in_years(frame, self.age_column)
        if self.sex_column is None:
            sex = np.repeat(self.life_table.codes(None), len(frame))
        else:
            labels = require_column(frame, self.sex_column, "sex_column")
            sex = self.life_table.codes(labels, self.sex_column)
        if self.incident_column is None:
            return age, sex, None
        return age, sex, years_of_entry(frame, self.incident_column, self.dayfirst)

    def hazard(self, people: PersonArrays, time: Floats) -> Floats:
        """Deaths a day in the general population, ``time`` days after entry."""
        born = None if people.year is None else people.year - people.age
        return self.life_table.hazard(people.age + time / YEAR, people.sex, born) / YEAR

    def cumulative_hazard(
        self, people: PersonArrays, since: Floats | float, time: Floats
    ) -> Floats:
        """The population's cumulative hazard between two times, in days after entry."""
        born = None if people.year is None else people.year - people.age
        before = self.life_table.cumulative_hazard(people.age + since / YEAR, people.sex, born)
        after = self.life_table.cumulative_hazard(people.age + time / YEAR, people.sex, born)
        return after - before


@stored("survival_curve", "dist settings cure link background")
@dataclass(frozen=True)
class ParametricCurve:
    """A survival model without its parameters or data."""

    family: Family
    background: Background | None

    def to_state(self) -> State:
        family = self.distribution
        cure = self.family if isinstance(self.family, Cure) else None
        return {
            "dist": family.name,
            "settings": asdict(family) if is_dataclass(family) else {},
            "cure": cure and cure.name,
            "link": cure and cure.link,
            "background": self.background,
        }

    @classmethod
    def from_state(cls, state: State) -> ParametricCurve:
        family = FAMILIES[state["dist"]](**state["settings"])
        if state["cure"] is not None:
            family = CURES[state["cure"]](family, state["link"])
        return cls(family, state["background"])

    def __setstate__(self, pickled: State) -> None:
        background = pickled.get("background", pickled.get("fixed_cure"))
        vars(self).update(family=pickled["family"], background=background)

    @property
    def is_relative(self) -> bool:
        """Whether the family is for the excess hazard, over the general population's."""
        return self.background is not None and self.background.cure_time is None

    @property
    def cure_time(self) -> float | None:
        return None if self.background is None else self.background.cure_time

    @property
    def distribution(self) -> Family:
        """The family, without any cured fraction."""
        return self.family.uncured if isinstance(self.family, Cure) else self.family

    @property
    def title(self) -> str:
        title = self.distribution.title
        if isinstance(self.family, Cure):
            title += f" {self.family.title}"
        title += " relative survival" if self.is_relative else " survival"
        if self.cure_time is not None:
            title += f", cured at {self.cure_time:,g} days"
        return title

    def log_survival(self, params: Floats, people: PersonArrays, time: Floats) -> Floats:
        """A row for each row of ``params``, and a column for each person, at their own time."""
        if self.background is None:
            return log_survival(self.family, params, people.regressors, time)
        if self.cure_time is None:
            excess = log_survival(self.family, params, people.regressors, time)
            if people.excess_ratio is not None:
                excess *= people.excess_ratio
            return excess - self.background.cumulative_hazard(people, 0.0, time)
        until_cure = np.minimum(time, self.cure_time)
        answer = log_survival(self.family, params, people.regressors, until_cure)
        late = np.flatnonzero(time > self.cure_time)
        cured = people.take(late)
        answer[:, late] -= self.background.cumulative_hazard(cured, self.cure_time, time[late])
        return answer
