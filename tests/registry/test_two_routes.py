"""Wherever two calls give the same quantity, they agree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import recsurv_sm as rs
from recsurv_sm.survival.parametric.families import FAMILIES

FORMULA = "Surv(time, status) ~ age + sex"
MODELS = [{"dist": dist} for dist in FAMILIES] + [{"cure": "mixture"}, {"cure": "nonmixture"}]

# The checks of the models have tests of their own, in report/test_notes.py.
pytestmark = pytest.mark.filterwarnings("ignore:Beyond follow-up", "ignore:The models predict")


@pytest.mark.parametrize(("seed", "options"), list(enumerate(MODELS)), ids=str)
def test_a_survival_fit(seed, options):
    data = rs.simulate_registry(60, cured=0.4 * ("cure" in options), shape=1.2, seed=seed)
    data = data.assign(time=data["time"] // (1 + 2 * ("cure" in options)) + 1)
    fit, alpha = (
        rs.survreg(FORMULA, data, **options),
        np.random.default_rng(seed).uniform(0.01, 0.3),
    )
    assert_allclose(fit.summary_frame(alpha)[["lower", "upper"]], fit.conf_int(alpha))
    assert_allclose(fit.t_test(np.eye(len(fit.params))).conf_int(alpha), fit.conf_int(alpha))
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(-fit.model.hessian(fit.params)))), fit.bse, 1e-4)
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)

    time, died = data["time"].to_numpy(float), data["status"] == 1
    alive, before, after = (
        fit.predict_survival_probability(data, time * (1 + step)) for step in (0, -1e-5, 1e-5)
    )
    density = (before - after) / (2e-5 * time)
    assert np.log(np.where(died, density, alive)).sum() == pytest.approx(fit.llf, abs=1e-3)
    assert_allclose(np.diag(fit.predict_survival(data[:9], time[:9])), alive[:9])
    if "cure" in options:
        assert_allclose(fit.predict_survival_probability(data, 1e9), fit.cure_fraction(data))


@pytest.mark.parametrize("seed", range(3))
def test_a_fixed_cure_is_its_distribution_and_then_the_life_table(seed):
    data, cure_time = rs.simulate_registry(30, seed=seed), 1000 + 300 * seed
    fit, plain = rs.fixed_cure(FORMULA, data, cure_time), rs.survreg(FORMULA, data)
    then, later = (
        rs.LifeTable.uk().survival(data["age"] + days / 365.25, data["sex"])
        for days in (cure_time, 5000)
    )
    by_hand = plain.predict_survival_probability(data, cure_time) * later / then
    assert_allclose(fit.predict_survival_probability(data, 5000), by_hand)


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_of_incidence_is_that_of_the_daily_counts(seed):
    """So a trend cannot lower it, and AIC can choose between the two."""
    data = rs.simulate_registry(seed=seed)
    constant, trend = (rs.fit_incidence("entrydate ~ sex", data, trend=on) for on in (False, True))
    assert 2 * (trend.llf - constant.llf) == pytest.approx(
        trend.glm.null_deviance - trend.glm.deviance, abs=1e-6
    )
    days = pd.date_range(data["entrydate"].min(), data["entrydate"].max())
    yearly = trend.yearly()
    by_year = np.add.reduceat(trend.predict(days), yearly["days"].cumsum() - yearly["days"])
    assert_allclose(yearly["expected"], by_year / 365.25)
    assert_allclose(trend.rates["rate"], np.exp(trend.params[:2]))
    assert_allclose(
        constant.test_homogeneity().pvalue,
        stats.chisquare(yearly["cases"], constant.yearly()["expected"]).pvalue,
    )


@pytest.mark.parametrize("seed", range(3))
def test_prevalence(estimate, seed):
    data = rs.simulate_registry(40, loss_rate=0.03, seed=seed)
    options = {"data": data, "index": f"{2018 + 2 * seed}-06-01", "lost": "project", "n_boot": 5}
    whole = estimate(cure_time=2000, population_size=1e6, **options).estimates
    models = {
        "inc_model": rs.fit_incidence("entrydate ~ sex", data),
        "surv_model": rs.fixed_cure(FORMULA, data, 2000),
    }
    options |= {"inc_formula": None, "surv_formula": None, **models}
    assert_allclose(estimate(population_size=1e6, **options).estimates, whole)
    assert_allclose(whole[["counted", "projected", "simulated"]].sum(axis=1), whole["prevalence"])
    assert_allclose(whole["rate_upper"], whole["upper"] / 10)
    groups = estimate(by="sex", age_bands=[60, 75], **options).by_group["prevalence"]
    assert_allclose(groups.groupby("years").sum(), whole["prevalence"], rtol=1e-5)
    alone = estimate(num_years_to_estimate=20, **options).estimates["prevalence"]
    assert alone[20] == pytest.approx(whole["prevalence"][20], rel=1e-5)
