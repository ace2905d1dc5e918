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

# What pandas, Polars and R call the arguments of `read_table`, and what to give instead.
_INSTEAD = {
    "file filepath_or_buffer io source": "The file is the first argument, path.",
    "usecols col_select select": "Name the columns that you need with columns.",
    "na na_values na_strings null_values": "List the words that mean missing in missing_words.",
    "keep_default_na na_filter": "List the words that do not mean missing in keep_words.",
    "delimiter delim separator delim_whitespace": "Give the character between fields as sep.",
    "dec decimal_comma decimal_mark locale": "Give the decimal mark as decimal.",
    "fileencoding": "Give the code page as encoding.",
    "sheet_name sheet_id": "Give sheet, by name or by position from 1.",
    "skip skiprows startrow": (
        "Give header, the row of names, or list the rows to leave out in skip_rows. Both count "
        "from 1."
    ),
    "parse_dates try_parse_dates date_format": "Dates are found unasked; see dates and dayfirst.",
    "dtype dtypes converters colclasses col_types schema schema_overrides as_is": (
        "Say what a column holds by naming it in id, status, text, numeric or dates."
    ),
    "names col_names new_columns has_header": (
        "That is not supported: the file must have a row of names."
    ),
    "index_col row_names": "That is not supported. Call set_index() on the result.",
    "nrows n_max n_rows": "That is not supported. Call head() on the result.",
    "skipfooter comment comment_char": "That is not supported. List such rows in skip_rows.",
    "compression engine format": "That is not supported: the format is found from the contents.",
}
ADVICE = {name: advice for names, advice in _INSTEAD.items() for name in names.split()}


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
