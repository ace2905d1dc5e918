"""`make_episodes` with episodes on record before entry, deaths, and subjects who return."""

import pickle

import numpy as np
import pandas as pd
import pytest

import recsurv_sm as rs


def build(subjects, episodes, **options):
    return rs.make_episodes(subjects, episodes, exit="exit", return_report=True, **options)


def test_min_prior_counts_the_episodes_on_record():
    subjects = {"id": [1, 2, 3], "hired": [-50, -50, 5], "exit": 20, "all": [False, True, False]}
    episodes = {"id": [1, 1, 1, 1, 2, 3], "onset": [-30, -30, 0, 7, -4, 5]}
    table, _ = build(subjects, episodes, entry="hired", study_start=0, complete_history="all")
    first = table.drop_duplicates("id")
    assert first["min_prior"].tolist() == [2, 1, 0]
    np.testing.assert_array_equal(first["known_prior"], [np.nan, 1, 0])


def test_death_ends_follow_up():
    subjects = {
        "id": [1, 2, 3, 4, 5],
        "exit": [None, 30, 30, 10, 30],
        "death": [12, 20, 8, 15, None],
    }
    episodes = {"id": [1, 1, 2, 3], "onset": [5, 14, 20, 6], "end": [6, 15, 20, 9]}
    with pytest.warns(rs.RecsurvWarning, match="1 marked at .* up to 2 too early .row 2 of"):
        table, report = build(subjects, episodes, end="end", death="death")
    assert table[["id", "start", "stop", "status", "death"]].to_numpy().tolist() == [
        [1, 0, 5, 1, 0],
        [1, 6, 12, 0, 1],
        [2, 0, 20, 1, 1],
        [3, 0, 6, 1, 1],
        [4, 0, 10, 0, 0],
        [5, 0, 30, 0, 0],
    ]
    expected = ["died", "died", "died in an episode", "followed", "followed"]
    assert report.subjects.tolist() == expected
    assert report.episodes.tolist() == ["event", "after death", "event", "event"]


def test_deaths_in_episodes_are_warned_of_and_keep_their_dates_without_ends():
    subjects = {"id": [1, 2, 3], "exit": 30, "death": [8, 15, 20]}
    episodes = {"id": [1, 2], "onset": [-3, 6], "end": [8, None]}
    options = {"death": "death", "study_start": 0}
    with pytest.warns(rs.RecsurvWarning, match="up to 9 too early; 1 left out.*rows 0.* 1 of"):
        table, report = build(subjects, episodes, end="end", **options)
    assert table.query("death == 1")["stop"].tolist() == [6, 20]
    assert report.subjects.tolist() == ["always in an episode", "died in an episode", "died"]
    table, _ = build(subjects, episodes, **options)
    assert table.query("death == 1")["stop"].tolist() == subjects["death"]


def test_a_death_after_the_study_is_not_counted():
    subjects = {"id": [1, 2], "in": "2020-01-01", "died": ["2020-03-01", "2021-03-01"]}
    episodes = {"id": [1], "onset": ["2020-01-11"]}
    table = rs.make_episodes(subjects, episodes, entry="in", death="died", study_end="2020-12-31")
    assert table[["stop", "death"]].to_numpy().tolist() == [[10, 0], [60, 1], [365, 0]]


def test_someone_who_returns():
    subjects = pd.DataFrame(
        [(1, 30, 50, "b"), (2, 0, 9, "a"), (1, -40, -25, "x"), (1, -5, 20, "a")],
        columns=["id", "entry", "exit", "job"],
    )
    episodes = {"id": 1, "onset": [-30, 10, 28, 40], "end": [-29, 12, 33, 40]}
    changes = {"id": [1], "date": [15], "job": ["c"]}
    options = {"entry": "entry", "end": "end", "study_start": 0, "changes": changes}
    table, report = build(subjects, episodes, **options)
    own = table[table["id"] == 1]
    assert own[["start", "stop", "status", "episode", "gap_start"]].to_numpy().tolist() == [
        [0, 10, 1, 1, 0],
        [12, 15, 0, 2, 0],
        [15, 20, 0, 2, 3],
        [33, 40, 1, 2, 21],
        [40, 50, 0, 3, 0],
    ]
    assert own["job"].tolist() == ["a", "a", "c", "b", "b"]
    assert set(zip(own["prior_time"], own["min_prior"], strict=True)) == {(15 + 5, 1)}
    assert report.episodes.tolist() == ["before entry", "event", "while away", "event"]
    assert report.subjects.tolist() == ["returned", "followed", "no time in the study", "followed"]
    assert pickle.loads(pickle.dumps(report)).counts.equals(report.counts)


def test_periods_that_touch_make_the_same_follow_up_as_one():
    rng = np.random.default_rng(1)
    whole = pd.DataFrame({"id": range(40), "entry": rng.integers(-9, 9, 40), "exit": 60})
    middle = rng.integers(10, 50, 40)
    parts = pd.concat([whole.assign(exit=middle), whole.assign(entry=middle)])
    onset = rng.integers(-5, 70, 200)
    episodes = {"id": rng.integers(0, 40, 200), "onset": onset, "end": onset + 2}
    options = {"entry": "entry", "end": "end", "study_start": 0}
    cuts = {"id": range(40), "date": middle}
    expected, _ = build(whole, episodes, changes=cuts, **options)
    found, _ = build(parts, episodes, **options)
    pd.testing.assert_frame_equal(found.loc[:, :"min_prior"], expected.loc[:, :"min_prior"])


@pytest.mark.parametrize(
    ("subjects", "message"),
    [
        ({"entry": [0, 9]}, r"an id occurs more than once \('?1.* rows 0, 1. The periods overlap"),
        ({"exit": [None, 30]}, "The periods overlap"),
        ({"died": [10, None]}, "death is before entry in row 1"),
        ({"died": [25, 26]}, "death is not the same in all of a subject's rows, in row 1"),
        ({"died": [0, 1]}, "holds only 0 and 1"),
    ],
)
def test_contradictions_are_refused(subjects, message):
    given = {"id": [1, 1], "entry": [0, 20], "exit": [10, 30], "died": np.nan} | subjects
    with pytest.raises(rs.DataError, match=message):
        build(given, {"id": [1], "onset": [3]}, entry="entry", death="died")
