"""One fit's cumulative hazards: for new rows at given times, and for the baseline."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.cox.fitted import FittedCox, FittedLikelihood
from recsurv_sm.cox.prediction.baseline import Baseline
from recsurv_sm.cox.prediction.new_rows import Encodings, NewRows
from recsurv_sm.cox.prediction.steps import nudged
from recsurv_sm.formula.language.limits import memory_limit
from recsurv_sm.survival.inputs import stratum_column
from recsurv_sm.survival.risk.influence import slot_strata

# The most that a line of a prediction takes while it is worked out, and what each fit adds to that.
_BYTES_PER_LINE, _BYTES_PER_FIT = 110, 35
_ALWAYS_FITS = 2**25


def cumulative_hazard(
    cox: FittedCox,
    new: NewRows,
    rows: Ints,
    times: Floats,
    start: float | None,
    with_variance: bool,
    robust: bool,
) -> tuple[Floats, Floats]:
    """The cumulative hazard and its variance, for pairs of a new row and a time."""
    fitted = cox.likelihood
    after = -np.inf if start is None else float(nudged(cox, start))
    baseline = Baseline(fitted, after)
    hazard, variance = np.full((2, len(rows)), np.nan)
    known = new.complete[rows] & ~np.isnan(times)
    rows = rows[known]
    slots = baseline.slots(new.strata[rows], nudged(cox, times[known]))
    hazard[known], log_slope = _evaluate(baseline, new, rows, slots)
    if not with_variance:
        return hazard, variance
    clusters = cox.sandwich_terms() if robust else None
    with np.errstate(all="ignore"):
        unscaled = baseline.variance(new, rows, slots, cox.cov_with_theta_fixed, clusters)
        variance[known] = np.exp(2 * log_slope + np.log(unscaled))
    # The delta method, through all that changes with theta: beta, the frailties and H.
    for *pair, scale in fitted.neighbours:
        below, above = (
            _evaluate(Baseline(other, after), _moved(new, cox, other), rows, slots)[0]
            for other in pair
        )
        with np.errstate(over="ignore", invalid="ignore"):
            variance[known] += scale * (above - below) ** 2
    return hazard, variance


def _evaluate(baseline: Baseline, new: NewRows, rows: Ints, slots: Ints) -> tuple[Floats, Floats]:
    """The cumulative hazard, and the log of its derivative in the baseline's."""
    log_risk = baseline.fitted.log_risk(new.exog, new.offset)[rows] - baseline.level[slots]
    with np.errstate(divide="ignore"):
        hazard, log_slope = new.averaged(log_risk + np.log(baseline.cumulative[slots]))
    return hazard, log_risk + log_slope


def _moved(new: NewRows, cox: FittedCox, other: FittedLikelihood) -> NewRows:
    """The rows with another fit's theta or frailties, where they use them."""
    if new.subjects is not None:
        change = other.log_frailty - cox.likelihood.log_frailty
        return replace(new, offset=new.offset + change[new.subjects].sum(axis=1))
    return new if new.frailty is None else replace(new, frailty=cox.frailty_in(other.fit))


def check_size(encodings: Encodings, n_lines: int) -> None:
    """Refuse a prediction, with a line for each row and time, that would exhaust the memory."""
    needed = n_lines * (_BYTES_PER_LINE + _BYTES_PER_FIT * len(encodings))
    if needed > _ALWAYS_FITS and 3 * needed > (limit := memory_limit()):
        raise DataError(
            f"The prediction for {len(encodings[0][1].index):,} rows would have {n_lines:,} lines "
            f"or more, one for each row and time. That needs {needed / 1e9:.1f} GB, over a third "
            f"of the {limit / 1e9:.1f} GB of memory. Pass times= with only the times that you "
            "need, or new_data= with fewer rows."
        )


def every_pair(encodings: Encodings, times: Floats) -> tuple[Ints, Floats]:
    """Pair each row with each of the times."""
    n_rows = len(encodings[0][1].index)
    check_size(encodings, n_rows * len(times))
    return np.repeat(np.arange(n_rows), len(times)), np.tile(times, n_rows)


def event_times(encodings: Encodings, start: float | None) -> tuple[Ints, Floats]:
    """Pair each row with its stratum's event times after ``start``, in any fit.

    A row that has no stratum is paired with NaN.
    """
    after = -np.inf if start is None else start
    # One fit's lines are quick to count, and all the fits together have no fewer.
    sets, new = encodings[0][0].likelihood.sets, encodings[0][1]
    n_times = np.bincount(slot_strata(sets), sets.times > after)
    check_size(encodings, int(n_times[new.strata[new.complete]].sum()))
    strata = np.column_stack([np.where(new.complete, new.strata, -1) for _, new in encodings])
    distinct, kind = np.unique(strata, axis=0, return_inverse=True)
    grids = []
    for codes in distinct:
        found = [np.empty(0)]
        for (cox, _), s in zip(encodings, codes, strict=True):
            sets = cox.likelihood.sets
            if s >= 0:
                found.append(sets.times[sets.first_slot[s] + 1 : sets.first_slot[s + 1]])
        grid = np.unique(np.concatenate(found))
        grids.append(grid[grid > after] if len(grid) else np.full(1, np.nan))
    of_rows = [grids[k] for k in kind.ravel()]
    lengths = [len(grid) for grid in of_rows]
    check_size(encodings, sum(lengths))
    rows = np.repeat(np.arange(len(strata)), lengths)
    return rows, np.concatenate([np.empty(0), *of_rows])


def warn_past_follow_up(encodings: Encodings, rows: Ints, times: Floats) -> None:
    """Say so if a row's stratum was never followed as far as its time."""
    past = np.ones(len(rows), dtype=bool)
    for cox, new in encodings:
        strata, stop = cox.design.strata, cox.data.response.stop
        last = np.full(cox.data.n_strata, -np.inf)
        np.maximum.at(last, np.zeros(len(stop), np.intp) if strata is None else strata.codes, stop)
        past &= new.complete[rows] & (times > nudged(cox, last)[new.strata[rows]])
    if past.any():
        warn(
            f"The time {times[past].min():g} is past the end of follow-up for "
            f"{first_rows(new.index[np.unique(rows[past])])}. The data say nothing of the hazard "
            "there, so the curve is held at its last value."
        )


def event_counts(cox: FittedCox) -> pd.DataFrame:
    """Each stratum's event times, with the rows at risk and the events at each."""
    sets, strata = cox.likelihood.sets, cox.design.strata
    frame = pd.DataFrame({"time": sets.times, "n_at_risk": sets.n_at_risk, "n_events": sets.n_tied})
    if strata is not None:
        frame.insert(0, "stratum", stratum_column(strata.labels, slot_strata(sets)))
    return frame[sets.n_tied > 0].reset_index(drop=True)


def baseline_frame(cox: FittedCox) -> pd.DataFrame:
    """`event_counts`, and the cumulative hazard with all covariates 0."""
    fitted = cox.likelihood
    log_risk = fitted.log_risk(np.zeros((1, len(cox.names))), np.zeros(1))
    baseline, real = Baseline(fitted), fitted.sets.n_tied > 0
    with np.errstate(over="ignore"):
        hazard = np.exp(log_risk - baseline.level[real] + np.log(baseline.cumulative[real]))
    if not (np.isfinite(hazard) & (hazard > 0)).all():
        warn(
            "Covariates of 0 are so far from some rows' that the baseline hazard is out of range. "
            "Look for extreme values, centre the covariates, or give typical values to "
            "predict_cumulative_hazard()."
        )
    return event_counts(cox).assign(cumulative_hazard=hazard)


def by_stratum(frame: pd.DataFrame) -> dict[Any, pd.DataFrame]:
    """The lines of each stratum, even one that has none, under its label."""
    if "stratum" not in frame:
        return {None: frame}
    found = dict(iter(frame.groupby("stratum", observed=True)))
    return {label: found.get(label, frame[:0]) for label in frame["stratum"].cat.categories}


def row_strata(encodings: Encodings) -> pd.Categorical | None:
    """Each row's stratum; missing where the fits put the row in different ones."""
    columns = [
        stratum_column(strata.labels, new.strata)
        for fit, new in encodings
        if (strata := fit.design.strata) is not None
    ]
    for other in columns[1:]:
        columns[0][np.asarray(columns[0]) != np.asarray(other)] = np.nan
    return columns[0] if columns else None


def step_function(times: Any, values: Any, at: Any) -> Floats:
    """A right-continuous function that is 0 before its first step."""
    return np.append(0.0, values)[np.searchsorted(times, at, side="right")]


def step_functions(baseline: pd.DataFrame) -> dict[int, Callable[[Any], Floats]]:
    """A table of baseline hazards as functions of time, under each stratum's position."""
    parts = by_stratum(baseline).values()
    return {
        k: partial(step_function, part["time"], part["cumulative_hazard"])
        for k, part in enumerate(parts)
    }
