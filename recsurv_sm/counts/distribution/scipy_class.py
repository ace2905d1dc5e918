"""The COM-Poisson distribution, for SciPy."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from scipy import stats

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.options import checks_options
from recsurv_sm.counts.distribution import kernels, series

_MAX_MEAN = 1e9


def _log(lam: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(lam)


def _least(reached: Callable[[Floats, Bools], Bools], guess: Floats) -> Floats:
    """The least count at which a monotone condition holds, by galloping and then bisection."""
    low, high = np.array(guess - 1), guess.copy()
    for edge, other, sign in ((high, low, 1), (low, high, -1)):
        rows, stride = np.ones(guess.shape, dtype=bool), 1.0
        while rows.any():
            rows[rows] = (reached(edge[rows], rows) != (sign > 0)) & (edge[rows] >= 0)
            other[rows] = edge[rows]
            edge[rows] = np.maximum(edge[rows] + sign * stride, -1)
            stride *= 2
    while (rows := np.array(high - low > 1)).any():
        middle = np.floor((low[rows] + high[rows]) / 2)
        above = reached(middle, rows)
        high[rows] = np.where(above, middle, high[rows])
        low[rows] = np.where(above, low[rows], middle)
    return high


class COMPoissonDistribution(stats.rv_discrete):
    """The Conway-Maxwell-Poisson distribution: P(k) is proportional to lam^k / k!^nu.

    ``nu = 1`` is the Poisson distribution, smaller values are more dispersed and larger ones less.
    ``nu = 0`` is the geometric distribution on 0, 1, 2, ..., and needs ``lam < 1``. As elsewhere
    in SciPy, parameters out of range give NaN; so do nu above 1e9 and a mode, lam^(1/nu),
    above 6e14.

    Parameters
    ----------
    lam : array_like
        The rate, from 0 up. It is the mean only if ``nu = 1``; see `from_mean`.
    nu : array_like
        The dispersion parameter, from 0 up.
    """

    @checks_options()
    def from_mean(self, mean: Any, nu: Any) -> Any:
        """The frozen distribution with the given mean and nu.

        Parameters
        ----------
        mean, nu : array_like
            The mean, and the dispersion parameter.
        """
        return self.from_log_rate(series.log_lambda_at_mean(mean, nu), nu)

    @checks_options()
    def from_log_rate(self, log_lam: Any, nu: Any) -> Any:
        """The frozen distribution with the given log of lam, even where lam would overflow.

        Parameters
        ----------
        log_lam, nu : array_like
            The log of the rate, and the dispersion parameter.
        """
        if np.any(np.asarray(log_lam) > 700):
            return _by_log_rate(log_lam, nu)
        return self(np.exp(log_lam), nu)

    def _log_rate(self, lam: Floats) -> Floats:
        return _log(lam)

    def _shape_info(self) -> list[Any]:
        """What ``scipy.stats.fit`` asks for. Poisson's ``mu`` has the range of both parameters."""
        shapes = [copy(stats.poisson._shape_info()[0]) for _ in range(2)]
        shapes[0].name, shapes[1].name = "lam", "nu"
        return shapes

    def _argcheck(self, lam: Floats, nu: Floats) -> Bools:
        return (
            (nu >= 0) & (nu <= kernels.MAX_NU) & (self._log_rate(lam) < nu * kernels.MAX_LOG_MODE)
        )

    def _logpmf(self, k: Floats, lam: Floats, nu: Floats) -> Floats:
        log_pmf = series.moments(self._log_rate(lam), nu, k).log_pmf
        return np.where(np.isinf(k), -np.inf, log_pmf)

    def _pmf(self, k: Floats, lam: Floats, nu: Floats) -> Floats:
        return np.exp(self._logpmf(k, lam, nu))

    def _logcdf(self, k: Floats, lam: Floats, nu: Floats) -> Floats:
        return series.log_tails(k, self._log_rate(lam), nu)[0]

    def _logsf(self, k: Floats, lam: Floats, nu: Floats) -> Floats:
        return series.log_tails(k, self._log_rate(lam), nu)[1]

    def _cdf(self, k: Floats, lam: Floats, nu: Floats) -> Floats:
        return np.exp(self._logcdf(k, lam, nu))

    def _sf(self, k: Floats, lam: Floats, nu: Floats) -> Floats:
        return np.exp(self._logsf(k, lam, nu))

    def _draw(self, uniforms: Floats, lam: Floats, nu: Floats) -> Any:
        return series.quantiles(uniforms, self._log_rate(lam), nu, max_mean=_MAX_MEAN)

    def _ppf(self, q: Floats, lam: Floats, nu: Floats) -> Floats:
        # The running sum behind the guess is not exact in the tails, nor at the steps of the cdf.
        guess = self._draw(q, lam, nu).astype(float)
        q, lam, nu = np.broadcast_arrays(q, lam, nu)
        return _least(lambda k, i: self._cdf(k, lam[i], nu[i]) >= q[i], guess)

    def _isf(self, q: Floats, lam: Floats, nu: Floats) -> Floats:
        guess = self._draw(1 - q, lam, nu).astype(float)
        q, lam, nu = np.broadcast_arrays(q, lam, nu)
        return _least(lambda k, i: self._sf(k, lam[i], nu[i]) <= q[i], guess)

    def _rvs(self, lam: Floats, nu: Floats, size: Any = None, random_state: Any = None) -> Any:
        return self._draw(random_state.uniform(size=size), lam, nu)

    def _stats(self, lam: Floats, nu: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        at = series.moments(self._log_rate(lam), nu)
        with np.errstate(divide="ignore", invalid="ignore"):
            return at.mean, at.variance, at.third / at.variance**1.5, at.fourth / at.variance**2 - 3

    @checks_options(stats.rv_discrete.expect)
    def expect(self, *args: Any, **options: Any) -> Any:
        """The expected value of a function.

        Parameters
        ----------
        *args, **options
            As for `scipy.stats.rv_discrete.expect`.
        """
        # SciPy's defaults stop after 1,000 terms, too few for a wide distribution.
        limits = {"maxcount": 10**7, "tolerance": 1e-18, "chunksize": 512}
        return super().expect(*args, **(limits | options))

    def _munp(self, n: int, lam: Floats, nu: Floats) -> Floats:
        moment = np.vectorize(lambda *shapes: self.expect(lambda k: k ** float(n), shapes), [float])
        return moment(lam, nu)

    def _entropy(self, lam: Floats, nu: Floats) -> Floats:
        # Minus log P(k) is linear in k and log k!, so its mean is its value at the mode less what
        # those two exceed their means by there.
        log_lam = self._log_rate(lam)
        at = series.moments(log_lam, nu, series.moments(log_lam, nu).mode)
        excess = at.mode - at.mean
        tilt = np.where(at.mean > 0, log_lam, 0.0) - nu * at.slope
        return at.log_sum + tilt * excess - nu * at.r


class _ByLogRate(COMPoissonDistribution):
    """The same distribution with log lam as its first parameter."""

    def _log_rate(self, lam: Floats) -> Floats:
        return lam


compoisson = COMPoissonDistribution(name="compoisson", shapes="lam, nu")
"""The Conway-Maxwell-Poisson distribution, in SciPy's form: ``compoisson(lam, nu).pmf(y)``.

``lam`` is the mean only if ``nu`` is 1. To give the mean, use ``compoisson.from_mean(mean, nu)``.
"""
_by_log_rate = _ByLogRate(name="compoisson_by_log_rate", shapes="log_lam, nu")
