"""What every figure shares: its axes, colours, line styles, and text that stays text."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from recsurv_sm.base.errors import import_extra

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their yellow is left out,
# being faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = ("-", "--", "-.", ":")
GREY = "#767676"
_TEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def new_figure(figsize: tuple[float, float] | None = None) -> Any:
    """An empty figure, which a notebook shows once."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
    figure = pyplot.figure(figsize=figsize, layout="constrained")
    if "inline" in pyplot.get_backend():
        figure._repr_html_ = partial(_close_when_shown, figure)
    return figure


def _close_when_shown(figure: Any) -> None:
    """A notebook shows a cell's value, and then each figure that is still open.

    It asks the value for its HTML while showing it. A closed figure can still be drawn and saved.
    """
    from matplotlib import pyplot

    pyplot.close(figure)


def axes_for(ax: Any = None, *, figsize: tuple[float, float] | None = None) -> tuple[Any, Any]:
    """The figure and axes to draw on: those of ``ax``, or new ones of size ``figsize``."""
    if ax is None:
        figure = new_figure(figsize)
        return figure, figure.add_subplot()
    # The `figure` of a subfigure is the whole figure, and that of a whole figure is itself.
    return ax.figure.figure, ax


def line_style(position: int) -> dict[str, str]:
    """Matplotlib's ``color`` and ``linestyle`` for one of several lines; 28 in a row differ."""
    return {
        "color": PALETTE[position % len(PALETTE)],
        "linestyle": LINE_STYLES[position % len(LINE_STYLES)],
    }


def plain(name: object) -> str:
    """A name that Matplotlib will draw as it is, and not read as mathematics."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return str(name).translate(_TEX_ESCAPES)
    return str(name).replace("$", r"\$") if rcParams["text.parse_math"] else str(name)


def add_legend(owner: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend for axes or a figure. It keeps labels such as ``_x``, which Matplotlib drops."""
    look = {"loc": "best", "fontsize": "small", "title_fontsize": "small", "edgecolor": "none"}
    legend = owner.legend(handles, ["label"] * len(labels), alignment="left", **(look | options))
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(plain(label))
