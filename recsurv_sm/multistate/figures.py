"""The figures behind a result's ``plot`` methods. Each takes a table and returns the figure."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.plotting import GREY, PALETTE, axes_for


def draw_episode_effects(effects: pd.DataFrame, ax: Any) -> Any:
    """The hazard ratio after each number of episodes, on a log scale, with its band."""
    figure, ax = axes_for(ax, figsize=(5.5, 3.8))
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    levels = effects.index.to_numpy()
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.fill_between(levels, effects["lower"], effects["upper"], color=PALETTE[0], alpha=0.2, lw=0)
    ax.plot(levels, effects["HR"], color=PALETTE[0], marker="o", markersize=3.5)
    ax.set(yscale="log", xlabel="Earlier episodes", ylabel="Hazard ratio, against none")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    low, high = ax.get_ylim()
    ticks = (1, 2, 5) if high / low > 4 else (1, 1.5, 2, 3, 4, 5, 6, 8)
    ax.yaxis.set_major_locator(LogLocator(subs=ticks))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    return figure


def draw_check(table: pd.DataFrame, z: float, ax: Any) -> Any:
    """Observed over expected episodes in each group, against the range that the model allows."""
    figure, ax = axes_for(ax, figsize=(7.5, 3.8))
    by = table.index.get_level_values("by")
    position = np.arange(len(table)) + pd.factorize(by)[0]
    margin = z * table["se"].to_numpy()
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.bar(
        position,
        2 * margin,
        0.6,
        1 - margin,
        color=PALETTE[0],
        alpha=0.2,
        label="If the model fits",
    )
    ax.plot(position, table["ratio"], "o", color=PALETTE[1], label="Observed")
    ax.use_sticky_edges = False
    ax.margins(y=0.25)
    labels = table.index.get_level_values("group").str.replace(" ", "\n")
    ax.set_xticks(position, labels, fontsize="small")
    for name in by.unique():
        middle = (position[by == name].mean(), 0)
        where = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        ax.annotate(name.capitalize(), middle, (0, -30), ha="center", va="top", **where)
    ax.set_ylabel("Observed / expected episodes")
    ax.legend(loc="upper center", ncols=2, fontsize="small", frameon=False)
    return figure
