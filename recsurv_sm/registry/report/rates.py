"""Prevalence as a rate: crude, or standardised by age."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice, first_rows, warn
from recsurv_sm.registry.cases.groups import MISSING

_STANDARDS = {
    # The European Standard Population of 2013, and Segi's world standard: by five years of age.
    "europe": "50 55 55 55 60 60 65 70 70 70 70 65 60 55 50 40 25 15 8 2",
    "world": "120 100 90 90 80 80 60 60 60 60 50 40 40 30 20 10 5 5",
}


def check_population(size: Any) -> float | pd.Series | None:
    """One number, or a number for each group."""
    if size is None:
        return None
    sizes = pd.Series(dict(size) if isinstance(size, Mapping) else size)
    numeric = pd.api.types.is_numeric_dtype(sizes) and not pd.api.types.is_bool_dtype(sizes)
    keyed = isinstance(size, Mapping | pd.Series)
    if not (
        numeric
        and (keyed or np.ndim(size) == 0)
        and sizes.astype(float).between(0, np.inf, "neither").all()
    ):
        raise DataError(
            f"population_size must be a number over 0, or a dict of them by group, not {size!r}."
        )
    if sizes.index.has_duplicates:
        again = first_rows(sizes.index[sizes.index.duplicated()].unique(), "group")
        raise DataError(f"population_size has {again} more than once. Give one number for each.")
    return sizes.astype(float) if keyed else float(size)


def _first_age(band: Any) -> float:
    """Of 65, ``"65-69"``, ``"85+"``, ``"<15"`` or an Interval; NaN of anything else."""
    text = str(getattr(band, "left", band)).strip()
    found = re.match(r"\d+", "0" if text.startswith("<") else text)
    return float(found[0]) if found else np.nan


def label_bands(population: pd.Series, edges: Floats, names: list[str]) -> pd.Series:
    """Sizes whose last key is a band's first age, such as 65, under its name, ``"65-79"``."""
    name_of = dict(zip(edges[:-1].tolist(), names, strict=False))
    index = population.index
    bands = [
        name_of.get(band, band) if pd.api.types.is_number(band) else band
        for band in index.get_level_values(-1)
    ]
    others = [index.get_level_values(level) for level in range(index.nlevels - 1)]
    return population.set_axis(pd.MultiIndex.from_arrays([*others, bands]) if others else bands)


def read_standard(given: Any) -> pd.Series | Floats | None:
    """``standard_population``: its people by the first age of each band, or else in order."""
    if given is None:
        return None
    if isinstance(given, str):
        check_choice("standard_population", given, _STANDARDS)
        people = np.array(_STANDARDS[given].split(), dtype=float)
        return pd.Series(people, index=5.0 * np.arange(len(people)))
    keyed = isinstance(given, Mapping | pd.Series)
    sizes = pd.Series(dict(given.items()) if keyed else np.atleast_1d(given))
    people = pd.to_numeric(sizes, errors="coerce").to_numpy(float, na_value=np.nan)
    ages = pd.Index([_first_age(band) for band in sizes.index])
    if (
        not ((people >= 0).all() and 0 < people.sum() < np.inf)
        or ages.hasnans
        or ages.has_duplicates
    ):
        raise DataError(
            "standard_population must be 'europe', 'world', or a number of people for each band "
            "of age, such as {0: 61_000, 50: 19_500, 65: 19_500}."
        )
    return pd.Series(people, index=ages).sort_index() if keyed else people


def standard_shares(standard: pd.Series | Floats, edges: Floats) -> Floats:
    """The standard's share of people in each band. Its own bands may be finer."""
    starts = edges[:-1]
    people: np.ndarray
    if isinstance(standard, pd.Series):
        ages = standard.index.to_numpy()
        if len(split := np.setdiff1d(starts[starts > ages[0]], ages)):
            raise DataError(
                f"standard_population has no band that starts at age {split[0]:g}, as one of "
                f"age_bands does. Its bands start at {', '.join(f'{age:g}' for age in ages)}."
            )
        band = np.searchsorted(starts, ages, side="right") - 1
        people = np.bincount(band, standard.to_numpy(), minlength=len(starts))
    elif len(standard) != len(starts):
        raise DataError(
            f"standard_population has {len(standard)} numbers, and there are {len(starts)} bands "
            f"of age, which start at {', '.join(f'{age:g}' for age in starts)}."
        )
    else:
        people = standard
    return people / people.sum()


def sizes_of_groups(groups: pd.Index, population: pd.Series) -> Floats:
    """The people in each group. Every one needs a size, but for cases whose group is not known."""
    sizes, distinct = population.to_dict(), list(groups.unique())
    named = [g for g in distinct if MISSING not in (g if isinstance(g, tuple) else (g,))]
    if absent := [group for group in named if group not in sizes]:
        raise DataError(f"population_size has no entry for {first_rows(absent, 'group')}.")
    if others := [key for key in sizes if key not in distinct]:
        warn(
            f"The registry has no case in {first_rows(others, 'group')} of population_size. Those "
            "people are part of the overall rate's population: remove any total or subtotal."
        )
    return np.array([sizes.get(group, np.nan) for group in groups])


def with_rates(table: pd.DataFrame, size: float | Floats | None, proportion: float) -> pd.DataFrame:
    """The table with cases per ``proportion`` people, if the number of people is known."""
    if size is None:
        return table
    if (table["prevalence"] > size).any():
        raise DataError("There are more living cases than population_size. Give it in people.")
    names = {"prevalence": "rate", "lower": "rate_lower", "upper": "rate_upper"}
    return table.assign(**{new: table[old] * proportion / size for old, new in names.items()})
