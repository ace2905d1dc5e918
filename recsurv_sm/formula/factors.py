"""The documented functions that make and recode factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from recsurv_sm.base.arrays import Ints
from recsurv_sm.formula.limits import MAX_PASTED_CHARACTERS
from recsurv_sm.formula.values import (
    BadRows,
    Contrast,
    Factor,
    Memory,
    Misuse,
    Value,
    as_factor,
    check_lengths,
    conform,
    flag,
    is_missing,
    listed,
    number,
    sorted_codes,
    string,
    strings,
    text,
    whole_number,
)

CONTRASTS = {
    **dict.fromkeys(["Treatment", "contr.treatment"], "treatment"),
    **dict.fromkeys(["Sum", "contr.sum"], "sum"),
    **dict.fromkeys(["Helmert", "contr.helmert"], "helmert"),
    **dict.fromkeys(["Poly", "contr.poly"], "poly"),
    **dict.fromkeys(["Diff", "contr.diff"], "diff"),
}


def _plain(x: Value) -> Factor:
    return replace(as_factor(x), is_text=False)


def _level_names(given: Value, name: str, among: Sequence[str]) -> list[str]:
    """Levels as the user wrote them, where "TRUE" stands for a logical column's True."""
    logical = set(among) <= {"False", "True"}
    names = strings(given, name)
    return [x.title() if logical and x in ("TRUE", "FALSE") else x for x in names]


def factor(
    memory: Memory,
    x: Value,
    levels: Value = None,
    labels: Value = None,
    exclude: Value = "NA",
    ordered: Value = None,
) -> Factor:
    """R's ``factor``. A value that is not among ``levels`` becomes missing."""
    result = _plain(x).without_unused()
    if levels is not None:
        names = _level_names(levels, "levels", result.levels)
        if len(set(names)) < len(names):
            raise Misuse("levels must all differ")
        result = result.with_levels(names)
    if exclude is None:
        result = add_na(result)
    elif not isinstance(exclude, str):
        unwanted = set(as_factor(exclude).levels)
        result = result.with_levels([level for level in result.levels if level not in unwanted])
    if labels is not None:
        result = conform(result, memory.setdefault("levels", list(result.levels)))
        result = result.renamed(_labels(labels, len(result.levels)))
    if ordered is None:
        return result
    in_order = flag(ordered, "ordered")
    return replace(result, ordered=in_order, contrast=Contrast("poly" if in_order else "treatment"))


def _labels(labels: Value, count: int) -> list[str]:
    names = strings(labels, "labels")
    if len(names) == 1 and count > 1:
        return [f"{names[0]}{position + 1}" for position in range(count)]
    if len(names) != count:
        raise Misuse(f"there are {count} levels but {len(names)} labels")
    return names


def to_factor(x: Value) -> Factor:
    """R's ``as.factor``."""
    return _plain(x)


def ordered(memory: Memory, x: Value, levels: Value = None, labels: Value = None) -> Factor:
    """R's ``ordered``, which is coded by orthogonal polynomials."""
    return factor(memory, x, levels, labels, ordered=True)


def add_na(x: Value) -> Factor:
    """R's ``addNA``: missing values become a last level, named NA."""
    result = _plain(x)
    codes = np.where(result.codes < 0, len(result.levels), result.codes)
    return replace(result, codes=codes).renamed([*result.levels, "NA"])


def droplevels(x: Value) -> Factor:
    """R's ``droplevels``."""
    return _plain(x).without_unused()


def relevel(memory: Memory, x: Value, ref: Value) -> Factor:
    """R's ``relevel``. A number is a position, from 1; text is a level."""
    result = _plain(x)
    if "ref" not in memory:
        if isinstance(ref, np.ndarray):
            hint = "ref (a position; put a level in quotes)"
            memory["ref"] = _position(ref, hint, result.levels)
        else:
            memory["ref"] = _one_level(ref, "ref", result.levels)
        if memory["ref"] not in result.without_unused().levels:
            raise Misuse(f"no row has the level {memory['ref']!r}")
    first = memory["ref"]
    return result.with_levels([first, *(level for level in result.levels if level != first)])


def _one_level(given: Value, name: str, levels: Sequence[str]) -> str:
    string(given, name)
    (level,) = _level_names(given, name, levels)
    if level not in levels:
        raise Misuse(f"{level!r} is not a level. The levels are {listed(levels[:9])}")
    return level


def combine(factors: Sequence[Factor]) -> tuple[Ints, list[Ints]]:
    """Number the combinations that occur, the first factor varying slowest.

    Returns each row's combination (-1 where a factor is missing) and, for each factor, its code in
    each combination.
    """
    codes: Ints = np.zeros((), dtype=np.intp)
    members: list[Ints] = []
    for part in factors:
        size = max(len(part.levels), 1)
        missing = (codes < 0) | (part.codes < 0)
        paired = np.asarray(codes * size + part.codes.astype(np.int64, copy=False))
        paired[missing] = -1
        codes, pairs = sorted_codes(paired)
        if missing.any():
            codes, pairs = np.asarray(codes - 1), pairs[1:]
        members = [*(member[pairs // size] for member in members), pairs % size]
    return codes, members


def crossed(factors: Sequence[Factor], name: Callable[[tuple[str, ...]], str]) -> Factor:
    """A factor of the combinations that occur, each named from its levels."""
    codes, members = combine(factors)
    levels = (
        np.array(part.levels, dtype=object)[member]
        for part, member in zip(factors, members, strict=True)
    )
    names = [name(parts) for parts in zip(*levels, strict=True)]
    return Factor(codes, ()).renamed(names)


def interaction(
    *x: Value, sep: Value = ".", drop: Value = True, lex_order: Value = False
) -> Factor:
    """R's ``interaction``, in which the first factor varies fastest."""
    if not x:
        raise Misuse("there is nothing to combine")
    check_lengths(*x)
    flag(drop, "drop")
    between, step = string(sep, "sep"), 1 if flag(lex_order, "lex.order") else -1
    parts = [as_factor(part) for part in x]
    longest = sum(max(map(len, part.levels), default=0) + len(between) for part in parts)
    if longest > MAX_PASTED_CHARACTERS:
        raise Misuse(f"the joined text can have at most {MAX_PASTED_CHARACTERS:,} characters")
    return crossed(parts[::step], lambda levels: between.join(levels[::step]))


def paste(*x: Value, sep: Value = " ") -> Factor:
    """R's ``paste``, except that a missing value stays missing."""
    joined = interaction(*x, sep=sep)
    return text(joined.codes, joined.levels)


def paste0(*x: Value) -> Factor:
    """R's ``paste0``."""
    return paste(*x, sep="")


def categorical(
    memory: Memory, data: Value, contrast: Value = None, levels: Value = None, base: Value = None
) -> Factor:
    """``C``, as patsy and formulaic have it. ``base`` is R's: a position, from 1."""
    result = _plain(data)
    if levels is not None:
        names = list(dict.fromkeys(_level_names(levels, "levels", result.levels)))
        outside = is_missing(result.with_levels(names)) & ~is_missing(result)
        if outside.any():
            raise BadRows("has values that are not among its levels in {rows}.", outside)
        result = result.with_levels(names)
    if not isinstance(contrast, Contrast | None):
        raise Misuse("the contrast must be Treatment, Sum, Helmert, Poly or Diff")
    contrast = contrast or result.contrast
    if base is not None:
        if "level" not in memory:
            memory["level"] = _position(base, "base", result.levels)
        contrast = Contrast(level=memory["level"])
    if contrast.level is not None:
        if "level" not in memory:
            memory["level"] = _chosen_level(contrast.level, result.levels)
        contrast = replace(contrast, level=memory["level"])
    return replace(result, contrast=contrast)


def _position(given: Value, name: str, levels: Sequence[str]) -> str:
    return levels[whole_number(given, name, 1, len(levels)) - 1]


def _chosen_level(level: str | int, levels: Sequence[str]) -> str:
    """As in patsy, a whole number is the level of that value, or else a position from 0."""
    if isinstance(level, int) and str(level) not in levels and -len(levels) <= level < len(levels):
        return levels[level]
    return _one_level(text(0, [str(level)]), "the reference", levels)


def _level_argument(level: Value) -> str | int | None:
    if isinstance(level, np.ndarray) and number(level, "the level").is_integer():
        return int(number(level, "the level"))
    return None if level is None else string(level, "the level")


def treatment(reference: Value = None, base: Value = None) -> Contrast:
    """patsy's ``Treatment(reference)``, and formulaic's ``contr.treatment(base)``."""
    return Contrast("treatment", _level_argument(base if reference is None else reference))


def sum_to_zero(omit: Value = None) -> Contrast:
    """patsy's ``Sum``."""
    return Contrast("sum", _level_argument(omit))
