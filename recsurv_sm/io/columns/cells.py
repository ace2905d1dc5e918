"""A column as its distinct cells, so that each spelling is judged once however long the file."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Ints
from recsurv_sm.base.errors import first_rows

MISSING_WORDS = frozenset(["", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null"])

_INVISIBLE = re.compile("[\0\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_LONGEST_SHOWN = 60
_SHORT_COLUMN = 100


def tidy(text: str) -> str:
    """Text without stray or invisible spaces, and with each accent in one form."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def as_text(cell: Any) -> str:
    """A cell as a spreadsheet would show it: 7.0 is ``'7'``."""
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        return str(int(cell))
    return str(cell)


def fold(cell: Any) -> str:
    """What two spellings of one word share, whatever their case, width or closing full stop."""
    text = as_text(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2019", "'")
    text = text.casefold()
    return text[:-1] if text.endswith(".") and text[-2:-1].isalpha() else text


def is_blank(cell: Any) -> bool:
    """Whether a cell shows nothing."""
    if isinstance(cell, str):
        return not (cell.strip() if cell.isascii() else tidy(cell))
    return cell is None or cell != cell


def quoted(cell: Any) -> str:
    """A cell in quotes, cut short, for a message."""
    text = as_text(cell)
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def listed(cells: Iterable[Any], limit: int = 8) -> str:
    """The first few of some cells, in quotes."""
    cells = list(cells)
    rest = f" and {len(cells) - limit:,} more" if len(cells) > limit else ""
    return ", ".join(quoted(cell) for cell in cells[:limit]) + rest


def _factorize(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes into the distinct cells. For a short column of text, pandas takes too long to start."""
    if len(column) <= _SHORT_COLUMN and column.dtype == object:
        cells = column.tolist()
        if set(map(type, cells)) == {str}:
            known: dict[str, int] = {}
            return np.array([known.setdefault(cell, len(known)) for cell in cells]), list(known)
    codes, distinct = pd.factorize(column)
    return codes, distinct.tolist()


@dataclass(frozen=True)
class Cells:
    """Row ``rows[i]`` of column ``name`` holds ``values[codes[i]]``; code -1 is a missing cell."""

    name: str
    values: list[Any]
    codes: Ints
    rows: pd.Index

    @classmethod
    def of(cls, column: pd.Series, name: str) -> Cells:
        """The distinct cells of a column, with text tidied."""
        codes, distinct = _factorize(column)
        values = [tidy(cell) if isinstance(cell, str) else cell for cell in distinct]
        return cls(name, values, codes, column.index)

    @property
    def counts(self) -> Ints:
        """How many rows hold each value."""
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def where(self, test: Callable[[Any], object]) -> Bools:
        """Which values pass a test."""
        return np.array([bool(test(value)) for value in self.values], dtype=bool)

    def pick(self, chosen: Bools) -> list[Any]:
        """The chosen values."""
        return [self.values[position] for position in np.flatnonzero(chosen)]

    def without(self, missing: Bools) -> Cells:
        """The same column with some values counted as missing."""
        if not missing.any():
            return self
        recoded = np.append(np.where(missing, -1, np.cumsum(~missing) - 1), -1)
        return replace(self, values=self.pick(~missing), codes=recoded[self.codes])

    def by_row(self, results: Sequence[Any] | np.ndarray, missing: Any, dtype: Any) -> np.ndarray:
        """Each row's result, given one for each value, and ``missing`` in the missing cells."""
        table = np.empty(len(self.values) + 1, dtype=dtype)
        table[:-1] = results
        table[-1] = missing
        return table[self.codes]

    def spread(self, results: Sequence[Any] | np.ndarray, missing: Any, dtype: Any) -> pd.Series:
        """`by_row`, as a column."""
        return self.column(self.by_row(results, missing, dtype))

    def column(self, by_row: np.ndarray) -> pd.Series:
        """A value for each row, under the column's name and row numbers."""
        return pd.Series(by_row, index=self.rows, name=self.name, copy=False)

    def rows_of(self, chosen: Bools) -> pd.Index:
        """The rows that hold the chosen values."""
        return self.rows[np.append(chosen, False)[self.codes]]

    def show(self, chosen: Bools) -> str:
        """Some values and where they are: ``'abc', 'x' in rows 4, 9``."""
        return f"{listed(self.pick(chosen), 3)} in {first_rows(self.rows_of(chosen))}"
