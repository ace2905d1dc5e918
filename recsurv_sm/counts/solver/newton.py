"""Newton's method for the COM-Poisson likelihood, on designs with orthonormal columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.counts.distribution import series
from recsurv_sm.counts.solver.likelihood import CountRows, evaluate_rows, information_matrix
from recsurv_sm.numerics import newton

_MAX_LOG_NU_STEP = 2.0


@dataclass(frozen=True)
class CountPoint:
    """Parameters, with the log-likelihood and the rows there."""

    params: Floats
    llf: float
    rows: CountRows


@dataclass(frozen=True)
class CountProblem:
    """A likelihood to maximise. The weights have mean 1."""

    counts: Floats
    exog: Floats
    dispersion: Floats
    offset: Floats
    weights: Floats
    by_mean: bool
    log_nu_offset: float = 0.0

    def predictors(self, params: Floats) -> tuple[Floats, Floats]:
        """Eta and log nu, without their offsets."""
        p = self.exog.shape[1]
        return self.exog @ params[:p], self.dispersion @ params[p:]

    def at(self, params: Floats, near: CountRows | None = None) -> CountPoint:
        """Evaluate the likelihood, which is -inf where the series diverges."""
        eta, log_nu = self.predictors(params)
        rows = evaluate_rows(
            self.counts, eta + self.offset, log_nu + self.log_nu_offset, self.by_mean, near
        )
        llf = float(self.weights @ rows.at.log_pmf)
        return CountPoint(params, llf if np.isfinite(llf) else -np.inf, rows)

    def score(self, rows: CountRows) -> Floats:
        """The gradient."""
        first, second = rows.scores()
        return np.r_[(self.weights * first) @ self.exog, (self.weights * second) @ self.dispersion]

    def information(self, rows: CountRows, observed: bool = True) -> Floats:
        """Minus the Hessian, or its expectation."""
        return information_matrix(rows, self.exog, self.dispersion, self.weights, observed)

    def constant_nu(self) -> Floats:
        """The coefficients that bring log nu nearest to 1 in every row."""
        return self.weights @ self.dispersion / len(self.counts)

    def regress(self, values: Floats, precision: Floats) -> Floats:
        """Weighted least squares on the columns of ``exog``."""
        weighted = self.exog.T * (self.weights * precision)
        return _solve(weighted @ self.exog, weighted @ values)[0]


def _solve(matrix: Floats, vector: Floats) -> tuple[Floats, bool]:
    """Solve, leaving out flat directions; and say whether no direction curves the wrong way."""
    if not (np.isfinite(matrix).all() and np.isfinite(vector).all()):
        return np.full_like(vector, np.nan), False
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    curved = vectors[:, values > 1e-14]
    solution = curved @ ((vector / scale) @ curved / values[values > 1e-14]) / scale
    return solution, bool(np.all(values > -1e-14))


def starting_point(problem: CountProblem) -> CountPoint:
    """A rough Poisson fit, with nu from its Pearson dispersion."""
    y, weights, offset = problem.counts, problem.weights, problem.offset
    average = float(weights @ y) / len(y)
    mean = y + min(0.5, average / 2)
    for _ in range(2):
        coef = problem.regress(np.log(mean) - offset + (y - mean) / mean, mean)
        mean = np.exp(np.clip(problem.exog @ coef + offset, -200, 30))
    direction = problem.constant_nu()
    pearson = float(weights @ (y - mean) ** 2 / (weights @ mean))
    log_nu = -np.log(np.clip(pearson, 0.1, 2 + average))
    if problem.by_mean:
        return problem.at(np.r_[coef, log_nu * direction])
    nu = np.exp(problem.dispersion @ direction * log_nu + problem.log_nu_offset)
    at = series.moments_at_mean(mean, nu)
    rate_coef = problem.regress(at.log_lambda - offset, at.variance)
    candidates = np.r_[rate_coef, log_nu * direction], np.r_[coef, 0 * direction]
    return max((problem.at(params) for params in candidates), key=lambda point: point.llf)


def _direction(problem: CountProblem, rows: CountRows) -> tuple[Floats, float]:
    """Newton's step where the likelihood is concave, else Fisher's; and twice the gain foreseen."""
    score, information = problem.score(rows), problem.information(rows)
    step, concave = _solve(information, score)
    if not concave:
        information = problem.information(rows, observed=False)
        step = _solve(information, score)[0]
    gain = float(step @ score)
    largest = np.abs(problem.predictors(step)[1]).max()
    if largest > _MAX_LOG_NU_STEP:
        # Shortening the whole step would stall the coefficients: solve for them anew.
        p = problem.exog.shape[1]
        step[p:] *= _MAX_LOG_NU_STEP / largest
        step[:p] = _solve(information[:p, :p], score[:p] - information[:p, p:] @ step[p:])[0]
    return step, gain


def _move(problem: CountProblem, point: CountPoint, step: Floats) -> CountPoint:
    params, rows = point.params + step, point.rows
    if not problem.by_mean:
        # The likelihood's ridge is straight in (log lambda, nu), so it bends in log nu: follow it.
        change = problem.predictors(step)[1]
        bend = rows.at.slope * rows.nu * (np.expm1(change) - change)
        params[: problem.exog.shape[1]] += problem.regress(bend, rows.at.variance)
    return problem.at(params, rows)


def maximise(problem: CountProblem, start: CountPoint, maxiter: int) -> newton.Maximum[CountPoint]:
    """Search from ``start``. At a supremum the last step is long, and shows what is running off."""
    n = len(problem.counts)
    return newton.maximise(
        start,
        lambda point: _direction(problem, point.rows),
        lambda point, step: _move(problem, point, step),
        tolerance=1e-12 * max(n, 100),
        maxiter=maxiter,
        slack=1e-12 * n,
    )
