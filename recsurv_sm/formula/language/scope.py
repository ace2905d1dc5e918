"""The caller's own variables and functions, and how much of them a formula may reach."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import outside_caller

_LIBRARIES = {"numpy", "scipy", "pandas", "patsy", "formulaic", "statsmodels", "recsurv_sm"}
_LIBRARIES |= {"sklearn", "matplotlib", "statistics"}
_MODULES = {"np": np, "numpy": np, "pd": pd, "pandas": pd}
# With NumPy's ufuncs, these are found again when a saved formula is loaded.
_HARMLESS = (np.digitize, np.isin, np.select, np.interp, np.nan_to_num, pd.cut, pd.Categorical)
NOT_FOUND: Any = object()


class _DocumentedOnly(Mapping[str, Any]):
    """No variables, and no functions but the documented ones."""

    def __getitem__(self, name: str) -> Any:
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0

    def __bool__(self) -> bool:
        return True  # so that `env or caller_env()` keeps the restriction

    def __repr__(self) -> str:
        return "DOCUMENTED_ONLY"

    def __reduce__(self) -> str:
        return "DOCUMENTED_ONLY"


DOCUMENTED_ONLY: Mapping[str, Any] = _DocumentedOnly()


def caller_env() -> Mapping[str, Any]:
    """The variables and functions of the first calling frame outside this package.

    Returns
    -------
    Mapping
        Its local names, then its global ones.
    """
    frame, _ = outside_caller()
    if frame is None:
        return {}
    local = dict(frame.f_locals)
    # Before Python 3.12 a comprehension has a frame of its own, which hides its function's names.
    while frame.f_back and frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>"):
        frame = frame.f_back
        local = {**frame.f_locals, **local}
    return ChainMap(local, frame.f_globals)


def look_up(env: Mapping[str, Any], name: str, attributes: bool) -> Any:
    """What a name such as ``cutoff`` or ``stats.zscore`` stands for, or ``NOT_FOUND``."""
    if name in env:
        return env[name]
    head, *path = name.split(".")
    if head in _MODULES and len(path) == 1 and env is not DOCUMENTED_ONLY:
        function = vars(_MODULES[head]).get(path[0])
        if isinstance(function, np.ufunc) or any(function is known for known in _HARMLESS):
            return function
    if not attributes or head not in env or any(part.startswith("_") for part in path):
        return NOT_FOUND
    found = env[head]
    for part in path:
        found = getattr(found, part, NOT_FOUND)
    return found


def is_own_function(candidate: Any) -> bool:
    """Whether the caller wrote it. ``from math import log`` must not hide the documented log."""
    if not isinstance(candidate, FunctionType):
        return False
    return str(candidate.__module__).partition(".")[0] not in _LIBRARIES


def is_data(candidate: Any) -> bool:
    """Whether it could stand for a column. The module ``time`` is not the column ``time``."""
    return not (candidate is NOT_FOUND or callable(candidate) or isinstance(candidate, ModuleType))


def as_plain(item: Any) -> Any:
    """A number, text or list of them as JSON can hold it; otherwise ``NOT_FOUND``."""
    if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biufUO":
        item = item.tolist()
    if isinstance(item, list | tuple | range):
        items = [as_plain(part) if isinstance(part, np.generic) else part for part in item]
        flat = all(isinstance(part, bool | int | float | str) for part in items)
        return items if flat else NOT_FOUND
    return item if isinstance(item, bool | int | float | str | None) else NOT_FOUND
