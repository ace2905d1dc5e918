"""Maximum-likelihood COM-Poisson regression on arrays. Nothing here warns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.base.schema import stored
from recsurv_sm.counts.solver.likelihood import PARAMETRIZATIONS
from recsurv_sm.counts.solver.newton import CountPoint, CountProblem, starting_point
from recsurv_sm.counts.solver.solution import (
    Boundary,
    CountSolution,
    search_again,
    side_by_side,
    solve,
)
from recsurv_sm.numerics.aliasing import orthonormal_basis

_LOG_NU_NEAR_ZERO = -8.0
_STRIDE = 17
_SMALLEST_SAMPLE = 2000
_SAMPLE_MAXITER = 20


@stored("count_fit", "params n_coef cov_root aliased infinite boundary llf converged n_iter")
@dataclass(frozen=True)
class CountFit:
    """A fitted COM-Poisson regression.

    Attributes
    ----------
    params : ndarray
        The coefficients, then those of log nu. NaN if aliased. If nu is 0 in every row, the first
        coefficient of log nu is -inf and any others are NaN. ``likelihood.linear_predictor``
        understands both.
    n_coef : int
        How many of ``params`` come before those of log nu.
    cov_root : ndarray
        R such that R R' is the inverse observed information. It is finite: it has no spread in
        aliased terms, nor in any direction in which the estimate runs off to infinity.
    aliased, infinite : ndarray of bool
        For each parameter, whether it is aliased, and whether it has no finite estimate.
    boundary : {None, "zero", "infinity", "both"}
        Where nu tends to, in some rows or in all.
    llf : float
        The log-likelihood.
    converged : bool
        Whether the log-likelihood reached its maximum, or its limit.
    n_iter : int
        Newton steps taken.
    """

    params: Floats
    n_coef: int
    cov_root: Floats
    aliased: Bools
    infinite: Bools
    boundary: Boundary | None
    llf: float
    converged: bool
    n_iter: int

    @property
    def cov(self) -> Floats:
        """The covariance of ``params``, with NaN for those that are aliased or infinite."""
        return self.masked(self.cov_root @ self.cov_root.T)

    def masked(self, cov: Floats) -> Floats:
        """A covariance matrix with NaN for the parameters that have none."""
        unknown = self.aliased | self.infinite | (self.cov_root.shape[1] == 0)
        return np.where(unknown | unknown[:, None], np.nan, cov)


def fit_compoisson(
    counts: Floats,
    exog: Floats,
    *,
    dispersion: Floats | None = None,
    offset: Floats | None = None,
    weights: Floats | None = None,
    parametrization: str = "mean",
    nu: float | None = None,
    start: Floats | None = None,
    maxiter: int = 200,
) -> CountFit:
    """Fit log mean (or log lambda) = exog b + offset and log nu = dispersion g.

    The arrays must be finite, and the counts and weights not negative. ``dispersion`` is a
    constant by default. With ``nu``, it is held there and has no parameters.
    """
    check_choice("parametrization", parametrization, PARAMETRIZATIONS)
    n = len(counts)
    weights = np.ones(n) if weights is None else weights
    offset = np.zeros(n) if offset is None else offset
    if dispersion is None or nu is not None:
        dispersion = np.ones((n, int(nu is None)))
    used = slice(None) if weights.all() else weights > 0
    counts, exog, dispersion = np.asarray(counts, float)[used], exog[used], dispersion[used]
    if not counts.any():
        raise DataError("Every count is 0, so there is nothing to fit a COM-Poisson model to.")
    unit = float(weights[used].mean())
    weights = weights[used] / unit
    to_coef, is_estimable = orthonormal_basis(exog, weights)
    to_nu, is_estimable_nu = orthonormal_basis(dispersion, weights)
    aliased = ~np.r_[is_estimable, is_estimable_nu]
    to_params = side_by_side(to_coef, to_nu)
    with np.errstate(all="ignore"):
        log_nu = 0.0 if nu is None else float(np.log(nu))
        by_mean = parametrization == "mean"
        columns = exog @ to_coef, dispersion @ to_nu
        problem = CountProblem(counts, *columns, offset[used], weights, by_mean, log_nu)
        fit = solve(problem, _start(problem, exog, dispersion, start), maxiter)
        if start is None and to_nu.shape[1] > 1:
            fit = search_again(problem, fit, maxiter)
    return _in_original_units(fit, to_params, aliased, exog.shape[1], unit)


def _start_from_sample(problem: CountProblem) -> CountPoint | None:
    """For many rows, the maximum for a sample of them, if that is an ordinary one."""
    if len(problem.counts) < _STRIDE * _SMALLEST_SAMPLE:
        return None
    names = ("counts", "exog", "dispersion", "offset", "weights")
    sample = replace(problem, **{name: getattr(problem, name)[::_STRIDE].copy() for name in names})
    if not sample.counts.any() or (first := starting_point(sample)).llf == -np.inf:
        return None
    fit = solve(sample, first, _SAMPLE_MAXITER)
    if not fit.converged or fit.flat.size:
        return None
    point = problem.at(fit.point.params)
    return point if point.llf > -np.inf else None


def _start(
    problem: CountProblem, exog: Floats, dispersion: Floats, start: Floats | None
) -> CountPoint:
    if start is None:
        point = _start_from_sample(problem) or starting_point(problem)
    else:
        p = problem.exog.shape[1]
        finite = np.where(np.isneginf(start) | np.isnan(start), 0.0, start)
        # By way of the predictors, so that the other columns take over an aliased one's part.
        eta = exog @ finite[: exog.shape[1]]
        log_nu = dispersion @ finite[exog.shape[1] :]
        weights = problem.weights / len(eta)
        params = np.r_[(weights * eta) @ problem.exog, (weights * log_nu) @ problem.dispersion]
        if np.isneginf(start).any():  # As a geometric fit's estimates say that nu is 0.
            params[p:] = _LOG_NU_NEAR_ZERO * problem.constant_nu()
        point = problem.at(params)
    if point.llf == -np.inf:
        advice = "Check the offset and the size of the counts" if start is None else "Give others"
        raise DataError(f"The likelihood is 0 at the starting values. {advice}.")
    return point


def _in_original_units(
    fit: CountSolution, to_params: Floats, aliased: Bools, n_coef: int, unit: float
) -> CountFit:
    params = np.where(aliased, np.nan, to_params @ fit.point.params)
    if fit.geometric:
        params[n_coef:] = np.nan
        params[n_coef + np.argmin(aliased[n_coef:])] = -np.inf
    reach = np.linalg.norm(to_params @ fit.flat, axis=1)
    return CountFit(
        params=params,
        n_coef=n_coef,
        cov_root=to_params @ fit.cov_root / np.sqrt(unit),
        aliased=aliased,
        infinite=reach > 1e-6 * np.linalg.norm(to_params, axis=1),
        boundary=fit.boundary,
        llf=fit.point.llf * unit,
        converged=fit.converged,
        n_iter=fit.n_iter,
    )
