"""The expected number of episodes, when the hazard depends on the episodes so far.

E N(t) is the sum over k of P(T_k <= t), where T_k is the time of the k-th episode. Each T_k follows
from the one before: at a step dH in its hazard, a subject who is waiting has the episode with
probability 1 - exp(-z dH), as in the survival curve. The frailty z is integrated out last.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count, islice, repeat
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import fftconvolve
from scipy.special import expit

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.base.errors import DataError, check_choice, first_rows, warn
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction.curves import nudged, step_function
from recsurv_sm.cox.prediction.new_rows import NewRows, is_unseen
from recsurv_sm.formula import Design, Surv, require_column

_GRID = 4096
_MOST_EPISODES = 5000
_NEGLIGIBLE = 1e-8
_WORTH_A_WARNING = 0.01
# Counts that were seen can have gaps between them, but not long ones.
_LONGEST_GAP = 20
_LOG_CERTAIN = 600.0  # A step in the hazard that makes an episode certain, and does not overflow.
Level = tuple[int, float]
"""The stratum and the log risk score of one episode."""


def overlapping(response: Surv, subjects: Ints) -> Ints:
    """The rows that begin before the same subject's previous row has ended."""
    start = np.zeros_like(response.stop) if response.start is None else response.start
    order = np.lexsort((start, subjects))
    slack = 1e-8 * np.abs(response.stop).mean()
    early = start[order[1:]] < response.stop[order[:-1]] - slack
    return np.sort(order[1:][early & (np.diff(subjects[order]) == 0)])


def read_process(data: CoxData, episode: Any, time_scale: str | None) -> tuple[str | None, str]:
    """The column that counts episodes, if the hazard depends on one, and the model's clock."""
    # The fit of a completed data set knows both.
    design = data.design
    counter = None
    if data.episodes is not None:
        counter = data.episodes.count_name
        time_scale = time_scale or data.episodes.time_scale
    episode = counter if episode is None else episode
    time_scale = _time_scale(design, time_scale)
    if episode is None:
        _check_free_of_history(data)
    elif episode is not False:
        if not isinstance(episode, str):
            raise DataError(f"episode must be the name of a column, or False, not {episode!r}.")
        if episode != counter and episode not in design.spec.variables:
            raise DataError(
                f"The formula does not use {episode}. episode names the column that its strata or "
                "terms take the episode from."
            )
    return episode or None, time_scale


def _time_scale(design: Design, named: str | None) -> str:
    """The clock that was named, or counting-process time if the rows show it."""
    response, subjects = design.response, design.frailty or design.cluster
    assert isinstance(response, Surv)
    runs_on = response.start is not None and bool(
        # In gap time, each event ends an episode that began at 0.
        (response.start == 0).sum() < response.status.sum()
        if subjects is None
        else not len(overlapping(response, subjects.codes))
    )
    if named is None and not runs_on:
        raise DataError(
            'The rows do not show which clock the model uses. Pass time_scale="gap" if it restarts '
            'at each episode, or "counting" if it runs on. If the event can happen only once, use '
            "predict_survival()."
        )
    check_choice("time_scale", named, ("counting", "gap", None))
    if named == "gap" and runs_on and subjects and len(subjects.labels) < response.status.sum():
        raise DataError("The model is not in gap time: its clock runs on after each episode.")
    return named or "counting"


def _check_free_of_history(data: CoxData) -> None:
    """Refuse to guess that a hazard stays the same after an episode."""
    design = data.design
    subjects, strata = design.frailty or design.cluster, design.strata
    if subjects is None:
        changing = [] if strata is None else [strata.name]
    else:
        own_row = np.zeros(len(subjects.labels), np.intp)
        own_row[subjects.codes] = np.arange(len(subjects.codes))
        columns: dict[str, Any] = {} if strata is None else {strata.name: strata.codes}
        columns |= dict(zip(data.column_names, design.exog.T, strict=True))
        changing = [name for name, x in columns.items() if (x != x[own_row][subjects.codes]).any()]
    if changing:
        raise DataError(
            f"{changing[0]} may change from one episode to the next. Name the column that counts "
            'episodes, as in episode="enum", or pass episode=False to hold each row as it is.'
        )


def expected_episodes(
    cox: FittedCox,
    new: NewRows,
    frame: pd.DataFrame | None,
    times: Floats,
    episode: str | None,
    time_scale: str,
    encode: Callable[[pd.DataFrame], NewRows],
) -> tuple[Floats, Bools]:
    """The expected count for each row (down) by each time (across).

    Also, whether each row's count owes much to episodes that the model skips over. ``encode`` reads
    a row in the way that ``new`` was read.
    """
    if episode is not None:
        if frame is None:
            raise DataError("Give the rows to predict for, each at the episode that it starts in.")
        column = require_column(frame, episode, "episode")
        if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column):
            raise DataError(f"{episode} must be a number that rises by 1 with each episode.")
    frailties, weights = gamma_quadrature(new.theta)
    chain = (_GapChain if time_scale == "gap" else _Chain)(cox, nudged(cox, times))
    expected = np.full((len(new.index), len(times)), np.nan)
    doubtful = np.zeros(len(new.index), dtype=bool)
    for i in np.flatnonzero(new.complete).tolist():
        levels: Iterator[Level] = repeat(_level(cox, new, i))
        skipped: list[int] = []
        if episode is not None and frame is not None:
            levels = _levels(cox, next(levels), frame.iloc[[i]], episode, encode, skipped)
        if (found := chain.expected(levels, frailties, weights)) is None:
            raise DataError(
                f"The count for {first_rows(new.index[[i]])} runs past {_MOST_EPISODES:,} "
                "episodes. Check its covariates, or ask for an earlier time."
            )
        expected[i], by_episode = found
        doubtful[i] = by_episode[skipped].sum() > _WORTH_A_WARNING * by_episode.sum()
    return expected, doubtful


def warn_of_skipped_episodes(labels: pd.Index) -> None:
    """Name the rows that `expected_episodes` found doubtful, if any."""
    if len(labels):
        warn(
            f"The count for {first_rows(labels)} passes through a number of episodes that the "
            "model has not seen, and takes the hazard of the one before. Merge the sparse strata."
        )


def gamma_quadrature(theta: float) -> tuple[Floats, Floats]:
    """Nodes and weights for a gamma of mean 1, by the tanh-sinh rule on its quantiles.

    Gauss-Laguerre's nodes miss the mass near 0 that a large theta has.
    """
    if theta == 0:
        return np.ones(1), np.ones(1)
    x = np.linspace(-2, 2, 33)
    tail = expit(np.pi * np.sinh(x))
    weights = tail * (1 - tail) * np.cosh(x)
    return stats.gamma.isf(tail, 1 / theta, scale=theta), weights / weights.sum()


def _level(cox: FittedCox, new: NewRows, i: int) -> Level:
    return int(new.strata[i]), float(cox.likelihood.log_risk(new.exog[i], new.offset[i]))


def _levels(
    cox: FittedCox,
    level: Level,
    row: pd.DataFrame,
    episode: str,
    encode: Callable[[pd.DataFrame], NewRows],
    skipped: list[int],
) -> Iterator[Level]:
    """A row's episodes in turn. One that the model has not seen keeps the hazard before it.

    If the model has seen a later one, its position is added to ``skipped``.
    """
    unseen = 0
    for k in count(1):
        yield level
        if unseen > _LONGEST_GAP:
            continue
        number = row[episode].tolist()[0] + k
        try:
            new = encode(row.assign(**{episode: number}))
        except DataError as error:
            if not is_unseen(error):
                raise DataError(f"When {episode} reaches {number:g}: {error}") from error
            new = None
        if new is None or not new.complete[0]:
            unseen += 1
            continue
        skipped.extend(range(k - unseen, k))
        level = _level(cox, new, 0)
        unseen = 0


class _Chain:
    """Episodes in counting-process time, on the grid of all event times."""

    def __init__(self, cox: FittedCox, times: Floats) -> None:
        self.fitted, self.times = cox.likelihood, times
        slot_times = self.fitted.sets.times
        self.event_times = np.unique(slot_times[slot_times <= times.max()])
        self.grid = self._grid()

    def _grid(self) -> Floats:
        return np.append(-np.inf, self.event_times)

    def _places(self, event_times: Floats) -> Ints:
        return np.searchsorted(self.grid, event_times)

    def _next(self, arrivals: Floats, steps: Floats) -> Floats:
        return _wait(arrivals, -np.expm1(-steps))

    def _steps(self, stratum: int, log_risk: float) -> Floats:
        sets, at = self.fitted.sets, self.fitted.at
        slots = np.arange(sets.first_slot[stratum] + 1, sets.first_slot[stratum + 1])
        slots = slots[sets.times[slots] <= self.times.max()]
        places = self._places(sets.times[slots])
        level = 0.0 if at.rescaling is None else at.rescaling.levels[slots]
        log_steps = np.minimum(log_risk - level + np.log(at.hazard[slots]), _LOG_CERTAIN)
        return np.bincount(places, np.exp(log_steps), len(self.grid)).astype(float)

    def expected(
        self, levels: Iterator[Level], z: Floats, weights: Floats
    ) -> tuple[Floats, Floats] | None:
        """E N at each of the times, and each episode's chance of coming by the last time.

        None if there seems to be no end to the episodes.
        """
        chances = []
        arrivals, total = np.zeros((len(z), len(self.grid))), np.zeros(len(self.grid))
        arrivals[:, 0] = weights
        for stratum, log_risk in islice(levels, _MOST_EPISODES):
            steps = self._steps(stratum, log_risk)
            arrivals = self._next(arrivals, np.outer(z, steps))
            total += arrivals.sum(axis=0)
            chances.append(arrivals.sum())
            going = arrivals.sum(axis=1) > _NEGLIGIBLE
            if not going.any():
                return step_function(self.grid, np.cumsum(total), self.times), np.array(chances)
            arrivals, z = arrivals[going], z[going]
        return None


class _GapChain(_Chain):
    """Episodes in gap time: the gaps' distributions are convolved on an even grid."""

    def _grid(self) -> Floats:
        horizon = max(float(self.times.max()), 0.0)
        # Times that are whole days, in whatever unit, lie on a grid of their own. That is exact.
        nearest = np.diff(np.union1d(self.event_times, [0])).min(initial=horizon or 1.0)
        for unit in nearest / np.arange(1, 31):
            counts = self.event_times / unit
            if horizon <= 4 * _GRID * unit and np.abs(counts - counts.round()).sum() < 1e-3:
                self.unit = unit
                return (np.arange(horizon // unit + 2) - 1e-6) * unit
        # Each point stands for the times nearest to it, and the last of them end at the horizon.
        self.unit = horizon / (_GRID + 0.5)
        return np.arange(_GRID + 1) * self.unit

    def _places(self, event_times: Floats) -> Ints:
        return np.clip(np.round(event_times / self.unit), 0, len(self.grid) - 1).astype(np.intp)

    def _next(self, arrivals: Floats, steps: Floats) -> Floats:
        gaps = -np.diff(np.exp(-np.cumsum(steps, axis=1)), axis=1, prepend=1.0)
        return np.maximum(fftconvolve(arrivals, gaps, axes=1)[:, : len(self.grid)], 0)


@kernel
def _wait(arrivals: Floats, chances: Floats) -> Floats:
    """When those who arrive leave again, given their chance of leaving at each later time."""
    departures = np.empty_like(arrivals)
    for node in range(len(arrivals)):
        waiting = 0.0
        for j in range(arrivals.shape[1]):
            departures[node, j] = waiting * chances[node, j]
            waiting += arrivals[node, j] - departures[node, j]
    return departures
