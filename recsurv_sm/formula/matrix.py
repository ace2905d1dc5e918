"""The columns of each term: their coding, their names, and the matrix that they make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.formula.engines import Coding, grid_columns, term_columns
from recsurv_sm.formula.functions.factors import combine
from recsurv_sm.formula.language.limits import MAX_COLUMNS, check_memory
from recsurv_sm.formula.language.terms import Plan, uses_contrasts
from recsurv_sm.formula.language.values import Factor, Value

_SMALL_GRID = 256
_CELLS_AT_ONCE = 2**18
_POLYNOMIALS = {1: ".Linear", 2: ".Quadratic", 3: ".Cubic"}


@dataclass(frozen=True)
class Variable:
    """A variable as it was fitted: a factor has ``levels``, and a basis has a ``width``."""

    name: str
    levels: tuple[str, ...] | None = None
    contrast: str = "treatment"
    level: int = 0
    width: int | None = None
    names: tuple[str, ...] | None = None
    """The columns' names, where they do not follow from the variable's."""

    def coding(self, contrasts: bool) -> Coding | None:
        """How it enters a term, if it is a factor."""
        if self.levels is None:
            return None
        if not contrasts:
            return Coding(len(self.levels), "indicators")
        return Coding(len(self.levels), self.contrast, self.level)

    def n_columns(self, coding: Coding | None) -> int:
        """Its number of columns under a coding."""
        if coding is None:
            return 1 if self.width is None else self.width
        return coding.n_levels - (coding.kind != "indicators")

    def column_names(self, coding: Coding | None) -> list[str]:
        """Its columns' names, as statsmodels has them."""
        if self.names is not None:
            return list(self.names)
        levels = self.levels or ()
        if coding is None:
            suffixes = [""] if self.width is None else [f"[{k}]" for k in range(self.width)]
        elif coding.kind == "indicators":
            suffixes = [f"[{level}]" for level in levels]
        elif coding.kind == "poly":
            suffixes = [_POLYNOMIALS.get(k, f"^{k}") for k in range(1, len(levels))]
        else:
            omitted = {"helmert": 0, "diff": len(levels) - 1}.get(coding.kind, coding.level)
            letter = coding.kind[0].upper()
            suffixes = [f"[{letter}.{level}]" for k, level in enumerate(levels) if k != omitted]
        return [self.name + suffix for suffix in suffixes]


@dataclass(frozen=True)
class Block:
    """A term's columns. ``codings`` has its variables in R's order: the first varies fastest."""

    name: str
    written: tuple[str, ...]
    codings: dict[str, Coding | None]
    columns: slice


def lay_out(plan: Plan, variables: Mapping[str, Variable], intercept: bool) -> list[Block]:
    """The blocks of the matrix. Without ``intercept``, factors are coded as if there were one."""
    contrasts = uses_contrasts(plan.terms)
    appearance = {key: position for position, key in enumerate(plan.variables)}
    # With no intercept in the formula, the first factor has a column for every level instead.
    needs_constant = intercept and not plan.intercept
    blocks = [Block("Intercept", (), {}, slice(0, 1))] if intercept and plan.intercept else []
    start = len(blocks)
    for term in plan.column_terms:
        codings = {}
        for key in sorted(term, key=appearance.__getitem__):
            reduced = contrasts[term][key]
            if needs_constant and variables[key].levels is not None:
                reduced = needs_constant = False
            codings[key] = variables[key].coding(reduced)
        width = prod(variables[key].n_columns(coding) for key, coding in codings.items())
        name = ":".join(variables[key].name for key in term)
        if width:
            blocks.append(Block(name, term, codings, slice(start, start + width)))
        start += width
    return blocks


def check_size(blocks: Sequence[Block], n_rows: int) -> None:
    """Refuse a matrix that is too wide or too large, and name its widest term."""
    if not blocks:
        return
    n_columns = blocks[-1].columns.stop
    widest = max(blocks, key=lambda block: block.columns.stop - block.columns.start)
    width = widest.columns.stop - widest.columns.start
    advice = (
        f" The widest term is {widest.name}, with {width:,}. An id belongs in frailty(), "
        "cluster() or strata(), and a measurement should be numeric."
    ) * (width > 50)
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"The formula makes {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}.{advice}"
        )
    check_memory(n_rows, n_columns, advice)


def column_names(blocks: Sequence[Block], variables: Mapping[str, Variable]) -> list[str]:
    """The name of every column."""
    names = []
    for block in blocks:
        keys = list(block.codings)[::-1]
        for parts in product(*(variables[key].column_names(block.codings[key]) for key in keys)):
            by_key = dict(zip(keys, parts, strict=True))
            names.append(":".join(by_key[key] for key in block.written) or block.name)
    return names


def build_matrix(
    blocks: Sequence[Block], values: Mapping[str, Value], index: pd.Index, engine: str
) -> Floats:
    """The matrix, from values that have the fitted levels and nothing missing."""
    n_rows = len(index)
    matrix = np.empty((n_rows, blocks[-1].columns.stop if blocks else 0))
    if not matrix.size:
        return matrix
    tables = [_factor_table(block, values, engine) for block in blocks]
    # A few rows at a time keeps the temporaries small and the rows being filled in the cache.
    step = max(_CELLS_AT_ONCE // matrix.shape[1], 256)
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        for block, table in zip(blocks, tables, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                part = matrix[rows, block.columns] = _block_rows(block, table, values, rows)
            if len(block.codings) > 1 and not np.isfinite(part).all():
                found = first_rows(index[rows][~np.isfinite(part).all(axis=1)])
                raise DataError(f"{block.name} is infinite in {found}. Rescale its variables.")
    return matrix


def _factor_table(
    block: Block, values: Mapping[str, Value], engine: str
) -> tuple[Floats, Ints] | None:
    """The engine's columns for a term's factors, and the row of them that each row takes."""
    codings = tuple(coding for coding in block.codings.values() if coding)
    factors: list[Factor] = [values[key] for key, coding in block.codings.items() if coding]
    sizes = [coding.n_levels for coding in codings]
    if not codings:
        return None
    if prod(sizes) <= _SMALL_GRID and len(sizes) <= 8:
        codes = [factor.codes for factor in factors]
        cells = codes[0] if len(codes) == 1 else np.ravel_multi_index(codes, sizes)
        return grid_columns(engine, codings), np.asarray(cells)
    cells, members = combine(factors)
    return term_columns(engine, codings, members), cells


def _block_rows(
    block: Block, table: tuple[Floats, Ints] | None, values: Mapping[str, Value], rows: slice
) -> Floats:
    """Some rows of a term: its factors' columns times its numeric variables."""
    result = np.ones((1, 1)) if table is None else table[0].take(table[1][rows], axis=0)
    faster = 1  # the number of columns of the variables before this one
    for key, coding in block.codings.items():
        if coding:
            faster *= coding.n_levels - (coding.kind != "indicators")
            continue
        x = values[key][rows]
        if x.ndim == 1:
            result = result * x[:, None]
        else:
            spread = result.reshape(len(result), -1, 1, faster) * x[:, None, :, None]
            result = spread.reshape(len(x), -1)
            faster *= x.shape[1]
    return result
