"""How the package compiles its inner loops."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from recsurv_sm.base.compute.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Sums may be reordered, but NaN and infinity keep their meaning.
_REORDERING = ("arcp", "contract", "nsz", "reassoc")


def _compile(function: Function, **extra: Any) -> Function:
    options = _OPTIONS | extra
    flags: dict[str, Any] = {
        name: set(value) if isinstance(value, tuple) else value for name, value in options.items()
    }
    compiled: Any = numba.njit(**flags)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        compiled._cache = KernelCache(function, options)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with Numba: cached on disk, without the GIL, and with NumPy's rules for 1/0."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that they use the processor's vector units."""
    return _compile(function, fastmath=_REORDERING)


def inlined(function: Function) -> Function:
    """A `vector_kernel` that is copied into each kernel that calls it."""
    return _compile(function, fastmath=_REORDERING, inline="always")
