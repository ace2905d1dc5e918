"""Model-based and sandwich covariances of a COM-Poisson fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from recsurv_sm.counts.prediction import CountModel
from recsurv_sm.counts.solver.fit import CountFit
from recsurv_sm.results.covariance import Covariance, read_covariance_options, robust_covariance


def estimate_covariance(
    model: CountModel,
    fit: CountFit,
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    groups: Any = None,
) -> Covariance:
    """The covariance that `COMPoisson.fit` is asked for."""
    sample = model._sample
    where: dict[str, Any] = {"frame": model._frame, "index": sample.index, "rows": sample.rows}
    options = read_covariance_options(
        cov_type, cov_kwds, groups, **where, in_formula=sample.clusters, correction=True
    )
    if not options.is_sandwich:
        return Covariance(fit.cov)
    used = sample.weights > 0
    influence = model.score_obs(fit.params)[used] @ fit.cov_root @ fit.cov_root.T
    influence[:, np.isnan(np.diag(fit.cov))] = np.nan
    n_parameters = int((~fit.aliased).sum())
    covariance = robust_covariance(
        options, influence, sample.param_names, rows=used, n_parameters=n_parameters
    )
    return replace(covariance, matrix=fit.masked(covariance.matrix))
