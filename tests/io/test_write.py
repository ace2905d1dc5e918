"""What the package writes, it reads back unchanged."""

import io

import numpy as np
import pandas as pd
import pytest

from recsurv_sm import DataError, RecsurvWarning, read_table
from recsurv_sm.base.errors import collect_warnings
from recsurv_sm.io import write
from recsurv_sm.io.formats import long_text
from recsurv_sm.results.render.markup import safe_csv

pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

WRITERS = {
    "csv": lambda frame: write.as_delimited(frame).encode(),
    "tsv": lambda frame: write.as_delimited(frame, "\t").encode(),
    "xlsx": write.as_workbook,
    "parquet": write.as_parquet,
}
WORDS = [
    ["+", "-", "=1+1", "@home", "-ve", "+1", "-1", "'+", "''=", "+'", "'", "'t Zand", "'-1"],
    ["NA", "null", ".", "?", "#N/A", "#REF!", "NaN", "Na", "None"],
    ["1", "2", "007", "1.10", "1.1", "1,234", "1,5", "1e5", "(1)", "2-", "inf", "70 kg", "5%"],
    ["yes", "no", "TRUE", "false", "Y"],
    ["Male", "male", "MALE", "Varón", "Ж", "日本"],
    ["2020-01-31", "03/04/2020", "31JAN20", "43861"],
    ["Total", "mean", "Subtotal", "SD", "# note", "Source: a b c", "x"],
    ['"', '5" disc', 'a \\"b', "a,b", "a;b;c", "a|b", "_x000D_", "_x005F_", "a\x01b", "<html>"],
]
NAMES = [
    *("id", "status", "smoking_status", "x", "X", "a b", "a,b", "a;b;c", '"q"', "=name", "'=name"),
    *("-", "2019", "2020-01-31", "NA", "año", "Total", "sep=;", "<table>", "(kg)", "# n"),
]
FLOATS = [0.1 + 0.2, 1.234, 219.0, -1.5, 1e-300, 1.7e308, 2.0**53 + 2, 1e15, np.inf, -np.inf]
INTEGERS = [0, 1, -7, 20200131, 10**15, 2**53 + 1, 2**63 - 1]
DATES = ["2020-01-31", "9999-12-31", "1899-12-31", "1900-02-28", "2020-03-04T10:30:05.000001"]


def awkward_table(rng):
    n = int(rng.integers(1, 7))
    kinds = [*WORDS, *WORDS, FLOATS, FLOATS, INTEGERS, DATES, [True, False], ["2020-01-01T10:30"]]
    columns = {"start": np.arange(n), "stop": rng.normal(size=n)}
    for name in rng.choice(NAMES, rng.integers(1, 5), replace=False).tolist():
        values = kinds[rng.integers(len(kinds))]
        column = pd.Series([values[i] for i in rng.integers(len(values), size=n)])
        if values is DATES or len(values) == 1:
            column = pd.Series(np.array(column.tolist(), "datetime64[us]"))
        if values is not INTEGERS and rng.random() < 0.4:
            column = column.mask(rng.random(n) < 0.4)
        columns[name] = column
    return pd.DataFrame(columns).iloc[:, rng.permutation(len(columns))]


def cells(frame):
    return [(name, [None if pd.isna(v) else v for v in column]) for name, column in frame.items()]


def read_back(frame, form, **options):
    return read_table(io.BytesIO(WRITERS[form](frame)), **options)


@pytest.mark.parametrize("form", WRITERS)
def test_awkward_tables_come_back_unchanged(form, monkeypatch, n_tables=30, seed=1):
    rng = np.random.default_rng([seed, list(WRITERS).index(form)])
    for trial in range(n_tables):
        monkeypatch.setattr(long_text, "LONG_FILE", 1 if trial % 2 else 2000)
        frame = awkward_table(rng)
        data = WRITERS[form](frame)
        with collect_warnings() as notes:
            assert cells(read_table(io.BytesIO(data))) == cells(frame), data
        assert all(str(note).startswith("Kept") for note in notes)


def test_other_programs_see_the_same_cells_with_or_without_marks():
    plain = pd.DataFrame({"id": [1, 2], "x": [0.5, np.nan], "region": ["EU", "AF"]})
    assert write.as_delimited(plain) == "id,x,region\n1,0.5,EU\n2,,AF\n"
    marked = write.as_delimited(plain.assign(region=["EU", "NA"]))
    assert marked == 'id,"x","region"\n1,0.5,"EU"\n2,,"NA"\n'
    edited = marked + "3,1.5,NA\n"
    assert list(read_table(io.StringIO(edited)).region.isna()) == [False, True, True]


@pytest.mark.parametrize("form", WRITERS)
def test_options_still_apply_to_written_text(form):
    frame = pd.DataFrame({"id": [1, 2], "dose": ["1", "2"], "ill": ["no", "yes"], "g": ["NA", "?"]})
    found = read_back(frame, form, numeric="dose", status="ill", missing_words="?")
    assert cells(found)[1:] == [("dose", [1, 2]), ("ill", [0, 1]), ("g", ["NA", None])]


@pytest.mark.parametrize("form", WRITERS)
def test_a_measurement_written_as_text_does_not_pass_for_categories(form):
    ages = [str(age) for age in range(40, 60)]
    frame = pd.DataFrame({"id": range(21), "age": [*ages, "lost"]})
    with pytest.raises(DataError, match="should hold numbers, but has 'lost'"):
        read_back(frame, form, columns="age")
    assert read_back(frame, form, missing_words="lost").age.max() == 59
    with pytest.warns(RecsurvWarning, match="Kept 'age' as text"):
        assert cells(read_back(frame, form)) == cells(frame)
    with pytest.warns(RecsurvWarning, match="written as text.*numeric='age'"):
        read_back(frame[:-1], form)


def test_what_a_format_cannot_hold_is_reported():
    frame = pd.DataFrame({"id": [1], "k": [1], "note": ["x" * 140_000]})
    with pytest.raises(DataError, match="32,767 characters"):
        write.as_workbook(frame)
    with pytest.warns(RecsurvWarning, match="will not be read back"):
        write.as_delimited(frame)


def test_a_table_of_results_comes_back():
    frame = pd.DataFrame({"model": "(1)", "term": ["+", "'+", "mean"], "=coef": [-1.5, 2.5, 3.5]})
    assert cells(read_table(io.StringIO(safe_csv(frame, index=False)))) == cells(frame)
