"""Sets of curves that can be told apart however many there are."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.plotting import GREY, LINE_STYLES, PALETTE, add_legend, line_style, plain

_MOST_BANDS = 4
_MOST_TICKS = 20
_RESOLUTION = 2000
_COUNTS = re.compile(r"\d+(\+|-\d+)?")


def rounded(value: float) -> str:
    """A number to three digits, or as a whole number if it has more."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def label_ratios(axis: Any, low: float, high: float) -> None:
    """Put round numbers on a log axis of ratios, among them always 1."""
    from matplotlib.ticker import MaxNLocator, NullFormatter

    span = np.log(high / low)
    if span <= 1.7:
        ticks = np.array(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    else:
        stride = int(np.ceil(span / 16))
        lowest, highest = np.log10([low, high]) // stride * stride
        powers = 10.0 ** np.arange(lowest, highest + 1, stride)
        ticks = np.outer(powers, [1, 2, 5] if span < 6 else [1]).ravel()
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    axis.set_ticks(np.sort(np.append(ticks[~np.isclose(ticks, 1, rtol=1e-9)], 1)))
    axis.set_major_formatter("{x:.10g}")
    axis.set_minor_formatter(NullFormatter())


@dataclass(frozen=True)
class Trace:
    """One line, with the lower and upper limits of its band if it has one."""

    label: str
    x: Floats
    y: Floats
    band: Floats | None = None


def draw_curves(
    ax: Any, curves: Sequence[Trace], *, steps: bool, bands: bool | None = None
) -> list[Any]:
    """Draw the curves and their key. By default, bands are shown for up to four."""
    looks = _add_key(ax, [curve.label for curve in curves])
    lines = []
    for curve, look in zip(curves, looks, strict=True):
        shown = _visible_steps(curve) if steps else slice(None)
        x, style = curve.x[shown], "steps-post" if steps else "default"
        lines += ax.plot(x, curve.y[shown], drawstyle=style, label=plain(curve.label), **look)
        if curve.band is not None and (len(curves) <= _MOST_BANDS if bands is None else bands):
            shade = {"color": look["color"], "alpha": 0.15, "linewidth": 0}
            ax.fill_between(x, *curve.band[:, shown], step="post" if steps else None, **shade)
    return lines


def _visible_steps(curve: Trace) -> Any:
    """Of a long curve's steps, the first and last in each cell of a grid finer than print."""
    if len(curve.x) <= 2 * _RESOLUTION:
        return slice(None)
    points = np.array([curve.x, curve.y])
    cells = np.floor(_RESOLUTION * points / np.maximum(np.ptp(points, axis=1), 1e-300)[:, None])
    moves = np.diff(cells).any(axis=0)
    return np.append(True, moves) | np.append(moves, True)


def _add_key(ax: Any, labels: Sequence[str]) -> list[dict[str, Any]]:
    """Give each label a look, and explain the looks by a legend or a colour bar."""
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    if list(labels) == [""]:
        return [line_style(0)]
    groups, name, levels = _split(labels)
    styles = dict(zip(dict.fromkeys(groups), LINE_STYLES, strict=False))
    order = list(dict.fromkeys(levels))
    if all(_COUNTS.fullmatch(level) for level in order):
        order.sort(key=lambda level: int(re.split(r"\D", level)[0]))
    looks: dict[str, dict[str, Any]]
    # Where line styles are not needed for groups, they tell apart two rounds of the colours.
    if len(order) <= len(PALETTE) * (1 if len(styles) > 1 else 2):
        looks = {level: line_style(k) for k, level in enumerate(order)}
        if len(styles) > 1:
            looks = {level: {"color": look["color"]} for level, look in looks.items()}
        entries = [(f"{name}={level}" if name else level, look) for level, look in looks.items()]
    else:
        # Viridis is ordered by lightness, so it needs no colour vision. Its palest end is left out.
        colors = colormaps["viridis"](np.linspace(0, 0.9, len(order)))
        looks = {
            level: {"color": c, "linewidth": 1} for level, c in zip(order, colors, strict=True)
        }
        entries = []
        _add_colour_bar(ax, colors, order, name if len(styles) > 1 else _joined(groups[0], name))
    if len(styles) > 1:
        entries += [(group, {"color": GREY, "linestyle": line}) for group, line in styles.items()]
    if entries:
        handles = [Line2D([], [], **look) for _, look in entries]
        title = plain(groups[0]) if len(styles) == 1 and groups[0] else None
        ncols = 2 if len(entries) > len(PALETTE) else 1
        add_legend(ax, handles, [label for label, _ in entries], title=title, ncols=ncols)
    return [
        {"linestyle": styles[group]} | looks[level]
        for group, level in zip(groups, levels, strict=True)
    ]


def _joined(group: str, name: str) -> str:
    return f"{group}\n{name}".strip()


def _split(labels: Sequence[str]) -> tuple[list[str], str, list[str]]:
    """Read ``"sex=F, k=2"`` as a group, a name and a level, if all the labels have that form."""
    groups, _, lasts = zip(*(label.rpartition(", ") for label in labels), strict=True)
    names, signs, levels = zip(*(last.rpartition("=") for last in lasts), strict=True)
    if all(signs) and len(set(names)) == 1 and len(set(groups)) <= len(LINE_STYLES):
        return list(groups), names[0], list(levels)
    return [""] * len(labels), "", list(labels)


def _add_colour_bar(ax: Any, colors: Any, levels: Sequence[str], name: str) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    scale = ScalarMappable(Normalize(-0.5, len(levels) - 0.5), ListedColormap(colors))
    bar = ax.figure.colorbar(scale, ax=ax, label=plain(name))
    ticks = range(0, len(levels), -(-len(levels) // _MOST_TICKS))
    bar.set_ticks(list(ticks), labels=[plain(levels[k]) for k in ticks], fontsize="small")
