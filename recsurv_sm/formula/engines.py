"""patsy and formulaic: everything that depends on them, or on statsmodels' choice between them.

Left to themselves the two disagree with R, and with each other, on the order of terms and on which
factors of an interaction lose a level. So an engine is given one term at a time, under safe names,
with that choice made. It codes the factors and builds the term's columns, once for each distinct
combination of levels.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import check_choice

ENGINES = ("patsy", "formulaic")
# patsy goes through every subset of a term's factors, recursively: twelve take it two minutes.
_FACTORS_AT_ONCE = 4
# Both engines make pandas swap the warning filters, which two threads at once would leave changed.
_ONE_AT_A_TIME = threading.Lock()


class Coding(NamedTuple):
    """How a factor enters a term.

    ``kind`` is a contrast's, or ``indicators`` for a column for every level. ``level`` is the
    position of the level that a treatment or sum coding leaves out.
    """

    n_levels: int
    kind: str
    level: int = 0


def choose_engine(engine: str | None) -> str:
    """The engine asked for, or else statsmodels' own, which before version 0.15 is patsy."""
    if engine is None:
        import statsmodels.formula

        options = getattr(statsmodels.formula, "options", None)
        engine = getattr(options, "formula_engine", "patsy")
    check_choice("engine", engine, ENGINES)
    return str(engine)


def term_columns(engine: str, codings: Sequence[Coding], codes: Sequence[Ints]) -> Floats:
    """A term's columns for some combinations of levels. The first factor's vary fastest."""
    columns = np.ones((len(codes[0]), 1))
    for start in range(0, len(codings), _FACTORS_AT_ONCE):
        some = slice(start, start + _FACTORS_AT_ONCE)
        slower = _engine_columns(engine, codings[some], codes[some])
        if start:
            slower = (slower[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
        columns = slower
    return columns


def _engine_columns(engine: str, codings: Sequence[Coding], codes: Sequence[Ints]) -> Floats:
    data = {
        f"f{position}": pd.Categorical.from_codes(part, range(coding.n_levels))
        for position, (coding, part) in enumerate(zip(codings, codes, strict=True))
    }
    build = _with_patsy if engine == "patsy" else _with_formulaic
    with _ONE_AT_A_TIME:
        return np.array(build(pd.DataFrame(data), codings), dtype=float, order="C")


@lru_cache(maxsize=128)
def grid_columns(engine: str, codings: tuple[Coding, ...]) -> Floats:
    """A small term's columns for every combination of levels, in NumPy's order."""
    grid = np.indices([coding.n_levels for coding in codings]).reshape(len(codings), -1)
    table = term_columns(engine, codings, list(grid))
    table.flags.writeable = False
    return table


def _with_patsy(data: pd.DataFrame, codings: Sequence[Coding]) -> Any:
    import patsy

    def contrast(coding: Coding) -> Any:
        levels = list(range(coding.n_levels))
        if coding.kind == "indicators":
            return patsy.Treatment().code_with_intercept(levels)
        if coding.kind in ("treatment", "sum"):
            scheme = (patsy.Sum if coding.kind == "sum" else patsy.Treatment)(coding.level)
        else:
            scheme = {"helmert": patsy.Helmert, "poly": patsy.Poly, "diff": patsy.Diff}[
                coding.kind
            ]()
        return scheme.code_without_intercept(levels)

    factors = [
        patsy.LookupFactor(name, force_categorical=True, contrast=contrast(coding))
        for name, coding in zip(data, codings, strict=True)
    ]
    return patsy.dmatrix(patsy.ModelDesc([], [patsy.Term(factors)]), data, NA_action="raise")


def _with_formulaic(data: pd.DataFrame, codings: Sequence[Coding]) -> Any:
    import formulaic
    from formulaic.transforms.contrasts import ContrastsRegistry as contr

    def contrast(coding: Coding) -> Any:
        levels = list(range(coding.n_levels))
        if coding.kind == "indicators":
            return contr.custom(np.eye(coding.n_levels))
        if coding.kind == "sum":  # formulaic always omits the last level
            levels.append(levels.pop(coding.level))
        scheme = getattr(contr, coding.kind)(*[coding.level] * (coding.kind == "treatment"))
        return contr.custom(scheme.get_coding_matrix(levels).sort_index().to_numpy())

    context = {f"{name}_coding": contrast(c) for name, c in zip(data, codings, strict=True)}
    term = ":".join(f"C({name}, {name}_coding)" for name in data)
    return formulaic.model_matrix(
        f"0 + {term}", data, context=context, ensure_full_rank=False, output="numpy"
    )
