"""Evaluate an expression's tree on a frame. No text of the user's reaches Python's ``eval``."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools
from recsurv_sm.base.errors import DataError, FormulaError, collect_warnings, first_rows
from recsurv_sm.formula.engines import transforms
from recsurv_sm.formula.engines.contrasts import engine_contrast
from recsurv_sm.formula.functions import conversions, operators
from recsurv_sm.formula.functions.calls import (
    DEPENDS_ON_OTHER_ROWS,
    Arguments,
    call_as_python,
    call_as_r,
    fingerprint,
    why_not_row_by_row,
)
from recsurv_sm.formula.functions.catalogue import FUNCTIONS, MATHEMATICAL
from recsurv_sm.formula.functions.factors import CONTRASTS, contrast_argument, named_contrast
from recsurv_sm.formula.functions.remembered import (
    as_fitted,
    note_kind,
    recall,
    remember,
    restore_variable,
    store_variable,
)
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.inputs.dtypes import widened
from recsurv_sm.formula.language import unsupported
from recsurv_sm.formula.language.limits import MAX_SEQUENCE, check_memory
from recsurv_sm.formula.language.scope import (
    DOCUMENTED_ONLY,
    NOT_FOUND,
    is_data,
    is_own_function,
    look_up,
)
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import SPECIALS, parse, special_kind
from recsurv_sm.formula.language.values import (
    BadRows,
    Contrast,
    Misuse,
    Value,
    is_missing,
    repeat,
    shape,
)

CONSTANTS: dict[str, Any] = {"T": True, "F": False, "pi": np.pi, "np.pi": np.pi, "np.e": np.e}
CONSTANTS |= {"np.inf": np.inf, "np.nan": np.nan, "True": True, "False": False, "None": None}
_METHODS = {"abs", "astype", "between", "clip", "fillna", "isin", "isna", "map", "notna", "round"}
_METHODS |= {"max", "mean", "median", "min", "quantile", "std"}
_CHANGEABLE = (dict, list, set, np.ndarray, pd.Series, pd.DataFrame)
_TYPES = {"int": int, "float": float, "str": str, "bool": bool}
_NOT_BY_ROW = (
    "so new data cannot be encoded as the fitted data were. Make it a column first, or use "
    "scale(), cut() or mean(), which remember"
)
_LIBRARY_ERRORS = (ArithmeticError, LookupError, NotImplementedError, TypeError, ValueError)


@dataclass
class State:
    """What evaluation learns from the data and the caller, to treat new data in the same way."""

    calls: dict[str, dict[str, Any]] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    borrowed: list[str] = field(default_factory=list)
    """Names of the caller's functions and other objects that are not plain data."""


class Evaluator:
    """Evaluates nodes on one frame.

    With ``fitting`` it fills ``state`` and ``objects``; otherwise it follows them. ``attributes``
    allows names such as ``stats.zscore`` to reach into the caller's modules.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        env: Mapping[str, Any],
        state: State,
        objects: dict[str, Any],
        *,
        fitting: bool,
        attributes: bool = True,
    ) -> None:
        self.frame = frame
        self.env = env
        self.state = state
        self.objects = objects
        self.fitting = fitting
        self.attributes = attributes
        self.columns: dict[str, Value] = {}
        self.read: list[str] = []
        """The columns read since this was last emptied."""
        self.undefined: list[tuple[str, Bools]] = []
        """Each step, since this was last emptied, that made NaN from numbers, and its rows."""
        self.doubts: list[str] = []
        """What the user should be warned of. Whoever asked for the values does that, once."""

    @contextmanager
    def blaming(self, what: Node | str) -> Iterator[None]:
        """Turn whatever goes wrong into an error that names the expression, and the rows."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (DataError, FormulaError):
            raise
        except BadRows as error:
            by_row = error.mask.shape == self.frame.index.shape
            rows = first_rows(self.frame.index[error.mask]) if by_row else "its arguments"
            raise error.kind(f"{_text(what)} {error.message.replace('{rows}', rows)}") from None
        except Misuse as error:
            raise FormulaError(f"In {_text(what)}: {error}.") from None
        except _LIBRARY_ERRORS as error:
            reason = f"{type(error).__name__}: {error}"
            raise FormulaError(f"{_text(what)} cannot be evaluated: {reason}") from error

    def memory(self, node: Node) -> dict[str, Any]:
        """What a call or a name remembers. New data get a copy, so that they teach it nothing."""
        if self.fitting:
            return self.state.calls.setdefault(node.key, {})
        return dict(self.state.calls.get(node.key, {}))

    def per_row(self, node: Node) -> Value:
        """A value with one entry for each row."""
        value = self.evaluate(node)
        length = len(self.frame)
        if node.kind == "name" and shape(value)[:1] != (length,):
            raise frames.unknown_column(self.frame, node.value, "named in the formula")
        if value is None or isinstance(value, Contrast):
            raise FormulaError(f"{node.text} has no values.")
        if not shape(value):
            return repeat(value, length)
        if shape(value)[0] != length:
            raise FormulaError(
                f"{node.text} has {shape(value)[0]:,} values, but the data have {length:,} rows."
            )
        return value

    def evaluate(self, node: Node) -> Value:
        """The value of any expression."""
        if node.kind == "group":
            return self.evaluate(node.args[0])
        if node.kind == "binary":
            return self._chain(node)
        with self.blaming(node):
            if node.kind == "literal":
                return frames.from_python(node.value)
            if node.kind == "name":
                return self._name(node.value)
            if node.kind == "unary":
                return operators.unary(node.value, self.evaluate(node.args[0]))
            if node.kind == "dot":
                raise Misuse("a dot stands for the other columns only as a term of its own")
            if node.kind == "method":
                return self._method(node, node.value)
            return self._call(node)

    def series(self, name: str) -> pd.Series | None:
        """The data's column of this name, if the formula means one."""
        if name in self.state.constants or name in self.state.borrowed:
            return None
        series = frames.find_column(self.frame, name)
        if series is not None:
            self.read.append(name)
            if self.fitting and name not in self.state.columns:
                self.state.columns.append(name)
        elif name in self.state.columns:
            raise frames.unknown_column(self.frame, name, "named in the formula")
        return series

    def _name(self, name: str) -> Value:
        series = self.series(name)
        if series is not None:
            if name not in self.columns:
                value = frames.from_series(series)
                memory = self.memory(Node("name", name))
                if self.fitting:
                    note_kind(memory, value)
                self.columns[name] = value if self.fitting else as_fitted(memory, value)
            return self.columns[name]
        if name in CONTRASTS:
            return Contrast(CONTRASTS[name])
        return frames.from_python(self._variable(name))

    def _variable(self, name: str) -> Any:
        """One of the caller's variables. Knots, cut-offs and the like are kept with the model."""
        node = Node("name", name)
        if name in self.state.constants:
            return restore_variable(self.memory(node), self.state.constants[name])
        found = self._look_up(name)
        if not is_data(found):
            found = CONSTANTS.get(name, NOT_FOUND)
        if found is NOT_FOUND:
            self._check_not_borrowed(name)
            raise frames.unknown_column(self.frame, name, "named in the formula")
        is_column = pd.api.types.is_list_like(found) and not isinstance(found, Mapping)
        length = len(found) if is_column and hasattr(found, "__len__") else 0
        if length == len(self.frame) > 0 and name not in self.objects:
            frames.check_aligned(found, self.frame, name)
        elif length > MAX_SEQUENCE:
            raise Misuse(f"it has {length:,} values, but the data have {len(self.frame):,} rows")
        elif self.fitting:
            plain = store_variable(self.memory(node), found)
            if plain is NOT_FOUND:
                self._borrow(name, copy.copy(found) if isinstance(found, _CHANGEABLE) else found)
            else:
                self.state.constants[name] = plain
        return found

    def _look_up(self, name: str) -> Any:
        if name in self.objects:
            return self.objects[name]
        return look_up(self.env, name, self.attributes)

    def _borrow(self, name: str, item: Any) -> None:
        if self.fitting and name not in self.objects:
            self.objects[name] = item
            self.state.borrowed.append(name)

    def _check_not_borrowed(self, name: str) -> None:
        if name in self.state.borrowed:
            remedy = "Fit again with the value as a column" if "." in name else "Define it again"
            raise FormulaError(
                f"The formula uses your own {name}, which is not saved with the model. {remedy}."
            )

    def _chain(self, node: Node) -> Value:
        first, steps = node.chain()
        value = self.evaluate(first)
        for step in steps:
            right = self.evaluate(step.args[1])
            compares = step.value[0] in "<>" or step.value in operators.EQUALITIES
            memory = self.memory(step) if compares else {}
            with self.blaming(step):
                result = operators.binary(memory, step.value, value, right)
                if step.value in operators.ARITHMETIC:
                    self._note_undefined(step, result, [value, right])
            value = result
        return value

    def _note_undefined(self, node: Node, result: Value, inputs: Sequence[Value]) -> None:
        made = is_missing(result)
        if made.any() and made.shape in ((), self.frame.index.shape):
            for value in inputs:
                if value is not None and shape(value)[:1] in ((), made.shape):
                    made = made & ~is_missing(value)
            if made.any():
                self.undefined.append((node.text, made))

    def _call(self, node: Node) -> Value:
        name = node.value
        if node.column is not None:
            return self._name(node.column)
        documented = _documented_name(name)
        own = self._is_own(node)
        if documented in FUNCTIONS and (node.kind == "list" or not own):
            return self._documented(node, documented)
        if special_kind(node):
            raise Misuse(f"{name}() must be a term of its own, not part of an expression")
        owner, _, method = name.rpartition(".")
        if method in _METHODS and not own and (series := self.series(owner)) is not None:
            return self._method(node, method, (None, widened(series)))
        function = self._look_up(name)
        if callable(function):
            self._borrow(name, function)
            given = self._arguments(node)
            if transforms.is_stateful(function):
                function = self._stateful(node, function, given)
            return self._foreign(node, function, given)
        self._check_not_borrowed(name)
        if name in unsupported.ADVICE:
            raise Misuse(unsupported.ADVICE[name])
        only = " Only the documented functions can be used here." * (self.env is DOCUMENTED_ONLY)
        known = [*FUNCTIONS, "Surv", "terminal", *SPECIALS]
        raise FormulaError(unsupported.missing_function(documented, known) + only)

    def _is_own(self, call: Node) -> bool:
        """Whether the caller's own function hides a documented one."""
        if call.value in self.state.borrowed:
            return True
        function: Any = self.env.get(call.value) if self.fitting else None
        if not is_own_function(function):
            return False
        # `def tt(x, t)` is written for the model's tt=, and does not hide the term tt(x).
        return call.value != "tt" or function.__code__.co_argcount <= len(call.args)

    def _documented(self, node: Node, name: str) -> Value:
        check_memory(len(self.frame), sum(bool(arg.args) for arg in node.args))
        if name in ("as.numeric", "as.double"):
            conversions.check_units(node)
        contrast = contrast_argument(node) if name == "C" else None
        values = [
            self._contrast(argument, node) if argument is contrast else self.evaluate(argument)
            for argument in node.args
        ]
        keywords = [None] * len(values) if name == "c" else node.keywords
        with collect_warnings() as raised:
            result = call_as_r(FUNCTIONS[name], keywords, values, lambda: self.memory(node))
        self.doubts += [f"In {node.text}: {warning}" for warning in raised]
        if name in MATHEMATICAL:
            self._note_undefined(node, result, values)
        return result

    def _contrast(self, node: Node, call: Node) -> Contrast | None:
        """The second argument of ``C``. New data need no custom one: its matrix is kept."""
        memory = self.memory(call)
        if memory.get("custom"):
            return Contrast("custom", source=self._python_object(node) if self.fitting else None)
        if named := named_contrast(node, self.env if self.fitting else {}):
            return named
        if _is_documented_contrast(node) and not self._is_own(node):
            return self.evaluate(node)
        memory["custom"] = True
        return Contrast("custom", source=self._python_object(node))

    def _python_object(self, node: Node) -> Any:
        """A name, a list or a call as Python would evaluate it. Nothing of it is kept."""
        if node.kind == "list":
            return [self._python_object(item) for item in node.args]
        if node.kind not in ("name", "call"):
            return self._argument(node)
        found = self._look_up(node.value)
        if found is NOT_FOUND:
            found = engine_contrast(_documented_name(node.value))
        if found is None or (node.value in FUNCTIONS and not callable(found)):
            return self._argument(node)
        if node.kind == "name":
            return found
        given = list(zip(node.keywords, map(self._python_object, node.args), strict=True))
        return _run(node, lambda: call_as_python(found, given))

    def _stateful(
        self, node: Node, function: Callable[..., Any], given: Arguments
    ) -> Callable[..., Any]:
        """A transform of patsy's or formulaic's kind, held to what it learnt in the fit."""
        memory = self.memory(node)
        if self.fitting:
            self.objects[node.key] = _run(node, lambda: transforms.learn(function, given))
            memory["learnt"] = transforms.state_as_plain(self.objects[node.key])
        if node.key in self.objects:
            return transforms.with_state(function, self.objects[node.key])
        if "learnt" not in memory:  # Release 0.1 took it for a plain function.
            return function
        if memory["learnt"] is None:
            raise Misuse(
                "what it learnt is more than numbers and text, and was not saved. Fit again"
            )
        return transforms.with_state(function, transforms.state_from_plain(memory["learnt"]))

    def _method(self, node: Node, method: str, *owner: tuple[None, pd.Series]) -> Value:
        if self.env is DOCUMENTED_ONLY:
            raise Misuse("only the documented functions can be used here")
        given = [*owner, *self._arguments(node)]
        if method not in _METHODS or not isinstance(given[0][1], pd.Series):
            raise Misuse(f"a column's methods are {', '.join(sorted(_METHODS))}")
        return self._foreign(node, getattr(pd.Series, method), given)

    def _arguments(self, node: Node) -> Arguments:
        return list(zip(node.keywords, map(self._argument, node.args), strict=True))

    def _argument(self, node: Node) -> Any:
        """An argument for one of the caller's functions, as Python would have passed it."""
        if node.kind == "literal":
            return node.value
        if node.kind == "list":
            return [self._argument(item) for item in node.args]
        if (name := node.column) is None:
            return frames.to_python(self.evaluate(node), self.frame.index)
        if (series := self.series(name)) is not None:
            return widened(series)
        return _TYPES[name] if name in _TYPES else self._variable(name)

    def _foreign(self, node: Node, function: Callable[..., Any], given: Arguments) -> Value:
        """Call a function that is not ours. A summary of a whole column is remembered."""
        memory = self.memory(node)
        if "value" in memory:
            return recall(memory)
        invalid: list[str] = []
        with np.errstate(invalid="call", call=lambda kind, _: invalid.append(kind)):
            result = _run(node, lambda: call_as_python(function, given))
        value = frames.from_python(result)
        if shape(value)[:1] == (len(self.frame),):
            frames.check_aligned(result, self.frame, node.text)
            if self.fitting and (
                why := why_not_row_by_row(function, given, value, len(self.frame))
            ):
                memory.update(fingerprint=fingerprint(value), why=why)
        elif self.fitting:
            remember(memory, value)
            return recall(memory)
        if "fingerprint" in memory and memory["fingerprint"] != fingerprint(value):
            raise Misuse(f"{memory.get('why', DEPENDS_ON_OTHER_ROWS)}, {_NOT_BY_ROW}")
        if value is not None and (invalid or isinstance(function, np.ufunc)):
            inputs = [frames.from_series(arg) for _, arg in given if isinstance(arg, pd.Series)]
            self._note_undefined(node, value, inputs)
        return value


def evaluate_text(text: str, frame: pd.DataFrame, env: Mapping[str, Any]) -> Value:
    """The value in each row of an expression outside a formula, such as a subset's condition."""
    left, right = parse(text)
    if left is not None:
        raise FormulaError(f"{text} is a formula, where an expression is needed.")
    return Evaluator(frame, env, State(), {}, fitting=True).per_row(right)


def _run(node: Node, call: Callable[[], Any]) -> Any:
    """Run the caller's own code, and name the expression if that fails."""
    try:
        return call()
    except Exception as error:
        raise FormulaError(f"{node.text} failed: {type(error).__name__}: {error}") from error


def _documented_name(name: str) -> str:
    return re.sub(r"^patsy\.(contrasts\.)?", "", re.sub(r"^numpy\.", "np.", name))


def _is_documented_contrast(node: Node) -> bool:
    """Whether it is one of ours, without the arguments that only an engine's class takes."""
    if node.kind not in ("name", "call"):
        return node.kind == "literal" and node.value is None
    name = _documented_name(node.value)
    if name == "Poly" and node.args:
        return False
    takes_ours = set(node.keywords) <= {None, "n", "base", "reference", "ref", "omit"}
    return name in CONTRASTS and (takes_ours or not name.startswith("contr."))


def _text(what: Node | str) -> str:
    return what if isinstance(what, str) else what.text
