"""Seeded, ordered, parallel work with a progress bar."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from multiprocessing import resource_tracker
from threading import current_thread, main_thread
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from joblib import Parallel, delayed, parallel_config
from joblib.parallel import get_active_backend
from tqdm import tqdm

from recsurv_sm.base.compute.blas import one_blas_thread as one_blas_thread
from recsurv_sm.base.compute.dask_cluster import run_on_cluster
from recsurv_sm.base.errors import DataError

Seed: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"
Task = TypeVar("Task")
Answer = TypeVar("Answer")

_SECONDS_BEFORE_BAR = 2.0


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
) -> Iterator[Answer]:
    """Yield ``work(shared, task)`` for each task, in order, on joblib's active backend.

    ``n_jobs=None`` leaves the choice to ``joblib.parallel_config``, whose default is one worker;
    ``n_jobs=1`` stays in this process on any backend. A Dask cluster is sent ``shared`` once.
    ``progress=None`` shows a bar on standard error once the work has proved long.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    job = partial(work, shared)
    backend, configured = get_active_backend()
    with one_blas_thread():
        if n_jobs == 1 or not len(tasks):
            answers: Iterator[Answer] = (_run(job, task) for task in tasks)
        elif type(backend).__name__ == "DaskDistributedBackend":
            answers = run_on_cluster(backend, _run, job, tasks)
        else:
            # Where threads are preferred, joblib would forget the configured n_jobs.
            parallel = Parallel(n_jobs or configured, prefer=prefer, return_as="generator")
            spawns = prefer == "processes" and parallel.n_jobs not in (None, 1)
            with _ctrl_c_held_back() if spawns else nullcontext():
                answers = parallel(delayed(_run)(job, task) for task in tasks)
        yield from tqdm(
            answers,
            total=len(tasks),
            desc=label,
            file=sys.stderr,
            disable=progress is False,
            delay=0 if progress else _SECONDS_BEFORE_BAR,
        )


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Put off Ctrl-C until the end. Processes started here never hear it: this one stops them.

    Otherwise each that is half started prints a traceback.
    """
    handler, heard = signal.getsignal(signal.SIGINT), []
    if sys.platform == "win32" or current_thread() is not main_thread() or not callable(handler):
        yield
        return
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


def _run(job: Any, task: Any) -> Any:
    # The workers are all busy, so a task that waited for tasks of its own could wait for ever.
    with parallel_config(backend="sequential"), one_blas_thread():
        return job(task)
