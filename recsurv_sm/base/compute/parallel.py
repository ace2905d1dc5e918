"""Seeded, ordered, parallel work with a progress bar."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from threading import current_thread, main_thread
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from recsurv_sm.base.compute.blas import one_blas_thread as one_blas_thread
from recsurv_sm.base.compute.dask_cluster import run_on_cluster
from recsurv_sm.base.compute.progress import counted, no_progress
from recsurv_sm.base.compute.threads import check_n_jobs, limit_threads, thread_count
from recsurv_sm.base.errors import DataError

Seed: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"
Task = TypeVar("Task")
Answer = TypeVar("Answer")

# With fewer rows than this, a task spends too much of its time holding the GIL to gain by threads.
_LARGE = 20_000


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """A fresh root for child streams. Spawning from it leaves a caller's SeedSequence alone."""
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**32, size=4).tolist())
    if seed is None:
        return np.random.SeedSequence()
    if isinstance(seed, int | np.integer) and seed >= 0:
        return np.random.SeedSequence(int(seed))
    raise DataError(f"seed must be a whole number from 0 up, or a NumPy Generator, not {seed!r}.")


def run_tasks(
    work: Callable[[Any, Task], Answer],
    shared: Any,
    tasks: Sequence[Task],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
    prefer: Literal["threads", "processes"] = "threads",
    size: int = 0,
) -> Iterator[Answer]:
    """Yield ``work(shared, task)`` for each task, in order, on joblib's active backend.

    ``n_jobs=None`` leaves the choice to ``joblib.parallel_config``. If that is silent too, tasks
    whose ``size`` (in rows of data) is large get `thread_count` threads, and others run in turn.
    ``n_jobs=1`` stays in this process on any backend. A Dask cluster is sent ``shared`` once.
    ``progress=None`` shows a bar in a terminal or a notebook once the work has proved long.
    """
    check_n_jobs(n_jobs)
    with one_blas_thread():
        answers = _answers(partial(work, shared), tasks, n_jobs, prefer, size)
        yield from counted(answers, len(tasks), label, progress)


def _answers(
    job: Callable[[Task], Answer], tasks: Sequence[Task], n_jobs: int | None, prefer: str, size: int
) -> Iterator[Answer]:
    if n_jobs == 1 or not len(tasks):
        return (_run(job, task) for task in tasks)
    is_large = prefer == "threads" and size >= _LARGE
    if n_jobs is None and not is_large and "joblib" not in sys.modules:
        return (_run(job, task, None) for task in tasks)
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":
        return run_on_cluster(backend, _run, job, tasks)
    # Where threads are preferred, joblib would forget the configured n_jobs.
    workers, threads_each = n_jobs or configured, 1
    if workers is None:
        if not is_large:
            return (_run(job, task, None) for task in tasks)
        workers = min(thread_count(), len(tasks))
        threads_each = thread_count() // workers
    parallel = Parallel(workers, prefer=prefer, return_as="generator")
    spawns = prefer == "processes" and workers != 1
    with _ctrl_c_held_back() if spawns else nullcontext():
        return parallel(delayed(_run)(job, task, threads_each) for task in tasks)


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Put off Ctrl-C until the end. Processes started here never hear it: this one stops them.

    Otherwise each that is half started prints a traceback.
    """
    handler, heard = signal.getsignal(signal.SIGINT), []
    if sys.platform == "win32" or current_thread() is not main_thread() or not callable(handler):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Its own start would unblock the signal.
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))  # Any thread may be sent it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if heard:
        signal.raise_signal(signal.SIGINT)


def _run(job: Any, task: Any, n_threads: int | None = 1) -> Any:
    """One task, on so many threads. With None it is alone, and has all that its caller had."""
    with ExitStack() as contexts:
        contexts.enter_context(one_blas_thread())
        contexts.enter_context(no_progress())
        if n_threads is not None:
            contexts.enter_context(limit_threads(n_threads))
        if n_threads is not None and "joblib" in sys.modules:
            from joblib import parallel_config

            # The workers are all busy, so a task that waited for its own could wait for ever.
            contexts.enter_context(parallel_config(backend="sequential"))
        return job(task)
