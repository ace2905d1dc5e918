"""Decide what each variable is (a number, a basis or a factor), and refuse the likely mistakes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.formula.engines.contrasts import code_levels
from recsurv_sm.formula.language.limits import ID_LEVELS, ID_ROWS_PER_LEVEL, MAX_DEGREE
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import special_kind
from recsurv_sm.formula.language.values import (
    Factor,
    Logical,
    Value,
    as_factor,
    level_numbers,
    listed,
)
from recsurv_sm.formula.layout import Variable

_FEW_NUMBERS = 10
_STRAY_SHARE = 0.05


def describe(node: Node, value: Value, index: pd.Index) -> tuple[Variable, Value]:
    """A variable's description and its value under it, from the rows that are used."""
    if isinstance(value, np.ndarray):
        return Variable(node.text, width=value.shape[1] if value.ndim == 2 else None), value
    if isinstance(value, Logical):  # always both levels, so a constant one is an aliased column
        return Variable(node.text, ("False", "True")), as_factor(value)
    factor = value.without_unused()
    if factor.is_text and node.column is not None:
        _check_not_numbers(node.text, factor, index)
    _check_levels(node, factor)
    kind = factor.contrast.kind
    level = factor.contrast.level
    if kind == "custom":
        matrix, suffixes = code_levels(factor.contrast.source, value, factor)
        names = tuple(node.text + suffix for suffix in suffixes)
        rows = tuple(map(tuple, matrix.tolist()))
        return Variable(node.text, factor.levels, kind, names=names, matrix=rows), factor
    if level is None:
        position = len(factor.levels) - 1 if kind == "sum" else 0
    elif level in factor.levels:
        position = factor.levels.index(level)
    else:
        raise DataError(f"In {node.text}, no row that is used has the level {level!r}.")
    return Variable(node.text, factor.levels, kind, position), factor


def _check_levels(node: Node, factor: Factor) -> None:
    count = len(factor.levels)
    n_rows = len(factor.codes)
    if count == 1 and not special_kind(node):
        raise DataError(
            f"{node.text} has the one level {factor.levels[0]!r} in the rows that are used, so "
            "it has no effect to estimate. Remove it from the formula."
        )
    if count > ID_LEVELS and n_rows < ID_ROWS_PER_LEVEL * count:
        raise DataError(
            f"{node.text} is a factor with {count:,} levels in {n_rows:,} rows. An id belongs in "
            "frailty(), cluster() or strata(), and a measurement should be numeric."
        )
    if factor.contrast.kind == "poly" and count > MAX_DEGREE + 1:
        raise DataError(
            f"{node.text} has {count:,} levels, and polynomial contrasts allow {MAX_DEGREE + 1}. "
            "Use factor(), or a spline of the number."
        )


def _check_not_numbers(name: str, factor: Factor, index: pd.Index) -> None:
    """Refuse text that is really a numeric column, with or without a stray word."""
    is_word = np.isnan(level_numbers(factor))
    n_words = int(is_word.sum())
    n_numbers = int((~is_word).sum())
    as_levels = f"If its values are categories, write factor({name})."
    if not n_words and n_numbers > _FEW_NUMBERS:
        raise DataError(
            f"{name} holds numbers stored as text. Write as.numeric({name}), or convert the "
            f"column. {as_levels}"
        )
    if not n_words or n_numbers < 2:
        return
    stray = is_word[factor.codes]
    rare = stray.sum() <= max(_STRAY_SHARE * stray.size, stray.size > 4)
    if rare or n_numbers > max(_FEW_NUMBERS, 2 * n_words):
        words = [factor.levels[code] for code in pd.unique(factor.codes[stray])[:4]]
        raise DataError(
            f"{name} is mostly numbers, but has {listed(words, 3)} in {first_rows(index[stray])}. "
            f"Correct those cells or make them missing. {as_levels}"
        )
