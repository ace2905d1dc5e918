"""Checks of a Cox fit: proportional hazards, and the likelihood of the frailty variance."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, did_you_mean
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import GREY, PALETTE, add_legend, axes_for, new_figure, plain
from recsurv_sm.plots.advice import ANY_PLOT
from recsurv_sm.plots.drawing import rounded
from recsurv_sm.plots.fits import members, require, time_label
from recsurv_sm.results.base import check_alpha
from recsurv_sm.results.render.numbers import format_percent, format_pvalue

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KNOTS = 4
_PANELS_ACROSS = 3


@checks_options(advice=ANY_PLOT)
def schoenfeld(
    fit: Any,
    terms: str | Iterable[str] | None = None,
    *,
    transform: Any = "km",
    alpha: float = 0.05,
    ax: Any = None,
) -> Figure:
    """Scaled Schoenfeld residuals against time, with a smooth estimate of the coefficient.

    Under proportional hazards the curve is level. Each panel's title gives the test of that.

    Parameters
    ----------
    fit : result of `coxph` or `rec_ev_fit`
        A pooled result gives each event's mean residual over the imputations.
    terms : str or list of str, optional
        Coefficients, or terms such as a factor. By default all. Each coefficient has a panel.
    transform : {"km", "rank", "identity", "log"} or callable
        The spacing of the time axis, as in ``test_proportional_hazards``.
    alpha : float
        The pointwise band has level ``1 - alpha``.
    ax : Axes or list of Axes, optional
        One for each coefficient.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    require(fit, "schoenfeld_table", "schoenfeld")
    check_alpha(alpha)
    pvalues = fit.test_proportional_hazards(transform, terms=False)["pvalue"]
    table = fit.schoenfeld_table(transform)
    names = _coefficients(fit, terms, list(table["term"].cat.categories))
    figure, panels = _panels(ax, len(names))
    for name, panel in zip(names, panels, strict=True):
        part = table[table["term"] == name]
        x, y, weights = part[["transformed_time", "residual", "weight"]].to_numpy(float).T
        faint = {"alpha": np.clip(6 / np.sqrt(len(x)), 0.05, 0.6), "rasterized": len(x) > 5000}
        panel.plot(x, y, "o", color=GREY, markersize=3, markeredgewidth=0, gid="residuals", **faint)
        grid, trend, se = _trend(x, y, weights)
        margin = stats.norm.isf(alpha / 2) * se
        panel.fill_between(grid, trend - margin, trend + margin, color=PALETTE[0], alpha=0.2, lw=0)
        panel.plot(grid, trend, color=PALETTE[0], gid="trend")
        panel.axhline(fit.params[name], color=PALETTE[1], linestyle="--", gid="estimate")
        test = format_pvalue(pvalues[name])
        panel.set_title(f"{plain(name)}\nproportional hazards: p-value {test}", fontsize="medium")
        panel.set(xlabel=time_label(fit), ylabel="Log hazard ratio")
        if transform != "identity":
            # Ticks are evenly spread on the transformed axis, and name the times of events.
            nearest = np.unique(
                [np.abs(x - at).argmin() for at in np.linspace(x.min(), x.max(), 5)]
            )
            panel.set_xticks(x[nearest], map(rounded, part["time"].iloc[nearest]))
    return figure


def _coefficients(fit: Any, terms: str | Iterable[str] | None, estimated: list[str]) -> list[str]:
    if terms is None:
        return estimated
    known = {term: list(fit.params.index[own]) for term, own in fit.cox_fits[0].data.terms.items()}
    known |= {name: [name] for name in fit.params.index}
    names = []
    for term in [terms] if isinstance(terms, str) else terms:
        if term not in known:
            raise DataError(f"The fit has no term {term!r}.{did_you_mean(term, known)}")
        names += [name for name in known[term] if name in estimated]
    if not names:
        raise DataError("terms names no coefficient that could be estimated.")
    return list(dict.fromkeys(names))


def _panels(ax: Any, count: int) -> tuple[Any, list[Any]]:
    if ax is None:
        across = 2 if count == 4 else min(count, _PANELS_ACROSS)
        down = -(-count // across)
        figure = new_figure((0.8 + 3.4 * across, 3.2 * down))
        return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]
    panels = list(np.ravel(ax))
    if len(panels) != count:
        raise DataError(
            f"Each coefficient needs its own axes: ax has {len(panels)}, for {count}. Name the "
            "ones to draw in terms, or give a list of axes."
        )
    return axes_for(panels[0])[0], panels


def _trend(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """A natural cubic spline by weighted least squares: a grid, its values, and their errors."""
    n_knots = int(np.clip(min(len(np.unique(x)), len(x) - 1), 2, _KNOTS))
    knots = np.unique(np.quantile(x, np.linspace(0, 1, n_knots)))
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    grid, root = np.linspace(knots[0], knots[-1], 100), np.sqrt(weights)
    solver = np.linalg.pinv(basis(x) * root[:, None]) * root
    heights, spare = solver @ y, len(x) - len(knots)
    squares = np.average((y - basis(x) @ heights) ** 2, weights=weights) * len(x)
    cov = solver @ solver.T * (squares / spare if spare else np.nan)
    return grid, basis(grid) @ heights, np.sqrt((basis(grid) @ cov * basis(grid)).sum(axis=1))


@checks_options(advice=ANY_PLOT)
def theta_profile(fit: Any, *, alpha: float = 0.05, thetas: Any = None, ax: Any = None) -> Figure:
    """The profile log likelihood of the frailty variance, with its estimate and interval.

    Parameters
    ----------
    fit : result of `coxph` or `rec_ev_fit`
        A pooled result gives the mean of the profiles. Its interval also allows for their spread.
    alpha : float
        The interval has level ``1 - alpha``.
    thetas : array_like, optional
        Where to evaluate the profile. By default, a little past each end of the 95% interval.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    require(fit, "theta_profile", "theta_profile")
    lower, upper = fit.theta_conf_int(alpha)
    profile = fit.theta_profile(thetas).sort_values("theta")
    figure, ax = axes_for(ax)
    (curve,) = ax.plot(profile["theta"], -profile["chi2"] / 2, color=PALETTE[0], gid="profile")
    end = upper if upper < np.inf else profile["theta"].max()
    interval = f"{format_percent(1 - alpha)} interval, {rounded(lower)} to {rounded(upper)}"
    n_fits = len(members(fit))
    key = {
        "Profile" if n_fits == 1 else f"Mean of {n_fits} profiles": curve,
        f"Estimate, {rounded(fit.theta)}": ax.axvline(fit.theta, color=PALETTE[1], linestyle="--"),
        interval: ax.axvspan(lower, end, color=PALETTE[0], alpha=0.12, linewidth=0),
    }
    if n_fits == 1:
        ax.axhline(-stats.chi2.isf(alpha, 1) / 2, color=GREY, linestyle=":", gid="cut-off")
    ax.set(xlabel="Frailty variance, theta", ylabel="Log likelihood, less its maximum")
    add_legend(ax, list(key.values()), list(key))
    return figure
