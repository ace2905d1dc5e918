"""The penalised log likelihood of a sample, on a quadrature that follows the parameters."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.threads import map_in_threads
from recsurv_sm.multistate.fitting.censoring import find_censoring
from recsurv_sm.multistate.fitting.layout import Resolution, lay_out
from recsurv_sm.multistate.fitting.parameters import Parameters
from recsurv_sm.multistate.fitting.sample import EpisodeSample
from recsurv_sm.multistate.likelihood.batch import Batch
from recsurv_sm.multistate.likelihood.follow_up import DeathTerms, EpisodeTerms
from recsurv_sm.multistate.likelihood.grids import Lattice
from recsurv_sm.multistate.likelihood.marginal import (
    Posterior,
    Quadrature,
    evaluate,
    log_risk_before,
)
from recsurv_sm.survival.frailty.gamma_nodes import GammaNodes, moments_given_events

_STEP = 1e-4
_SUBJECTS_FOR_THREADS = 4000
Moments = tuple[Floats, Floats]


@dataclass(frozen=True)
class ObjectiveValue:
    """The objective at one point."""

    vector: Floats
    value: float
    gradient: Floats
    loglike: Floats
    """Each subject's, unweighted."""
    likelihood_gradient: Floats
    posteriors: list[Posterior]


class Objective:
    """Evaluates a model on a sample."""

    def __init__(
        self, sample: EpisodeSample, parameters: Parameters, resolution: Resolution
    ) -> None:
        self.sample, self.parameters, self.resolution = sample, parameters, resolution
        censoring = find_censoring(sample) if parameters.drop_out.size else None
        self.batches = lay_out(sample, parameters, censoring, resolution)
        self.quadratures: list[Quadrature] = []

    def _each_batch(self, vector: Floats, backward: bool) -> list[tuple[Floats, Posterior | None]]:
        def one(i: int) -> tuple[Floats, Posterior | None]:
            batch = self.batches[i]
            # A trial step can overflow. Its value is then not finite, and the step is refused.
            with np.errstate(all="ignore"):
                rates = self.parameters.rates(vector, batch.stratum)
                return evaluate(batch, self.quadratures[i], rates, backward)

        if self.sample.n_subjects < _SUBJECTS_FOR_THREADS:
            return [one(i) for i in range(len(self.batches))]
        return list(map_in_threads(one, range(len(self.batches))))

    def by_subject(self, values: list[Floats]) -> Floats:
        """Values for each batch, in the sample's order of subjects."""
        gathered = np.empty((self.sample.n_subjects, *values[0].shape[1:]))
        for batch, part in zip(self.batches, values, strict=True):
            gathered[batch.subjects] = part
        return gathered

    def loglike(self, vector: Floats) -> Floats:
        """Each subject's log likelihood, in half the time of `evaluate`."""
        return self.by_subject([loglike for loglike, _ in self._each_batch(vector, False)])

    def evaluate(self, vector: Floats) -> ObjectiveValue:
        parameters, parts = self.parameters, self._each_batch(vector, True)
        loglike = self.by_subject([loglike for loglike, _ in parts])
        posteriors = [posterior for _, posterior in parts if posterior is not None]
        gradient = np.zeros(len(vector))
        with np.errstate(all="ignore"):
            for batch, posterior in zip(self.batches, posteriors, strict=True):
                rates = parameters.rates(vector, batch.stratum)
                gradient += parameters.gradient(vector, batch.stratum, rates, posterior.gradient)
            prior, on_prior = parameters.log_prior(vector)
            penalty, on_penalty = parameters.penalty(vector)
            value = float(self.sample.weights @ loglike) + prior - penalty
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            value = -np.inf
        whole_gradient = gradient + on_prior - on_penalty
        return ObjectiveValue(vector, value, whole_gradient, loglike, gradient, posteriors)

    def begin(self, vector: Floats) -> ObjectiveValue:
        """Place the nodes from rough counts, and then from the posterior until they stay."""
        sigma, rough = np.sqrt(self.parameters.theta(vector)), self.sample.rough_prior_counts()
        observed, at_entry = [], []
        for batch in self.batches:
            rates = self.parameters.rates(vector, batch.stratum)
            exposure = EpisodeTerms(batch, rates).exposure
            state: Ints | int = 0
            if batch.past is not None:
                levels = batch.past.states.levels
                level = np.searchsorted(levels, rough[batch.subjects]).clip(0, len(levels) - 1)
                state = level * batch.past.states.n_ages + 1
            expected = exposure[np.arange(len(exposure)), state]
            before = np.zeros(len(expected))
            if batch.deaths is not None:
                before = DeathTerms(batch.deaths, rates).before * max(rates.alpha, 0)
            observed.append(moments_given_events(sigma, batch.events.count, expected + before))
            at_entry.append(moments_given_events(sigma, 0 * before, before))
        self._place(vector, observed, at_entry, self._lattice(vector, observed))
        point = self.evaluate(vector)
        for _ in range(3):
            point = self.follow(point)
        return point

    def follow(self, point: ObjectiveValue, tolerance: float = 0.2) -> ObjectiveValue:
        """Move the nodes, if posteriors have left them by about twice this many deviations."""
        if not np.isfinite(point.value):
            return point
        observed, at_entry = self._posterior_moments(point)
        shifts = []
        for (mean, sd), quadrature in zip(observed, self.quadratures, strict=True):
            nodes = quadrature.observed
            shifts.append(((mean - nodes.mean) / nodes.sd) ** 2 + 2 * np.log(sd / nodes.sd) ** 2)
        # The error grows steeply with the shift, so the few who have moved most must count most.
        shift = np.mean(np.concatenate(shifts) ** 3) ** (1 / 6)
        lattice, old = self._lattice(point.vector, observed), self.quadratures[0].lattice
        ends = np.log([lattice.risks[[1, -2]], old.risks[[1, -2]]])
        has_moved = np.abs(ends[0] - ends[1]).max() > 5 * tolerance
        if not has_moved and shift < 2 * tolerance:
            return point
        before = self.quadratures
        self._place(point.vector, observed, at_entry, lattice)
        moved = self.evaluate(point.vector)
        if np.isfinite(moved.value):
            return moved
        self.quadratures = before
        return point

    def with_more_nodes(self, point: ObjectiveValue) -> tuple[Objective, ObjectiveValue]:
        """The same objective with twice the nodes for the frailty, and its value at the point."""
        finer = copy(self)
        finer.resolution = replace(self.resolution, n_nodes=2 * self.resolution.n_nodes)
        finer._place(point.vector, *self._posterior_moments(point), self.quadratures[0].lattice)
        return finer, finer.evaluate(point.vector)

    def _posterior_moments(self, point: ObjectiveValue) -> tuple[list[Moments], list[Moments]]:
        observed, at_entry = [], []
        for quadrature, posterior in zip(self.quadratures, point.posteriors, strict=True):
            moments = quadrature.observed.moments(posterior.node_chance)
            observed.append(moments)
            chance = posterior.entry_node_chance
            at_entry.append(moments if chance is None else quadrature.at_entry.moments(chance))
        return observed, at_entry

    def _place(
        self, vector: Floats, observed: list[Moments], at_entry: list[Moments], lattice: Lattice
    ) -> None:
        sigma = np.sqrt(self.parameters.theta(vector))
        self.quadratures = []
        for batch, seen, unseen in zip(self.batches, observed, at_entry, strict=True):
            n_nodes = self.resolution.n_nodes
            # Nodes are cheap where there is one state.
            size, wide = (2 * n_nodes, 1) if batch.past is None else (n_nodes, n_nodes + 4)
            if batch.deaths is not None and batch.past is not None:
                wide *= 2  # Survival to entry can fall steeply with z.
            if not sigma:
                size = wide = 1
            nodes = GammaNodes.placed(*seen, sigma, size), GammaNodes.placed(*unseen, sigma, wide)
            self.quadratures.append(Quadrature(*nodes, lattice))

    def _lattice(self, vector: Floats, observed: list[Moments]) -> Lattice:
        """A lattice under nearly all of the posteriors of log rho."""
        sigma, lows, highs = np.sqrt(self.parameters.theta(vector)), [], []
        for batch, (mean, sd) in zip(self.batches, observed, strict=True):
            if batch.past is not None:
                rates = self.parameters.rates(vector, batch.stratum)
                centre = log_risk_before(batch.past, rates) + sigma * mean
                lows.append(centre - np.minimum(2 * sigma * sd, 3))
                highs.append(centre + np.minimum(2.5 * sigma * sd, 2.5))
        if not lows:
            return Lattice.covering(0.0, 0.0)
        low = np.quantile(np.concatenate(lows), 0.02)
        return Lattice.covering(float(low), float(np.quantile(np.concatenate(highs), 0.998)))

    def scores(self, point: ObjectiveValue, chosen: Ints) -> Floats:
        """Each subject's scores in the chosen parameters, and 0 in the others."""
        scores = np.zeros((self.sample.n_subjects, len(point.vector)), order="F")
        for j in self._by_differences(chosen):
            scores[:, j] = (self.loglike(_nudged(point.vector, j)) - point.loglike) / _STEP
        scores[:, self.parameters.at["exits"]] = self._exit_scores(point)[0]
        return scores

    def derivatives(self, point: ObjectiveValue) -> tuple[Floats, Floats]:
        """Each subject's scores, and the observed information of the likelihood alone."""
        size, exits = len(point.vector), self.parameters.at["exits"]
        scores = np.zeros((self.sample.n_subjects, size), order="F")
        information = np.zeros((size, size))
        for j in self._by_differences(np.arange(size)):
            near = self.evaluate(_nudged(point.vector, j))
            scores[:, j] = (near.loglike - point.loglike) / _STEP
            information[j] = (point.likelihood_gradient - near.likelihood_gradient) / _STEP
        # A subject's likelihood is linear in each shared piece, times exp(-piece * exposure).
        scores[:, exits], shares = self._exit_scores(point)
        information[exits] = information[:, exits].T
        information[exits, exits] = (shares.T * self.sample.weights) @ shares
        information[exits, exits] -= np.diag(point.likelihood_gradient[exits])
        return scores, (information + information.T) / 2

    def _by_differences(self, chosen: Ints) -> Ints:
        start, stop = self.parameters.blocks["exits"]
        return chosen[(chosen < start) | (chosen >= stop)]

    def _exit_scores(self, point: ObjectiveValue) -> tuple[Floats, Floats]:
        shares = self.by_subject([posterior.exit_shares for posterior in point.posteriors])
        hazards = np.exp(point.vector[self.parameters.at["exits"]])
        return shares - self.by_subject([_exposure(b) for b in self.batches]) * hazards, shares


def _exposure(batch: Batch) -> Floats:
    return np.zeros((len(batch.subjects), 0)) if batch.exits is None else batch.exits.exposure


def _nudged(vector: Floats, j: int) -> Floats:
    vector = vector.copy()
    vector[j] += _STEP
    return vector
