import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recsurv_sm as rs

PEOPLE = {("F", 0): 8e4, ("F", 65): 3e4, ("M", 0): 9e4, ("M", 65): 1e4}


def test_complete_prevalence_is_the_limit_of_long_spans(relative):
    result = relative(num_years_to_estimate=[10, 90, "complete"])
    counted, long, complete = result.estimates["prevalence"]
    assert complete == pytest.approx(long, rel=1e-9)
    assert result.estimates["completeness"][10] == counted / complete
    assert result.completeness == pytest.approx(result.counted / complete, rel=1e-3)
    assert "Completeness index" in str(result) and "prev_complete" in result.simulate(1)


def test_bands_since_diagnosis_are_differences_of_spans(relative):
    bands = relative(
        num_years_to_estimate=[4, 20], since_diagnosis=[1, 5, 15], by="sex"
    ).since_diagnosis
    spans = relative(num_years_to_estimate=[1, 5, 15, 20], by="sex")
    for group, table in {"all": spans.estimates, "M": spans.by_group.xs("M", level="sex")}.items():
        found = bands.xs((20, group), level=["years", "sex"])["prevalence"]
        assert list(found.index) == ["0 to 1", "1 to 5", "5 to 15", "15 to 20"]
        assert_allclose(found, np.diff(table["prevalence"], prepend=0))
    assert list(bands.xs((4, "all"), level=["years", "sex"]).index) == ["0 to 1", "1 to 4"]


@pytest.mark.parametrize(
    "standard", ["europe", [80.5, 19.5], {"0-64": 805, "65-84": 170, "85+": 25}]
)
def test_standardised_rates_weight_the_bands(relative, standard):
    result = relative(
        by="sex", age_bands=[65], population_size=PEOPLE, standard_population=standard
    )
    shares, cases = np.array([0.805, 0.195]), result.by_group["prevalence"].unstack()
    for group, people in {"F": [8e4, 3e4], "M": [9e4, 1e4], "all": [17e4, 4e4]}.items():
        alive = cases.groupby("years").sum() if group == "all" else cases.xs(group, level="sex")
        weights, found = 1e5 * shares / people, result.standardised.xs(group, level="sex")
        assert_allclose(found["rate"], alive @ weights)
        assert found["se"][5] == pytest.approx(np.sqrt(alive.loc[5] @ weights**2))


def test_several_dates_are_the_single_ones(estimate, tmp_path):
    dates = ["2018-06-30", "2021-01-01"]
    result = estimate(index=dates, by="sex")
    for date in dates:
        single = estimate(index=date, by="sex")
        for name in ("estimates", "by_group", "sensitivity"):
            assert_frame_equal(getattr(result, name).xs(pd.Timestamp(date)), getattr(single, name))
        assert (result.counted[date], str(result.on(date))) == (single.counted, str(single))
    assert "On 2021-01-01: Cases entering after" in " ".join(result.notes)
    assert list(result.simulate(1)["index"].unique()) == list(result.index)
    legend = [text.get_text() for text in result.plot().axes[0].get_legend().get_texts()]
    assert {"20 years", "Range over assumptions"} <= set(legend)


def test_a_saved_result_is_whole(registry, relative, tmp_path):
    data = registry.assign(year=registry["entrydate"].dt.year)
    incidence = rs.fit_incidence("entrydate ~ sex", data, trend=True, earlier_counts={2009: 90})
    options = {"data": data, "inc_formula": None, "inc_model": incidence, "by": "sex"}
    options |= {"surv_formula": "Surv(time, status) ~ age + year", "since_diagnosis": [5]}
    result = relative(
        **options, age_bands=[65], population_size=PEOPLE, standard_population="world"
    )
    result.save(tmp_path / "result.zip")
    for back in (rs.load(tmp_path / "result.zip"), pickle.loads(pickle.dumps(result))):
        assert (str(back), str(back.inc_model)) == (str(result), str(result.inc_model))
        assert_frame_equal(back.sensitivity, result.sensitivity)
        assert_frame_equal(back.simulate(2), result.simulate(2))
        assert_allclose(back.inc_model.glm.params, incidence.glm.params)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_years_to_estimate": np.inf, "age_dead": None}, "needs an end to life"),
        ({"since_diagnosis": [5, 1]}, "increasing"),
        ({"index": ["2020-01-01", "2020-01-01"]}, "more than once"),
        ({"standard_population": "europe", "population_size": 1e6}, "for each band of age"),
        ({"standard_population": "mars"}, "'europe', 'world'"),
        (
            {
                "standard_population": "world",
                "age_bands": [62],
                "population_size": {0: 9e5, 62: 9e5},
            },
            "no band that starts at age 62",
        ),
        (
            {
                "standard_population": [1, 2, 3],
                "age_bands": [65],
                "population_size": {0: 9e5, 65: 9e5},
            },
            "3 numbers, and there are 2 bands",
        ),
    ],
)
def test_a_mistake_is_named(estimate, options, cause):
    with pytest.raises(rs.DataError, match=cause):
        estimate(**options)
