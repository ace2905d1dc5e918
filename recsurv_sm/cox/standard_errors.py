"""Which standard errors a Cox model has, through the options that all models share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.solver.estimates import CoxFit
from recsurv_sm.formula import Design, Groups, Surv
from recsurv_sm.formula.inputs.clusters import intersection
from recsurv_sm.results.covariance import (
    Covariance,
    CovarianceOptions,
    CovType,
    read_covariance_options,
    robust_covariance,
)
from recsurv_sm.results.doubts import cluster_warning

CoxCovType: TypeAlias = CovType | Literal["estimated_theta"]
MODEL_BASED = CovarianceOptions("nonrobust")


def choose_covariance(
    design: Design,
    frame: pd.DataFrame | None,
    groups: Any = None,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    subjects: Groups | None = None,
) -> tuple[Design, CovarianceOptions]:
    """Check the options, and give the design any clusters that they name.

    As in R, errors are robust by default if weights are not whole numbers, or if the design has a
    subject with several events, unless there is a frailty. ``subjects``, given in place of the
    design's own, are the clusters of robust errors without making them the default.
    """
    assert isinstance(design.response, Surv)
    shared = widest_random_term(design)
    weights = design.extras.get("weights")
    is_robust = weights is not None and bool((weights != np.round(weights)).any())
    if subjects is None and (subjects := design.subject) is not None:
        is_robust |= np.bincount(subjects.codes, design.response.status).max() > 1
    is_robust &= shared is None
    in_formula = design.clusters
    has_clusters = in_formula or groups is not None or (cov_kwds or {}).get("groups") is not None
    wants_clusters = is_robust if cov_type is None else cov_type in ("cluster", "robust")
    if wants_clusters and not has_clusters and shared is None and subjects is not None:
        in_formula = (subjects,)
    options = read_covariance_options(
        cov_type,
        cov_kwds,
        groups,
        frame=frame,
        index=design.index,
        rows=design.rows,
        in_formula=in_formula,
        subjects=shared,
        default="HC0" if is_robust else "nonrobust",
        own_types=("estimated_theta",),
    )
    if cov_type == "robust" and options.cov_type == "HC0" and design.response.start is not None:
        raise DataError(
            "Robust errors for (start, stop] rows need to know whose rows they are. Pass id= or "
            'cluster=; or cov_type="HC0" if each row is a subject.'
        )
    estimates = any(term.theta is None and term.df is None for term in design.random_terms)
    if options.cov_type == "estimated_theta" and not estimates:
        raise DataError('cov_type="estimated_theta" needs a frailty whose theta is estimated.')
    if options.clusters and (has_clusters or in_formula) and not design.clusters:
        design = replace(design, cluster=intersection(options.clusters))
    return design, options


def widest_random_term(design: Design) -> Groups | None:
    """The groups of the random term that has the fewest."""
    every = [term.groups for term in design.random_terms]
    return min(every, key=lambda groups: len(groups.labels), default=None)


def sandwich_clusters(design: Design, cov_type: str) -> Ints | None:
    """Each row's finest cluster in a robust covariance; None for a model-based one."""
    if cov_type in ("HC0", "HC1"):
        return np.arange(len(design.rows))
    if cov_type != "cluster":
        return None
    clusters = design.cluster or widest_random_term(design)
    assert clusters is not None
    return clusters.codes


def with_covariance(
    fit: CoxFit, options: CovarianceOptions, clusters: Ints | None, names: tuple[str, ...]
) -> tuple[CoxFit, Covariance]:
    """The covariance that was asked for, from the influence of each of `sandwich_clusters`."""
    if fit.influence is None or clusters is None:
        return fit, Covariance(fit.cov, options.cov_type)
    a_row = np.zeros(len(fit.influence), np.intp)
    a_row[clusters] = np.arange(len(clusters))
    covariance = robust_covariance(options, fit.influence, names, rows=a_row, n_rows=len(clusters))
    if options.cov_type == "cluster":
        # The sizes of the clusters are in rows, which the influence no longer shows.
        size = int(np.isfinite(fit.params).sum())
        doubts = [cluster_warning(way.name, way.codes, size) for way in options.clusters]
        warnings = dict.fromkeys(filter(None, [*doubts, *covariance.warnings]))
        covariance = replace(covariance, warnings=tuple(warnings))
    return replace(fit, cov=covariance.matrix, influence=None), covariance
