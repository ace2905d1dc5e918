"""What a ``tt(x)`` term is at each time: R's ranks, an expression in x and t, or a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import DesignSpec, PenalisedColumns, build_design
from recsurv_sm.formula.language.syntax import Node, parse_formula
from recsurv_sm.formula.parts import TimeTerm

OneTransform: TypeAlias = str | Callable[..., Any] | None
TimeFunctions: TypeAlias = OneTransform | Sequence[OneTransform] | Mapping[str, OneTransform]

# These learn nothing from the data, so any few values of x and t serve to set them up.
_PLAIN_FUNCTIONS = {"I", "abs", "cbind", "exp", "ifelse", "log", "log10", "log1p", "log2", "pmax"}
_PLAIN_FUNCTIONS |= {"pmin", "sqrt"}


@dataclass(frozen=True)
class Members:
    """Rows at the event times at which they are at risk, with an entry for each such pair."""

    rows: Ints
    times: Floats
    risk_sets: Ints
    weights: Floats | None = None


@stored("time_transform", "term kind suffixes expression spec penalised", not_stored="function")
@dataclass(frozen=True)
class TimeTransform:
    """The columns that one ``tt()`` term stands for."""

    term: TimeTerm
    kind: Literal["rank", "expression", "function"]
    suffixes: tuple[str, ...] = ("",)
    """What each column adds to the term's name."""
    expression: str | None = None
    spec: DesignSpec | None = None
    penalised: tuple[PenalisedColumns, ...] = ()
    function: Callable[..., Any] | None = None

    def evaluate(self, x: Floats, members: Members) -> Floats:
        """The columns, given x for each of the members."""
        if self.kind == "rank":
            by_set = pd.Series(x).groupby(members.risk_sets)
            rank = by_set.rank().to_numpy()
            return ((rank - 0.5) / (by_set.transform("size").to_numpy() + 0.5 - rank))[:, None]
        if self.spec is not None:
            return _blaming(self.term, self.spec.encode, {"x": x, "t": members.times}).exog
        if self.function is None:
            raise DataError(
                f"The function for {self.term.name} was not saved with the result. Fit the model "
                'again, or give it as an expression, such as tt="x * log(t)", which is saved.'
            )
        return _call(self.term, self.function, x, members).to_numpy(float)

    def at(self, x: Floats, times: Floats) -> Floats:
        """The columns for values of x and t that belong to no risk set."""
        if self.kind == "rank" or _risk_set_arguments(self.function):
            raise DataError(
                f"{self.term.name} depends on who else is at risk, so it has no value for a new "
                'row. To predict, fit with a transform of x and t alone, as in tt="x * log(t)".'
            )
        known = ~np.isnan(x + times)
        values = np.full((len(x), len(self.suffixes)), np.nan)
        if not known.any():
            return values
        x = x[known]
        times = times[known]
        values[known] = self.evaluate_alone(x, times)
        if self.kind == "function":
            among_others = self.evaluate_alone(
                np.append(x, x[0] + 1), np.append(times, times[0] + 1)
            )
            if not np.allclose(among_others[:-1], values[known], rtol=1e-9, atol=0):
                raise DataError(
                    f"The function for {self.term.name} gives a row a value that depends on the "
                    "other rows, so it cannot predict. Fix its centres or knots, or write it as an "
                    "expression, which remembers them."
                )
        return values

    def evaluate_alone(self, x: Floats, times: Floats) -> Floats:
        """`evaluate`, with each entry in a risk set of its own."""
        return self.evaluate(x, Members(np.arange(len(x)), times, np.arange(len(x))))

    @property
    def is_written_as_product(self) -> bool:
        """Whether it is an expression in x alone times one in t alone."""
        return self.expression is not None and _is_product(_parse(self.expression))

    @property
    def may_be_product(self) -> bool:
        """Whether it is one plain column that depends on nothing but x and t."""
        if self.kind == "function":
            return len(self.suffixes) == 1 and not _risk_set_arguments(self.function)
        return len(self.suffixes) == 1 and self.is_written_as_product


def read_transforms(
    tt: TimeFunctions,
    terms: Sequence[TimeTerm],
    exog: Floats,
    events: Members,
    everyone: Callable[[], Members],
    env: Mapping[str, Any],
) -> tuple[TimeTransform, ...]:
    """Check the argument ``tt``. Knots and the like are set, as in R, by ``everyone`` at risk."""
    transforms = []
    for term, given in zip(terms, _one_for_each(tt, terms), strict=True):
        x = exog[:, term.column]
        if given is None:
            transforms.append(TimeTransform(term, "rank"))
        elif isinstance(given, str):
            members = events if _is_plain(_parse(given)) else everyone()
            transforms.append(_from_expression(term, given, x[members.rows], members.times, env))
        elif callable(given):
            labels = _call(term, given, x[events.rows], events).columns
            suffixes = ("",) if len(labels) == 1 else tuple(f"[{label}]" for label in labels)
            transforms.append(TimeTransform(term, "function", suffixes, function=given))
        else:
            raise DataError(
                f'tt must be an expression such as "x * log(t)" or a function, not {given!r}.'
            )
    return tuple(transforms)


def _one_for_each(tt: TimeFunctions, terms: Sequence[TimeTerm]) -> list[Any]:
    if tt is not None and not terms:
        raise DataError("tt= is the transform of the formula's tt() terms, and it has none.")
    if isinstance(tt, Mapping):
        by_term = {key if key.startswith("tt(") else f"tt({key})": tt[key] for key in tt}
        names = [term.name for term in terms]
        if set(by_term) != set(names):
            raise DataError(f"tt needs one entry for each of {', '.join(names)}.")
        return [by_term[name] for name in names]
    given = list(tt) if isinstance(tt, list | tuple) else [tt]
    if len(given) not in (1, len(terms)):
        raise DataError(f"tt has {len(given)} transforms for {len(terms)} tt() terms.")
    return given if len(given) == len(terms) else given * len(terms)


def _parse(expression: str) -> Node:
    return parse_formula(f"~ I({expression})")[1].args[0].bare


def _is_plain(node: Node) -> bool:
    if node.kind in ("call", "method") and node.value.removeprefix("np.") not in _PLAIN_FUNCTIONS:
        return False
    return all(map(_is_plain, node.args))


def _names(node: Node) -> set[str]:
    own = {node.value} if node.kind == "name" else set()
    return own.union(*map(_names, node.args))


def _is_product(node: Node) -> bool:
    node = node.bare
    if not _names(node) >= {"x", "t"}:
        return True
    multiplies = node.kind == "binary" and node.value in ("*", "/")
    negates = node.kind == "unary" and node.value == "-"
    return (multiplies or negates) and all(map(_is_product, node.args))


def _from_expression(
    term: TimeTerm, expression: str, x: Floats, times: Floats, env: Mapping[str, Any]
) -> TimeTransform:
    node = _parse(expression)
    if "x" not in _names(node):
        raise FormulaError(
            f"tt={expression!r} does not use x. Write it in x, which stands for the variable of "
            f'{term.name}, and t for the time, as in "x * log(t)".'
        )
    function = node.value if node.kind == "call" else None
    if function in ("pspline", "ridge"):
        right = node.text
    else:
        parts = node.args if function == "cbind" else [node]
        right = " + ".join(f"I(1 * ({part.text}))" for part in parts)
    design = _blaming(
        term,
        build_design,
        f"~ {right}",
        {"x": x, "t": times},
        intercept=False,
        response="none",
        missing="raise",
        env=env,
        specials=("pspline", "ridge"),
        warn_of_dropped=False,
    )
    width = design.exog.shape[1]
    labels: Sequence[str | None] = [None] * width
    if function == "cbind" and len(node.args) == width:
        labels = node.keywords
    suffixes = tuple(f"[{label or k}]" for k, label in enumerate(labels)) if width > 1 else ("",)
    return TimeTransform(
        term, "expression", suffixes, expression, design.spec, design.penalised_columns
    )


def _blaming(term: TimeTerm, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    try:
        return function(*args, **options)
    except (DataError, FormulaError) as error:
        raise type(error)(
            f"The transform of {term.name} failed, on a table of x and of event times t that may "
            f"include 0: {error}"
        ) from None


def _risk_set_arguments(function: Callable[..., Any] | None) -> set[str]:
    """Which of R's further arguments a function names."""
    try:
        parameters = inspect.signature(function).parameters  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return set()
    return {"riskset", "weights"} & set(parameters)


def _call(
    term: TimeTerm, function: Callable[..., Any], x: Floats, members: Members
) -> pd.DataFrame:
    weights = np.ones(len(x)) if members.weights is None else members.weights
    known = {"riskset": members.risk_sets, "weights": weights}
    further = {name: known[name].copy() for name in _risk_set_arguments(function)}
    with np.errstate(all="ignore"):
        found = function(x.copy(), members.times.copy(), **further)
    is_table = isinstance(found, Mapping) or np.ndim(found) in (1, 2)
    values = pd.DataFrame(found) if is_table else pd.DataFrame()
    if len(values) != len(x) or not all(map(pd.api.types.is_numeric_dtype, values.dtypes)):
        raise DataError(
            f"The function for {term.name} must take arrays x and t, and give a number or a row "
            "of numbers for each of their entries."
        )
    if not (finite := np.isfinite(values.to_numpy(float)).all(axis=1)).all():
        first = finite.argmin()
        raise DataError(
            f"The function for {term.name} is not finite at x = {x[first]:g} and "
            f"t = {members.times[first]:g}."
        )
    return values
