"""Seeded, ordered, parallel work with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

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


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context in which BLAS neither competes with our workers nor reorders its sums."""
    return _thread_pools().limit(limits=1, user_api="blas")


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

    ``n_jobs=None`` leaves the choice to ``joblib.parallel_config``, whose default is one worker.
    ``progress=None`` shows a bar on standard error once the work has proved long.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    with one_blas_thread():
        answers = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")(
            delayed(work)(shared, task) for task in tasks
        )
        yield from tqdm(
            answers,
            total=len(tasks),
            desc=label,
            file=sys.stderr,
            disable=progress is False,
            delay=0 if progress else _SECONDS_BEFORE_BAR,
        )
