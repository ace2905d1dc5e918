import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from recsurv_sm.base.errors import DataError
from recsurv_sm.imputation.pooled.pooling import pool
from recsurv_sm.results.base import LabelledResults
from recsurv_sm.results.table import regression_table


def fit(params, errors, terms=None, **attributes):
    result = LabelledResults(None, pd.Series(params), np.diag(np.square(errors)), terms=terms)
    vars(result).update(_ratio_name="HR", **attributes)
    return result


SMALL = fit({"x": 0.3, "age": -0.18}, [0.1, 0.1], nobs=1200, n_events=410, theta=None)
LARGE = fit(
    {"x": 0.21, "g[T.b]": 0.1, "g[T.c]": np.nan, "prior": 2.6e-5},
    [0.1, 0.1, np.nan, 1e-5],
    {"g": slice(1, 3)},
    nobs=1200,
    theta=0.0,
)
AWKWARD = fit(dict.fromkeys(["a_b", "50%", "<b>", "=1+1", "a|b", "[0, 1)"], -3e-5), [1e-5] * 6)


def rows(table):
    return [re.split(" {2,}", line.strip()) for line in table.as_text().splitlines()]


def terms(table):
    return list(table.to_frame()["term"])


def test_layout():
    assert regression_table({"Small": SMALL, "Large": LARGE}, title="Risk").as_text() == (
        """\
Risk
============================================
                     Small         Large
--------------------------------------------
x                    0.300***      0.210**
                    (0.100)       (0.100)
age                  -0.180*
                    (0.100)
g[T.b]                             0.100
                                  (0.100)
g[T.c]                              n/a

prior                             2.6e-05***
                                 (1.0e-05)
--------------------------------------------
Observations         1,200         1,200
Events                410
Frailty variance                   0.000
============================================
Log hazard ratios, with standard errors in parentheses.
* p<0.1, ** p<0.05, *** p<0.01.
n/a: could not be estimated."""
    )


def test_hazard_ratios():
    table = regression_table(LARGE, exponentiate=True, stars=[0.01, 0.05], alpha=0.1)
    for row in (["x", "1.234*"], ["[1.047, 1.454]"], ["prior", "1.000026**"]):
        assert row in rows(table)
    assert table.notes[0] == "Hazard ratios, with 90% confidence intervals in brackets."
    table = regression_table(LARGE, exponentiate=True, intervals=False, stars=False)
    assert ["(0.123)"] in rows(table)
    assert "*" not in table.as_text()


def test_choosing_terms():
    assert terms(regression_table(LARGE, keep=["prior", "g"])) == ["prior", "g[T.b]", "g[T.c]"]
    assert terms(regression_table(LARGE, drop="g", order=iter(["prior"]))) == ["prior", "x"]
    assert terms(regression_table([SMALL, LARGE], keep="prior")) == ["prior"]


def test_renamed_terms_share_a_row():
    table = regression_table([SMALL, LARGE], rename={"age": "Time", "prior": "Time"})
    assert ["Time", "-0.180*", "2.6e-05***"] in rows(table)


def test_pooled_and_extra_rows():
    fits = [fit({"x": x}, [0.1], n_strata=n, aic=10.0 * n) for x, n in ((0.2, 7), (0.3, 9))]
    fits[1].converged = False
    table = regression_table([pool(fits), fits[0]], extra_rows={"Year effects": [True, False]})
    for row in (["Strata", "7 to 9", "7"], ["Imputations", "2"], ["Year effects", "Yes", "No"]):
        assert row in rows(table)
    assert "Model (1) did not converge." in table.notes
    assert "AIC" not in table.as_text()
    assert ["AIC", "80.0"] in rows(regression_table(pool(fits), statistics="aic"))


def test_statsmodels_results_wrapped_or_not():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.exponential(size=30), "x": rng.normal(size=30), "d": [0, 1] * 15})
    fits = [smf.ols("y ~ x", data).fit(), smf.phreg("y ~ x", data, status="d").fit()]
    table = regression_table(fits, keep="x")
    assert_allclose(
        table.to_frame()[["coef", "lower", "upper"]],
        [[np.asarray(f.params)[-1], *np.asarray(f.conf_int())[-1]] for f in fits],
    )
    assert ["Observations", "30", "30"] in rows(table)
    assert ["Events", "15"] in rows(table)
    assert table.notes[0].startswith("Coefficients")


def test_names_stay_text():
    table = regression_table({"<i>": AWKWARD}, title="<u>", notes="<s>", extra_rows={"@": ["=2"]})
    assert not re.search("<[bius]>", table._repr_html_() + table.as_markdown())
    assert r"a\|b" in table.as_markdown()
    assert r"50\% &" in table.as_latex()
    numbers = pd.read_csv(io.StringIO(table.as_csv()))
    assert numbers.loc[3, ["term", "coef", "'@"]].tolist() == ["'=1+1", -3e-5, "'=2"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("preamble", ["", r"\usepackage{graphicx}"])
def test_latex_compiles(preamble, tmp_path):
    wide = regression_table([AWKWARD, LARGE] * 3, exponentiate=True, title="5% [a]", label="t:a_b")
    wide.save(tmp_path / "wide.tex")
    narrow = regression_table(AWKWARD).as_latex(floating=False)
    (tmp_path / "page.tex").write_text(
        rf"\documentclass{{article}}{preamble}\begin{{document}}\input{{wide}}{narrow}"
        r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")
    assert (b"Overfull" in run.stdout) == (not preamble)


@pytest.mark.parametrize(
    ("ending", "form"),
    [("txt", "text"), ("md", "markdown"), ("TEX", "latex"), ("html", "html"), ("csv", "csv")],
)
def test_save(ending, form, tmp_path):
    table = regression_table(SMALL, rename={"age": "Âge"})
    table.save(tmp_path / f"table.{ending}")
    assert getattr(table, f"as_{form}")() in (tmp_path / f"table.{ending}").read_text("utf-8")


def test_unknown_ending(tmp_path):
    with pytest.raises(DataError, match=r"'\.tex'.*not '\.pdf'"):
        regression_table(SMALL).save(tmp_path / "table.pdf")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"results": []}, "at least one"),
        ({"results": [SMALL, "fit"]}, r"Model \(2\) is a str"),
        ({"keep": ["prier"]}, "keep names 'prier'.*Did you mean 'prior'"),
        ({"rename": {"agee": "Age"}}, "rename names 'agee'"),
        ({"rename": {"g": "Group"}}, "Rename each"),
        ({"rename": {"x": "age"}}, "two coefficients of model"),
        ({"stars": [5]}, "stars must be"),
        ({"decimals": -1}, "decimals must be"),
        ({"alpha": 95}, "alpha must be"),
        ({"statistics": ["r2"]}, "not 'r2'"),
        ({"extra_rows": {"a": "no"}}, "a list of 2"),
        ({"label": "a}"}, "LaTeX label"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(DataError, match=message):
        regression_table(**({"results": [SMALL, LARGE]} | options))


def test_extra_rows_that_name_the_fits_are_read_by_name():
    fits = {"A": SMALL, "B": LARGE}
    extra = {"series": pd.Series({"B": 2, "A": 1}), "dict": {"B": 2}, "plain": pd.Series([1, 2])}
    shown = rows(regression_table(fits, extra_rows=extra))
    assert all(row in shown for row in (["series", "1", "2"], ["dict", "2"], ["plain", "1", "2"]))
    for wrong in (pd.Series({"B": 2, "a": 1}), {1, 2}):
        with pytest.raises(DataError, match="extra_rows"):
            regression_table(fits, extra_rows={"row": wrong})
