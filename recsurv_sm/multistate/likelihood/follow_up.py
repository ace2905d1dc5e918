"""What was observed, for each state that a subject could have been in at entry.

Given the state and a frailty z, the likelihood of the episodes and of the exit is
``z^events * exp(constant + log_events - z * exposure)``. Each class works out its part, and takes
the derivatives back through the same steps.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.multistate.likelihood.batch import Batch, Deaths, Spans
from recsurv_sm.multistate.likelihood.rates import Rates


class _Hazard:
    """The cumulative hazard of each span, with the axes (slot, span)."""

    def __init__(self, spans: Spans, beta: Floats, clock: Floats, n_slots: int = 1) -> None:
        self._spans = spans
        self._risk = np.exp(spans.exog @ beta + spans.offset)
        self._terms = spans.integrals.terms(clock)
        self.values = self._terms.sum(axis=0).reshape(n_slots, -1) * self._risk

    def totals(self, size: int) -> Floats:
        return np.array([np.bincount(self._spans.total, row, size) for row in self.values], float)

    def back(self, on_totals: Floats) -> tuple[Floats, Floats]:
        """The derivatives in the two sets of coefficients."""
        on_values = on_totals[:, self._spans.total]
        on_beta = np.einsum("ur,ur->r", on_values, self.values) @ self._spans.exog
        return on_beta, self._spans.integrals.back(self._terms, (on_values * self._risk).ravel())


class EpisodeTerms:
    """``constant`` for each subject; ``log_events`` and ``exposure`` for each subject and state."""

    def __init__(self, batch: Batch, rates: Rates) -> None:
        self._batch, self._rates = batch, rates
        events, exits, past = batch.events, batch.exits, batch.past
        n, n_steps = batch.events_at_step.shape
        levels = np.zeros(1, np.intp) if past is None else past.states.levels
        self._levels = np.arange(n_steps)[:, None] + levels
        rung = rates.rung(self._levels)
        self._ladder = np.exp(rates.log_ladder[rung])
        self._later = _Hazard(batch.spans, rates.beta, rates.clock)
        self._at_step = self._later.totals(n * n_steps).reshape(n, n_steps)
        self.constant = events.exog @ rates.beta + events.offset + events.columns @ rates.clock
        self.log_events = batch.events_at_step @ rates.log_ladder[rung]
        self.exposure = self._at_step @ self._ladder
        if exits is not None:
            self.constant -= exits.exposure @ rates.exits
            self.log_events -= exits.time_at_step @ rates.drop_out[rung]
            shared = exits.at_exit @ rates.exits
            self._exit_hazard = rates.drop_out[rung][exits.last_step] + shared[:, None]
            self.log_events[exits.leaves] += np.log(self._exit_hazard)
        if past is None:
            return
        if past.ruled_out is not None:
            self.log_events += past.ruled_out
        n_ages = past.states.n_ages
        # Products with these matrices of 0 and 1 spread levels and slots over the states.
        self._level_of_state = np.repeat(np.eye(len(levels)), n_ages, axis=1)
        slot = np.where(levels[:, None] == 0, n_ages, np.arange(n_ages)).ravel()
        self._slot_of_state = np.eye(n_ages + 1)[:, slot]
        self._first_ladder = self._ladder[0] @ self._level_of_state
        self._first = _Hazard(past.first_gap, rates.beta, rates.clock, n_ages + 1)
        self._at_slot = self._first.totals(n).T
        first_event = (rates.clock @ past.first_event).reshape(n, -1)
        self.log_events = np.hstack([self.log_events, first_event]) @ np.vstack(
            [self._level_of_state, self._slot_of_state]
        )
        self.exposure = np.hstack([self.exposure, self._at_slot]) @ np.vstack(
            [self._level_of_state, self._slot_of_state * self._first_ladder]
        )

    def back(self, chance: Floats, frailty: Floats, gradient: Rates) -> None:
        """Add to the gradient, given each state's posterior chance, and that times the mean z.

        Afterwards ``level_chance`` has the axes (subject, level), ``expected`` holds the expected
        episodes at each step, and ``exit_shares`` each shared piece's chance of causing an exit.
        """
        batch, rates, weights = self._batch, self._rates, self._batch.weights
        events, exits, past = batch.events, batch.exits, batch.past
        on_log_ladder = np.zeros(self._levels.shape)
        expected_first: Floats | float = 0.0
        if past is not None:
            on_first_event = (chance @ self._slot_of_state.T) * weights[:, None]
            gradient.clock += past.first_event @ on_first_event.ravel()
            rate = frailty @ (self._slot_of_state * self._first_ladder).T
            expected_first = np.einsum("iu,iu->i", rate, self._at_slot)
            on_beta, on_clock = self._first.back(-rate.T * weights)
            gradient.beta += on_beta
            gradient.clock += on_clock
            by_state = ((self._at_slot.T * weights) @ frailty * self._slot_of_state).sum(axis=0)
            on_log_ladder[0] -= self._level_of_state @ (by_state * self._first_ladder)
            chance, frailty = chance @ self._level_of_state.T, frailty @ self._level_of_state.T
        rate = frailty @ self._ladder.T
        self.level_chance, self.expected = chance, rate * self._at_step
        self.expected[:, 0] += expected_first
        on_beta, on_clock = self._later.back(-(rate * weights[:, None]).reshape(1, -1))
        gradient.beta += on_beta + weights @ events.exog
        gradient.clock += on_clock + weights @ events.columns
        weighted = chance * weights[:, None]
        on_log_ladder += batch.events_at_step.T @ weighted
        on_log_ladder -= (self._at_step.T * weights) @ frailty * self._ladder
        gradient.log_ladder += rates.by_rung(self._levels, on_log_ladder)
        self.exit_shares = np.zeros((len(weights), len(rates.exits)))
        if exits is not None:
            on_hazard = chance[exits.leaves] / self._exit_hazard
            self.exit_shares[exits.leaves] = on_hazard.sum(axis=1)[:, None] * exits.at_exit
            gradient.exits += weights @ (self.exit_shares - exits.exposure)
            self.exit_shares *= rates.exits
            on_hazard *= weights[exits.leaves, None]
            gradient.drop_out += rates.by_rung(self._levels[exits.last_step], on_hazard)
            gradient.drop_out -= rates.by_rung(self._levels, exits.time_at_step.T @ weighted)


class DeathTerms:
    """The likelihood of death is ``z^(alpha died) exp(constant - z^alpha (during + before))``."""

    def __init__(self, deaths: Deaths, rates: Rates) -> None:
        self._events = events = deaths.events
        self._hazard = _Hazard(deaths.spans, rates.delta, rates.death_clock)
        self.died = events.count
        self.during, self.before = self._hazard.totals(2 * len(self.died)).reshape(2, -1)
        self.constant = events.exog @ rates.delta + events.columns @ rates.death_clock
        self.constant += events.offset

    def back(self, weights: Floats, on_during: Floats, on_before: Floats, gradient: Rates) -> None:
        on_totals = np.concatenate([on_during * weights, on_before * weights])
        on_delta, on_clock = self._hazard.back(on_totals[None])
        gradient.delta += on_delta + weights @ self._events.exog
        gradient.death_clock += on_clock + weights @ self._events.columns
