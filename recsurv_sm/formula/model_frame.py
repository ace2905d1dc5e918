"""A formula's variables for every row of a frame, with a record of what is missing and why."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, FormulaError, first_rows
from recsurv_sm.formula.functions.factors import add_na, crossed
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.inputs.dtypes import decoded
from recsurv_sm.formula.language.calls import match_arguments
from recsurv_sm.formula.language.evaluate import Evaluator
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan
from recsurv_sm.formula.language.unsupported import ONE_FRAILTY, ONE_WAY, OTHER_FRAILTY
from recsurv_sm.formula.language.values import (
    Factor,
    Misuse,
    Value,
    as_factor,
    flag,
    is_missing,
    number,
    numbers,
    shape,
    string,
    vector,
)

# How R searches for theta and stores the frailties does not change the model.
_FRAILTY_ARGUMENTS = ["x", "distribution", "sparse", "theta", "eps", "method", "df"]


@dataclass(frozen=True)
class Stratifier:
    """One argument of ``strata()``."""

    name: str
    factor: Factor
    meaning: tuple[str, bool]
    """The expression, and whether missing is a level: two that share a name may differ in these."""


def stratum_factor(parts: Iterable[Stratifier]) -> Factor:
    """The combinations that occur, labelled as ``sex=F, k=2``."""
    distinct = {(part.name, part.meaning): part.factor for part in parts}
    prefixes = [f"{name}=" for name, _ in distinct]
    return crossed(
        list(distinct.values()), lambda levels: ", ".join(map(str.__add__, prefixes, levels))
    )


class ModelFrame:
    """Evaluates variables one by one, and gathers the reasons for which rows cannot be used."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.missing: dict[str, Bools] = {}
        """Rows with missing values, under the column or expression that lacks them."""
        self.invalid: list[tuple[str, Bools]] = []
        """Rows with infinite or undefined values, which are an error unless they are dropped."""

    def note_missing(self, name: str, rows: Bools) -> None:
        """Record some rows as missing in ``name``."""
        if rows.any():
            self.missing[name] = self.missing.get(name, False) | rows

    def add(self, node: Node) -> Value:
        """Evaluate a variable, and trace its missing values to their source."""
        evaluator = self.evaluator
        first_read, evaluator.undefined = len(evaluator.read), []
        value = evaluator.per_row(node)
        unexplained = is_missing(value)
        if not unexplained.any():
            return value
        for name in dict.fromkeys(evaluator.read[first_read:]):
            absent = np.asarray(frames.require_column(evaluator.frame, name, "formula").isna())
            self.note_missing(name, unexplained & absent)
            unexplained = unexplained & ~absent
        for step, rows in evaluator.undefined:
            self.invalid.append((f"{step} is undefined (NaN)", unexplained & rows))
            unexplained = unexplained & ~rows
        self.note_missing(node.text, unexplained)
        return value

    def add_numbers(self, node: Node, value: Value) -> Floats:
        """A variable's value as numbers, which must be finite."""
        with self.evaluator.blaming(node):
            values = numbers(value)
        infinite = np.isinf(values)
        if infinite.any():
            rows = np.asarray(infinite.reshape(len(infinite), -1).any(axis=1))
            self.invalid.append((f"{node.text} is infinite", rows))
        return values

    def check_valid(self, used: Bools) -> None:
        """Refuse infinite and undefined values in the rows that are used."""
        for problem, rows in self.invalid:
            if (rows & used).any():
                raise DataError(
                    f"{problem} in {first_rows(self.evaluator.frame.index[rows & used])}. "
                    "Correct the data, or change the term so that it is finite there."
                )

    def offset(self, plan: Plan) -> Floats | None:
        """The sum of the formula's offsets."""
        total = None
        for call in plan.special("offset"):
            value = self.add(node := _only_argument(call))
            with self.evaluator.blaming(call):
                part = self.add_numbers(node, vector(value))
                total = part.copy() if total is None else total + part
        return total

    def stratifiers(self, call: Node) -> list[Stratifier]:
        """The arguments of one ``strata()``."""
        given = list(zip(call.keywords, call.args, strict=True))
        options = {k: arg for k, arg in given if k in ("na.group", "shortlabel", "sep")}
        parts = []
        with self.evaluator.blaming(call):
            keep_missing = "na.group" in options and flag(
                self.evaluator.evaluate(options["na.group"]), "na.group"
            )
            for keyword, node in given:
                if keyword not in options:
                    value = self.evaluator.per_row(node) if keep_missing else self.add(node)
                    if isinstance(value, np.ndarray):
                        self.add_numbers(node, value)
                    factor = add_na(value) if keep_missing else as_factor(value)
                    parts.append(Stratifier(keyword or node.text, factor, (node.key, keep_missing)))
            if not parts:
                raise Misuse("name at least one column")
        return parts

    def ids(self, node: Node) -> pd.Series:
        """Each row's cluster or frailty group. A column's values are left as they are."""
        series = None if node.column is None else self.evaluator.series(node.column)
        if series is None:
            value = self.add(node)
            with self.evaluator.blaming(node):
                return frames.to_python(vector(value), self.evaluator.frame.index)
        series = decoded(series)
        self.note_missing(node.text, pd.isna(series.array))
        return series

    def cluster(self, plan: Plan) -> tuple[str, pd.Series] | None:
        """The name and values of the formula's ``cluster()``."""
        call = _at_most_one(plan, "cluster")
        return None if call is None else ((node := _only_argument(call)).text, self.ids(node))

    def frailty(self, plan: Plan) -> tuple[tuple[str, pd.Series] | None, float | None]:
        """The name and values of the formula's ``frailty()``, and its variance if that is fixed."""
        call = _at_most_one(plan, "frailty")
        if call is None:
            return None, None
        with self.evaluator.blaming(call):
            n_positional = 2 if call.value == "frailty" else 1
            given, rest = match_arguments(
                _FRAILTY_ARGUMENTS, n_positional, call.keywords, call.args
            )
            if rest or "x" not in given:
                raise Misuse("write frailty(id) or frailty(id, theta = 0.5)")
            node = given.pop("x")
            if "distribution" in given and shape(self.evaluator.evaluate(given["distribution"])):
                raise Misuse(f"the second argument is a distribution. {ONE_FRAILTY}".rstrip("."))
            theta = _frailty_theta({name: self.evaluator.evaluate(a) for name, a in given.items()})
        return (node.text, self.ids(node)), theta


def _frailty_theta(options: dict[str, Value]) -> float | None:
    if string(options.get("distribution", "gamma"), "distribution") != "gamma":
        raise Misuse(OTHER_FRAILTY)
    method = string(options.get("method", "em"), "method")
    if "df" in options or method not in ("em", "fixed"):
        raise Misuse("theta is estimated by maximum likelihood, or fixed with theta = ")
    if options.get("theta") is None and method == "em":
        return None
    theta = number(options.get("theta"), "theta")
    if not 0 <= theta < np.inf:
        raise Misuse("theta is a variance, so it must be finite and not negative")
    return theta


def _only_argument(call: Node) -> Node:
    if len(call.args) != 1 or call.keywords[0] not in (None, "x", "object"):
        hint = f" {ONE_WAY}" if call.value == "cluster" and len(call.args) > 1 else ""
        raise FormulaError(f"In {call.text}: {call.value}() takes one argument.{hint}")
    return call.args[0]


def _at_most_one(plan: Plan, kind: str) -> Node | None:
    calls = plan.special(kind)
    if len(calls) > 1:
        raise FormulaError(
            f"A formula can have one {kind}(), but this has {calls[0].text} and {calls[1].text}. "
            + (ONE_WAY if kind == "cluster" else ONE_FRAILTY)
        )
    return calls[0] if calls else None


def interacting_strata(plan: Plan, strata: dict[str, list[Stratifier]]) -> dict[str, Factor]:
    """The factor of each ``strata()`` that is part of an interaction."""
    used = {key for term in plan.column_terms for key in term}
    return {
        key: parts[0].factor if len(parts) == 1 else stratum_factor(parts)
        for key, parts in strata.items()
        if key in used
    }
