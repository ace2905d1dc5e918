"""Clusters that are given to ``fit``, outside the formula."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import DataError, refuse_rows
from recsurv_sm.formula.design import Groups
from recsurv_sm.formula.inputs.dtypes import decoded
from recsurv_sm.formula.inputs.frames import make_groups, require_column


def read_clusters(
    ways: list[Any], in_formula: bool, frame: pd.DataFrame | None, index: pd.Index, rows: Ints
) -> Groups | None:
    """The clusters of the rows used, which are at the positions ``rows`` of ``index``.

    ``ways`` holds each argument that can give them: a column's name, a value for each row of the
    data or for each row used, or None.
    """
    given = [value for value in ways if value is not None]
    if not given:
        return None
    if len(given) > 1 or in_formula:
        raise DataError("Clusters are given twice: use one of cluster(), groups and cov_kwds.")
    values, name = given[0], "groups"
    if isinstance(values, str):
        if frame is None:
            raise DataError("This model has no table to find a column in: give groups as an array.")
        values, name = require_column(frame, values, "groups"), values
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
