"""Reading the columns that a command names, however the file spells their headers."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.cli.options import COLUMNS, ON_OR_OFF, UsageError, given

if TYPE_CHECKING:
    import pandas as pd

    from recsurv_sm.formula.syntax import Node

ROLES = ("status", "text", "numeric", "dates")
LAYOUT = ("sheet", "header", "skip_rows")
_WORDS = ("event_words", "missing_words", "keep_words")
_SPELLING = ("dayfirst", "decimal", "thousands", "sep", "encoding")


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options of `read_table`."""
    add = parser.add_argument_group(
        "reading files",
        "Needed only when a message asks for one. Repeat an option for several columns or words.",
    ).add_argument
    words: dict[str, Any] = {"metavar": "WORD", "action": "append"}
    add("--sheet", metavar="NAME", help="the Excel sheet or R object, or its position from 1")
    add("--header", type=int, metavar="ROW", help="the row of column names, counted from 1")
    add("--skip-rows", type=int, metavar="ROW", action="append", help="a row to leave out")
    add("--encoding", metavar="NAME", help="the code page, such as cp1250")
    add("--sep", metavar="CHARACTER", help="what separates fields, or tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--thousands", metavar="MARK", help="the thousands separator")
    add("--dayfirst", **ON_OR_OFF, help="whether 03/04/2020 is 3 April")
    add("--event-words", **words, help="a value of the status that means an event, such as dead")
    add("--missing-words", **words, help="a word or code that means missing, such as -99")
    add("--keep-words", **words, help="a word such as NA that does not mean missing here")
    add("--status", **COLUMNS, help="a column of yes/no or event words, to read as 1 and 0")
    add("--text", **COLUMNS, help="a column to keep as text, with no spellings merged")
    add("--numeric", **COLUMNS, help="a column of numbers, whatever its units or labels")
    add("--dates", **COLUMNS, help="a column of dates, even if they are Excel's serial numbers")


@dataclass
class Wanted:
    """The columns that a command needs, under the user's names."""

    roles: dict[str, str | None] = field(default_factory=dict)
    """Each name, with the argument of `read_table` that says what it holds, if that is known."""
    expressions: list[str] = field(default_factory=list)
    """Each is a column if the file has such a header, and otherwise arithmetic on columns."""
    others: str = "drop"

    def add(self, names: Iterable[str | None], role: str | None = None) -> None:
        """Ask for some columns. None stands for an option that was not given."""
        for name in names:
            if name is not None:
                self.roles[name] = self.roles.get(name) or role

    def keep_others(self) -> None:
        """Ask for the remaining columns too, as far as they can be read."""
        self.others = "keep" if self.others == "drop" else self.others

    def add_formula(self, formula: str) -> None:
        """Ask for the columns in a formula."""
        from recsurv_sm.formula.response import response_nodes
        from recsurv_sm.formula.terms import parse, special_kind

        left, right = parse(formula)
        for side in filter(None, (left, right)):
            self._add_names(side)
        if left is not None and left.kind == "call" and left.value == "Surv":
            self._set_role(response_nodes(left, "surv")[1:][-1:], "status")
        for node in right.walk():
            if special_kind(node) in ("frailty", "cluster"):
                self._set_role(node.args[:1], "id")

    def _set_role(self, nodes: Sequence[Node], role: str) -> None:
        self.add((node.column for node in nodes if node.column in self.roles), role)

    def _add_names(self, tree: Node) -> None:
        from recsurv_sm.formula.evaluate import CONSTANTS
        from recsurv_sm.formula.factors import CONTRASTS

        codings = [arg for node in tree.walk() if node.value == "C" for arg in node.args[1:]]
        for node in tree.walk():
            if node.kind == "dot":
                self.others = "check"
            elif node.column in (*CONSTANTS, "earlier_episodes"):
                # As in Python, only a header spelt exactly so hides the name's own meaning.
                self.keep_others()
            elif not (node.column in CONTRASTS and node in codings):
                self.add([node.column])

    def add_expressions(self, texts: Iterable[str | None]) -> None:
        """Ask for columns, or for what arithmetic such as ``age * 365.25`` needs."""
        for text in texts:
            if text is not None and any(sign in text for sign in "+-*/(=<>!"):
                self.expressions.append(text)
            else:
                self.add([text])

    def expand(self, error: DataError) -> bool:
        """Take as arithmetic the expression that the error says is no column, if it says so."""
        from recsurv_sm.formula.terms import parse

        for text in self.expressions:
            if lacks_column(error, text):
                try:
                    self._add_names(parse(f"~ I({text})")[1])
                except FormulaError:
                    return False
                self.expressions.remove(text)
                return True
        return False


def lacks_column(error: DataError, name: str) -> bool:
    """Whether `read_table` stopped because no header matches the name."""
    return f"There is no column {name!r}." in str(error)


def read(path: str, wanted: Wanted, args: argparse.Namespace) -> pd.DataFrame:
    """The wanted columns of a file, indexed by its row numbers so that messages can name them."""
    from recsurv_sm.data import read_table
    from recsurv_sm.data.table import matching

    source, typed = opener(path), given(args, ROLES)
    while True:
        names = [*wanted.roles, *wanted.expressions]
        roles = {role: list(typed.get(role, ())) for role in ("id", *ROLES)}
        overridden = [name for role in typed for name in typed[role]]
        for name, role in wanted.roles.items():
            if role and not matching(name, overridden):
                roles[role].append(name)
        options = roles | given(args, (*LAYOUT, *_WORDS, *_SPELLING))
        try:
            frame = read_table(
                source(), columns=names, others=wanted.others, row_numbers=True, **options
            )
            break
        except DataError as error:
            if not wanted.expand(error):
                raise
    # A column that is named in two ways is needed under both.
    for name in names:
        if name not in frame:
            frame[name] = frame.iloc[:, matching(name, list(frame))[0]]
    return frame


def opener(path: str) -> Callable[[], Any]:
    """What gives `read_table` the file, as often as is needed even if it is a pipe."""
    from recsurv_sm.data.decoding import read_at_most
    from recsurv_sm.data.options import MAX_BYTES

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
