"""Known earlier incidence: yearly counts, or a given trend."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

pytestmark = pytest.mark.filterwarnings("ignore:Beyond follow-up", "ignore:The models predict")
PERIOD = {"registry_start_date": "2010-01-01", "registry_end_date": "2019-12-31"}
COUNTS = {2003: 40, 2004: 0, 2005: 80, 2008: 110, 2009: 90}


def incidence(data, **options):
    fit = rs.fit_incidence("entrydate ~ 1", data, **PERIOD, **options)
    return {"data": data, "inc_formula": None, "inc_model": fit}


def test_each_year_has_its_count_and_the_rest_are_filled_in(registry, estimate):
    models = {"surv_formula": "Surv(time, status) ~ 1", "dist": "exponential", "age_dead": None}
    result = estimate(**incidence(registry, earlier_counts=COUNTS), **models, method="influence")
    cases = pd.Series({2000: 40, 2001: 40, 2002: 40, 2006: 90, 2007: 100} | COUNTS).sort_index()
    edges = (result.index - pd.date_range("2000", "2010", freq="YS")).days.to_numpy()
    mean = registry["time"].sum() / registry["status"].sum()
    alive = mean * np.diff(np.exp(-edges / mean)) / -np.diff(edges)
    assert result.estimates["simulated"][20] == pytest.approx(cases @ alive, rel=1e-4)
    drawn = result.simulate(20)["incident_date"].dt.year.value_counts()
    assert 2004 not in drawn and drawn[2008] / 20 == pytest.approx(110, rel=0.1)


def test_known_counts_leave_only_binomial_chance_in_who_is_alive(registry, estimate):
    """With survival all but known, the variance is Poisson or else binomial."""
    data = pd.concat([registry] * 12, ignore_index=True).assign(person=lambda rows: rows.index)
    counts = dict.fromkeys(range(2000, 2005), 4)
    options = {"surv_formula": "Surv(time, status) ~ 1", "dist": "exponential", "age_dead": None}
    options |= {"since_diagnosis": [15, 16], "method": "influence"}
    options |= incidence(data, earlier_counts=counts)
    expected, realised = (
        estimate(**options, interval=kind).since_diagnosis.loc[(20, "15 to 16")]
        for kind in ("expected", "realised")
    )
    alive = expected["prevalence"] / 4
    assert expected["se"] ** 2 == pytest.approx(4 * alive**2, rel=0.01)
    assert realised["se"] ** 2 == pytest.approx(4 * alive * (1 - alive), rel=0.01)


def test_counts_lose_the_share_who_die_on_the_day_of_entry(registry, estimate):
    found_dead = registry[::4].assign(time=0, status=1, eventdate=lambda rows: rows["entrydate"])
    data = pd.concat([registry, found_dead], ignore_index=True)
    more = pd.Series(COUNTS) * len(data) / len(registry)
    with pytest.warns(rs.RecsurvWarning, match="died on the day of entry"):
        result = estimate(**incidence(data, earlier_counts=more))
    plain = estimate(**incidence(registry, earlier_counts=COUNTS))
    assert_allclose(result.estimates["prevalence"], plain.estimates["prevalence"])


def test_a_given_trend_is_a_fitted_one_without_its_error(estimate):
    data = rs.simulate_registry(trend=0.04, seed=2)
    fitted = estimate(**incidence(data, trend=True), method="influence")
    given = estimate(**incidence(data, trend=fitted.inc_model.params["trend"]), method="influence")
    assert_allclose(given.estimates["prevalence"], fitted.estimates["prevalence"])
    assert given.estimates["se"][20] < fitted.estimates["se"][20]
    with pytest.warns(rs.RecsurvWarning, match="does not follow the given trend"):
        estimate(**incidence(data, trend=-0.05))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"earlier_counts": [90, 100]}, "by calendar year"),
        ({"earlier_counts": pd.Series([90, 100])}, "label 0 is no calendar year"),
        ({"earlier_counts": {2008: -1}}, "2008 has no number"),
        ({"earlier_counts": {2012: 100}}, "no year before"),
        ({"earlier_counts": {("F", 2008): 100}}, "Add up the groups"),
        ({"trend": 2}, "0.02 for 2%"),
    ],
)
def test_a_mistake_is_named(registry, options, cause):
    with pytest.raises(rs.DataError, match=cause):
        incidence(registry, **options)


@pytest.mark.parametrize(
    ("counts", "cause"),
    [({2009: 1000}, "same population"), ({2009: 99, 2011: 99}, "not used for year 2011")],
)
def test_doubtful_counts_are_pointed_out(registry, counts, cause):
    with pytest.warns(rs.RecsurvWarning, match=cause):
        incidence(registry, earlier_counts=counts)
