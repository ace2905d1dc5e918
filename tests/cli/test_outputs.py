import json
import os
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import recsurv_sm as rs
from recsurv_sm.cli import fit_outputs

COX = 'fit cohort.csv "Surv(start, stop, status) ~ x1"'
MAIN = f"{COX} --id id --old-ind prior_time --seed 7 -m 2"


def files():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize(
    ("ending", "form", "start"),
    [
        ("txt", "text", "Cox model"),
        ("CSV", "csv", "term,coef,se"),
        ("json", "json", "{"),
        ("md", "markdown", "**Cox"),
        ("tex", "latex", r"\begin"),
        ("html", "html", "<div"),
    ],
)
def test_the_ending_chooses_the_format(run, cohort, ending, form, start):
    shown = run(f"{COX} --format {form}").out
    assert shown.startswith(start)
    assert run(f"{COX} --output out.{ending}").out == ""
    assert Path(f"out.{ending}").read_text() == shown
    run(f"{COX} -o other.txt --format {form}")
    assert Path("other.txt").read_text() == shown


def test_csv_leaves_its_notes_on_standard_error(run, cohort):
    outcome = run('fit cohort.csv "Surv(start, stop, status) ~ x1 + I(2 * x1)" --format csv')
    assert len(outcome.table) == 2
    assert outcome.err.count("aliased") == 1


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_the_imputed_data_and_the_saved_result(run, cohort, ending):
    outcome = run(f"{MAIN} --format csv --imputed-data rows.{ending} --save fit.zip")
    saved, rows = rs.load("fit.zip"), rs.read_table(f"rows.{ending}")
    np.testing.assert_array_equal(saved.params, outcome.table["coef"])
    assert list(rows) == [*cohort, "earlier_episodes_1", "earlier_episodes_2"]
    np.testing.assert_array_equal(rows.iloc[:, -2:], saved.imputed_data.iloc[:, -2:])
    np.testing.assert_allclose(rows["stop"], cohort["stop"], rtol=1e-15)


def test_text_is_never_a_spreadsheet_formula(run, cohort):
    notes = np.resize(["=1+1", "@SUM(A1)", "+x", "-x"], len(cohort))
    cohort.assign(**{"=name": notes, "loss": -1.5}).to_csv("cohort.csv", index=False)
    run(f"{MAIN} --imputed-data rows.csv")
    rows = pd.read_csv("rows.csv")
    assert list(rows["'=name"]) == [f"'{note}" for note in notes]
    assert (rows["loss"] == -1.5).all()
    run(f"{MAIN} --imputed-data rows.xlsx")
    columns = {
        cells[0].value: cells for cells in openpyxl.load_workbook("rows.xlsx").active.columns
    }
    assert [(c.value, c.data_type) for c in columns["=name"]] == [
        (n, "s") for n in ["=name", *notes]
    ]
    assert columns["loss"][1].value == -1.5
    assert run('fit cohort.csv "Surv(stop, status) ~ `=name`" --format csv').out.count("\n'=") == 3


def test_every_plot_is_written(run, cohort):
    names = ["baseline", "schoenfeld", "theta", "imputed", "histories"]
    flags = " ".join(f"--plot-{name} {name}.svg" for name in names)
    outcome = run(f"{MAIN} --frailty --max-episode 2 --plot forest.png {flags}")
    assert outcome.status == 0, outcome.err
    assert Path("forest.png").read_bytes().startswith(b"\x89PNG")
    assert all("</svg>" in Path(f"{name}.svg").read_text() for name in names)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o cohort.csv", "would replace an input"),
        ("--save link.csv", "would replace an input"),
        ("-o a.csv --imputed-data ./a.csv", "would replace the file of --output"),
        ("-o absent/a.csv", "does not exist"),
        ("--save .", "is a folder"),
        ("-o a.odt", "does not say its format"),
        ("-o a.xlsx --format json", "cannot hold"),
        ("--plot a.gif", "must end in .png"),
        ("--imputed-data a.xlsx", '".[excel]"'),
        ("--plot a.png", '".[plot]"'),
    ],
)
def test_outputs_are_checked_before_the_work(run, cohort, monkeypatch, flags, cause):
    os.link("cohort.csv", "link.csv")
    monkeypatch.setattr(rs, "rec_ev_fit", None)
    for extra in ("openpyxl", "matplotlib"):
        monkeypatch.setitem(sys.modules, extra, None)
    assert cause in run(f"{MAIN} {flags}").error
    assert files() == ["cohort.csv", "link.csv"]


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (OSError(28, "No space left"), 2, "error: Cannot write out.csv: No space left.\n"),
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
    ],
)
def test_a_failed_write_leaves_the_old_file(run, cohort, monkeypatch, fault, status, message):
    def write_half(path, data):
        path.write_text("half")
        raise fault

    Path("out.csv").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", write_half)
    outcome = run(f"{COX} -o out.csv")
    assert outcome.status == status and outcome.err.endswith(message)
    assert files() == ["cohort.csv", "out.csv"] and Path("out.csv").read_text() == "old"


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes and file modes")
def test_a_pipe_is_not_replaced_and_a_private_file_stays_private(run, cohort):
    os.mkfifo("pipe.csv")
    reader = os.open("pipe.csv", os.O_RDONLY | os.O_NONBLOCK)
    Path("private.zip").touch(0o600)
    run(f"{COX} -o pipe.csv --save private.zip")
    assert os.read(reader, 9) == b"term,coef" and Path("pipe.csv").is_fifo()
    os.close(reader)
    assert Path("private.zip").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "output",
    [
        *("--plot a.pdf", "--save a.zip", "--table a.tex", "-o a.json"),
        *("--imputed-data a.xlsx", "-o a.xlsx", "--imputed-data a.parquet"),
    ],
)
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_full_disk_gives_one_message(run, cohort, monkeypatch, output):
    resource = pytest.importorskip("resource")
    path, write = output.split()[1], fit_outputs.write

    def with_no_room(*arguments):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            write(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    pytest.importorskip("matplotlib.pyplot")  # which may write its list of fonts
    monkeypatch.setattr(fit_outputs, "write", with_no_room)
    Path(path).write_text("old")
    outcome = run(f"{MAIN} {output}")
    assert outcome.status == 2
    assert outcome.err.partition("error: ")[2] == f"Cannot write {path}: File too large.\n"
    assert files() == [path, "cohort.csv"] and Path(path).read_text() == "old"


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_levels_pass_unchanged_from_one_command_to_the_next(run, ending):
    subjects = pd.DataFrame(
        {
            "id": range(6),
            "exit": 100,
            "=rh": ["+", "-", "unknown"] * 2,
            "region": ["NA", "EU"] * 3,
            "allele": ["Aa", "AA", "aa"] * 2,
        }
    )
    subjects.to_csv("subjects.csv", index=False)
    Path("onsets.csv").write_text("id,onset\n0,100\n")
    reading = "--keep-words NA --text allele"
    run(f"episodes subjects.csv onsets.csv --exit exit {reading} -o rows.{ending}")
    found = rs.read_table(f"rows.{ending}")
    assert found[list(subjects)].to_dict("list") == subjects.to_dict("list")


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_a_lost_order_of_levels_is_reported(run, ending):
    dose = pd.Categorical(["low", "high"], ["low", "high"])
    pd.DataFrame({"id": [1, 2], "exit": 9, "dose": dose}).to_parquet("subjects.parquet")
    Path("onsets.csv").write_text("id,onset\n1,5\n")
    outcome = run(f"episodes subjects.parquet onsets.csv --exit exit -o rows.{ending}")
    if ending == "parquet":
        assert list(rs.read_table("rows.parquet").dose.cat.categories) == ["low", "high"]
    assert ("order of the levels of 'dose'" in outcome.err) == (ending != "parquet")


def test_centres_are_counted_as_clusters(run, cohort):
    cohort.assign(centre=cohort["id"] % 13).to_csv("cohort.csv", index=False)
    assert "Subjects" not in run(f"{COX} --groups centre").out
    facts = json.loads(run(f"{MAIN} --groups centre --format json").out)
    assert (facts["n_subjects"], facts["n_clusters"], facts["n_groups"]) == (150, 13, None)
