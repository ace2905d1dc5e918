import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

R = json.loads((Path(__file__).parent / "frozen" / "results.json").read_text())
DATA = pd.DataFrame(R["data"])
RESPONSE = "Surv(start, stop, status) ~ "

GAP = "Surv(stop - start, status) ~ "


def numbers(frame):
    return frame.drop(columns="stratum", errors="ignore").to_numpy(float)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("km", RESPONSE + "g", {"data": DATA[DATA["enum"] == 1]}),
        ("km_whole", GAP + "1", {"weights": "n", "conf_type": "log-log"}),
        ("km_weighted", GAP + "strata(g)", {"weights": "w"}),
        ("km_clustered", GAP + "g + cluster(id)", {}),
    ],
)
def test_kaplan_meier_agrees_with_r(name, formula, options):
    found = numbers(rs.kaplan_meier(formula, **{"data": DATA} | options))
    wanted = np.array(R["counts"][name], dtype=float)
    wanted[wanted[:, 4] < 1e-12, 4:] = 0, np.nan, np.nan, np.nan
    assert_allclose(found, wanted, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "right", "weights"), [("mcf", "g", None), ("mcf_weighted", "1", "w")]
)
def test_mean_cumulative_function_agrees_with_r(name, right, weights):
    found = rs.mean_cumulative_function(RESPONSE + right, DATA, id="id", weights=weights)
    # Given id and several groups, R counts too few as censored: 11 of these 37.
    wanted = np.delete(R["counts"][name], 3, axis=1)
    assert_allclose(numbers(found.drop(columns="n_censored"))[:, :5], wanted, rtol=1e-6, atol=1e-7)
    assert found["n_censored"].sum() == ((1 - DATA["status"]) * DATA.get(weights, 1)).sum()


def test_a_cox_model_without_covariates_gives_the_same_mean_count():
    curve = rs.mean_cumulative_function(RESPONSE + "cluster(id)", DATA)
    fit = rs.coxph(RESPONSE + "cluster(id)", DATA, ties="breslow")
    found = fit.predict_episodes(DATA[:1], curve["time"])
    assert_allclose(found, curve[["time", "mcf", "se", "lower", "upper"]], atol=1e-9)


@pytest.mark.parametrize("formula", [RESPONSE + "1", GAP + "1"])
def test_episode_table(formula):
    data = DATA if formula.startswith(GAP) else DATA.sample(frac=1, random_state=0)
    table, groups = rs.episode_table(formula, data, id="id"), DATA.groupby("enum")
    assert table["subjects"].tolist() == groups.size().tolist()
    assert table["events"].tolist() == groups["status"].sum().tolist()
    assert_allclose(table["time_at_risk"], groups["stop"].sum() - groups["start"].sum())
    assert table.loc[3, "events_from_here"] == DATA.loc[DATA["k"] == 3, "status"].sum()


def test_episode_table_counts_episodes_and_not_rows():
    data = {"id": [1, 1, 1, 2], "a": [0, 2, 5, 0], "b": [2, 5, 9, 4], "d": [0, 1, 1, 1]}
    table = rs.episode_table("Surv(a, b, d) ~ (id > 1)", data, id="id")
    columns = ["earlier_episodes", "subjects", "events", "time_at_risk", "events_from_here"]
    assert table[columns].to_numpy().tolist() == [[0, 1, 1, 5, 2], [1, 1, 1, 4, 1], [0, 1, 1, 4, 1]]


def test_bad_input():
    with pytest.raises(rs.DataError, match="column of subjects"):
        rs.mean_cumulative_function(RESPONSE + "1", DATA)
    with pytest.raises(rs.DataError, match="twice at once"):
        rs.mean_cumulative_function(GAP + "1", DATA, id="id")
    with pytest.raises(rs.FormulaError, match="frailty"):
        rs.kaplan_meier(GAP + "frailty(id)", DATA)
    with pytest.raises(rs.DataError, match="Weights must be above 0"):
        rs.kaplan_meier(GAP + "1", DATA, weights="v")
    with pytest.raises(rs.FormulaError, match="Name the variables"):
        rs.kaplan_meier(GAP + ".", DATA)


def test_the_episode_table_warns_of_events_that_it_leaves_out():
    data = DATA.assign(start=DATA["start"].mask(DATA.index == DATA["status"].idxmax()))
    with pytest.warns(rs.RecsurvWarning) as caught:
        rs.episode_table("Surv(start, stop * unit, status) ~ 1", data, id="id", env={"unit": 1})
    assert "events in dropped rows" in str(caught[-1].message)


@pytest.mark.parametrize("name", ["x - v", "my group", "x, v", "a\\\\b`"])
def test_groups_and_subjects_keep_their_unusual_names(name):
    data = DATA.assign(**{name: DATA["g"], name + "\\": DATA["id"]})
    written = name.replace("\\", "\\\\").replace("`", "\\`")
    found = rs.mean_cumulative_function(f"{RESPONSE}`{written}`", data, id=name + "\\")
    assert_allclose(
        numbers(found), numbers(rs.mean_cumulative_function(RESPONSE + "g", DATA, id="id"))
    )


def test_a_row_that_the_next_carries_on_is_not_censored():
    """Subject 1's row is split; 2 has a break in its follow-up; 3 moves to the other group."""
    times = {"start": [0, 2, 0, 4, 0, 1], "stop": [2, 5, 3, 6, 1, 7], "status": [0, 1, 0, 0, 0, 1]}
    data = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "g": [0, 0, 0, 0, 0, 1], **times})[::-1]
    for curve in (rs.kaplan_meier, rs.mean_cumulative_function):
        table = curve(RESPONSE + "g", data, id="id")
        assert table.loc[table["n_censored"] > 0, "time"].tolist() == [1, 3, 6]
    # In a clinic, the one who enters as another leaves is somebody else.
    clinics = data.assign(id=data["id"] // 3)
    with pytest.warns(rs.RecsurvWarning, match="only 2 clusters"):
        assert rs.kaplan_meier(RESPONSE + "g + cluster(id)", clinics)["n_censored"].sum() == 4


def test_the_episode_table_warns_of_rows_that_are_in_no_order():
    data = DATA.sample(frac=1, random_state=0)
    data.loc[(data["enum"] == 2).idxmax(), "start"] = 0
    with pytest.warns(rs.RecsurvWarning, match="at risk twice at once"):
        rs.episode_table(RESPONSE + "1", data, id="id")
    gaps = DATA.assign(start=0, stop=DATA["stop"] - DATA["start"])
    table = rs.episode_table(RESPONSE + "1", gaps, id="id")
    assert table["events"].tolist() == DATA.groupby("enum")["status"].sum().tolist()
