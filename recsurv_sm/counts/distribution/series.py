"""The COM-Poisson series Z = sum of lambda^k / k!^nu: its moments, tails and quantiles.

The functions broadcast their arguments, and NaN gives NaN.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.threads import map_in_threads
from recsurv_sm.base.errors import DataError
from recsurv_sm.counts.distribution import kernels

MAX_MEAN = 1e6
"""The default limit on the mean of a distribution that is inverted term by term."""

_MAX_SD = 1e7  # A tail takes up to 50 terms for each unit of the standard deviation.
_PIECE = 8192  # Rows that one thread takes at a time.
_EMPTY = np.empty(0)


class Moments(NamedTuple):
    """Properties of COM-Poisson distributions; NaN if the mode is above 6e14 or nu above 1e9.

    With e = k - mean, r is what is left of log k! after its regression on k:
    r = log k! - E[log k!] - ``slope`` e. At a fixed mean, the score for nu is -r.
    """

    log_lambda: Floats
    mode: Floats
    log_sum: Floats
    """Minus the log probability of the mode."""
    mean: Floats
    variance: Floats
    third: Floats
    fourth: Floats
    slope: Floats
    """Cov(k, log k!) / Var(k), which is d log lambda / d nu at a fixed mean."""
    rr: Floats
    """E[r r]."""
    eer: Floats
    """E[e e r]."""
    err: Floats
    """E[e r r]."""
    r: Floats
    """r at the given count."""
    log_pmf: Floats
    """The log probability of the given count."""


def _flatten(*arrays: ArrayLike) -> tuple[tuple[int, ...], list[Floats]]:
    """The common shape, and flat copies: one array type means one compilation."""
    shape = np.broadcast_shapes(*(np.shape(array) for array in arrays))
    return shape, [np.full(shape, array, dtype=float).ravel() for array in arrays]


def _evaluate(
    shape: tuple[int, ...], start: Floats, target: Floats, nu: Floats, y: Floats
) -> Moments:
    # Up to nu = 80, neither k^-nu nor lambda leaves the range of floats within the table.
    shared = nu.size > 0 and 0 <= nu[0] <= 80 and (nu == nu[0]).all()
    powers = np.exp(-nu[0] * kernels.LOG_K) if shared else _EMPTY

    def fill(first: int) -> Floats:
        rows = slice(first, first + _PIECE)
        piece = np.full((kernels.N_MOMENTS, len(start[rows])), np.nan)
        arguments = start[rows], target[rows], nu[rows], y[rows]
        kernels.fill_moments(piece, *arguments, kernels.LOG_K, powers)
        return piece

    pieces = map_in_threads(fill, range(0, max(start.size, 1), _PIECE))
    out = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
    return Moments(*out.reshape(kernels.N_MOMENTS, *shape))


def moments(log_lambda: ArrayLike, nu: ArrayLike, count: ArrayLike = 0.0) -> Moments:
    """The distributions with the given log lambda, and the probability of ``count`` in each."""
    shape, (log_lambda, nu, count) = _flatten(log_lambda, nu, count)
    return _evaluate(shape, log_lambda, _EMPTY, nu, count)


def moments_at_mean(
    mean: ArrayLike, nu: ArrayLike, count: ArrayLike = 0.0, start: ArrayLike | None = None
) -> Moments:
    """The distributions with the given means. ``start`` is a guess at log lambda."""
    shape, (mean, nu, count, guess) = _flatten(mean, nu, count, 0.0 if start is None else start)
    mean[~((mean >= 0) & (mean < np.exp(kernels.MAX_LOG_MODE - 1)))] = np.nan
    if start is None:
        with np.errstate(all="ignore"):
            # For large means, mean = lambda^(1/nu) - (nu - 1) / (2 nu).
            guess = nu * np.log(mean + (nu - 1) / (2 * nu))
            guess = np.where(mean < 1, np.log(mean / (1 + mean * (2 ** (1 - nu) - 1))), guess)
    return _evaluate(shape, guess, mean, nu, count)


def log_lambda_at_mean(mean: ArrayLike, nu: ArrayLike) -> Floats:
    """The log lambda that gives each mean."""
    return moments_at_mean(mean, nu).log_lambda


def log_tails(count: ArrayLike, log_lambda: ArrayLike, nu: ArrayLike) -> tuple[Floats, Floats]:
    """log P(K <= count) and log P(K > count), each accurate however small it is."""
    shape, (count, log_lambda, nu) = _flatten(count, log_lambda, nu)
    count = np.floor(count)
    at = moments(log_lambda, nu)
    if np.any((at.variance > _MAX_SD**2) & (nu > 0)):
        raise DataError(
            f"Cannot sum the tail of counts with a standard deviation over {_MAX_SD:g}."
        )
    up = (nu == 0) | ((count >= at.mode) & (count + 1 > at.mean / 2))
    known = ~np.isnan(at.mean + count)
    near = np.where(known, -np.inf, np.nan)
    geometric = known & (nu == 0) & (count >= 0)
    near[geometric] = (count[geometric] + 1) * log_lambda[geometric]
    up &= count >= 0
    rows = known & (nu > 0) & (count >= 0) & (count < np.inf)
    first, log_lambda, nu = (count + up)[rows], log_lambda[rows], nu[rows]
    sums = kernels.tail_sums(first, log_lambda, nu, up[rows].astype(float), kernels.LOG_K)
    near[rows] = np.minimum(moments(log_lambda, nu, first).log_pmf + np.log(sums), 0.0)
    with np.errstate(divide="ignore"):
        far = np.where(near < -1, np.log1p(-np.exp(near)), np.log(-np.expm1(near)))
    return np.where(up, far, near).reshape(shape), np.where(up, near, far).reshape(shape)


def quantiles_at_mean(
    uniforms: ArrayLike, mean: ArrayLike, nu: ArrayLike, *, max_mean: float = MAX_MEAN
) -> Ints:
    """Counts from uniforms, by inverting the distributions with the given means.

    Raises DataError, before any long work, if a mean is above ``max_mean`` or is not a number.
    """
    _refuse_large(np.asarray(mean, dtype=float), max_mean)
    return _invert(uniforms, moments_at_mean(mean, nu), nu, np.inf)


def quantiles(
    uniforms: ArrayLike, log_lambda: ArrayLike, nu: ArrayLike, *, max_mean: float = MAX_MEAN
) -> Ints:
    """As ``quantiles_at_mean``, for the distributions with the given log lambda."""
    return _invert(uniforms, moments(log_lambda, nu), nu, max_mean)


def _refuse_large(mean: Floats, max_mean: float) -> None:
    if not np.all(mean <= max_mean):
        largest = np.max(mean)
        found = f"as large as {largest:.3g}" if np.isfinite(largest) else "infinite or undefined"
        limit = f" The limit is {max_mean:g}." if np.isfinite(max_mean) else ""
        raise DataError(f"Cannot draw COM-Poisson counts whose mean is {found}.{limit}")


def _invert(uniforms: ArrayLike, at: Moments, nu: ArrayLike, max_mean: float) -> Ints:
    _refuse_large(at.mean, max_mean)
    shape, columns = _flatten(uniforms, at.log_lambda, nu, at.mode, at.log_sum)
    if not np.all((columns[0] >= 0) & (columns[0] <= 1)):
        raise DataError("uniforms must lie between 0 and 1.")
    # In this order, one pass over a wide distribution serves all of its draws.
    shared = at.mean.size < columns[0].size and np.any(at.variance > 100)
    order = np.lexsort(columns[:3]) if shared else slice(None)
    u, log_lambda, nus, mode, log_sum = (column[order] for column in columns)
    counts = np.empty(u.size, dtype=np.int64)
    counts[order] = kernels.invert(u, log_lambda, nus, mode, log_sum, kernels.LOG_K)
    return counts.reshape(shape)
