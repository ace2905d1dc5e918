import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

AGE = np.arange(101)
HAZARD = 1e-4 * np.exp(0.08 * AGE)
SURVIVAL = np.exp(HAZARD - HAZARD.cumsum())


def test_the_uk_curve_is_close_to_the_table(reference):
    path = reference / "data" / "uk_survival.csv"
    uk = pd.read_csv(path)
    assert_allclose(rs.LifeTable.uk().survival(uk["age"], uk["sex"]), uk["surv"], atol=0.005)
    assert_allclose(rs.LifeTable.from_file(path).survival(uk["age"], uk["sex"]), uk["surv"])


@pytest.mark.parametrize(
    "column", [{"mx": HAZARD}, {"qx": -np.expm1(-HAZARD)}, {"lx": 1e5 * SURVIVAL}]
)
def test_each_measure_gives_the_same_curve(column):
    table = rs.LifeTable.from_frame(pd.DataFrame({"Age": AGE, **column})[::-1])
    assert_allclose(table.survival(AGE), SURVIVAL)
    assert_allclose(table.survival(70.5), SURVIVAL[70] * np.exp(-HAZARD[70] / 2))


def test_an_abridged_table_by_sex():
    rows = {"age": ["<1", "1-4", "5+"] * 2, "sex": np.repeat(["Women", "Men"], 3)}
    table = rs.LifeTable.from_frame({**rows, "mx": [0.1, 0.01, 0.02, 0.2, 0.03, 0.04]})
    assert_allclose(table.survival(25, ["F", "m"]), np.exp([-0.54, -1.12]))
    assert_allclose(table.relabel({1: "M", 2: "F"}).survival(25, [2, 1]), np.exp([-0.54, -1.12]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"age": [0, 1], "rate": [0.1, 0.1]}, "no column named qx"),
        ({"age": [0, 1], "qx": [4.0, 0.5]}, "row 0: qx is over 1"),
        ({"age": [0, 1, 1], "qx": [0.1] * 3}, "row 2: the same age"),
        ({"age": [1, 2], "survival": [0.8, 0.9]}, "row 1: survival rises"),
        ({"age": [0, 1], "mx": [0.1, None]}, "row 1: a missing"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(rs.DataError, match=message):
        rs.LifeTable.from_frame(table)
