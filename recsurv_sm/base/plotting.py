"""What every figure shares: its axes, colours and line styles."""

from __future__ import annotations

from typing import Any

from recsurv_sm.base.errors import import_extra

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is left out,
# being faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = ("-", "--", "-.", ":")
GREY = "#767676"


def axes_for(ax: Any = None, *, figsize: tuple[float, float] | None = None) -> tuple[Any, Any]:
    """The figure and axes to draw on: those of ``ax``, or new ones of size ``figsize``."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        return pyplot.subplots(figsize=figsize, layout="constrained")
    # The `figure` of a subfigure is the whole figure, and that of a whole figure is itself.
    return ax.figure.figure, ax


def line_style(position: int) -> dict[str, str]:
    """Matplotlib's ``color`` and ``linestyle`` for one of several lines; 28 in a row differ."""
    return {
        "color": PALETTE[position % len(PALETTE)],
        "linestyle": LINE_STYLES[position % len(LINE_STYLES)],
    }
