"""Random intercepts: ``frailty(id)``, ``(1 | id)`` and ``(1 | center/id)``."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, get_args

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula.evaluation.model_frame import ModelFrame
from recsurv_sm.formula.functions.calls import match_arguments
from recsurv_sm.formula.functions.factors import crossed
from recsurv_sm.formula.inputs import frames
from recsurv_sm.formula.inputs.dtypes import OBJECT
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import Plan, special_kind
from recsurv_sm.formula.language.unsupported import SEVERAL_FRAILTIES, refuse_special
from recsurv_sm.formula.language.values import Misuse, Value, as_factor, number, shape, string
from recsurv_sm.formula.parts import FrailtyName, RandomTerm

# R's `sparse` and `eps` say how it stores the frailties and searches, and do not change the model.
_FRAILTY_ARGUMENTS = ["x", "distribution", "sparse", "theta", "eps", "method", "df"]
_DISTRIBUTIONS: tuple[FrailtyName, ...] = get_args(FrailtyName)


@dataclass(frozen=True)
class RandomIds:
    """A random term as it is written, with the group of every row of the frame."""

    text: str
    name: str
    ids: pd.Series
    distribution: FrailtyName = "gaussian"
    theta: float | None = None
    df: float | None = None


def read_random_terms(model: ModelFrame, plan: Plan) -> list[RandomIds]:
    """The formula's random terms as they are written, and nested ones from the inside out."""
    found = []
    for node in plan.variables.values():
        if special_kind(node) == "frailty":
            found.append(_frailty(model, node))
        elif special_kind(node) == "random":
            found += _intercepts(model, node)
    return found


def check_random_terms(terms: Sequence[RandomIds], specials: Collection[str]) -> None:
    """Refuse two gamma frailties, and more than one plain gamma unless the model takes more."""
    gammas = [term.text for term in terms if term.distribution == "gamma"]
    if len(gammas) > 1:
        raise FormulaError(
            f"A formula can have one gamma frailty, but this has {gammas[0]} and {gammas[1]}. "
            + SEVERAL_FRAILTIES
        )
    for term in terms:
        if "random" not in specials and (term.distribution != "gamma" or term.df is not None):
            refuse_special(term.text, "random")


def group_random_terms(terms: Sequence[RandomIds], rows: Any) -> list[RandomTerm]:
    """The terms on the rows that are used."""
    grouped = []
    for term in terms:
        groups = frames.make_groups(term.name, term.ids.iloc[rows])
        if term.df is not None and term.df >= len(groups.labels) - 1:
            raise DataError(
                f"In {term.text}, df must be below {len(groups.labels) - 1:,}, which is one less "
                "than the number of groups."
            )
        grouped.append(RandomTerm(groups, term.distribution, term.theta, term.df))
    for first, second in combinations([term.groups for term in grouped], 2):
        partner = np.zeros(len(first.labels), dtype=np.intp)
        partner[first.codes] = second.codes
        if len(first.labels) == len(second.labels) and (partner[first.codes] == second.codes).all():
            raise DataError(
                f"The random terms for {first.name} and {second.name} have the same groups, so "
                "their variances cannot be told apart. Keep one of them."
            )
    return grouped


def _intercepts(model: ModelFrame, bar: Node) -> list[RandomIds]:
    """``(1 | a/b)`` is an intercept for each pair of a and b, and one for each a."""
    text = f"({bar.text})"
    levels = bar.args[1].operands("/")
    terms = []
    for depth in range(len(levels), 0, -1):
        parts = [part for level in levels[:depth] for part in level.operands(":")]
        if any(part.kind not in ("name", "call") for part in parts):
            raise FormulaError(f"In {text}, name the groups after the bar. {SEVERAL_FRAILTIES}")
        name = "/".join(level.text for level in levels[:depth])
        ids = model.ids(parts[0]) if len(parts) == 1 else _combined_ids(model, parts, bar)
        terms.append(RandomIds(text, name, ids))
    return terms


def _combined_ids(model: ModelFrame, parts: Sequence[Node], bar: Node) -> pd.Series:
    """Each row's combination, written as ``Amsterdam/32``."""
    with model.evaluator.blaming(bar):
        factor = crossed([as_factor(model.add(part)) for part in parts], "/".join)
    ids = pd.Categorical.from_codes(factor.codes, pd.Index(factor.levels, dtype=OBJECT))
    return pd.Series(ids, index=model.evaluator.frame.index)


def _frailty(model: ModelFrame, call: Node) -> RandomIds:
    evaluator = model.evaluator
    suffix = call.value.partition(".")[2]
    with evaluator.blaming(call):
        n_positional = 1 if suffix else 2
        given, rest = match_arguments(_FRAILTY_ARGUMENTS, n_positional, call.keywords, call.args)
        if rest or "x" not in given:
            raise Misuse("write frailty(id) or frailty(id, theta = 0.5)")
        node = given.pop("x")
        options = {name: evaluator.evaluate(argument) for name, argument in given.items()}
        distribution = _distribution(options.get("distribution", suffix or "gamma"))
        if suffix and distribution != suffix:
            raise Misuse("two distributions are named")
        theta, df = _theta_and_df(options)
    return RandomIds(call.text, node.text, model.ids(node), distribution, theta, df)


def _distribution(given: Value) -> FrailtyName:
    """As in R, the beginning of a name will do."""
    if shape(given):
        raise Misuse(f"the second argument is a distribution. {SEVERAL_FRAILTIES}".rstrip("."))
    name = string(given, "distribution")
    matches = [known for known in _DISTRIBUTIONS if known.startswith(name)]
    if len(matches) != 1:
        choices = " or ".join(f'"{known}"' for known in _DISTRIBUTIONS)
        raise Misuse(f'the distribution must be {choices}, not "{name}"')
    return matches[0]


def _theta_and_df(options: dict[str, Value]) -> tuple[float | None, float | None]:
    method = string(options.get("method", "em"), "method")
    if method not in ("em", "fixed", "df"):
        raise Misuse("theta is estimated by maximum likelihood, or set with theta = or df = ")
    has_theta = options.get("theta") is not None or method == "fixed"
    has_df = options.get("df") is not None or method == "df"
    if has_theta and has_df:
        raise Misuse("give theta or df, not both")
    if has_theta:
        theta = number(options.get("theta"), "theta")
        if not 0 <= theta < np.inf:
            raise Misuse("theta is a variance, so it must be finite and not negative")
        return theta, None
    if has_df:
        df = number(options.get("df"), "df")
        if not df > 0:
            raise Misuse("df must be above 0. Leave it out to estimate theta")
        return None, df
    return None, None
