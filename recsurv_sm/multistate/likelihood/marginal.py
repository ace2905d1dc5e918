"""A batch's log likelihood, with the frailty and the state at entry summed out.

For a subject with prior time it is a ratio of two integrals over the frailty. Above the line is the
chance of reaching entry and then of what was observed; below it, the chance of reaching entry.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.multistate.likelihood.batch import Batch, Past
from recsurv_sm.multistate.likelihood.follow_up import DeathTerms, EpisodeTerms
from recsurv_sm.multistate.likelihood.grids import Lattice
from recsurv_sm.multistate.likelihood.mixture import interpolate_rows, mix_states, spread_rows
from recsurv_sm.multistate.likelihood.past import EntryTable
from recsurv_sm.multistate.likelihood.rates import Rates
from recsurv_sm.survival.frailty.gamma_nodes import GammaNodes


@dataclass(frozen=True)
class Quadrature:
    """Where a batch's integrals are evaluated. It stays fixed while derivatives are taken."""

    observed: GammaNodes
    at_entry: GammaNodes
    lattice: Lattice


@dataclass(frozen=True)
class Posterior:
    """What the data say of each subject in a batch. The first axis is the subject."""

    gradient: Rates
    node_chance: Floats
    entry_node_chance: Floats | None
    level_chance: Floats
    expected: Floats  # episodes at each step
    exit_shares: Floats


class _Integral:
    """The terms of an integral over the frailty, with the axes (subject, node)."""

    def __init__(self, nodes: GammaNodes, rates: Rates) -> None:
        self._nodes, self._rates = nodes, rates
        self.log_z, self.z, self.log_terms = nodes.at(rates.sigma)
        self._slope: Floats | float = 0.0  # of the factors that were included, in log z
        self._on_alpha: Floats | None = None

    def include_events(self, count: Floats) -> None:
        self.log_terms = self.log_terms + count[:, None] * self.log_z
        self._slope = self._slope + count[:, None]

    def include_death(self, died: Floats, hazard: Floats) -> None:
        alpha = self._rates.alpha
        self._power = np.exp(np.minimum(alpha * self.log_z, 300.0))
        cumulative = self._power * hazard[:, None]
        self.log_terms = self.log_terms + alpha * died[:, None] * self.log_z - cumulative
        self._slope = self._slope + alpha * (died[:, None] - cumulative)
        self._on_alpha = (died[:, None] - cumulative) * self.log_z

    def include_presence(self, rows: Floats, log_risk: Floats, lattice: Lattice) -> None:
        """The chance of not dropping out before entry, from each subject's row of the table."""
        self.position = lattice.position(log_risk[:, None] + self.log_z)
        values, self.presence_slope = np.empty((2, *self.position.shape))
        interpolate_rows(rows, self.position, values, self.presence_slope)
        self.log_terms = self.log_terms + values

    def total(self) -> Floats:
        """The log of the sum. It also sets each node's ``chance``."""
        terms = np.ascontiguousarray(self.log_terms.T)
        largest = terms.max(axis=0)
        terms = np.exp(terms - largest)
        total = terms.sum(axis=0)
        self.chance = np.ascontiguousarray((terms / total).T)
        return largest + np.log(total)

    def back(self, weights: Floats, on_log_z: Floats, gradient: Rates) -> None:
        """Add the derivatives in sigma and alpha. ``on_log_z`` has those of all other factors."""
        on_log_z = on_log_z + self.chance * self._slope
        score = self._nodes.sigma_score(self._rates.sigma, self.z, self.chance, on_log_z)
        gradient.sigma += float(weights @ score)
        if self._on_alpha is not None:
            gradient.alpha += float(weights @ np.einsum("iq,iq->i", self.chance, self._on_alpha))

    def mean_power(self) -> Floats:
        """The posterior mean of z^alpha."""
        return np.einsum("iq,iq->i", self.chance, self._power)


def log_risk_before(past: Past, rates: Rates) -> Floats:
    """Each subject's log rho before entry, at a frailty of 1."""
    return past.exog @ rates.beta + past.offset + rates.log_past


def evaluate(
    batch: Batch, quadrature: Quadrature, rates: Rates, backward: bool = True
) -> tuple[Floats, Posterior | None]:
    """Each subject's log likelihood and, if ``backward``, the gradient and the posterior."""
    episodes = EpisodeTerms(batch, rates)
    deaths = None if batch.deaths is None else DeathTerms(batch.deaths, rates)
    above = _Integral(quadrature.observed, rates)
    above.include_events(batch.events.count)
    constant = episodes.constant
    if deaths is not None:
        above.include_death(deaths.died, deaths.during + deaths.before)
        constant = constant + deaths.constant
    if batch.past is None:
        loglike, posterior = _with_known_state(batch, rates, episodes, deaths, above, backward)
    else:
        loglike, posterior = _with_past(batch, quadrature, rates, episodes, deaths, above, backward)
    return loglike + constant, posterior


def _with_known_state(
    batch: Batch,
    rates: Rates,
    episodes: EpisodeTerms,
    deaths: DeathTerms | None,
    above: _Integral,
    backward: bool,
) -> tuple[Floats, Posterior | None]:
    above.log_terms = above.log_terms - above.z * episodes.exposure
    loglike = above.total() + episodes.log_events[:, 0]
    if not backward:
        return loglike, None
    gradient, frailty = rates.zeros(), above.chance * above.z
    above.back(batch.weights, -frailty * episodes.exposure, gradient)
    episodes.back(np.ones_like(episodes.exposure), frailty.sum(axis=1, keepdims=True), gradient)
    if deaths is not None:
        deaths.back(batch.weights, -above.mean_power(), np.zeros(len(loglike)), gradient)
    return loglike, Posterior(
        gradient, above.chance, None, episodes.level_chance, episodes.expected, episodes.exit_shares
    )


def _with_past(
    batch: Batch,
    quadrature: Quadrature,
    rates: Rates,
    episodes: EpisodeTerms,
    deaths: DeathTerms | None,
    above: _Integral,
    backward: bool,
) -> tuple[Floats, Posterior | None]:
    past, weights, lattice = batch.past, batch.weights, quadrature.lattice
    assert past is not None
    table = EntryTable(past.states, lattice, rates, backward)
    log_risk, rows = log_risk_before(past, rates), past.time_matrix @ table.log_present
    below = _Integral(quadrature.at_entry, rates)
    above.include_presence(rows, log_risk, lattice)
    below.include_presence(rows, log_risk, lattice)
    if deaths is not None:
        below.include_death(np.zeros(len(weights)), deaths.before)

    loglike = np.empty(len(weights))
    above.chance, node_exposure, on_position = np.empty((3, *above.z.shape))
    state_chance, state_frailty = np.zeros((2, *episodes.exposure.shape))
    on_table = np.zeros_like(table.log_chance)
    mix_states(
        table.log_chance,
        past.time_first,
        past.time_weights,
        above.position,
        above.z,
        above.log_terms,
        episodes.log_events,
        episodes.exposure,
        backward,
        weights,
        loglike,
        above.chance,
        state_chance,
        state_frailty,
        node_exposure,
        on_position,
        on_table,
    )
    loglike -= below.total()
    if not backward:
        return loglike, None

    gradient = rates.zeros()
    on_risk_above = (on_position + above.chance * above.presence_slope) / lattice.step
    on_risk_below = below.chance * below.presence_slope / lattice.step
    above.back(weights, on_risk_above - above.z * node_exposure, gradient)
    below.back(-weights, on_risk_below, gradient)
    on_log_risk = weights * (on_risk_above.sum(axis=1) - on_risk_below.sum(axis=1))
    gradient.beta += on_log_risk @ past.exog
    gradient.log_past += on_log_risk.sum()
    on_rows = np.zeros_like(rows)
    spread_rows(above.chance * weights[:, None], above.position, on_rows)
    spread_rows(-below.chance * weights[:, None], below.position, on_rows)
    table.back(on_table, past.time_matrix.T @ on_rows, gradient)
    episodes.back(state_chance, state_frailty, gradient)
    if deaths is not None:
        power = above.mean_power()
        deaths.back(weights, -power, below.mean_power() - power, gradient)
    return loglike, Posterior(
        gradient,
        above.chance,
        below.chance,
        episodes.level_chance,
        episodes.expected,
        episodes.exit_shares,
    )
