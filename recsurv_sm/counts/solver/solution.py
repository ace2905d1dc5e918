"""The maximum of a COM-Poisson likelihood, or its limit where some parameters are infinite."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.counts.solver.newton import CountPoint, CountProblem, maximise, starting_point

Boundary = Literal["zero", "infinity", "both"]

_RUNNING = 0.01  # A predictor that still moves this much, for no gain, is on its way to infinity.


@dataclass(frozen=True)
class CountSolution:
    """A fit in the orthonormal basis. The columns of ``flat`` span what has no finite estimate."""

    point: CountPoint
    cov_root: Floats
    flat: Floats
    boundary: Boundary | None
    converged: bool
    n_iter: int
    geometric: bool = False


def solve(problem: CountProblem, point: CountPoint, maxiter: int) -> CountSolution:
    """Climb from ``point``, then tell the finite parameters from the others."""
    found = maximise(problem, point, maxiter)
    point, n_iter, converged = found.point, found.n_iter, found.converged
    # Where a mean sits on a whole number with no variance, the likelihood has a corner. Newton's
    # step is then small whether or not this is the top.
    converged &= not (problem.by_mean and np.any(point.rows.at.variance[problem.counts > 0] < 1e-8))
    running, falling, rising, silent = _limits(
        problem, point, found.step if converged else np.zeros_like(point.params)
    )
    if converged and problem.dispersion.size and falling.any() and (falling | silent).all():
        limit = _geometric_limit(problem, point, maxiter)
        if limit is not None:
            return replace(limit, n_iter=n_iter + limit.n_iter)
    firm_coef, flat_coef = _split(problem.exog, ~running)
    firm_nu, flat_nu = _split(problem.dispersion, ~(falling | rising | silent))
    firm, flat = side_by_side(firm_coef, firm_nu), side_by_side(flat_coef, flat_nu)
    try:
        root = np.linalg.cholesky(firm.T @ problem.information(point.rows) @ firm)
        cov_root = firm @ np.linalg.inv(root).T
    except np.linalg.LinAlgError:
        cov_root, converged = firm[:, :0], False
    boundary: Boundary | None = None
    if flat_nu.size and (falling.any() or rising.any()):
        boundary = "zero" if not rising.any() else "both" if falling.any() else "infinity"
    return CountSolution(point, cov_root, flat, boundary, converged, n_iter)


def search_again(problem: CountProblem, first: CountSolution, maxiter: int) -> CountSolution:
    """Covariates of nu can give several peaks: also climb from the best fit with a constant nu."""
    constant = replace(problem, dispersion=np.ones((len(problem.counts), 1)))
    params = maximise(constant, starting_point(constant), maxiter).point.params
    start = problem.at(np.r_[params[:-1], np.clip(params[-1], -8, 8) * problem.constant_nu()])
    if start.llf == -np.inf:
        return first
    second = solve(problem, start, maxiter)
    margin = -1e-6 if second.converged and not first.converged else 1e-6
    return second if second.point.llf > first.point.llf + margin else first


def _limits(
    problem: CountProblem, point: CountPoint, step: Floats
) -> tuple[Bools, Bools, Bools, Bools]:
    """Rows whose eta runs off; whose nu falls to 0; whose nu rises; and that say nothing of nu.

    A row is at a limit if the last step still moved it, or if it cannot be told from that limit.
    """
    eta_step, log_nu_step = problem.predictors(step)
    y, nu, at = problem.counts, point.rows.nu, point.rows.at
    # The odds against a third count, next to the two that the mean lies between.
    log_odds = nu * np.log1p(1 / (np.floor(at.mean) + 1))
    two_counts = (log_odds > 18) & (np.abs(y - at.mean) < 1)
    rising = two_counts | ((log_nu_step > _RUNNING) & (log_odds > 5))
    falling = nu * (1 + at.mean) < np.where(log_nu_step < -_RUNNING, 1e-2, 1e-7)
    running = (np.abs(eta_step) > _RUNNING) | ((y == 0) & (at.mean < 1e-8))
    if not problem.by_mean:  # Above a count of 1, lambda has to grow with nu.
        running |= (at.variance < 1e-8) | (two_counts & (at.mean > 1))
    silent = running & (at.mean < 1e-4)
    return running, falling & ~silent, rising & ~silent, silent


def _geometric_limit(
    problem: CountProblem, point: CountPoint, maxiter: int
) -> CountSolution | None:
    """The fit at nu = 0 exactly, if the series converges there."""
    p, q = problem.exog.shape[1], problem.dispersion.shape[1]
    geometric = replace(problem, dispersion=problem.dispersion[:, :0], log_nu_offset=-np.inf)
    start = geometric.at(point.params[:p], point.rows)
    if start.llf == -np.inf:
        return None
    fit = solve(geometric, start, maxiter)
    return replace(
        fit,
        point=replace(fit.point, params=np.r_[fit.point.params, np.zeros(q)]),
        cov_root=np.pad(fit.cov_root, ((0, q), (0, 0))),
        flat=side_by_side(fit.flat, np.eye(q)),
        boundary="zero",
        geometric=True,
    )


def _split(matrix: Floats, settled: Bools) -> tuple[Floats, Floats]:
    """Bases of the directions that the settled rows pin down, and of the others."""
    if settled.all():
        return np.eye(matrix.shape[1]), np.zeros((matrix.shape[1], 0))
    values, vectors = np.linalg.eigh(matrix[settled].T @ matrix[settled])
    firm = values > 1e-12 * len(matrix)
    return vectors[:, firm], vectors[:, ~firm]


def side_by_side(first: Floats, second: Floats) -> Floats:
    """A block-diagonal matrix; unlike SciPy's, with the same shape for empty blocks everywhere."""
    matrix = np.zeros(np.add(first.shape, second.shape))
    matrix[: len(first), : first.shape[1]] = first
    matrix[len(first) :, first.shape[1] :] = second
    return matrix
