"""The papers' figures of a simulation study."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.base.plotting import GREY, add_legend, axes_for, line_style, new_figure, plain
from recsurv_sm.simulation.performance import CELL

# Each measure's label, its factor, and the value that a perfect method would have.
_MEASURES = {
    "coef": ("Mean estimate", 1, None),
    "bias": ("Bias", 1, 0),
    "relative_bias": ("Relative bias (%)", 100, 0),
    "coverage": ("Coverage (%)", 100, None),
    "length": ("Mean length of the interval", 1, None),
    "se": ("Mean standard error", 1, None),
    "sd": ("Standard deviation of the estimates", 1, None),
    "theta": ("Mean frailty variance", 1, None),
    "difference": ("Difference from true counts", 1, 0),
    "relative_difference": ("Difference from true counts (%)", 100, 0),
    "length_ratio": ("Interval length over that with true counts", 1, 1),
}
_SETTINGS = {
    "share_prior": "Share previously at risk",
    "n": "Subjects",
    "max_prior": "Longest prior time",
    "follow_up": "Follow-up",
    "frailty_variance": "Frailty variance",
    "clock": "Clock",
    "population": "Population",
}
_MARKERS = "osD^vPX*"
_PANELS_A_ROW = 6


def text(value: Any) -> str:
    """A setting's value, without a needless ``.0``."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def caption(cell: pd.Series, settings: list[str], separator: str = ", ") -> str:
    """Name a cell by some of its settings."""
    return separator.join(f"{_SETTINGS[name]} {text(cell[name])}" for name in settings)


def plot_measure(
    table: pd.DataFrame, measure: str, x: str | None, term: str | None, alpha: float, ax: Any
) -> Any:
    """Draw one measure of a performance table that has a row for each cell and method."""
    check_choice("measure", measure, _MEASURES)
    if table[measure].isna().all():
        raise DataError(
            f"This study has no {measure} to draw. Bias and coverage need a true log hazard ratio, "
            'or truth="beta"; comparisons with the true counts need paired=True.'
        )
    varying = [s for s in _SETTINGS if table.groupby("population")[s].nunique().max() > 1]
    x = x or next(iter(varying), "share_prior")
    check_choice("x", x, _SETTINGS)
    down = [name for name in CELL if name in varying and name != x]
    across = [] if x == "population" else ["population"]
    places = _places(table, down, across)
    figure, axes = _axes(places, ax)
    methods = list(table["method"].unique())
    lines: dict[str, Any] = {}
    for panel_ax, (_, panel) in zip(axes, table.groupby(places, sort=True), strict=True):
        lines |= _draw_panel(panel_ax, panel, measure, x, methods, alpha)
        title = caption(panel.iloc[0], across + down, "\n")
        panel_ax.set_title(plain(title), fontsize="medium")
    label = plain(_MEASURES[measure][0] + (f", {term}" if term else ""))
    methods = [method for method in methods if method in lines]
    handles = [lines[method] for method in methods]
    look = {"frameon": False, "fontsize": None}
    if ax is None:
        figure.supylabel(label, fontsize="medium")
        columns = min(len(methods), 1 + int(figure.get_figwidth() / 2.6))
        add_legend(figure, handles, methods, loc="outside lower center", ncols=columns, **look)
    else:
        axes[0].set_ylabel(label)
        add_legend(axes[0], handles, methods, **look)
    return figure


def _places(table: pd.DataFrame, down: list[str], across: list[str]) -> list[pd.Series]:
    """Each row's panel: populations run across and other settings down, unless one line does."""
    row, column = (
        table.groupby(names, sort=False).ngroup() if names else pd.Series(0, table.index)
        for names in (down, across)
    )
    if row.max() and column.max() and column.max() < _PANELS_A_ROW:
        return [row, column]
    position = table.groupby([column, row]).ngroup()
    width = 3 if position.max() < 9 and position.max() != 3 else 4
    return [position // width, position % width]


def _axes(places: list[pd.Series], ax: Any) -> tuple[Any, list[Any]]:
    used = sorted(set(zip(*places, strict=True)))
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != len(used):
            raise DataError(f"This figure has {len(used)} panels, but ax has {len(axes)} axes.")
        return axes_for(axes[0])[0], axes
    rows, columns = (int(place.max()) + 1 for place in places)
    size = (max(2.4 * columns + 0.6, 5.5), max(2.7 * rows + 0.7, 4))
    figure = new_figure(size)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for place in set(np.ndindex(rows, columns)) - set(used):
        grid[place].remove()
    return figure, [grid[place] for place in used]


def _draw_panel(
    ax: Any, panel: pd.DataFrame, measure: str, x: str, methods: list[str], alpha: float
) -> dict[str, Any]:
    _, factor, ideal = _MEASURES[measure]
    target = 100 * (1 - alpha) if measure == "coverage" else ideal
    if target is not None:
        ax.axhline(target, color=GREY, linewidth=0.8)
    numeric = pd.api.types.is_numeric_dtype(panel[x])
    lines = {}
    for method, line in panel.dropna(subset=measure).groupby("method", sort=False):
        line, position = line.sort_values(x), methods.index(method)
        value = factor * line[measure].to_numpy()
        reach = 1.96 * factor * line[f"{measure}_mcse"].fillna(0).to_numpy()
        lines[method] = ax.errorbar(
            line[x] if numeric else line[x].map(plain),
            value,
            np.minimum(reach, [value, 100 - value]) if measure == "coverage" else reach,
            marker=_MARKERS[position % len(_MARKERS)],
            markersize=4,
            elinewidth=0.8,
            label=plain(method),
            **line_style(position),
        )
    if not lines:
        reason = "No true hazard ratio" if panel["coef"].notna().any() else "No fits"
        reason = reason if measure in ("bias", "relative_bias", "coverage") else "No fits"
        ax.text(0.5, 0.6, reason, color=GREY, ha="center", transform=ax.transAxes)
    if numeric:
        ax.update_datalim([(value, 0) for value in panel[x]], updatey=False)
        ax.set_xticks(sorted(panel[x].unique()), [text(v) for v in sorted(panel[x].unique())])
    ax.set_xlabel(_SETTINGS[x])
    ax.spines[["top", "right"]].set_visible(False)
    return lines
