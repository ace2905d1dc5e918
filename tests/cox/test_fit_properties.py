"""Closed forms, identities, and a likelihood written straight from its definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import recsurv_sm as rs

BASE = "Surv(start, stop, event) ~ x + z"


def brute_loglike(data, eta, ties="efron", weights=None):
    start, stop, site = (data[name].to_numpy() for name in ("start", "stop", "site"))
    event = data["event"].to_numpy() == 1
    weights = np.ones(len(data)) if weights is None else np.asarray(weights, float)
    total = 0.0
    for stratum, time in set(zip(site[event], stop[event], strict=True)):
        at_risk = (site == stratum) & (start < time) & (time <= stop)
        tied = at_risk & event & (stop == time)
        total += weights[tied] @ eta[tied]
        for step in range(tied.sum()):
            share = 1 - tied * (step / tied.sum() if ties == "efron" else 0)
            total -= weights[tied].mean() * logsumexp(eta[at_risk], b=(weights * share)[at_risk])
    return total


def test_closed_form():
    # The likelihood is r / (2r + 1) * 1 / (r + 1), which peaks at r = 1 / sqrt(2).
    data = {"time": [1, 2, 3], "x": [1, 0, 1]}
    fit = rs.coxph("Surv(time, time > 0) ~ x", data)
    r = 2**-0.5
    assert fit.params["x"] == pytest.approx(np.log(r))
    assert fit.llf == pytest.approx(np.log(r / (2 * r + 1) / (r + 1)))
    assert fit.bse["x"] == pytest.approx((2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2) ** -0.5)


def test_a_row_is_not_at_risk_at_its_start():
    data = {"start": [0, 0, 1], "stop": [1, 2, 2], "event": [1, 0, 0], "x": [0.0, 1, 5]}
    model = rs.RecurrentPHReg.from_formula("Surv(start, stop, event) ~ x", data)
    assert model.loglike([1.0]) == pytest.approx(-np.log(1 + np.e))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("seed", range(4))
def test_likelihood_and_derivatives(make_cohort, seed, ties):
    data = make_cohort(seed, tied=seed > 0)
    formula = BASE + " + strata(site) + offset(shift)"
    model = rs.RecurrentPHReg.from_formula(formula, data, ties=ties, weights="w")

    def loglike(beta, ties=ties):
        return brute_loglike(data, model.exog @ beta + model.offset, ties, data["w"])

    beta = np.random.default_rng(seed).normal(size=2)
    assert model.loglike(beta) == pytest.approx(loglike(beta), rel=1e-12)
    assert model.breslow_loglike(beta) == pytest.approx(loglike(beta, "breslow"), rel=1e-12)
    assert model.efron_loglike(beta) == pytest.approx(loglike(beta, "efron"), rel=1e-12)
    assert_allclose(model.score(beta), approx_fprime(beta, loglike, centered=True), rtol=1e-6)
    assert_allclose(model.hessian(beta), approx_hess(beta, loglike), rtol=1e-4, atol=1e-3)
    fit = model.fit()
    assert_allclose(approx_fprime(fit.params.to_numpy(), loglike, centered=True), 0, atol=1e-5)


def test_risk_scores_that_span_many_orders_of_magnitude(make_cohort):
    data = make_cohort(5)
    model = rs.RecurrentPHReg.from_formula(BASE + " + strata(site)", data)
    beta = np.array([25.0, -40.0])
    assert model.loglike(beta) == pytest.approx(brute_loglike(data, model.exog @ beta), rel=1e-12)


@pytest.mark.parametrize("seed", [1, 2])
def test_frailty_against_the_full_marginal_likelihood(make_cohort, seed):
    """Maximise over beta, theta and every step of the baseline hazard at once."""
    data = make_cohort(seed, n=30, theta=1.5)
    fit = rs.coxph(BASE + " + frailty(id)", data, ties="breslow")
    times, tied = np.unique(data.stop[data.event == 1], return_counts=True)
    exposed = (data.start.to_numpy()[:, None] < times) & (times <= data.stop.to_numpy()[:, None])
    exog, event, subject = data[["x", "z"]].to_numpy(), data.event.to_numpy(), data.id.to_numpy()
    events = np.bincount(subject, event)

    def loss(point):
        beta, a, log_steps = point[:2], np.exp(-point[2]), point[3:]
        expected = np.bincount(subject, np.exp(exog @ beta) * (exposed @ np.exp(log_steps)))
        gamma = (
            gammaln(a + events) - gammaln(a) + a * np.log(a) - (a + events) * np.log(a + expected)
        )
        return -(event @ exog @ beta + tied @ log_steps + gamma.sum())

    start = np.r_[0, 0, 0, np.log(tied / exposed.sum(axis=0))]
    best = minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-7})
    assert_allclose(fit.params, best.x[:2], atol=1e-5)
    assert fit.theta == pytest.approx(np.exp(best.x[2]), rel=1e-4)
    assert fit.llf == pytest.approx(-best.fun - tied @ (np.log(tied) - 1), abs=1e-6)
    hessian = approx_hess(best.x, loss)
    free = np.linalg.inv(hessian)[:2, :2]
    fixed = np.linalg.inv(np.delete(np.delete(hessian, 2, 0), 2, 1))[:2, :2]
    assert_allclose(fit.cov_params(), fixed, rtol=1e-3, atol=1e-6)
    assert_allclose(fit.model.fit(cov_type="estimated_theta").cov_params(), free, 1e-3, 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_theta_is_the_highest_point_of_its_profile(make_cohort, seed):
    data = make_cohort(seed, n=25, theta=[0, 0.5, 3][seed % 3])
    formula = BASE + " + strata(pmin(episode, 2)) + frailty(id{})"
    fit = rs.coxph(formula.format(""), data)
    for theta in (0, 0.05, 0.3, 1, 3, fit.theta * 1.01):
        assert rs.coxph(formula.format(f", theta={theta}"), data).llf <= fit.llf + 1e-8
    assert fit.frailties.mean() == pytest.approx(1)


def test_theta_zero_is_the_cox_model(make_cohort):
    data = make_cohort(0)
    plain, zero = rs.coxph(BASE, data), rs.coxph(BASE + " + frailty(id, theta=0)", data)
    assert_allclose(zero.params, plain.params)
    assert_allclose(zero.bse, plain.bse)
    assert (zero.llf, zero.aic) == pytest.approx((plain.llf, plain.aic))


@pytest.mark.parametrize(
    "extra", ["", " + frailty(id)", " + cluster(id)", " + frailty(id) + cluster(id)"]
)
def test_two_copies_as_strata_halve_the_variance(make_cohort, extra):
    data = make_cohort(1, theta=1.5)
    both = pd.concat([data.assign(copy=0), data.assign(copy=1, id=data.id + 1000)])
    one, two = rs.coxph(BASE + extra, data), rs.coxph(BASE + " + strata(copy)" + extra, both)
    assert_allclose(two.params, one.params, rtol=1e-6)
    assert_allclose(two.cov_params(), one.cov_params() / 2, rtol=1e-6)
    assert two.llf == pytest.approx(2 * one.llf)


def test_whole_weights_are_repeated_rows(make_cohort):
    data = make_cohort(2, theta=1.5)
    formula = BASE + " + frailty(id)"
    weighted = rs.coxph(formula, data, weights="w", ties="breslow")
    repeated = rs.coxph(formula, data.loc[data.index.repeat(data.w)], ties="breslow")
    assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-6)
    assert weighted.theta == pytest.approx(repeated.theta)


def test_order_units_and_rounding_change_nothing(make_cohort):
    data = make_cohort(3, theta=1.5)
    formula = BASE + " + strata(site) + frailty(id)"
    noise = np.random.default_rng(0).normal(0, 1e-14, (2, len(data)))
    other = data.assign(
        start=data.start * 1e-9 * (1 + noise[0]),
        stop=data.stop * 1e-9 * (1 + noise[1]),
        x=data.x * 1e6 + 1e9,
    ).sample(frac=1, random_state=0)
    fit, changed = rs.coxph(formula, data), rs.coxph(formula, other)
    assert_allclose(changed.params * [1e6, 1], fit.params, rtol=1e-6)
    assert changed.llf == pytest.approx(fit.llf)
    assert rs.coxph(formula, other, timefix=False).llf != pytest.approx(fit.llf)


def test_robust_errors_with_frailty_match_the_jackknife(make_cohort):
    data = make_cohort(4, n=150, theta=1.5)
    formula = BASE + " + frailty(id, theta=0.7)"
    left_out = np.array([rs.coxph(formula, data[data.id != k]).params for k in range(150)])
    jackknife = np.sqrt(149 * left_out.var(axis=0))
    assert_allclose(rs.coxph(formula, data, cov_type="cluster").bse, jackknife, rtol=0.05)


@pytest.mark.parametrize("size", [10, 30, 60])
def test_an_offset_shifts_its_coefficient(make_cohort, size):
    data = make_cohort(0, n=100)
    shifted = rs.coxph(f"{BASE} + offset({size} * z)", data)
    assert_allclose(shifted.params + np.array([0, size]), rs.coxph(BASE, data).params, rtol=1e-6)
