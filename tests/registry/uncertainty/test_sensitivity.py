import runpy
from pathlib import Path

import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recsurv_sm as rs

LIMITS = ["prevalence", "lower", "upper"]


def test_each_row_is_the_estimate_under_its_assumption(registry, estimate, relative):
    result = estimate()
    runs = result.sensitivity.loc[20]
    trend = {
        "inc_formula": None,
        "inc_model": rs.fit_incidence("entrydate ~ sex", registry, trend=True),
    }
    alike = {
        "as fitted": result,
        "flat incidence, life table": relative(),
        "incidence on its trend, life table": relative(**trend),
        "incidence on its trend, no life table": estimate(**trend, method="influence"),
    }
    for name, direct in alike.items():
        assert_allclose(runs.loc[name], direct.estimates.loc[20, LIMITS].astype(float), rtol=1e-6)
    falling = runs["prevalence"].filter(like=", life table")
    assert falling.iloc[1:].is_monotonic_decreasing and falling.nunique() == 4
    assert (result.sensitivity.loc[5, "prevalence"] == result.estimates["counted"][5]).all()
    text = " ".join(str(result).split())
    assert f"{runs['lower'].min():.1f} {runs['upper'].max():.1f}" in text
    assert "The range also allows" in text and "built-in life table" in text


def test_the_runs_are_the_same_on_workers_and_after_the_data_change(registry, estimate):
    data = registry.copy()
    result = estimate(data=data)
    data.loc[:, "age"] = 20.0
    with parallel_config(backend="threading", n_jobs=2):
        assert_frame_equal(result.sensitivity, estimate().sensitivity)


def test_other_processes_have_the_formulas_own_functions(estimate):
    options = {
        "surv_formula": "Surv(time, status) ~ tenth(age)",
        "env": {"tenth": lambda x: x / 10},
    }
    result = estimate(**options)
    with parallel_config(backend="loky", n_jobs=2):
        table = result.sensitivity
    assert len(table.loc[20]) == 8
    assert_frame_equal(table, estimate(**options).sensitivity)


def test_a_count_has_no_range(registry, estimate):
    assert "range" not in str(estimate(num_years_to_estimate=5))
    counted = estimate(num_years_to_estimate=5, surv_formula=None)
    assert counted.sensitivity is None


def test_what_cannot_be_varied_is_said(registry, estimate):
    result = estimate(data=registry.assign(age=registry["age"] - 65), age_dead=None)
    assert "leaves out survival with a life table" in " ".join(str(result).split())
    assert len(result.sensitivity.loc[20]) == 4


@pytest.mark.filterwarnings("ignore::recsurv_sm.RecsurvWarning")
def test_registries_with_their_early_years_hidden(reference):
    script = runpy.run_path(
        str(Path(__file__).parents[3] / "validation" / "prevalence_hidden_years.py")
    )
    table = script["compare"](reference / "registries")
    for model, most in {script["TREND"]: 6, script["COUNTS"]: 5}.items():
        scores = script["scores"](table.loc[model])
        assert scores["mean error"] < most and scores["range holds"] >= 5
