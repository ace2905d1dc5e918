from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.base.errors import DataError, RecsurvWarning
from recsurv_sm.formula import as_frame, make_groups

FORMULA = "x + xm + g * b + gm + factor(k) + I(h == 'yes') + strata(h, C) + frailty(class)"
TEXT = ["g", "gm", "h", "class"]


def arrow_backed(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def arrow_table(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data)


def arrow_dictionaries(data):
    table = arrow_table(data.astype(dict.fromkeys(TEXT, "category")))
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def polars_table(data):
    return pytest.importorskip("polars").from_arrow(arrow_table(data))


def polars_categoricals(data):
    polars = pytest.importorskip("polars")
    return polars_table(data).with_columns(polars.col(TEXT).cast(polars.Categorical))


FORMS = {
    "nullable": lambda data: data.convert_dtypes(),
    "object": lambda data: data.astype(object),
    "string": lambda data: data.astype(dict.fromkeys(TEXT, "string")),
    "categorical": lambda data: data.astype(dict.fromkeys([*TEXT, "k", "C", "b"], "category")),
    "small integers": lambda data: data.astype({"k": "int8", "C": "uint8", "time": "uint16"}),
    "floats": lambda data: data.astype({"k": float, "C": float, "status": float}),
    "decimals": lambda data: data.assign(x=[Decimal(str(x)) for x in data["x"]]),
    "sparse": lambda data: data.astype({"x": pd.SparseDtype(float), "k": pd.SparseDtype(int)}),
    "duplicate index": lambda data: data.set_axis([7, 7, 3] * 24),
    "multi-index": lambda data: data.set_index(["id", "age"]),
    "dict": lambda data: data.to_dict("list"),
    "records": lambda data: data.to_records(),
    "arrow-backed": arrow_backed,
    "arrow dictionaries": arrow_dictionaries,
    "arrow": arrow_table,
    "polars": polars_table,
    "lazy polars": lambda data: polars_table(data).lazy(),
    "polars categoricals": polars_categoricals,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_one_design(form, data, cox):
    table = FORMS[form](data)
    with pytest.warns(RecsurvWarning, match="rows were dropped"):
        expected, design = cox(FORMULA), cox(FORMULA, table)
    assert design.spec.column_names == expected.spec.column_names
    assert_array_equal(design.exog, expected.exog)
    assert_array_equal(design.rows, expected.rows)
    assert_array_equal(design.response.stop, expected.response.stop)
    assert_array_equal(design.response.status, expected.response.status)
    frailties = (design.penalised[0].groups, expected.penalised[0].groups)
    for groups, known in [(design.strata, expected.strata), frailties]:
        assert_array_equal(groups.codes, known.codes)
        assert list(groups.labels) == list(known.labels)
    assert_array_equal(expected.spec.encode(table, strata=False).exog[expected.rows], expected.exog)


@pytest.mark.parametrize("convert", [lambda data: data, arrow_backed, arrow_table, polars_table])
@pytest.mark.parametrize("as_objects", [False, True])
def test_dates_subtract_to_days(convert, as_objects, data, cox):
    entry = pd.to_datetime(data["entry"])
    span = pd.to_timedelta(data["time"], unit="D")
    dates = {"entry": entry, "exit": entry + span}
    if as_objects:
        dates = {name: column.dt.date for name, column in dates.items()}
    table = convert(data.assign(**dates, span=span))
    design = cox("Surv(exit - entry, status) ~ span + I(entry >= '2020-02-01')", table)
    assert_array_equal(design.response.stop, data["time"])
    assert_array_equal(design.exog, np.c_[data["time"], entry >= "2020-02-01"])


def test_a_categorical_keeps_its_order_and_loses_unused_levels(data, cox):
    data["g"] = pd.Categorical(data["g"], ["unused", "c", "a", "b"], ordered=True)
    assert cox("g + I(g > 'c')").spec.column_names == ("g[T.a]", "g[T.b]", "I(g > 'c')[T.True]")


def test_a_polars_enum_keeps_its_order(data, cox):
    polars = pytest.importorskip("polars")
    table = polars_table(data).with_columns(polars.col("g").cast(polars.Enum(["c", "a", "b"])))
    assert cox("g", table).spec.column_names == ("g[T.a]", "g[T.b]")


def test_many_levels_in_small_codes_do_not_overflow(cox):
    a, b = np.divmod(np.arange(4_000) % 400, 20)
    table = pd.DataFrame({"time": 1.0, "status": 1, "a": a, "b": b}).astype(
        {"a": "category", "b": "category"}
    )
    design = cox("a:b + strata(a, b)", table)
    assert_array_equal(design.exog, np.eye(400)[a + 20 * b])
    assert_array_equal(design.strata.codes, 20 * a + b)


def test_large_ids_stay_apart(data, cox):
    data["id"] += 2**60
    design = cox("x + cluster(id) + strata(id)")
    assert len(design.cluster.labels) == len(design.strata.labels) == 18


def test_the_design_shares_no_memory_with_the_data(data, cox):
    data = data.astype({"time": float, "status": float})
    before = data.copy()
    design = cox("x + offset(z)", data, extras={"weights": "lambda"})
    response = design.response
    for array in (design.exog, design.offset, design.extras["weights"], *vars(response).values()):
        if array is not None:
            array[...] = -1
    pd.testing.assert_frame_equal(data, before)


def test_a_series_must_have_the_index_of_the_data(data, cox):
    assert_allclose(cox("x", extras={"weights": data["z"]}).extras["weights"], data["z"])
    with pytest.raises(DataError, match="index of weights differs"):
        cox("x", extras={"weights": data["z"][::-1]})
    with pytest.raises(DataError, match="weights has 3 values"):
        cox("x", extras={"weights": [1, 2, 3]})


def test_unusable_tables_are_refused(data, cox):
    with pytest.raises(DataError, match="use read_table"):
        as_frame("cohort.csv")
    with pytest.raises(DataError, match="no rows"):
        cox("x", data[:0])
    with pytest.raises(DataError, match="2 columns named 'x'"):
        cox("x", data.rename(columns={"z": "x"}))
    with pytest.raises(DataError, match="reset_index"):
        cox("x + cluster(id)", data.set_index("id"))


def test_groups_are_sorted_and_complete():
    groups = make_groups("id", ["b", "a", "b"])
    assert (list(groups.codes), list(groups.labels)) == ([1, 0, 1], ["a", "b"])
    with pytest.raises(DataError, match="id is missing in row 1"):
        make_groups("id", pd.Categorical(["b", None]))
