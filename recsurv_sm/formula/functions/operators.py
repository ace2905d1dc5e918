"""R's operators, with its rules for missing values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.functions.factors import interaction
from recsurv_sm.formula.inputs import dates
from recsurv_sm.formula.language.limits import MAX_SEQUENCE
from recsurv_sm.formula.language.values import (
    Dates,
    Factor,
    Logical,
    Memory,
    Misuse,
    Value,
    as_factor,
    check_lengths,
    conform,
    is_missing,
    level_numbers,
    logical,
    number,
    numbers,
    rounded_like,
    shape,
    vector,
)

ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    **dict.fromkeys(["%%", "%"], np.mod),
    **dict.fromkeys(["%/%", "//"], np.floor_divide),
}
EQUALITIES = ("==", "!=", "%in%")
_COMPARISONS: dict[str, Any] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}
_R_SPELLING = {"TRUE": "True", "FALSE": "False"}


def unary(operator: str, value: Value) -> Value:
    """``!x``, ``-x`` or ``+x``."""
    x = numbers(vector(value) if operator == "!" else value)
    if operator == "!":
        return logical(x == 0, np.isnan(x))
    return np.asarray(-x if operator == "-" else x)


def binary(memory: Memory, operator: str, left: Value, right: Value) -> Value:
    """``left operator right``."""
    if operator == ":" and isinstance(left, Factor) and isinstance(right, Factor):
        return interaction(left, right, sep=":", lex_order=True)
    if operator == ":":
        if shape(left) and shape(right) and np.prod(shape(left)) > 1:
            raise Misuse(
                "inside an expression, : makes a range of numbers. For combinations write "
                "interaction(a, b); in an interaction of terms, put a condition inside I()"
            )
        start = number(left, "each end of a range")
        end = number(right, "each end of a range")
        return sequence(start, end, 1.0 if end >= start else -1.0)
    if operator in EQUALITIES:
        _check_labels(memory, left, right)
        _check_labels(memory, right, left)
    if operator == "%in%":
        return is_in(left, right)
    check_lengths(left, right)
    if operator in ARITHMETIC:
        return _arithmetic(operator, left, right)
    if operator in _COMPARISONS:
        return _compare(memory, operator, vector(left), vector(right))
    a = numbers(vector(left))
    b = numbers(vector(right))
    unknown = np.isnan(a) | np.isnan(b)
    if operator == "&":
        false = (a == 0) | (b == 0)
        return logical(~false, unknown & ~false)
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, unknown & ~true)


def sequence(start: float, end: float, step: float) -> Floats:
    """Evenly spaced numbers, up to and including ``end``."""
    steps = (end - start) / step if step else np.nan
    if not 0 <= steps < MAX_SEQUENCE:
        raise Misuse(f"a sequence must reach its end within {MAX_SEQUENCE:,} values")
    return start + step * np.arange(int(steps + 1e-10) + 1, dtype=float)


def _arithmetic(operator: str, left: Value, right: Value) -> Value:
    if isinstance(left, Dates) and operator == "-" and isinstance(right, Dates):
        return dates.difference(left, right)
    if isinstance(right, Dates) and operator == "+":
        left, right = right, left
    if isinstance(left, Dates) and operator in ("+", "-"):
        moved = ARITHMETIC[operator](left.values, numbers(vector(right)))
        return replace(left, values=np.asarray(moved))
    a = numbers(left)
    b = numbers(right)
    if a.ndim == b.ndim == 2 and a.shape != b.shape:
        raise Misuse("the two sides have different numbers of columns")
    return np.asarray(ARITHMETIC[operator](a.T, b.T)).T


def _compare(memory: Memory, operator: str, left: Value, right: Value) -> Logical:
    if isinstance(left, Dates) or isinstance(right, Dates):
        a, b = dates.ticks(left, right)
    elif operator not in ("==", "!=") and (levels := _order(memory, left, right)):
        a, b = (conform(side, levels).lookup(range(len(levels)), np.nan) for side in (left, right))
    elif isinstance(left, Factor) or isinstance(right, Factor):
        a, b = _comparable(left, right, by_order=operator not in ("==", "!="))
    else:
        a = _at_precision_of(left, right)
        b = _at_precision_of(right, left)
    return logical(_COMPARISONS[operator](a, b), np.isnan(a) | np.isnan(b))


def _at_precision_of(value: Value, other: Value) -> Floats:
    return numbers(value) if shape(value) else rounded_like(numbers(value), other)


def _order(memory: Memory, *sides: Value) -> list[str] | None:
    """The levels of an ordered factor, which new data may bring as plain text."""
    for side in sides:
        if isinstance(side, Factor) and side.ordered:
            memory.setdefault("levels", list(side.levels))
    return memory.get("levels")


def _comparable(left: Value, right: Value, by_order: bool) -> tuple[Floats, Floats]:
    """Two sides, one of them text or a factor, as numbers that compare alike."""
    sides = (left, right)
    if by_order and not all(isinstance(side, Factor) and side.is_text for side in sides):
        for side in sides:
            if isinstance(side, Factor) and side.is_text and shape(side):
                numbers(side)
        raise Misuse("text and unordered factors have no order. Use ==, %in% or ordered()")
    a = _spelled_like(left, right)
    b = _spelled_like(right, left)
    if not by_order:  # a logical column's levels are True and False, which R's users write as TRUE
        a, b = (side.renamed([_R_SPELLING.get(x, x) for x in side.levels]) for side in (a, b))
    levels = sorted({*a.levels, *b.levels})
    ranks = np.arange(len(levels), dtype=float)
    return a.with_levels(levels).lookup(ranks, np.nan), b.with_levels(levels).lookup(ranks, np.nan)


def _spelled_like(value: Value, other: Value) -> Factor:
    """A factor whose levels can match the other side's: "TRUE" with TRUE, "1.0" with 1."""
    factor = as_factor(value)
    if isinstance(other, Logical):
        spelling = _R_SPELLING | {"1": "True", "0": "False"}
        factor = factor.renamed([spelling.get(level, level) for level in factor.levels])
        _check_words(factor, other, ~np.isin(factor.levels, ["True", "False"]))
        return factor
    if isinstance(value, Factor) and isinstance(other, np.ndarray):
        if not factor.is_text:
            factor = factor.renamed([{"True": "1", "False": "0"}.get(x, x) for x in factor.levels])
        spelled = as_factor(level_numbers(factor))
        _check_words(factor, other, np.asarray(spelled.codes) < 0)
        names = zip(spelled.codes, factor.levels, strict=True)
        return factor.renamed([spelled.levels[code] if code >= 0 else own for code, own in names])
    return factor


def _check_words(text: Factor, other: Value, unmatchable: Any) -> None:
    """R would find a word unequal to every number, and so make all rows events, or none."""
    n_known = np.sum(~is_missing(other)) if shape(other) else 0
    is_constant = n_known > (np.size(text.codes) if shape(text) else 0)
    if is_constant and np.size(unmatchable) and np.all(unmatchable):
        raise Misuse(
            f"the text {text.levels[0]!r} is compared with numbers or logical values, which it can "
            "never equal. read_table gives a status as 1 and 0 where it can: use such a column "
            "as it is, or read it with text="
        )


def _check_labels(memory: Memory, column: Value, other: Value) -> None:
    """The same for a column of words, such as the labels that stand in for a file's codes."""
    if not (isinstance(column, Factor) and isinstance(other, np.ndarray | Logical)):
        return
    if column.codes.size <= np.prod(shape(other)) or np.all(is_missing(other)):
        return
    logicals = np.isin(column.levels, [*_R_SPELLING, "True", "False"])
    words = np.isnan(level_numbers(column)) & ~logicals
    # New rows may happen to hold only the words of a column that had numbers too.
    if words.any() and not words.all():
        memory["mixed"] = True
    elif words.any() and "mixed" not in memory:
        raise Misuse(
            f"a column of words such as {column.levels[0]!r} is compared with a number or a "
            "logical value, which it can never equal. Compare it with one of its words, in quotes"
        )


def is_in(left: Value, right: Value) -> Logical:
    """``%in%``. As in R it is never missing, and NA matches only NA."""
    vector(left), vector(right)
    if isinstance(left, Dates) or isinstance(right, Dates):
        a, b = dates.ticks(left, right)
    elif isinstance(left, Factor) or isinstance(right, Factor):
        a, b = _comparable(left, right, by_order=False)
    else:
        a = numbers(left)
        b = rounded_like(numbers(right), left)
    found = pd.Index(np.ravel(a)).isin(np.ravel(b)).reshape(np.shape(a))
    return logical(np.where(is_missing(left), is_missing(right).any(), found))
