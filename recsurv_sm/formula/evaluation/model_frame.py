"""A formula's variables for every row of a frame, with a record of what is missing and why."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, FormulaError, first_rows
from recsurv_sm.formula.evaluation.evaluator import Evaluator
from recsurv_sm.formula.functions.factors import add_na, crossed
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.inputs.dtypes import decoded
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan
from recsurv_sm.formula.language.values import (
    Factor,
    Misuse,
    Value,
    as_factor,
    flag,
    is_missing,
    numbers,
    vector,
)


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
        first_read = len(evaluator.read)
        evaluator.undefined = []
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
            value = self.add(node := only_argument(call))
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

    def clusters(self, plan: Plan) -> list[tuple[str, pd.Series]]:
        """The name and values of each way of clustering, from every ``cluster()``."""
        ways: dict[str, Node] = {}
        for call in plan.special("cluster"):
            if not call.args or set(call.keywords) - {None, "x"}:
                raise FormulaError(f"In {call.text}: write cluster(id), or cluster(a, b).")
            ways |= {node.key: node for node in call.args}
        return [(node.text, self.ids(node)) for node in ways.values()]


def only_argument(call: Node) -> Node:
    """The argument of a special that takes one."""
    if len(call.args) != 1 or call.keywords[0] not in (None, "x", "object"):
        raise FormulaError(f"In {call.text}: {call.value}() takes one argument.")
    return call.args[0]


def at_most_one(plan: Plan, kind: str, advice: str) -> Node | None:
    """The call of a special that a formula can have once."""
    calls = plan.special(kind)
    if len(calls) > 1:
        raise FormulaError(
            f"A formula can have one {kind}(), but this has {calls[0].text} and {calls[1].text}. "
            + advice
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
