"""What registries report, on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

SURVIVAL = "Surv(time, status) ~ age + sex"
LINE = (
    f"prevalence registry.csv --inc-formula 'entrydate ~ sex' --surv-formula '{SURVIVAL}' "
    "--death-column eventdate --dist piecewise --life-table life.csv --method influence --seed 1"
)
PEOPLE = {(sex, age): 1e4 + 100 * age for sex in "FM" for age in (0, 65)}


@pytest.fixture
def estimate(run):
    """Writes the files, and gives the same analysis in Python."""
    cases = rs.simulate_registry(60, seed=1)
    cases = cases.assign(person=np.arange(len(cases)))
    cases = pd.concat([cases, cases[:20]], ignore_index=True)
    life = pd.MultiIndex.from_product([range(2000, 2021), range(101)], names=["year", "age"])
    life = life.to_frame(index=False).eval("mx = 2e-5 * exp(0.095 * age - 0.01 * (year - 2000))")
    counts = pd.Series([50, 55, 52], pd.Index([2007, 2008, 2009], name="year"), name="cases")
    cases.to_csv("registry.csv", index=False)
    life.to_csv("life.csv", index=False)
    counts.to_csv("counts.csv")
    pd.Series(PEOPLE, name="population").rename_axis(["sex", "age"]).to_csv("people.csv")

    def in_python(index, years, **options):
        incidence = rs.fit_incidence("entrydate ~ sex", cases, trend=0.02, earlier_counts=counts)
        survival = {"surv_formula": SURVIVAL, "dist": "piecewise", "life_table": life}
        options |= {"death_column": "eventdate", "id": "person", "method": "influence"}
        return rs.prevalence(index, years, cases, inc_model=incidence, **survival, **options)

    return in_python


def test_every_table_is_pythons(run, estimate):
    dates = ["2019-01-01", "2020-01-01"]
    line = (
        f"{LINE} --index {dates[0]} --index {dates[1]} --years 5 complete --id person --by sex "
        "--given-trend 0.02 --earlier-counts counts.csv --age-bands 65 --since-diagnosis 1 10 "
        "--population-file people.csv --standard-population europe"
    )
    groups = {"by": "sex", "age_bands": [65], "since_diagnosis": [1, 10]}
    result = estimate(
        dates, [5, np.inf], population_size=PEOPLE, standard_population="europe", **groups
    )
    answer = json.loads(run(f"{line} --format json").out, parse_constant=pytest.fail)
    for name in ("estimates", "by_group", "sensitivity", "since_diagnosis", "standardised"):
        assert_allclose([row["upper"] for row in answer[name]], getattr(result, name)["upper"])
    assert answer["index"] == dates
    assert_allclose(answer["completeness"], result.completeness)
    table = run(f"{line} --format csv --table standardised").table
    assert list(table["years"][:2]) == ["5", "complete"]
    assert_allclose(table["rate"], result.standardised["rate"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--trend --given-trend 0.02", "--given-trend"),
        ("--given-trend 1", "0.02 for a rise of 2%"),
        ("--table standardised", "needs --standard-population"),
        ("--standard-population europe", "--population-size"),
        ("--earlier-counts people.csv", "year"),
        ("--age-bands 65 --population-size 0=1e5 65=1e5 --standard-population 0=a 65=b", "AGE="),
    ],
)
def test_a_mistake_is_named(run, estimate, flags, cause):
    assert cause in run(f"{LINE} --index 2020-01-01 --years 20 --id person {flags}").error
