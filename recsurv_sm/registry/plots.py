"""The figures behind the results' ``plot`` methods. Each takes tables and returns the figure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.plotting import GREY, PALETTE, add_legend, axes_for, plain

_MOST_STEPS = 2000
_MOST_ROWS = 2000
_PARTS = {
    "counted": (PALETTE[5], ""),
    "projected": (PALETTE[2], ".."),
    "simulated": (PALETTE[4], "//"),
}


def incidence(yearly: pd.DataFrame, fitted: pd.Series, ax: Any) -> Any:
    """Yearly rates with their intervals, and the fitted rate by date."""
    figure, ax = axes_for(ax)
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    middle = yearly.index + pd.to_timedelta(yearly["days"].to_numpy() // 2, unit="D")
    ax.plot(fitted.index, fitted.to_numpy(), color=PALETTE[1], label="Fitted rate")
    _intervals(ax, middle, yearly, "rate", PALETTE[0], "Observed, with 95% interval")
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set(xlabel="Date of entry", ylabel="Cases a year", ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return figure


def _intervals(ax: Any, x: Any, table: pd.DataFrame, column: str, color: str, label: str) -> None:
    value = table[column].to_numpy(float)
    reach = np.abs(table[["lower", "upper"]].to_numpy(float).T - value)
    ax.errorbar(x, value, reach, fmt="o", color=color, markersize=4, capsize=3, label=label)


def prevalence(estimates: pd.DataFrame, interval: str, ax: Any) -> Any:
    """A bar for each span of years: its parts, and the interval."""
    figure, ax = axes_for(ax)
    years = estimates.index.to_numpy(float)
    width = 0.7 * np.diff(np.sort(years), prepend=0).min()
    below = np.zeros(len(years))
    for part, (color, hatch) in _PARTS.items():
        if (cases := estimates[part].to_numpy()).any():
            look = {"color": color, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
            ax.bar(years, cases, width, bottom=below, label=part.capitalize(), **look)
            below = below + cases
    _intervals(ax, years, estimates, "prevalence", "black", interval)
    if len(years) <= 12:
        ax.set_xticks(years, [f"{year:g}" for year in years])
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Years of incidence before the index date", ylabel="Cases alive", ylim=(0, None))
    ax.legend(frameon=False, loc="upper left")
    return figure


@dataclass(frozen=True)
class SurvivalCurves:
    """A group's follow-up, and its mean survival on a grid: fitted, and a row for each resample."""

    time: Floats
    died: Bools
    fitted: Floats
    resampled: Floats


def survival_grid(until: float, n_rows: int) -> tuple[Floats, Ints]:
    """Times, closest where curves bend most, and enough evenly spread rows to average over."""
    if not until > 0:
        raise DataError(f"until must be a time over 0, not {until!r}.")
    rows = np.linspace(0, n_rows - 1, min(n_rows, _MOST_ROWS)).round().astype(int)
    return until * np.linspace(0, 1, 60) ** 2, rows


def product_limit(time: Floats, died: Bools) -> tuple[Floats, Floats]:
    """The Kaplan-Meier curve, from (0, 1) to the last follow-up."""
    distinct, position, leaving = np.unique(time, return_inverse=True, return_counts=True)
    at_risk = leaving[::-1].cumsum()[::-1]
    return np.r_[0, distinct], np.r_[1, np.cumprod(1 - np.bincount(position, died) / at_risk)]


def survival(grid: Floats, groups: Mapping[str, SurvivalCurves], xlabel: str, ax: Any) -> Any:
    """Kaplan-Meier curves against fitted ones. Colour tells groups apart, and line style curves."""
    figure, ax = axes_for(ax)
    key = PALETTE[0] if len(groups) == 1 else GREY
    entries = []
    for position, (name, curves) in enumerate(groups.items()):
        color = PALETTE[position % len(PALETTE)]
        if len(curves.resampled):
            ax.plot(grid, curves.resampled.T, color=color, alpha=0.12, linewidth=0.7)
        if len(curves.time):
            time, alive = product_limit(curves.time, curves.died)
            shown = np.unique(np.linspace(0, len(time) - 1, _MOST_STEPS).astype(int))
            observed = "black" if len(groups) == 1 else color
            ax.step(time[shown], alive[shown], where="post", color=observed, linewidth=1.2)
        ax.plot(grid, curves.fitted, color=color, linestyle="--", linewidth=2)
        if len(groups) > 1:
            entries.append((name, {"color": color, "linewidth": 6}))
    if any(len(curves.time) for curves in groups.values()):
        entries.append(("Kaplan-Meier", {"color": "black" if len(groups) == 1 else GREY}))
    entries.append(("Fitted", {"color": key, "linestyle": "--", "linewidth": 2}))
    if any(len(curves.resampled) for curves in groups.values()):
        entries.append(("Bootstrap fits", {"color": key, "alpha": 0.3, "linewidth": 0.7}))
    ax.set(xlabel=plain(xlabel), ylabel="Survival", xlim=(0, grid[-1]), ylim=(0, 1.02))
    handles = [ax.plot([], [], label=plain(name), **look)[0] for name, look in entries]
    add_legend(ax, handles, [name for name, _ in entries], frameon=False, fontsize=None)
    return figure
