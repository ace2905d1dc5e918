"""Survival and the mean number of episodes, as observed or as a fit predicts them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.plotting import axes_for
from recsurv_sm.formula import as_frame
from recsurv_sm.plots.advice import CURVES
from recsurv_sm.plots.drawing import Curve, draw_curves
from recsurv_sm.plots.fits import follow_up, members, require, time_label

_MOST_MARKS = 300
_GRID = 201
# The options that all of a fit's predictions take.
_PREDICTION = ("frailty", "alpha", "strata", "offset")


@checks_options(advice=CURVES, also=(*_PREDICTION, "times", "start", "conf_type", "robust"))
def survival(
    source: Any, new_data: Any = None, *, bands: bool | None = None, ax: Any = None, **options: Any
) -> Any:
    """Kaplan-Meier curves, or the survival that a fit predicts for some rows.

    Parameters
    ----------
    source : DataFrame or result
        A table from `kaplan_meier`, or a result of `coxph` or `rec_ev_fit`.
    new_data : table
        For a fit, a row for each curve. An index of text names the curves; otherwise the values in
        which the rows differ do.
    bands : bool, optional
        Whether to shade the pointwise bands. By default, for up to four curves.
    ax : Axes, optional
    **options
        For a fit, ``frailty``, ``start``, ``alpha``, ``conf_type`` and ``robust``, as in its
        ``predict_survival``.

    Returns
    -------
    Figure
    """
    if isinstance(source, pd.DataFrame):
        parts = _observed(source, "survival", "kaplan_meier", new_data, options)
        curves = [_steps(label, part, "survival", 1) for label, part in parts.items()]
    else:
        require(source, "predict_survival", "survival", "a Cox result or kaplan_meier's table")
        if "times" in options:
            raise DataError("The curve steps at every event time. To show a part, set ax's xlim.")
        rows, labels = _profiles(source, new_data)
        table = source.predict_survival(rows, **options)
        parts, curves, spans = {}, [], follow_up(source)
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
    figure, ax = axes_for(ax)
    lines = draw_curves(ax, curves, steps=True, bands=bands)
    censored = [part[part["n_censored"] > 0] for part in parts.values()]
    if sum(map(len, censored)) <= _MOST_MARKS:
        for part, line in zip(censored, lines, strict=False):
            ax.plot(part["time"], part["survival"], "|", color=line.get_color(), gid="censored")
    ax.set(xlabel=time_label(source), ylabel="Probability of no event", ylim=(0, 1.02))
    return figure


@checks_options(advice=CURVES, also=(*_PREDICTION, "episode", "time_scale"))
def mean_cumulative(
    source: Any,
    new_data: Any = None,
    *,
    times: Any = None,
    bands: bool | None = None,
    ax: Any = None,
    **options: Any,
) -> Any:
    """The mean number of episodes by each time, as observed or as a fit predicts it.

    Parameters
    ----------
    source : DataFrame or result
        A table from `mean_cumulative_function`, or a result of `coxph` or `rec_ev_fit`.
    new_data, bands, ax
        As for `survival`.
    times : array_like, optional
        For a fit, where to evaluate the curves. By default, 201 times over the follow-up.
    **options
        For a fit, ``episode``, ``time_scale``, ``frailty`` and ``alpha``, as in its
        ``predict_episodes``.

    Returns
    -------
    Figure
    """
    observed = isinstance(source, pd.DataFrame)
    if observed:
        options |= {} if times is None else {"times": times}
        parts = _observed(source, "mcf", "mean_cumulative_function", new_data, options)
        curves = [_steps(label, part, "mcf", 0) for label, part in parts.items()]
    else:
        needed = "a Cox result or mean_cumulative_function's table"
        require(source, "predict_episodes", "mean_cumulative", needed)
        rows, labels = _profiles(source, new_data)
        if times is None:
            spans = follow_up(source)
            times = np.linspace(spans["start"].min(), spans["stop"].max(), _GRID)
        table = source.predict_episodes(rows, times, **options).sort_values("time")
        if len(missing := table.index[table["episodes"].isna()].unique()):
            raise DataError(f"new_data has a missing value in {first_rows(missing)}.")
        curves = [
            Curve(label, part["time"].to_numpy(), part["episodes"].to_numpy(), _band(part))
            for label, (_, part) in zip(labels, table.groupby(level=0), strict=True)
        ]
    figure, ax = axes_for(ax)
    draw_curves(ax, curves, steps=observed, bands=bands)
    ax.set(xlabel="Time", ylabel="Mean number of episodes", ylim=(0, None))
    return figure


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
    data = members(fit)[0].fitted.data
    if (spec := data.episodes) is None:
        return set(data.design.spec.variables)
    prior = re.findall(r"[\w.]+", str(spec.columns.old_ind))
    return {*spec.base.variables, spec.count_name, str(spec.columns.old_ind), *prior}


def _band(part: pd.DataFrame) -> Any:
    return part[["lower", "upper"]].to_numpy(float).T if "lower" in part else None


def _steps(
    label: str,
    part: pd.DataFrame,
    column: str,
    first: float,
    start: float = 0,
    stop: float = -np.inf,
) -> Curve:
    """A step function that has the value ``first`` at ``start``, and is held until ``stop``."""
    time, band = part["time"].to_numpy(float), _band(part)
    values = part[column].to_numpy(float)[None]
    values = values if band is None else np.vstack([values, band])
    values = np.column_stack([np.full(len(values), first), values, values[:, -1]])
    x = np.r_[min(start, time[0]), time, max(stop, time[-1])]
    return Curve(label, x, values[0], None if band is None else values[1:])
