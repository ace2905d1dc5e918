"""What the figures read from a Cox result, single or pooled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError


def require(
    fit: Any, ability: str, plot: str, needed: str = "a result of coxph or rec_ev_fit"
) -> None:
    """Refuse an object that lacks the method or property that a plot is drawn from."""
    # dir() does not evaluate a property, which may be slow or may warn.
    if ability not in dir(fit) or not hasattr(fit, "params"):
        advice = " Choose one of its fits by name." if isinstance(fit, Mapping) else ""
        raise DataError(f"{plot} needs {needed}, not a {type(fit).__name__}.{advice}")


def members(fit: Any) -> list[Any]:
    """The fit itself, or the fit of each imputation."""
    return list(getattr(fit, "fits", [fit]))


def fitted_rows(fit: Any) -> pd.DataFrame:
    """One fit's rows: ``stratum`` (empty text if it has none), ``start``, ``stop``, ``status``."""
    response, strata = fit.fitted.data.response, fit.fitted.design.strata
    start = min(0.0, response.stop.min()) if response.start is None else response.start
    stratum = "" if strata is None else pd.Categorical.from_codes(strata.codes, strata.labels)
    return pd.DataFrame(
        {"stratum": stratum, "start": start, "stop": response.stop, "status": response.status}
    )


def follow_up(fit: Any) -> pd.DataFrame:
    """The first ``start`` and last ``stop`` of each stratum, in any imputation."""
    ends = {"start": "min", "stop": "max"}
    each = [fitted_rows(one).groupby("stratum", observed=True).agg(ends) for one in members(fit)]
    labels = np.concatenate([table.index.astype(str) for table in each])
    return pd.concat(each, ignore_index=True).groupby(labels, sort=False).agg(ends)


def time_range(fit: Any) -> tuple[float, float]:
    """The first and the last time that a fit's predictions cover."""
    if "time_range" in dir(fit):
        return fit.time_range
    spans = follow_up(fit)
    return spans["start"].min(), spans["stop"].max()


def time_label(fit: Any) -> str:
    """The name of a fit's clock."""
    gap = getattr(fit, "time_scale", None) == "gap"
    return "Time since entry or the last episode" if gap else "Time"
