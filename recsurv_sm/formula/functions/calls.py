"""Call a documented function as R would, or one of the caller's own as Python would."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from recsurv_sm.formula.inputs.frames import from_python
from recsurv_sm.formula.language.values import Factor, Memory, Misuse, Value, is_missing, take

T = TypeVar("T")
Arguments = Sequence[tuple[str | None, Any]]
"""Each argument's keyword, or None, and its value."""

DEPENDS_ON_OTHER_ROWS = "the value of a row depends on the other rows"
_ROWS_TRIED = 500


def match_arguments(
    names: Sequence[str], n_positional: int, keywords: Sequence[str | None], args: Sequence[T]
) -> tuple[dict[str, T], list[T]]:
    """Match as R does: by name or its beginning, then by position. Also returns what is left."""
    matched: dict[str, T] = {}
    for keyword, arg in zip(keywords, args, strict=True):
        if keyword is None:
            continue
        spelled = keyword.replace(".", "_")
        found = [spelled] if spelled in names else [n for n in names if n.startswith(spelled)]
        if len(found) != 1:
            known = ", ".join(name.rstrip("_") for name in names) or "none by name"
            raise Misuse(f"there is no argument {keyword!r}. The arguments are: {known}")
        if found[0] in matched:
            raise Misuse(f"{keyword} is given twice")
        matched[found[0]] = arg
    rest = [arg for keyword, arg in zip(keywords, args, strict=True) if keyword is None]
    free = [name for name in names[:n_positional] if name not in matched]
    return {**matched, **dict(zip(free, rest, strict=False))}, rest[len(free) :]


@cache
def _parameters(function: Callable[..., Value]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def call_as_r(
    function: Callable[..., Value],
    keywords: Sequence[str | None],
    values: Sequence[Value],
    memory: Callable[[], Memory],
) -> Value:
    """Call a documented function, with its memory if it takes one."""
    parameters = dict(_parameters(function))
    leading = [memory()] if parameters.pop("memory", None) else []
    named = [p for p in parameters.values() if p.kind != p.VAR_POSITIONAL]
    n_positional = sum(p.kind == p.POSITIONAL_OR_KEYWORD for p in named)
    matched, rest = match_arguments([p.name for p in named], n_positional, keywords, values)
    if rest and len(named) == len(parameters):
        raise Misuse("there are too many arguments")
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in matched:
            raise Misuse(f"the argument {parameter.name.rstrip('_')} is missing")
    return function(*leading, *rest, **matched)


def call_as_python(function: Callable[..., Any], given: Arguments) -> Any:
    """Call one of the caller's functions, on copies of any columns."""
    given = [(key, arg.copy() if isinstance(arg, pd.Series) else arg) for key, arg in given]
    return function(
        *(arg for keyword, arg in given if keyword is None),
        **{keyword: arg for keyword, arg in given if keyword is not None},
    )


def why_not_row_by_row(
    function: Callable[..., Any], given: Arguments, whole: Value, n_rows: int
) -> str | None:
    """None if a function gives some rows, taken alone, what it gave them among all the rows.

    One that does not, such as a z-score, would put new data on another scale than the fit's.
    """
    for rows in _trial_rows(given, whole, n_rows):
        some = [(key, _rows_of(arg, rows, n_rows)) for key, arg in given]
        try:
            value = from_python(call_as_python(function, some))
        except MemoryError:
            raise
        except Exception as error:  # The fit stands, and new data are refused with this reason.
            return f"on a few rows alone it fails ({type(error).__name__}: {error})"
        if not _are_equal(_cells(value), _cells(take(whole, rows))):
            return DEPENDS_ON_OTHER_ROWS
    return None


def _are_equal(found: Any, expected: Any) -> bool:
    if found.shape != expected.shape or object in (found.dtype, expected.dtype):
        return bool(np.array_equal(found, expected))
    return bool(np.allclose(found, expected, rtol=1e-6, atol=0, equal_nan=True))


def _trial_rows(given: Arguments, whole: Value, n_rows: int) -> list[Any]:
    """Many rows, and pairs that cannot share the column's least, greatest and middle values."""
    trials: list[Any] = [slice(0, 2 * _ROWS_TRIED, 2), slice(-2, None)]
    known = np.flatnonzero(~is_missing(whole))
    if known.size < 2:
        return trials
    scores = whole.codes if isinstance(whole, Factor) else _cells(whole)
    order = known[np.argsort(scores.reshape(n_rows, -1)[known, 0])]
    trials += [order[:2], order[-2:]]
    for _, arg in given:
        if isinstance(arg, pd.Series) and len(arg) == n_rows and (gaps := arg.isna()).any():
            filled = order[~gaps.to_numpy()[order]]
            trials += [np.r_[row, gaps.argmax()] for row in filled[:1]]
    return trials


def _rows_of(argument: Any, rows: Any, n_rows: int) -> Any:
    if isinstance(argument, pd.Series | np.ndarray) and argument.shape[:1] == (n_rows,):
        return getattr(argument, "iloc", argument)[rows]
    return argument


def _cells(value: Value) -> Any:
    if isinstance(value, Factor):
        return value.lookup(np.array(value.levels, dtype=object), None)
    return np.asarray(getattr(value, "values", value), dtype=float)


def fingerprint(value: Value) -> str:
    """The same for equal values, and for no others."""
    return hashlib.sha256(pd.util.hash_array(_cells(value).ravel()).tobytes()).hexdigest()
