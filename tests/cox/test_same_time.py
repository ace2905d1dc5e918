"""Events in rows of no length are counted, or said to be lost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

FORMULA = "Surv(a, b, s) ~ 1"
DATA = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3],
        "a": [0, 10, 10, 0, 7, 0],
        "b": [10, 10, 30, 7, 30, 30],
        "s": [1, 1, 0, 1, 0, 0],
    }
)


@pytest.mark.parametrize(
    "data", [DATA, DATA[::-1], DATA.assign(b=DATA["b"] + [0, 1e-12, 0, 0, 0, 0])]
)
def test_three_events_among_three_subjects_are_a_mean_of_one(data):
    curve = rs.mean_cumulative_function(FORMULA, data, id="id")
    counts = curve[["n_at_risk", "n_events", "n_censored"]].to_numpy().tolist()
    assert counts == [[3, 1, 0], [3, 2, 0], [3, 0, 3]]
    assert_allclose(curve.iloc[-1][["mcf", "se"]], [1, np.sqrt(2) / 3])
    table = rs.episode_table(FORMULA, data, id="id")
    assert table["events"].tolist() == [2, 1, 0]
    assert table["time_at_risk"].tolist() == [47, 23, 20]


@pytest.mark.parametrize("seed", range(3))
def test_with_equal_follow_up_the_curve_ends_at_the_mean_count(seed):
    rng, rows = np.random.default_rng(seed), []
    for subject in range(30):
        days = np.sort(rng.integers(1, 6, rng.poisson(3)))
        weight = rng.uniform(1, 2)
        for a, b in zip([0, *days], [*days, 6], strict=True):
            rows.append((subject, subject % 2, weight, a, b, int(b < 6)))
    data = pd.DataFrame(rows, columns=["id", "g", "w", "a", "b", "s"]).sample(
        frac=1, random_state=0
    )
    curves = rs.mean_cumulative_function("Surv(a, b, s) ~ g", data, id="id", weights="w")
    for g, last in enumerate(curves.groupby("stratum", observed=True).tail(1).itertuples()):
        subjects = data[data["g"] == g].groupby("id").agg({"s": "sum", "w": "first"})
        share = subjects["w"] / subjects["w"].sum()
        mean = share @ subjects["s"]
        assert_allclose([last.mcf, last.se], [mean, np.linalg.norm(share * (subjects["s"] - mean))])


@pytest.mark.parametrize("row", [(3, 0, 0, 1), (3, 40, 40, 1), (4, 10, 10, 1)])
def test_an_event_while_the_subject_is_not_at_risk_is_lost(row):
    data = pd.concat(
        [DATA, pd.DataFrame([row, (2, 7, 7, 0), (2, np.nan, 8, 0)], columns=list(DATA))]
    )
    with pytest.warns(rs.RecsurvWarning, match=r"3 of 9 rows.* 1 event was lost"):
        assert rs.mean_cumulative_function(FORMULA, data, id="id")["mcf"].iloc[-1] == 1


@pytest.mark.parametrize(
    "fit",
    [
        lambda: rs.coxph(FORMULA, DATA),
        lambda: rs.coxph(FORMULA + " + frailty(id)", DATA),
        lambda: rs.RecurrentPHReg(DATA["b"], None, DATA["s"], DATA["a"]).fit(),
        lambda: rs.rec_ev_fit(FORMULA, DATA.assign(t=0), id="id", old_ind="t"),
        lambda: rs.kaplan_meier(FORMULA, DATA),
    ],
)
def test_a_model_of_hazards_says_that_the_event_was_lost(fit):
    with pytest.warns(rs.RecsurvWarning, match="1 event was lost"):
        result = fit()
    assert isinstance(result, pd.DataFrame) or "1 event was lost" in " ".join(result.notes)
