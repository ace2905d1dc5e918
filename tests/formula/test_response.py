import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from recsurv_sm.base.errors import DataError, FormulaError, RecsurvWarning
from recsurv_sm.formula import dropped_note
from recsurv_sm.survival.risk.risk_sets import Timeline

COUNTING = "Surv(start, stop, status) ~ 1"


def intervals(start, stop):
    return pd.DataFrame({"start": start, "stop": stop, "status": 1})


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, status)",
        "Surv(time, status + 1)",
        "Surv(time, died)",
        "Surv(time, !(!died))",
        "Surv(time, status + 1 == 2)",
        "Surv(time, outcome == 'dead')",
        "Surv(time, outcome %in% c('dead', 'killed'))",
        "Surv(time, factor(status))",
        "Surv(event = status, time = time, type = 'right')",
        "survival::Surv(time + age - age, status)",
        "Surv(0, time, status)",
        "Surv(time = -age, time2 = time, event = died)",
    ],
)
def test_status_in_any_coding(left, data, cox):
    table = data.assign(died=data["status"] == 1, outcome=np.where(data["status"], "dead", "alive"))
    response = cox(f"{left} ~ x", table).response
    assert_array_equal(response.status, data["status"])
    assert_array_equal(response.stop, data["time"])


@pytest.mark.parametrize("left", ["Surv(time)", "Surv(time, 1)", "Surv(time, 2)"])
def test_every_row_may_be_an_event(left, cox):
    assert (cox(f"{left} ~ x").response.status == 1).all()


def test_new_rows_keep_the_fitted_coding_of_status(data, cox):
    spec = cox("x", data.assign(status=data["status"] + 1)).spec
    assert spec.encode_response({"time": 3, "status": 1}).status == 0
    with pytest.raises(DataError, match="fitted as 1/2"):
        spec.encode_response({"time": 3, "status": 0})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (
            "status",
            2,
            r"As a status, status must be 0/1, 1/2 or TRUE/FALSE, .* 2 \(2 rows\); see rows r3, r8",
        ),
        ("status", 0.5, r"0.5 \(2 rows\).*see rows r3, r8"),
        ("status", "dead", "As a status, status must be.*rows r3, r8"),
        ("time", -1, "stop time time is before the start time start in rows r3, r8"),
        ("time", np.inf, "time is infinite in rows r3, r8"),
        ("time", "?", r"time needs numbers, but has '\?' in rows r3, r8"),
        ("x", -np.inf, "x is infinite in rows r3, r8"),
        ("x", "n/a", "x is mostly numbers, but has 'n/a' in rows r3, r8"),
        ("z", 0, r"log\(z\) is infinite in rows r3, r8"),
        ("z", -1, r"log\(z\) is undefined \(NaN\) in rows r3, r8"),
        ("age", np.inf, "age is infinite in rows r3, r8"),
        ("lambda", np.inf, "lambda is infinite in rows r3, r8"),
    ],
)
def test_errors_name_the_column_and_rows(column, value, message, data, cox):
    table = data.assign(start=0).astype({column: object}).rename(index="r{}".format)
    table.loc[["r3", "r8"], column] = value
    formula = "Surv(start, time, status) ~ x + log(z) + offset(age)"
    with pytest.raises(DataError, match=message):
        cox(formula, table, extras={"weights": "lambda"})


def test_a_time_of_zero_is_kept_and_a_negative_one_refused(cox):
    table = intervals([0, 0.1 + 0.2, 1], [0, 0.3, 5])
    assert_array_equal(cox("Surv(stop - start, status) ~ 1", table).response.stop, [0, 0, 4])
    with pytest.raises(DataError, match="time start - stop is negative in row 2"):
        cox("Surv(start - stop, status) ~ 1", table)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rows_of_no_length_are_dropped_in_any_unit(unit, cox):
    start = np.array([0, 2, 0.3, 0.1 + 0.2, 1, 1])
    stop = np.array([1, 2, 0.1 + 0.2, 0.3, 1 + 1e-6, 1 + 1e-12])
    with pytest.warns(RecsurvWarning, match=r"4 for start equal to stop \(rows 1, 2, 3, 5\)"):
        design = cox(COUNTING, intervals(start * unit, stop * unit))
    assert_array_equal(design.rows, [0, 4])
    assert design.whole_response.status.sum() == 6


@pytest.mark.filterwarnings("ignore:.*rows w(as|ere) dropped")
def test_no_row_that_is_used_has_its_ends_merged_by_the_risk_sets(cox):
    rng = np.random.default_rng(5)
    n_dropped = 0
    for _ in range(100):
        start = np.append(rng.integers(1, 4, 30) + 2e-8 * rng.integers(0, 9, 30), 0)
        stop = start + np.append(rng.choice([1e-8, 4e-8, 7e-8, 1], 30), 1)
        response = cox(COUNTING, intervals(start, stop)).response
        timeline = Timeline.build(response.start, response.stop, response.status)
        rank = np.empty(len(timeline.ends), dtype=int)
        rank[timeline.ends] = np.repeat(np.arange(len(timeline.times)), np.diff(timeline.bounds))
        stops, starts = rank.reshape(2, -1)
        assert (starts < stops).all()
        assert np.count_nonzero(response.stop - response.start > 0.5) == sum(stop - start > 0.5)
        n_dropped += len(start) - len(starts)
    assert n_dropped > 0


def test_dropped_rows_are_counted_once_under_their_first_reason(data, cox):
    table = data.assign(start=0.0, w=1.0).astype({"time": float, "id": float, "k": float})
    for rows, column in [([0, 1], "time"), ([1, 2], "x"), ([3], "k"), ([4], "id"), ([5], "w")]:
        table.loc[rows, column] = np.nan
    table.loc[6, "start"] = table.loc[6, "time"]
    table.loc[2, "z"] = 0  # its logarithm does not matter in a dropped row
    formula = "Surv(start, time, status) ~ exp(x) + log(z) + strata(k) + frailty(id)"
    with pytest.warns(RecsurvWarning) as caught:
        design = cox(formula, table, extras={"weights": "w"})
    assert [str(warning.message) for warning in caught] == [dropped_note(design)]
    assert dropped_note(design) == (
        "7 of 72 rows were dropped: 2 for missing values in time (rows 0, 1); "
        "1 for missing values in x (row 2); 1 for missing values in k (row 3); "
        "1 for missing values in id (row 4); 1 for missing values in w (row 5); "
        "1 for start equal to stop (row 6)."
    )
    assert_array_equal(design.rows, np.arange(7, 72))
    frailty = design.penalised[0].groups
    assert_array_equal(frailty.labels[frailty.codes], data["id"][7:])
    with pytest.raises(DataError, match=r"missing values in time \(rows 0, 1\); x \(rows 1, 2\)"):
        cox(formula, table, missing="raise")


def test_dropping_every_row_is_an_error(cox):
    with pytest.raises(DataError, match=r"No rows are left.*start equal to stop"):
        cox(COUNTING, intervals([1, 2], [1, 2]))


@pytest.mark.parametrize(
    "formula", ["time ~ x", "~ x", "Surv() ~ x", "Surv(time, status, type = 'left') ~ x"]
)
def test_other_left_sides_are_refused(formula, cox):
    with pytest.raises(FormulaError, match=r"Surv\(time, status\)"):
        cox(formula)
