"""Cumulative hazards and counts of episodes from one fit or several, before they are labelled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction import aliasing, curves, paths
from recsurv_sm.cox.prediction.episodes import counts as episode_counts
from recsurv_sm.cox.prediction.new_rows import Encodings, Frailty, positions_by_value, read_rows
from recsurv_sm.cox.prediction.pooling import Combined, combine
from recsurv_sm.survival.bands import MOST_HIDDEN


def encode(
    fits: Sequence[FittedCox], frame: pd.DataFrame | None, frailty: Frailty, strata: bool = True
) -> Encodings:
    """The rows as each of the fits sees them."""
    encodings = []
    failures = []
    for cox in fits:
        try:
            encodings.append((cox, read_rows(cox, frame, frailty, strata)))
        except DataError as error:
            failures.append(error)
    if failures and encodings:
        raise DataError(f"In {len(failures)} of the {len(fits)} imputations: {failures[0]}")
    if failures:
        raise failures[0]
    return encodings


def encode_checked(
    fits: Sequence[FittedCox], frame: pd.DataFrame | None, frailty: Frailty, strata: bool = True
) -> Encodings:
    """`encode`, with a warning for rows that need an aliased coefficient."""
    encodings = encode(fits, frame, frailty, strata)
    if frame is not None:
        aliasing.warn_of_unknown_rows(encodings, strata)
    return encodings


def as_counts(encodings: Encodings) -> Encodings:
    """The rows for a count, which is linear in the frailty and so needs only its mean."""
    return [(cox, replace(new, is_count=True)) for cox, new in encodings]


def read_robust(cox: FittedCox, robust: bool) -> bool:
    """Whether the band is to be robust. That is refused for a fit that has no such band."""
    if not robust:
        return False
    if not cox.is_robust or cox.design.random_terms:
        raise DataError("robust=True needs a fit with cluster(id) and without a frailty.")
    warn_of_hidden_error(cox)
    return cox.has_robust_bands


def warn_of_hidden_error(cox: FittedCox) -> None:
    """Say so if the strata have too few clusters for a robust band."""
    if cox.hidden_share <= MOST_HIDDEN:
        return
    if cox.has_robust_bands:
        warn(
            "Most strata have fewer than five clusters, so the robust errors of their baseline "
            "hazards are too small, and these intervals too short. Use fewer strata."
        )
    else:
        warn(
            "Most strata lie within one cluster, which then cannot show the error of their "
            "baseline hazards. That error is taken from the model, and only the coefficients' is "
            "clustered. The intervals are too short if events within a stratum are dependent."
        )


def of_rows(
    encodings: Encodings,
    rows: Ints,
    times: Floats,
    start: float | None = None,
    with_variance: bool = False,
    robust: bool = False,
) -> Combined:
    """The cumulative hazard for pairs of a row and a time."""
    if encodings[0][0].design.time_terms:
        after = -np.inf if start is None else start
        whole = [[paths.Segment(i, after, np.inf)] for i in range(len(encodings[0][1].index))]
        return of_paths(encodings, whole, rows, times, with_variance, robust)
    return combine(
        [
            curves.cumulative_hazard(cox, new, rows, times, start, with_variance, robust)
            for cox, new in encodings
        ]
    )


def path_times(
    encodings: Encodings, labels: pd.Index, every: Sequence[paths.Path], times: Floats | None
) -> tuple[Ints, Floats]:
    """Pair each path with the times; by default those at which it steps in any fit, or NaN."""
    if times is not None:
        paths.warn_past_rows(labels, every, times)
        curves.check_size(encodings, len(every) * len(times))
        return np.repeat(np.arange(len(every)), len(times)), np.tile(times, len(every))
    hazards = [paths.PathHazard(cox, new, False) for cox, new in encodings]
    grids = []
    n_lines = 0
    for path in every:
        grid = np.unique(np.concatenate([hazard.event_times(path) for hazard in hazards]))
        grids.append(grid if len(grid) else np.full(1, np.nan))
        n_lines += len(grid)
        curves.check_size(encodings, n_lines)
    lengths = [len(grid) for grid in grids]
    return np.repeat(np.arange(len(every)), lengths), np.concatenate([np.zeros(0), *grids])


def of_paths(
    encodings: Encodings,
    every: Sequence[paths.Path],
    which: Ints,
    times: Floats,
    with_variance: bool,
    robust: bool,
) -> Combined:
    """The cumulative hazard for pairs of a path and a time."""
    each = []
    for cox, new in encodings:
        hazard = paths.PathHazard(cox, new, robust)
        values, variance = np.full((2, len(which)), np.nan)
        for k, own in positions_by_value(which).items():
            values[own], variance[own] = hazard.cumulative(every[k], times[own], with_variance)
        each.append((values, variance))
    return combine(each)


def warn_past_longest(cox: FittedCox, times: Floats) -> None:
    """Say so if a count is asked for past all follow-up."""
    if times.max() > (last := cox.data.response.stop.max()):
        warn(
            f"The time {times.max():g} is past the longest that was followed, {last:g}. The "
            "hazard beyond that is taken as 0, so the count is too low."
        )


def of_episodes(
    encodings: Encodings,
    frame: pd.DataFrame | None,
    times: Floats,
    episode: str | None,
    restarts: bool,
    with_variance: bool,
) -> Combined:
    """The expected episodes for each row and then each time, when those so far matter."""
    index = encodings[0][1].index
    warn_past_longest(encodings[0][0], times)
    each = []
    doubtful = np.zeros(len(index), dtype=bool)
    for cox, new in encodings:
        clock = episode_counts.AskedTimes(cox, times, restarts)
        counts, variance, skips = episode_counts.expected_episodes(
            clock, new, frame, episode, with_variance
        )
        each.append((counts.ravel(), variance.ravel()))
        doubtful |= skips
    episode_counts.warn_of_skipped_episodes(index[doubtful])
    return combine(each)
