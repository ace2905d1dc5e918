"""Which columns a command needs, from its options and formulas."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from recsurv_sm.base.errors import DataError, FormulaError

if TYPE_CHECKING:
    from recsurv_sm.formula.language.syntax import Node


@dataclass
class Wanted:
    """Columns under the user's names, which `read_table` matches to the file's headers."""

    others: str = "drop"
    """As in `read_table`."""
    roles: dict[str, str | None] = field(default_factory=dict)
    """Each name, with the argument of `read_table` that says what it holds, if that is known."""
    optional: set[str] = field(default_factory=set)
    """The names that the file need not have."""
    expressions: set[str] = field(default_factory=set)
    """The names that, if the file has no such header, are arithmetic on its columns."""
    words: dict[str, list[str]] = field(default_factory=dict)
    """The words with which a formula compares each column, as in ``status == "dead"``."""
    numbered: set[str] = field(default_factory=set)
    """The columns that a formula compares with numbers alone, as in ``status != 0``."""
    flags: set[str] = field(default_factory=set)
    """The columns that may say yes or no. The event words do not apply to them."""

    def add(self, names: Iterable[str | None], role: str | None = None) -> None:
        """Ask for some columns. None stands for an option that was not given."""
        for name in names:
            if name is not None:
                self.roles[name] = self.roles.get(name) or role
                self.optional.discard(name)

    def add_optional(self, name: str, role: str | None = None) -> None:
        """Ask for a column if there is one."""
        if name not in self.roles:
            self.roles[name] = role
            self.optional.add(name)

    def add_expressions(self, texts: Iterable[str | None]) -> None:
        """Ask for columns, or for what arithmetic such as ``age * 365.25`` needs."""
        for text in texts:
            self.add([text])
            if text is not None and any(sign in text for sign in "+-*/(=<>!"):
                self.expressions.add(text)

    def add_formula(self, formula: str) -> None:
        """Ask for the columns in a formula."""
        from recsurv_sm.formula import response_nodes
        from recsurv_sm.formula.language.terms import parse

        surv = response_nodes(parse(formula)[0], "surv")
        for node in surv:
            self._add_names(node)
        self._set_role(surv[1:][-1:], "status")
        self.add_terms(formula)

    def add_terms(self, formula: str) -> None:
        """Ask for the columns on the right side of a formula, which need have no left side."""
        from recsurv_sm.formula.language.terms import parse, special_kind

        right = parse(formula if "~" in formula else f"~ {formula}")[1]
        self._add_names(right)
        for node in right.walk():
            kind = special_kind(node)
            if kind == "frailty":
                self._set_role(node.args[:1], "id")
            elif kind in ("cluster", "random"):
                self._set_role(node.args if kind == "cluster" else list(node.walk()), "id")
            elif kind == "terminal":
                self.flags.update(arg.column for arg in node.args if arg.column is not None)

    def keep_others(self) -> None:
        """Ask for the remaining columns too, as far as they can be read."""
        self.others = "keep" if self.others == "drop" else self.others

    def relax(self, error: DataError) -> bool:
        """Do without the header that `read_table` could not find, if that is possible."""
        from recsurv_sm.formula.language.terms import parse

        for name in self.optional | self.expressions:
            if name in self.roles and f"There is no column {name!r}." in str(error):
                del self.roles[name]
                if name in self.expressions:
                    try:
                        self._add_names(parse(f"~ I({name})")[1])
                    except FormulaError:  # not arithmetic, so the missing column is the error
                        return False
                return True
        return False

    def _set_role(self, nodes: Sequence[Node], role: str) -> None:
        self.add((node.column for node in nodes if node.column in self.roles), role)

    def _add_comparison(self, side: Node, other: Node) -> None:
        if side.column is None:
            return
        leaves = [node for node in other.walk() if not node.args]
        if all(node.kind == "literal" and isinstance(node.value, int | float) for node in leaves):
            self.numbered.add(side.column)
        items = other.args if other.value == "c" else [other]
        texts = [n.value for n in items if n.kind == "literal" and isinstance(n.value, str)]
        if words := [text for text in texts if any(map(str.isalpha, text))]:
            self.words.setdefault(side.column, []).extend(words)

    def _add_names(self, tree: Node) -> None:
        from recsurv_sm.formula.evaluation.evaluator import CONSTANTS
        from recsurv_sm.formula.functions.factors import CONTRASTS

        codings = [arg for node in tree.walk() if node.value == "C" for arg in node.args[1:]]
        for node in tree.walk():
            if node.kind == "binary" and node.value in ("==", "!=", "%in%"):
                self._add_comparison(*node.args)
                self._add_comparison(*reversed(node.args))
            elif node.kind == "dot":
                self.others = "check"
            elif node.column in CONSTANTS:
                # As in Python, only a header spelt exactly T hides TRUE: t is often a time.
                self.keep_others()
            elif node.column == "earlier_episodes":
                self.add_optional(node.column)
            elif not (node in codings and {node.column, f"contr.{node.column}"} & set(CONTRASTS)):
                self.add([node.column])
