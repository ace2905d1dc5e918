"""A layout of terms as formulaic's ``ModelSpec``, and the matrix that formulaic builds."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.formula import SimpleFormula
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import ScopedFactor, ScopedTerm
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms.contrasts import ContrastsRegistry, ContrastsState

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.language.values import Value
from recsurv_sm.formula.layout import Block, FactorCoding, Variable

# formulaic makes pandas swap the warning filters, which two threads at once would leave changed.
_ONE_AT_A_TIME = threading.Lock()


def coding_matrix(coding: FactorCoding) -> Floats:
    """A factor's columns, with a row for each level."""
    levels = list(range(coding.n_levels))
    if coding.matrix is not None:
        return np.array(coding.matrix)
    if coding.kind == "indicators":
        return np.eye(coding.n_levels)
    if coding.kind == "sum":  # formulaic always omits the last level
        levels.append(levels.pop(coding.level))
    arguments = [coding.level] if coding.kind == "treatment" else []
    scheme = getattr(ContrastsRegistry, coding.kind)(*arguments)
    with _ONE_AT_A_TIME:
        return scheme.get_coding_matrix(levels).sort_index().to_numpy(dtype=float)


def _term(names: Sequence[str]) -> FormulaicTerm:
    factors = [FormulaicFactor(name, eval_method="lookup") for name in names]
    return FormulaicTerm(factors or [FormulaicFactor("1", eval_method="literal")])


def matrix_builder(
    blocks: Sequence[Block], variables: Mapping[str, Variable], values: Mapping[str, Value]
) -> Callable[[slice], Floats]:
    """A function that gives some rows of the blocks' columns."""
    uses = dict.fromkeys(use for block in blocks for use in block.codings.items())
    names = {use: f"v{k}" for k, use in enumerate(uses)}
    tables = {coding: coding_matrix(coding) for _, coding in uses if coding is not None}
    terms = [_term([names[use] for use in block.codings.items()]) for block in blocks]
    spec = formulaic.ModelSpec(
        formula=SimpleFormula(terms, _ordering="none"),
        ensure_full_rank=False,
        na_action="ignore",
        output="numpy",
    )

    def build(rows: slice) -> Floats:
        columns = {}
        for (key, coding), name in names.items():
            value = values[key]
            # Looking up a level's row saves formulaic a product with a matrix of indicators.
            columns[name] = value[rows] if coding is None else tables[coding][value.codes[rows]]
        with _ONE_AT_A_TIME:
            frame = pd.DataFrame(index=pd.RangeIndex(len(columns["v0"])))
            return np.asarray(spec.get_model_matrix(frame, context=columns), dtype=float)

    return build


@dataclass(frozen=True)
class EncodingModelSpec(formulaic.ModelSpec):
    """formulaic's description of a fitted formula, whose new rows this package encodes."""

    encode: Callable[[Any], pd.DataFrame] | None = None

    def get_model_matrix(self, data: Any, context: Any = None, **overrides: Any) -> Any:
        """The columns of new rows."""
        assert self.encode is not None
        return formulaic.ModelMatrix(self.encode(data), spec=self)


def model_spec(
    blocks: Sequence[Block],
    variables: Mapping[str, Variable],
    names: Sequence[str],
    encode: Callable[[Any], pd.DataFrame],
) -> formulaic.ModelSpec:
    """formulaic's description of the columns, which have these ``names``."""
    structure = []
    states: dict[str, Any] = {}
    for block in blocks:
        term = _term([variables[key].name for key in block.written])
        scoped = ScopedTerm([ScopedFactor(factor) for factor in term.factors])
        structure.append(EncodedTermStructure(term, [scoped], list(names[block.columns])))
        for key, coding in block.codings.items():
            if variables[key].name not in states:
                states[variables[key].name] = _encoder_state(variables[key], coding)
    return EncodingModelSpec(
        formula=SimpleFormula([part.term for part in structure], _ordering="none"),
        structure=structure,
        encoder_state=states,
        encode=encode,
    )


def _encoder_state(variable: Variable, coding: FactorCoding | None) -> tuple[Any, dict[str, Any]]:
    if coding is None:
        return FormulaicFactor.Kind.NUMERICAL, {}
    levels = list(variable.levels or ())
    contrasts = ContrastsState(ContrastsRegistry.custom(coding_matrix(coding)), levels)
    return FormulaicFactor.Kind.CATEGORICAL, {"categories": levels, "contrasts": contrasts}
