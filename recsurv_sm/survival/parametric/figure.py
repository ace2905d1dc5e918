"""The figure of fitted survival curves against Kaplan-Meier ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.plotting import GREY, PALETTE, add_legend, axes_for, plain
from recsurv_sm.survival.product_limit import product_limit

_MOST_STEPS = 2000
_MOST_ROWS = 2000


@dataclass(frozen=True)
class CurvesToDraw:
    """A group's follow-up, and its mean survival on a grid: fitted, and a row for each resample."""

    time: Floats
    died: Bools
    fitted: Floats
    resampled: Floats
    start: Floats | None = None


def survival_grid(until: float, n_rows: int) -> tuple[Floats, Ints]:
    """Times, closest where curves bend most, and enough evenly spread rows to average over."""
    if not until > 0:
        raise DataError(f"until must be a time over 0, not {until!r}.")
    rows = np.linspace(0, n_rows - 1, min(n_rows, _MOST_ROWS)).round().astype(int)
    return until * np.linspace(0, 1, 60) ** 2, rows


def draw_survival(grid: Floats, groups: Mapping[str, CurvesToDraw], xlabel: str, ax: Any) -> Any:
    """Kaplan-Meier curves against fitted ones. Colour tells groups apart, and line style curves."""
    figure, ax = axes_for(ax)
    key = PALETTE[0] if len(groups) == 1 else GREY
    entries = []
    for position, (name, curves) in enumerate(groups.items()):
        color = PALETTE[position % len(PALETTE)]
        if len(curves.resampled):
            ax.plot(grid, curves.resampled.T, color=color, alpha=0.12, linewidth=0.7)
        if len(curves.time):
            curve = product_limit(curves.time, curves.died, curves.start)
            time = np.r_[0, curve.times, curves.time.max()]
            alive = curve.evaluate(time)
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
