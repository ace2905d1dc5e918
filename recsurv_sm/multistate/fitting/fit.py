"""From a sample to a frozen fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.blas import one_blas_thread
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.schema import stored
from recsurv_sm.multistate.fitting.censoring import find_censoring
from recsurv_sm.multistate.fitting.layout import Resolution
from recsurv_sm.multistate.fitting.objective import Objective, ObjectiveValue
from recsurv_sm.multistate.fitting.parameters import Parameters
from recsurv_sm.multistate.fitting.profile import follow_ridge
from recsurv_sm.multistate.fitting.sample import EpisodeSample
from recsurv_sm.multistate.fitting.search import Climb, climb, is_on_boundary, outer_information
from recsurv_sm.multistate.fitting.starting import starting_values
from recsurv_sm.multistate.fitting.structure import ModelOptions, choose_parameters
from recsurv_sm.multistate.fitting.tail import free_the_tail

# Squared distances from the maximum, in standard errors.
_NEAR, _CONVERGED, _SAME_INFORMATION = 0.01, 1e-5, 0.3
# The same, of the move that twice the nodes would make.
_ACCURATE, _TOLERABLE, _ASTRAY = 0.05, 0.5, 25.0
_DOUBLINGS = 2
_FINAL_STEPS = 50
_HIGHER = 0.2
_FLATTEST = 0.25


@stored(
    "episode_fit",
    "parameters n_nodes vector cov peak_cov information llf log_prior on_boundary "
    "is_observed_information is_accurate n_iter converged",
)
@dataclass(frozen=True)
class EpisodeFit:
    """The maximum of the penalised likelihood."""

    parameters: Parameters
    n_nodes: int
    vector: Floats
    cov: Floats
    """`peak_cov`, widened where the profile of theta is wider than its curvature shows."""
    peak_cov: Floats
    """The inverse of `information` in the free parameters, and 0 in the others."""
    information: Floats
    """With the priors' precision."""
    llf: float
    log_prior: float
    on_boundary: bool
    is_observed_information: bool
    """If not, that was indefinite, and the covariance of the scores stands in for it."""
    is_accurate: bool
    """Whether more nodes for the frailty would leave the estimates much as they are."""
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Fitting:
    """A fit, with the working from which robust errors and checks follow."""

    fit: EpisodeFit
    objective: Objective
    point: ObjectiveValue
    scores: Floats


@one_blas_thread()
def fit_sample(
    sample: EpisodeSample,
    options: ModelOptions,
    maxiter: int = 200,
) -> Fitting:
    """Choose the model's structure, and maximise its penalised likelihood."""
    # Drop-out matters only because it selects who reaches entry.
    censoring = find_censoring(sample) if sample.has_past.any() else None
    parameters = choose_parameters(sample, options, censoring)
    objective = Objective(sample, parameters, Resolution(n_nodes=_first_nodes(sample)))
    objective, search, is_accurate = _approach(
        objective, starting_values(sample, parameters, censoring), maxiter
    )
    longer = free_the_tail(objective, search, _NEAR, maxiter) if search.converged else None
    parameters, peak = objective.parameters, _finish(objective, longer or search, maxiter)
    ridge = None
    if peak.converged:
        ridge = follow_ridge(objective, peak.point, peak.information, peak.cov, longer is not None)
    if ridge is not None and ridge.penalised_heights.max() > peak.point.value + _HIGHER:
        start = objective.begin(ridge.vectors[ridge.penalised_heights.argmax()])
        search = climb(objective, start, parameters.is_free, tolerance=_NEAR, maxiter=maxiter)
        peak = _finish(objective, replace(search, n_iter=peak.n_iter + search.n_iter), maxiter)
    point = peak.point
    fit = EpisodeFit(
        parameters=parameters,
        n_nodes=objective.resolution.n_nodes,
        vector=point.vector,
        cov=peak.cov if ridge is None else ridge.widened(point.vector, peak.cov),
        peak_cov=peak.cov,
        information=peak.information,
        llf=log_likelihood(objective, point),
        log_prior=parameters.log_prior(point.vector)[0],
        on_boundary=is_on_boundary(objective, point.vector),
        is_observed_information=peak.is_observed,
        is_accurate=is_accurate,
        n_iter=peak.n_iter,
        converged=peak.converged,
    )
    return Fitting(fit, objective, point, peak.scores)


def _first_nodes(sample: EpisodeSample) -> int:
    """Each further node cuts the error's square about tenfold, as a tenfold cohort needs."""
    return (6 if sample.has_past.any() else 8) + int(np.log10(max(sample.n_subjects / 3000, 1)))


@dataclass(frozen=True)
class _Peak:
    point: ObjectiveValue
    scores: Floats
    information: Floats
    cov: Floats
    is_observed: bool
    n_iter: int
    converged: bool


def _finish(objective: Objective, search: Climb, maxiter: int) -> _Peak:
    """From near the maximum, reach it with the observed information."""
    is_free, n_iter, point = objective.parameters.is_free, search.n_iter, search.point
    for _ in range(3):
        point = objective.follow(point, 0.1)
        scores, observed = objective.derivatives(point)
        information, is_observed = _information(objective, point, scores, observed)
        search = climb(
            objective,
            point,
            is_free,
            information=information,
            tolerance=_CONVERGED,
            maxiter=min(maxiter, _FINAL_STEPS) if search.converged else 0,
            move_nodes=False,
        )
        moved = search.point.vector - point.vector
        point, n_iter = search.point, n_iter + search.n_iter
        # In a larger cohort, a standard error is a shorter way, over which less changes.
        if moved @ information @ moved < _SAME_INFORMATION * max(len(point.loglike) / 1000, 1):
            break
    cov = np.zeros_like(information)
    cov[np.ix_(is_free, is_free)] = np.linalg.inv(information[np.ix_(is_free, is_free)])
    return _Peak(point, scores, information, cov, is_observed, n_iter, search.converged)


def _approach(objective: Objective, start: Floats, maxiter: int) -> tuple[Objective, Climb, bool]:
    """Come near the maximum, with as many nodes as it needs. The flag says if they were enough."""
    parameters, n_iter = objective.parameters, 0
    point, information = objective.begin(start), None
    if not np.isfinite(point.value):
        raise DataError(
            "The likelihood cannot be evaluated at the starting values. Check that the offset is "
            "on the log scale, and that prior time has the unit of the times in Surv()."
        )
    free = parameters.is_free
    for attempts_left in range(_DOUBLINGS, -1, -1):
        search = climb(
            objective, point, free, information=information, tolerance=_NEAR, maxiter=maxiter
        )
        n_iter += search.n_iter
        finer, point = objective.with_more_nodes(search.point)
        change = (point.gradient - search.point.gradient)[free]
        error = change @ np.linalg.solve(search.information[np.ix_(free, free)], change)
        if error < _ACCURATE or not attempts_left:
            break
        objective, information = finer, search.information
        if not error < _ASTRAY:  # The search has climbed the quadrature's error.
            point, information = finer.begin(start), None
    return objective, replace(search, n_iter=n_iter), bool(error < _TOLERABLE)


def log_likelihood(objective: Objective, point: ObjectiveValue) -> float:
    """The log likelihood, with its densities in the data's own unit of time."""
    sample, n_densities = objective.sample, 0.0
    for batch in objective.batches:
        n_densities += float(batch.weights @ batch.events.count)
        if batch.deaths is not None:
            n_densities += float(batch.weights @ batch.deaths.events.count)
        if batch.exits is not None:
            n_densities += batch.weights[batch.exits.leaves].sum()
    return float(sample.weights @ point.loglike - n_densities * np.log(sample.unit))


def _information(
    objective: Objective, point: ObjectiveValue, scores: Floats, observed: Floats
) -> tuple[Floats, bool]:
    """The information with the priors', and whether it is the observed one."""
    parameters = objective.parameters
    information = observed + np.diag(parameters.precision(point.vector))
    outer = outer_information(objective, point, scores)
    free = np.ix_(parameters.is_free, parameters.is_free)
    u = parameters.index("frailty")
    if u is not None and is_on_boundary(objective, point.vector):
        # The likelihood need not curve down at a boundary. What holds theta there is its slope.
        others = parameters.is_free & (np.arange(len(outer)) != u)
        block = np.ix_(others, others)
        own = 1 / np.linalg.inv(outer[free])[(parameters.is_free[:u].sum(),) * 2]
        shared = information[u, others] @ np.linalg.solve(
            information[block], information[u, others]
        )
        information[u, u] = shared + own + min(point.likelihood_gradient[u], 0) ** 2 / 2
    # In large samples the two agree, and these ratios are all 1.
    ratios, directions = linalg.eigh(information[free], outer[free])
    if ratios[0] < (-_FLATTEST if objective.sample.unknown.any() else 1e-6):
        return outer, False
    if objective.sample.unknown.any():
        # On a curved ridge the curvature at one point can be nearly 0 by chance.
        along = outer[free] @ directions
        information[free] += (along * np.maximum(_FLATTEST - ratios, 0)) @ along.T
    return information, True
