"""Rows that would count in incidence one way and in survival another."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recsurv_sm as rs

FORMULA = "Surv(time, status) ~ age + sex"
AT_ENTRY = "rows 1001, .* 45 more died on the day of entry"

# The checks of the models have tests of their own, in report/test_notes.py.
pytestmark = pytest.mark.filterwarnings("ignore:Beyond follow-up", "ignore:The models predict")


def with_deaths(registry, days, **changes):
    """The registry, and 5% more cases who die so many days after entry."""
    extra = registry.sample(frac=0.05, random_state=0)
    dates = (extra["entrydate"] + pd.Timedelta(days=days)).astype(registry["eventdate"].dtype)
    extra = extra.assign(**{"time": days, "status": 1, "eventdate": dates} | changes)
    return pd.concat([registry, extra], ignore_index=True)


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ({}, {}),
        ({"death_column": None}, {}),
        ({"index": "2024-01-01", "by": "sex", "interval": "realised"}, {}),
        ({"cure_time": 1826, "dist": "lognormal"}, {}),
        ({}, {"time": 1}),
        ({}, {"time": np.nan}),
        ({}, {"age": np.nan}),
    ],
)
def test_deaths_on_the_day_of_entry_change_nothing(registry, estimate, options, changes):
    data = with_deaths(registry, 0, **changes).assign(id=lambda rows: range(len(rows)))
    with pytest.warns(rs.RecsurvWarning, match=AT_ENTRY):
        result = estimate(data=data, **options)
    assert_frame_equal(result.estimates, estimate(**options).estimates, rtol=1e-9)
    assert "1,051 cases" in str(result) and "50, not modelled" in str(result)


@pytest.mark.filterwarnings("ignore:'time' is 0 for the deaths")
def test_models_that_were_fitted_with_such_deaths_are_fitted_without(registry, estimate):
    data = with_deaths(registry, 0)

    def fitted():
        def decades(age):
            return age / 10

        return rs.fixed_cure("Surv(time, status) ~ decades(age) + sex", data, 1826)

    models = {"inc_model": rs.fit_incidence("entrydate ~ sex", data), "surv_model": fitted()}
    with pytest.warns(rs.RecsurvWarning, match=AT_ENTRY) as caught:
        result = estimate(data=data, inc_formula=None, surv_formula=None, **models)
    assert len(caught) == 1
    assert_allclose(result.estimates, estimate(cure_time=1826).estimates, rtol=1e-3)


def test_a_time_of_zero_that_the_dates_deny_is_still_refused(registry, estimate):
    with pytest.warns(rs.RecsurvWarning), pytest.raises(rs.DataError, match="not the number of"):
        estimate(data=with_deaths(registry, 400, time=0))


@pytest.mark.parametrize("days", [1, 7])
def test_a_heap_of_early_deaths_is_pointed_out_and_the_advice_works(registry, estimate, days):
    data = with_deaths(registry, days)
    with pytest.warns(rs.RecsurvWarning, match=f"cases died by day {days} .*dist='spline'"):
        estimate(data=data)
    heaped, plain = (estimate(data=each, dist="spline").estimates for each in (data, registry))
    assert_allclose(heaped["prevalence"], plain["prevalence"], rtol=0.01)


def said(estimate, **options):
    with pytest.warns(rs.RecsurvWarning) as caught:
        result = estimate(**options)
    return " ".join(str(warning.message) for warning in caught), " ".join(result.notes)


def test_gaps_that_go_with_survival_are_pointed_out(registry, estimate):
    for text in said(estimate, data=with_deaths(registry, 60, age=np.nan)):
        assert "less long than the rest, so the estimate is likely to be too high" in text
    dead = registry["status"] == 1
    blank = registry.assign(time=registry["time"].where(dead | (registry.index % 2 == 0)))
    for death_column in "eventdate", None:
        assert "likely to be too low" in said(estimate, data=blank, death_column=death_column)[0]


def test_survivors_from_before_the_registry_are_pointed_out(registry, estimate):
    early = registry["entrydate"] < "2013-01-01"
    data = registry[~early | (registry["time"] > 1500)]
    assert "only survivors" in said(estimate, data=data, registry_start_date="2013-01-01")[0]
    assert "only survivors" not in said(estimate, registry_start_date="2013-01-01")[0]
