import os
import signal
import time
import uuid

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import recsurv_sm as rs
from recsurv_sm.base.compute.parallel import run_tasks

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


def local_cluster(folder, **options):
    return distributed.LocalCluster(
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        **options,
    )


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    # Dask gives a task up when it has killed two workers, not four: each takes seconds to replace.
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}):
        cluster = local_cluster(tmp_path_factory.mktemp("dask"), n_workers=2, processes=True)
    with cluster, distributed.Client(cluster) as client:
        yield client


def on_cluster(client, function, *arguments, **options):
    """The function's answer under the Dask backend, once it is seen to have used the workers."""
    with distributed.get_task_stream(client) as stream, joblib.parallel_config(backend="dask"):
        answer = function(*arguments, **options)
    assert any(str(task["key"]).startswith("batch") for task in stream.data)
    return answer


def test_a_seeded_study_equals_the_serial_one(client, study):
    options = {"methods": ["CHFM.strata", "cmp:m=2"], "paired": True, "share_prior": 0.5}
    found = on_cluster(client, study, **options).estimates
    assert found["coef"].nunique() == 27
    assert_frame_equal(found, study(**options).estimates, check_exact=True)


def test_a_seeded_fit_equals_the_serial_one(client):
    arguments = "Surv(start, stop, status) ~ x1 + x2", rs.simulate_cohort(n=200, seed=1)
    options = {"id": "id", "old_ind": "prior_time", "frailty": True, "m": 6, "seed": 2}
    found = on_cluster(client, rs.rec_ev_fit, *arguments, **options)
    serial = rs.rec_ev_fit(*arguments, **options, n_jobs=1)
    np.testing.assert_array_equal(found.prior_counts, serial.prior_counts)
    np.testing.assert_array_equal(found.params, serial.params)
    np.testing.assert_array_equal(found.cov_params(), serial.cov_params())


def test_shared_data_are_sent_once(client, recwarn, tmp_path):
    sent = []

    def arrive(values):
        return Data(values)

    class Data:
        def __init__(self, values):
            self.values, self.copy = values, uuid.uuid4()

        def __reduce__(self):
            sent.append(1)
            return arrive, (self.values,)

    def work(data, task):
        # Dask may keep short tasks beside their data, so they are long until both workers have one.
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.02 if len(list(tmp_path.iterdir())) > 1 else 1.0)
        return data.values[task], os.getpid(), data.copy

    tasks = run_tasks(work, Data(np.arange(2e6)), range(60), progress=False)
    values, workers, copies = zip(*on_cluster(client, list, tasks), strict=True)
    assert values == tuple(range(60))
    assert len(sent) == 1
    assert len(set(workers) - {os.getpid()}) == 2
    assert len(set(copies)) <= 4  # Dask may drop an idle worker's copy, which is then fetched again
    assert not [warning for warning in recwarn if "large graph" in str(warning.message)]


def test_only_the_outermost_work_goes_to_the_cluster(client):
    def pids(shared, task):
        return os.getpid(), *run_tasks(lambda shared, task: os.getpid(), None, range(3))

    for found in on_cluster(client, list, run_tasks(pids, None, range(4))):
        assert len(set(found)) == 1 and os.getpid() not in found
    with joblib.parallel_config(backend="dask"):
        assert list(run_tasks(pids, None, [0], n_jobs=1)) == [(os.getpid(),) * 4]


def test_errors_on_a_worker_reach_the_caller(client):
    class Foreign:
        def __reduce__(self):
            return int, ("only here",)

    with joblib.parallel_config(backend="dask"):
        with pytest.raises(RuntimeError, match=r"could not load the job.*only here"):
            list(run_tasks(max, Foreign(), range(4)))
        with pytest.raises(ZeroDivisionError):
            list(run_tasks(divmod, 1, [1, 0]))


@pytest.mark.skipif(os.name == "nt", reason="there is no SIGKILL")
def test_a_study_survives_a_worker_being_killed(client, study, rate_ratios, tmp_path):
    mark, workers = tmp_path / "killed", set(client.run(os.getpid).values())

    def fatal_once(cohort, seed):
        if os.getpid() in workers:
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                return rate_ratios(cohort, seed)
            os.kill(os.getpid(), signal.SIGKILL)
        return rate_ratios(cohort, seed)

    found = on_cluster(client, study, methods=[fatal_once], path=tmp_path / "study.jsonl")
    assert len(workers - set(client.run(os.getpid).values())) == 1
    assert_frame_equal(found.estimates, study(methods=[fatal_once]).estimates, check_exact=True)


def test_a_task_that_keeps_killing_its_workers_is_an_error(client):
    def fatal_at_two(shared, task):
        return os._exit(1) if task == 2 else task

    with joblib.parallel_config(backend="dask"):
        with pytest.raises(RuntimeError, match=r"killed each worker.*memory"):
            list(run_tasks(fatal_at_two, None, range(4), progress=False))
        assert list(run_tasks(max, 1, range(3), progress=False)) == [1, 1, 2]


def test_a_cluster_whose_workers_are_not_replaced_is_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr("recsurv_sm.base.compute.dask_cluster._SECONDS_WITHOUT_WORKERS", 0)
    with local_cluster(tmp_path, n_workers=1, processes=False, protocol="tcp") as cluster:
        own = distributed.Client(cluster, set_as_default=False)
        with own, joblib.parallel_config("dask", client=own, wait_for_workers_timeout=0.1):
            answers = run_tasks(max, 0, range(1000), progress=False)
            next(answers)
            cluster.scale(0)
            with pytest.raises(RuntimeError, match="Every worker of the cluster has died"):
                list(answers)
