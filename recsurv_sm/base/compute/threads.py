"""How many threads a computation may use, and a cheap way to use them."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import numpy as np

from recsurv_sm.base.errors import DataError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# joblib's and Dask's worker processes, and most job schedulers, set one of these.
_LIMITS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_allowed: ContextVar[int | None] = ContextVar("allowed_threads", default=None)


def check_n_jobs(n_jobs: int | None) -> None:
    """Refuse what is not a number of workers."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")


@cache
def _cores() -> int:
    from joblib import cpu_count  # It knows of a container's quota.

    return int(cpu_count())


def thread_count(n_jobs: int | None = None) -> int:
    """The threads that a large computation may use here.

    In order: ``n_jobs``; this worker's share, inside `run_tasks` or `limit_threads`; one, inside
    a worker of joblib's; ``joblib.parallel_config``; the environment's limit; every core.
    """
    check_n_jobs(n_jobs)
    if n_jobs is None:
        n_jobs = _allowed.get() or _set_by_joblib() or _set_by_environment() or -1
    return int(n_jobs) if n_jobs > 0 else max(_cores() + 1 + int(n_jobs), 1)


def _set_by_joblib() -> int | None:
    if "joblib" not in sys.modules:  # Then nobody has configured it, and it is slow to import.
        return None
    from joblib.parallel import get_active_backend

    backend, n_jobs = get_active_backend()
    return 1 if backend.nesting_level else n_jobs


def _set_by_environment() -> int | None:
    limits = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMITS)
    return next((int(limit) for limit in limits if limit.isdecimal()), None)


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """A context in which `thread_count` gives this number."""
    token = _allowed.set(count)
    try:
        yield
    finally:
        _allowed.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(_cores(), 2), "recsurv_sm")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def map_in_threads(function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """``function`` of each item, in order, on up to `thread_count` threads.

    It costs some tens of microseconds, so it suits kernels. To keep the answer independent of the
    number of threads, cut the work into pieces by its size alone.
    """
    n_threads = min(thread_count(), len(items)) if len(items) > 1 else 1
    if n_threads == 1:
        return [function(item) for item in items]

    def run_share(first: int) -> list[Answer]:
        with limit_threads(1):
            return [function(item) for item in items[first::n_threads]]

    others = [_pool().submit(copy_context().run, run_share, k) for k in range(1, n_threads)]
    try:
        shares = [run_share(0)]
    finally:
        wait(others)
    shares += [other.result() for other in others]
    return [shares[k % n_threads][k // n_threads] for k in range(len(items))]
