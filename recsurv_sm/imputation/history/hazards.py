"""The working model's baseline hazards, and the log likelihood of intervals at risk.

Time is in units of the cohort's typical gap. In a gap that began at time s since risk began, with
g the time since, the cumulative hazards of a level are::

    events    H = exp(rate + trend * log((1 + s) / (1 + s0))) * (2g / (1 + g))^early
                  * ((1 + g) / 2)^late
    drop-out  D = exp(drop_rate) * g^drop_shape

H is a Weibull's where ``early == late``. The logs of both are linear in the coefficients, which
stand in a table with a row for each level and the columns named below.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints

RATE, EARLY, LATE, TREND, DROP_RATE, DROP_SHAPE = range(6)
N_COLUMNS = 6
EVENT, DROP = slice(RATE, DROP_RATE), slice(DROP_RATE, N_COLUMNS)
SHAPES = [EARLY, LATE, DROP_SHAPE]
SHORTEST_GAP = 1e-9


def gap_basis(gap: Floats, began: Floats, typical_start: float) -> Floats:
    """What each column of coefficients multiplies in log H or log D, along a new first axis."""
    gap = np.maximum(gap, SHORTEST_GAP)
    log_gap, late, one = np.log(gap), np.log1p(gap) - np.log(2), np.ones_like(gap)
    trend = one * (np.log1p(began) - np.log1p(typical_start))
    return np.stack([one, log_gap - late, late, trend, one, log_gap])


def cumulative_hazards(coefficients: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """H and D of every level, along the first axis."""
    flat, shape = basis.reshape(N_COLUMNS, -1), (len(coefficients), *basis.shape[1:])
    return (
        np.exp(coefficients[:, EVENT] @ flat[EVENT]).reshape(shape),
        np.exp(coefficients[:, DROP] @ flat[DROP]).reshape(shape),
    )


@dataclass(frozen=True)
class Intervals:
    """Rows at risk, each under one or more hypotheses ("slots") about when its gap began.

    Arrays have the axes (slot, row), after a first axis of columns or levels if they need one.
    """

    upper: Floats  # `gap_basis` at each row's end
    resumed: Ints  # the rows that start after their gap did
    lower: Floats  # `gap_basis` at the start of those
    events: Ints  # the rows that end in an event
    event_slopes: Floats  # there, the derivatives in g of the bases of `early` and `late`
    exits: Ints  # the rows that end in an exit that may be a drop-out
    exit_gaps: Floats

    @classmethod
    def build(
        cls,
        start: Floats,
        stop: Floats,
        began: Floats,
        typical_start: float,
        event: Bools,
        leaves: Bools,
    ) -> Intervals:
        """From times on the gap's clock, and the time since risk began at which it started."""
        resumed = np.flatnonzero(start.any(axis=0))
        stop = np.maximum(stop, SHORTEST_GAP)
        gap = stop[:, event]
        return cls(
            upper=gap_basis(stop, began, typical_start),
            resumed=resumed,
            lower=gap_basis(start[:, resumed], began[:, resumed], typical_start),
            events=np.flatnonzero(event),
            event_slopes=np.stack([1 / (gap * (1 + gap)), 1 / (1 + gap)]),
            exits=np.flatnonzero(leaves),
            exit_gaps=stop[:, leaves],
        )


@dataclass(frozen=True)
class RowScores:
    """Derivatives of the log likelihood, row by row."""

    coefficients: Floats  # (row, level and column)
    predictor: Floats
    censoring: Floats  # in the hazard of being censored otherwise than by dropping out


class IntervalTerms:
    """The log likelihood ``constant - z * expected + events * log z`` of each (level, slot, row).

    ``predictor`` is each row's linear predictor, and ``censoring`` its subject's hazard, at exit,
    of being censored otherwise than by dropping out.
    """

    def __init__(
        self, rows: Intervals, coefficients: Floats, predictor: Floats, censoring: Floats
    ) -> None:
        self._rows, self._drop_shape = rows, coefficients[:, DROP_SHAPE, None, None]
        risk = np.exp(predictor)
        self._h1, self._d1 = cumulative_hazards(coefficients, rows.upper)
        self._h0, self._d0 = cumulative_hazards(coefficients, rows.lower)
        self._h1 *= risk
        self._h0 *= risk[rows.resumed]
        self.expected, self.constant = self._h1.copy(), -self._d1
        self.expected[..., rows.resumed] -= self._h0
        self.constant[..., rows.resumed] += self._d0
        # A hazard is its cumulative hazard times the derivative of the log of that.
        self._slope = np.tensordot(coefficients[:, [EARLY, LATE]], rows.event_slopes, 1)
        self.constant[..., rows.events] += np.log(self._h1[..., rows.events] * self._slope)
        self._drop = self._d1[..., rows.exits] * self._drop_shape / rows.exit_gaps
        self._exit = self._drop + censoring[rows.exits]
        self.constant[..., rows.exits] += np.log(self._exit)

    def scores(self, on_constant: Floats, on_expected: Floats) -> RowScores:
        """Differentiate the sum of ``on_constant * constant - on_expected * expected``."""
        rows = self._rows
        at_event = on_constant[..., rows.events]
        at_exit = on_constant[..., rows.exits] / self._exit
        dropped = at_exit * self._drop
        on_h1, on_d1 = -on_expected * self._h1, -on_constant * self._d1
        on_h1[..., rows.events] += at_event
        on_d1[..., rows.exits] += dropped
        scores = _by_column(on_h1, on_d1, rows.upper)
        scores[..., rows.resumed] += _by_column(
            on_expected[..., rows.resumed] * self._h0,
            on_constant[..., rows.resumed] * self._d0,
            rows.lower,
        )
        scores[:, EARLY : LATE + 1, rows.events] += np.einsum(
            "lsr,csr->lcr", at_event / self._slope, rows.event_slopes
        )
        scores[:, DROP_SHAPE, rows.exits] += (dropped / self._drop_shape).sum(axis=1)
        censoring = np.zeros(scores.shape[-1])
        censoring[rows.exits] = at_exit.sum(axis=(0, 1))
        flat = scores.reshape(len(scores) * N_COLUMNS, -1).T
        return RowScores(flat, scores[:, RATE].sum(axis=0), censoring)


def _by_column(on_log_h: Floats, on_log_d: Floats, basis: Floats) -> Floats:
    parts = (on_log_h, basis[EVENT]), (on_log_d, basis[DROP])
    return np.concatenate([np.einsum("lsr,csr->lcr", *part) for part in parts], axis=1)
