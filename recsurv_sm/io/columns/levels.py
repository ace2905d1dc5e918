"""Columns of words: the levels of a factor, TRUE and FALSE, and the words of a status."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.formula.evaluation.status import NAMED_FOR_EITHER, NO_EVENT
from recsurv_sm.io.columns.cells import Cells, as_text, fold, is_blank, listed, quoted
from recsurv_sm.io.options import option

# As Excel writes them in English, German, Spanish, French, Italian, Portuguese and Dutch.
_TRUTH = dict.fromkeys(["true", "wahr", "verdadero", "vrai", "vero", "verdadeiro", "waar"], 1)
_TRUTH |= dict.fromkeys(["false", "falsch", "falso", "faux", "onwaar"], 0)
_ANSWERS = _TRUTH | dict.fromkeys(["1", "yes", "y", "t", "si", "sí", "sì", "sim"], 1)
_ANSWERS |= {"oui": 1, "ja": 1}
_ANSWERS |= dict.fromkeys(["0", "no", "n", "f", "non", "nein", "nee", "não"], 0)
_ZERO_DECIMALS = re.compile(r"(?<=\d)[.,]0+$")
_DENIAL = re.compile(r"(?:no|not|none)\b")
_MERGES_SHOWN = 5


def level_key(cell: Any) -> str:
    """What two spellings of one word or whole number share: Dead and dead, or 2 and 2.0."""
    return _ZERO_DECIMALS.sub("", fold(cell))


def to_text(cells: Cells) -> pd.Series:
    """The cells as text, each spelling kept."""
    return cells.spread([as_text(value) for value in cells.values], np.nan, object)


def to_levels(cells: Cells) -> pd.Series:
    """The cells as text, with the spellings of one level merged into its commonest."""
    texts = [as_text(value) for value in cells.values]
    keys = [fold(text) for text in texts]
    if len(set(keys)) == len(set(texts)):
        return cells.spread(texts, np.nan, object)
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for key, text, count in zip(keys, texts, cells.counts, strict=True):
        spellings[key][text] += int(count)
    # Ties go by code point, so that the order of the rows does not matter.
    chosen = {key: max(sorted(seen), key=seen.__getitem__) for key, seen in spellings.items()}
    merges = [
        f"{listed(text for text in seen if text != chosen[key])} into {quoted(chosen[key])}"
        for key, seen in spellings.items()
        if len(seen) > 1
    ]
    rest = f"; and {len(merges) - _MERGES_SHOWN:,} more" if len(merges) > _MERGES_SHOWN else ""
    warn(
        f"Column {cells.name!r} spells a level in more than one way. Merged "
        f"{'; '.join(merges[:_MERGES_SHOWN])}{rest}. To keep them apart, give "
        f"{option('text', cells.name)}."
    )
    return cells.spread([chosen[key] for key in keys], np.nan, object)


def to_factor(column: pd.Series, cells: Cells) -> pd.Series:
    """A categorical in its own order, with the spellings of one level merged."""
    if not all(isinstance(value, str) for value in cells.values):
        return column.cat.remove_unused_categories()
    merged = to_levels(cells)
    order = merged.groupby(column.cat.codes).first().dropna().unique()
    return merged.astype(pd.CategoricalDtype(list(order), column.cat.ordered))


def to_truth(cells: Cells) -> pd.Series | None:
    """A column of TRUE and FALSE as Booleans; None for any other column."""
    if not all(fold(value) in _TRUTH for value in cells.values):
        return None
    column = cells.spread([_TRUTH[fold(value)] for value in cells.values], np.nan, float)
    return column.astype("boolean" if column.hasnans else bool)


def yes_or_no(cells: Cells, labels: Mapping[Any, str]) -> pd.Series | None:
    """A column of yes/no, TRUE/FALSE or 0/1 as 0 and 1; None for any other column."""
    if not all(level_key(labels.get(value, value)) in _ANSWERS for value in cells.values):
        return None
    answers = [_ANSWERS[level_key(labels.get(value, value))] for value in cells.values]
    recoded = [
        f"{as_text(code)} ({quoted(labels[code])}) as {answer}"
        for code, answer in zip(cells.values, answers, strict=True)
        if code in labels and code != answer
    ]
    if recoded:
        warn(f"Column {cells.name!r} is read by its labels: {', '.join(sorted(recoded))}.")
    return cells.spread(answers, np.nan, float)


def as_flag(column: pd.Series) -> pd.Series | None:
    """Yes and no as 1 and 0, or a factor such as "Not at risk" and "At risk"; else None."""
    cells = Cells.of(column, str(column.name))
    answers = yes_or_no(cells.without(cells.where(is_blank)), {})
    if answers is not None or not isinstance(column.dtype, pd.CategoricalDtype):
        return answers
    denies = [_DENIAL.match(fold(level)) is not None for level in column.cat.categories]
    if denies not in ([True], [True, False]):
        return None
    return column.cat.codes.where(column.notna()).astype(float)


def means_no_event(label: str) -> bool:
    """Whether a value label is one that people give to censored rows."""
    return NO_EVENT.match(fold(label)) is not None


def by_event_words(
    cells: Cells, labels: Mapping[Any, str], event_words: tuple[str, ...]
) -> pd.Series | None:
    """1 where a cell or its label is one of the words, else 0; None if none of them occurs."""
    wanted = set(map(level_key, event_words))
    is_event = cells.where(lambda v: {level_key(v), level_key(labels.get(v, v))} & wanted)
    if not is_event.any():
        return None
    others = sorted({level_key(labels.get(value, value)) for value in cells.pick(~is_event)})
    if len(others) > 1:
        warn(f"In column {cells.name!r}, {listed(others)} all count as no event.")
    return cells.spread(is_event, np.nan, float)


def unknown_status(cells: Cells, labels: Mapping[Any, str]) -> DataError:
    """The error for a status whose words do not say which rows are events."""
    words = list({fold(word): word for word in (labels.get(v, v) for v in cells.values)}.values())
    events = [word for word in words if not means_no_event(word)]
    # An example is copied without a second thought, so it must never be the wrong word.
    is_clear = len(events) == 1 and len(words) > 1 and not NAMED_FOR_EITHER.search(cells.name)
    return DataError(
        f"Column {cells.name!r} is a status with the values {listed(words)}, which do not say "
        f"which rows are events. Name those that do, as in "
        f"{option('event_words', as_text(events[0]) if is_clear else '...')}."
    )
