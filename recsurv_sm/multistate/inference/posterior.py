"""What the data say of each subject's earlier episodes and frailty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.blas import one_blas_thread
from recsurv_sm.multistate.fitting.fit import EpisodeFit
from recsurv_sm.multistate.fitting.layout import HIGHEST_LEVEL, RULED_OUT, Resolution
from recsurv_sm.multistate.fitting.objective import Objective, ObjectiveValue
from recsurv_sm.multistate.fitting.parameters import LOWEST_U
from recsurv_sm.multistate.fitting.sample import EpisodeSample
from recsurv_sm.multistate.likelihood.marginal import evaluate

_CANDIDATES = 8


class SubjectPosteriors:
    """The likelihood again, with every number of earlier episodes kept apart.

    Counts are followed up to `HIGHEST_LEVEL`, which stands for all above it.
    """

    @one_blas_thread()
    def __init__(self, sample: EpisodeSample, fit: EpisodeFit) -> None:
        self._sample, self._fit = sample, fit
        top = int(np.quantile(sample.rough_prior_counts(), 0.999) + sample.min_prior.max()) + 8
        while True:
            top = min(top, HIGHEST_LEVEL)
            resolution = Resolution(n_cells=20, n_nodes=max(fit.n_nodes, 8), every_level_to=top)
            self._objective = Objective(sample, fit.parameters, resolution)
            self._point = self._objective.begin(fit.vector)
            self.at_top = self._by_level(self._point, lambda levels: levels == levels[-1])
            self.at_top *= sample.unknown
            if top == HIGHEST_LEVEL or self.at_top.sum() < 1e-3 * sample.n_subjects:
                break
            top *= 2

    def _by_level(self, point: ObjectiveValue, function: Callable[[Ints], np.ndarray]) -> Floats:
        """Each subject's posterior mean of a function of its level at entry."""
        means = []
        for batch, posterior in zip(self._objective.batches, point.posteriors, strict=True):
            levels = np.zeros(1, np.intp) if batch.past is None else batch.past.states.levels
            means.append(posterior.level_chance @ function(levels))
        return self._objective.by_subject(means)

    def mean_counts(self) -> Floats:
        """Each subject's expected number of episodes before entry, or the known one."""
        means = np.maximum(self._by_level(self._point, lambda k: k), self._sample.min_prior)
        return np.where(self._sample.unknown, means, self._sample.known_prior)

    def mean_frailties(self) -> Floats:
        """Each subject's expected frailty."""
        sigma = np.sqrt(self._fit.parameters.theta(self._fit.vector))
        pairs = zip(self._objective.quadratures, self._point.posteriors, strict=True)
        return self._objective.by_subject(
            [np.sum(p.node_chance * q.observed.at(sigma)[1], axis=1) for q, p in pairs]
        )

    @one_blas_thread()
    def draw(self, rng: np.random.Generator, with_frailty: bool) -> tuple[Ints, Floats | None]:
        """Draw the parameters, then each count, and then each log frailty given its count.

        A frailty is one of its subject's quadrature nodes, which have the posterior's moments.
        """
        objective, sample, parameters = self._objective, self._sample, self._fit.parameters
        point = objective.evaluate(self._draw_parameters(rng))
        for_level, for_node = rng.random((2, sample.n_subjects))
        counts, log_frailty = np.zeros(sample.n_subjects), np.zeros(sample.n_subjects)
        for batch, quadrature, posterior in zip(
            objective.batches, objective.quadratures, point.posteriors, strict=True
        ):
            subjects, rates = batch.subjects, parameters.rates(point.vector, batch.stratum)
            node_chance = posterior.node_chance
            if batch.past is not None:
                levels = batch.past.states.levels
                counts[subjects] = levels[_inverted(posterior.level_chance, for_level[subjects])]
                if with_frailty:
                    others = np.where(levels == counts[subjects, None], 0.0, RULED_OUT)
                    given = replace(batch, past=replace(batch.past, ruled_out=others))
                    _, conditional = evaluate(given, quadrature, rates)
                    assert conditional is not None
                    node_chance = conditional.node_chance
            node = _inverted(node_chance, for_node[subjects])
            log_frailty[subjects] = (
                rates.sigma * quadrature.observed.points[np.arange(len(node)), node]
            )
        counts = np.where(sample.unknown, np.maximum(counts, sample.min_prior), sample.known_prior)
        return counts.astype(np.int64), log_frailty if with_frailty else None

    def _draw_parameters(self, rng: np.random.Generator) -> Floats:
        """One of a few normal draws, chosen by importance, since the posterior is not normal."""
        fit, parameters = self._fit, self._fit.parameters
        free, frailty = parameters.is_free, parameters.at["frailty"]
        normal = rng.standard_normal((_CANDIDATES, free.sum()))
        candidates = np.tile(fit.vector, (_CANDIDATES, 1))
        candidates[:, free] += normal @ np.linalg.cholesky(fit.cov[np.ix_(free, free)]).T
        candidates[:, frailty] = np.maximum(candidates[:, frailty], LOWEST_U)
        log_weights = np.sum(normal**2, axis=1) / 2 + rng.gumbel(size=_CANDIDATES)
        for i, vector in enumerate(candidates):
            loglike = self._sample.weights @ self._coarse.loglike(vector)
            log_weights[i] += (
                loglike + parameters.log_prior(vector)[0] - parameters.penalty(vector)[0]
            )
        is_finite = np.isfinite(log_weights)
        return (
            candidates[is_finite][log_weights[is_finite].argmax()]
            if is_finite.any()
            else fit.vector
        )

    @cached_property
    def _coarse(self) -> Objective:
        objective = Objective(
            self._sample, self._fit.parameters, Resolution(n_nodes=self._fit.n_nodes)
        )
        objective.begin(self._fit.vector)
        return objective


def _inverted(chances: Floats, uniform: Floats) -> Ints:
    cumulative = chances.cumsum(axis=1)
    return np.sum(cumulative < (uniform * cumulative[:, -1])[:, None], axis=1)
