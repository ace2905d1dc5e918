"""Kaplan-Meier curves from a formula, with their bands."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.errors import warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import Design, as_frame
from recsurv_sm.results.doubts import FEWEST_CLUSTERS, cluster_warning
from recsurv_sm.survival import bands
from recsurv_sm.survival.follow_up import FollowUpRows
from recsurv_sm.survival.inputs import grouped_design, warn_of_ignored_starts
from recsurv_sm.survival.risk.influence import cumulate
from recsurv_sm.survival.risk_table import RiskTable, at_times


@checks_options(advice=advice.CURVES)
def kaplan_meier(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    weights: Any = None,
    times: Any = None,
    alpha: float = 0.05,
    conf_type: Literal["log", "log-log"] = "log",
    missing: Literal["drop", "raise"] = "drop",
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The Kaplan-Meier curve of each group, as R's ``survfit`` gives it.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ treat"``; ``~ 1`` gives one curve.
    data : table
        The table that holds the formula's columns.
    id : str, optional
        The column of subjects, like ``cluster(id)``. With it, or with weights that are not whole
        numbers, the errors are robust; otherwise they are Greenwood's.
    weights : str or array_like, optional
        Case weights, or their column.
    times : float or array_like, optional
        Give the curves only at these times, with ``n_at_risk``. Past a curve's follow-up they are
        NaN. Such a table cannot be plotted.
    alpha : float
        Pointwise bands have level ``1 - alpha``.
    conf_type : {"log", "log-log"}
        The scale on which the limits are symmetric.
    missing : {"drop", "raise"}
        Whether rows with a missing value are dropped with a warning, or are an error.
    env : mapping, optional
        Variables and functions that the formula may use; by default the caller's.

    Returns
    -------
    DataFrame
        A line for each time at which a row ends: ``stratum`` (if there are groups), ``time``,
        ``n_at_risk``, ``n_events``, ``n_censored``, ``survival``, ``se``, ``lower`` and ``upper``.
        Once the curve is at 0 it has no band. With ``id``, a row is not censored if the same
        subject's next row in the group starts where it stops.

    Notes
    -----
    With Y at risk and d events, S(t) is the product over u <= t of 1 - d(u) / Y(u). Greenwood's
    variance of log S is the sum of d / (Y (Y - d)).

    A robust band needs many subjects or clusters, and a curve with only one has none. With fewer
    than 10 there is a warning if their rows overlap in time, as those of a clinic do, because
    ``n_at_risk`` then does not show how few they are. Where rows overlap, every row without an
    event counts in ``n_censored``. An event in a row of no length is lost, with a warning.

    References
    ----------
    Kaplan EL, Meier P (1958). Nonparametric estimation from incomplete observations. Journal of
    the American Statistical Association 53, 457-481.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> rows = {"time": [1, 2, 3, 4], "status": [1, 0, 1, 0]}
    >>> rs.kaplan_meier("Surv(time, status) ~ 1", rows)["survival"].round(3).tolist()
    [0.75, 0.75, 0.375, 0.375]
    """
    bands.check_band(alpha, conf_type)
    frame = as_frame(data)
    design = grouped_design(
        formula,
        frame,
        id=id,
        weights=weights,
        missing=missing,
        env=env,
        same_time_events="none",
    )
    warn_of_ignored_starts(design, frame)
    if design.terminal is not None:
        warn(
            "A Kaplan-Meier curve treats terminal() as censoring, so 1 - survival overstates the "
            "chance of an event. mean_cumulative_function gives the cumulative incidence."
        )
    follow_up = FollowUpRows.of(design)
    _warn_of_few_clusters(design, follow_up)
    table = RiskTable(follow_up, design.strata)
    hazard = table.minus_log_survival(follow_up.status == 1)
    survivors = table.at_risk - table.events
    has_survivors = (hazard < np.inf) & (survivors > 0)
    per_survivor = np.divide(1, survivors, out=np.zeros(len(survivors)), where=has_survivors)
    jumps, steps = table.martingale(table.observed, per_survivor)
    has_subjects = (design.subject or design.cluster) is not None
    if has_subjects or (follow_up.weights != np.round(follow_up.weights)).any():
        variance = table.variance(jumps, steps)
    else:
        variance = cumulate(table.sets, steps)
    se = np.where(hazard < np.inf, np.sqrt(variance), np.nan)
    band = bands.hazard_band(hazard, se, bands.quantile(alpha, None), conf_type)
    curves = table.frame(bands.survival_band(hazard, band))
    return curves if times is None else at_times(curves, "survival", bands.read_times(times))


def _warn_of_few_clusters(design: Design, follow_up: FollowUpRows) -> None:
    """Say so if a curve's robust band rests on too few clusters.

    Where the clusters are single subjects, ``n_at_risk`` shows how few they are, as it does for
    Greenwood's band.
    """
    clusters = design.subject or design.cluster
    strata = design.strata
    if clusters is None:
        return
    curves = np.zeros(len(design.rows), np.intp) if strata is None else strata.codes
    counts = pd.Series(clusters.codes).groupby(curves).nunique()
    counts = counts[(counts > 1) & (counts < FEWEST_CLUSTERS)]  # One cluster gives no band at all.
    if counts.empty or not (follow_up.pause < 0).any():
        return
    name = clusters.name
    if strata is not None:
        name = f"In the curve for {strata.labels[counts.idxmin()]}, {name}"
    warn(str(cluster_warning(name, clusters.codes[curves == counts.idxmin()])))
