import csv
import io
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest

from recsurv_sm.results.render.markup import escape_latex, escape_markdown, safe_csv
from recsurv_sm.results.render.numbers import format_estimate, format_number, format_pvalue
from recsurv_sm.results.render.summary import build_summary

NAMES = ["a_b", "50%", "<b>", "=1+1", "a|b", "[0, 5)", "*x*", "$a$ & #{1}", "x^2 ~ \\z", "≥ θ λ Ω"]


@pytest.fixture
def summary():
    frame = pd.DataFrame({"coef": -1.5, "n_%": 1200, "level": NAMES}, index=NAMES)
    return build_summary("<i>_", [(name, name) for name in NAMES], [("<u>%", frame)], NAMES)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.27712, "0.2771"),
        (-0.001234, "-0.00123"),
        (2.6e-5, "2.60e-05"),
        (0.0099999, "0.0100"),
        (-0.0, "0.0000"),
        (3e12, "3.00e+12"),
        (-np.inf, "-inf"),
        (np.nan, "NaN"),
    ],
)
def test_format_number(value, text):
    assert format_number(value) == text


def test_digits_follow_the_uncertainty():
    assert format_number(0.9999741, 3, margin=2e-5) == "0.999974"
    assert format_estimate(-4e-5, 0.03) == "0.000"
    assert format_estimate(0.001234, 0.0003) == "0.00123"
    assert format_estimate(2.6e-5, 1e-5) == "2.6e-05"
    assert [format_pvalue(p) for p in (0.0, 0.04996)] == ["<0.0001", "0.0500"]


def test_text(summary):
    assert re.search(r"a_b +-1.5000 +1,200 +a_b", str(summary))
    assert summary.tables[1].data[1] == ["a_b", "-1.5000", "1,200", "a_b"]


def test_html_shows_names_as_they_are(summary):
    page = summary._repr_html_()
    assert not re.search("<[biu]>", page)
    assert [unescape(cell) for cell in re.findall("<tr><th[^>]*>(.+?)</th><td", page)] == NAMES * 2


def test_markdown_rows_keep_their_cells(summary):
    rows = [line for line in summary.as_markdown().splitlines() if "-1.5000" in line]
    assert [len(re.split(r"(?<!\\)\|", row)) for row in rows] == [6] * len(NAMES)
    assert escape_markdown("a_b*<b>\n") == r"a\_b\*&lt;b&gt; "


def test_latex_escapes():
    assert escape_latex("a_b 50% <b>") == r"a\_b 50\% \textless{}b\textgreater{}"
    assert escape_latex("[1--2 ≥ λ") == r"{}[1-{}-2 $\geq$ $\lambda$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages(summary, tmp_path):
    page = rf"\documentclass{{article}}\begin{{document}}{summary.as_latex()}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")


def test_summary_csv(summary):
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert ["'=1+1", "-1.5", "1200", "'=1+1"] in rows
    assert not any(cell.startswith("=") for row in rows for cell in row)


def test_safe_csv_guards_text_and_keeps_numbers():
    frame = pd.DataFrame(
        {
            "@a": ["-x", " =1", "a\rb", None],
            "b": [-0.1 - 0.2, -1e-20, np.nan, 1],
            "c": pd.array([-1, None, 2**60 + 1, 0], dtype="Int64"),
        },
        index=pd.Index(["+1+1", "-2", 'a,"b"', "d"], name="=i"),
    )
    assert list(csv.reader(io.StringIO(safe_csv(frame), newline=""))) == [
        ["'=i", "'@a", "b", "c"],
        ["'+1+1", "'-x", "-0.30000000000000004", "-1"],
        ["-2", "' =1", "-1e-20", ""],
        ['a,"b"', "a\rb", "", str(2**60 + 1)],
        ["d", "", "1.0", "0"],
    ]


def test_safe_csv_is_pandas_csv_for_harmless_tables():
    frame = pd.DataFrame({"a": [1, 2], "b": ["x", "y"], "c": [0.5, -2.0], "d": [True, False]})
    for table, index in ((frame, False), (frame, True), (frame.set_index(["a", "b"]), True)):
        assert safe_csv(table, index=index) == table.to_csv(index=index, lineterminator="\n")
