"""What to say of a function, or a kind of term, that a formula cannot have.

Where another model comes close, the advice says that it is another model.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from recsurv_sm.formula.language.syntax import Node

OTHER_FRAILTY = "only the gamma frailty is supported. frailty(id) fits that, which is another model"
ONE_FRAILTY = "Nested and crossed random effects are not supported: a model has one frailty."
ONE_WAY = "Two-way clustering is not supported. If one is nested in the other, name the outer one."
_PENALISED = "penalised splines are not supported. ns(x, df = 4) is a spline without a penalty"
ADVICE = {
    "tt": (
        "tt() is not supported. For an effect that changes in steps, split the rows at chosen "
        "times, and write strata(period):x"
    ),
    **dict.fromkeys(["pspline", "s"], _PENALISED),
    "rcs": "rcs() is not supported. ns(x, knots = , Boundary.knots = ) spans the same curves",
    "nsk": "nsk() is not supported. ns() with the same knots and boundary spans the same curves",
    "ridge": "ridge penalties are not supported",
    **dict.fromkeys(["frailty.gaussian", "frailty.t"], OTHER_FRAILTY),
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
_LOOKALIKES |= {"pmvn", "pol", "polr", "polym", "qlnorm", "qqnorm", "rep", "sinh", "sink", "sort"}
_LOOKALIKES |= {"strataC", "sub", "Surv2", "sym", "vars"}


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
    a, b = written[first:], name[first:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a[:2][::-1] + a[2:] == b


def bar_advice(bar: Node) -> str:
    """What to write for ``x | g``, which is fixed effects to fixest and random ones to lme4."""
    left, group = bar.args
    if left.kind == "literal" and left.value == 1:
        return _random_intercept_advice(group)
    if group.kind == "literal":
        return f"A formula has one part: leave out | {group.written}."
    if bar.span[0] and bar.tokens[bar.span[0] - 1][:2] == ("symbol", "("):
        return "Random slopes are not supported."
    name = group.written if group.column is not None else "g"
    return (
        f"For fixed effects, write + factor({name}) in place of | {name}; in a Cox model, "
        f"+ strata({name}) gives each group its own baseline hazard. Random effects written with "
        "|, and formulas of two parts, are not supported."
    )


def _random_intercept_advice(group: Node) -> str:
    group = group.bare
    if group.kind == "binary" and group.value == ":":
        ids = f"interaction({', '.join(part.written for part in group.operands(':'))})"
    elif group.kind == "binary":
        return ONE_FRAILTY
    else:
        ids = group.written
    return (
        f"Normal random effects are not supported. In a Cox model, write frailty({ids}) for a "
        "gamma frailty, which is a similar model but not the same."
    )
