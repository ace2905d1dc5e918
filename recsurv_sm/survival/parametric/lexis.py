"""Mortality along a life line: a person grows older and the calendar moves on together."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints

_OLDEST = 130


def period_cumulative_hazard(ages: Floats, cumulative: Floats, age: Floats) -> Floats:
    """One year's cumulative hazard at any ``age``. The last rate carries on beyond its ages."""
    last = (cumulative[-1] - cumulative[-2]) / (ages[-1] - ages[-2])
    return np.interp(age, ages, cumulative) + last * np.maximum(age - ages[-1], 0)


class LexisGrid:
    """One sex's hazard by calendar year and whole age, summed along each year of birth."""

    def __init__(self, years: Ints, hazard: Floats) -> None:
        self._first_born = years[0] - _OLDEST - 1
        born = np.arange(self._first_born, years[-1] + 2)
        ages = np.arange(_OLDEST + 1)
        row = np.maximum(np.searchsorted(years, born[:, None] + ages, side="right") - 1, 0)
        self._rate = hazard[row, ages]
        self._before = self._rate.cumsum(axis=1) - self._rate

    @staticmethod
    def tabulate(curves: Mapping[float, tuple[Floats, Floats]]) -> tuple[Ints, Floats]:
        """The constructor's arguments, from each year's ages and cumulative hazards."""
        birthdays = np.arange(_OLDEST + 2.0)
        cumulative = [period_cumulative_hazard(*curve, birthdays) for curve in curves.values()]
        return np.array(list(curves), dtype=int), np.diff(cumulative, axis=1)

    def cumulative_hazard(self, age: Floats, born: Floats) -> Floats:
        """Exact for rates that are constant in each year of age and calendar year.

        Someone born a share ``late`` into a year spends 1 - late of each age in the same calendar
        year as those born on its first day, and the rest as those born on the next year's.
        """
        known = np.isfinite(age + born)
        age = np.where(known, age, 0)
        born = np.clip(np.where(known, born, 0) - self._first_born, 0, len(self._rate) - 2)
        cohort = born.astype(np.intp)
        late = born - cohort
        whole = np.minimum(age, _OLDEST).astype(np.intp)
        early_part = np.minimum(age - whole, 1 - late)
        cell = cohort * (_OLDEST + 1) + whole
        next_cell = cell + _OLDEST + 1
        answer = (1 - late) * self._before.take(cell) + late * self._before.take(next_cell)
        answer += early_part * self._rate.take(cell)
        answer += (age - whole - early_part) * self._rate.take(next_cell)
        return np.where(known, answer, np.nan)
