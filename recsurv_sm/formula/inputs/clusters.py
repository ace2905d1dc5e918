"""Clusters of one way or several, and those that are given to ``fit`` outside the formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import DataError, refuse_rows
from recsurv_sm.formula.inputs.dtypes import decoded
from recsurv_sm.formula.inputs.frames import make_groups, require_column
from recsurv_sm.formula.language.limits import MAX_CLUSTER_WAYS
from recsurv_sm.formula.language.values import sorted_codes
from recsurv_sm.formula.parts import Groups


def intersection(ways: Sequence[Groups]) -> Groups:
    """The combinations that occur, with ``ways`` kept beside them. One way is left as it is."""
    if len(ways) == 1:
        return ways[0]
    if len(ways) > MAX_CLUSTER_WAYS:
        raise DataError(f"Errors can be clustered in {MAX_CLUSTER_WAYS} ways, not {len(ways)}.")
    codes = ways[0].codes
    for way in ways[1:]:
        codes, distinct = sorted_codes(codes.astype(np.int64) * len(way.labels) + way.codes)
    name = " and ".join(way.name for way in ways)
    return Groups(name, codes, pd.RangeIndex(len(distinct)), tuple(ways))


def read_clusters(
    arguments: list[Any],
    in_formula: bool,
    frame: pd.DataFrame | None,
    index: pd.Index,
    rows: Ints,
    *,
    multiway: bool = False,
) -> Groups | None:
    """The clusters of the rows used, which are at the positions ``rows`` of ``index``.

    ``arguments`` holds each argument that can give them: a column's name, a value for each row of
    the data or for each row used, or None. With ``multiway`` it may be a list of those, or a table
    or array with a column for each way.
    """
    given = [value for value in arguments if value is not None]
    if not given:
        return None
    if len(given) > 1 or in_formula:
        raise DataError("Clusters are given twice: use one of cluster(), groups and cov_kwds.")
    ways = _split(given[0], (len(index), len(rows)))
    if len(ways) > 1 and not multiway:
        raise DataError(f"groups has {len(ways)} columns, but this model clusters in one way only.")
    return intersection([_one_way(name, values, frame, index, rows) for name, values in ways])


def _split(given: Any, lengths: tuple[int, int]) -> list[tuple[str, Any]]:
    """The name and values of each way."""
    if isinstance(given, pd.DataFrame) and given.shape[1]:
        return [(str(name), values) for name, values in given.items()]
    if isinstance(given, list | tuple) and given and len(given) not in lengths:
        are_ways = all(isinstance(way, str) or np.ndim(way) == 1 for way in given)
        columns = list(given) if are_ways and len(given) <= MAX_CLUSTER_WAYS else [given]
    elif not isinstance(given, str) and np.ndim(given) == 2 and np.size(given):
        columns = list(np.asarray(given).T) if len(given) in lengths else [given]
    else:
        columns = [given]
    if len(columns) == 1:
        return [("groups", columns[0])]
    return [(str(getattr(way, "name", "") or f"groups[{k}]"), way) for k, way in enumerate(columns)]


def _one_way(
    name: str, values: Any, frame: pd.DataFrame | None, index: pd.Index, rows: Ints
) -> Groups:
    if isinstance(values, str):
        if frame is None:
            raise DataError("This model has no table to find a column in: give groups as an array.")
        name = values
        values = require_column(frame, name, "groups")
    if np.shape(values) not in ((len(index),), (len(rows),)):
        raise DataError(
            f"groups must have one value for each of the {len(index):,} rows, but its shape is "
            f"{np.shape(values)}."
        )
    whole = len(values) == len(index)
    if isinstance(values, pd.Series) and not values.index.equals(index if whole else index[rows]):
        raise DataError("groups has another index than the data, so their rows may not match.")
    used = decoded(pd.Series(values)).iloc[rows if whole else slice(None)]
    advice = "Write cluster(...) in the formula to drop them."
    refuse_rows(used.isna().to_numpy(), index[rows], f"{name} is missing", advice)
    return make_groups(name, used)
