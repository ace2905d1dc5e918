"""R's expression grammar, with Python's spellings beside it: text in, a tree out."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

from recsurv_sm.base.errors import FormulaError
from recsurv_sm.formula.language.limits import MAX_CHARACTERS, MAX_NESTING

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>(?:[^\W\d]|\.)[\w.\u0300-\u036f\u0900-\u0dff\u0e00-\u0e7f]*)
    |(?P<backticks>`(?:[^`\\]|\\.)+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%%|\*\*|//|:::?|[<>=!]=|&&|\|\||[-+*/^:~<>!&|%=,()\[\]{}$])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\(?:([\\'"`nt])|u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2}))""")
_SYNONYMS = {"**": "^", "&&": "&", "||": "|", ":::": "::"}
_NAN = float("nan")
_CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    **dict.fromkeys(["NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"], _NAN),
    "Inf": float("inf"),
}
COMPARISONS = ("==", "!=", "<", ">", "<=", ">=")
# R's precedence. Python's % and // keep Python's, which is that of * and /.
_BINARY = {
    "|": 2,
    "&": 3,
    **dict.fromkeys(COMPARISONS, 5),
    **dict.fromkeys(["+", "-"], 6),
    **dict.fromkeys(["*", "/", "%", "//"], 7),
    **dict.fromkeys(["%in%", "%%", "%/%"], 8),
    ":": 9,
    "^": 11,
}
_COMPARISON = _BINARY["=="]
_UNARY = {"!": 4, "-": 10, "+": 10}
_R_PACKAGES = {"survival", "splines", "stats", "base"}
_HINTS = {
    "$": "Write a column's name alone, without the table's.",
    "[": "Indexing is not supported: make the value a column or a variable first.",
    "=": "To compare, write ==.",
    "~": "A formula has one ~.",
}


class Token(NamedTuple):
    """A word or symbol, and where it stands in the text."""

    kind: str
    value: Any
    start: int
    end: int


@dataclass(frozen=True, eq=False)
class Node:
    """An expression.

    ``kind`` is ``name``, ``dot``, ``literal``, ``unary``, ``binary``, ``group`` (parentheses),
    ``list``, ``call``, or ``method`` (whose first argument is the object). ``value`` is the name,
    literal, operator or function. ``keywords`` has each argument's name, or None.
    """

    kind: str
    value: Any
    args: tuple[Node, ...] = ()
    keywords: tuple[str | None, ...] = ()
    source: str = field(default="", repr=False)
    tokens: list[Token] = field(default_factory=list, repr=False)
    span: tuple[int, int] = (0, 0)
    height: int = 0
    """How deep evaluation must recurse. The left sides of a `chain` do not count."""

    @cached_property
    def text(self) -> str:
        """The user's own spelling, on one line. A column's name has no backticks."""
        if self.kind == "name":
            return str(self.value)
        written = self.source[self.tokens[self.span[0]].start : self.tokens[self.span[1] - 1].end]
        return " ".join(line.strip() for line in written.splitlines())

    @property
    def written(self) -> str:
        """The text as it can be put in a formula, with backticks where a name needs them."""
        if self.kind != "name":
            return self.text
        is_plain = re.fullmatch(r"[^\W\d][\w.]*", self.text) and self.text not in _CONSTANTS
        return self.text if is_plain else in_backticks(self.text)

    @property
    def bare(self) -> Node:
        """The expression without the parentheses around it."""
        node = self
        while node.kind == "group":
            node = node.args[0]
        return node

    @cached_property
    def key(self) -> str:
        """The same for two spellings that differ only in spaces or quotes."""
        if self.column is not None:
            return f"`{self.column}`"
        tokens = self.tokens[self.span[0] : self.span[1]]
        return "".join(_canonical(token) for token in tokens)

    @property
    def column(self) -> str | None:
        """The name in ``x`` or in patsy's ``Q("x")``; None for any other expression."""
        if self.kind == "call" and self.value == "Q" and len(self.args) == 1:
            quoted = self.args[0]
            return quoted.value if quoted.kind == "literal" and type(quoted.value) is str else None
        return self.value if self.kind == "name" else None

    def walk(self) -> Iterator[Node]:
        """This node and all below it, as written."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.args))

    def operands(self, *operators: str) -> list[Node]:
        """What these operators join, through any parentheses: a, b and c in ``a + (b + c)``."""
        found = []
        pending = [self]
        while pending:
            node = pending.pop().bare
            if node.kind == "binary" and node.value in operators:
                pending.extend(reversed(node.args))
            else:
                found.append(node)
        return found

    def chain(self) -> tuple[Node, list[Node]]:
        """Unroll ``a + b - c`` into ``a`` and the operations on it, so that no sum is too long."""
        first = self
        steps = []
        while first.kind == "binary":
            steps.append(first)
            first = first.args[0]
        return first, steps[::-1]


def in_backticks(name: str) -> str:
    """A column's name as a formula spells it, whatever its characters."""
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def _canonical(token: Token) -> str:
    if token.kind == "name":
        return f"`{token.value}`"
    return repr(token.value) if token.kind == "literal" else str(token.value)


def parse_formula(formula: str) -> tuple[Node | None, Node]:
    """The two sides of a formula. The left is None in ``"~ x"`` and in ``"x"``."""
    parser = _Parser(formula)
    left = None
    if parser.accept("~"):
        right = parser.expression()
    else:
        right = parser.expression()
        if parser.accept("~"):
            left = right
            right = parser.expression()
    if parser.next.kind != "end":
        parser.fail()
    return left, right


def _refuse(source: str, position: int, problem: str, hint: str = "") -> NoReturn:
    start = max(position - 40, 0)
    excerpt = re.sub(r"\s", " ", source[start : position + 30])
    pointer = " " * (position - start) + "^"
    raise FormulaError(
        f"The formula cannot be read: {problem}. {hint}".rstrip() + f"\n  {excerpt}\n  {pointer}"
    )


def _tokenize(source: str) -> list[Token]:
    tokens = []
    position = 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            character = source[position]
            if character in "\"'`":
                _refuse(source, position, f"the quote {character} is empty or never closed")
            hint = "Put an unusual column name in `backticks`, and text in straight quotes."
            _refuse(source, position, f"unexpected {character!r}", hint)
        if match.lastgroup != "space":
            tokens.append(Token(*_meaning(str(match.lastgroup), match.group()), *match.span()))
        position = match.end()
    return [*tokens, Token("end", None, position, position)]


def _meaning(group: str, text: str) -> tuple[str, Any]:
    if group == "number":
        digits = text.rstrip("L")
        return "literal", int(digits) if digits.isdigit() and len(digits) < 19 else float(digits)
    if group == "string":
        return "literal", _ESCAPE.sub(_unescaped, text[1:-1])
    if group == "backticks":  # a column may be named \theta
        return "name", re.sub(r"\\([\\'\"`])", r"\1", text[1:-1])
    if group == "symbol":
        return "symbol", _SYNONYMS.get(text, text)
    if text in _CONSTANTS:
        return "literal", _CONSTANTS[text]
    return "dot" if text == "." else "name", text


def _unescaped(match: re.Match[str]) -> str:
    if match[1]:
        return {"n": "\n", "t": "\t"}.get(match[1], match[1])
    return chr(int(match[2] or match[3], 16))


def _check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise FormulaError(f"The formula is nested more than {MAX_NESTING} deep.")


class _Parser:
    """Precedence climbing over a list of tokens."""

    def __init__(self, source: str) -> None:
        if len(source) > MAX_CHARACTERS:
            raise FormulaError(f"The formula is longer than {MAX_CHARACTERS:,} characters.")
        self.source = source
        self.tokens = _tokenize(source)
        self.position = 0
        self.depth = 0
        self.open_calls = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    @property
    def symbol(self) -> str:
        return self.next.value if self.next.kind == "symbol" else ""

    def accept(self, symbol: str) -> bool:
        found = self.symbol == symbol
        self.position += found
        return found

    def fail(self, hint: str = "") -> NoReturn:
        token = self.next
        if token.kind == "end":
            _refuse(self.source, token.start, "it ends too soon", hint)
        if token.kind == "name" and token.value in ("and", "or"):
            hint = "Write & for and, and | for or."
        elif token.kind != "symbol" and not hint:
            hint = "Join terms with +, and put a column name like `my name` or `2nd` in backticks."
        problem = f"unexpected {self.source[token.start : token.end][:40]!r}"
        _refuse(self.source, token.start, problem, _HINTS.get(self.symbol, hint))

    def close(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail(f"A {symbol} is missing." if self.next.kind in ("end", "symbol") else "")

    def node(
        self,
        first: int,
        kind: str,
        value: Any,
        args: tuple[Node, ...] = (),
        keywords: tuple[str | None, ...] = (),
    ) -> Node:
        # Methods wrap what has been read already, so a tree can be deeper than the parser ever is.
        heights = [arg.height + (kind != "binary" or k > 0) for k, arg in enumerate(args)]
        _check_nesting(height := max(heights, default=0))
        span = (first, self.position)
        return Node(kind, value, args, keywords, self.source, self.tokens, span, height)

    def expression(self, floor: int = 0) -> Node:
        first = self.position
        self.depth += 1
        _check_nesting(self.depth)
        left = self.operand()
        while (power := _BINARY.get(self.symbol, -1)) > floor:
            operator = self.symbol
            if power == _COMPARISON and left.kind == "binary" and _BINARY[left.value] == power:
                self.fail("Write a < x < b as a < x & x < b.")
            self.position += 1
            right = self.expression(power - 1 if operator == "^" else power)
            left = self.node(first, "binary", operator, (left, right))
        self.depth -= 1
        return left

    def operand(self) -> Node:
        first = self.position
        operator = self.symbol
        if operator in _UNARY:
            self.position += 1
            return self.node(first, "unary", operator, (self.expression(_UNARY[operator]),))
        if operator == "~" and self.open_calls:  # Python's "not", which binds as a sign does
            self.position += 1
            return self.node(first, "unary", "!", (self.expression(_UNARY["-"]),))
        node = self.atom()
        while self.next.kind == "name" and self.at_method():
            method = self.next.value[1:]
            self.position += 2
            args, keywords = self.arguments(")")
            node = self.node(first, "method", method, (node, *args), (None, *keywords))
        return node

    def at_method(self) -> bool:
        return self.source[self.next.start] == "." and self.followed_by("(")

    def followed_by(self, symbol: str) -> bool:
        return self.tokens[self.position + 1][:2] == ("symbol", symbol)

    def atom(self) -> Node:
        first = self.position
        token = self.next
        if token.kind == "name":
            return self.name_or_call()
        if token.kind in ("literal", "dot"):
            self.position += 1
            return self.node(first, token.kind, token.value)
        if self.accept("["):
            return self.node(first, "list", "c", *self.arguments("]"))
        if self.accept("{"):
            inner = self.expression()
            self.close("}")
            return self.node(first, "call", "I", (inner,), (None,))
        if not self.accept("("):
            self.fail()
        inner = self.expression()
        if self.accept(","):
            args, keywords = self.arguments(")")
            return self.node(first, "list", "c", (inner, *args), (None, *keywords))
        self.close(")")
        return self.node(first, "group", None, (inner,))

    def name_or_call(self) -> Node:
        first = self.position
        if self.followed_by("::"):
            if self.next.value not in _R_PACKAGES:
                self.fail("Functions of that R package are not available.")
            self.position += 2
            if self.next.kind != "name":
                self.fail()
        name = self.next.value
        self.position += 1
        if not self.accept("("):
            return self.node(first, "name", name)
        return self.node(first, "call", name, *self.arguments(")"))

    def arguments(self, closing: str) -> tuple[tuple[Node, ...], tuple[str | None, ...]]:
        args = []
        keywords = []
        self.open_calls += 1
        while not self.accept(closing):
            keyword = None
            if self.next.kind == "name" and self.followed_by("="):
                keyword = self.next.value
                self.position += 2
            keywords.append(keyword)
            args.append(self.expression())
            if not self.accept(","):
                self.close(closing)
                break
        self.open_calls -= 1
        return tuple(args), tuple(keywords)
