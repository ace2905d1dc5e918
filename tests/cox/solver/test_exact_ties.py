from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import recsurv_sm as rs
from recsurv_sm.cox.solver.exact import power_sums


def by_enumeration(data, beta):
    x = data[["x", "z"]].to_numpy()
    llf, score, information = 0.0, 0.0, 0.0
    for (site, time), events in data[data["event"] == 1].groupby(["site", "stop"]):
        at_risk = x[(data["site"] == site) & (data["start"] < time) & (data["stop"] >= time)]
        totals = np.array([sum(rows) for rows in combinations(at_risk, len(events))])
        chances = special.softmax(totals @ beta)
        llf += x[events.index].sum(axis=0) @ beta - special.logsumexp(totals @ beta)
        score += x[events.index].sum(axis=0) - chances @ totals
        centred = totals - chances @ totals
        information += centred.T * chances @ centred
    return llf, score, information


@pytest.mark.parametrize("beta", [(0, 0), (0.5, -0.4), (9, 20), (300, -50)])
def test_the_likelihood_against_every_subset(make_cohort, beta):
    data = make_cohort(4, n=24)
    formula = "Surv(start, stop, event) ~ x + z + strata(site)"
    model = rs.RecurrentPHReg.from_formula(formula, data, ties="exact")
    llf, score, information = by_enumeration(data, np.array(beta))
    assert model.loglike(beta) == pytest.approx(llf, rel=1e-11)
    assert_allclose(model.score(beta), score, atol=1e-9)
    assert_allclose(model.information(beta), information, atol=1e-9)


@pytest.mark.parametrize("response", ["start, stop", "stop - start"])
@pytest.mark.parametrize("spread", [0.5, 4.0, 40.0])
def test_power_sums_agree_with_the_fourier_sum(make_cohort, monkeypatch, response, spread):
    data = make_cohort(6, n=150, tied=False).round({"start": 1, "stop": 1}).query("start < stop")

    def answers():
        model = rs.RecurrentPHReg.from_formula(
            f"Surv({response}, event) ~ x + z", data, ties="exact"
        )
        fit, beta = model.fit(), [spread, -spread]
        zph = fit.test_proportional_hazards()["chi2"]
        return np.r_[model.loglike(beta), model.score(beta), model.hessian(beta).ravel(), zph]

    both = answers()
    monkeypatch.setattr(power_sums, "_MOST_EVENTS", 0)
    assert_allclose(both, answers(), rtol=1e-8)


def test_one_large_tie_is_the_conditional_odds_ratio():
    counts = [900, 4100, 600, 4400]
    data = pd.DataFrame({"x": np.repeat([1, 1, 0, 0], counts), "time": 1.0})
    data["event"] = np.repeat([1, 0, 1, 0], counts)
    fit = rs.coxph("Surv(time, event) ~ x", data, ties="exact")
    exposed_events = stats.nchypergeom_fisher(10_000, 5000, 1500, np.exp(fit.params["x"]))
    support = np.arange(700, 1100)
    chances = exposed_events.pmf(support)
    assert chances @ support == pytest.approx(900, rel=1e-9)
    assert fit.bse["x"] ** -2 == pytest.approx(chances @ (support - 900) ** 2, rel=1e-7)
    # The rows are independent, so the sandwich must say nearly the same.
    robust = rs.coxph("Surv(time, event) ~ x", data, ties="exact", cov_type="HC0")
    assert robust.bse["x"] == pytest.approx(fit.bse["x"], rel=1e-3)


def test_residuals_add_up_to_zero_and_a_ridge_can_be_used(make_cohort):
    data = make_cohort(4)
    fit = rs.coxph("Surv(start, stop, event) ~ x + z", data, ties="exact")
    for residuals in (fit.martingale_residuals, fit.score_residuals, fit.schoenfeld_residuals):
        assert_allclose(residuals.sum(), 0, atol=1e-7)
    ridge = rs.coxph("Surv(start, stop, event) ~ ridge(x, z, theta=3, scale=F)", data, ties="exact")
    assert_allclose(fit.model.score(ridge.params.to_numpy()), 3 * ridge.params, atol=1e-7)


@pytest.mark.parametrize(("terms", "weights"), [("x", "w"), ("x + frailty(id)", None)])
def test_weights_and_frailties_are_refused(make_cohort, terms, weights):
    with pytest.raises(ValueError, match="exact"):
        rs.coxph(
            "Surv(start, stop, event) ~ " + terms, make_cohort(4), ties="exact", weights=weights
        )
