import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import recsurv_sm as rs
from recsurv_sm.registry.incidence.results import fit_of


def test_a_rate_is_cases_over_the_span_of_their_dates(registry):
    dates = registry.groupby("sex")["entrydate"]
    expected = dates.size() / (dates.max() - dates.min()).dt.days * 365.25
    assert_allclose(rs.fit_incidence("entrydate ~ sex", registry).rates["rate"], expected)


def test_small_strata_share_the_registrys_period(registry):
    data = registry.assign(region=registry.index % 7)
    rates = rs.fit_incidence("entrydate ~ sex + region", data).rates
    span = (data["entrydate"].max() - data["entrydate"].min()).days / 365.25
    assert_allclose(rates["rate"], data.groupby(["sex", "region"]).size() / span)


@pytest.mark.parametrize(("spelling", "end"), [("%Y-07-01", 2019), ("%Y-%m-15", 2012)])
def test_rounded_dates_take_their_rate_from_the_period_given(spelling, end):
    period = {"registry_start_date": "2010-01-01", "registry_end_date": f"{end}-12-31"}
    exact = rs.simulate_registry(300, end=period["registry_end_date"], seed=2)
    data = exact.assign(entrydate=exact["entrydate"].dt.strftime(spelling))
    rates = rs.fit_incidence("entrydate ~ sex", data, **period).rates
    assert_allclose(rates["years"], end - 2009, rtol=0.002)
    with pytest.warns(rs.RecsurvWarning, match="entry dates are rounded"):
        rs.fit_incidence("entrydate ~ sex", data)


def test_years_without_cases_count_for_strata_of_any_size(registry):
    with pytest.warns(rs.RecsurvWarning, match="taken to have had no cases"):
        fit = rs.fit_incidence("entrydate ~ sex", registry, registry_start_date="2007-01-01")
    assert_allclose(fit.rates["years"], 13, rtol=0.005)


def test_strata_that_replace_one_another_are_pointed_out(registry):
    data = registry.assign(code=np.where(registry["entrydate"] < "2015", "old", "new"))
    with pytest.warns(rs.RecsurvWarning, match="code=new, code=old .* add up to too much"):
        rs.fit_incidence("entrydate ~ code", data)


def test_homogeneity_is_pearsons_test(registry):
    period = {"registry_start_date": "2010-01-01", "registry_end_date": "2019-12-31"}
    fit = rs.fit_incidence("entrydate ~ 1", registry, **period)
    cases = registry["entrydate"].dt.year.value_counts().sort_index()
    days = 365 + (cases.index % 4 == 0)
    assert list(fit.yearly()["cases"]) == list(cases)
    test = stats.chisquare(cases, len(registry) * days / days.sum())
    assert_allclose(fit.test_homogeneity(), [test.statistic, 9, test.pvalue])
    assert "Constant rate" in str(fit.summary())


def test_trend_and_season_are_recovered_and_refitted():
    data = rs.simulate_registry(500, trend=0.04, season=0.3, seed=3)
    fit = rs.fit_incidence("entrydate ~ sex", data, trend=True, season=True)
    shape = ["trend", "sin1", "cos1"]
    assert (np.abs(fit.params[shape] - [0.04, 0, 0.3]) < 3 * fit.bse[shape]).all()
    assert fit.test_homogeneity().pvalue < 1e-6
    assert fit.aic < rs.fit_incidence("entrydate ~ sex", data).aic - 100
    weights = np.random.default_rng(0).poisson(1, len(data))
    weights[[0, -1]] = 1
    again = fit.refit(data.loc[data.index.repeat(weights)])
    arrays = fit_of(fit)
    found = arrays.intensity.refit(arrays.shape, arrays.sample.entry, weights[None] * 1.0)
    assert_allclose(found.params[0], again.params[shape], atol=1e-5)


def test_drawn_cases_are_whole_rows(registry):
    fit, rng = rs.fit_incidence("entrydate ~ sex", registry), np.random.default_rng(0)
    drawn = fit.draw_incident_population(registry, 36525, ["age", "time"], rng)
    assert len(drawn) == pytest.approx(100 * fit.rates["rate"].sum(), rel=0.03)
    rows = pd.MultiIndex.from_frame(registry[["age", "time"]])
    assert pd.MultiIndex.from_frame(drawn[["age", "time"]]).isin(rows).all()


def test_a_mistyped_year_is_pointed_out(registry):
    dates = registry["entrydate"].mask(registry.index == 7, pd.Timestamp("1910-02-01"))
    with pytest.warns(rs.RecsurvWarning, match="far from the others in row 7"):
        rs.fit_incidence("entrydate ~ 1", registry.assign(entrydate=dates))


def test_bad_formulas(registry):
    with pytest.raises(rs.FormulaError, match="entrydate ~ 1"):
        rs.fit_incidence("entrydate", registry)
    with pytest.raises(rs.DataError, match="'age' is continuous"):
        rs.fit_incidence("entrydate ~ age", registry)
