"""What only a terminal or a process of its own can show."""

import inspect
import io
import os
import re
import shlex
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

import recsurv_sm as rs
from recsurv_sm.base.errors import warn
from recsurv_sm.cli import main, terminal

ROOT = Path(__file__).parents[2]
COMMANDS = ["demo", "fit", "means", "episodes", "prevalence", "study"]


def python(*arguments, **settings):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    settings = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | settings
    return subprocess.run([sys.executable, *arguments], env=environment, check=False, **settings)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "recsurv_sm", "fit", "--help")
    assert done.returncode == 0 and "--old-ind" in done.stdout
    assert not re.search(r"\| +(numpy|pandas|scipy|numba|statsmodels)$", done.stderr, re.MULTILINE)


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "recsurv_sm", "--help", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")


def test_version_and_no_command(run):
    assert run("--version").out == f"recsurv-sm {rs.__version__}\n"
    assert all(command in run("").out for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_example_is_a_valid_command(run, monkeypatch, command):
    for name in COMMANDS:
        monkeypatch.setattr(f"recsurv_sm.cli.{name}.run", lambda args: None)
    text = run(f"{command} --help").out + (ROOT / "docs" / "command-line.md").read_text()
    examples = re.findall(rf"^ *recsurv-sm ({command}\b.*)", text.replace("\\\n", ""), re.MULTILINE)
    assert len(examples) > 2
    assert [run(example).err for example in examples] == [""] * len(examples)


@pytest.mark.parametrize(
    ("command", "function", "not_options"),
    [
        ("fit", "rec_ev_fit", "formula data cox_options"),
        ("fit", "read_table", "path columns optional others row_numbers"),
        ("episodes", "make_episodes", "subjects episodes return_report"),
        ("prevalence", "prevalence", "data inc_model surv_model env"),
        ("study", "run_study", "population"),
    ],
)
def test_every_argument_has_its_option(run, command, function, not_options):
    names = set(inspect.signature(getattr(rs, function)).parameters) - set(not_options.split())
    flags = set(re.findall(r"--[\w-]+", run(f"{command} --help").out))
    assert {"--" + name.replace("_", "-") for name in names} <= flags


@pytest.mark.parametrize(
    ("form", "written"), [("text", rb"\u0416"), ("csv", "Ж".encode()), ("html", b"&#1046;")]
)
def test_an_output_that_is_not_unicode(cohort, monkeypatch, form, written):
    cohort.assign(arm=cohort["x1"].map({0: "a", 1: "Ж"})).to_csv("cohort.csv", index=False)
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(shlex.split(f'fit cohort.csv "Surv(stop, status) ~ arm" --format {form}')) == 0
    assert written in stream.buffer.getvalue()


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_that_a_library_turns_into_an_error(run, cohort, monkeypatch, number, status):
    def interrupted(*arguments, **options):
        try:
            signal.raise_signal(number)
        except BaseException as stop:
            raise ImportError("initialization failed") from stop

    monkeypatch.setattr(rs, "coxph", interrupted)
    # A job in a shell's background starts with Ctrl-C ignored.
    before = signal.signal(number, signal.default_int_handler)
    outcome = run('fit cohort.csv "Surv(stop, status) ~ x1"')
    assert signal.signal(number, before) is signal.default_int_handler
    assert (outcome.status, outcome.out) == (status, "")


def test_compiling_is_announced_once(capsys):
    double = numba.njit(lambda x: 2 * x)
    with terminal.compile_notice():
        double(1), double(1.0)
    assert capsys.readouterr().err.count("Compiling") == 1
    with terminal.compile_notice():
        double(2)
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_a_full_standard_output_gives_one_message():
    with open("/dev/full", "w") as full:
        done = python("-m", "recsurv_sm", "--help", stdout=full)
    assert done.returncode == 2
    assert done.stderr == "error: Cannot write to standard output: No space left on device.\n"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("fit a b --frailtty", "Did you mean '--frailty'?"),
        ("fit a b --cluster id", "Did you mean '--groups'?"),
        ("fit a b --na.strings x", "Did you mean '--missing-words'?"),
        ("fit a b --impute", "'--imputer' or '--impute-covariates'"),
        ("episodes a b --sheet 2", "'--subjects-sheet' or '--episodes-sheet'"),
        *(
            (f"fit a b {flag}", "That is not supported.")
            for flag in ("--eps", "--verbose", "--n-boot", "--no-pvalues", "-x")
        ),
    ],
)
def test_an_unknown_flag_gets_no_far_fetched_suggestion(run, line, hint):
    assert hint in run(line).error


def test_a_command_in_a_thread_leaves_the_filters_alone(run, monkeypatch):
    filters = warnings.filters

    def command(args):
        warn(f"filters are untouched: {warnings.filters is filters}")

    monkeypatch.setattr("recsurv_sm.cli.demo.run", command)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run, "demo").result().err == "warning: filters are untouched: True\n"
