"""Model-based and sandwich covariances of a COM-Poisson fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice, first_rows
from recsurv_sm.counts.fit import CountFit
from recsurv_sm.counts.sample import Sample, on_index

if TYPE_CHECKING:
    from recsurv_sm.counts.model import COMPoisson

_COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, how it was estimated, and any reason to doubt it."""

    matrix: Floats
    cov_type: str
    n_clusters: int | None = None
    problems: tuple[str, ...] = ()


def estimate_covariance(
    model: COMPoisson, fit: CountFit, cov_type: str | None, cov_kwds: Mapping[str, Any] | None
) -> Covariance:
    """The covariance that `COMPoisson.fit` is asked for."""
    sample, options = model._sample, dict(cov_kwds or {})
    if cov_type is None:
        cov_type = "cluster" if sample.clusters is not None or "groups" in options else "nonrobust"
    cov_type = {name.lower(): name for name in _COV_TYPES}.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, _COV_TYPES)
    if options and cov_type != "cluster":
        raise DataError(f'cov_kwds are for cov_type="cluster", not {cov_type!r}.')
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
    codes, labels = pd.factorize(_clusters(sample, options.get("groups"))[used])
    g = len(labels)
    if g < 2:
        raise DataError("Cluster-robust standard errors need at least two clusters.")
    sums = np.column_stack([np.bincount(codes, column) for column in influence.T])
    factor = g / (g - 1) * (n - 1) * per_df if options.get("use_correction", True) else 1.0
    few = f"{g} clusters are too few for {k} parameters: do not rely on the standard errors."
    return Covariance(fit.masked(factor * sums.T @ sums), cov_type, g, (few,) if g <= k else ())


def _clusters(sample: Sample, groups: Any) -> Ints:
    """A code for each row used."""
    if groups is None:
        if sample.clusters is None:
            raise DataError(
                'cov_type="cluster" needs cluster(id) in the formula, or cov_kwds={"groups": ...}.'
            )
        return sample.clusters
    if isinstance(groups, str):
        raise DataError(
            f"groups takes a value for each row, such as data[{groups!r}]. "
            "Or name the column in the formula, in cluster()."
        )
    if isinstance(groups, pd.Series) and not groups.index.equals(sample.index):
        groups = on_index(groups, sample.index[sample.rows], "groups")
    values = np.asarray(groups, dtype=object if isinstance(groups, list) else None)
    if values.shape == (len(sample.index),):
        values = values[sample.rows]
    if values.shape != sample.rows.shape:
        raise DataError(
            f"groups needs one value for each of {len(sample.index):,} rows, not {values.shape}."
        )
    codes = pd.factorize(values)[0]
    if (codes < 0).any():
        where = first_rows(sample.index[sample.rows[codes < 0]])
        raise DataError(f"groups is missing in {where}. Fill them in or leave them out.")
    return codes
