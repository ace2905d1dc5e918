import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recsurv_sm as rs

R = json.loads((Path(__file__).parent / "frozen" / "split.json").read_text())
DATA = pd.DataFrame(R["data"])
CUT = [72, 10, 200]


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("right", "Surv(time, status) ~ .", {"episode": "period", "id": "row"}),
        ("counting", "Surv(entry, time, status) ~ arm", {"episode": "period"}),
        ("expression", "Surv(time / 2, status == 1) ~ arm", {"zero": -1}),
    ],
)
def test_agrees_with_r(name, formula, options):
    before = DATA.copy()
    found = rs.surv_split(formula, DATA, CUT, **options)
    pd.testing.assert_frame_equal(found, pd.DataFrame(R[name]), check_dtype=False)
    pd.testing.assert_frame_equal(DATA, before)


@pytest.mark.parametrize("right", ["terminal(died) + id", ". + terminal(died)"])
def test_a_death_stays_in_the_last_piece(right):
    rows = {"id": [7, 8], "time": [5, 9], "status": [0, 1], "died": [1, 0]}
    found = rs.surv_split(f"Surv(time, status) ~ {right}", rows, 3)
    assert found[["id", "status", "died"]].to_numpy().T.tolist() == [
        [7, 7, 8, 8],
        [0, 0, 0, 1],
        [0, 1, 0, 0],
    ]


def test_missing_times_and_rounding_make_no_pieces():
    rows = {"time": [0.1 + 0.2, np.nan, 1.0], "status": [1, 1, np.nan]}
    found = rs.surv_split("Surv(time, status) ~ .", rows, 0.3, id="row")
    assert found["row"].tolist() == [1, 2, 3, 3]
    np.testing.assert_array_equal(found["status"], [1, 1, 0, np.nan])


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        (".", {"cut": [1, np.nan]}, "cut must be finite"),
        (".", {"zero": 4}, "not after zero=4 in row 4"),
        (".", {"episode": "arm"}, "two columns named 'arm'"),
        ("arn", {}, "Did you mean 'arm'"),
    ],
)
def test_bad_input(right, options, message):
    with pytest.raises(rs.DataError, match=message):
        rs.surv_split(f"Surv(time, status) ~ {right}", DATA, **{"cut": 5} | options)
