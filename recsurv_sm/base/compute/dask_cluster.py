"""Tasks on a Dask cluster.

They go straight to the client. joblib's backend waits for ever on a task that Dask has given up.
"""

from __future__ import annotations

import asyncio
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

# Enough to keep the workers busy while the answers are taken in order.
_TASKS_A_THREAD = 4
_SECONDS_BETWEEN_CHECKS = 1.0
# A worker that is killed is usually started again within seconds.
_SECONDS_WITHOUT_WORKERS = 60.0
_ADVICE = (
    "The usual cause is too little memory: give each worker more, and see the workers' logs. A "
    "study that has a path resumes where it stopped."
)


def run_on_cluster(
    backend: Any, run: Callable[[Any, Any], Any], job: Any, tasks: Sequence[Any]
) -> Iterator[Any]:
    """Yield ``run(job, task)`` for each task, in order, with the settings of joblib's backend."""
    client, name = backend.client, f"batch-{uuid.uuid4().hex}"
    pending: deque[Any] = deque()
    with backend.retrieval_context():  # A worker that calls this gives up its thread meanwhile.
        sent = _send(backend, job)
        try:
            ahead = _TASKS_A_THREAD * max(_threads(client), 1)
            for position, task in enumerate(tasks):
                options = {"key": f"{name}-{position}", **backend.submit_kwargs}
                pending.append(client.submit(run, sent, task, **options))
                if len(pending) > ahead:
                    yield _answer(pending.popleft(), backend)
                if position % ahead == 0:  # The cluster may have grown.
                    ahead = max(ahead, _TASKS_A_THREAD * _threads(client))
            while pending:
                yield _answer(pending.popleft(), backend)
        finally:
            # An error's traceback would keep the futures, and so their tasks, alive.
            for future in [*pending, sent]:
                future.release()


def _threads(client: Any) -> int:
    return int(sum(client.nthreads().values()))


def _answer(future: Any, backend: Any) -> Any:
    from distributed import KilledWorker

    try:
        return _while_workers_live(future.result, backend)
    except KilledWorker as error:
        raise RuntimeError(
            f"A task killed each worker that ran it, so Dask gave it up. {_ADVICE}"
        ) from error
    finally:
        future.release()


def _while_workers_live(method: Callable[[], Any], backend: Any) -> Any:
    """Call a future's method that waits, and give up if the cluster is left without workers.

    The method's own timeout will not do: it would also cut short the transfer of a large answer.
    """

    async def call() -> Any:
        return await method()

    waiting = asyncio.run_coroutine_threadsafe(call(), backend.client.loop.asyncio_loop)
    patience = max(_SECONDS_WITHOUT_WORKERS, backend.wait_for_workers_timeout or 0)
    last_seen = time.monotonic()
    try:
        while futures.wait([waiting], _SECONDS_BETWEEN_CHECKS).not_done and not waiting.done():
            if _threads(backend.client):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > patience:
                raise RuntimeError(
                    f"Every worker of the cluster has died, and none came back in {patience:g} "
                    f"seconds. {_ADVICE} To wait longer, give wait_for_workers_timeout to "
                    "joblib.parallel_config."
                )
        return waiting.result()
    finally:
        waiting.cancel()


def _send(backend: Any, job: Any) -> Any:
    """Put the job on the cluster, as a future that workers fetch from each other.

    Scattered data are lost with the worker that holds them; the result of a task is made again.
    """
    import cloudpickle
    import dask

    # Dask's warning of a large task would advise scattering.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
        future = backend.client.submit(pickle.loads, cloudpickle.dumps(job), pure=False)
    backend.client.wait_for_workers(1)  # A new cluster's may still be in a queue.
    if error := _while_workers_live(future.exception, backend):
        raise RuntimeError(
            f"A worker of the cluster could not load the job ({error!r}). Every worker needs the "
            "same versions of Python and recsurv-sm as this process, and any module of your own "
            "that the job uses."
        ) from error
    return future
