"""The imputed counts of earlier episodes, beside the counts that were seen."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import PALETTE, add_legend, axes_for
from recsurv_sm.plots.advice import ANY_PLOT
from recsurv_sm.plots.drawing import rounded
from recsurv_sm.plots.fits import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 12
_IMPUTED = "Imputed before entry"
# Each kind of count has a colour, a hatching and a marker.
_LOOKS = {
    "Observed in follow-up": (PALETTE[0], "", "o"),
    "Known before entry": (PALETTE[2], "..", "s"),
    _IMPUTED: (PALETTE[4], "//", "^"),
}
Counts = dict[str, tuple[Ints, Floats]]
"""Under each kind of count: subjects by imputations, and the subjects' times at risk."""


@checks_options(advice=ANY_PLOT)
def imputed_counts(pooled: Any, *, by_time: bool = False, ax: Any = None) -> Figure:
    """The imputed numbers of episodes before entry, against the observed and the known ones.

    Parameters
    ----------
    pooled : EpisodeMICEResults
        A result of `rec_ev_fit`.
    by_time : bool
        Draw each subject's count against the time at risk in which it arose, which shows how far
        the imputer extrapolates. By default the distributions are drawn side by side.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    require(pooled, "prior_counts", "imputed_counts", "a result of rec_ev_fit")
    counts = _read(pooled)
    if _IMPUTED not in counts:
        raise DataError("No count was imputed: every subject's earlier episodes are known.")
    figure, ax = axes_for(ax)
    (_against_time if by_time else _side_by_side)(ax, counts)
    return figure


def _read(pooled: Any) -> Counts:
    people = pooled.subjects
    drawn = pooled.prior_counts.loc[people.index].to_numpy()
    imputed = people["imputed"].to_numpy()
    prior = people["prior_time"].fillna(0).to_numpy()
    known = ~imputed & (prior > 0)
    kinds = [
        (people[["n_events"]].to_numpy(int), people["follow_up"].to_numpy()),
        (drawn[known, :1], prior[known]),
        (drawn[imputed], prior[imputed]),
    ]
    return {name: kind for name, kind in zip(_LOOKS, kinds, strict=True) if len(kind[1])}


def _side_by_side(ax: Any, counts: Counts) -> None:
    largest = max(int(values.max()) for values, _ in counts.values())
    edges = np.arange(largest + 2)
    if largest >= _MOST_BARS:
        edges = np.append([0, 1], 2 ** np.arange((largest - 1).bit_length() + 1) + 1)
    width, middles = 0.8 / len(counts), np.arange(len(edges) - 1)
    handles, labels = [], []
    for position, (name, (values, time)) in enumerate(counts.items()):
        color, hatch, _ = _LOOKS[name]
        shares = np.array([np.histogram(one, edges)[0] for one in values.T]) * 100 / len(values)
        x = middles + (position - (len(counts) - 1) / 2) * width
        look = {"color": color, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
        handles.append(ax.bar(x, shares.mean(axis=0), width, label=name, **look))
        labels.append(f"{name}: mean {rounded(values.mean())}, in a time of {rounded(time.mean())}")
    # The imputed counts come last.
    handles.append(ax.vlines(x, shares.min(axis=0), shares.max(axis=0), "black", linewidth=1))
    labels.append(f"Range of the {len(shares)} imputations")
    names = [f"{a}" if b == a + 1 else f"{a}\N{EN DASH}{b - 1}" for a, b in pairwise(edges)]
    ax.set_xticks(middles, names, rotation=45 * (largest > 128))
    ax.margins(y=0.3)
    ax.set(xlabel="Episodes", ylabel="Subjects (%)", ylim=(0, None))
    ax.set_yticks([tick for tick in ax.get_yticks() if tick <= min(100, ax.get_ylim()[1])])
    add_legend(ax, handles, labels, loc="upper right")


def _against_time(ax: Any, counts: Counts) -> None:
    handles = []
    for name, (values, time) in counts.items():
        color, _, marker = _LOOKS[name]
        faint = {
            "alpha": np.clip(10 / np.sqrt(len(time)), 0.1, 0.7),
            "rasterized": len(time) > 5000,
        }
        if name == _IMPUTED:
            spread = pd.DataFrame({"time": time, "low": values.min(1), "high": values.max(1)})
            ax.vlines(*spread.drop_duplicates().to_numpy().T, color, lw=0.5, zorder=1, **faint)
        handles += ax.plot(time, values.mean(1), marker, color=color, ms=4, label=name, **faint)
    ax.locator_params(axis="y", integer=True)
    ax.set_ylim(top=1.2 * ax.get_ylim()[1])
    ax.set(xlabel="Time at risk", ylabel="Episodes")
    labels = [name + ": mean and range" * (name == _IMPUTED) for name in counts]
    add_legend(ax, handles, labels, loc="upper left")
    for handle in ax.get_legend().legend_handles:
        handle.set_alpha(1)
