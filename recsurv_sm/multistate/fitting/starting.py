"""Starting values, from a Poisson regression that takes rough counts for the true ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.multistate.fitting.censoring import Censoring
from recsurv_sm.multistate.fitting.parameters import Parameters
from recsurv_sm.multistate.fitting.sample import EpisodeSample
from recsurv_sm.numerics.newton import maximise, newton_step

_LADDER_SLOPES = (0.6, -0.2, -0.2, -0.2)  # A rise that levels off.
_RIDGE = 1.0


class _Point(NamedTuple):
    llf: float
    coefficients: Floats
    means: Floats


def starting_values(
    sample: EpisodeSample, parameters: Parameters, censoring: Censoring | None
) -> Floats:
    """The centres of the priors, but for the coefficients and the trend with time."""
    vector, at, clocks = parameters.centre.copy(), parameters.at, parameters.clocks
    slopes = vector[at["ladder"]]
    slopes[: len(_LADDER_SLOPES)] = _LADDER_SLOPES[: len(slopes)]
    levels = sample.rough_prior_counts()[sample.subject] / 2 + sample.seen
    ladder = np.interp(levels, np.arange(len(parameters.ladder)), parameters.ladder @ slopes)
    covariates = sample.episode_covariates
    exog, chosen = covariates.exog, np.arange(*parameters.blocks["beta"])
    if clocks.age.longest is not None:
        trend = clocks.age.columns(sample.age + sample.length / 2)[-1]
        exog = np.column_stack([exog, trend])
        chosen = np.append(chosen, at["clock"].start + clocks.age.size - 1)
    vector[chosen] = _poisson(
        sample, exog, covariates.offset + ladder, sample.event, vector[chosen]
    )
    if sample.death is not None and (of_death := sample.death_covariates) is not None:
        start = vector[at["delta"]]
        vector[at["delta"]] = _poisson(sample, of_death.exog, of_death.offset, sample.death, start)
    if censoring is not None:
        drop_out, pieces = _exit_hazards(sample, censoring)
        vector[at["drop_out"].start], vector[at["exits"]] = np.log(drop_out), np.log(pieces)
    return vector


def _exit_hazards(sample: EpisodeSample, censoring: Censoring) -> tuple[float, Floats]:
    """A constant hazard of drop-out and the shared pieces, by a few steps of the EM algorithm."""
    leaves, weights = censoring.leaves, sample.weights
    causes = np.column_stack([np.ones(leaves.sum()), censoring.at_exit[leaves]])
    exposure = weights @ np.column_stack([sample.total(sample.length), censoring.exposure]) + 1e-9
    hazards = np.ones(len(exposure))
    for _ in range(10):
        hazards = (hazards * (weights[leaves] / (causes @ hazards) @ causes) + 0.2) / exposure
    return hazards[0], hazards[1:]


def _poisson(
    sample: EpisodeSample, exog: Floats, offset: Floats, event: Bools, start: Floats
) -> Floats:
    weights = sample.weights[sample.subject]
    exposure, totals = weights * sample.length * np.exp(offset), (weights * event) @ exog

    def evaluate(coefficients: Floats) -> _Point:
        with np.errstate(over="ignore", invalid="ignore"):
            means = exposure * np.exp(exog @ coefficients)
        penalty = _RIDGE * np.sum((coefficients - start) ** 2) / 2
        return _Point(float(totals @ coefficients - means.sum() - penalty), coefficients, means)

    def propose(point: _Point) -> tuple[Floats, float]:
        score = totals - point.means @ exog - _RIDGE * (point.coefficients - start)
        return newton_step(score, (exog.T * point.means) @ exog + _RIDGE * np.eye(len(start)))

    def move(point: _Point, step: Floats) -> _Point:
        return evaluate(point.coefficients + step)

    return maximise(evaluate(start), propose, move, tolerance=1e-6, maxiter=20).point.coefficients
