"""Answering an unknown keyword argument with the right one, or with "not supported"."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar

from recsurv_sm.base.errors import did_you_mean

Function = TypeVar("Function", bound=Callable[..., Any])

# Only a slip of the fingers is this like a known name. `eps` is half like `ties`, and unrelated.
_LIKENESS = 0.75
# What R, statsmodels and lifelines call our options. The first that a function has is offered.
_OUR_NAMES = {
    "conf_level": ("level",),
    "ci": ("alpha", "level"),
    "df": ("data",),
    "init": ("start_params",),
    "iter_max": ("maxiter",),
    "max_iter": ("maxiter",),
    "n_cores": ("n_jobs",),
    "n_imputations": ("m",),
    "n_workers": ("n_jobs",),
    "na_action": ("missing",),
    "random_state": ("seed",),
    "rng": ("seed",),
}


def check_options(
    function: str,
    given: Iterable[str],
    known: Collection[str],
    advice: Mapping[str, str] | None = None,
) -> None:
    """Refuse an unknown keyword argument. ``advice`` has a sentence for some likely ones."""
    for name in given:
        if name not in known:
            raise TypeError(f"{function}() has no argument {name!r}.{_hint(name, known, advice)}")


def _hint(name: str, known: Collection[str], advice: Mapping[str, str] | None) -> str:
    plain = name.replace(".", "_").casefold()
    if advice and (sentence := advice.get(name) or advice.get(plain)):
        return f" {sentence}"
    for ours in _OUR_NAMES.get(plain, ()):
        if ours in known:
            return f" Did you mean {ours!r}?"
    arguments = f"Its arguments are {', '.join(known)}." if known else "It takes no options."
    return did_you_mean(plain, known, _LIKENESS) or f" That is not supported. {arguments}"


def named_parameters(function: Callable[..., Any]) -> list[str]:
    """The arguments that a function takes by name."""
    return [
        parameter.name
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and parameter.name not in ("self", "cls")
    ]


def checks_options(
    *passes_to: Callable[..., Any],
    advice: Mapping[str, str] | None = None,
    also: Iterable[str] = (),
) -> Callable[[Function], Function]:
    """Decorate a public function, method or dataclass with `check_options`.

    One that takes ``**options`` names the functions that it passes them to, or else lists the
    options in ``also``.
    """

    def decorate(function: Any) -> Any:
        if isinstance(function, type):
            function.__init__ = decorate(function.__init__)  # type: ignore[misc]
            return function
        named = (name for each in (function, *passes_to) for name in named_parameters(each))
        known = dict.fromkeys([*named, *also])
        label = function.__qualname__.removesuffix(".__init__")

        @wraps(function)
        def checked(*args: Any, **options: Any) -> Any:
            check_options(label, options, known, advice)
            return function(*args, **options)

        return checked

    return decorate
