"""What a table says of its fits, and the same table in Word and Excel."""

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import recsurv_sm as rs
from recsurv_sm.results.base import LabelledResults
from recsurv_sm.results.description import Description


def fit(name="x", **described):
    class Fit(LabelledResults):
        description = Description(**described)

    return Fit(None, pd.Series({name: 0.5, "Intercept": 2.0}), np.diag([0.04, 0.01]))


def rows(table):
    lines = (line.split("|")[1:-1] for line in table.as_markdown().splitlines() if "|" in line)
    return {cells[0].strip(): [cell.strip() for cell in cells[1:]] for cells in lines}


def test_what_the_fits_share_is_said_once():
    one = fit(ratio="time", clusters={"state": 50, "year": 12}, correction="G/(G-1)")
    table = rs.regression_table([one, one], exponentiate=True, stars=False)
    assert table.notes == [
        "Time ratios, with 95% confidence intervals in brackets.",
        "Exponentiated, but not such a ratio: Intercept.",
        "Standard errors are clustered by state and year.",
        "The clustered covariance has the small-sample factor G/(G-1).",
    ]
    assert rows(table)["Clusters"] == ["50 and 12"] * 2


def test_what_differs_has_a_row():
    first = fit(ratio="hazard", errors="model-based", absorbed=("state", "year"))
    second = fit(ratio="mean", clusters={"id": 90}, rows={"Imputer": "cmp"})
    found = rows(rs.regression_table([first, second], statistics=[]))
    assert found["Ratio of"] == ["Hazards", "Means"]
    assert found["Standard errors"] == ["Model-based", "Clustered by id"]
    assert found["Absorbed effects"] == ["state, year", "None"]
    assert found["Imputer"] == ["", "cmp"]


def test_each_random_term_has_a_row():
    nested = fit()
    nested.variances = pd.Series({"center/id": 0.5, "center": 0.25})
    found = rows(rs.regression_table([fit(), nested]))
    assert found["Variance of center/id"] == ["", "0.500"]
    assert found["Variance of center"] == ["", "0.250"]


def test_statsmodels_clusters_are_read():
    data = pd.DataFrame({"y": np.sin(range(60)), "x": range(60), "firm": np.arange(60) % 20})
    ols = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data["firm"]})
    table = rs.regression_table(ols)
    assert "Standard errors are clustered by firm." in table.notes
    assert rows(table)["Clusters"] == ["20"]


def test_cautions_name_their_models_and_reach_the_summary():
    doubtful = fit(cautions=("It is biased.",))
    table = rs.regression_table({"A": doubtful, "B": fit(), "C": doubtful})
    assert table.notes[-1] == "Models A and C: It is biased."
    assert doubtful.summary().notes == ["It is biased."]


def test_a_comparison_keeps_its_rows_beside_the_users():
    class Compared(dict):
        table_notes = "Own."

    compared = Compared(A=fit(), B=fit())
    compared.table_rows = {"Frailty": [True, False]}
    table = rs.regression_table(compared, extra_rows={"Mine": [1, 2]}, notes="Mine.")
    assert (rows(table)["Frailty"], rows(table)["Mine"]) == (["Yes", "No"], ["1", "2"])
    assert table.notes[-2:] == ["Own.", "Mine."]


@pytest.fixture
def table():
    return rs.regression_table(fit("=1+1\x00<b>"), pvalues=True, title="Title")


PRINTED = [
    ["", "(1)"],
    ["=1+1 <b>", "0.500**"],
    ["", "(0.200)"],
    ["", "p=0.012"],
    ["Intercept", "2.000***"],
    ["", "(0.100)"],
    ["", "p<0.001"],
]


def test_word(table, tmp_path):
    table.save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    assert [[c.text.strip() for c in row.cells] for row in document.tables[0].rows] == PRINTED
    assert [paragraph.text for paragraph in document.paragraphs] == ["Title", *table.notes]


def test_excel_has_text_that_cannot_run_and_unrounded_numbers(table, tmp_path):
    table.save(tmp_path / "table.xlsx")
    workbook = openpyxl.load_workbook(tmp_path / "table.xlsx")
    printed = [[cell or "" for cell in row] for row in workbook["Table"].values]
    assert printed == [["Title", ""], *PRINTED, *([note, ""] for note in table.notes)]
    assert all(cell.data_type != "f" for sheet in workbook for row in sheet.rows for cell in row)
    numbers = pd.read_excel(tmp_path / "table.xlsx", "Numbers")
    assert numbers["pvalue"].tolist() == pytest.approx(table.to_frame()["pvalue"], rel=1e-14)


def test_a_summary_is_saved_too(tmp_path):
    summary = fit().summary()
    summary.save(tmp_path / "summary.docx")
    summary.save(tmp_path / "summary.xlsx")
    assert docx.Document(tmp_path / "summary.docx").tables[0].cell(1, 1).text == "0.5000"
    assert pd.read_excel(tmp_path / "summary.xlsx", "Numbers")["se"].tolist() == [0.2, 0.1]
