import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs
from recsurv_sm.registry.models.case_models import Resamples
from recsurv_sm.registry.uncertainty.tallies import Tallier, Tallies

pytestmark = pytest.mark.filterwarnings("ignore::recsurv_sm.RecsurvWarning")
PERIOD = {"registry_start_date": "2010-01-01", "registry_end_date": "2019-12-31"}


@pytest.mark.parametrize("realised", [False, True])
def test_the_variance_is_the_sum_of_squared_derivatives_by_the_weights(
    registry, estimate, realised
):
    data = registry[::5].assign(age=lambda rows: rows["age"].mask(rows.index % 100 == 0))
    incidence = rs.fit_incidence("entrydate ~ sex", data, trend=True, season=1, **PERIOD)
    options = {"index": "2023-01-01", "data": data, "inc_formula": None, "inc_model": incidence}
    options |= {"by": "sex", "age_bands": [70], "method": "influence", "num_years_to_estimate": 25}
    result = estimate(**options, interval="realised" if realised else "expected")

    (date,) = result._dates
    models = date.models
    tallier = Tallier.of(date.plan.rows, models.cells, models)
    unseen = np.repeat(~models.cells.timeline.registered, 6)

    def alive(weights):
        fits = models.survival.likelihood.maximise(models.survival.fit[0], weights, 1e-14).params
        batch = Resamples(weights, models.incidence.refit(weights).fits, fits, None)
        parts = Tallies(*tallier.tally(batch))
        seen = parts.projected_as_registered if realised else parts.counted + parts.projected
        return (
            (seen + np.where(unseen, parts.simulated, 0)).reshape(len(weights), -1, 6).sum(axis=1)
        )

    step = 1e-3 * np.eye(len(data))
    variance = (((alive(1 + step) - alive(1 - step)) / 2e-3) ** 2).sum(axis=0)
    table = result.by_group
    if realised:
        variance += table["simulated"] + tallier.registered.binomial_variance.reshape(-1, 6).sum(0)
    assert_allclose(table["se"], np.sqrt(variance), rtol=1e-3)


def test_it_agrees_with_the_bootstrap_on_every_table(registry, estimate):
    counts = dict.fromkeys(range(2003, 2010), 90)
    incidence = rs.fit_incidence("entrydate ~ sex", registry, earlier_counts=counts)
    people = {(sex, age): 1e4 + 1e3 * age for sex in "FM" for age in (0, 70)}
    options = {"inc_formula": None, "inc_model": incidence, "by": "sex", "since_diagnosis": [5, 12]}
    options |= {"population_size": people, "standard_population": {0: 3, 70: 1}}
    quick, slow = estimate(**options, method="influence"), estimate(**options, n_boot=2500)
    for name in ("estimates", "by_group", "since_diagnosis", "standardised"):
        assert_allclose(getattr(quick, name)["se"], getattr(slow, name)["se"], rtol=0.05)
    assert (quick.method, quick.n_boot, slow.method) == ("influence", 0, "bootstrap")
    assert quick.simulate(2).equals(slow.simulate(2))


def test_large_registries_take_it_unless_the_fit_is_poor(estimate):
    data = rs.simulate_registry(1050, seed=1)
    assert estimate(data=data).method == "influence"
    assert estimate(data=data, n_boot=0).estimates["se"].isna()[20]
    data["immortal"] = (data["status"] == 0) & (data.index % 50 == 0)
    poor = {"data": data, "surv_formula": "Surv(time, status) ~ immortal", "n_boot": 3}
    assert estimate(**poor).method == "bootstrap"
    with pytest.warns(rs.RecsurvWarning, match="bootstrap, because the survival model is poorly"):
        estimate(**poor, method="influence")


def test_interpolating_between_many_ages_finds_a_jump(estimate, monkeypatch):
    data = rs.simulate_registry(1500, seed=1)
    data["age"] += np.random.default_rng(1).uniform(0, 0.1, len(data))
    options = {"data": data, "surv_formula": "Surv(time, status) ~ I(age > 67.3) + sex"}
    quick = estimate(**options, age_bands=[80])
    assert quick._dates[0].models.incidence.mix.along is not None
    monkeypatch.setattr("recsurv_sm.registry.models.case_mix._MANY_VALUES", 10**6)
    exact = estimate(**options, age_bands=[80])
    pd.testing.assert_series_equal(
        quick.by_group["prevalence"], exact.by_group["prevalence"], rtol=1e-6
    )
    assert_allclose(quick.by_group["se"], exact.by_group["se"], rtol=0.01)
