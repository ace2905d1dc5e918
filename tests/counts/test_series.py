from itertools import product

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from recsurv_sm import DataError
from recsurv_sm.counts.distribution import series

NUS = [0, 0.01, 0.05, 0.3, 1, 2.5, 10, 50]
MEANS = [1e-6, 0.2, 1, 3.5, 40, 1e3, 1e5]


def exact(log_lam, nu, mean, sd):
    """log Z, the mean and the variance from mpmath, given only a hint of where the mass is."""
    log_lam, nu = mp.mpf(float(log_lam)), mp.mpf(nu)
    if nu == 0:
        lam = mp.exp(log_lam)
        return -mp.log(1 - lam), lam / (1 - lam), lam / (1 - lam) ** 2

    def log_term(k):
        return k * log_lam - nu * mp.loggamma(k + 1)

    peak, low, high = log_term(int(mean)), max(0, int(mean - 14 * sd) - 5), int(mean + 10 * sd) + 30
    while log_term(high) - peak > -45:
        high += int(sd) + 1
    assert low == 0 or log_term(low) - peak < -45
    # Where the terms are smooth and vanish at both ends, every few of them give the same sum.
    stride = max(1, int(sd / 4)) if low else 1
    ks = range(low, high, stride)
    terms = [mp.exp(log_term(k) - peak) * stride for k in ks]
    total = mp.fsum(terms)
    average = mp.fdot(terms, ks) / total
    return peak + mp.log(total), average, mp.fdot(terms, [(k - average) ** 2 for k in ks]) / total


@pytest.mark.parametrize(("mean", "nu"), [*product(MEANS, NUS), (40, 1e-6), (150, 1e-3)])
def test_series_matches_mpmath(mean, nu):
    at = series.moments_at_mean(mean, nu)
    with mp.workdps(30):
        expected = exact(at.log_lambda, nu, mean, float(np.sqrt(at.variance)))
    log_z, average, variance = map(float, expected)
    assert_allclose(-series.moments(at.log_lambda, nu).log_pmf, log_z, rtol=1e-13)
    assert_allclose([at.mean, average], mean, rtol=1e-12)
    assert_allclose(at.variance, variance, rtol=1e-11)


def test_poisson_and_geometric_moments():
    mean = np.geomspace(1e-8, 1e9, 35)
    at = series.moments_at_mean(mean, 1.0)
    assert_allclose(at.log_lambda, np.log(mean), atol=1e-12)
    assert_allclose(at.variance, mean, rtol=1e-11)
    assert_allclose(at.third, mean, rtol=1e-6)
    assert_allclose(series.moments_at_mean(mean, 0.0).variance, mean * (1 + mean), rtol=1e-11)


def test_every_mean_is_reached():
    rng = np.random.default_rng(1)
    mean, nu = 10 ** rng.uniform(-10, 8, 5000), 10 ** rng.uniform(-8, 3, 5000)
    assert_allclose(series.moments_at_mean(mean, nu).mean, mean, rtol=1e-9)


def test_a_divergent_series_is_nan():
    assert np.isnan(series.moments([0.0, 0.1, np.nan, 1.0], [0, 1e-9, 1, -1]).mean).all()


def test_quantiles_are_poissons_at_nu_1():
    rng = np.random.default_rng(2)
    u, mean = rng.random(2000), 10 ** rng.uniform(-3, 4, 2000)
    expected = stats.poisson.ppf(u, mean)
    assert_array_equal(series.quantiles_at_mean(u, mean, 1.0), expected)
    assert_array_equal(series.quantiles(u, np.log(mean), 1.0), expected)
    assert_array_equal(series.quantiles_at_mean(u, 500.0, 1.0), stats.poisson.ppf(u, 500))


def test_quantiles_at_the_edges():
    assert_array_equal(series.quantiles_at_mean([0, 0.5, 1], 0.0, 0.7), 0)
    u = np.linspace(0.01, 0.99, 40)
    assert_array_equal(series.quantiles_at_mean(u, 7.0, 0.0), stats.geom.ppf(u, 1 / 8) - 1)
    assert_array_equal(series.quantiles_at_mean(u, 3.25, 2000.0), 3 + (u > 0.75))
    assert series.quantiles_at_mean([], [], 1.0).shape == (0,)


@pytest.mark.parametrize(
    ("u", "mean", "message"),
    [(0.5, 1e8, "as large as"), (0.5, np.nan, "undefined"), (1.5, 1.0, "between 0 and 1")],
)
def test_quantiles_refuse(u, mean, message):
    with pytest.raises(DataError, match=message):
        series.quantiles_at_mean(u, mean, 1.0)
