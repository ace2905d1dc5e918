from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.base.errors import DataError, RecsurvWarning
from recsurv_sm.formula import DesignSpec


def arrow(values, arrow_type=None):
    pyarrow = pytest.importorskip("pyarrow")
    return pd.arrays.ArrowExtensionArray(pyarrow.array(values, arrow_type))


def nulls_in_dictionary(values):
    cells = pytest.importorskip("pyarrow").array(values, from_pandas=True)
    return pd.arrays.ArrowExtensionArray(cells.dictionary_encode(null_encoding="encode"))


HIDDEN_GAPS = {
    "sparse": lambda x: pd.arrays.SparseArray(x, dtype=pd.SparseDtype(int, np.nan)),
    "unmasked NaN": lambda x: pd.arrays.FloatingArray(x, np.zeros(len(x), dtype=bool)),
    "Arrow NaN": arrow,
    "Arrow dictionary": nulls_in_dictionary,
    "big-endian": lambda x: x.astype(">f8"),
}


@pytest.mark.parametrize("form", HIDDEN_GAPS)
@pytest.mark.parametrize("right", ["v", "x + cluster(v)"])
def test_every_kind_of_gap_is_missing(form, right, data, cox):
    values = np.where(data.index == 3, np.nan, data["k"])
    with pytest.warns(RecsurvWarning, match=r"missing values in v \(row 3\)"):
        design = cox(right, data.assign(v=HIDDEN_GAPS[form](values)))
    found = design.exog[:, 0] if right == "v" else design.cluster.labels[design.cluster.codes]
    assert_array_equal(found, np.delete(values, 3))


LONG_IDS = {
    "nullable": lambda table: pd.DataFrame(table).assign(id=pd.array(table["id"], "Int64")),
    "objects": lambda table: pd.DataFrame(table, dtype=object),
    "decimals": lambda table: table | {"id": [i and Decimal(i) for i in table["id"]]},
    "dict": lambda table: table,
    "arrow": lambda table: pytest.importorskip("pyarrow").table(table),
    "polars": lambda table: pytest.importorskip("polars").DataFrame(table),
}


@pytest.mark.parametrize("form", LONG_IDS)
def test_long_ids_stay_apart_when_one_is_missing(form, data, cox):
    table = data[["time", "status", "x"]].to_dict("list")
    table = LONG_IDS[form](table | {"id": [None, *(2**60 + i for i in data["id"][1:])]})
    with pytest.warns(RecsurvWarning, match="missing values in id"):
        design = cox("x + strata(id) + cluster(id)", table)
    for groups in (design.strata, design.cluster):
        assert_array_equal(groups.codes, data["id"][1:] - 1)
    assert design.spec.encode({"x": 0, "id": 2**60 + 5}).strata == 4


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "Int8", "UInt8", "Sparse[int8]"])
def test_small_integers_do_not_wrap_in_the_callers_functions(dtype, data, cox):
    table = data.astype({"age": dtype, "k": dtype})
    design = cox(
        "square(age) + np.subtract(k, age) + np.sinh(k)", table, env={"square": lambda x: x * x}
    )
    assert_allclose(
        design.exog, np.c_[data["age"] ** 2, data["k"] - data["age"], np.sinh(data["k"])]
    )


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_single_precision_meets_cut_offs_as_it_prints(dtype, data, cox):
    data["v"] = data["C"] / 10
    table = data.astype({"v": dtype})
    right = (
        "I(v > 0.1) + I(0.3 == v) + I(v %in% c(0.1, 0.2)) + cut(v, c(0, 0.1, 0.3, 1))"
        " + findInterval(v, 0.3, left.open = TRUE) + factor(v) + factor(v, levels = known)"
    )
    expected = cox(right, env={"known": np.unique(data["v"])[::-1]})
    design = cox(right, table, env={"known": np.unique(data["v"])[::-1].astype("float32")})
    assert design.spec.column_names == expected.spec.column_names
    assert_array_equal(design.exog, expected.exog)
    assert_array_equal(DesignSpec.from_dict(design.spec.to_dict()).encode(data).exog, design.exog)


def test_objects_of_mixed_numeric_types_are_numbers(data, cox):
    data["v"] = [True, 0, Decimal("1.5"), 2.5] * 18
    assert_array_equal(cox("v").exog[:, 0], [1, 0, 1.5, 2.5] * 18)


def test_bytes_are_text(data, cox):
    design = cox("g + I(g == 'a')", data.assign(g=[g.encode() for g in data["g"]]))
    assert design.spec.column_names[0] == "g[T.b]"
    assert_array_equal(design.exog[:, 2], data["g"] == "a")


def test_a_categorical_of_logical_values_equals_one(data, cox):
    design = cox("I(b == 1) + I(b == 'TRUE')", data.astype({"b": "category"}))
    assert_array_equal(design.exog, np.c_[data["b"], data["b"]])


def test_every_digit_of_a_number_in_text_is_read(data, cox):
    design = cox("as.numeric(v)", data.assign(v=[f"{age:022d}.5" for age in data["age"]]))
    assert_array_equal(design.exog[:, 0], data["age"] + 0.5)


def test_the_text_na_is_not_merged_with_missing(data, cox):
    data["gm"] = data["gm"].replace("p", "NA")
    for right in ("addNA(gm)", "x + strata(gm, na.group = TRUE)"):
        with pytest.raises(DataError, match="has the text 'NA'"):
            cox(right)
