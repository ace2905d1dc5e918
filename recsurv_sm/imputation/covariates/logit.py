"""Multinomial logistic regression, from which the missing levels of a factor are drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.numerics.newton import maximise

# A normal prior on standardised coefficients, wide enough to matter only where the data are silent.
_PRECISION = 1 / 10**2
# With more coefficients than this, the information costs more than many steps without it.
_MANY_COEFFICIENTS = 60
_FEW_LEVELS = 4
_ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class LogitPosterior:
    """The normal approximation to the posterior of the coefficients."""

    mode: Floats
    """A row for each level but the first."""
    root: Floats
    """The upper Cholesky factor of the information at the mode."""

    def draw_codes(self, rng: np.random.Generator, exog: Floats) -> Ints:
        """Draw the coefficients, and then a level for each row of ``exog``."""
        noise = solve_triangular(self.root, rng.standard_normal(self.mode.size))
        probabilities, _ = _probabilities(exog, self.mode + noise.reshape(self.mode.shape))
        cumulative = probabilities.cumsum(axis=0)[:-1]
        return (rng.random(len(exog)) > cumulative).sum(axis=0)


@dataclass(frozen=True)
class _LogitPoint:
    beta: Floats
    llf: float
    score: Floats
    probabilities: Floats


def fit_logit(
    exog: Floats, codes: Ints, n_levels: int, nearby: LogitPosterior | None = None
) -> LogitPosterior:
    """Find the posterior mode. ``nearby``, a fit to similar data, only saves time."""
    shape = (n_levels - 1, exog.shape[1])
    totals = np.array([np.bincount(codes, column, n_levels)[1:] for column in exog.T]).T

    def evaluate(beta: Floats) -> _LogitPoint:
        probabilities, log_sums = _probabilities(exog, beta)
        llf = (totals * beta).sum() - log_sums.sum() - _PRECISION * (beta**2).sum() / 2
        score = totals - probabilities[1:] @ exog - _PRECISION * beta
        return _LogitPoint(beta, float(llf), score.ravel(), probabilities[1:])

    def search(
        start: _LogitPoint, find_root: Callable[[_LogitPoint], Floats], tolerance: float, steps: int
    ) -> tuple[_LogitPoint, Floats]:
        """The last point at which a step was proposed, and the root that was used there."""
        last = start, np.zeros(0)

        def propose(point: _LogitPoint) -> tuple[Floats, float]:
            nonlocal last
            last = point, find_root(point)
            step = cho_solve((last[1], False), point.score, check_finite=False)
            return step.reshape(shape), float(point.score @ step)

        def move(point: _LogitPoint, step: Floats) -> _LogitPoint:
            return evaluate(point.beta + step)

        maximise(start, propose, move, tolerance=tolerance, maxiter=steps)
        return last

    tolerance = 1e-10 * len(exog)
    if nearby is not None and nearby.mode.shape == shape and nearby.mode.size > _MANY_COEFFICIENTS:
        start, _ = search(evaluate(nearby.mode), lambda _: nearby.root, tolerance / 1000, 20)
    else:
        start = evaluate(np.zeros(shape))
    # The objective is strictly concave, so Newton's method converges, in far fewer steps than this.
    point, root = search(start, lambda point: _root(exog, point.probabilities), tolerance, 1000)
    return LogitPosterior(point.beta, root)


def _probabilities(exog: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """The probabilities, with a row for each level, and the log of what each was divided by."""
    odds = np.zeros((len(beta) + 1, len(exog)))
    np.matmul(beta, exog.T, out=odds[1:])
    largest = odds.max(axis=0)
    odds -= largest
    np.exp(odds, out=odds)
    total = odds.sum(axis=0)
    odds /= total
    return odds, largest + np.log(total)


def _root(exog: Floats, probabilities: Floats) -> Floats:
    """The Cholesky factor of the information, whose block (j, k) sums p_j (1{j = k} - p_k) x x'."""
    if len(probabilities) == 1:
        weighted = exog * np.sqrt(probabilities[0] * (1 - probabilities[0]))[:, None]
        information = weighted.T @ weighted
    elif len(probabilities) <= _FEW_LEVELS:
        levels = list(enumerate(probabilities))
        information = np.block(
            [[(exog.T * (p * ((j == k) - q))) @ exog for k, q in levels] for j, p in levels]
        )
    else:
        information = _information_by_pairs(exog, probabilities)
    information[np.diag_indices_from(information)] += _PRECISION
    return cholesky(information, check_finite=False)


def _information_by_pairs(exog: Floats, probabilities: Floats) -> Floats:
    """Both p_j p_k and x x' are symmetric, so only a quarter of the sums is needed."""
    n_levels, n_columns = len(probabilities), exog.shape[1]
    sums = np.zeros((n_levels * (n_levels + 1) // 2, n_columns * (n_columns + 1) // 2))
    diagonal = np.zeros((n_levels, sums.shape[1]))
    for start in range(0, len(exog), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        squares = _pair_products(np.ascontiguousarray(exog[rows].T))
        sums -= _pair_products(probabilities[:, rows]) @ squares.T
        diagonal += probabilities[:, rows] @ squares.T
    level_pair = _pair_positions(n_levels)
    sums[level_pair.diagonal()] += diagonal
    blocks = sums[:, _pair_positions(n_columns)][level_pair]
    return blocks.transpose(0, 2, 1, 3).reshape(n_levels * n_columns, -1)


def _pair_products(rows: Floats) -> Floats:
    """The product of each row with itself and with each later row."""
    products = np.empty((len(rows) * (len(rows) + 1) // 2, rows.shape[1]))
    end = 0
    for j, row in enumerate(rows):
        start, end = end, end + len(rows) - j
        np.multiply(row, rows[j:], out=products[start:end])
    return products


def _pair_positions(size: int) -> Ints:
    """Where `_pair_products` puts the product of rows j and k."""
    upper = np.zeros((size, size), np.intp)
    upper[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(upper, upper.T)
