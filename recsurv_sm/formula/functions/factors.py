"""The documented functions that make and recode factors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import warn
from recsurv_sm.formula.functions.conversions import as_character
from recsurv_sm.formula.language.limits import MAX_COLUMNS, MAX_PASTED_CHARACTERS
from recsurv_sm.formula.language.scope import NOT_FOUND, is_data
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.values import (
    BadRows,
    Contrast,
    Factor,
    Function,
    Logical,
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
    shape,
    sorted_codes,
    string,
    strings,
    text,
    vector,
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


def _recoded(x: Value) -> Factor:
    """A factor whose levels are to be set anew, which in R undoes ``C()``."""
    result = _plain(x)
    if result.contrast == Contrast():
        return result
    return replace(result, contrast=Contrast("poly" if result.ordered else "treatment"))


def _level_names(given: Value, name: str, among: Sequence[str]) -> list[str]:
    """Levels as the user wrote them, where "TRUE" stands for a logical column's True."""
    logical = set(among) <= {"False", "True", "NA"}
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
    result = _recoded(x).without_unused()
    if exclude is None and (levels is None or is_missing(vector(levels)).any()):
        result = add_na(result, ifany=True)
        levels = None if levels is None else add_na(levels)
    if levels is not None:
        names = _level_names(levels, "levels", result.levels)
        if len(set(names)) < len(names):
            raise Misuse("levels must all differ")
        result = result.with_levels(names)
    if exclude is not None and not isinstance(exclude, str):
        named = as_factor(exclude).levels
        unwanted = set(_level_names(text(np.arange(len(named)), named), "exclude", result.levels))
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


def add_na(x: Value, ifany: Value = False) -> Factor:
    """R's ``addNA``: missing values become a last level, named NA."""
    result = _plain(x)
    missing = is_missing(result)
    if flag(ifany, "ifany") and not missing.any():
        return result
    if missing.any() and "NA" in result.without_unused().levels:
        raise BadRows(
            "is missing in {rows} and has the text 'NA' in others, which would become one level. "
            "Rename that level, or make it missing too.",
            missing,
        )
    codes = np.where(missing, len(result.levels), result.codes)
    return replace(result, codes=codes).renamed([*result.levels, "NA"])


def droplevels(x: Value) -> Factor:
    """R's ``droplevels``."""
    return _recoded(x).without_unused()


def relevel(memory: Memory, x: Value, ref: Value) -> Factor:
    """R's ``relevel``. A number is a position, from 1; text is a level."""
    result = _recoded(x)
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
            codes = np.asarray(codes - 1)
            pairs = pairs[1:]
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
    result = Factor(codes, ()).renamed(names)
    if len(result.levels) < len(names):
        shared = Counter(names).most_common(1)[0][0]
        warn(
            f"Different combinations are all written {shared!r}, and so become one level. To keep "
            'them apart, write interaction(a, b, sep = "|"), with a sep that no value holds.'
        )
    return result


def interaction(
    *x: Value, sep: Value = ".", drop: Value = False, lex_order: Value = False
) -> Factor:
    """R's ``interaction``, in which the first factor varies fastest."""
    if not x:
        raise Misuse("there is nothing to combine")
    check_lengths(*x)
    between = string(sep, "sep")
    step = 1 if flag(lex_order, "lex.order") else -1
    parts = [as_factor(part) for part in x]
    longest = sum(max(map(len, part.levels), default=0) + len(between) for part in parts)
    if longest > MAX_PASTED_CHARACTERS:
        raise Misuse(f"the joined text can have at most {MAX_PASTED_CHARACTERS:,} characters")
    result = crossed(parts[::step], lambda levels: between.join(levels[::step]))
    if flag(drop, "drop") or prod(len(part.levels) for part in parts) > MAX_COLUMNS:
        return result
    # Combinations with no rows make no columns, but as.numeric() and relevel() count them.
    every = product(*(part.levels for part in parts[::step]))
    return result.with_levels(list(dict.fromkeys(between.join(cell[::step]) for cell in every)))


def paste(*x: Value, sep: Value = " ") -> Factor:
    """R's ``paste``, except that a missing value stays missing."""
    words = [as_character(part) if isinstance(part, Logical) else part for part in x]
    joined = interaction(*words, sep=sep, drop=True)
    return text(joined.codes, joined.levels)


def paste0(*x: Value) -> Factor:
    """R's ``paste0``."""
    return paste(*x, sep="")


def categorical(
    memory: Memory, data: Value, contrasts: Value = None, levels: Value = None, base: Value = None
) -> Factor:
    """``C``, as patsy and formulaic have it. ``base`` is R's: a position, from 1."""
    result = _plain(data)
    if levels is not None:
        names = list(dict.fromkeys(_level_names(levels, "levels", result.levels)))
        outside = is_missing(result.with_levels(names)) & ~is_missing(result)
        if outside.any():
            raise BadRows("has values that are not among its levels in {rows}.", outside)
        result = result.with_levels(names)
    contrast = contrasts or result.contrast
    if contrast.count is not None:
        contrast = _as_r_counts(memory, contrast, result.levels)
    if base is not None:
        if contrast.kind != "treatment":
            raise Misuse("base belongs to treatment contrasts")
        if "level" not in memory:
            memory["level"] = _position(base, "base", result.levels)
        contrast = Contrast(level=memory["level"])
    if contrast.level is not None:
        if "level" not in memory:
            memory["level"] = _chosen_level(contrast.level, result.levels)
        contrast = replace(contrast, level=memory["level"])
    return replace(result, contrast=contrast)


def _as_r_counts(memory: Memory, contrast: Contrast, levels: Sequence[str]) -> Contrast:
    """Check the ``n`` of ``contr.treatment(n, base)`` and its kin, and name the base."""
    kind = contrast.kind
    base = contrast.level
    count = contrast.count
    if not memory.setdefault("counted", False):
        if kind == "treatment" and base is None and str(count) in levels[1:]:
            if count == len(levels):
                raise Misuse(
                    f"{count} is the number of levels to R, and the reference level to formulaic. "
                    f"Write contr.treatment({count}, base = 1) or Treatment({count})"
                )
            memory["level"] = str(count)
        elif count != len(levels):
            raise Misuse(f"the contrast is for {count} levels, but there are {len(levels)}")
        elif base is not None:
            memory["level"] = _position(base, "base", levels)
        memory["counted"] = True
    return Contrast(kind, memory.get("level"))


def contrast_argument(call: Node) -> Node | None:
    """The contrast in a call of ``C``."""
    for position, (keyword, argument) in enumerate(zip(call.keywords, call.args, strict=True)):
        if "contrasts".startswith(keyword) if keyword else position == 1:
            return argument
    return None


def named_contrast(argument: Node, env: Mapping[str, Any]) -> Contrast | None:
    """The contrast of ``C(x, sum)`` or ``C(x, "contr.sum")``."""
    name = {"name": f"contr.{argument.value}", "literal": argument.value}.get(argument.kind)
    is_variable = argument.kind == "name" and is_data(env.get(argument.value, NOT_FOUND))
    return Contrast(CONTRASTS[name]) if name in CONTRASTS and not is_variable else None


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
    """patsy's ``Treatment(reference)``."""
    if reference is not None and base is not None:
        raise Misuse("give one reference level")
    return Contrast("treatment", _level_argument(base if reference is None else reference))


def contr_treatment(n: Value = None, base: Value = None) -> Contrast:
    """R's ``contr.treatment(n, base)``, with a position, or formulaic's, with a level."""
    if n is None:
        return Contrast(level=None if base is None else string(base, "base"))
    is_level = not shape(vector(n)) and not (isinstance(n, np.ndarray) and n >= 2 and n % 1 == 0)
    if is_level and base is None:
        return Contrast(level=string(n, "the level"))
    position = None if base is None else whole_number(base, "base", 1, MAX_COLUMNS)
    return Contrast(level=position, count=shape(n)[0] if shape(n) else _count(n))


def contrast_function(name: str) -> Function:
    """R's take the number of levels. patsy's first arguments mean other things."""
    if not name.startswith("contr."):
        return lambda: Contrast(CONTRASTS[name])
    return lambda n=None: Contrast(CONTRASTS[name], count=None if n is None else _count(n))


def _count(n: Value) -> int:
    return whole_number(n, "n", 2, MAX_COLUMNS)


def sum_to_zero(omit: Value = None) -> Contrast:
    """patsy's ``Sum``."""
    return Contrast("sum", _level_argument(omit))
