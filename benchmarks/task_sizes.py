"""Measure the tasks that a cluster is sent, for docs/clusters.md. It is not a test.

python benchmarks/task_sizes.py
"""

import os
import time
from unittest import mock

import cloudpickle
import distributed
import joblib
import numpy as np

import recsurv_sm as rs
from recsurv_sm.base.compute import parallel


def jobs():
    formula = "Surv(start, stop, status) ~ x1 + x2 + x3"
    options = {"id": "id", "old_ind": "prior_time", "frailty": True, "seed": 1, "progress": False}
    small, large = (rs.simulate_cohort(n=n, seed=1) for n in (1500, 15_000))
    registry = rs.simulate_registry(seed=1)
    return {
        "100 imputations, 1,500 subjects": lambda: rs.rec_ev_fit(formula, small, m=100, **options),
        "20 imputations, 15,000 subjects": lambda: rs.rec_ev_fit(formula, large, m=20, **options),
        "Prevalence, 1,000 bootstraps": lambda: rs.prevalence(
            "2019-12-31",
            20,
            registry,
            inc_formula="entrydate ~ sex",
            surv_formula="Surv(time, status) ~ age + sex",
            seed=1,
            progress=False,
        ),
        "Study, 20 cohorts": lambda: rs.run_study(3, replicates=5, seed=1, progress=False),
    }


def measure(call):
    """Tasks, CPU seconds outside them and in each, and bytes shared and in each answer."""
    run, tasks = parallel._run, []

    def timed(job, task):
        start = time.process_time()
        with mock.patch.object(parallel, "_run", run):  # a task's own tasks are part of it
            answer = run(job, task)
        tasks.append((time.process_time() - start, job, answer))
        return answer

    call()  # compiles
    with mock.patch.object(parallel, "_run", timed):
        start = time.process_time()
        call()
        total = time.process_time() - start
    seconds, sent, answers = zip(*tasks, strict=True)
    sizes = (len(cloudpickle.dumps(each)) for each in (sent[0], answers[0]))
    return len(tasks), total - sum(seconds), np.mean(seconds), *sizes


def dispatch_cost(n_tasks=300):
    """CPU seconds that the caller and the scheduler, in one process, spend on an unbatched task."""
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        start = time.process_time()
        joblib.Parallel(batch_size=1)(joblib.delayed(os.getpid)() for _ in range(n_tasks))
        return (time.process_time() - start) / n_tasks


if __name__ == "__main__":
    for name, call in jobs().items():
        n_tasks, serial, each, shared, answer = measure(call)
        print(
            f"| {name} | {n_tasks} | {1e3 * each:,.0f} ms | {1e3 * serial:,.0f} ms | "
            f"{shared / 1e3:,.0f} kB | {answer / 1e3:,.0f} kB |"
        )
    print(f"Dispatching a task: {1e3 * dispatch_cost():.1f} ms")
