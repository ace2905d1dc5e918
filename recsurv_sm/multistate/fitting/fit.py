"""From a sample to a frozen fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.schema import stored
from recsurv_sm.multistate.fitting.censoring import find_censoring
from recsurv_sm.multistate.fitting.layout import Resolution
from recsurv_sm.multistate.fitting.objective import Evaluation, Objective
from recsurv_sm.multistate.fitting.parameters import Parameters
from recsurv_sm.multistate.fitting.sample import EpisodeSample
from recsurv_sm.multistate.fitting.search import climb, is_on_boundary, outer_information
from recsurv_sm.multistate.fitting.structure import ModelOptions, choose_parameters

# Squared distances from the maximum, in standard errors.
_NEAR, _CONVERGED, _SAME_INFORMATION = 0.01, 1e-5, 0.3


@stored(
    "episode_fit",
    "parameters vector cov information llf log_prior on_boundary is_observed_information n_iter "
    "converged",
)
@dataclass(frozen=True)
class EpisodeFit:
    """The maximum of the penalised likelihood."""

    parameters: Parameters
    vector: Floats
    cov: Floats
    """The inverse of `information` in the free parameters, and 0 in the others."""
    information: Floats
    """With the priors' precision."""
    llf: float
    log_prior: float
    on_boundary: bool
    is_observed_information: bool
    """If not, that was indefinite, and the covariance of the scores stands in for it."""
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Fitting:
    """A fit, with the working from which robust errors and checks follow."""

    fit: EpisodeFit
    objective: Objective
    point: Evaluation
    scores: Floats


def fit_sample(
    sample: EpisodeSample,
    options: ModelOptions,
    maxiter: int = 200,
    resolution: Resolution | None = None,
) -> Fitting:
    """Choose the model's structure, and maximise its penalised likelihood."""
    # Drop-out matters only because it selects who reaches entry.
    censoring = find_censoring(sample) if sample.has_past.any() else None
    parameters = choose_parameters(sample, options, censoring)
    objective = Objective(sample, parameters, resolution or usual_resolution(sample))
    is_free, point = parameters.is_free, objective.begin(parameters.centre)
    if not np.isfinite(point.value):
        raise DataError(
            "The likelihood cannot be evaluated at the starting values. Check that the offset is "
            "on the log scale, and that prior time has the unit of the times in Surv()."
        )
    search = climb(objective, point, is_free, tolerance=_NEAR, maxiter=maxiter)
    point, n_iter = objective.follow(search.point, 0.1), search.n_iter
    for _ in range(3):
        scores, observed = objective.derivatives(point)
        information, is_observed = _information(objective, point, scores, observed)
        search = climb(
            objective,
            point,
            is_free,
            information=information,
            tolerance=_CONVERGED,
            maxiter=max(maxiter - n_iter, 0),
            move_nodes=False,
        )
        moved, point, n_iter = (
            search.point.vector - point.vector,
            search.point,
            n_iter + search.n_iter,
        )
        if moved @ information @ moved < _SAME_INFORMATION:
            break
        point = objective.follow(point, 0.1)
    cov = np.zeros_like(information)
    cov[np.ix_(is_free, is_free)] = np.linalg.inv(information[np.ix_(is_free, is_free)])
    fit = EpisodeFit(
        parameters=parameters,
        vector=point.vector,
        cov=cov,
        information=information,
        llf=log_likelihood(objective, point),
        log_prior=parameters.log_prior(point.vector)[0],
        on_boundary=is_on_boundary(objective, point.vector),
        is_observed_information=is_observed,
        n_iter=n_iter,
        converged=search.converged,
    )
    return Fitting(fit, objective, point, scores)


def usual_resolution(sample: EpisodeSample) -> Resolution:
    return Resolution(n_nodes=6 if sample.has_past.any() else 10)


def log_likelihood(objective: Objective, point: Evaluation) -> float:
    """The log likelihood, with its densities in the data's own unit of time."""
    sample, n_densities = objective.sample, 0.0
    for batch in objective.batches:
        n_densities += batch.weights @ batch.events.count
        if batch.deaths is not None:
            n_densities += batch.weights @ batch.deaths.events.count
        if batch.exits is not None:
            n_densities += batch.weights[batch.exits.leaves].sum()
    return float(sample.weights @ point.loglike - n_densities * np.log(sample.unit))


def _information(
    objective: Objective, point: Evaluation, scores: Floats, observed: Floats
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
    root = np.linalg.cholesky(outer[free])
    relative = np.linalg.solve(root, np.linalg.solve(root, information[free]).T)
    if np.linalg.eigvalsh(relative)[0] > 1e-6:
        return information, True
    return outer, False
