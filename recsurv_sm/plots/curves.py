"""Survival and the mean number of episodes, as observed or as a fit predicts them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import axes_for, plain
from recsurv_sm.formula import as_frame
from recsurv_sm.plots.advice import CURVES
from recsurv_sm.plots.drawing import Trace, draw_curves
from recsurv_sm.plots.fits import follow_up, require, time_label, time_range
from recsurv_sm.survival.bands import read_times
from recsurv_sm.survival.risk_table import numbers_at_risk

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARKS = 300
_GRID = 201
_MOST_LINES_AT_RISK = 8
# The table of numbers at risk, in points.
_FIRST_LINE = 48
_LINE_HEIGHT = 13
_LABEL_GAP = 22
# The options that all of a fit's predictions take.
_PREDICTION = ("frailty", "alpha", "strata", "offset")


@checks_options(advice=CURVES, also=(*_PREDICTION, "times", "start", "conf_type", "robust"))
def survival(
    source: Any,
    new_data: Any = None,
    *,
    bands: bool | None = None,
    at_risk: bool | Sequence[float] = False,
    ax: Any = None,
    **options: Any,
) -> Figure:
    """Kaplan-Meier curves, or the survival that a fit predicts for some rows.

    Parameters
    ----------
    source : DataFrame or result
        A table from `kaplan_meier`, or a result of `coxph`, `rec_ev_fit` or `rec_ev_ml`.
    new_data : table
        For a fit, a row for each curve. An index of text names the curves; otherwise the values in
        which the rows differ do.
    bands : bool, optional
        Whether to shade the pointwise bands. By default, for up to four curves.
    at_risk : bool or list of float
        For a table, write the numbers at risk under the axis: at round times, or at these. As in
        R, each is the number at the table's first time from then on.
    ax : Axes, optional
        The axes to draw on. By default, a new figure is made.
    **options
        For a fit, ``frailty``, ``start``, ``alpha``, ``conf_type`` and ``robust``, as in its
        ``predict_survival``.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    parts = {}
    is_smooth = not isinstance(source, pd.DataFrame) and "cox_fits" not in dir(source)
    if isinstance(source, pd.DataFrame):
        parts = _observed(source, "survival", "kaplan_meier", new_data, options)
        curves = [_steps(label, part, "survival", 1) for label, part in parts.items()]
    else:
        require(source, "predict_survival", "survival", "a Cox result or kaplan_meier's table")
        _refuse_at_risk(at_risk)
        if is_smooth:
            curves = _on_a_grid(source, "survival", new_data, options.pop("times", None), options)
        else:
            curves = _cox_survival(source, new_data, options)
    figure, ax = axes_for(ax)
    lines = draw_curves(ax, curves, steps=not is_smooth, bands=bands)
    censored = [part[part["n_censored"] > 0] for part in parts.values()]
    if sum(map(len, censored)) <= _MOST_MARKS:
        for part, line in zip(censored, lines, strict=False):
            ax.plot(part["time"], part["survival"], "|", color=line.get_color(), gid="censored")
    if is_smooth:
        ax.set(xlabel="Time", ylabel="Probability of being alive", ylim=(0, 1.02))
    else:
        ax.set(xlabel=time_label(source), ylabel="Probability of no event", ylim=(0, 1.02))
    _write_at_risk(ax, parts, lines, at_risk)
    return figure


def _cox_survival(fit: Any, new_data: Any, options: dict[str, Any]) -> list[Trace]:
    if "times" in options:
        raise DataError("The curve steps at every event time. To show a part, set ax's xlim.")
    rows, labels = _profiles(fit, new_data)
    table = fit.predict_survival(rows, **options)
    spans = follow_up(fit)
    curves = []
    for position, label in enumerate(labels):
        part = table[(table.index == position) & table["time"].notna()]
        own = spans[spans.index.isin(part.get("stratum", []))]
        own = own if len(own) else spans
        start = own["start"].min() if options.get("start") is None else options["start"]
        if part.empty or part["survival"].isna().any():
            raise DataError(
                f"Row {position} of new_data has a missing value, or no event in its stratum."
            )
        curves.append(_steps(label, part, "survival", 1, start, own["stop"].max()))
    return curves


@checks_options(advice=CURVES, also=(*_PREDICTION, "episode", "time_scale"))
def mean_cumulative(
    source: Any,
    new_data: Any = None,
    *,
    times: Any = None,
    bands: bool | None = None,
    at_risk: bool | Sequence[float] = False,
    ax: Any = None,
    **options: Any,
) -> Figure:
    """The mean number of episodes by each time, as observed or as a fit predicts it.

    Parameters
    ----------
    source : DataFrame or result
        A table from `mean_cumulative_function`, or a result that has ``predict_episodes``.
    new_data, bands, at_risk, ax
        As for `survival`.
    times : array_like, optional
        For a fit, where to evaluate the curves. By default, 201 times over the follow-up.
    **options
        For a fit, ``episode``, ``time_scale``, ``frailty`` and ``alpha``, as in its
        ``predict_episodes``.

    Returns
    -------
    Figure
        The figure that was drawn on.
    """
    parts = {}
    if isinstance(source, pd.DataFrame):
        options |= {} if times is None else {"times": times}
        parts = _observed(source, "mcf", "mean_cumulative_function", new_data, options)
        curves = [_steps(label, part, "mcf", 0) for label, part in parts.items()]
    else:
        needed = "a fitted model or mean_cumulative_function's table"
        require(source, "predict_episodes", "mean_cumulative", needed)
        _refuse_at_risk(at_risk)
        curves = _on_a_grid(source, "episodes", new_data, times, options)
    figure, ax = axes_for(ax)
    lines = draw_curves(ax, curves, steps=bool(parts), bands=bands)
    ax.set(xlabel="Time", ylabel="Mean number of episodes", ylim=(0, None))
    _write_at_risk(ax, parts, lines, at_risk)
    return figure


def _on_a_grid(
    fit: Any, quantity: str, new_data: Any, times: Any, options: dict[str, Any]
) -> list[Trace]:
    """A fit's ``"episodes"`` or ``"survival"`` at some times, by default over its follow-up."""
    rows, labels = _profiles(fit, new_data)
    if times is None:
        times = np.linspace(*time_range(fit), _GRID)
    table = getattr(fit, f"predict_{quantity}")(rows, times, **options).sort_values("time")
    if len(missing := table.index[table[quantity].isna()].unique()):
        raise DataError(f"new_data has a missing value in {first_rows(missing)}.")
    return [
        Trace(label, part["time"].to_numpy(), part[quantity].to_numpy(), _band(part))
        for label, (_, part) in zip(labels, table.groupby(level=0), strict=True)
    ]


def _refuse_at_risk(at_risk: bool | Sequence[float]) -> None:
    if at_risk is not False:
        raise DataError(
            "A predicted curve has no numbers at risk. at_risk is for the tables of kaplan_meier "
            "and mean_cumulative_function."
        )


def _write_at_risk(
    ax: Any, parts: dict[str, pd.DataFrame], lines: list[Any], at_risk: bool | Sequence[float]
) -> None:
    """Under the axis, a line of numbers for each curve, in its colour."""
    if at_risk is False:
        return
    if len(parts) > _MOST_LINES_AT_RISK:
        raise DataError(f"The numbers at risk fit under {_MOST_LINES_AT_RISK} curves at most.")
    left, right = ax.get_xlim()
    if at_risk is True:
        times = np.array([tick for tick in ax.get_xticks() if left <= tick <= right])
    else:
        times = read_times(at_risk, "at_risk")
    ax.set_xticks(times)

    def write(text: str, x: float, line: int, shift: float = 0, **look: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        offset = (shift, -_FIRST_LINE - _LINE_HEIGHT * line)
        ax.annotate(text, (x, 0), offset, size="small", annotation_clip=False, **place, **look)

    write("Number at risk", times.min(), 0, -_LABEL_GAP, ha="right", weight="bold")
    for line, ((label, part), drawn) in enumerate(zip(parts.items(), lines, strict=True)):
        line += bool(label)
        color = drawn.get_color()
        write(plain(label), times.min(), line, -_LABEL_GAP, ha="right", color=color)
        for time, count in zip(times, numbers_at_risk(part, times), strict=True):
            write(f"{count:,.0f}", time, line, ha="center", color=color, gid="at risk")


def _observed(
    table: pd.DataFrame, column: str, maker: str, new_data: Any, options: dict[str, Any]
) -> dict[str, pd.DataFrame]:
    """The lines of each group of a table that needs no model."""
    if table.empty or not {"time", column, "n_censored"} <= set(table.columns):
        raise DataError(
            f"The table must come from {maker}(). For predicted curves, give the fit and new rows."
        )
    if given := ["new_data"] * (new_data is not None) + list(options):
        raise DataError(f"{given[0]} is for a fit. The table is drawn as {maker}() made it.")
    if "stratum" not in table:
        return {"": table}
    return {str(label): part for label, part in table.groupby("stratum", observed=True)}


def _profiles(fit: Any, new_data: Any) -> tuple[pd.DataFrame, list[str]]:
    """The rows to predict for, numbered from 0, and a name for each."""
    if new_data is None or not len(frame := as_frame(new_data)):
        raise DataError("A fit's curves depend on covariates: give new_data, a row for each curve.")
    names = [str(label) for label in frame.index]
    if pd.api.types.is_numeric_dtype(frame.index):
        differ = [name for name in frame.columns if frame[name].map(str).nunique() > 1]
        # Rows taken from the data differ in much that the model does not read.
        differ = [name for name in differ if str(name) in _columns_read(fit)] or differ
        cells = [[f"{name}={value}" for value in frame[name]] for name in differ]
        described = [", ".join(row) for row in zip(*cells, strict=True)]
        names = described if 0 < len(differ) <= 3 else [f"row={name}" for name in names]
        names = [""] if len(frame) == 1 else names
    return frame.reset_index(drop=True), names


def _columns_read(fit: Any) -> set[str]:
    """The columns on which a fit's predictions depend, as far as it tells."""
    if "cox_fits" not in dir(fit):
        return {word for name in fit.params.index for word in re.findall(r"[\w.]+", name)}
    data = fit.cox_fits[0].data
    columns = set(data.design.spec.variables)
    if data.episodes is not None:
        prior = str(data.episodes.columns.old_ind)
        columns |= {data.episodes.count_name, prior, *re.findall(r"[\w.]+", prior)}
    return columns


def _band(part: pd.DataFrame) -> Any:
    return part[["lower", "upper"]].to_numpy(float).T if "lower" in part else None


def _steps(
    label: str,
    part: pd.DataFrame,
    column: str,
    first: float,
    start: float = 0,
    stop: float = -np.inf,
) -> Trace:
    """A step function that has the value ``first`` at ``start``, and is held until ``stop``."""
    time, band = part["time"].to_numpy(float), _band(part)
    values = part[column].to_numpy(float)[None]
    values = values if band is None else np.vstack([values, band])
    values = np.column_stack([np.full(len(values), first), values, values[:, -1]])
    x = np.r_[min(start, time[0]), time, max(stop, time[-1])]
    return Trace(label, x, values[0], None if band is None else values[1:])
