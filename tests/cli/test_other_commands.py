import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recsurv_sm as rs

STAFF = "Worker,Hired,Left,Shift\n001,2019-12-01,,day\n002,2020-01-21,2020-01-31,night\n"
LEAVES = "worker,From,To\n001,2020-01-11,2020-01-15\n009,2020-01-20,2020-01-21\n"
STUDY_DATES = "--study-start 2020-01-01 --study-end 2020-02-01"
COLUMNS = f"--id worker --entry hired --exit left --onset from --end to {STUDY_DATES}"
EPISODES = f"episodes staff.csv leaves.csv {COLUMNS}"

SURVIVAL = "Surv(time, status) ~ age + sex"
COUNTED = "prevalence registry.csv --index 2019-12-31 --death-column eventdate --years 5"
COUNTED += ' --inc-formula "entrydate ~ sex"'
MODELLED = f'{COUNTED} --years 20 --surv-formula "{SURVIVAL}" --n-boot 20 --seed 1'
STUDY = "study 2 --methods CHFM.strata:no_frailty -n 100 --share-prior 0.2 0.5 --no-paired"


@pytest.fixture
def spreadsheets():
    Path("staff.csv").write_text(STAFF)
    Path("leaves.csv").write_text(LEAVES)


@pytest.fixture
def registry():
    cases = rs.simulate_registry(30, seed=1).round({"age": 1})
    words = cases["status"].map({1: "yes", 0: "no"})
    cases.assign(status=words).rename(columns=str.upper).to_csv("registry.csv", index=False)
    return cases


def estimate(registry, **options):
    defaults = {"inc_formula": "entrydate ~ sex", "surv_formula": SURVIVAL, "n_boot": 20, "seed": 1}
    options = defaults | options
    return rs.prevalence("2019-12-31", [5, 20], registry, death_column="eventdate", **options)


def test_episodes_worked_by_hand(run, spreadsheets):
    Path("changes.csv").write_text("WORKER,Date,SHIFT\n001,2020-01-26,night\n")
    outcome = run(f"{EPISODES} --changes changes.csv --report report.csv")
    assert outcome.table[["start", "stop", "status", "prior_time", "Shift"]].values.tolist() == [
        [0, 10, 1, 31, "day"],
        [14, 25, 0, 31, "day"],
        [25, 31, 0, 31, "night"],
        [0, 10, 0, 0, "night"],
    ]
    assert outcome.out.splitlines()[1].startswith("001,")
    assert "unknown id" in outcome.err
    assert "episodes,3,unknown id" in Path("report.csv").read_text()


def test_episodes_from_two_sheets_of_one_workbook(run, spreadsheets):
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("staff", "leaves"):
            pd.read_csv(f"{name}.csv", dtype=str).to_excel(book, sheet_name=name, index=False)
    line = f"episodes book.xlsx book.xlsx {COLUMNS} --subjects-sheet staff --episodes-sheet 2"
    assert run(line).out == run(EPISODES).out


def test_a_row_is_skipped_only_in_the_file_that_the_message_names(run, spreadsheets):
    clean = run(EPISODES).out
    Path("staff.csv").write_text(STAFF.replace("\n", "\n7,a,b,c,d,e\n", 1))
    assert "--subjects-skip-rows 2" in run(EPISODES).error
    assert run(f"{EPISODES} --subjects-skip-rows 2").out == clean


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--dist lognormal --age-dead none", {"dist": "lognormal", "age_dead": None}),
        ("--cure-time 1825 --level 0.9", {"cure_time": 1825, "level": 0.9}),
        ("--population-size 1e5 --proportion 1000", {"population_size": 1e5, "proportion": 1000}),
    ],
)
@pytest.mark.filterwarnings("ignore:The models predict", "ignore:Beyond follow-up")
def test_prevalence_equals_pythons(run, registry, flags, options):
    table = run(f"{MODELLED} {flags} --format csv").table.set_index("years")
    np.testing.assert_allclose(table, estimate(registry, **options).estimates, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The models predict")
def test_prevalence_with_a_trend_and_a_life_table(run, registry):
    life = pd.DataFrame({"age": range(101), "qx": np.geomspace(1e-4, 0.4, 101)})
    life.to_csv("life.csv", index=False)
    flags = "--trend --cure-time 1000 --life-table life.csv --format json"
    answer = json.loads(run(f"{MODELLED} {flags}").out, parse_constant=pytest.fail)
    trend = rs.fit_incidence("entrydate ~ sex", registry, trend=True)
    result = estimate(registry, inc_formula=None, inc_model=trend, cure_time=1000, life_table=life)
    assert answer["estimates"][1]["prevalence"] == pytest.approx(result.estimates["prevalence"][20])
    assert answer["counted"] == result.counted


def test_counts_by_group(run, registry):
    table = run(f"{COUNTED} --by sex --population-size f=1e4 M=2e4 --format csv").table
    alive = registry.query(
        "'2014-12-31' <= entrydate < '2019-12-31' and (status == 0 or eventdate > '2019-12-31')"
    )
    counts = [len(alive), *alive["sex"].value_counts()[["F", "M"]]]
    assert list(table["sex"].fillna("")) == ["", "F", "M"]
    np.testing.assert_allclose(table["rate"], 1e5 * np.array(counts) / [3e4, 1e4, 2e4])


def test_prevalence_writes_its_plots_and_cases(run, registry):
    plots = "--plot a.svg --plot-survival b.svg --plot-incidence c.svg"
    assert run(f"{MODELLED} {plots} --simulated cases.csv").status == 0
    assert len({Path(f"{name}.svg").stat().st_size for name in "abc"}) == 3
    assert pd.read_csv("cases.csv")["sim"].nunique() == 20


def test_a_study_resumes_and_equals_pythons(run):
    run(f"{STUDY} --replicates 1 --seed 5 --path study.jsonl")
    outcome = run(f"{STUDY} --replicates 3 --path study.jsonl --format csv --plot bias.svg")
    options = {"n": 100, "share_prior": [0.2, 0.5], "paired": False, "replicates": 3, "seed": 5}
    expected = rs.run_study(2, ["CHFM.strata:no_frailty"], **options).summary_frame()
    np.testing.assert_array_equal(outcome.table["coef"], expected["coef"])
    assert "--seed 5." in outcome.err and Path("bias.svg").exists()
    answer = json.loads(run(f"{STUDY} --replicates 3 --path study.jsonl --format json").out)
    assert [row["coef"] for row in answer["performance"]] == list(expected["coef"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("episodes staff.csv leaves.csv", "--exit, --study-end or both"),
        (f"{EPISODES} --change-date when", "no effect without --changes"),
        (f"{EPISODES} --text shfit", "no file has such a column"),
        (f"{EPISODES} -o leaves.csv", "would replace an input"),
        (f"{EPISODES} --onset began", "leaves.csv: There is no column 'began'"),
        (f"{COUNTED} --n-boot 10", "no effect without --surv-formula"),
        (f"{MODELLED} --life-table-sheet 2", "no effect without --life-table"),
        (f"{MODELLED} --index 03/04/2019", "year-month-day"),
        (f"{MODELLED} --population-size 1e5 F=2", "one number, or GROUP=NUMBER"),
        (f"{MODELLED} --population-size F=1e5 M=1e5", "one value for each --by"),
        (f'{MODELLED} --surv-formula "Surv(time, status) ~ age.abs()"', "documented functions"),
        ("study 9", "a number from 1 to 6"),
        (f"{STUDY} --retry-failed", "no effect without --path"),
        (f"{STUDY} --path a.json -o a.json", "would replace the file of --path"),
        (f"{STUDY} --path staff.csv", "staff.csv"),
    ],
)
def test_a_mistake_gets_one_message(run, spreadsheets, registry, line, cause):
    assert cause in run(line).error
    assert Path("staff.csv").read_text() == STAFF


def test_a_population_with_a_thousands_separator(run, registry):
    line = f"{COUNTED} --format csv --population-size"
    for people in ("500.000", "500,000"):
        assert "decimals or thousands" in run(f"{line} {people}").error
    rates = {
        run(f"{line} {people}").table.rate[0] for people in ("1.500.000", "1,500,000", "1.5e6")
    }
    assert len(rates) == 1


def test_cases_are_repeats_only_if_the_unused_columns_agree_too(run, registry):
    twins = pd.concat([registry, registry.head(1)], ignore_index=True)
    twins.assign(number=twins.index, remark="03/04/2020").to_csv("registry.csv", index=False)
    distinct = run(COUNTED)
    assert "repeats an earlier row" not in distinct.out
    assert "remark" not in distinct.err
    twins.to_csv("registry.csv", index=False)
    assert f"repeats an earlier row in row {len(twins) + 1}." in " ".join(run(COUNTED).out.split())
