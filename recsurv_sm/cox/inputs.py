"""Reading a Cox model's arguments: arrays in place of a formula, clusters and the covariance."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import DataError, check_choice, did_you_mean, first_rows
from recsurv_sm.formula import Design, Groups, build_design, make_groups, require_column

MODEL_OPTIONS = ("ties", "weights", "missing", "engine", "timefix", "env")
FIT_OPTIONS = ("groups", "cov_type", "cov_kwds", "start_params", "maxiter")
_FROM_R = {
    "robust": 'Write cluster(id) in the formula, or pass cov_type="cluster" or "HC0".',
    "cluster": "Write cluster(id) in the formula, or pass groups=.",
    "subset": "Select the rows first, as in data[data.age > 50].",
    "method": "Pass ties=.",
    "init": "Pass start_params=.",
    "na_action": "Pass missing=.",
}


def check_options(function: str, given: Collection[str], known: Collection[str]) -> None:
    """Refuse an unknown keyword argument, saying what stands for it here."""
    for name in given:
        if name not in known:
            advice = f" {_FROM_R[name]}" if name in _FROM_R else did_you_mean(name, known)
            raise TypeError(f"{function}() has no argument {name!r}.{advice}")


def covariate_frame(exog: Any, n_rows: int) -> pd.DataFrame:
    """Covariates given as an array, under their own names or statsmodels' x1, x2, ..."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, pd.DataFrame):
        return exog.set_axis([str(name) for name in exog.columns], axis=1)
    values = np.empty((n_rows, 0)) if exog is None else np.asarray(exog)
    if values.ndim not in (1, 2):
        raise DataError(f"exog must have one or two dimensions, not {values.ndim}.")
    frame = pd.DataFrame(values).infer_objects()
    return frame.set_axis([f"x{j + 1}" for j in frame.columns], axis=1)


def design_from_arrays(
    endog: Any, exog: Any, vectors: Mapping[str, Any], theta: float | None, missing: str
) -> Design:
    """Write the formula that the arrays stand for, so that they are checked as a table is."""
    given = {"endog": endog, **{name: v for name, v in vectors.items() if v is not None}}
    frame = covariate_frame(exog, len(endog))
    terms = [f"`{name}`" for name in frame.columns]
    if any("`" in name for name in frame.columns):
        raise DataError("The name of a column of exog holds a backtick. Rename that column.")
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
        names[role] = role
        while names[role] in frame:
            names[role] += "_"
        frame[names[role]] = pd.Series(np.ravel(values) if np.ndim(values) > 1 else values).array
    if indexes:
        frame.index = indexes[0]
    if theta is not None and "frailty" not in names:
        raise DataError("theta is the variance of the frailty: give frailty too.")
    terms += [f"{role}({names[role]})" for role in ("strata", "offset", "cluster") if role in names]
    if "frailty" in names:
        fixed = "" if theta is None else f", theta={float(theta)!r}"
        terms.append(f"frailty({names['frailty']}{fixed})")
    response = ", ".join(names[role] for role in ("entry", "endog") if role in names)
    return build_design(
        f"Surv({response}, {names.get('status', 'TRUE')}) ~ {' + '.join(terms) or 1}",
        frame,
        intercept=False,
        response="surv",
        missing=missing,
        env={},
        extras={"weights": names.get("weights")},
    )


def row_labels(groups: Groups | None) -> Any:
    """Each row's label."""
    return None if groups is None else np.asarray(groups.labels)[groups.codes]


def read_groups(
    design: Design, frame: pd.DataFrame | None, groups: Any, cov_kwds: Mapping[str, Any] | None
) -> Groups | None:
    """Clusters given outside the formula: a column's name, or a value for each row."""
    check_options("cov_kwds", cov_kwds or {}, ("groups",))
    given = [value for value in (groups, (cov_kwds or {}).get("groups")) if value is not None]
    if not given:
        return None
    if len(given) > 1 or design.cluster is not None:
        raise DataError("Clusters are given twice: use one of cluster(), groups and cov_kwds.")
    values, name = given[0], "groups"
    if isinstance(values, str):
        if frame is None:
            raise DataError("A model made from arrays has no columns: give groups as an array.")
        values, name = require_column(frame, values, "groups"), values
    if np.shape(values) not in ((len(design.index),), (len(design.rows),)):
        raise DataError(
            f"groups must have one value for each of the {len(design.index):,} rows, but its shape "
            f"is {np.shape(values)}."
        )
    whole = len(values) == len(design.index)
    index = design.index if whole else design.index[design.rows]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        raise DataError("groups has another index than the data, so their rows may not match.")
    used = pd.Series(values).iloc[design.rows if whole else slice(None)]
    if used.isna().any():
        rows = first_rows(design.index[design.rows[used.isna().to_numpy()]])
        raise DataError(
            f"{name} is missing in {rows}. Write cluster(...) in the formula to drop them."
        )
    return make_groups(name, used)


def choose_cov_type(design: Design, cov_type: str | None) -> str:
    """The default covariance, or the one asked for if the model allows it."""
    weights = design.extras.get("weights")
    if cov_type is None:
        if design.cluster is not None:
            return "cluster"
        fractional = weights is not None and bool((weights != np.round(weights)).any())
        return "HC0" if fractional and design.frailty is None else "nonrobust"
    check_choice("cov_type", cov_type, ("nonrobust", "cluster", "HC0", "estimated_theta"))
    if cov_type == "cluster" and design.cluster is None and design.frailty is None:
        raise DataError('cov_type="cluster" needs cluster(id) in the formula, or groups.')
    if cov_type == "HC0" and design.frailty is not None:
        raise DataError('Rows that share a frailty are not independent: use cov_type="cluster".')
    if cov_type == "estimated_theta" and (
        design.frailty is None or design.frailty_theta is not None
    ):
        raise DataError('cov_type="estimated_theta" needs a frailty whose theta is estimated.')
    return cov_type


def sandwich_clusters(design: Design, cov_type: str) -> Ints | None:
    """Each row's cluster in a robust covariance; None for a model-based one."""
    if cov_type == "HC0":
        return np.arange(len(design.rows))
    if cov_type != "cluster":
        return None
    cluster, frailty = design.cluster or design.frailty, design.frailty
    assert cluster is not None
    if len(cluster.labels) < 2:
        raise DataError(
            f"Robust standard errors need several clusters, and {cluster.name} has one."
        )
    if frailty is not None:
        of_group = np.zeros(len(frailty.labels), cluster.codes.dtype)
        of_group[frailty.codes] = cluster.codes
        split = np.unique(frailty.codes[of_group[frailty.codes] != cluster.codes])
        if split.size:
            raise DataError(
                f"Rows that share a frailty must be in one cluster, but {cluster.name} changes "
                f"within {frailty.name} ({first_rows(frailty.labels[split], 'group')})."
            )
    return cluster.codes
