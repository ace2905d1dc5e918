"""Reading a Cox model's arguments: arrays in place of a formula, clusters and the covariance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.arrays import Ints, unmasked
from recsurv_sm.base.errors import DataError, check_choice, first_rows, refuse_rows
from recsurv_sm.base.options import check_options
from recsurv_sm.episodes.same_time import warn_about_design
from recsurv_sm.formula import Design, Groups, build_design, in_backticks
from recsurv_sm.formula.inputs.clusters import read_clusters

FIT_OPTIONS = ("groups", "cov_type", "cov_kwds", "start_params", "maxiter")


def covariate_frame(exog: Any, n_rows: int) -> pd.DataFrame:
    """Covariates given as an array, under their own names or statsmodels' x1, x2, ..."""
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
) -> Design:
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
    return design


def check_weights(design: Design) -> None:
    """Refuse a weight of 0 or less."""
    if (weights := design.extras.get("weights")) is not None and weights.min() <= 0:
        problem = "Weights must be above 0, and are not"
        refuse_rows(weights <= 0, design.index[design.rows], problem, "Leave those out.")


def row_labels(groups: Groups | None) -> Any:
    """Each row's label."""
    return None if groups is None else np.asarray(groups.labels)[groups.codes]


def read_groups(
    design: Design, frame: pd.DataFrame | None, groups: Any, cov_kwds: Mapping[str, Any] | None
) -> Groups | None:
    """Clusters given outside the formula: a column's name, or a value for each row."""
    check_options("cov_kwds", cov_kwds or {}, ("groups",))
    ways = [groups, (cov_kwds or {}).get("groups")]
    return read_clusters(ways, design.cluster is not None, frame, design.index, design.rows)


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
