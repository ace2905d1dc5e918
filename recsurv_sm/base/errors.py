"""The package's errors and warnings, and the phrases that their messages share."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any, NoReturn

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_ROWS_SHOWN = 5
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class DataError(ValueError):
    """The data, or an argument that describes them, cannot be used as given."""


class FormulaError(ValueError):
    """A formula cannot be read or evaluated."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


class RecsurvWarning(UserWarning):
    """Something about the data or a fit that the analyst should know before using the result."""


def _is_inside(frame: FrameType) -> bool:
    """Whether a frame is ours, or that of a context manager which decorates one of ours."""
    is_decorator = frame.f_globals.get("__name__") == "contextlib"
    return is_decorator or frame.f_code.co_filename.startswith(_PACKAGE_FOLDER)


def outside_caller() -> tuple[FrameType | None, int]:
    """The nearest frame outside this package, and its stack level as seen by our caller."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and _is_inside(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning] = RecsurvWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, category, stacklevel=outside_caller()[1])
    else:
        collected.append(category(message))


@contextmanager
def collect_warnings() -> Iterator[list[Warning]]:
    """Gather in a list, and hold back, what `warn` is given in this thread.

    ``warnings.catch_warnings`` changes the whole process's filters, and is unsafe in threads.
    """
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def first_rows(labels: Any, noun: str = "row") -> str:
    """Name the first few of some labels: ``'rows 3, 8, 9, 12, 20 and 4 more'``."""
    shown = ", ".join(str(label) for label in labels[:_ROWS_SHOWN])
    rest = len(labels) - _ROWS_SHOWN
    plural = "" if len(labels) == 1 else "s"
    return f"{noun}{plural} {shown}" + (f" and {rest:,} more" if rest > 0 else "")


def refuse_rows(faulty: Any, labels: Any, problem: str, advice: str = "") -> None:
    """If any row is faulty, say what is wrong, in which rows, and what to do."""
    if faulty.any():
        raise DataError(f"{problem} in {first_rows(labels[faulty])}. {advice}".rstrip())


def did_you_mean(name: object, known: Iterable[object], likeness: float = 0.5) -> str:
    """A sentence, with a leading space, that offers the nearest known name; or nothing."""
    by_folded = {str(candidate).casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=likeness)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of the choices."""
    allowed = list(choices)
    if value not in allowed:
        listed = ", ".join(repr(choice) for choice in allowed)
        raise DataError(f"{argument} must be one of {listed}, not {value!r}.")


def unavailable(name: str, advice: str) -> Any:
    """A method to stand in for an inherited one that would be wrong for the subclass."""

    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(f"{type(self).__name__} has no {name}(). {advice}")

    refuse.__name__, refuse.__doc__ = name, f"Not available. {advice}"
    return refuse


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. "
            f'In the recsurv-sm folder, run: pip install ".[{extra}]"'
        ) from error
