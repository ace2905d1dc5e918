"""Curves at chosen times, and rows that are not subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

ROWS = pd.DataFrame(
    [(1, 0, 2, 0, "a"), (1, 2, 5, 1, "a"), (2, 0, 3, 0, "b"), (2, 3, 4, 1, "b"), (3, 0, 6, 0, "a")],
    columns=["id", "start", "stop", "died", "arm"],
)


@pytest.mark.parametrize("estimate", [rs.survdiff, rs.kaplan_meier])
def test_rows_of_one_subject_without_their_starts_are_warned_of(estimate):
    for rows in (ROWS, ROWS.drop(columns="id")):
        with pytest.warns(rs.RecsurvWarning, match=r"several rows.*Surv\(start, "):
            estimate("Surv(stop, died) ~ arm", rows)
    last = estimate("Surv(stop, died) ~ arm", ROWS.groupby("id").last())
    whole = estimate("Surv(start, stop, died) ~ arm", ROWS)
    if estimate is rs.survdiff:
        assert last.statistic == pytest.approx(whole.statistic)


def test_curves_at_chosen_times():
    options = {"id": "id", "times": [1, 4.5, 5, 7]}
    curve = rs.kaplan_meier("Surv(start, stop, died) ~ 1", ROWS, **options)
    assert_allclose(curve["survival"], [1, 2 / 3, 1 / 3, np.nan])
    assert curve["n_at_risk"].tolist() == [3, 2, 2, 0]
    means = rs.mean_cumulative_function("Surv(start, stop, died) ~ 1", ROWS, **options)
    assert_allclose(means["mcf"], [0, 1 / 3, 5 / 6, np.nan])
