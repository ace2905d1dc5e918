"""The tables of a prevalence: overall, by group, by time since diagnosis, and standardised."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import warn
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.cases.cells import Margin
from recsurv_sm.registry.cases.groups import MISSING
from recsurv_sm.registry.report.rates import sizes_of_groups, with_rates
from recsurv_sm.registry.uncertainty.inference import PrevalenceInference

ALL_GROUPS = "all"


@dataclass(frozen=True)
class TableRequest:
    """``since`` has the first year of each band, and ``standard`` each band of age's share."""

    population: float | pd.Series | None
    proportion: float
    since: Floats
    standard: Floats | None


@stored("prevalence_tables", "estimates by_group since_diagnosis standardised proportion")
@dataclass(frozen=True)
class PrevalenceTables:
    """The attributes of `PrevalenceResults` that have these names."""

    estimates: pd.DataFrame
    by_group: pd.DataFrame | None
    since_diagnosis: pd.DataFrame | None
    standardised: pd.DataFrame | None
    proportion: float

    @classmethod
    def of(cls, inference: PrevalenceInference, request: TableRequest) -> PrevalenceTables:
        everyone = None if request.population is None else float(np.sum(request.population))
        estimates = with_rates(inference.by_span(), everyone, request.proportion)
        if np.inf in estimates.index:
            estimates["completeness"] = estimates["prevalence"] / estimates["prevalence"][np.inf]
        by_group = _by_group(inference, request)
        since = _since_diagnosis(inference, request, everyone)
        standardised = _standardised(inference, request, by_group)
        return cls(estimates, by_group, since, standardised, request.proportion)


def _index(names: Sequence[str], *parts: Sequence[tuple[Any, ...]]) -> pd.MultiIndex:
    """A row for each combination of the parts' labels, the last changing fastest."""
    return pd.MultiIndex.from_tuples([sum(row, ()) for row in product(*parts)], names=names)


def _by_group(inference: PrevalenceInference, request: TableRequest) -> pd.DataFrame | None:
    cells = inference.tallier.cells
    has_bands = len(cells.bands) > 2
    if not has_bands and not cells.grouping.columns:
        return None
    names = ["years", *cells.grouping.columns, "age_at_index"]
    spans, bands = list(zip(cells.timeline.years)), list(zip(cells.band_names))
    index = _index(names, spans, cells.grouping.labels, bands)
    table = inference.table(cells.timeline.within, Margin(cells, True, None), index)
    if has_bands:
        unknown = table.index.get_level_values(-1) == MISSING
        table = table if table["prevalence"][unknown].any() else table[~unknown]
    else:
        table = table.droplevel(-1)
    if not isinstance(request.population, pd.Series):
        return table
    sizes = sizes_of_groups(table.index.droplevel(0), request.population)
    return with_rates(table, sizes, request.proportion)


def _since_diagnosis(
    inference: PrevalenceInference, request: TableRequest, everyone: float | None
) -> pd.DataFrame | None:
    if not len(request.since):
        return None
    cells = inference.tallier.cells
    segments, labels = cells.timeline.bands_since_diagnosis(request.since)
    columns = cells.grouping.columns
    names = ["years", "since_diagnosis", *columns]
    index = _index(names, labels, [(ALL_GROUPS,) * len(columns)])
    table = inference.table(segments, Margin.over_ages(cells), index)
    table = with_rates(table, everyone, request.proportion)
    if not columns:
        return table
    index = _index(names, labels, cells.grouping.labels)
    groups = inference.table(segments, Margin.over_ages(cells, by_group=True), index)
    if isinstance(request.population, pd.Series):
        sizes = request.population.groupby(level=list(range(len(columns)))).sum()
        of_rows = sizes.reindex(index.droplevel([0, 1])).to_numpy()
        groups = with_rates(groups, of_rows, request.proportion)
    return pd.concat([table, groups])


def _standardised(
    inference: PrevalenceInference, request: TableRequest, by_group: pd.DataFrame | None
) -> pd.DataFrame | None:
    """Each band's rate, weighted by the standard's share: overall, and then in each group."""
    population, shares = request.population, request.standard
    if shares is None or by_group is None or not isinstance(population, pd.Series):
        return None
    cells = inference.tallier.cells
    if MISSING in by_group.index.get_level_values(-1):
        warn(
            "Cases whose age is missing are left out of the standardised rates, which lowers them."
        )
    bands, columns, spans = cells.band_names[:-1], cells.grouping.columns, cells.timeline.years

    def rates(people: Floats, index: pd.Index, each_group: bool) -> pd.DataFrame:
        # Weights near 1, as the limits of a count of 0 are in cases.
        total = people.sum(axis=1, keepdims=True)
        weights = np.zeros(cells.shape[1:])
        weights[:, :-1] = np.nan_to_num(shares * total / people)
        table = inference.table(cells.timeline.within, Margin(cells, each_group, weights), index)
        table = table[["prevalence", "se", "lower", "upper"]].rename(columns={"prevalence": "rate"})
        return table * request.proportion / np.tile(total, (len(spans), 1))

    of_everyone = population.groupby(level=-1).sum().reindex(bands).to_numpy()[None]
    if not columns:
        return rates(of_everyone, spans, each_group=False)
    names, labels, sizes = ["years", *columns], cells.grouping.labels, population.to_dict()
    people = np.array([[sizes.get((*label, band), np.nan) for band in bands] for label in labels])
    overall = rates(
        of_everyone, _index(names, list(zip(spans)), [(ALL_GROUPS,) * len(columns)]), False
    )
    return pd.concat([overall, rates(people, _index(names, list(zip(spans)), labels), True)])
