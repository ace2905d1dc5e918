"""The matrix of a layout of terms, built by either engine."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from itertools import groupby

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import refuse_rows
from recsurv_sm.formula.language.values import Value
from recsurv_sm.formula.layout import Block, FactorCoding, Variable

# patsy fills one column at a time, which is fast only while the rows stay in the cache. formulaic
# takes longer to start.
_CELLS_AT_ONCE = {"patsy": 2**17, "formulaic": 2**21}
_FEWEST_ROWS_AT_ONCE = 2_000


def build_matrix(
    blocks: Sequence[Block],
    variables: Mapping[str, Variable],
    values: Mapping[str, Value],
    index: pd.Index,
    engine: str,
) -> Floats:
    """The matrix, from values that have the fitted levels and nothing missing."""
    n_rows = len(index)
    matrix = np.empty((n_rows, sum(block.width for block in blocks)))
    if not matrix.size:
        return matrix
    # Only the engine in use is imported, because formulaic is slow to import.
    library = import_module(f"{__package__}.with_{engine}")
    step = max(_CELLS_AT_ONCE[engine] // matrix.shape[1], _FEWEST_ROWS_AT_ONCE)
    for is_looked_up, group in groupby(blocks, _is_constant_or_factor):
        run = list(group)
        if is_looked_up:
            for block in run:
                _look_up(matrix[:, block.columns], block, values, library.coding_matrix)
            continue
        build = library.matrix_builder(run, variables, values)
        for start in range(0, n_rows, step):
            rows = slice(start, start + step)
            with np.errstate(over="ignore", invalid="ignore"):
                matrix[rows, run[0].columns.start : run[-1].columns.stop] = build(rows)
            _check_products(run, matrix[rows], index[rows])
    return matrix


def _is_constant_or_factor(block: Block) -> bool:
    return len(block.codings) <= 1 and None not in block.codings.values()


def _look_up(
    columns: Floats,
    block: Block,
    values: Mapping[str, Value],
    coding_matrix: Callable[[FactorCoding], Floats],
) -> None:
    """Copy a factor's rows from the engine's coding. With 250 levels, that is 8 times as fast."""
    if not block.codings:
        columns[:] = 1
        return
    ((key, coding),) = block.codings.items()
    assert coding is not None
    table = coding_matrix(coding)
    step = max(_CELLS_AT_ONCE["patsy"] // block.width, 1)
    for start in range(0, len(columns), step):
        rows = slice(start, start + step)
        columns[rows] = table.take(values[key].codes[rows], axis=0)


def _check_products(blocks: Sequence[Block], matrix: Floats, index: pd.Index) -> None:
    for block in blocks:
        if len(block.codings) > 1 and not np.isfinite(matrix[:, block.columns]).all():
            infinite = ~np.isfinite(matrix[:, block.columns]).all(axis=1)
            refuse_rows(infinite, index, f"{block.name} is infinite", "Rescale its variables.")
