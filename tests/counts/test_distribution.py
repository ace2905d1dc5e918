import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from recsurv_sm import compoisson

K = np.arange(1500)
CASES = [(0.7, 0), (0.95, 0.01), (2, 0.3), (6, 1), (900, 2.5), (1e12, 20), (0.001, 5)]


def brute_log_pmf(lam, nu):
    terms = K * np.log(lam) - nu * special.gammaln(K + 1)
    return terms - special.logsumexp(terms)


@pytest.mark.parametrize(("lam", "nu"), CASES)
def test_against_a_direct_sum(lam, nu):
    ours, log_pmf = compoisson(lam, nu), brute_log_pmf(lam, nu)
    pmf, k = np.exp(log_pmf), K[:200]
    assert_allclose(ours.logpmf(k), log_pmf[:200], rtol=1e-12, atol=1e-12)
    assert_allclose(ours.cdf(k), np.cumsum(pmf)[:200], rtol=1e-11)
    log_sf = np.logaddexp.accumulate(log_pmf[::-1])[::-1][1:201]
    assert_allclose(ours.logsf(k), log_sf, rtol=1e-11, atol=1e-12)
    mean = pmf @ K
    m2, m3, m4 = (pmf @ (K - mean) ** j for j in (2, 3, 4))
    assert_allclose(ours.stats("mvsk"), [mean, m2, m3 / m2**1.5, m4 / m2**2 - 3], rtol=1e-9)
    assert_allclose(ours.entropy(), -pmf @ log_pmf, rtol=1e-10)
    assert_allclose([ours.moment(j) for j in (3, 5)], [pmf @ K**3.0, pmf @ K**5.0], rtol=1e-7)
    assert_allclose(ours.expect(np.sqrt), pmf @ np.sqrt(K), rtol=1e-7)


@pytest.mark.parametrize(("lam", "nu"), CASES)
def test_quantiles_invert_the_tails(lam, nu):
    ours, q = compoisson(lam, nu), np.array([1e-200, 1e-20, 1e-3, 0.3, 0.5, 0.99, 1 - 1e-12])
    k = ours.ppf(q)
    assert np.all((ours.cdf(k) >= q) & (ours.cdf(k - 1) < q))
    k = ours.isf(q)
    assert np.all((ours.sf(k) <= q) & (ours.sf(k - 1) > q))
    assert ours.ppf(ours.cdf(ours.median())) == ours.median()
    assert ours.interval(0.9) == tuple(ours.ppf([0.05, 0.95]))


@pytest.mark.parametrize("method", ["pmf", "logpmf", "cdf", "sf", "logcdf", "logsf"])
def test_poisson_at_nu_1_even_off_the_support(method):
    k, lam = np.array([-1, 0, 0.5, 3, 3.7, 40, np.nan])[:, None], [0, 0.1, 4, 90]
    expected = getattr(stats.poisson, method)(k, lam)
    assert_allclose(getattr(compoisson, method)(k, lam, 1), expected, rtol=1e-11, atol=1e-15)


def test_a_large_mean():
    assert compoisson.from_mean(1e4, 0.05).expect() == pytest.approx(1e4, rel=1e-11)
    assert_allclose(compoisson.moment(5, [2, 1e5], 1), [454, 1.00010000250e25], rtol=1e-10)
    k = 1e5 + np.array([-3000, -100, 0, 500, 4000])
    assert_allclose(compoisson.cdf(k, 1e5, 1), stats.poisson.cdf(k, 1e5), rtol=1e-9)
    assert_allclose(compoisson.sf(k, 1e5, 1), stats.poisson.sf(k, 1e5), rtol=1e-9)


@pytest.mark.parametrize(("lam", "nu"), CASES[:-1])
def test_draws_are_seeded_and_follow_the_distribution(lam, nu):
    ours = compoisson(lam, nu)
    draws = ours.rvs(20_000, random_state=np.random.default_rng(3))
    assert_array_equal(draws, ours.rvs(20_000, random_state=np.random.default_rng(3)))
    seen = np.cumsum(np.bincount(draws, minlength=len(K))) / len(draws)
    assert np.abs(seen - np.cumsum(np.exp(brute_log_pmf(lam, nu)))).max() < 1.63 / 20_000**0.5


def test_shapes():
    assert compoisson.rvs([1, 2, 3], [[0.5], [2]], size=(4, 2, 3), random_state=0).shape == (
        4,
        2,
        3,
    )
    assert isinstance(compoisson.rvs(2, 1, random_state=0), int | np.integer)
    assert compoisson(2, 1, loc=3).mean() == pytest.approx(5)
    assert compoisson(2, 1).support() == (0, np.inf)
    assert_allclose(compoisson.entropy([1, 5], 1), stats.poisson.entropy([1, 5]), rtol=1e-7)


@pytest.mark.parametrize(("lam", "nu"), [(-1, 1), (1, -1), (1, 0), (2, 0), (np.nan, 1)])
def test_parameters_out_of_range(lam, nu):
    assert np.isnan([compoisson.pmf(1, lam, nu), compoisson.mean(lam, nu)]).all()
    with pytest.raises(ValueError, match="Domain error"):
        compoisson.rvs(lam, nu)


@pytest.mark.parametrize(("mean", "nu"), [(4.5, 0), (4.5, 0.4), (1e5, 50), (1e5, 200)])
def test_from_mean_survives_pickle(mean, nu):
    ours = pickle.loads(pickle.dumps(compoisson.from_mean(mean, nu)))
    assert ours.mean() == pytest.approx(mean, rel=1e-11)


def test_scipy_fits_it():
    draws = compoisson.rvs(5, 1.5, size=400, random_state=4)
    bounds = {"lam": (1, 20), "nu": (0.5, 3)}

    def local(objective, bounds, **_):
        return optimize.minimize(objective, [4, 1, 0], bounds=bounds)

    found = stats.fit(compoisson, draws, bounds, optimizer=local).params
    assert compoisson.mean(found.lam, found.nu) == pytest.approx(draws.mean(), rel=1e-4)
