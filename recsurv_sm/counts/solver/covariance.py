"""Model-based and sandwich covariances of a COM-Poisson fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.base.schema import stored
from recsurv_sm.counts.solver.fit import CountFit
from recsurv_sm.formula.inputs.clusters import read_clusters
from recsurv_sm.results.doubts import cluster_warning

if TYPE_CHECKING:
    from recsurv_sm.counts.model import COMPoisson

_COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")


@stored("count_covariance", "matrix cov_type n_clusters problems")
@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, how it was estimated, and any reason to doubt it."""

    matrix: Floats
    cov_type: str
    n_clusters: int | None = None
    problems: tuple[str, ...] = ()


def estimate_covariance(
    model: COMPoisson,
    fit: CountFit,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    groups: Any = None,
) -> Covariance:
    """The covariance that `COMPoisson.fit` is asked for."""
    sample, options = model._sample, dict(cov_kwds or {})
    clusters = sample.clusters
    ways = [groups, options.get("groups")]
    if given := read_clusters(ways, clusters is not None, model._frame, sample.index, sample.rows):
        clusters = given.codes
    if cov_type is None:
        cov_type = "nonrobust" if clusters is None else "cluster"
    cov_type = {name.lower(): name for name in _COV_TYPES}.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, _COV_TYPES)
    if (options or given) and cov_type != "cluster":
        raise DataError(f'groups and cov_kwds are for cov_type="cluster", not {cov_type!r}.')
    for key in options:
        check_choice("A key of cov_kwds", key, ("groups", "use_correction"))
    if cov_type == "nonrobust":
        return Covariance(fit.cov, cov_type)
    used = model.weights > 0
    influence = model.score_obs(fit.params)[used] @ fit.cov_root @ fit.cov_root.T
    n, k = len(influence), int((~fit.aliased).sum())
    per_df = 1 / (n - k) if n > k else np.nan
    if cov_type != "cluster":
        factor = n * per_df if cov_type == "HC1" else 1.0
        return Covariance(fit.masked(factor * influence.T @ influence), cov_type)
    if clusters is None:
        raise DataError('cov_type="cluster" needs cluster(id) in the formula, or groups.')
    codes, labels = pd.factorize(clusters[used])
    g = len(labels)
    if g < 2:
        raise DataError("Cluster-robust standard errors need at least two clusters.")
    sums = np.column_stack([np.bincount(codes, column) for column in influence.T])
    factor = g / (g - 1) * (n - 1) * per_df if options.get("use_correction", True) else 1.0
    few = cluster_warning("The fit", codes, k)
    return Covariance(fit.masked(factor * sums.T @ sums), cov_type, g, (few,) if few else ())
