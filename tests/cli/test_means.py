import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x3 + terminal(death)"
MEANS = f'means trial.csv "{FORMULA}" --id id'


@pytest.fixture
def trial(in_empty_folder):
    mortal = rs.populations[3].replace(death=("weibull", 8.0, 1.0))
    data = rs.simulate_cohort(mortal, n=150, clock="entry", seed=1).round(3)
    data.assign(death=np.where(data.death, "yes", "no")).to_csv("trial.csv", index=False)
    return data


def test_curves_and_their_test(run, trial):
    outputs = "--curve curve.csv --plot mean.png --at-risk --plot-histories lives.png"
    said = json.loads(run(f"{MEANS} --times 0 500 9000 --format json {outputs}").out)
    curves = rs.mean_cumulative_function(FORMULA, trial, id="id")
    expected = curves[curves.time <= 500].groupby("stratum", observed=True)["mcf"].last()
    found = pd.DataFrame(said["estimates"])["mcf"]
    assert_allclose(found, [0, expected.iloc[0], np.nan, 0, expected.iloc[1], np.nan])
    assert said["pvalue"] == pytest.approx(rs.compare_means(FORMULA, trial, id="id").pvalue)
    assert_allclose(pd.read_csv("curve.csv")["se"], curves["se"])
    assert Path("mean.png").stat().st_size and Path("lives.png").stat().st_size
    assert run(f"{MEANS} --format csv").table["time"].unique().tolist() == [500, 1000, 1500]


def test_regression(run, trial):
    more = "--censoring-strata x1 --standardize x3 --times 500 --save fit.zip --table table.md"
    said = json.loads(run(f"{MEANS} --method ghosh-lin {more} --format json").out)
    fit = rs.ghosh_lin(FORMULA, trial, id="id", censoring_strata="x1")
    assert said["coefficients"][0]["se"] == pytest.approx(fit.bse["x3"])
    assert_allclose(pd.DataFrame(said["standardized"])["se"], fit.standardize("x3", 500)["se"])
    assert_allclose(rs.load("fit.zip").params, fit.params)
    assert f"{np.exp(fit.params['x3']):.3f}" in Path("table.md").read_text()


def test_the_log_rank_test(run, trial):
    last = trial.groupby("id").last()
    last.to_csv("last.csv")
    formula = "Surv(stop, death) ~ x1 + strata(x2)"
    said = run(f'means last.csv "{formula}" --method kaplan-meier').out
    assert f"chi2 {rs.survdiff(formula, last).statistic:.2f}, df 1" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save fit.zip", "--save has no effect without --method ghosh-lin"),
        ("--at-risk", "without --plot"),
        ("--method ghosh-lin --standardize x3", "needs --times"),
    ],
)
def test_options_that_would_be_ignored(run, options, message):
    assert message in run(f"{MEANS} {options}").error


def test_episodes_and_studies_with_deaths(run):
    Path("people.csv").write_text("id,hired,died\n1,2020-01-01,2020-03-01\n2,2019-01-01,\n")
    Path("leaves.csv").write_text("id,onset\n1,2020-01-11\n2,2019-05-01\n")
    dates = "--entry hired --death died --study-start 2020-01-01 --study-end 2020-12-31"
    rows = run(f"episodes people.csv leaves.csv {dates}").table
    assert rows[["death", "min_prior"]].to_numpy().T.tolist() == [[0, 1, 0], [0, 0, 1]]

    world = "--mean-life 3000 --death-effects 0.5 0 0 --since-entry x1 --ageing 0.0001"
    grid = "--methods CHFM.strata:no_frailty --no-paired --share-prior 1 -n 200 --replicates 2"
    found = run(f"study 3 {world} {grid} --seed 1 --format csv").table
    changes = {"death_effects": {"x1": 0.5, "x2": 0, "x3": 0}, "since_entry": "x1", "ageing": 1e-4}
    population = rs.populations[3].replace(death=("weibull", np.log(3000), 1), **changes)
    options = {"n": 200, "share_prior": 1, "replicates": 2, "seed": 1, "paired": False}
    study = rs.run_study(population, "CHFM.strata:no_frailty", **options)
    assert_allclose(found["coef"], study.summary_frame()["coef"])
