"""The COM-Poisson family, with nu known, for statsmodels' GLM and GEE."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.genmod import families

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.base.options import checks_options
from recsurv_sm.counts.distribution import series
from recsurv_sm.counts.distribution.kernels import MAX_NU
from recsurv_sm.counts.distribution.scipy_class import compoisson

_TINY = np.finfo(float).eps


class _Variance:
    """The variance as a function of the mean."""

    def __init__(self, nu: float) -> None:
        self.nu = nu

    def at(self, mu: Any) -> series.Moments:
        # As for statsmodels' own families, a link may stray below 0 on the way to a fit.
        return series.moments_at_mean(np.maximum(np.abs(mu), _TINY), self.nu)

    def __call__(self, mu: Any) -> Floats:
        return self.at(mu).variance

    def deriv(self, mu: Any) -> Floats:
        """dV / d mean: the third central moment over the variance."""
        at = self.at(mu)
        return at.third / at.variance


# GLM and GEE hold the scale at 1 only for instances of Poisson, Binomial and NegativeBinomial.
class CMPGLM(families.Poisson):
    """The COM-Poisson family with a known nu, for ``sm.GLM``, ``smf.glm`` and ``sm.GEE``.

    The link acts on the mean, and the scale is 1. `COMPoisson` estimates nu as well.

    Parameters
    ----------
    nu : float
        From 0 (geometric) through 1 (Poisson) upward (less dispersed than Poisson).
    link : statsmodels link, optional
        Log by default; identity and square root also serve.
    check_link : bool
        Whether to refuse other links.
    """

    @checks_options()
    def __init__(self, nu: float = 1.0, link: Any = None, check_link: bool = True) -> None:
        if not (isinstance(nu, int | float | np.integer | np.floating) and 0 <= nu <= MAX_NU):
            raise DataError(f"nu must be one number from 0 to {MAX_NU:g}, not {nu!r}.")
        super().__init__(link=link, check_link=check_link)
        self.variance = _Variance(float(nu))

    @property
    def nu(self) -> float:
        """The dispersion parameter."""
        return self.variance.nu

    @checks_options()
    def starting_mu(self, y: Floats) -> Floats:
        """Means to start from. A negative response is refused here.

        Parameters
        ----------
        y : array_like
            The counts.
        """
        negative = np.flatnonzero(np.asarray(y) < 0)
        if negative.size:
            raise DataError(f"The counts are negative at {first_rows(negative, 'position')}.")
        return super().starting_mu(y)

    def _log_pmf(self, endog: Any, mu: Any) -> Floats:
        return series.moments_at_mean(mu, self.nu, endog).log_pmf

    def _resid_dev(self, endog: Any, mu: Any) -> Floats:
        """Twice the log-likelihood at mean = y, less twice that at ``mu``."""
        distinct, where = np.unique(endog, return_inverse=True)
        saturated = self._log_pmf(distinct, distinct)[where].reshape(np.shape(endog))
        deviance = 2 * (saturated - self._log_pmf(endog, np.maximum(mu, _TINY)))
        return np.maximum(deviance, 0.0)

    @checks_options()
    def loglike_obs(self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: Any = 1.0) -> Floats:
        """Each row's log probability, times ``var_weights / scale`` as for the Poisson family.

        Parameters
        ----------
        endog, mu : array_like
            The counts, and their means.
        var_weights, scale : array_like or float
            As for statsmodels' Poisson family.
        """
        return var_weights / scale * self._log_pmf(endog, np.maximum(mu, _TINY))

    @checks_options()
    def resid_anscombe(
        self, endog: Any, mu: Any, var_weights: Any = 1.0, scale: Any = 1.0
    ) -> Floats:
        """Anscombe residuals: the integral of V^(-1/3) from ``mu`` to y, over V(mu)^(1/6).

        Parameters
        ----------
        endog, mu : array_like
            The counts, and their means.
        var_weights, scale : array_like or float
            As for statsmodels' Poisson family.
        """
        # In s = mean^(1/3) the integrand is smooth down to 0. With a large nu, V dips at every
        # whole number, so the number of nodes grows with it.
        nodes, weights = np.polynomial.legendre.leggauss(48 + int(8 * min(self.nu, 50)))
        low = np.cbrt(np.asarray(mu, dtype=float))
        half = (np.cbrt(np.asarray(endog, dtype=float)) - low) / 2
        total = np.zeros_like(half)
        for node, weight in zip(nodes, weights, strict=True):
            s = low + half * (1 + node)
            total += weight * half * 3 * s**2 / np.cbrt(self.variance(s**3))
        return total / self.variance(mu) ** (1 / 6) * np.sqrt(var_weights / scale)

    @checks_options()
    def get_distribution(self, mu: Any, scale: Any = 1.0, var_weights: Any = 1.0) -> Any:
        """The frozen `compoisson` distribution with the given means.

        Parameters
        ----------
        mu : array_like
            The means.
        scale, var_weights
            Taken for statsmodels' sake.
        """
        return compoisson.from_mean(mu, self.nu)
