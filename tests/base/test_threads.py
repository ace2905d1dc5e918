import threading

import pytest
from joblib import Parallel, delayed, parallel_config

from recsurv_sm.base.compute import threads
from recsurv_sm.base.compute.parallel import run_tasks
from recsurv_sm.base.compute.threads import limit_threads, map_in_threads, thread_count


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 8)
    for name in threads._LIMITS:
        monkeypatch.delenv(name, raising=False)


def test_each_setting_overrides_the_one_before(monkeypatch):
    assert thread_count() == 8
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    assert thread_count() == 6
    with parallel_config(n_jobs=5):
        assert thread_count() == 5
        with limit_threads(4):
            assert (thread_count(), thread_count(3), thread_count(-2)) == (4, 3, 7)


def test_a_worker_of_the_users_has_one_thread():
    counts = Parallel(2, prefer="threads")(delayed(thread_count)() for _ in range(2))
    assert counts == [1, 1]


def where(_shared, _task):
    return threading.current_thread() is threading.main_thread(), thread_count()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"size": 10**6}, (False, 4)),
        ({"size": 100}, (True, 8)),
        ({"size": 10**6, "n_jobs": 1}, (True, 1)),
        ({"n_jobs": 2}, (False, 1)),
    ],
)
def test_large_tasks_share_the_cores_unless_a_number_is_set(options, expected):
    assert set(run_tasks(where, None, range(2), **options)) == {expected}


def test_joblib_can_keep_a_large_job_to_one_core():
    with parallel_config(n_jobs=1):
        assert set(run_tasks(where, None, range(2), size=10**6)) == {(True, 1)}


def test_pieces_come_back_in_order_and_do_not_spread_further():
    found = map_in_threads(lambda k: (k, thread_count(), threading.get_ident()), range(19))
    assert [each[:2] for each in found] == [(k, 1) for k in range(19)]
    assert len({each[2] for each in found}) > 1
    with pytest.raises(ZeroDivisionError):
        map_in_threads(lambda k: 1 / k, [1, 0])
