"""Reading a command's files, with the options of `read_table`."""

from __future__ import annotations

import argparse
import io
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from recsurv_sm.base.errors import DataError, collect_warnings, warn
from recsurv_sm.cli.needed_columns import Wanted
from recsurv_sm.cli.options import COLUMNS, ON_OR_OFF, UsageError, flag

if TYPE_CHECKING:
    import pandas as pd

_WORDS: dict[str, Any] = {"metavar": "WORD", "action": "append"}
# Places in one file. A row skipped in every file of a command would be a row lost.
_LAYOUT: dict[str, dict[str, Any]] = {
    "sheet": {"metavar": "NAME", "help": "the Excel sheet or R object, or its position from 1"},
    "header": {"metavar": "ROW", "type": int, "help": "the row of column names, counted from 1"},
    "skip_rows": {"metavar": "ROW", "type": int, "action": "append", "help": "a row to leave out"},
}
_SPELLING: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "the code page, such as cp1250"},
    "sep": {"metavar": "CHARACTER", "help": "what separates fields, or tab or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: . or ,"},
    "thousands": {"metavar": "MARK", "help": "the thousands separator"},
    "dayfirst": {**ON_OR_OFF, "help": "whether 03/04/2020 is 3 April"},
    "missing_words": {**_WORDS, "help": "a word or code that means missing, such as -99"},
    "keep_words": {**_WORDS, "help": "a word such as NA that does not mean missing here"},
}
ROLES: dict[str, dict[str, Any]] = {
    "text": {**COLUMNS, "help": "a column to keep as text, with no spellings merged"},
    "numeric": {**COLUMNS, "help": "a column of numbers, whatever its units or labels"},
    "dates": {**COLUMNS, "help": "a column of dates, even if they are Excel's serial numbers"},
}
_STATUS: dict[str, dict[str, Any]] = {
    "event_words": {**_WORDS, "help": "a value of the status that means an event, such as dead"},
    "status": {**COLUMNS, "help": "a column of yes/no or event words, to read as 1 and 0"},
}
_OWN = _LAYOUT | _SPELLING


def add_options(
    parser: argparse.ArgumentParser, tables: Sequence[str] = (), *, main_file: bool = True
) -> None:
    """Add the options of `read_table`, and for each of ``tables`` such as ``--changes-sheet``."""
    about = "Needed only when a message asks for one. Repeat an option for more columns or words."
    if tables:
        prefixes = ", ".join(flag(table) + "-" for table in tables)
        about += (
            f"\nFor one file alone, begin with {prefixes}: as in\n{flag(tables[0])}-sheet, "
            f"{flag(tables[0])}-header, {flag(tables[0])}-skip-rows or {flag(tables[0])}-decimal."
        )
    add = parser.add_argument_group("reading files", about).add_argument
    for name, settings in (_OWN | _STATUS | ROLES if main_file else _SPELLING | ROLES).items():
        add(flag(name), **settings)
    for table in tables:
        for name, settings in _OWN.items():
            hidden: dict[str, Any] = settings | {"help": argparse.SUPPRESS}
            add(flag(f"{table}_{name}"), **hidden)


def own_options(table: str) -> list[str]:
    """The names of the options for one table alone."""
    return [f"{table}_{name}" for name in _OWN]


def read(
    path: str,
    wanted: Wanted,
    args: argparse.Namespace,
    table: str = "",
    *,
    tell_rows_apart: bool = False,
) -> pd.DataFrame:
    """The wanted columns of a file, indexed by its row numbers so that messages can name them.

    ``table`` is the prefix of its own options, if it is not the command's main file. With
    ``tell_rows_apart``, two rows are the same only if the file's other columns agree too.
    """
    import pandas as pd

    from recsurv_sm.io.columns.levels import as_flag
    from recsurv_sm.io.columns.raw_table import matching
    from recsurv_sm.io.read import read_table

    typed = {name: value for name, value in vars(args).items() if value is not None}
    shared = _SPELLING if table else [*_OWN, "event_words"]
    options = {name: typed[name] for name in shared if name in typed}
    options |= {name: typed[key] for name in _OWN if (key := f"{table}_{name}") in typed}
    stated = [(name, role) for role in (*ROLES, "status") for name in typed.get(role, ())]
    for name, _ in stated:
        if table:
            wanted.add_optional(name)
        else:
            wanted.add([name])
    source = _opener(path)
    while True:
        options |= _roles(wanted, stated) | {"columns": list(wanted.roles), "others": wanted.others}
        options["optional"] = [name for name in wanted.roles if name in wanted.optional]
        if "event_words" in options and not options["status"]:
            raise UsageError("--event-words needs a status column. Name it with --status.")
        try:
            with _naming_options_of(table):
                frame = read_table(source(), row_numbers=True, **options)
            break
        except DataError as error:
            if not wanted.relax(error):
                raise
    if tell_rows_apart and wanted.others == "drop" and frame.duplicated().any():
        with collect_warnings():  # They were given above, or concern unused columns.
            options["others"] = "keep"
            whole = read_table(source(), row_numbers=True, **options)
        frame["`the other columns`"] = pd.util.hash_pandas_object(whole, index=False)
    for name in options["optional"]:
        if not matching(name, list(frame)):
            del wanted.roles[name]
    # A column that is named in two ways is needed under both.
    for name in wanted.roles:
        if name not in frame:
            frame[name] = frame.iloc[:, matching(name, list(frame))[0]]
    for name, words in wanted.words.items():
        if name in frame and not matching(name, typed.get("text", ())):
            frame[name] = _spelt_as(frame[name], words)
    for name in sorted(wanted.numbered.intersection(frame)):
        _refuse_words(frame[name])
    for name in wanted.flags.intersection(frame):
        if frame[name].dtype.kind == "O" and (answers := as_flag(frame[name])) is not None:
            frame[name] = answers
    return frame


def _roles(wanted: Wanted, stated: list[tuple[str, str]]) -> dict[str, list[str]]:
    """The columns of each kind. What the user has stated overrides what the command supposes."""
    from recsurv_sm.io.columns.kinds import is_status_header
    from recsurv_sm.io.columns.raw_table import matching

    roles: dict[str, list[str]] = {role: [] for role in ("id", "status", *ROLES)}
    for name, supposed in wanted.roles.items():
        if supposed is None and name in wanted.words and is_status_header(name):
            supposed = "text"  # as 1 and 0, every row would pass status != "no"
        own = [stated[position][1] for position in matching(name, [n for n, _ in stated])]
        for role in own or ([supposed] if supposed else []):
            roles[role].append(name)
    return roles


def _spelt_as(column: pd.Series, words: list[str]) -> pd.Series:
    """A column of words in the formula's spelling, so that ``status == "dead"`` finds ``Dead``."""
    from recsurv_sm.io.columns.cells import Cells, fold, listed
    from recsurv_sm.io.columns.levels import to_levels

    if column.dtype.kind == "O" and column.dtype != "category":
        column = to_levels(Cells.of(column, str(column.name)))
    values = list(column.dropna().unique())
    spellings = {fold(word): word for word in words}
    absent = [word for key, word in spellings.items() if key not in set(map(fold, values))]
    if absent and column.dtype.kind != "M":
        warn(f"Column {column.name!r} never has {listed(absent)}. It has {listed(values)}.")
    if column.dtype.kind != "O":
        return column
    return column.map({value: spellings.get(fold(value), value) for value in values})


def _refuse_words(column: pd.Series) -> None:
    """With labels in place of its codes, every row of a status would pass ``status != 0``."""
    from recsurv_sm.io.columns.cells import listed
    from recsurv_sm.io.columns.numerals import is_number, read_number
    from recsurv_sm.io.options import option

    values = list(column.dropna().unique()) if column.dtype.kind == "O" else []
    if values and all(isinstance(v, str) and not is_number(read_number(v)) for v in values):
        raise DataError(
            f"Column {column.name!r} is compared with a number, but has {listed(values)}. Compare "
            "it with one of those, in quotes. If they are the labels of codes, "
            f"{option('numeric', column.name)} reads the codes."
        )


@contextmanager
def _naming_options_of(table: str) -> Iterator[None]:
    """Have messages ask for ``--changes-header`` where `read_table` asks for ``--header``."""

    def reword(message: object) -> str:
        prefix = f"{flag(table)}-" if table else "--"
        return re.sub(r"(?<=\()--(?=sheet|header|skip-rows)", prefix, str(message))

    try:
        with collect_warnings() as caught:
            yield
    except DataError as error:
        raise DataError(reword(error)) from None
    for warning in caught:
        warn(reword(warning))


def _opener(path: str) -> Callable[[], Any]:
    """What gives `read_table` the file, as often as is needed even if it is a pipe."""
    from recsurv_sm.io.formats.decoding import read_at_most
    from recsurv_sm.io.options import MAX_BYTES

    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("The file - stands for standard input, and nothing is piped to it.")
        data = read_at_most(sys.stdin.buffer, MAX_BYTES)
    elif Path(path).is_fifo():
        with open(path, "rb") as stream:
            data = read_at_most(stream, MAX_BYTES)
    else:
        return lambda: path
    return lambda: io.BytesIO(data)
