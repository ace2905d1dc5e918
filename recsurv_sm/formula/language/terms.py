"""The algebra of a formula's right side: ``a * b - a`` and the like become a list of terms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from recsurv_sm.base.errors import FormulaError
from recsurv_sm.formula.language.limits import MAX_EXPANSION_STEPS, MAX_TERMS
from recsurv_sm.formula.language.syntax import Node, parse_formula
from recsurv_sm.formula.language.unsupported import MULTI_STATE, bar_advice

SPECIALS = ("strata", "frailty", "cluster", "offset")
"""What a model takes unless it says otherwise: one gamma frailty, and one way of clustering."""
ALL_SPECIALS = (*SPECIALS, "multiway", "terminal", "random", "pspline", "ridge", "tt")
_SPECIAL_CALLS = {name: name for name in (*SPECIALS, "terminal")}
_SPECIAL_CALLS |= dict.fromkeys(["frailty.gamma", "frailty.gaussian", "frailty.t"], "frailty")
_OPERATORS = {"+", "-", "*", "/", ":", "^", "%in%"}

Term = tuple[str, ...]
"""The keys of a term's variables, as written."""
_Terms = dict[frozenset[str], Term]


@dataclass(frozen=True)
class Plan:
    """A formula, expanded.

    ``variables`` are in order of first appearance and ``terms`` in R's order. ``terms`` includes
    the main effects of strata, which have no columns but decide how interactions are coded.
    ``removed`` are the variables that the formula names and then leaves out.
    ``arithmetic`` has the operations that read like arithmetic, such as ``x^2``, each with the
    variables that must be numbers for it to be mistaken for that.
    """

    response: Node | None
    variables: dict[str, Node]
    terms: tuple[Term, ...]
    intercept: bool
    removed: tuple[Node, ...]
    arithmetic: tuple[tuple[Node, Term], ...]

    def special(self, kind: str | None) -> list[Node]:
        """The calls of one special, or with None the ordinary variables."""
        return [node for node in self.variables.values() if special_kind(node) == kind]

    @property
    def column_terms(self) -> list[Term]:
        """The terms that have columns in the matrix."""
        return [t for t in self.terms if len(t) > 1 or not special_kind(self.variables[t[0]])]


def special_kind(node: Node) -> str | None:
    """Which special a variable is, if any. A bar is ``random``."""
    if node.kind == "binary" and node.value == "|" and node.args[0].text == "1":
        return "random"
    return _SPECIAL_CALLS.get(node.value) if node.kind == "call" else None


_parse_once = lru_cache(maxsize=64)(parse_formula)


def parse(formula: str) -> tuple[Node | None, Node]:
    """`parse_formula`, for whatever the caller gave as a formula."""
    if isinstance(formula, list | tuple):
        raise FormulaError(f"The formula must be text, not a list of formulas. {MULTI_STATE}")
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, not {type(formula).__name__}.")
    return _parse_once(formula)


@lru_cache(maxsize=64)
def make_plan(formula: str, dot: tuple[str, ...]) -> Plan:
    """Expand a formula, in which ``.`` stands for the columns ``dot``."""
    left, right = parse(formula)
    expansion = _Expansion(dot)
    terms = sorted(expansion.expand(right).values(), key=len)
    used = {key for term in terms for key in term}
    variables = {key: node for key, node in expansion.variables.items() if key in used}
    for term in terms:
        for key in term if len(term) > 1 else ():
            if special_kind(variables[key]) not in (None, "strata"):
                raise FormulaError(f"{variables[key].text} cannot be part of an interaction.")
    model_terms = [t for t in terms if special_kind(variables[t[0]]) in (None, "strata")]
    removed = tuple(node for key, node in expansion.variables.items() if key not in used)
    arithmetic = tuple(expansion.arithmetic)
    return Plan(left, variables, tuple(model_terms), expansion.intercept, removed, arithmetic)


def uses_contrasts(terms: Iterable[Term]) -> dict[Term, dict[str, bool]]:
    """R's rule for each factor of each term.

    A factor is coded by contrasts if the term without it is empty or lies within an earlier term,
    and otherwise by an indicator for every level.
    """
    holding: dict[str, int] = {}  # for each variable, a bit for each earlier term that has it
    coding: dict[Term, dict[str, bool]] = {}
    for position, term in enumerate(terms):
        coding[term] = {}
        for key in term:
            shared = -1
            for other in term:
                if other != key and not (shared := shared & holding.get(other, 0)):
                    break
            coding[term][key] = shared != 0
        for key in term:
            holding[key] = holding.get(key, 0) | 1 << position
    return coding


class _Expansion:
    def __init__(self, dot: tuple[str, ...]) -> None:
        self.dot = dot
        self.variables: dict[str, Node] = {}
        self.intercept = True
        self.adding = True
        self.steps = 0
        self.has_dot = False
        self.arithmetic: list[tuple[Node, Term]] = []

    def expand(self, node: Node) -> _Terms:
        first, steps = node.chain()
        if any(step.value not in _OPERATORS for step in steps):
            return self.variable(_checked_expression(node))
        terms = self.operand(first)
        for step in steps:
            terms = self.apply(step, terms)
        return terms

    def operand(self, node: Node) -> _Terms:
        if node.kind == "group" and special_kind(node.bare) == "random":
            return self.variable(node.bare)
        if node.kind == "group":
            return self.expand(node.args[0])
        if node.kind == "unary" and node.value == "+":
            return self.expand(node.args[0])
        if node.kind == "unary" and node.value == "-":
            if self.negated(node.args[0]):
                self.arithmetic.append((node, ()))
            return {}
        if node.kind == "dot":
            self.has_dot = True
            columns = [self.variable(Node("name", name)) for name in self.dot]
            return self.union({}, (term for column in columns for term in column.values()))
        if node.kind == "literal" and node.value in (0, 1):
            self.intercept = (node.value == 1) == self.adding
            return {}
        if node.kind in ("literal", "list"):
            raise FormulaError(
                f"{node.text} is not a term. Write arithmetic inside I(), as in I(2 * x), and an "
                "unusual column name in `backticks`."
            )
        return self.variable(_checked_expression(node))

    def variable(self, node: Node) -> _Terms:
        self.variables.setdefault(node.key, node)
        return {frozenset([node.key]): (node.key,)}

    def negated(self, node: Node) -> _Terms:
        self.adding = not self.adding
        terms = self.expand(node)
        self.adding = not self.adding
        return terms

    def apply(self, step: Node, left: _Terms) -> _Terms:
        operator = step.value
        operand = step.args[1]
        if operator == "^":
            return self.power(step, left)
        if operator == "-":
            unwanted = self.negated(operand)
            # A dot leaves some columns out by itself, so `. - id` may rightly do nothing.
            if unwanted and unwanted.keys().isdisjoint(left) and not self.has_dot:
                self.arithmetic.append((step, ()))
            for key in unwanted:
                left.pop(key, None)
            return left
        if operator == "%in%" and operand.kind in ("call", "list") and operand.value == "c":
            raise FormulaError(
                f"Outside I(), %in% nests terms. For the condition, write I({step.written})."
            )
        right = self.expand(operand)
        if operator == "+":
            return self.union(left, right.values())
        if not (left and right):
            raise FormulaError(
                f"In {step.text}, each side of {operator} must have a variable. "
                "Write arithmetic inside I()."
            )
        if operator == "/":
            self.arithmetic.append((step, (*_variables(left), *_variables(right))))
        elif operator in (":", "*") and len(right) == 1 and _repeats_last_factor(step):
            self.arithmetic.append((step, _variables(right)))
        if operator == ":":
            return self.cross(left, right)
        if operator == "%in%":
            return self.cross(left, _merged(right))
        product = self.cross(_merged(left) if operator == "/" else left, right)
        if operator == "*":
            left = self.union(left, right.values())
        return self.union(left, product.values())

    def power(self, step: Node, base: _Terms) -> _Terms:
        exponent = step.args[1].bare
        order = exponent.value if exponent.kind == "literal" else None
        if not isinstance(order, int | float) or not order >= 1 or order % 1 != 0:
            raise FormulaError(
                f"The power {exponent.text} must be a whole number from 1 up: outside I(), ^ makes "
                "interactions. For arithmetic write I(x^2), and for fixest's a^b write "
                "interaction(a, b)."
            )
        if len(base) == 1 and order > 1 and step.args[0].bare.kind != "dot":
            self.arithmetic.append((step, ()))
        terms = base
        for _ in range(min(int(order), len(base)) - 1):
            terms = self.cross(base, terms)
        return terms

    def cross(self, left: _Terms, right: _Terms) -> _Terms:
        pairs = (tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())
        return self.union({}, pairs)

    def union(self, terms: _Terms, more: Iterable[Term]) -> _Terms:
        for term in more:
            terms.setdefault(frozenset(term), term)
            self.steps += len(term)
            if len(terms) > MAX_TERMS or self.steps > MAX_EXPANSION_STEPS:
                raise FormulaError(
                    f"The formula expands to too many terms (the limit is {MAX_TERMS:,}). "
                    "Lower the order of its interactions, as in (a + b + c)^2."
                )
        return terms


def _variables(terms: _Terms) -> Term:
    return tuple(dict.fromkeys(key for term in terms.values() for key in term))


def _repeats_last_factor(product: Node) -> bool:
    """Whether it is like ``x * x`` or ``z:x:x``."""
    left, right = (side.bare for side in product.args)
    if left.kind == "binary" and left.value in (":", "*"):
        left = left.args[1].bare
    return left.kind != "binary" and left.key == right.key


def _merged(terms: _Terms) -> _Terms:
    """One term of all the variables."""
    keys = _variables(terms)
    return {frozenset(keys): keys}


def _is_model_bar(bar: Node) -> bool:
    """Whether it is like ``1 | id`` or ``x + z | site``, which cannot be a logical or."""
    joins_terms = any(side.kind == "binary" and side.value in ("+", ":") for side in bar.args)
    return bar.args[0].kind == "literal" or joins_terms


def _checked_expression(node: Node) -> Node:
    """Refuse an expression such as ``a + b > 1``, where R would take the + for arithmetic."""
    pending = [node]
    while pending:
        part = pending.pop()
        is_binary = part.kind == "binary"
        if is_binary and part.value == "|" and _is_model_bar(part):
            raise FormulaError(f"{part.text} is not a term. {bar_advice(part)}")
        if is_binary and part.value == "+":
            raise FormulaError(
                f"In {node.text}, it is unclear whether + adds terms or numbers. Put the "
                "condition inside I(), as in x + I(age > 50)."
            )
        if part.kind in ("binary", "unary"):
            pending.extend(part.args)
    return node
