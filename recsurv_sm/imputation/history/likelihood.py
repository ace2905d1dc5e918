"""The working model's log likelihood and each subject's score.

A subject contributes the chance of reaching entry and then having its observed history, summed over
frailty and state, over the chance of reaching entry. The divisor is the same sum for a subject
whose follow-up is empty, so one piece of code serves both and most quadrature error cancels.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.imputation.history import mixture
from recsurv_sm.imputation.history.cohort import Batch, Cohort, Rows
from recsurv_sm.imputation.history.hazards import IntervalTerms
from recsurv_sm.imputation.history.renewal import RISK_STEP, EntryTable, entry_table

_WIDEST_LOG_RISK = 60.0
_LEAST_LOG_CHANCE = -1e4  # of reaching entry; below it the ratio of chances loses its digits


class OutOfRangeError(ArithmeticError):
    """The parameters are so extreme that the likelihood cannot be computed."""


@dataclass(frozen=True)
class Parameters:
    """The working model. Scores have these in order, flattened."""

    coefficients: Floats  # the table of `hazards`
    gamma: Floats
    theta: float
    shared: Floats  # the pieces of the hazard of censoring that all levels share


class Mixture:
    """One batch's likelihood.

    Attributes
    ----------
    loglike : ndarray
        For each subject, without the shared censoring hazard's integral.
    posterior : ndarray
        The chance of each (subject, level, slot, frailty node).
    nodes : FrailtyNodes
    log_risk : ndarray
        Log rho before entry, for each (subject, frailty node).
    """

    def __init__(
        self, batch: Batch, parameters: Parameters, censoring: Floats, n_nodes: int
    ) -> None:
        self._batch = batch
        first, later = batch.first, batch.later
        self._first, self._later = (
            IntervalTerms(
                rows.intervals,
                parameters.coefficients,
                rows.exog @ parameters.gamma + rows.offset,
                censoring[batch.subjects][rows.owner],
            )
            for rows in (first, later)
        )
        n_levels = len(parameters.coefficients)
        levels = np.minimum(np.arange(n_levels)[:, None] + later.seen, n_levels - 1)
        # Where each later row stands, flattened, for each level at entry.
        self._cells = levels * len(later.seen) + np.arange(len(later.seen))
        self._constant = batch.log_weight + self._total(self._first.constant, self._later.constant)
        expected = self._total(self._first.expected, self._later.expected)
        # The nodes absorb the smallest expected count; what is left only decays with z.
        possible = np.where(np.isfinite(batch.log_weight), expected, np.inf)
        self._least = possible.reshape(-1, len(batch.subjects)).argmin(axis=0)
        least = possible.min(axis=(0, 1))
        self._excess = expected - least
        self.nodes = mixture.FrailtyNodes(parameters.theta, batch.n_events, least, n_nodes)
        at_entry = first.exog[batch.entry_rows] @ parameters.gamma + first.offset[batch.entry_rows]
        self.log_risk = self.nodes.log_z + at_entry[:, None]

    @property
    def has_prior_time(self) -> bool:
        """Whether the batch needs the entry table."""
        return len(self._batch.time_position) > 1

    def _total(self, first: Floats, later: Floats) -> Floats:
        """Sum rows by subject, for each (level at entry, slot, subject)."""
        batch = self._batch
        if first.shape[-1] > len(batch.subjects):
            first = np.add.reduceat(first, batch.entry_rows, axis=-1)
        return first + (batch.later.totals @ later.take(self._cells).T).T[:, None]

    def integrate(self, table: EntryTable) -> None:
        """Set `loglike` and `posterior`."""
        self._table = table
        self._stencil = mixture.Stencil.at(table.position(self.log_risk))
        n_levels, n_slots, n = self._constant.shape
        terms = np.empty((n, n_levels, n_slots, self.log_risk.shape[1]))
        mixture.log_joint(
            np.ascontiguousarray(self._constant),
            np.ascontiguousarray(self._excess),
            self.nodes.z,
            self.nodes.log_weight,
            self._batch.time_position,
            self._stencil.first,
            self._stencil.weights,
            table.log_density,
            terms,
        )
        flat = terms.reshape(n, -1)
        largest = flat.max(axis=1)
        flat -= largest[:, None]
        # The exponential is several times slower where it underflows.
        np.exp(np.maximum(flat, -200, out=flat), out=flat)
        total = flat.sum(axis=1)
        flat /= total[:, None]
        self.loglike, self.posterior = largest + np.log(total) + self.nodes.log_scale, terms

    def scores(self) -> tuple[Floats, Floats]:
        """Derivatives in (coefficients, gamma, theta), and in the shared hazard at exit."""
        batch, z = self._batch, self.nodes.z
        n, n_levels, n_slots, n_nodes = self.posterior.shape
        posterior = self.posterior.reshape(n, -1, n_nodes)
        on_coefficients, on_log_risk = self._table_scores()
        by_state = posterior @ np.stack([np.ones_like(z), z], axis=-1)
        chance, on_expected = np.ascontiguousarray(by_state.transpose(2, 1, 0))
        excess = self._excess.reshape(-1, n).T
        by_node = np.stack([np.ones_like(excess), excess], axis=1) @ posterior
        on_theta, on_least = self.nodes.scores(by_node[:, 0], on_log_risk - z * by_node[:, 1])
        on_expected[self._least, np.arange(n)] -= on_least + on_expected.sum(axis=0)
        weights = [part.reshape(n_levels, n_slots, n) for part in (chance, on_expected)]
        first = self._first.scores(*(part.take(batch.first.owner, axis=-1) for part in weights))
        later = self._later.scores(*(self._by_later_row(part) for part in weights))
        first.predictor[batch.entry_rows] += on_log_risk.sum(axis=1)
        on_gamma, on_censoring = np.zeros((n, batch.first.exog.shape[1])), np.zeros(n)
        rows: Rows
        for rows, scores in (batch.first, first), (batch.later, later):
            on_coefficients += rows.totals @ scores.coefficients
            on_gamma += rows.totals @ (rows.exog * scores.predictor[:, None])
            on_censoring += rows.totals @ scores.censoring
        return np.column_stack([on_coefficients, on_gamma, on_theta]), on_censoring

    def _table_scores(self) -> tuple[Floats, Floats]:
        table, stencil = self._table, self._stencil
        on_position = np.zeros_like(self.log_risk)
        on_coefficients = np.zeros((len(on_position), table.scores.shape[-1]))
        if self.has_prior_time:
            mixture.table_scores(
                self.posterior,
                self._batch.time_position,
                stencil.first,
                stencil.weights,
                stencil.slopes,
                table.log_density,
                table.scores,
                on_position,
                on_coefficients,
            )
        return on_coefficients, on_position / RISK_STEP

    def _by_later_row(self, by_state: Floats) -> Floats:
        """From weights on the states at entry to weights on each later row's own level."""
        weights = by_state.sum(axis=1)[:, self._batch.later.owner]
        summed = np.bincount(self._cells.ravel(), weights.ravel(), minlength=self._cells.size)
        return summed.reshape(len(weights), 1, -1).astype(float, copy=False)


class Solver:
    """Gives each batch's `Mixture` at some parameters, solving for the entry table as needed."""

    def __init__(self, cohort: Cohort, parameters: Parameters, n_nodes: int) -> None:
        self._cohort, self._parameters, self._n_nodes = cohort, parameters, n_nodes
        self._censoring = cohort.censoring.at_exit @ parameters.shared
        self._range = np.inf, -np.inf
        size = parameters.coefficients.size
        self.table = EntryTable(0, np.zeros((0, 0, 0)), np.zeros((0, 0, 0, size)), np.zeros((0, 0)))

    def __call__(self, batch: Batch) -> Mixture:
        part = Mixture(batch, self._parameters, self._censoring, self._n_nodes)
        if not np.all(np.abs(part.log_risk) < _WIDEST_LOG_RISK):
            raise OutOfRangeError
        if part.has_prior_time and self._cohort.grid is not None:
            low, high = part.log_risk.min(), part.log_risk.max()
            if not self.table.covers(low, high):
                # A value on the lattice does not depend on the range, so widening changes nothing.
                self._range = min(low, self._range[0]), max(high, self._range[1])
                coefficients = self._parameters.coefficients
                self.table = entry_table(self._cohort.grid, coefficients, *self._range)
        part.integrate(self.table)
        return part


@np.errstate(all="ignore")  # a trial step may overflow; it is then refused
def loglike_and_scores(
    cohort: Cohort, parameters: Parameters, n_nodes: int, with_scores: bool = True
) -> tuple[Floats, Floats]:
    """Each subject's log likelihood, and its derivatives in the flattened `Parameters`."""
    censoring, solve = cohort.censoring, Solver(cohort, parameters, n_nodes)
    loglike = -censoring.exposure @ parameters.shared
    scores = np.zeros((len(loglike), parameters.coefficients.size + len(parameters.gamma) + 1))
    on_censoring = np.zeros(len(loglike))
    for sign, batches in (-1, cohort.unobserved), (1, cohort.observed):
        for batch in batches:
            part = solve(batch)
            if sign < 0 and part.loglike.min() < _LEAST_LOG_CHANCE:
                raise OutOfRangeError
            loglike[batch.subjects] += sign * part.loglike
            if with_scores:
                on_parameters, on_censoring[batch.subjects] = part.scores()
                scores[batch.subjects] += sign * on_parameters
    if not (np.isfinite(loglike).all() and np.isfinite(scores).all()):
        raise OutOfRangeError
    on_shared = censoring.at_exit * on_censoring[:, None] - censoring.exposure
    return loglike, np.hstack([scores, on_shared])
