"""Clusters of several ways."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError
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
