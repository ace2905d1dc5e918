"""The figure of yearly incidence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.plotting import PALETTE, axes_for


def draw_incidence(yearly: pd.DataFrame, fitted: pd.Series, ax: Any) -> Any:
    """Yearly rates with their intervals, and the fitted rate by date."""
    figure, ax = axes_for(ax)
    middle = yearly.index + pd.to_timedelta(yearly["days"].to_numpy() // 2, unit="D")
    ax.plot(fitted.index, fitted.to_numpy(), color=PALETTE[1], label="Fitted rate")
    draw_intervals(ax, middle, yearly, "rate", PALETTE[0], "Observed, with 95% interval")
    label_dates(ax)
    ax.set(xlabel="Date of entry", ylabel="Cases a year", ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return figure


def label_dates(ax: Any) -> None:
    """A few short labels on an axis of dates."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def draw_intervals(
    ax: Any, x: Any, table: pd.DataFrame, column: str, color: str, label: str
) -> None:
    """A column's values as points, with bars from ``lower`` to ``upper``."""
    value = table[column].to_numpy(float)
    reach = np.abs(table[["lower", "upper"]].to_numpy(float).T - value)
    ax.errorbar(x, value, reach, fmt="o", color=color, markersize=4, capsize=3, label=label)
