"""What to say of a function, or a kind of term, that a formula cannot have.

Where another model comes close, the advice says that it is another model.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from recsurv_sm.base.errors import FormulaError
from recsurv_sm.formula.language.syntax import Node

SEVERAL_FRAILTIES = (
    "For nested random effects write (1 | a/b), and for crossed ones (1 | a) + (1 | b)."
)
MULTI_STATE = "Multi-state models, with several kinds of event, are not supported."
RANDOM_SLOPES = "Random slopes are not supported. A random intercept is written (1 | g)."
_NOT_TAKEN = {
    "random": "normal random effects, and no frailty with df",
    "multiway": "second way of clustering",
    "pspline": "pspline(). ns(x, df = 4) is a spline without a penalty",
}
ADVICE = {
    "s": "mgcv's s() is not supported. pspline(x) is another penalised spline",
    "rcs": "rcs() is not supported. ns(x, knots = , Boundary.knots = ) spans the same curves",
    "Surv": "Surv() must be the whole left side of a survival model's formula",
    "cbind": "cbind() is not supported. A response is one column, and terms are joined with +",
    "i": "fixest's i() is not supported. Write factor(x) for levels, and I(x) for arithmetic",
    "strat": "rms's strat() is not supported. Write strata()",
    "ln": "ln() is not supported. The natural logarithm is log()",
    "logit": "logit() is not supported. Write qlogis()",
}
# Functions of R and its usual packages that are a letter away from ours, and are no slips.
_LOOKALIKES = {"asis", "atan2", "atanh", "cat", "col", "cor", "cosh", "cov", "cs", "cut2", "diff"}
_LOOKALIKES |= {"exp2", "expr", "formatC", "is.nan", "lag", "lo", "logb", "mad", "map", "plnorm"}
_LOOKALIKES |= {"pmvn", "pol", "polr", "polym", "qlnorm", "qqnorm", "sinh", "sink", "sort"}
_LOOKALIKES |= {"strataC", "sub", "Surv2", "sym", "vars"}


def refuse_special(text: str, kind: str) -> NoReturn:
    """Refuse a term that this model does not take, though another may."""
    what = _NOT_TAKEN.get(kind, f"{kind}()")
    raise FormulaError(f"{text} cannot be used in this formula: it takes no {what}.")


def missing_function(name: str, known: Iterable[str]) -> str:
    """The message for a function that is not there. Only a slip of the fingers gets a guess."""
    is_numpy = name.startswith("np.") and name[3:] in dir(np)
    if not (is_numpy or name in _LOOKALIKES):
        meant = [candidate for candidate in known if _is_slip(name, candidate)]
        meant = [same for same in meant if same.casefold() == name.casefold()] or meant
        if meant:
            return f"There is no function {name}(). Did you mean {' or '.join(map(repr, meant))}?"
    return f"The function {name}() is not supported. Make its value a column first."


def _is_slip(written: str, name: str) -> bool:
    """Whether they differ only in case, or by a later letter added, lost, changed or swapped."""
    if len(name) > 1 and written.casefold() == name.casefold():
        return True
    if len(name) < 3 or written[0] != name[0]:  # any short name is a letter away from c or ns
        return False
    pairs = enumerate(zip(written, name, strict=False))
    first = next((k for k, (a, b) in pairs if a != b), min(len(written), len(name)))
    a = written[first:]
    b = name[first:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a[:2][::-1] + a[2:] == b


def bar_advice(bar: Node) -> str:
    """What to write for ``x | g``, which is fixed effects to fixest and random ones to lme4."""
    left, group = bar.args
    if left.kind == "literal" and left.value == 1:
        return f"A random intercept is a term of its own, in parentheses: + (1 | {group.written})."
    if group.kind == "literal":
        return f"A formula has one part: leave out | {group.written}."
    if is_in_parentheses(bar):
        return RANDOM_SLOPES
    name = group.written if group.column is not None else "g"
    return (
        f"For fixed effects, write + factor({name}) in place of | {name}; in a Cox model, "
        f"+ strata({name}) gives each group its own baseline hazard, and + (1 | {name}) a random "
        "intercept. Formulas of two parts are not supported."
    )


def is_in_parentheses(node: Node) -> bool:
    """Whether an opening parenthesis comes just before it."""
    return bool(node.span[0]) and node.tokens[node.span[0] - 1][:2] == ("symbol", "(")
