"""From a formula and a table to checked histories."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from recsurv_sm import DataError, RecsurvWarning
from recsurv_sm.episodes.cohort import read_cohort
from recsurv_sm.episodes.deaths import check_deaths, deaths_in_used_rows
from recsurv_sm.episodes.rows import order_rows, overlapping_rows
from recsurv_sm.formula import Surv

LEFT = "Surv(start, stop, status) ~ "


@pytest.fixture
def data():
    return pd.DataFrame(
        {
            "id": ["b", "a", "a", "c", "c", "d"],
            "start": [0, 2, 0, 0, 1, 0],
            "stop": [4, 5, 2, 1, 3, 6],
            "status": [0, 1, 1, 0, 0, 1],
            "arm": ["drug", "placebo", "placebo", "drug", "drug", "placebo"],
            "dose": [2, 1, 1, 2, 2, 1],
            "age": [30.0, 41, 40, 50, 50, 60],
            "prior": [3, 2, 2, 0, 0, 5],
            "least": [1, 0, 0, 0, 0, np.nan],
        }
    )


def test_rows_are_ordered_as_a_plain_sort_orders_them():
    rng = np.random.default_rng(0)
    subjects, start = rng.integers(-1, 9, 60), rng.permutation(60).astype(float)
    expected = sorted(np.flatnonzero(subjects >= 0), key=lambda row: (subjects[row], start[row]))
    assert order_rows(Surv(start, start + 1, start * 0), subjects).tolist() == expected


def test_rounding_is_not_an_overlap():
    start, stop = np.array([0, 0.3, 0.9]), np.array([0.1 + 0.2, 1, 2])
    assert overlapping_rows(Surv(start, stop, start * 0), np.zeros(3, int)).tolist() == [2]


def test_without_prior_time_every_history_is_complete(data):
    histories = read_cohort(LEFT + "age", data, id="id").histories()
    assert not histories.unknown.any()
    assert_array_equal(histories.exog_before[:, 0], [40, 30, 50, 60])


@pytest.mark.parametrize(
    ("terms", "column", "before"),
    [
        ("arm * age", "arm", [0, 40, 0]),
        ("relevel(factor(arm), 'placebo') * age", "arm", [0, 40, 0]),
        ("factor(dose) + age", "dose", [0, 40]),
        ("I(arm == 'drug') + age", "arm", [0, 40]),
        ("dose + age + dose:age", "age", [1, 0, 0]),
    ],
)
def test_a_column_that_acts_from_entry_is_at_its_reference_before(data, terms, column, before):
    cohort = read_cohort(LEFT + terms, data, id="id", old_ind="prior", since_entry=column)
    assert_array_equal(cohort.histories().exog_before[0], before)


def test_doubtful_since_entry_columns(data):
    with pytest.raises(DataError, match=r"arm \(since_entry\) is not a covariate"):
        read_cohort(LEFT + "age", data, id="id", since_entry=["arm"])
    with pytest.raises(DataError, match="no value before entry"):
        read_cohort(LEFT + "log(age)", data, id="id", since_entry=["age"])
    with pytest.warns(RecsurvWarning, match=r"write factor\(dose\)"):
        read_cohort(LEFT + "dose", data, id="id", since_entry=["dose"])


def test_the_least_count_is_read_and_checked(data):
    columns = {"id": "id", "old_ind": "prior", "min_prior": "least"}
    histories = read_cohort(LEFT + "age", data, **columns).histories()
    assert_array_equal(histories.min_prior, [0, 1, 0, 0])
    with pytest.raises(DataError, match=r"is below least \(min_prior\) for subject b"):
        read_cohort(LEFT + "age", data.assign(known=0), known_prior="known", **columns)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    ("death", "message"),
    [([0, 1, 1], "more than one death"), ([1, 0, 0], "after a death"), ([0, 2, 0], "not 0 or 1")],
)
def test_impossible_deaths_name_the_subject(death, message, gaps):
    response = Surv(None if gaps else np.array([0.0, 1, 2]), np.array([1.0, 2, 3]), np.ones(3))
    with pytest.raises(DataError, match=f"{message} for subject Ann"):
        check_deaths(
            response, np.array(death, float), np.zeros(3, int), pd.Index(["Ann"]), pd.RangeIndex(3)
        )


def test_a_death_at_the_time_of_an_episode_counts():
    response = Surv(np.array([0.0, 1, 2]), np.array([1.0, 2, 2]), np.array([1.0, 1, 0]))
    death, subjects = np.array([0.0, 0, 1]), np.zeros(3, int)
    check_deaths(response, death, subjects, pd.Index(["Ann"]), pd.RangeIndex(3))
    assert_array_equal(deaths_in_used_rows(response, death, subjects, np.arange(2)), [0, 1])
