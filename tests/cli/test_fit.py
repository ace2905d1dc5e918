import io
import json
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x1 + x2"
COX = f'fit cohort.csv "{FORMULA}"'
MAIN = f"{COX} --id id --old-ind prior_time --seed 7"


def pooled(data, formula=FORMULA, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.RecsurvWarning)
        defaults = {"id": "id", "old_ind": "prior_time", "seed": 7}
        return rs.rec_ev_fit(formula, data, **defaults | options)


def assert_same(outcome, result):
    table = outcome.table
    assert list(table.columns[:3]) == ["term", "coef", "se"]
    np.testing.assert_allclose(table["coef"], result.params, rtol=1e-10)
    np.testing.assert_allclose(table["se"], result.bse, rtol=1e-10)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--frailty -m 3 --ties breslow", {"frailty": True, "m": 3, "ties": "breslow"}),
        ("--m 2 --time-scale gap --max-episode 2", {"m": 2, "time_scale": "gap", "max_episode": 2}),
        ("--known-prior true_prior", {"known_prior": "true_prior"}),
        ("--risk-bef risk_before --prev-ep episode --n-jobs 2", {}),
        ("--imputer mirecsurv --cov-type cluster", {"imputer": "mirecsurv", "cov_type": "cluster"}),
        ("--weights w", {"weights": "w"}),
        ('--subset "x3 == 1" --ties exact', {"subset": "x3 == 1", "ties": "exact"}),
        ('--old-ind "Prior_Time * 2"', {"old_ind": "prior_time * 2"}),
    ],
)
def test_the_main_job_equals_pythons(run, cohort, flags, options):
    cohort["w"] = 1 + cohort["id"] % 3
    cohort.to_csv("cohort.csv", index=False)
    assert_same(run(f"{MAIN} {flags} --format csv"), pooled(cohort, **options))


def test_without_old_ind_it_is_coxph(run, cohort):
    assert_same(run(f"{COX} --groups ID --format csv"), rs.coxph(FORMULA, cohort, groups="id"))


@pytest.mark.parametrize("flag", ["--impute-covariates", "--impute-covariates X1"])
def test_missing_covariates_are_imputed(run, cohort, flag):
    cohort["x1"] = cohort["x1"].where(cohort["id"] % 6 > 0)
    cohort.to_csv("cohort.csv", index=False)
    assert_same(
        run(f"{MAIN} {flag} -m 2 --format csv"), pooled(cohort, impute_covariates=True, m=2)
    )


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("cgd", "Surv(tstart, tstop, status) ~ treat", {"id": "id", "old_ind": "age * 365.25"}),
        (
            "paper_sample",
            "Surv(start2, stop2, status) ~ x + x.1 + x.2",
            {"id": "nid", "old_ind": "old", "prev_ep": "obs.episode", "risk_bef": "risk.bef"},
        ),
    ],
)
def test_the_reference_data(run, reference, name, formula, options):
    path = reference / "data" / f"{name}.csv"
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    line = shlex.join(["fit", str(path), formula, *flags, "--frailty", "--seed=7", "--format=csv"])
    data = pd.read_csv(path)
    assert_same(run(line), pooled(data, formula, frailty=True, **options))


def test_a_run_without_a_seed_says_how_to_repeat_it(run, cohort):
    line = f"{COX} --id id --old-ind prior_time --format csv"
    first = run(line)
    seed = first.err.partition("give --seed ")[2].partition(".")[0]
    assert run(f"{line} --seed {seed}").out == first.out


def test_the_demo_is_the_command_that_it_prints(run):
    demo = run("demo --cohort demo.csv --format csv")
    np.testing.assert_allclose(demo.table["coef"][:3], [0.25, 0.5, 0.75], atol=0.1)
    printed = demo.err.partition("  recsurv-sm ")[2].partition("\n\n")[0].replace("\\\n", "")
    again = run(f"{printed} --format csv").table
    np.testing.assert_allclose(again["coef"], demo.table["coef"], rtol=1e-9)


def test_a_messy_file_gives_the_clean_answer(run, cohort):
    messy = cohort.assign(
        status=cohort["status"].map({1: "Yes", 0: "no "}),
        risk_before=cohort["risk_before"].map({True: "yes", False: "no"}),
        unused=["?", *range(1, len(cohort))],
    ).rename(columns=lambda name: f" {name.upper()} ")
    text = "Sick leaves\n\n" + messy.to_csv(index=False, sep=";", decimal=",")
    Path("cohort.csv").write_text(text, encoding="utf-16")
    assert_same(run(f"{MAIN} --risk-bef risk_before --format csv"), pooled(cohort))


@pytest.mark.parametrize(
    ("words", "status", "flags"),
    [
        (["alive", "Dead"], "status", "--event-words dead"),
        (["Alive", "Dead"], "status != 'alive'", ""),
        (["no", "yes"], "status != 'no'", ""),
        (["No", "Yes"], "status %in% c('yes')", ""),
        (["no", "yes"], "status == 1", ""),
    ],
)
def test_a_status_in_words(run, cohort, words, status, flags):
    cohort.assign(status=np.array(words)[cohort["status"]]).to_csv("words.csv", index=False)
    line = f'fit words.csv "Surv(start, stop, {status}) ~ x1 + x2" {flags} --format csv'
    assert_same(run(line), rs.coxph(FORMULA, cohort))


def test_a_compared_column_still_has_its_spellings_merged(run, cohort):
    smoking = np.array(["Never", "former", "former", "FORMER", "current"])[cohort["id"] % 5]
    cohort.assign(smoking_status=smoking).to_csv("cohort.csv", index=False)
    formula = "Surv(start, stop, status) ~ smoking_status + x1:I(smoking_status == 'never')"
    clean = cohort.assign(smoking_status=np.char.lower(smoking))
    assert_same(run(f'fit cohort.csv "{formula}" --format csv'), rs.coxph(formula, clean))


def test_a_word_that_the_column_lacks_is_reported(run, cohort):
    outcome = run("fit cohort.csv \"Surv(start, stop, status != 'alive') ~ x1\"")
    assert "warning: Column 'status' never has 'alive'" in outcome.err


def test_an_ambiguous_status_asks_for_the_flag(run, cohort):
    cohort.assign(status=np.where(cohort["status"], "dead", "alive")).to_csv("cohort.csv")
    assert "as in --event-words dead." in run(COX).error


def test_names_with_a_meaning_of_their_own(run, cohort):
    data = cohort.rename(columns={"stop": "t", "x1": "TREATMENT", "prior_time": "risk-time (d)"})
    data.to_csv("names.csv", index=False)
    terms = "Treatment + C(x2, Sum) + scale(x3, center = T) + x3:I(earlier_episodes > 0)"
    terms += " + x3:C(x2, sum)"
    line = f'fit names.csv "Surv(start, t, status) ~ {terms} + cluster(id)" --id ID'
    expected = pooled(
        cohort.rename(columns={"x1": "Treatment"}),
        f"Surv(start, stop, status) ~ {terms} + cluster(id)",
    )
    assert_same(run(f'{line} --old-ind "risk-time (d)" --seed 7 --format csv'), expected)


def test_a_dot_and_standard_input(run, cohort, monkeypatch):
    text = cohort[["id", "start", "stop", "status", "x1", "x2", "prior_time"]].to_csv(index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    line = 'fit - "Surv(start, stop, status) ~ . - prior_time" --id id --old-ind "prior_time * 1"'
    assert_same(run(f"{line} --seed 7 --format csv"), pooled(cohort))


def test_json_is_strict_and_unrounded(run, cohort):
    outcome = run('fit cohort.csv "Surv(start, stop, status) ~ x1 + I(2 * x1)" --format json')
    answer = json.loads(outcome.out, parse_constant=pytest.fail)
    fit = rs.coxph("Surv(start, stop, status) ~ x1", cohort)
    assert [row["coef"] for row in answer["coefficients"]] == [
        pytest.approx(fit.params["x1"]),
        None,
    ]
    assert answer["n_events"] == cohort["status"].sum()
    assert "aliased" in answer["notes"][0]


def test_a_warning_is_plain_and_names_the_files_row(run, cohort):
    cohort.loc[3, "x1"] = np.nan
    cohort.to_csv("cohort.csv", index=False)
    lines = run(f"{COX} --format csv").err.splitlines()
    (warning,) = [line for line in lines if "x1" in line]
    assert warning.startswith("warning: ") and "row 5" in warning and ".py" not in warning


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit cohort.csv", "required: FORMULA"),
        (f'fit "{FORMULA}" cohort.csv', "The file comes first"),
        (f'fit cohort.cvs "{FORMULA}"', "Did you mean 'cohort.csv'?"),
        ('fit cohort.csv "Surv(start, stop, status) ~ x1 +"', "ends too soon"),
        ('fit cohort.csv "Surv(start, stop, status) ~ x11"', "Did you mean 'x1'?"),
        ("fit cohort.csv \"Surv(stop, status) ~ open('made', 'w')\"", "documented functions"),
        ('fit cohort.csv "Surv(stop, status) ~ np.arctan2(x1, x2)"', "documented functions"),
        (f'{MAIN} --old-ind "prior_time.abs()"', "documented functions"),
        (f"{COX} Surv", "Put quotes"),
        (f"{COX} --old_ind prior_time", "Did you mean '--old-ind'?"),
        (f"{COX} --old-ind prior_time", "needs --id"),
        (f"{COX} --frailty -m 3", "--frailty, --m have no effect without --old-ind"),
        (f"{COX} --imputed-data out.csv", "no effect without --old-ind"),
        (f"{COX} --plot-theta out.png", "without a frailty"),
        (f"{COX} --groups id --cov-type nonrobust", "--groups has no effect"),
        (f"{COX} --text x1 --numeric x1", "both text and numeric"),
        ('fit cohort.csv "Surv(stop, status > 0) ~ x1" --event-words 1', "needs a status column"),
        (f"{COX} --alpha 95", "between 0 and 1"),
        (f"{MAIN} -m 1000000000", "the limit is 10,000"),
        (f"{MAIN} --impute-covariates x3", "not in the formula"),
        (f"{MAIN} --imputer joint", "pass --frailty"),
        (f'{MAIN} --old-ind "prior_time * 86400"', "same unit"),
    ],
)
def test_a_mistake_gets_one_message(run, cohort, line, cause):
    assert cause in run(line).error
    assert [path.name for path in Path().iterdir()] == ["cohort.csv"]


def test_a_journals_table(run, cohort):
    assert run(f"{MAIN} --table table.tex").status == 0
    expected = rs.regression_table(pooled(cohort), exponentiate=True).as_latex()
    assert Path("table.tex").read_text().strip() == expected.strip()


@pytest.mark.parametrize("event", ["outcome != 0", "outcome %in% c(1, 2)", "0 != outcome"])
def test_labels_are_never_compared_with_their_codes(run, cohort, event):
    pytest.importorskip("pyreadstat")
    outcome = pd.Categorical.from_codes(cohort["status"], ["at work", "on leave"])
    cohort[["start", "stop", "x1"]].assign(outcome=outcome).to_stata("labelled.dta")
    line = f'fit labelled.dta "Surv(start, stop, {event}) ~ x1" --format csv'
    assert "--numeric outcome reads the codes" in run(line).error
    assert_same(
        run(f"{line} --numeric outcome"), rs.coxph("Surv(start, stop, status) ~ x1", cohort)
    )


def test_what_is_known_of_the_time_before_entry_is_passed_on(run, cohort):
    last = cohort["stop"] == cohort.groupby("id")["stop"].transform("max")
    cohort["died"] = np.where(last & (cohort["id"] % 5 == 0), "yes", "no")
    cohort["min_prior"] = (cohort["prior_time"] > 0) * 2
    cohort.to_csv("cohort.csv", index=False)
    line = f'fit cohort.csv "{FORMULA} + terminal(died)" --id id --old-ind prior_time --seed 7'
    named = run(f"{line} --min-prior min_prior --since-entry X1 --format csv")
    assert_same(named, pooled(cohort, min_prior="min_prior", since_entry=["x1"]))
    unnamed = run(f"{line} --format json")
    assert "min_prior has episodes on record" in unnamed.err
    assert "rec_ev_ml" in json.loads(unnamed.out)["cautions"][0]


def test_the_likelihood_equals_pythons(run, cohort):
    last = cohort["stop"] == cohort.groupby("id")["stop"].transform("max")
    cohort["died"] = (last & (cohort["id"] % 3 == 0)).astype(int)
    cohort.to_csv("cohort.csv", index=False)
    formula = f"{FORMULA} + terminal(died)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.RecsurvWarning)
        fit = rs.rec_ev_ml(
            formula, cohort, id="id", max_episode=0, baseline="weibull", death_formula="~ x3"
        )
    table = run(
        f'fit cohort.csv "{formula}" --method ml --id id --max-episode 0 --baseline weibull '
        '--death-formula "~ x3" --format csv --table t.md --plot-check check.png'
    ).table
    assert table["term"].tolist() == ["x1", "x2", "death: x3"]
    np.testing.assert_allclose(table["coef"], [*fit.params, *fit.death_params], rtol=1e-6)
    assert "Death" in Path("t.md").read_text(encoding="utf-8")
    assert Path("check.png").exists()


def test_each_method_refuses_the_others_options(run, cohort):
    assert "--seed has no effect with --method ml" in run(f"{MAIN} --method ml").error
    assert "without --method ml" in run(f"{MAIN} --baseline weibull").error


def test_id_alone_is_that_of_coxph(run, cohort):
    assert_same(run(f"{COX} --id id --format csv"), rs.coxph(FORMULA, cohort, id="id"))
    robust = rs.coxph(FORMULA, cohort, groups="id")
    assert_same(run(f"{COX} --id ID --cov-type robust --format csv"), robust)


def test_a_method_for_means_points_to_that_command(run):
    assert "recsurv-sm means --method ghosh-lin" in run(f"{COX} --method ghosh-lin").error


def test_the_likelihood_warns_of_prior_time_that_is_not_named(run, cohort):
    outcome = run(f"{COX} --method ml --id id --max-episode 0 --baseline weibull")
    assert outcome.status == 0 and "The column prior_time says" in outcome.err
