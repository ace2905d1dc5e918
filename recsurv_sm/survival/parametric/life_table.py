"""Mortality in the general population, by age, sex and perhaps calendar year."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice, first_rows
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import added, stored
from recsurv_sm.formula import as_frame, require_column
from recsurv_sm.survival.parametric.lexis import LexisGrid, period_cumulative_hazard

UK_NAME = "UK 2009 (fitted curve)"
_ALL = "overall"
_MOMENT = 1e-6
_SAME_SEX = {
    **dict.fromkeys(["f", "female", "females", "woman", "women"], "f"),
    **dict.fromkeys(["m", "male", "males", "man", "men"], "m"),
    **dict.fromkeys(["overall", "all", "both", "total", "persons"], _ALL),
}
_MEASURES = {"qx": "qx", "mx": "mx", "survival": "survival", "surv": "survival", "lx": "survival"}
# Printed by validation/fit_life_table.py.
_UK_CURVES = {
    "F": (0.00573, 0.00025, -3.94084, 1.02735, 0.03889, -0.00176, -0.00622),
    "M": (0.00647, 0.00038, -3.39127, 0.98753, -0.03998, -0.005, 6e-05),
    _ALL: (0.00595, 0.00035, -3.63073, 1.00363, -0.00999, -0.00279, -0.0024),
}


def makeham_hazard(params: Sequence[float], age: Ints) -> Floats:
    """The hazard in each year of age: infant deaths, a constant, and exp(a quartic in age)."""
    infant, constant, *quartic = params
    return infant * (age == 0) + constant + np.exp(np.polyval(quartic[::-1], (age - 70) / 10))


@checks_options()
@stored("life_table", "name curves yearly", migrations=[added(yearly=None)])
@dataclass(frozen=True, repr=False, eq=False)
class LifeTable:
    """Population mortality. Make one with `uk`, `from_frame` or `from_file`.

    The hazard is constant between the table's ages, and stays at its last value beyond them.
    In a table by calendar year, a year's rates hold until the next year that is listed, and the
    first and last years also serve for earlier and later ones.
    Sexes are matched whatever their case, and ``F``, ``female`` and ``women`` are the same label.

    Parameters
    ----------
    name : str
        What summaries call the table.
    curves : dict
        For each sex, ages in years and the cumulative hazard at each; of the last year, if several.
    yearly : dict, optional
        For each sex, the calendar years, and the hazard by those years and whole ages.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> rs.LifeTable.uk().survival([65, 85], "F").round(2)
    array([0.88, 0.41])
    """

    name: str
    curves: Mapping[Hashable, tuple[Floats, Floats]]
    yearly: Mapping[Hashable, tuple[Ints, Floats]] | None = None

    @classmethod
    @checks_options()
    def uk(cls) -> LifeTable:
        """Curves fitted to UK mortality in 2009, for ``F``, ``M`` and ``overall``.

        They are a fit to the Office for National Statistics' rates, not the rates themselves.
        """
        curves: dict[Hashable, tuple[Floats, Floats]] = {
            sex: (np.arange(101.0), np.r_[0, makeham_hazard(params, np.arange(100)).cumsum()])
            for sex, params in _UK_CURVES.items()
        }
        return cls(UK_NAME, curves)

    @classmethod
    @checks_options()
    def from_frame(
        cls,
        data: Any,
        *,
        column: str | None = None,
        measure: Literal["qx", "mx", "survival"] | None = None,
        age_column: str = "age",
        sex_column: str | None = "sex",
        year_column: str | None = "year",
        name: str = "the table given",
    ) -> LifeTable:
        """Read a table with a row for each age, and perhaps for each sex and calendar year.

        Parameters
        ----------
        data : DataFrame
            The life table's rows.
        column : str, optional
            The mortality column. By default the first found of ``qx``, ``mx``, ``survival``,
            ``surv`` and ``lx``, in any case.
        measure : {"qx", "mx", "survival"}, optional
            What it holds, if its name does not say: the probability of dying before the next
            row's age, deaths per person-year, or survivors from birth on any scale.
        age_column : str
            Ages in years. Of a label such as ``"85+"`` or ``"1-4"``, the first number is read.
        sex_column : str or None
            If there is no such column, the table serves for everyone.
        year_column : str or None
            If there is no such column, the table serves for every year. Of a label such as
            ``"2010-2014"``, the first number is read.
        name : str
            What summaries call the table.
        """
        frame = as_frame(data)
        folded = {str(label).casefold(): label for label in frame.columns}
        column = column or next((folded[key] for key in _MEASURES if key in folded), None)
        if column is None:
            raise DataError(
                "The life table has no column named qx, mx, survival, surv or lx. "
                "Name one with column=, and say what it holds with measure=."
            )
        holds = measure or _MEASURES.get(str(column).casefold())
        check_choice("measure", holds, ["qx", "mx", "survival"])
        ages = require_column(frame, folded.get(age_column, age_column), "age_column")
        values = require_column(frame, column, "column")
        sexes = np.full(len(frame), _ALL)
        if sex_column is not None and (sex_column != "sex" or "sex" in folded):
            sexes = require_column(frame, folded.get(sex_column, sex_column), "sex_column")
        table = pd.DataFrame({"age": _first_number(ages), "value": _numbers(values), "sex": sexes})
        table["year"] = 0.0
        if year_column is not None and (year_column != "year" or "year" in folded):
            years = require_column(frame, folded.get(year_column, year_column), "year_column")
            table["year"] = _first_number(years)
        gaps = table.isna().any(axis=1)
        _refuse(table, gaps, f"a missing or unreadable age, sex, year or {column}")
        _refuse(
            table,
            table.duplicated(["age", "sex", "year"]),
            "the same age and sex again. Keep one region, and name sex_column and year_column",
        )
        curves, yearly = {}, {}
        for sex, rows in table.sort_values("age").groupby("sex", observed=True):
            by_year = {
                year: _curve(part, str(holds), column) for year, part in rows.groupby("year")
            }
            curves[sex] = by_year[max(by_year)]
            yearly[sex] = LexisGrid.tabulate(by_year)
        return cls(name, curves, yearly if table["year"].nunique() > 1 else None)

    @classmethod
    @checks_options(from_frame.__func__)  # type: ignore[attr-defined]
    def from_file(cls, path: str | os.PathLike[str], **options: Any) -> LifeTable:
        """Read a life table from a file.

        Parameters
        ----------
        path : str or path
            Any file that `read_table` can read.
        **options
            Those of `from_frame`.
        """
        from recsurv_sm.io.read import read_table

        return cls.from_frame(read_table(path), **{"name": os.path.basename(path), **options})

    @checks_options()
    def relabel(self, labels: Mapping[Hashable, Hashable]) -> LifeTable:
        """The table under a registry's own codes for sex.

        Parameters
        ----------
        labels : dict
            From the registry's codes to the table's, such as ``{1: "M", 2: "F"}``.
        """
        sexes = list(self.curves)
        codes = self.codes(list(labels.values()))
        old = {new: sexes[j] for new, j in zip(labels, codes, strict=True)}
        curves = {new: self.curves[sex] for new, sex in old.items()}
        yearly = self.yearly and {new: self.yearly[sex] for new, sex in old.items()}
        return LifeTable(self.name, curves, yearly)

    @checks_options()
    def codes(self, sex: Any, column: str = "sex") -> Ints:
        """Which of `curves` serves each label; -1 where it is missing.

        Parameters
        ----------
        sex : array or None
            None means both sexes together.
        column : str
            What an error calls the labels.
        """
        known = {_sex_key(label): j for j, label in enumerate(self.curves)}
        if sex is None and _ALL not in known:
            raise DataError(
                f"The life table has no rows for both sexes together, only for {list(self.curves)}."
                " Name the registry's column of sexes with sex_column."
            )
        codes, labels = pd.factorize(pd.Series([_ALL] if sex is None else sex))
        if list(known) == [_ALL]:
            return np.zeros_like(codes)
        if strange := [label for label in labels.tolist() if _sex_key(label) not in known]:
            raise DataError(
                f"Column {column!r} has {first_rows(strange, 'label')}, and the life table has "
                f"{list(self.curves)}. Say which is which, as in "
                "life_table=LifeTable.uk().relabel({1: 'M', 2: 'F', 9: 'overall'}), "
                "or pass sex_column=None to use the rates of both sexes together."
            )
        return np.array([known[_sex_key(label)] for label in labels] + [-1])[codes]

    @cached_property
    def _grids(self) -> list[LexisGrid]:
        return [LexisGrid(*table) for table in (self.yearly or {}).values()]

    @checks_options()
    def cumulative_hazard(self, age: Floats, codes: Ints, born: Floats | None = None) -> Floats:
        """The cumulative hazard at each age.

        Parameters
        ----------
        age : ndarray
            In years.
        codes : ndarray
            Of sex, from `codes`.
        born : ndarray, optional
            Decimal years of birth. Each age then has the rate of the year in which it is lived.
            By default, the table's last year serves for all.
        """
        answer = np.full(len(age), np.nan)
        for j, (ages, hazard) in enumerate(self.curves.values()):
            rows = np.flatnonzero(codes == j)
            if np.any(age[rows] < ages[0]):
                raise DataError(
                    f"The life table starts at age {ages[0]:g}, and age "
                    f"{np.nanmin(age[rows]):.1f} is needed. Add the younger ages."
                )
            if born is None or self.yearly is None:
                answer[rows] = period_cumulative_hazard(ages, hazard, age[rows])
            else:
                answer[rows] = self._grids[j].cumulative_hazard(age[rows], born[rows])
        return answer

    @checks_options()
    def hazard(self, age: Floats, codes: Ints, born: Floats | None = None) -> Floats:
        """Deaths per person-year at each age.

        Parameters
        ----------
        age, codes, born : ndarray
            As for `cumulative_hazard`.
        """
        later = self.cumulative_hazard(age + _MOMENT, codes, born)
        return np.maximum(later - self.cumulative_hazard(age, codes, born), 0) / _MOMENT

    @checks_options()
    def survival(self, age: Any, sex: Any = None) -> Floats:
        """The probability of living from the table's first age, at the rates of its last year.

        Parameters
        ----------
        age : number or array
            In years.
        sex : label or array, optional
            One for all, or one for each age. By default, both sexes together.
        """
        codes = self.codes(None if sex is None else np.atleast_1d(sex))
        ages, codes = np.broadcast_arrays(np.atleast_1d(age).astype(float), codes)
        return np.exp(-self.cumulative_hazard(ages, codes))

    @property
    def years(self) -> tuple[int, int] | None:
        """The first and last calendar years, if the table has several."""
        if self.yearly is None:
            return None
        years = np.concatenate([years for years, _ in self.yearly.values()])
        return int(years.min()), int(years.max())

    def __repr__(self) -> str:
        years = "" if self.years is None else f", years={self.years}"
        return f"LifeTable({self.name!r}, sexes={list(self.curves)}{years})"


def as_life_table(source: Any) -> LifeTable:
    """A life table from a `LifeTable`, a frame, a path, or None for the UK's."""
    if source is None:
        return LifeTable.uk()
    if isinstance(source, str | os.PathLike):
        return LifeTable.from_file(source)
    return source if isinstance(source, LifeTable) else LifeTable.from_frame(source)


def _sex_key(label: Any) -> str:
    text = str(label).strip().casefold().removesuffix(".0")
    return _SAME_SEX.get(text, text)


def _numbers(values: pd.Series) -> pd.Series:
    return pd.to_numeric(values, errors="coerce").astype(float)


def _first_number(ages: pd.Series) -> pd.Series:
    text = ages.astype(str).str.replace(r"^\s*<\s*\d+.*", "0", regex=True)
    return _numbers(text.str.extract(r"^\s*(\d+\.?\d*)", expand=False))


def _refuse(table: pd.DataFrame, wrong: Any, fault: str) -> None:
    if np.any(wrong):
        raise DataError(f"In the life table, {first_rows(table.index[wrong])}: {fault}.")


def _curve(rows: pd.DataFrame, measure: str, column: str) -> tuple[Floats, Floats]:
    ages, values = rows["age"].to_numpy(), rows["value"].to_numpy()
    _refuse(rows, ages > 150, "an age over 150. Ages are in years")
    _refuse(rows, values < 0, f"{column} is negative")
    if len(ages) < 2:
        raise DataError("The life table needs at least two ages for each sex.")
    if measure == "survival":
        _refuse(rows, np.diff(values, prepend=values[0]) > 0, f"{column} rises with age")
        if ages[0] > 0 and values[0] < 1:
            ages, values = np.r_[0, ages], np.r_[1, values]
        return _finite_part(ages, values / values[0])
    largest = 1 if measure == "qx" else 6
    _refuse(
        rows, values > largest, f"{column} is over {largest}. Give it per person, not per 1,000"
    )
    ages = np.r_[ages, 2 * ages[-1] - ages[-2]]
    surviving = 1 - values if measure == "qx" else np.exp(-values * np.diff(ages))
    return _finite_part(ages, np.r_[1, surviving.cumprod()])


def _finite_part(ages: Floats, survival: Floats) -> tuple[Floats, Floats]:
    """Tables close with an open age group in which all die: the hazard before it carries on."""
    alive = survival > 0
    if alive.sum() < 2:
        raise DataError("In the life table, everyone dies in the first age group.")
    return ages[alive], -np.log(survival[alive])
