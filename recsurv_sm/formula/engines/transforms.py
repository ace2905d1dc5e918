"""The caller's stateful transforms, written for patsy or for formulaic."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from recsurv_sm.formula.functions.calls import Arguments, call_as_python
from recsurv_sm.formula.language.scope import NOT_FOUND, as_plain

_ARRAY = "__array__"


def is_stateful(function: Callable[..., Any]) -> bool:
    """Whether either engine's ``stateful_transform`` made it."""
    return _patsy_class(function) is not None or hasattr(function, "__is_stateful_transform__")


def _patsy_class(function: Callable[..., Any]) -> Any:
    return getattr(function, "__patsy_stateful_transform__", None)


def learn(function: Callable[..., Any], given: Arguments) -> dict[str, Any]:
    """What the transform learns from the data."""
    if _patsy_class(function) is None:
        learnt: dict[str, Any] = {}
        call_as_python(partial(function, _state=learnt), given)
        return learnt
    transform = _patsy_class(function)()
    call_as_python(transform.memorize_chunk, given)
    transform.memorize_finish()
    return vars(transform)


def with_state(function: Callable[..., Any], learnt: dict[str, Any]) -> Callable[..., Any]:
    """The transform as a plain function, which applies what it has learnt and learns no more."""

    def apply(*args: Any, **keywords: Any) -> Any:
        if _patsy_class(function) is None:
            result = function(*args, _state=copy.deepcopy(learnt), **keywords)
        else:
            transform = _patsy_class(function)()
            vars(transform).update(copy.deepcopy(learnt))
            result = transform.transform(*args, **keywords)
        result = getattr(result, "__wrapped__", result)  # formulaic's values come in a proxy
        return np.column_stack(list(result.values())) if isinstance(result, dict) else result

    return apply


def state_as_plain(learnt: dict[str, Any]) -> dict[str, Any] | None:
    """What was learnt as JSON can hold it, or None if it has more than numbers, text and arrays."""
    plain = {}
    for name, item in learnt.items():
        is_array = isinstance(item, np.ndarray) and item.dtype.kind in "biuf"
        plain[name] = {_ARRAY: item.tolist()} if is_array else as_plain(item)
        if plain[name] is NOT_FOUND or not isinstance(name, str):
            return None
    return plain


def state_from_plain(plain: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `state_as_plain`."""
    return {
        name: np.array(item[_ARRAY]) if isinstance(item, dict) else item
        for name, item in plain.items()
    }
