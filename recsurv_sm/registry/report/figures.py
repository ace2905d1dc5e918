"""The figures of a prevalence. Each returns the figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.plotting import GREY, PALETTE, axes_for
from recsurv_sm.registry.incidence.figure import draw_intervals, label_dates
from recsurv_sm.registry.models.case_models import CaseModels, Seeds
from recsurv_sm.registry.report.one_date import ObservedCases
from recsurv_sm.survival.parametric.figure import CurvesToDraw, draw_survival, survival_grid

_PARTS = {
    "counted": (PALETTE[5], ""),
    "projected": (PALETTE[2], ".."),
    "simulated": (PALETTE[4], "//"),
}
_RANGE = "Range over assumptions"
_MOST_TICKS = 12


def span_label(years: float) -> str:
    return "complete" if years == np.inf else f"{years:g}"


def draw_spans(estimates: pd.DataFrame, interval: str, ax: Any) -> Any:
    """A bar for each span of years: its parts, the interval, and any range."""
    figure, ax = axes_for(ax)
    years = estimates.index.to_numpy(float)
    finite = np.sort(years[np.isfinite(years)])
    gap = np.diff(finite, prepend=0).min() if len(finite) else 1
    last = finite.max(initial=0)
    x = np.where(np.isinf(years), last + max(1.5 * gap, last / 4), years)
    below = np.zeros(len(years))
    for part, (color, hatch) in _PARTS.items():
        if (cases := estimates[part].to_numpy()).any():
            look = {"color": color, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
            ax.bar(x, cases, 0.7 * gap, bottom=below, label=part.capitalize(), **look)
            below = below + cases
    if "range_lower" in estimates:
        modelled = (estimates["projected"] + estimates["simulated"] > 0).to_numpy()
        lower, upper = estimates[["range_lower", "range_upper"]].to_numpy()[modelled].T
        look = {"color": "black", "alpha": 0.3, "label": _RANGE}
        ax.bar(x[modelled], upper - lower, 0.25 * gap, bottom=lower, **look)
    draw_intervals(ax, x, estimates, "prevalence", "black", interval)
    shown = np.isinf(years) | (np.arange(len(x)) % -(-len(x) // _MOST_TICKS) == 0)
    ax.set_xticks(x[shown], [span_label(span) for span in years[shown]])
    ax.set(xlabel="Years of incidence before the index date", ylabel="Cases alive")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.legend(frameon=False, loc="upper left")
    return figure


def draw_dates(estimates: pd.DataFrame, interval: str, ax: Any) -> Any:
    """A line for each span of years across the index dates, with its intervals and any range."""
    figure, ax = axes_for(ax)
    for position, (years, table) in enumerate(estimates.sort_index().groupby(level="years")):
        color, dates = PALETTE[position % len(PALETTE)], table.index.get_level_values("index")
        label = "Complete" if years == np.inf else f"{years:g} years"
        ax.plot(dates, table["prevalence"], color=color, label=label)
        if "range_lower" in table:
            limits = (table[f"range_{end}"].fillna(table[end]) for end in ("lower", "upper"))
            ax.fill_between(dates, *limits, color=color, alpha=0.15, linewidth=0)
        draw_intervals(ax, dates, table, "prevalence", color, "")
    ax.errorbar([], [], [], fmt="o", color=GREY, markersize=4, capsize=3, label=interval)
    if "range_lower" in estimates:
        ax.fill_between([], [], color=GREY, alpha=0.25, linewidth=0, label=_RANGE)
    label_dates(ax)
    ax.set(xlabel="Index date", ylabel="Cases alive", ylim=(0, 1.3 * ax.get_ylim()[1]))
    ax.legend(frameon=False, loc="upper left", ncols=2, fontsize="small")
    return figure


def draw_curves(
    models: CaseModels,
    observed: ObservedCases,
    names: Sequence[str],
    seeds: Seeds,
    until: float,
    ax: Any,
) -> Any:
    """Each group's Kaplan-Meier curve, against the mean of its fitted and resampled ones."""
    survival = models.survival
    fits = [survival.fit]
    for batch, faults in models.resamples(seeds):
        fits.append(batch.survival[np.equal(faults, "")])
    subjects, curves = survival.subjects(observed.covariates), {}

    def mean_curve(fit: Any, people: Any, grid: Floats) -> Floats:
        time = np.repeat(grid, len(some))
        return survival.probability(fit, people, time).reshape(len(grid), -1).mean(axis=1)

    for group in np.unique(observed.group):
        members = np.flatnonzero(observed.group == group)
        grid, some = survival_grid(until, len(members))
        people = subjects.take(np.tile(members[some], len(grid)))
        means = np.array([mean_curve(fit, people, grid) for fit in np.concatenate(fits)[:, None]])
        seen = members[np.isfinite(observed.time[members])]
        follow_up = observed.time[seen], observed.died[seen]
        curves[names[group]] = CurvesToDraw(*follow_up, means[0], means[1:])
    return draw_survival(grid, curves, "Days since entry", ax)
