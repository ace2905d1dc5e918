"""The expected number of episodes of a subject who moves on to a new hazard at each one.

E N(t) is the sum over k of P(T_k <= t), where T_k is the time of the k-th episode. At a step dH in
its hazard, a subject who is waiting has the episode with probability 1 - exp(-r dH), as in the
survival curve. The last hazard of a chain goes on for ever. Everything is worked out for several
values of log r at once, which run down each array.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.cox.prediction.steps import HazardSteps

GRID = 4096
_NEGLIGIBLE = 1e-10
_LOG_CERTAIN = 600.0  # A step in the hazard that makes an episode certain, and does not overflow.
# Gaps are convolved by Fourier transforms, under a weight that falls by exp(-_DAMPING) over their
# period. That is how much of what wraps around is left.
_DAMPING = 21.0
_PADDING = 1.25


def _steps(level: HazardSteps, log_risks: Floats) -> Floats:
    if max(np.abs(log_risks).max(), np.abs(level.log_steps).max(initial=0)) < _LOG_CERTAIN / 2:
        return np.outer(np.exp(log_risks), np.exp(level.log_steps))
    return np.exp(np.minimum(np.add.outer(log_risks, level.log_steps), _LOG_CERTAIN))


class CountingChain:
    """Episodes on a clock that runs on."""

    def __init__(self, levels: Sequence[HazardSteps], log_risks: Floats, times: Floats) -> None:
        self.levels = levels
        self.times = times
        self.expected = np.zeros((len(log_risks), len(times)))
        self.by_level = np.zeros((len(log_risks), len(levels)))
        """The episodes expected at each level by the last time."""
        self._passes: list[tuple[Floats, Floats, Floats, Ints]] = []
        arrivals = np.ones((len(log_risks), 1))
        arrival_times = np.full(1, -np.inf)
        for k, level in enumerate(levels):
            steps = _steps(level, log_risks)
            chances = -np.expm1(-steps)
            places = level.times.searchsorted(arrival_times, "right")
            waiting = _wait(arrivals, places, chances, k == len(levels) - 1)
            self._passes.append((steps, chances, waiting, places))
            arrivals = waiting * chances
            arrival_times = level.times
            if not len(level.times):
                break
            totals = arrivals.cumsum(axis=1)
            last = level.times.searchsorted(times, "right") - 1
            self.expected += np.where(last >= 0, totals[:, last], 0)
            self.by_level[:, k] = totals[:, -1]
            if totals[:, -1].max() < _NEGLIGIBLE * self.by_level[:, 0].max():
                break

    def derivatives(self, time: int) -> Iterator[tuple[HazardSteps, Floats]]:
        """For each level, the derivatives of the count at ``times[time]`` in its log steps."""
        to_come = np.zeros((len(self.expected), 1))
        places: Ints = np.zeros(len(self.levels[len(self._passes) - 1].times), np.intp)
        for k in reversed(range(len(self._passes))):
            level = self.levels[k]
            steps, chances, waiting, own_places = self._passes[k]
            n_times = int(level.times.searchsorted(self.times[time], "right"))
            stays = k == len(self.levels) - 1
            to_come, gains = _look_ahead(to_come, places, chances, n_times, stays)
            gains *= waiting
            gains *= steps * (1 - chances)
            yield level, gains
            places = own_places


@kernel
def _wait(arrivals: Floats, places: Ints, chances: Floats, stays: bool) -> Floats:
    """The chance of waiting at each step, for those who arrive just before the steps ``places``."""
    waiting = np.empty_like(chances)
    for node in range(len(chances)):
        present = 0.0
        i = 0
        for j in range(chances.shape[1]):
            while i < len(places) and places[i] <= j:
                present += arrivals[node, i]
                i += 1
            waiting[node, j] = present
            if not stays:
                present *= 1 - chances[node, j]
    return waiting


@kernel
def _look_ahead(
    next_to_come: Floats, places: Ints, chances: Floats, n_times: int, stays: bool
) -> tuple[Floats, Floats]:
    """The episodes to come for one who waits at each step, and what an episode there adds."""
    to_come = np.zeros((len(chances), chances.shape[1] + 1))
    gains = np.zeros_like(chances)
    for node in range(len(chances)):
        for j in range(n_times - 1, -1, -1):
            gain = 1.0
            if not stays:
                gain += next_to_come[node, places[j]] - to_come[node, j + 1]
            gains[node, j] = gain
            to_come[node, j] = to_come[node, j + 1] + chances[node, j] * gain
    return to_come, gains


class GapGrid:
    """Evenly spaced times from 0, to which the gaps are rounded."""

    def __init__(self, event_times: Floats, times: Floats, size: int = GRID) -> None:
        horizon = max(float(times.max()), 0.0)
        event_times = np.unique(event_times[event_times <= horizon])
        unit = _common_unit(event_times, horizon, 4 * size)
        if unit is None:
            # Each point stands for the times nearest to it; the last of them end at the horizon.
            self.unit = horizon / (size - 0.5)
            points = np.arange(size) * self.unit
        else:
            self.unit = unit
            points = (np.arange(horizon // unit + 2) - 1e-6) * unit
        self.size = len(points)
        self.last_points = points.searchsorted(times, "right") - 1
        self.period = fft.next_fast_len(int(_PADDING * self.size) + 1, real=True)
        self.damping = np.exp(-_DAMPING / self.period * np.arange(self.size))

    def places(self, event_times: Floats) -> Ints:
        """The nearest point to each time."""
        return np.clip(np.round(event_times / self.unit), 0, self.size - 1).astype(np.intp)

    def transform(self, places: Ints, masses: Floats) -> Floats:
        """The Fourier transform of damped masses at some points, which are in order."""
        dense = np.zeros((len(masses), self.period))
        if len(places):
            distinct, first = np.unique(places, return_index=True)
            dense[:, distinct] = np.add.reduceat(masses, first, axis=1) * self.damping[distinct]
        return fft.rfft(dense)

    def cumulative(self, transformed: Floats) -> Floats:
        """The running sum of the masses that have this `transform`."""
        return (fft.irfft(transformed, self.period)[:, : self.size] / self.damping).cumsum(axis=1)

    @cached_property
    def totalling(self) -> Floats:
        """Its product with a `transform` has the sum of the masses as its real part."""
        vector = fft.rfft(1 / self.damping, self.period).conj() / self.period
        vector[1 : (self.period + 1) // 2] *= 2
        return vector


def _common_unit(event_times: Floats, horizon: float, most_points: int) -> float | None:
    """Times that are whole days, in whatever unit, lie on a grid of their own. That is exact."""
    nearest = np.diff(np.union1d(event_times, [0])).min(initial=horizon or 1.0)
    for unit in nearest / np.arange(1, 31):
        if horizon > most_points * unit:
            break
        counts = event_times / unit
        if np.abs(counts - counts.round()).sum() < 1e-3:
            return float(unit)
    return None


class GapChain:
    """Episodes on a clock that restarts: the gaps' distributions are convolved."""

    def __init__(self, levels: Sequence[HazardSteps], log_risks: Floats, grid: GapGrid) -> None:
        self.levels = levels
        self.grid = grid
        self.by_level = np.zeros((len(log_risks), len(levels)))
        """The episodes expected at each level by the last time."""
        self._log_risks = log_risks
        self._gaps: list[Floats] = []
        arrivals = np.ones((len(log_risks), len(grid.totalling)), complex)
        total = np.zeros_like(arrivals)
        for k, level in enumerate(levels):
            gaps = grid.transform(grid.places(level.times), self._survival(level)[2])
            self._gaps.append(gaps)
            arrivals *= gaps
            if k == len(levels) - 1:
                with np.errstate(divide="ignore", invalid="ignore"):
                    arrivals /= 1 - gaps
            total += arrivals
            self.by_level[:, k] = (arrivals @ grid.totalling).real
            if self.by_level[:, k].max() <= 100 * _NEGLIGIBLE * self.by_level[:, 0].max():
                break
        counts = grid.cumulative(total)[:, grid.last_points]
        # Before the first event time, all that is left is rounding.
        first_place = grid.places(levels[0].times).min(initial=grid.size)
        self.expected = np.where(grid.last_points >= first_place, counts, 0)

    def _survival(self, level: HazardSteps) -> tuple[Floats, Floats, Floats]:
        """A level's steps, the survival after each, and the chance that the gap ends at each."""
        steps = _steps(level, self._log_risks)
        survival = np.exp(-steps.cumsum(axis=1))
        masses = -np.expm1(-steps)
        masses[:, 1:] *= survival[:, :-1]
        return steps, survival, masses

    @cached_property
    def _effects(self) -> list[tuple[Floats, Floats, Floats, Floats]]:
        """For each level, what a gap of length 0 adds to the count by each point."""
        before = [np.ones_like(self._gaps[0])]
        for gaps in self._gaps[:-1]:
            before.append(before[-1] * gaps)
        effects = []
        after = np.ones_like(before[0])
        for k in reversed(range(len(self._gaps))):
            if k == len(self.levels) - 1:
                after /= 1 - self._gaps[k]
                effect = before[k] * after**2
            else:
                effect = before[k] * after
                after = 1 + self._gaps[k] * after
            effects.append((self.grid.cumulative(effect), *self._survival(self.levels[k])))
        return effects[::-1]

    def derivatives(self, time: int) -> Iterator[tuple[HazardSteps, Floats]]:
        """For each level, the derivatives of the count at a time in its log steps."""
        for level, (effect, steps, survival, masses) in zip(
            self.levels, self._effects, strict=False
        ):
            left = self.grid.last_points[time] - self.grid.places(level.times)
            gains = np.where(left >= 0, effect[:, np.maximum(left, 0)], 0)
            added = (masses * gains).cumsum(axis=1)
            later = added[:, -1:] - added
            yield level, steps * (survival * gains - later)
