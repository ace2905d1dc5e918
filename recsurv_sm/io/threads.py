"""One thread at a time works on tables.

pandas swaps the process's warning filters for a moment in such everyday calls as ``astype``. Two
threads that do so at once can each put back the other's filters, which then stay.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Wait until no other thread is in such a block. It also serves as a decorator."""
    with _lock:
        yield


def _unlock_in_child() -> None:
    """A forked process lacks the thread that would have released the lock."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)
