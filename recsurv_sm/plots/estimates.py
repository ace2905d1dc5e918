"""The forest plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import GREY, PALETTE, axes_for, plain
from recsurv_sm.plots.advice import ANY_PLOT
from recsurv_sm.plots.drawing import label_ratios
from recsurv_sm.results import any_result as foreign
from recsurv_sm.results.render.numbers import format_estimate, format_number, format_percent
from recsurv_sm.results.table import named_fits, regression_table
from recsurv_sm.results.table_notes import all_converged
from recsurv_sm.results.table_terms import Names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^vPX"
# A ratio beyond this, or under its inverse, is left off the axis: it would flatten the others.
_FARTHEST_RATIO = 1e4


@checks_options(advice=ANY_PLOT)
def forest(
    results: Any,
    *,
    exponentiate: bool | None = None,
    alpha: float = 0.05,
    keep: Names = None,
    drop: Names = None,
    rename: Mapping[str, str] | None = None,
    values: bool = True,
    ax: Any = None,
) -> Figure:
    """Estimates with their intervals, from one fit or several.

    Parameters
    ----------
    results : result, list, dict or Comparison
        Fits from this package or from statsmodels.
    exponentiate : bool, optional
        Show ratios on a log axis. By default, if every fit has such a ratio, as Cox fits do.
    alpha, keep, drop, rename
        As in `regression_table`.
    values : bool
        Write the numbers to the right of the axes.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    fits = named_fits(results)
    if exponentiate is None:
        exponentiate = all(foreign.ratio_name(fit) is not None for fit in fits.values())
    whole = regression_table(
        fits, exponentiate=exponentiate, alpha=alpha, keep=keep, drop=drop, rename=rename
    )
    table = whole.to_frame()
    if table.empty:
        raise DataError("There are no coefficients to draw.")
    columns = (
        ["ratio", "ratio lower", "ratio upper"] if exponentiate else ["coef", "lower", "upper"]
    )
    numbers = table[columns].to_numpy(float, copy=True)
    infinite = [term in whole.infinite[model] for model, term in table[["model", "term"]].values]
    table["line"], labels, headings = _lay_out(table, fits)
    figure, ax = axes_for(ax, figsize=(7, 1.2 + 0.22 * len(labels)))

    # A robust interval around such a coefficient is narrow, and says nothing.
    numbers[infinite, 1:] = -np.inf, np.inf
    left, right = _set_axis(ax, numbers, exponentiate)
    for position, name in enumerate(fits):
        own = (table["model"] == name).to_numpy() & ~np.isnan(numbers[:, 0])
        color, y = PALETTE[position % len(PALETTE)], table["line"].to_numpy()[own]
        estimate, lower, upper = numbers[own].T
        ax.hlines(y, lower.clip(left, right), upper.clip(left, right), color, label=plain(name))
        ax.plot(estimate, y, _MARKERS[position % len(_MARKERS)], color=color, ms=5, gid=name)
        for edge, beyond, arrow in ((left, lower < left, "<"), (right, upper > right, ">")):
            if beyond.any():
                ax.plot([edge] * beyond.sum(), y[beyond], arrow, color=color, ms=5, clip_on=False)
    ax.axvline(int(exponentiate), color=GREY, linewidth=0.8, zorder=0)

    ax.set_yticks(range(len(labels)), map(plain, labels))
    ax.tick_params(axis="y", length=0, pad=6, labelsize="small")
    ticks = ax.get_yticklabels()
    for line in headings:
        ticks[line].set_fontweight("bold")
    xlabel = f"{_quantity(fits, exponentiate)}, with {format_percent(1 - alpha)} interval"
    ax.set(xlabel=plain(xlabel), ylim=(len(labels) - 0.4, -0.6))
    if values:
        text = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
        for k, (line, se) in enumerate(zip(table["line"], table["se"], strict=True)):
            words = "may be infinite" if infinite[k] else _written(numbers[k], se, exponentiate)
            ax.annotate(words, (1, line), (8, 0), size="small", **text)
    return figure


def _quantity(fits: dict[str, Any], exponentiate: bool) -> str:
    """What the axis shows, such as ``"Hazard ratio"``."""
    kinds = {foreign.describe(fit).ratio for fit in fits.values()}
    if len(kinds) > 1 or None in kinds:
        return "Ratio" if exponentiate else "Coefficient"
    name = "ratio of means" if kinds == {"mean"} else f"{kinds.pop()} ratio"
    return name.capitalize() if exponentiate else f"Log {name}"


def _lay_out(table: pd.DataFrame, fits: dict[str, Any]) -> tuple[pd.Series, list[str], list[int]]:
    """Each estimate's line, each line's label, and the lines that head a term's estimates."""
    failed = {name: " (did not converge)" for name, fit in fits.items() if not all_converged(fit)}
    # The fit with most terms sets their order.
    sizes = table.groupby("model")["term"].transform("size").to_numpy()
    terms = table["term"].iloc[np.argsort(-sizes, kind="stable")].unique()
    lines, labels, headings = pd.Series(0, table.index), list[str](), []
    for term in terms:
        if len(fits) > 1:
            headings.append(len(labels))
            labels.append(term)
        for row, model in table["model"][table["term"] == term].items():
            lines[row] = len(labels)
            labels.append((model if len(fits) > 1 else term) + failed.get(model, ""))
    return lines, labels, headings


def _set_axis(ax: Any, numbers: Any, ratios: bool) -> tuple[float, float]:
    if ratios:
        numbers = np.log(numbers[(numbers > 1 / _FARTHEST_RATIO) & (numbers < _FARTHEST_RATIO)])
    shown = np.append(numbers[np.isfinite(numbers)], 0)
    span = np.ptp(shown) or 1
    limits = np.array([shown.min() - span / 15, shown.max() + span / 15])
    if ratios:
        limits = np.exp(limits)
        ax.set_xscale("log")
        label_ratios(ax.xaxis, *limits)
    ax.set_xlim(limits)
    return limits[0], limits[1]


def _written(numbers: Any, se: float, ratios: bool) -> str:
    estimate, lower, upper = map(float, numbers)
    if np.isnan(estimate):
        return "not estimable"
    texts = [
        format_number(value, 3, margin=(upper - lower) / 2)
        if ratios
        else format_estimate(value, se)
        for value in (estimate, lower, upper)
    ]
    return "{} [{}, {}]".format(*texts)
