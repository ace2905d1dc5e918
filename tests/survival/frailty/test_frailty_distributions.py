import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from recsurv_sm.survival.frailty.families import total_frailty
from recsurv_sm.survival.frailty.gamma import GammaFrailty
from recsurv_sm.survival.frailty.lognormal import LogNormalFrailty
from recsurv_sm.survival.frailty.penalty import QuadraticPenalty

PRODUCT = total_frailty([GammaFrailty(0.7), LogNormalFrailty(0.2), LogNormalFrailty(0.3)])
ALL = [GammaFrailty(0.7), LogNormalFrailty(0.5), LogNormalFrailty(2.0), PRODUCT]


def laplace_transform(frailty, hazard):
    with np.errstate(divide="ignore"):
        return np.exp(-frailty.cumulative_hazard(np.log(hazard))[0])


@pytest.mark.parametrize("theta", [0.01, 0.5, 6.0])
@pytest.mark.parametrize("hazard", [1e-3, 1.0, 50.0])
def test_lognormal_transform_against_adaptive_quadrature(theta, hazard):
    def integrand(x):
        return np.exp(-hazard * np.exp(np.sqrt(theta) * x) - x * x / 2) / np.sqrt(2 * np.pi)

    expected = integrate.quad(integrand, -15, 10, epsabs=0, epsrel=1e-11, limit=200)[0]
    found = laplace_transform(LogNormalFrailty(theta), np.array([hazard]))
    assert_allclose(np.log(found), np.log(expected), rtol=1e-7)


@pytest.mark.parametrize("frailty", ALL)
def test_transform_slope_quadrature_tau_and_sampler_agree(frailty):
    hazard = np.array([0.0, 1e-12, 0.1, 1.0, 5.0])
    nodes, weights = frailty.quadrature()
    assert frailty.mean == pytest.approx(nodes @ weights, rel=1e-3)
    survival = laplace_transform(frailty, hazard)
    assert_allclose(survival, np.exp(-np.outer(hazard, nodes)) @ weights, atol=1e-4)
    cumulative, log_slope = frailty.cumulative_hazard(np.log(hazard[1:]))
    above = frailty.cumulative_hazard(np.log(hazard[1:] * (1 + 1e-6)))[0]
    assert_allclose((above - cumulative) / (1e-6 * hazard[1:]), np.exp(log_slope), rtol=1e-4)

    rng = np.random.default_rng(0)
    z = frailty.sample(rng, 40_000)
    assert_allclose(survival, np.exp(-np.outer(hazard, z)).mean(axis=1), atol=0.01)
    times = rng.exponential(size=(2, len(z))) / z
    assert frailty.kendall_tau == pytest.approx(stats.kendalltau(*times).statistic, abs=0.01)


@pytest.mark.parametrize("family", [GammaFrailty, LogNormalFrailty])
def test_a_variance_of_zero_is_no_frailty(family):
    frailty = family(0.0)
    assert laplace_transform(frailty, np.array([2.0])) == pytest.approx(np.exp(-2))
    assert frailty.kendall_tau == 0
    assert (frailty.sample(np.random.default_rng(0), 3) == 1).all()


@pytest.mark.parametrize(
    "penalty", [*ALL[:2], QuadraticPenalty(np.array([[2.0, -1.0], [-1.0, 3.0]]))]
)
def test_penalties_derivatives(penalty):
    b, steps = np.array([0.4, -1.1]), 1e-6 * np.eye(2)
    slope = [(penalty.value(b + h) - penalty.value(b - h)) / 2e-6 for h in steps]
    bend = [(penalty.gradient(b + h) - penalty.gradient(b - h)) / 2e-6 for h in steps]
    curvature = penalty.curvature(b)
    assert penalty.value(0 * b) == 0
    assert_allclose(penalty.gradient(b), slope, rtol=1e-7)
    assert_allclose(np.diag(curvature) if curvature.ndim == 1 else curvature, bend, atol=1e-7)
