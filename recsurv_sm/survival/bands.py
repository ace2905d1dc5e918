"""Pointwise confidence limits for a cumulative hazard, and for the survival that it implies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.formula import Groups
from recsurv_sm.results.base import check_alpha

# Past this `hidden_share`, the baseline's robust standard error is a tenth too small.
MOST_HIDDEN = 0.2


def check_band(alpha: float | None, conf_type: str) -> None:
    """Refuse a level or a kind of band that there is not."""
    if alpha is not None:
        check_alpha(alpha)
    check_choice("conf_type", conf_type, ("log", "log-log"))


def read_times(times: Any, name: str = "times") -> Floats:
    """One time or several, as a vector."""
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not np.isfinite(values).all():
        raise DataError(f"{name} must be finite numbers, in the unit of the model's times.")
    if not len(values):
        raise DataError(f"{name} is empty.")
    return values.astype(float)


def hidden_share(strata: Groups | None, clusters: Sequence[Groups], status: Floats) -> float:
    """About how much of the variance of the strata's baselines a sandwich cannot see.

    A stratum's residuals add up to 0, so it loses the sum of the squares of its clusters' shares:
    all of it, if it lies in one cluster. This is the mean over events, for the worst clustering.
    """
    if strata is None or not clusters or not np.any(status):
        return 0.0
    rows = pd.Series(strata.codes)
    in_stratum = np.bincount(strata.codes)[strata.codes]
    shares = []
    for way in clusters:
        in_cluster = rows.groupby([strata.codes, way.codes], sort=False).transform("size")
        shares.append(np.average(in_cluster.to_numpy() / in_stratum, weights=status))
    return float(max(shares))


def quantile(alpha: float, df: Floats | None) -> Any:
    """How many standard errors a limit lies from its estimate."""
    return stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, np.minimum(df, 1e10))


def hazard_band(hazard: Floats, se: Floats, z: Any, conf_type: str) -> dict[str, Floats]:
    """Limits that are symmetric in log survival (``"log"``) or in the log of the hazard."""
    with np.errstate(all="ignore"):
        if conf_type == "log":
            return {"se": se, "lower": np.maximum(hazard - z * se, 0), "upper": hazard + z * se}
        factor = np.exp(np.where(hazard == 0, 0, z * se / hazard))
        return {"se": se, "lower": hazard / factor, "upper": hazard * factor}


def survival_band(hazard: Floats, band: dict[str, Floats]) -> dict[str, Floats]:
    """The survival exp(-hazard), with a `hazard_band` (if there is one) carried over to it."""
    columns = {"survival": np.exp(-hazard)}
    if band:
        with np.errstate(invalid="ignore"):
            columns["se"] = columns["survival"] * band["se"]
        columns |= {"lower": np.exp(-band["upper"]), "upper": np.exp(-band["lower"])}
    return columns
