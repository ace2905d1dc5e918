"""A layout of terms as patsy's ``DesignInfo``, and the matrix that patsy builds from it."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import patsy

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.inputs.dtypes import OBJECT
from recsurv_sm.formula.language.values import Factor, Value
from recsurv_sm.formula.layout import Block, FactorCoding, Variable

_SCHEMES = {"helmert": patsy.Helmert, "poly": patsy.Poly, "diff": patsy.Diff}
_NOTHING_IS_MISSING = patsy.NAAction(on_NA="raise", NA_types=[])


@dataclass(frozen=True)
class EvaluatedFactor:
    """One of patsy's "factors", which is any variable. This package evaluates it."""

    text: str
    read: Callable[[Any], Any] = field(compare=False, repr=False)
    origin: None = field(default=None, repr=False)

    def name(self) -> str:
        """The variable as it is written."""
        return self.text

    def eval(self, state: object, data: Any) -> Any:
        """Its values in some data: numbers, or a ``Categorical``."""
        return self.read(data)


def coding_matrix(coding: FactorCoding) -> Floats:
    """A factor's columns, with a row for each level."""
    levels = list(range(coding.n_levels))
    if coding.matrix is not None:
        return np.array(coding.matrix)
    if coding.kind == "indicators":
        return patsy.Treatment().code_with_intercept(levels).matrix
    if coding.kind == "treatment":
        scheme = patsy.Treatment(coding.level)
    elif coding.kind == "sum":
        scheme = patsy.Sum(coding.level)
    else:
        scheme = _SCHEMES[coding.kind]()
    return scheme.code_without_intercept(levels).matrix


def design_info(
    blocks: Sequence[Block],
    variables: Mapping[str, Variable],
    factors: Mapping[str, EvaluatedFactor],
    names: Sequence[str],
) -> patsy.DesignInfo:
    """patsy's description of the columns, which have these ``names``."""
    infos = {}
    terms = OrderedDict()
    for block in blocks:
        contrasts = {}
        for key, coding in block.codings.items():
            variable = variables[key]
            factor = factors[key]
            if coding is None:
                infos[factor] = patsy.FactorInfo(factor, "numerical", {}, variable.n_columns(None))
            else:
                infos[factor] = patsy.FactorInfo(factor, "categorical", {}, None, variable.levels)
                suffixes = variable.suffixes(coding)
                contrasts[factor] = patsy.ContrastMatrix(coding_matrix(coding), suffixes)
        subterm = patsy.SubtermInfo([factors[key] for key in block.codings], contrasts, block.width)
        terms[patsy.Term([factors[key] for key in block.written])] = [subterm]
    return patsy.DesignInfo(list(names), infos, terms)


def as_patsy(value: Value) -> Any:
    """An evaluated variable as patsy takes it."""
    if isinstance(value, Factor):
        return pd.Categorical.from_codes(value.codes, pd.Index(value.levels, dtype=OBJECT))
    return value


def matrix_builder(
    blocks: Sequence[Block], variables: Mapping[str, Variable], values: Mapping[str, Value]
) -> Callable[[slice], Floats]:
    """A function that gives some rows of the blocks' columns."""
    factors = {key: EvaluatedFactor(f"v{k}", itemgetter(key)) for k, key in enumerate(variables)}
    names = [f"c{k}" for k in range(sum(block.width for block in blocks))]
    info = design_info(blocks, variables, factors, names)
    columns = {key: as_patsy(values[key]) for block in blocks for key in block.codings}
    return partial(_rows, info, columns)


def _rows(info: patsy.DesignInfo, columns: Mapping[str, Any], rows: slice) -> Floats:
    some = {key: column[rows] for key, column in columns.items()}
    (matrix,) = patsy.build_design_matrices([info], some, NA_action=_NOTHING_IS_MISSING)
    return np.asarray(matrix)
