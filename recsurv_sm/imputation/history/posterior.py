"""Drawing each subject's earlier episodes and frailty, given the working model's parameters."""

from __future__ import annotations

import numpy as np
from scipy import stats

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.imputation.history.cohort import Cohort
from recsurv_sm.imputation.history.likelihood import Parameters, Solver


def draw_subjects(
    cohort: Cohort, parameters: Parameters, n_nodes: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Draw counts and log frailties by inversion, from two uniform numbers a subject.

    A frailty is one of its subject's quadrature nodes, which have the posterior's moments. At the
    top level, episodes beyond it are Poisson with the renewal equation's mean.
    """
    n, top = len(cohort.weights), cohort.n_levels - 1
    counts, log_frailty = np.zeros(n, np.int64), np.zeros(n)
    for_state, for_repeats = rng.random((2, n))
    solve = Solver(cohort, parameters, n_nodes)
    for batch in cohort.observed:
        part, subjects, each = solve(batch), batch.subjects, np.arange(len(batch.subjects))
        cumulative = part.posterior.reshape(len(each), -1).cumsum(axis=1)
        state = np.sum(cumulative < (for_state[subjects] * cumulative[:, -1])[:, None], axis=1)
        level, slot, node = np.unravel_index(state, part.posterior.shape[1:])
        counts[subjects], log_frailty[subjects] = level, part.nodes.log_z[each, node]
        if part.has_prior_time:
            at = each[level == top]
            mean = solve.table.mean_repeats(
                batch.time_position[slot[at], at], part.log_risk[at, node[at]]
            )
            repeats = stats.poisson.ppf(for_repeats[subjects[at]], mean)
            counts[subjects[at]] += np.maximum(repeats, 0).astype(np.int64)
    return counts, log_frailty
