"""The hazard ratio along one term of a fit, such as a spline."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import GREY, PALETTE, axes_for, plain
from recsurv_sm.plots.advice import ANY_PLOT
from recsurv_sm.plots.drawing import Trace, draw_curves, label_ratios
from recsurv_sm.plots.fits import require
from recsurv_sm.results.base import check_alpha
from recsurv_sm.results.render.numbers import format_percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVEL_LABELS = 5


@checks_options(advice=ANY_PLOT)
def term_curve(
    fit: Any, term: str, *, values: Any = None, alpha: float = 0.05, ax: Any = None
) -> Figure:
    """The hazard ratio along one term, with a pointwise band; for a factor, at each level.

    The ratio is against the average of the fitted rows.

    Parameters
    ----------
    fit : result of `coxph` or `rec_ev_fit`
        A Cox fit, single or pooled.
    term : str
        A term such as ``"pspline(age)"``, or its variable, ``"age"``.
    values : array_like, optional
        Where to evaluate the term. By default, over the range of the data.
    alpha : float
        The band has level ``1 - alpha``.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    require(fit, "predict_term", "term_curve")
    check_alpha(alpha)
    table = fit.predict_term(term, values, alpha=alpha)
    figure, ax = axes_for(ax)
    if table["value"].dtype.kind in "iuf" and len(table) > 2:
        table = table.sort_values("value")
        x, ratio, *band = table[["value", "HR", "lower", "upper"]].to_numpy(float).T
        draw_curves(ax, [Trace("", x, ratio, np.array(band))], steps=False)
    else:
        _draw_levels(ax, table)
    ax.axhline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yscale("log")
    label_ratios(ax.yaxis, *ax.get_ylim())
    ylabel = f"Hazard ratio, with {format_percent(1 - alpha)} interval"
    ax.set(xlabel=plain(term), ylabel=plain(ylabel))
    return figure


def _draw_levels(ax: Any, table: pd.DataFrame) -> None:
    places = np.arange(len(table))
    ax.vlines(places, table["lower"], table["upper"], PALETTE[0], gid="intervals")
    ax.plot(places, table["HR"], "o", color=PALETTE[0], gid="estimates")
    rotation = 90 if len(table) > _MOST_LEVEL_LABELS else 0
    ax.set_xticks(places, map(plain, table["value"]), rotation=rotation)
    ax.set_xlim(-0.5, len(table) - 0.5)
