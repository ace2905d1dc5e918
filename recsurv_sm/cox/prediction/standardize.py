"""Predictions averaged over a cohort, with everyone set to each level of a column in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inputs import known_subjects
from recsurv_sm.cox.prediction import curves, hazards
from recsurv_sm.cox.prediction.delta import DeltaMethod, Gradient
from recsurv_sm.cox.prediction.episodes import counts as episode_counts
from recsurv_sm.cox.prediction.episodes import sequences
from recsurv_sm.cox.prediction.new_rows import NewRows
from recsurv_sm.cox.prediction.pooling import CoxResult
from recsurv_sm.cox.prediction.steps import exog_differences, hazard_steps, nudged
from recsurv_sm.survival.standardize import check_column, given_cohort, refuse_incomplete, set_to

_BLOCK = 2**22


class AveragedRows(NamedTuple):
    """The rows to average over, and their weights, which add up to 1."""

    rows: pd.DataFrame
    weights: Floats


def read_cohorts(result: CoxResult, column: str, data: Any) -> list[AveragedRows]:
    """For each fit, the rows that were given, or else its own subjects."""
    first = result.cox_fits[0]
    spec = first.design.spec
    known = [*spec.covariates, *spec.strata_variables]
    known += first.data.encoder.column_names[len(spec.column_names) :]
    check_column(column, known)
    if data is not None:
        rows = given_cohort(data, column)
        return [AveragedRows(rows, np.full(len(rows), 1 / len(rows)))] * len(result.cox_fits)
    cohorts = []
    for cox, table in zip(result.cox_fits, result.fitted_tables(), strict=True):
        own = cohort_rows(cox, table)
        weights = np.ones(len(own)) if cox.data.weights is None else cox.data.weights[own]
        cohorts.append(AveragedRows(table.iloc[cox.design.rows[own]], weights / weights.sum()))
    return cohorts


def cohort_rows(cox: FittedCox, table: pd.DataFrame) -> Ints:
    """Among the rows used, each subject's first one; or all of them, if each is a spell."""
    data = cox.data
    rows = data.design.rows
    start = np.zeros(data.n_rows) if data.response.start is None else data.response.start
    if data.episodes is not None:
        subjects = pd.factorize(table[data.subject].iloc[rows])[0]
        counts = table[data.episodes.count_name].iloc[rows].to_numpy(float)
        order = np.lexsort((start, counts, subjects))
    elif (groups := known_subjects(data.design)) is not None:
        subjects = groups.codes.astype(np.intp)
        order = np.lexsort((start, subjects))
    elif np.ptp(start) == 0:
        return np.arange(data.n_rows)
    else:
        raise DataError(
            "The fit does not know which (start, stop] rows are one subject's. Fit with id=, or "
            "pass data= with one row for each subject."
        )
    return order[np.diff(subjects[order], prepend=-1) != 0]


class Average:
    """A weighted mean of rows' predictions at each time, and its gradient."""

    def __init__(self, cox: FittedCox, n_times: int) -> None:
        fitted = cox.likelihood
        self.values = np.zeros(n_times)
        self.steps = np.zeros((n_times, len(fitted.sets.times)))
        self.exog = np.zeros((n_times, len(cox.names)))
        self.by_distribution = np.zeros((n_times, len(fitted.neighbours)))


def average_curve(
    cox: FittedCox, new: NewRows, weights: Floats, times: Floats, as_survival: bool
) -> Average:
    """The mean survival, or the mean cumulative hazard."""
    average = Average(cox, len(times))
    beta = np.nan_to_num(cox.fit.params)
    for alike in sequences.rows_alike(cox, new, None, None):
        first = alike[0]
        level = hazard_steps(
            cox, new.strata[first], new.exog[first], new.offset[first], -np.inf, times.max()
        )
        counts = level.times.searchsorted(nudged(cox, times), "right")
        log_base = np.append(-np.inf, np.logaddexp.accumulate(level.log_steps))[counts]
        slope = np.zeros(len(times))
        for rows in np.array_split(alike, 1 + len(alike) * len(times) // _BLOCK):
            differences = exog_differences(cox, new.exog[rows], new.exog[first])
            log_risks = differences @ beta + new.offset[rows] - new.offset[first]
            log_hazard = np.add.outer(log_risks, log_base)
            values, log_slope = new.averaged(log_hazard)
            by_hazard = weights[rows, None] * np.ones(len(times))
            if as_survival:
                log_slope = log_slope - values
                values = np.exp(-values)
                by_hazard *= -values
            average.values += weights[rows] @ values
            # The derivative of each row's part of the mean in the log of its hazard.
            by_log_hazard = weights[rows, None] * np.exp(log_slope + log_hazard)
            by_log_hazard *= -1 if as_survival else 1
            slope += by_log_hazard.sum(axis=0)
            average.exog += by_log_hazard.T @ differences
            changes = new.changes_with_distribution(cox, log_hazard)
            average.by_distribution += np.einsum("it,itk->tk", by_hazard, changes)
        for time, count in enumerate(counts):
            shares = np.zeros(len(level.slots))
            shares[:count] = np.exp(level.log_steps[:count] - log_base[time])
            average.steps[time, level.slots] += slope[time] * shares
            average.exog[time] += level.exog_total(slope[time] * shares)
    return average


def average_episodes(
    clock: episode_counts.AskedTimes,
    new: NewRows,
    frame: pd.DataFrame,
    episode: str | None,
    weights: Floats,
) -> Average:
    """The mean number of episodes, when the hazard depends on those so far."""
    average = Average(clock.cox, len(clock.times))
    doubtful = np.zeros(len(new.index), dtype=bool)
    for counted in episode_counts.count_episodes(clock, new, frame, episode):
        own = weights[counted.rows]
        average.values += own @ counted.expected
        doubtful[counted.rows] = counted.is_doubtful
        for time, gradient in enumerate(counted.gradients(clock)):
            average.steps[time] += own @ gradient.mix @ gradient.steps
            average.exog[time] += own @ gradient.exog
            average.by_distribution[time] += own @ gradient.by_distribution
    episode_counts.warn_of_skipped_episodes(new.index[doubtful])
    return average


def standardized(
    cox: FittedCox,
    cohort: AveragedRows,
    column: str,
    levels: Sequence[Any],
    times: Floats,
    process: tuple[str | None, str] | None,
) -> tuple[Floats, Floats]:
    """One fit's means by time and level, and for each time their covariance.

    They are of survival or, given the column that counts episodes and the clock, of episodes.
    """
    by_level = []
    for level in levels:
        frame = set_to(cohort.rows, column, level)
        encodings = hazards.encode_checked([cox], frame, "marginal")
        new = encodings[0][1]
        refuse_incomplete(~new.complete, frame, column, level)
        if process is None or process == (None, "counting"):
            rows = np.arange(len(frame))
            curves.warn_past_follow_up(encodings, rows, np.full(len(rows), times.max()))
            new = replace(new, is_count=process is not None)
            by_level.append(average_curve(cox, new, cohort.weights, times, process is None))
        else:
            hazards.warn_past_longest(cox, times)
            clock = episode_counts.AskedTimes(cox, times, process[1] == "gap")
            by_level.append(average_episodes(clock, new, frame, process[0], cohort.weights))
    delta = DeltaMethod(cox, cox.has_robust_bands)
    values = np.column_stack([average.values for average in by_level])
    covariances = []
    for time in range(len(values)):
        gradient = Gradient(
            steps=np.array([average.steps[time] for average in by_level]),
            mix=np.eye(len(by_level)),
            exog=np.array([average.exog[time] for average in by_level]),
            by_distribution=np.array([average.by_distribution[time] for average in by_level]),
        )
        covariances.append(delta.covariance(gradient))
    return values, np.array(covariances)
