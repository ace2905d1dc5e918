"""Covariates that follow the date of diagnosis."""

import numpy as np
import pandas as pd
import pytest

import recsurv_sm as rs
from recsurv_sm.registry.cases.dated import find_dated

pytestmark = pytest.mark.filterwarnings("ignore:Beyond follow-up", "ignore:The models predict")


def with_columns(cases, first_year=0):
    year = cases["entrydate"].dt.year.clip(lower=first_year)
    decimal = (cases["entrydate"] - pd.Timestamp("2015")).dt.days / 365.25
    era = np.where(year < 2015, "early", "late")
    return cases.assign(year=year, decade=(year - 2015) / 10, decimal=decimal, era=era)


@pytest.mark.parametrize(
    ("term", "first_year"),
    [
        ("year", 0),
        ("decade", 0),
        ("decimal", 0),
        ("as.numeric(entrydate)", 0),
        ("era", 0),
        ("factor(year)", 2010),
    ],
)
def test_a_modelled_case_has_its_own_date(registry, estimate, term, first_year):
    """A life table by year is read on that date too."""
    data = with_columns(registry[::2])
    table = pd.DataFrame(
        [(year, age) for year in (1995, 2005, 2020) for age in (0, 50)], columns=["year", "age"]
    )
    table["mx"] = 0.002 * (2022 - table["year"])
    table["mx"] /= 3
    options = {
        "surv_formula": f"Surv(time, status) ~ {term}",
        "life_table": table,
        "age_dead": None,
    }
    result = estimate(data=data, inc_formula="entrydate ~ 1", **options)
    days = pd.DataFrame(
        {"entrydate": pd.date_range("2000-01-01", data["entrydate"].min(), inclusive="left")}
    )
    earlier = with_columns(days, first_year).assign(age=60.0)
    time = (result.index - earlier["entrydate"]).dt.days - 0.5
    alive = result.surv_model.predict_survival_probability(earlier, time)
    expected = alive.sum() * result.inc_model.rates["rate"].sum() / 365.25
    assert result.estimates["simulated"][20] == pytest.approx(expected, rel=3e-4)
    assert "from its own date" in " ".join(result.notes)
    if term == "year":
        drawn = result.simulate(1)
        assert (drawn["year"] == drawn["incident_date"].dt.year).all()


def test_other_columns_are_left_alone(registry):
    entry = registry["entrydate"].to_numpy("datetime64[D]").astype(float)
    drifting = registry["age"] + (entry - entry.min()) / 365
    for column in (registry["age"], registry["sex"], drifting, registry["status"]):
        assert find_dated(column, entry, is_entry=False) is None
    financial = (registry["entrydate"] - pd.Timedelta(days=95)).dt.year
    rule = find_dated(financial, entry, is_entry=False)
    assert rule.on(entry[:1] - 3652) == pytest.approx(1999.25, abs=0.3)


def test_each_person_counts_once(registry, estimate):
    first = registry.assign(person=registry.index)
    second = first[first["time"] > 800][:150].assign(
        entrydate=lambda rows: rows["entrydate"] + pd.Timedelta(days=400),
        time=lambda rows: rows["time"] - 400,
    )
    data = pd.concat([second.astype(first.dtypes), first], ignore_index=True)
    expected = estimate().estimates
    result = estimate(data=data, id="person")
    pd.testing.assert_frame_equal(result.estimates, expected)
    assert "Each person counts once" in " ".join(result.notes)
    fitted = rs.survreg("Surv(time, status) ~ age + sex", data)
    again = estimate(data=data, id="person", surv_formula=None, surv_model=fitted)
    pd.testing.assert_frame_equal(again.estimates, expected)
    with pytest.raises(rs.DataError, match="A later row records a death"):
        estimate(data=data.assign(status=data["status"].mask(data.index < 150, 1)), id="person")
    with pytest.raises(rs.DataError, match="'person' is missing in row 3"):
        estimate(data=data.assign(person=data["person"].mask(data.index == 3)), id="person")
