import json
import os
import runpy
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from recsurv_sm import DataError, Population, RecsurvWarning, populations
from recsurv_sm.simulation import Method, load_study

FIXTURE = Path(__file__).parent / "frozen" / "study_version_1.jsonl"


def test_workers_do_not_change_the_answer(study):
    serial = study().estimates
    assert serial["coef"].nunique() == 18
    assert_frame_equal(study(n_jobs=2).estimates, serial, check_exact=True)


def test_a_larger_grid_contains_the_smaller(study, rate_ratios):
    small = study().estimates
    large = study(
        population=[1, populations[3]],
        methods=[Method(rate_ratios, name="other"), rate_ratios],
        share_prior=[1.0, 0.5, 0.1],
        follow_up=1825,
        replicates=4,
    ).estimates
    assert len(large) == 2 * 2 * 3 * 4 * 3
    assert len(small.merge(large.drop(columns="theta"))) == len(small)
    assert not study(seed=2).estimates["coef"].isin(small["coef"]).any()


def test_a_file_is_extended_with_only_what_it_lacks(study, rate_ratios, tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def counted(cohort, seed):
        calls.append(seed)
        cohort["x1"] = 1 - cohort["x1"]
        return rate_ratios(cohort, seed)

    study(methods=[counted], path=path)
    before = path.read_bytes()
    extended = study(methods=[counted, rate_ratios], replicates=4, path=path, seed=None)
    assert len(calls) == len(set(calls)) == 8
    assert path.read_bytes().startswith(before)
    whole = study(methods=[counted, rate_ratios], replicates=4).estimates
    assert_frame_equal(extended.estimates, whole, check_exact=True)
    assert_frame_equal(load_study(path).estimates, whole, check_exact=True)
    assert_frame_equal(study(path=path).estimates, study().estimates, check_exact=True)


@pytest.mark.parametrize("seed", [None, np.random.default_rng(1)])
def test_a_study_keeps_the_seed_that_repeats_it(study, seed):
    first = study(seed=seed, replicates=1)
    assert_frame_equal(study(seed=first.seed, replicates=1).estimates, first.estimates)


def test_the_fit_with_true_counts_has_the_methods_cox_options(study):
    method = Method("cmp", frailty=False, options={"weights": "frailty", "cov_type": "HC0"})
    results = study(methods=[method], share_prior=0, frailty_variance=1, paired=True, replicates=2)
    row = results.summary_frame().iloc[0]  # With nothing to impute, the two fits are one.
    assert (row["difference"], row["length_ratio"]) == pytest.approx((0, 1))


def test_two_functions_of_one_name_are_not_taken_for_one(study, rate_ratios):
    def having(columns):
        return lambda cohort, seed: rate_ratios(cohort[cohort[columns].any(axis=1)], seed)

    with pytest.raises(DataError, match="Two methods are named"):
        study(methods=[having(["x1", "x2"]), having(["x2", "x3"])])


def test_a_file_cut_anywhere_resumes_to_the_same_bytes(study, tmp_path):
    path = tmp_path / "study.jsonl"
    study(path=path, replicates=1)
    whole = path.read_bytes()
    ends = [i for i, byte in enumerate(whole) if byte == ord("\n")]
    for cut in [0, 5, *ends, *(end + 1 for end in ends), *(end - 9 for end in ends)]:
        path.write_bytes(whole[:cut])
        study(path=path, replicates=1)
        assert path.read_bytes() == whole


SCRIPT = """
import sys
from statsmodels.regression.linear_model import OLS
import recsurv_sm as rs

calls, stuck_at = [], []

def fit(cohort):
    calls.append(1)
    if len(calls) in stuck_at:
        print("stuck", flush=True)
        sys.stdin.read()
    return OLS(cohort["stop"], cohort[["x1", "x2", "x3"]]).fit()

def run(path):
    return rs.run_study(1, [fit], n=50, replicates=2, paired=False, seed=1, path=path)

if __name__ == "__main__":
    stuck_at.append(6)
    run(sys.argv[1])
"""


def test_a_killed_study_resumes_where_it_was(tmp_path, monkeypatch):
    script, path = tmp_path / "script.py", tmp_path / "study.jsonl"
    script.write_text(SCRIPT)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, script, path], **pipes) as process:
        said = process.stdout.readline()
        process.kill()
        process.wait()
    assert said == "stuck\n" and len(load_study(path).fits) == 5
    again = runpy.run_path(str(script), run_name="again")
    again["run"](path)
    assert len(again["calls"]) == 3
    again["run"](tmp_path / "whole.jsonl")
    assert path.read_bytes() == (tmp_path / "whole.jsonl").read_bytes()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 2}, "has seed 1, not 2"),
        ({"alpha": 0.1}, "has alpha 0.05, not 0.1"),
        ({"population": populations[3].replace(max_episodes=9)}, "'3' .* has max_episodes None"),
        ({"methods": {"rate_ratios": lambda cohort: None}}, "method 'rate_ratios' .* has model"),
    ],
)
def test_other_settings_are_refused_and_leave_the_file_alone(study, tmp_path, changes, message):
    path = tmp_path / "study.jsonl"
    study(path=path, replicates=1)
    before = path.read_bytes()
    with pytest.raises(DataError, match=message):
        study(path=path, **changes)
    assert path.read_bytes() == before


def test_cohorts_that_come_out_differently_are_not_paired(study, rate_ratios, tmp_path):
    path = tmp_path / "study.jsonl"
    study(path=path, replicates=1)
    path.write_text(path.read_text().replace('"size": [', '"size": [1'))
    with pytest.raises(DataError, match="cannot be drawn again"):
        study(path=path, methods={"other": rate_ratios})


@pytest.mark.parametrize("content", [b"id,time\n1,2\n", b"no newline", b"\xff\x00", b'{"a": 1}\n'])
def test_another_kind_of_file_is_never_overwritten(study, tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content)
    with pytest.raises(DataError, match="not a study file"):
        study(path=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2 of the study format"),
        ('"replicate": 1,', '"replicate": 1', r"Line \d+ of .* is damaged"),
        ('"se": [', '"se": [1, ', "is not whole"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, old, new, message):
    path = tmp_path / "study.jsonl"
    path.write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(DataError, match=message):
        load_study(path)


def test_version_1_of_the_format_stays_readable():
    results = load_study(FIXTURE)
    lines = [json.loads(line) for line in FIXTURE.read_text().splitlines()]
    stored = [line["fits"]["cmp"]["coef"][2] for line in lines if "fits" in line]
    row = results.summary_frame().set_index(["method", "term"]).loc["cmp", "x3"]
    assert (results.seed, row["n_cohorts"], row["n_paired"], row["truth"]) == (1, 3, 3, 0.75)
    assert row["coef"] == pytest.approx(sum(stored) / 3)


@pytest.mark.skipif(sys.platform == "win32", reason="there are no advisory locks")
def test_two_studies_cannot_write_one_file(study, tmp_path):
    path = tmp_path / "study.jsonl"
    with pytest.warns(RecsurvWarning, match="Another study is writing"):
        study(methods=[lambda cohort: study(path=path)], path=path, replicates=1)


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_failures_and_warnings_are_counted_with_their_reasons(study, rate_ratios, backend):
    method = partial(rate_ratios, fragile=True)
    with pytest.warns(RecsurvWarning, match="of 20 fits failed") as caught:
        filters = list(warnings.filters)
        with joblib.parallel_config(backend, n_jobs=2):
            results = study(methods=[method], share_prior=1, replicates=20)
        assert warnings.filters == filters
    assert len(caught) == 1
    remainders = (results.fits["n_rows"] % 3).value_counts()
    row = results.summary_frame().iloc[0]
    assert (row["n_cohorts"], row["n_failed"], row["n_warned"]) == (20, *remainders[[0, 1]])
    problems = results.problems().set_index("kind")
    assert problems["count"].to_dict() == {"failed": remainders[0], "warned": remainders[1]}
    assert problems["reason"]["failed"].startswith("ArithmeticError: cannot manage")
    assert "rows are awkward" in " ".join(results.summary().notes)


def test_failed_fits_are_kept_unless_a_retry_is_asked_for(study, rate_ratios, tmp_path):
    path, missing = tmp_path / "study.jsonl", ["x2"]

    def method(cohort, seed):
        result = rate_ratios(cohort, seed)
        result.params[missing] = float("nan")
        return result

    for _ in range(2):
        with pytest.warns(RecsurvWarning, match="6 of 6 fits failed.*no finite estimate.*x2"):
            failed = study(methods=[method], path=path)
        missing.clear()
    assert "Fits of method that failed (6)" in str(failed.summary())
    study(methods=[method], path=path, retry_failed=True)
    assert not load_study(path).fits["failed"].any()


def test_the_progress_bar_goes_to_standard_error(study, capsys):
    study(progress=True)
    out, err = capsys.readouterr()
    assert not out and "6/6" in err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": ["histroy"]}, "Did you mean 'history'"),
        ({"methods": ["cmp:gaps"]}, "Cannot read 'gaps'"),
        ({"methods": ["joint:no_frailty"]}, "needs frailty=True"),
        ({"methods": ["CHFM.strata:max_episode=2"]}, "no max_episode"),
        ({"methods": [pd.Series]}, "not its class"),
        ({"methods": [lambda cohort: 1, lambda cohort: 2]}, "Two methods are named"),
        ({"methods": []}, "methods is empty"),
        ({"population": [3, populations[3].replace(max_episodes=2)]}, "Two populations"),
        ({"population": Population(("weibull", 7, 1))}, "no effects"),
        ({"share_prior": [0.5, 2]}, "share_prior"),
        ({"replicates": 0}, "replicates"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_a_bad_study_is_refused_before_it_starts(study, tmp_path, changes, message):
    with pytest.raises(DataError, match=message):
        study(path=tmp_path / "study.jsonl", **changes)
    assert not list(tmp_path.iterdir())


def test_a_study_file_that_cannot_be_written_gives_one_message(study, tmp_path, monkeypatch):
    expected = study().estimates
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # The limit would cut that short too.
    with pytest.raises(OSError, match=r"^Cannot write .*: (Is a directory|Permission denied)"):
        study(path=tmp_path)
    resource, path = pytest.importorskip("resource"), tmp_path / "study.jsonl"
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2500, limits[1]))
    try:
        with pytest.raises(OSError, match=r"^Cannot write .*study.jsonl: File too large"):
            study(path=path, progress=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert study(path=path).estimates.equals(expected)
