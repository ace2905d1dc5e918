"""The baseline hazard of each stratum, from which a time scale is chosen."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, did_you_mean, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import axes_for
from recsurv_sm.plots.advice import ANY_PLOT
from recsurv_sm.plots.drawing import Trace, draw_curves
from recsurv_sm.plots.fits import fitted_rows, follow_up, members, require, time_label
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline
from recsurv_sm.survival.risk.sweeps import sum_at_risk

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 200
_FEWEST_AT_RISK = 5
_RANGES = (0, 1, 2, 3, 5, 9, 17)
ByStratum = list[dict[str, pd.DataFrame]]
"""For each fit that is pooled, the rows of each stratum, as `_with_risk` gives them."""


@checks_options(advice=ANY_PLOT)
def baseline_hazard(
    fit: Any,
    *,
    cumulative: bool = True,
    bandwidth: float | None = None,
    strata: str | Iterable[str] | None = None,
    log: bool = False,
    ax: Any = None,
) -> Figure:
    """The baseline hazard of each stratum, with covariates 0 and frailty 1.

    Parameters
    ----------
    fit : result of `coxph` or `rec_ev_fit`
        A pooled result gives the mean over the imputations.
    cumulative : bool
        Draw the cumulative hazard, which is straight where the hazard is constant. Otherwise draw
        the hazard itself, smoothed, wherever five or more are at risk.
    bandwidth : float, optional
        The smoother uses the times this near. By default, a quarter of each stratum's follow-up.
    strata : list of str, optional
        The labels of the strata to draw, such as ``"enum=2"``. By default all; but if a pooled fit
        has more than seven numbers of earlier episodes, they are merged into ranges.
    log : bool
        Put the hazard on a log axis, where proportional hazards are parallel.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        The figure that was drawn on.

    Notes
    -----
    The smoothed hazard is the sum over events of K(t - t_i), divided by the integral of
    K(t - u) S(u). Here K(u) = max(1 - u^2 / b^2, 0) for the bandwidth b, and S(u) is the sum of the
    risk scores of those at risk. Within b of either end it leans towards the hazard further in.
    A range of episodes has Breslow's estimate from all of its rows together.
    """
    require(fit, "baseline_cumulative_hazard", "baseline_hazard")
    if bandwidth is not None:
        if not (pd.api.types.is_number(bandwidth) and 0 < bandwidth < np.inf):
            raise DataError(f"bandwidth must be a time over 0, not {bandwidth!r}.")
        if cumulative:
            raise DataError("Only the hazard itself is smoothed: add cumulative=False.")
    spans = follow_up(fit)
    if strata is not None:
        spans = spans.loc[_chosen(strata, spans.index)]
    ranges = _ranges(fit, spans.index) if strata is None else {}
    if ranges:
        spans = spans.groupby(ranges, sort=False).agg({"start": "min", "stop": "max"})
    if not cumulative:
        curves = _smoothed(_by_stratum(fit, ranges), spans, bandwidth)
    elif ranges:
        curves = _cumulative(_breslow(_by_stratum(fit, ranges)), spans)
    else:
        curves = _cumulative(fit.baseline_cumulative_hazard, spans)
    figure, ax = axes_for(ax)
    draw_curves(ax, curves, steps=cumulative)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_ylim(bottom=0)
    ylabel = "Baseline cumulative hazard" if cumulative else "Baseline hazard, smoothed"
    ax.set(xlabel=time_label(fit), ylabel=ylabel)
    return figure


def _chosen(strata: str | Iterable[str], known: pd.Index) -> list[str]:
    asked = list(dict.fromkeys(strata)) if pd.api.types.is_list_like(strata) else [strata]
    if not asked or list(known) == [""]:
        raise DataError("strata must name one or more strata of a stratified fit.")
    for label in asked:
        if label not in known:
            hint = did_you_mean(label, known) or f" The first is {known[0]!r}."
            raise DataError(f"The fit has no stratum {label!r}.{hint}")
    return [str(label) for label in asked]


def _ranges(fit: Any, labels: pd.Index) -> dict[str, str]:
    """For each stratum's label, that of its range of episodes; nothing if there are few levels."""
    episodes = fit.cox_fits[0].data.episodes
    if episodes is None:
        return {}
    parts = [label.rpartition(f"{episodes.count_name}=") for label in labels]
    levels = {level for _, _, level in parts}
    if len(levels) <= len(_RANGES) or not all(level.rstrip("+").isdecimal() for level in levels):
        return {}
    highest = max(int(level.rstrip("+")) for level in levels)
    firsts = [first for first in _RANGES if first <= highest]
    names = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in pairwise(firsts)]
    names.append(f"{firsts[-1]}+")
    return {
        label: group + name + names[bisect_right(firsts, int(level.rstrip("+"))) - 1]
        for label, (group, name, level) in zip(labels, parts, strict=True)
    }


def _by_stratum(fit: Any, ranges: dict[str, str]) -> ByStratum:
    each = []
    for one in members(fit):
        rows = _with_risk(one)
        labels = rows["stratum"].map(lambda label: ranges.get(label, label))
        each.append({str(label): part for label, part in rows.groupby(labels, observed=True)})
    return each


def _breslow(each: ByStratum) -> pd.DataFrame:
    """The mean over the fits of each stratum's cumulative hazard."""
    steps = []
    for label, rows in (item for parts in each for item in parts.items()):
        start, stop, events, risk = rows[["start", "stop", "status", "risk"]].to_numpy(float).T
        if not events.any():
            continue
        sets = RiskSets.build(Timeline.build(start, stop, events), events, None)
        at_risk = sum_at_risk(sets, risk[sets.rows], careful=True)
        step = sets.sum_over_events(events[sets.rows][sets.event_rows])[1:] / at_risk[1:]
        step /= sum(label in parts for parts in each)
        steps.append(pd.DataFrame({"stratum": label, "time": sets.times[1:], "step": step}))
    table = pd.concat(steps).groupby(["stratum", "time"], as_index=False).sum()
    return table.assign(cumulative_hazard=table.groupby("stratum")["step"].cumsum())


def _cumulative(table: pd.DataFrame, spans: pd.DataFrame) -> list[Trace]:
    labels = table["stratum"].astype(str) if "stratum" in table else np.full(len(table), "")
    parts = dict(iter(table.groupby(labels)))
    curves = []
    for label, start, stop in spans.itertuples():
        part = parts.get(label, table[:0])
        hazard = np.append(0, part["cumulative_hazard"])
        curves.append(Trace(label, np.r_[start, part["time"], stop], np.append(hazard, hazard[-1])))
    return curves


def _smoothed(each: ByStratum, spans: pd.DataFrame, bandwidth: float | None) -> list[Trace]:
    curves = []
    for label, start, stop in spans.itertuples():
        edges = np.linspace(start, stop, _BINS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        reach = bandwidth or (stop - start) / 4 or 1
        kernel = np.maximum(1 - ((middles[:, None] - middles) / reach) ** 2, 0)
        found = [_local_rate(parts[label], edges, kernel) for parts in each if label in parts]
        rates, at_risk = np.mean(found, axis=0)
        curves.append(Trace(label, middles, np.where(at_risk >= _FEWEST_AT_RISK, rates, np.nan)))
    if sparse := [repr(curve.label) for curve in curves if np.isnan(curve.y).all()]:
        where = "" if sparse == ["''"] else f" in {first_rows(sparse, 'group')}"
        warn(
            f"Fewer than {_FEWEST_AT_RISK} are ever at risk together{where}, so no smoothed hazard "
            "is drawn there. Draw the cumulative hazard, or merge sparse strata."
        )
    return curves


def _with_risk(fit: Any) -> pd.DataFrame:
    """The fitted rows, with weighted events and each row's weighted multiple of the baseline."""
    design = fit.fitted.design
    rows = fitted_rows(fit)
    log_risk = fit.predict(frailty=1 if fit.theta is None else "subject").to_numpy()[design.rows]
    if np.abs(log_risk).max() > 600:
        raise DataError(
            "Covariates of 0 are so far from the data that the baseline hazard is out of range. "
            "Centre them."
        )
    weights = design.extras.get("weights", 1.0)
    return rows.assign(status=rows["status"] * weights, risk=np.exp(log_risk) * weights)


def _local_rate(rows: pd.DataFrame, edges: Floats, kernel: Floats) -> Floats:
    """Events over exposure, both weighted by the kernel; and the rows at risk in each bin.

    Unlike smoothed steps of the cumulative hazard, this ratio does not sag at either end.
    """
    events = np.histogram(rows["stop"], edges, weights=rows["status"])[0]
    exposure, at_risk = np.zeros((2, len(events)))
    start, stop, risk = (rows[name].to_numpy() for name in ("start", "stop", "risk"))
    for k in range(len(events)):
        overlap = np.maximum(np.minimum(stop, edges[k + 1]) - np.maximum(start, edges[k]), 0)
        exposure[k], at_risk[k] = overlap @ risk, np.count_nonzero(overlap)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([(kernel @ events) / (kernel @ exposure), at_risk])
