"""Reading a Cox model's arguments: arrays in place of a formula, and PHReg's and R's names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.arrays import unmasked
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.episodes.deaths import check_deaths
from recsurv_sm.episodes.rows import overlapping_rows
from recsurv_sm.episodes.same_time import warn_about_design
from recsurv_sm.formula import (
    ALL_SPECIALS,
    Design,
    Groups,
    Surv,
    build_design,
    in_backticks,
    named_matrix,
    require_column,
)
from recsurv_sm.formula.inputs.frames import check_aligned
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import parse

FIT_OPTIONS = ("groups", "cov_type", "cov_kwds", "start_params", "maxiter")
R_NAMES = {
    "method": "ties",
    "cluster": "groups",
    "robust": "cov_type",
    "init": "start_params",
    "iter_max": "maxiter",
}


def covariate_frame(exog: Any, n_rows: int) -> pd.DataFrame:
    """Covariates given as an array, under their own names or statsmodels' x1, x2, ..."""
    exog = named_matrix(exog)
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, pd.DataFrame):
        return exog.set_axis([str(name) for name in exog.columns], axis=1)
    values = np.empty((n_rows, 0)) if exog is None else np.asarray(unmasked(exog))
    if values.ndim not in (1, 2):
        raise DataError(f"exog must have one or two dimensions, not {values.ndim}.")
    frame = pd.DataFrame(values).infer_objects()
    return frame.set_axis([f"x{j + 1}" for j in frame.columns], axis=1)


def design_from_arrays(
    endog: Any, exog: Any, vectors: Mapping[str, Any], theta: float | None, missing: str
) -> tuple[Design, pd.DataFrame]:
    """Write the formula that the arrays stand for, so that they are checked as a table is."""
    if np.ndim(endog) == 0:
        raise DataError("endog must be an array of times. For a formula, use from_formula.")
    given = {"endog": endog, **{name: v for name, v in vectors.items() if v is not None}}
    frame = covariate_frame(exog, len(endog))
    if "" in frame.columns:
        raise DataError("A column of exog has no name. Give it one.")
    terms = [in_backticks(name) for name in frame.columns]
    indexes = [v.index for v in (exog, *given.values()) if isinstance(v, pd.Series | pd.DataFrame)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The pandas arguments have different indexes, so their rows may not match.")
    frame, names = frame.reset_index(drop=True), {}
    for role, values in given.items():
        if np.shape(values) not in ((len(frame),), (len(frame), 1)):
            raise DataError(
                f"{role} must have one value for each of the {len(frame):,} rows of exog, but its "
                f"shape is {np.shape(values)}."
            )
        names[role] = _unused_name(frame, role)
        frame[names[role]] = pd.Series(np.ravel(values) if np.ndim(values) > 1 else values).array
    if indexes:
        frame.index = indexes[0]
    if theta is not None and "frailty" not in names:
        raise DataError("theta is the variance of the frailty: give frailty too.")
    terms += [f"{role}({names[role]})" for role in ("strata", "offset", "cluster") if role in names]
    if "frailty" in names:
        fixed = "" if theta is None else f", theta={checks.number('theta', theta, 0)!r}"
        terms.append(f"frailty({names['frailty']}{fixed})")
    response = ", ".join(names[role] for role in ("entry", "endog") if role in names)
    design = build_design(
        f"Surv({response}, {names.get('status', 'TRUE')}) ~ {' + '.join(terms) or 1}",
        frame,
        intercept=False,
        response="surv",
        missing=missing,
        env={},
        extras={"weights": names.get("weights")},
        warn_of_dropped=False,
    )
    warn_about_design(design)
    return design, frame


def with_phreg_arguments(
    formula: str, frame: pd.DataFrame, vectors: Mapping[str, Any]
) -> tuple[str, pd.DataFrame]:
    """The formula and table that PHReg's ``status``, ``entry``, ``strata`` and ``offset`` mean."""
    left, right = parse(formula)
    names = {}
    for role, values in vectors.items():
        if isinstance(values, str):
            require_column(frame, values, role)
            names[role] = parse(f"~ {in_backticks(values)}")[1].written
        elif values is not None:
            names[role] = _unused_name(frame, role)
            frame = frame.copy(deep=False)
            frame[names[role]] = for_each_row(values, frame, role)
    if left is None or _is_surv(left):
        if left is not None and (twice := names.keys() & {"status", "entry"}):
            raise DataError(f"{min(twice)}= is for a formula such as time ~ x, and not for Surv().")
        if left is None or not names:
            return formula, frame
        response = left.text
    else:
        if "status" not in names:
            warn(f"There is no status, so every {left.text} is taken to end in an event.")
        times = [names["entry"], left.written] if "entry" in names else [left.written]
        response = f"Surv({', '.join(times)}, {names.get('status', 'TRUE')})"
    terms = [f"{role}({names[role]})" for role in ("strata", "offset") if role in names]
    return f"{response} ~ {' + '.join([right.written, *terms])}", frame


def warn_of_another_order(formula: str, design: Design) -> None:
    """Warn if a formula in PHReg's style has its coefficients elsewhere than patsy puts them.

    patsy groups the terms by their numeric variables, and puts those with none first.
    """
    left, _ = parse(formula)
    if left is None or _is_surv(left):
        return
    blocks = design.spec.blocks
    numeric = [{key for key, coding in block.codings.items() if coding is None} for block in blocks]
    groups = [set(), *numeric]
    places = [groups.index(own) for own in numeric]
    if places != sorted(places):
        names = ", ".join(block.name for block in blocks)
        warn(
            f"The coefficients are in R's order ({names}), and PHReg with patsy has another. "
            "Refer to them by name, and not by position. A formula with Surv() gives no warning."
        )


def _is_surv(node: Node) -> bool:
    return node.bare.kind == "call" and node.bare.value == "Surv"


def check_has_surv(formula: str, data: Any) -> None:
    """Refuse a left side that only PHReg's way of calling allows, with the formula's own error."""
    left, _ = parse(formula)
    if left is not None and not _is_surv(left):
        build_design(formula, data, intercept=False, response="surv", specials=ALL_SPECIALS)


def _unused_name(frame: pd.DataFrame, name: str) -> str:
    while name in frame:
        name += "_"
    return name


def for_each_row(values: Any, frame: pd.DataFrame, name: str) -> Any:
    """One value, or one for each row, as an array with one for each row."""
    check_aligned(values, frame, name)
    if np.shape(values) not in ((), (len(frame),)):
        raise DataError(
            f"{name} needs one value, or one for each of the {len(frame):,} rows, but its shape "
            f"is {np.shape(values)}."
        )
    return np.broadcast_to(unmasked(values), len(frame))


def from_r_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options under our names, where R's ``coxph`` has others. Those that are None are left out."""
    ours = {name: value for name, value in options.items() if value is not None}
    if "eps" in ours:
        # Each fit already converges further than any tolerance that R is given in practice.
        checks.number("eps", ours.pop("eps"), 0)
    if "robust" in ours:
        check_choice("robust", ours["robust"], (True, False))
        ours["robust"] = "robust" if ours["robust"] else "nonrobust"
    for theirs, name in R_NAMES.items():
        if theirs in ours:
            if name in ours:
                raise DataError(f"{theirs} and {name} set the same thing: give one of them.")
            ours[name] = ours.pop(theirs)
    return ours


def check_terminal(design: Design, frame: pd.DataFrame) -> None:
    """Refuse a second death, or follow-up after a death, if the subjects are known."""
    subjects = known_subjects(design)
    if design.whole_terminal is None or subjects is None:
        return
    codes = np.full(len(design.index), -1)
    if subjects.name in frame:  # A death may stand on a row that was dropped.
        codes = subjects.labels.astype(object).get_indexer(pd.Index(frame[subjects.name], object))
    codes[design.rows] = subjects.codes
    assert isinstance(design.whole_response, Surv)
    check_deaths(design.whole_response, design.whole_terminal, codes, subjects.labels, design.index)


def known_subjects(design: Design) -> Groups | None:
    """The subjects, if named; or else groups whose rows never overlap, as a clinic's would."""
    if design.subject is not None:
        return design.subject
    groups = design.likely_subject
    assert isinstance(design.response, Surv)
    if groups is None or len(overlapping_rows(design.response, groups.codes)):
        return None
    return groups


def row_labels(groups: Groups | None) -> Any:
    """Each row's label."""
    return None if groups is None else np.asarray(groups.labels)[groups.codes]
