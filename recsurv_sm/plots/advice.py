"""What to say of the options that users of R's plots and of Matplotlib are likely to pass."""

from __future__ import annotations

_ON_AXES = "That is not supported. Set it on the figure's axes, as in figure.axes[0].set(...)."

ANY_PLOT = {
    **dict.fromkeys(
        ("main", "title", "xlab", "ylab", "xlabel", "ylabel", "xlim", "ylim"), _ON_AXES
    ),
    **dict.fromkeys(("col", "color", "lty", "lwd", "legend"), _ON_AXES),
    "figsize": "That is not supported. Make a figure of that size, and pass its axes as ax=.",
}
CURVES = (
    ANY_PLOT
    | dict.fromkeys(("conf_int", "ci", "ci_show"), "Pass bands=.")
    | dict.fromkeys(("risk_table", "at_risk_counts"), "Pass at_risk=True.")
)
