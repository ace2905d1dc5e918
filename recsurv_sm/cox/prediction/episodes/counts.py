"""The expected number of episodes of new rows, and its gradient.

Rows whose hazards are proportional differ only by a factor r, and so do the values of a frailty.
The count is a smooth function of r, so `chains` works it out at a few values, and every row and
frailty is interpolated from those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction.baseline import spread_out
from recsurv_sm.cox.prediction.delta import DeltaMethod, Gradient
from recsurv_sm.cox.prediction.episodes import sequences
from recsurv_sm.cox.prediction.episodes.chains import GRID, CountingChain, GapChain, GapGrid
from recsurv_sm.cox.prediction.episodes.sequences import EpisodeSequence
from recsurv_sm.cox.prediction.new_rows import NewRows
from recsurv_sm.cox.prediction.steps import HazardSteps, exog_differences, nudged
from recsurv_sm.numerics import chebyshev
from recsurv_sm.survival.frailty.distribution import FrailtyDistribution

_MOST_EPISODES = 5000
_WORTH_A_WARNING = 0.01
_SIZES = (9, 17, 33, 65)
# The relative errors allowed in a count, and in the counts from which its gradient is taken.
_TOLERANCE = 1e-5
_GRADIENT_TOLERANCE = 1e-2
_GRADIENT_GRID = 512
# The variance takes a pass over the rows for each time. Past this many, it is interpolated.
MOST_TIMES = 32
_BLOCK = 2048


Chain = CountingChain | GapChain


class FrailtyNodes(NamedTuple):
    """Values of the log frailty, and their weights."""

    log_nodes: Floats
    weights: Floats


@dataclass(frozen=True)
class AskedTimes:
    """The times that are asked for, and whether the model's clock restarts at each episode."""

    cox: FittedCox
    times: Floats
    restarts: bool

    def grid(self, size: int) -> GapGrid:
        """Evenly spaced times for the gaps."""
        return GapGrid(self.cox.likelihood.sets.times, nudged(self.cox, self.times), size)

    @cached_property
    def _fine_grid(self) -> GapGrid:
        return self.grid(GRID + 1)

    def chain(self, levels: list[HazardSteps], log_risks: Floats) -> Chain:
        """The counts by these times."""
        if self.restarts:
            return GapChain(levels, log_risks, self._fine_grid)
        return CountingChain(levels, log_risks, nudged(self.cox, self.times))

    def rough_chain(self, levels: list[HazardSteps], log_risks: Floats) -> Chain:
        """The same, good enough for a gradient."""
        if not self.restarts:
            return self.chain(levels, log_risks)
        # The earliest time, too, needs a fine enough grid.
        earliest = self.times[self.times > 0].min(initial=np.inf)
        size = np.clip(128 * self.times.max() / earliest, _GRADIENT_GRID, GRID + 1)
        return GapChain(levels, log_risks, self.grid(int(size)))


class ProportionalRows:
    """Rows whose hazards are proportional to ``levels``, which are those of the row ``leader``."""

    expected: Floats
    """Once tabulated, each row's count by each time."""
    is_doubtful: Bools
    """Whether each count owes much to episodes that the model skips over."""
    is_finished: bool
    """Whether the counts are finite, and the sequence of episodes was long enough for them."""

    def __init__(
        self,
        cox: FittedCox,
        new: NewRows,
        rows: Ints,
        leader: int,
        sequence: EpisodeSequence,
        levels: list[HazardSteps],
    ) -> None:
        self.new = new
        self.rows = rows
        self.sequence = sequence
        self.levels = levels
        self._differences = exog_differences(cox, new.exog[rows], new.exog[leader])
        log_risks = self._differences @ np.nan_to_num(cox.fit.params)
        log_risks += new.offset[rows] - new.offset[leader]
        self._log_risks, self._kinds = np.unique(log_risks, return_inverse=True)
        self._quadrature = _quadrature(new.frailty)
        # The log of the cumulative hazard H of the leader's first episode.
        self._log_size = np.logaddexp.reduce(levels[0].log_steps, initial=-np.inf)
        self._points: Floats | None = None
        """Points that serve for the gradient; None stands for every row and frailty."""

    def halves(self) -> list[Ints]:
        """The rows of lower risk, and those of higher."""
        is_lower = self._kinds < len(self._log_risks) // 2
        return [self.rows[is_lower], self.rows[~is_lower]]

    def tabulate(self, clock: AskedTimes) -> bool:
        """Work out the counts; False if the rows' risks are too far apart."""
        n_values = len(self._log_risks) * len(self._quadrature.weights)
        counts = self._interpolated(clock, n_values)
        if counts is None:
            if len(self._log_risks) > 1 and n_values > _SIZES[-1]:
                return False
            self._points = None
            at_nodes = self._counts(clock, self._nodes(None, self._quadrature))
            counts = self._mix(None, self._quadrature) @ at_nodes
        self.expected, by_level = np.hsplit(np.maximum(counts, 0)[self._kinds], [len(clock.times)])
        total = by_level.sum(axis=1)
        skipped = by_level[:, self.sequence.is_skipped].sum(axis=1)
        self.is_doubtful = skipped > _WORTH_A_WARNING * total
        is_long_enough = self.sequence.is_settled or (by_level[:, -1] <= _TOLERANCE * total).all()
        self.is_finished = bool(is_long_enough and (total < _MOST_EPISODES).all())
        return True

    def _interpolated(self, clock: AskedTimes, n_values: int) -> Floats | None:
        """The distinct rows' counts, from twice as many points until they are accurate."""
        n_times = len(clock.times)
        values = np.zeros((0, n_times + len(self.levels)))
        for size in _SIZES:
            if n_values <= size or (points := self._chebyshev_points(size)) is None:
                break
            is_new = np.arange(size) % 2 == 1 if len(values) else np.ones(size, dtype=bool)
            known = values
            values = np.empty((size, known.shape[1]))
            values[~is_new] = known
            values[is_new] = self._counts(clock, self._nodes(points[is_new], self._quadrature))
            counts = self._mix(points, self._quadrature) @ values
            mean_frailty = self._quadrature.weights @ np.exp(self._quadrature.log_nodes)
            hazard = mean_frailty * np.exp(self._log_risks + self._log_size)[:, None]
            per_hazard = values[:, :n_times] / np.expm1(points)[:, None]
            error = hazard * chebyshev.error_estimate(per_hazard)
            scale = counts[:, :n_times] + 1e-6 * hazard
            if self._points is None and (error <= _GRADIENT_TOLERANCE * scale).all():
                self._points = points
            if (error <= _TOLERANCE * scale).all():
                return counts
        return None

    def _counts(self, clock: AskedTimes, log_risks: Floats) -> Floats:
        chain = clock.chain(self.levels, log_risks)
        return np.hstack([chain.expected, chain.by_level])

    def _position(self, log_risks: Floats) -> Floats:
        """log(1 + r H), in which the count over r is close to a polynomial."""
        return np.logaddexp(0, log_risks + self._log_size)

    def _chebyshev_points(self, size: int) -> Floats | None:
        log_frailties = self._quadrature.log_nodes
        high = self._position(self._log_risks[-1] + log_frailties.max())
        # Below this the count is proportional to r.
        low = max(self._position(self._log_risks[0] + log_frailties.min()), 1e-5 * high)
        return chebyshev.nodes(float(low), float(high), size) if 1e-100 < low < high < 50 else None

    def _nodes(self, points: Floats | None, quadrature: FrailtyNodes) -> Floats:
        """The values of log r at some points or, given None, of every row and frailty."""
        if points is None:
            return np.add.outer(self._log_risks, quadrature.log_nodes).ravel()
        return np.log(np.expm1(points)) - self._log_size

    def _mix(self, points: Floats | None, quadrature: FrailtyNodes) -> Floats:
        """For each distinct row, the weights on the counts at `_nodes` that give its own."""
        if points is None:
            return np.kron(np.eye(len(self._log_risks)), quadrature.weights).astype(float)
        mix = np.empty((len(self._log_risks), len(points)))
        for first in range(0, len(mix), _BLOCK):
            log_risks = np.add.outer(self._log_risks[first : first + _BLOCK], quadrature.log_nodes)
            matrix = chebyshev.interpolation_matrix(points, self._position(log_risks))
            hazards = quadrature.weights * np.exp(log_risks + self._log_size)
            mix[first : first + _BLOCK] = np.einsum("iq,iqn->in", hazards, matrix)
        return mix / np.expm1(points)

    def gradients(self, clock: AskedTimes) -> Iterator[Gradient]:
        """For each of the clock's times, the gradient of each row's count."""
        cox = clock.cox
        log_risks = self._nodes(self._points, self._quadrature)
        chain = clock.rough_chain(self.levels, log_risks)
        mix = self._mix(self._points, self._quadrature)[self._kinds]
        changes = np.zeros((len(clock.times), len(mix), len(cox.likelihood.neighbours)))
        for k, pair in enumerate(self.new.neighbouring_frailties(cox)):
            below, above = (self._rough_counts(clock, chain, _quadrature(each)) for each in pair)
            changes[:, :, k] = (above - below)[self._kinds].T
        subjects = None if self.new.subjects is None else self.new.subjects[self.rows]
        for time in range(len(clock.times)):
            steps = np.zeros((len(log_risks), len(cox.likelihood.sets.times)))
            exog = np.zeros((len(log_risks), len(cox.names)))
            for level, derivatives in chain.derivatives(time):
                if len(level.slots):
                    steps[:, level.slots[0] : level.slots[-1] + 1] += derivatives
                    exog += level.exog_total(derivatives)
            exog = mix @ exog + (mix @ steps.sum(axis=1))[:, None] * self._differences
            if len(mix) < len(steps):
                yield Gradient(mix @ steps, np.eye(len(mix)), exog, changes[time], subjects)
            else:
                yield Gradient(steps, mix, exog, changes[time], subjects)

    def _rough_counts(self, clock: AskedTimes, chain: Chain, quadrature: FrailtyNodes) -> Floats:
        """The distinct rows' counts under another distribution of the frailty."""
        if self._points is None:
            chain = clock.rough_chain(self.levels, self._nodes(None, quadrature))
        return self._mix(self._points, quadrature) @ chain.expected


def _quadrature(frailty: FrailtyDistribution | None) -> FrailtyNodes:
    if frailty is None:
        return FrailtyNodes(np.zeros(1), np.ones(1))
    nodes, weights = frailty.quadrature()
    return FrailtyNodes(np.log(np.maximum(nodes, 1e-100)), weights)


def count_episodes(
    clock: AskedTimes, new: NewRows, frame: pd.DataFrame | None, episode: str | None
) -> Iterator[ProportionalRows]:
    """The complete rows, set by set, with their counts."""
    cox = clock.cox
    alike = sequences.rows_alike(cox, new, frame, episode)
    length = sequences.first_length(cox.data)
    for first in range(0, len(alike), _BLOCK):
        sets = alike[first : first + _BLOCK]
        leaders = np.array([rows[0] for rows in sets])
        found = sequences.read_sequences(cox, new, frame, episode, leaders, length)
        for rows, sequence in zip(sets, found, strict=True):
            looked = length
            parts = _parts(clock, new, sequence, rows)
            while not all(part.is_finished for part in parts):
                if sequence.is_settled or looked >= _MOST_EPISODES:
                    endless = np.concatenate([p.rows for p in parts if not p.is_finished])
                    raise DataError(
                        f"The count for {first_rows(new.index[endless])} runs past "
                        f"{_MOST_EPISODES:,} episodes. Check its covariates, or ask for an earlier "
                        "time."
                    )
                looked = min(4 * looked, _MOST_EPISODES)
                (sequence,) = sequences.read_sequences(cox, new, frame, episode, rows[:1], looked)
                parts = _parts(clock, new, sequence, rows)
            yield from parts


def _parts(
    clock: AskedTimes, new: NewRows, sequence: EpisodeSequence, rows: Ints
) -> list[ProportionalRows]:
    """The rows' counts. Those whose risks are too far apart to interpolate are split in two."""
    levels = sequence.levels(clock.cox, clock.times.max())
    parts = []
    waiting = [rows]
    while waiting:
        part = ProportionalRows(clock.cox, new, waiting.pop(), rows[0], sequence, levels)
        if part.tabulate(clock):
            parts.append(part)
        else:
            waiting += part.halves()
    return parts


def expected_episodes(
    clock: AskedTimes,
    new: NewRows,
    frame: pd.DataFrame | None,
    episode: str | None,
    with_variance: bool,
) -> tuple[Floats, Floats, Bools]:
    """The count for each row (down) by each time (across), and its variance.

    Also, whether each row's count owes much to episodes that the model skips over.
    """
    expected, variance = np.full((2, len(new.index), len(clock.times)), np.nan)
    doubtful = np.zeros(len(new.index), dtype=bool)
    delta = DeltaMethod(clock.cox, clock.cox.has_robust_bands) if with_variance else None
    times, first = np.unique(clock.times, return_index=True)
    for part in count_episodes(clock, new, frame, episode):
        expected[part.rows] = part.expected
        doubtful[part.rows] = part.is_doubtful
        if delta is None:
            continue
        knots = spread_out(np.flatnonzero(part.expected[:, first].any(axis=0)), MOST_TIMES)
        variance[part.rows] = 0
        if len(knots):
            at_knots = AskedTimes(clock.cox, times[knots], clock.restarts)
            found = np.column_stack([*map(delta.variance, part.gradients(at_knots))])
            dispersion = found / np.maximum(part.expected[:, first[knots]], 1e-300)
            units = np.eye(len(knots))
            linear = np.array([np.interp(clock.times, times[knots], unit) for unit in units])
            variance[part.rows] = dispersion @ linear * part.expected
    return expected, variance, doubtful


def warn_of_skipped_episodes(labels: pd.Index) -> None:
    """Name the rows whose counts are doubtful, if any."""
    if len(labels):
        warn(
            f"The count for {first_rows(labels)} passes through a number of episodes that the "
            "model has not seen, and takes the hazard of the one before. Merge the sparse strata."
        )
