"""How large a formula and its design may be. Each limit is stated in docs/formulas.md."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from recsurv_sm.base.errors import DataError

MAX_CHARACTERS = 100_000
MAX_NESTING = 50
MAX_TERMS = 5_000
MAX_EXPANSION_STEPS = 1_000_000
MAX_COLUMNS = 5_000
MAX_SEQUENCE = 100_000
MAX_BASIS_COLUMNS = 200
MAX_DEGREE = 25
MAX_CLUSTER_WAYS = 8
MAX_PASTED_CHARACTERS = 1_000

# A factor with this many levels, and so few rows in each, is an id or a measurement.
ID_LEVELS = 1_000
ID_ROWS_PER_LEVEL = 10

# A fit holds a few arrays of the matrix's size at once.
_SHARE_OF_MEMORY = 1 / 3
_ALWAYS_FITS = 2**25
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 64 * 2**30


def memory_limit() -> int:
    """Bytes that this process may use: the least of the machine's, container's and its own."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def check_memory(n_rows: int, n_columns: int, advice: str = "") -> None:
    """Refuse a matrix that would leave no room to fit a model."""
    needed = 8 * n_rows * n_columns
    if needed > _ALWAYS_FITS and needed > _SHARE_OF_MEMORY * (limit := memory_limit()):
        raise DataError(
            f"A matrix of {n_rows:,} rows and {n_columns:,} columns needs {needed / 1e9:.1f} GB, "
            f"more than a third of the {limit / 1e9:.1f} GB of memory at hand.{advice}"
        )
