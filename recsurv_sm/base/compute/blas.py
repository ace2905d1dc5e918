"""Holding BLAS to one thread, from any number of threads at once."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@dataclass
class _Hold:
    """How many contexts a thread has open, and the libraries' counts that it must put back."""

    depth: int = 0
    counts: dict[Any, int] = field(default_factory=dict)


_holds: dict[int, _Hold] = {}
# Re-entrant, since the garbage collector may close a generator that has a context open.
_lock = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS neither competes with our workers nor reorders its sums."""
    thread = threading.get_ident()
    with _lock:
        hold = _holds.setdefault(thread, _Hold())
        hold.depth += 1
        if hold.depth == 1:
            _limit(hold)
    try:
        yield
    finally:
        with _lock:
            hold.depth -= 1
            if hold.depth == 0:
                _release(_holds.pop(thread))


def _limit(hold: _Hold) -> None:
    for library in _libraries():
        count = library.get_num_threads()
        if count not in (1, None):
            hold.counts[library] = count
            _set_threads(library, 1)


def _release(hold: _Hold) -> None:
    """Some libraries have a count for each thread, and others one for the whole process.

    A thread that found 1 already shares our count, so it is left to put that count back.
    """
    for library, count in hold.counts.items():
        heir = next((other for other in _holds.values() if library not in other.counts), None)
        if heir is None:
            _set_threads(library, count)
        else:
            heir.counts[library] = count


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Recent threadpoolctl would from here on ignore every other thread's calls.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
