"""The columns of each term: their coding, their names and their places in the matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import NamedTuple

from recsurv_sm.base.errors import DataError
from recsurv_sm.formula.language.limits import MAX_COLUMNS, check_memory
from recsurv_sm.formula.language.terms import Plan, uses_contrasts

_POLYNOMIALS = {1: ".Linear", 2: ".Quadratic", 3: ".Cubic"}


class FactorCoding(NamedTuple):
    """How a factor enters a term.

    ``kind`` is a contrast's, or ``indicators`` for a column for every level. ``level`` is the
    position of the level that a treatment or sum coding leaves out. The kind ``custom`` has its own
    ``matrix``, with a row for each level.
    """

    n_levels: int
    kind: str
    level: int = 0
    matrix: tuple[tuple[float, ...], ...] | None = None

    @property
    def width(self) -> int:
        """The number of columns."""
        if self.matrix is not None:
            return len(self.matrix[0])
        return self.n_levels if self.kind == "indicators" else self.n_levels - 1


@dataclass(frozen=True)
class Variable:
    """A variable as it was fitted: a factor has ``levels``, and a basis has a ``width``."""

    name: str
    levels: tuple[str, ...] | None = None
    contrast: str = "treatment"
    level: int = 0
    width: int | None = None
    names: tuple[str, ...] | None = None
    """The names of a penalised term's columns, or of a custom contrast's."""
    matrix: tuple[tuple[float, ...], ...] | None = None
    """A custom contrast."""

    def coding(self, contrasts: bool) -> FactorCoding | None:
        """How it enters a term, if it is a factor."""
        if self.levels is None:
            return None
        if not contrasts:
            return FactorCoding(len(self.levels), "indicators")
        return FactorCoding(len(self.levels), self.contrast, self.level, self.matrix)

    def n_columns(self, coding: FactorCoding | None) -> int:
        """Its number of columns under a coding."""
        if coding is None:
            return 1 if self.width is None else self.width
        return coding.width

    def suffixes(self, coding: FactorCoding | None) -> list[str]:
        """What follows its name in each column's name, as statsmodels has it."""
        levels = self.levels or ()
        if coding is None:
            return [""] if self.width is None else [f"[{k}]" for k in range(self.width)]
        if coding.kind == "indicators":
            return [f"[{level}]" for level in levels]
        if coding.kind == "custom":
            return [name.removeprefix(self.name) for name in self.names or ()]
        if coding.kind == "poly":
            return [_POLYNOMIALS.get(k, f"^{k}") for k in range(1, len(levels))]
        omitted = {"helmert": 0, "diff": len(levels) - 1}.get(coding.kind, coding.level)
        letter = coding.kind[0].upper()
        return [f"[{letter}.{level}]" for k, level in enumerate(levels) if k != omitted]

    def column_names(self, coding: FactorCoding | None) -> list[str]:
        """Its columns' names."""
        if coding is None and self.names is not None:
            return list(self.names)
        return [self.name + suffix for suffix in self.suffixes(coding)]


@dataclass(frozen=True)
class Block:
    """A term's columns. ``codings`` has its variables in R's order: the first varies fastest."""

    name: str
    written: tuple[str, ...]
    codings: dict[str, FactorCoding | None]
    columns: slice

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.columns.stop - self.columns.start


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
    widest = max(blocks, key=lambda block: block.width)
    advice = ""
    if widest.width > 50:
        advice = (
            f" The widest term is {widest.name}, with {widest.width:,}. An id belongs in "
            "frailty(), cluster() or strata(), and a measurement should be numeric."
        )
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
