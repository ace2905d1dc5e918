"""What the caller has said about a file, and how a message names an option."""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from recsurv_sm.base.errors import DataError, check_choice

MAX_BYTES = 4 * 2**30
MAX_COLUMNS = 16_384
MAX_CELLS = 500_000_000

_DECIMAL_BESIDE = {",": ".", ".": ",", " ": None, "'": None, None: None}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table` that the readers share, checked and in one form."""

    columns: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    sheet: str | int | None = None
    header: int | None = None
    skip_rows: tuple[int, ...] = ()
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    event_words: tuple[str, ...] = ()
    missing_words: tuple[str, ...] = ()
    keep_words: tuple[str, ...] = ()


def option(name: str, value: object) -> str:
    """An option as Python and the command line spell it: ``decimal=',' (--decimal ,)``."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    word = str(value)
    joint = "=" if word.startswith("-") else " "
    return f"{name}={value!r} (--{flag}{joint}{shlex.quote(word)})"


def as_tuple(values: Any) -> tuple[Any, ...]:
    """None, one value or several, as a tuple without repeats."""
    if values is None:
        return ()
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (values,)
    return tuple(dict.fromkeys(values))


def as_words(values: Any) -> tuple[str, ...]:
    """None, one name or several, as a tuple of text."""
    return tuple(str(value) for value in as_tuple(values))


def as_row_numbers(argument: str, values: Any) -> tuple[int, ...]:
    """None, one row number or several, each counted from 1."""
    rows = as_tuple(values)
    for row in rows:
        if isinstance(row, bool) or not isinstance(row, Integral) or not 1 <= int(row) < 2**62:
            raise DataError(
                f"{argument} counts rows from 1, as a spreadsheet does; {row!r} is not a row."
            )
    return tuple(int(row) for row in rows)


def decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    """The decimal mark, which the thousands separator implies when it is a point or a comma."""
    check_choice("decimal", decimal, (".", ",", None))
    check_choice("thousands", thousands, _DECIMAL_BESIDE)
    if decimal is not None and decimal == thousands:
        raise DataError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or _DECIMAL_BESIDE[thousands]


def separator(sep: str | None) -> str | None:
    """The one character between fields."""
    if sep is None:
        return None
    sep = _SEPARATOR_NAMES.get(sep, sep)
    if not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n\0':
        raise DataError(f"sep must be one character, 'tab' or 'space', not {sep!r}.")
    return sep


def check_bytes(size: int) -> None:
    """Refuse a file beyond the limit."""
    if size > MAX_BYTES:
        raise DataError(f"The file is larger than the limit of {MAX_BYTES / 2**30:g} GB.")


def check_size(n_rows: int, n_columns: int) -> None:
    """Refuse a table beyond the limits before memory is set aside for it."""
    if n_columns > MAX_COLUMNS:
        raise DataError(f"The table has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}.")
    if n_rows * n_columns > MAX_CELLS:
        raise DataError(
            f"The table has {n_rows:,} rows of {n_columns:,} columns; the limit is "
            f"{MAX_CELLS:,} cells. Save a copy with only the columns that you need."
        )
