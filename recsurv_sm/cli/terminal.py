"""Standard output for results, standard error for all else, and Ctrl-C."""

from __future__ import annotations

import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TextIO

from recsurv_sm.base.errors import collect_warnings
from recsurv_sm.base.files import write_errors

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_VALUE = r"""(True|False|None|'[^']*'|"[^"]*"|-?\d+(?:\.\d+)?)"""
_BOTH_SPELLINGS = re.compile(rf"""\b\w+={_VALUE} \((--(?:'[^']*'|"'"|[^')])*)\)""")
_KEYWORD = re.compile(rf"(?<![\w(])(\w+)={_VALUE}(?![\w)])")
_said: ContextVar[Collection[str]] = ContextVar("said", default=())


def _write(stream: TextIO | None, text: str, encoding: str | None = None) -> None:
    if stream is None:
        return
    # A file's cells reach the terminal in names and messages, and must not steer it.
    text = _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
    try:
        if encoding and hasattr(stream, "buffer") and not stream.isatty():
            stream.flush()
            stream.buffer.write(text.encode(encoding, "backslashreplace"))
        else:
            own = getattr(stream, "encoding", None) or "utf-8"
            stream.write(text.encode(own, "backslashreplace").decode(own))
        stream.flush()
    except OSError as error:
        # Otherwise Python would try again on exit, and complain.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise


def show(text: str, encoding: str | None = None) -> None:
    """Write a result. ``encoding`` is for a file or pipe; a terminal has its own."""
    with write_errors("to standard output"):
        _write(sys.stdout, text, encoding)


def say(message: str) -> None:
    """Tell the user something that is not a result."""
    with suppress(OSError):  # there is nowhere left to say so
        _write(sys.stderr, message + "\n")


def note(message: str) -> None:
    """Say something about the result, unless a warning already has."""
    if message not in _said.get():
        say(f"note: {message}")


def with_flags(message: str, names: Collection[str]) -> str:
    """A message with Python's ``frailty=True`` as ``--frailty``, for the options in ``names``."""

    def as_flag(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name not in names:
            return found[0]
        word = name.replace("_", "-")
        switches = {"True": f"--{word}", "False": found[0]}
        return switches.get(value) or f"--{word} " + shlex.quote(value.strip("'\""))

    return _KEYWORD.sub(as_flag, _BOTH_SPELLINGS.sub(r"\2", message))


@contextmanager
def plain_warnings(names: Collection[str]) -> Iterator[None]:
    """Show each warning once, without a file and line."""
    said: set[str] = set()
    _said.set(said)

    def show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {with_flags(str(message), names)}")

    if threading.current_thread() is not threading.main_thread():
        # The filters belong to the program that started this thread.
        with collect_warnings() as collected:
            try:
                yield
            finally:
                for warning in collected:
                    show_warning(warning)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        for for_developers in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", for_developers)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C and ``kill`` unwind the work, so that no half-written file is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    stops: list[BaseException] = []
    reminders: list[threading.Timer] = []
    working = True

    def stop(number: int, frame: Any) -> None:
        stops.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        if working:
            raise stops[-1]

    def unraisable(lost: Any) -> None:
        # Python drops what is raised in a callback from C, and Numba's compiler has many.
        if lost.exc_value in stops:
            number = signal.SIGINT if lost.exc_type is KeyboardInterrupt else signal.SIGTERM
            reminders.append(threading.Timer(0.02, signal.raise_signal, [number]))
            reminders[-1].start()
        elif not stops:
            hook(lost)

    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, stop) for number in numbers}
    hook, sys.unraisablehook = sys.unraisablehook, unraisable
    try:
        yield
    except Exception:
        # An import or a compiler that is interrupted may raise an error of its own.
        if not stops:
            raise
    finally:
        working = False
        for reminder in filter(threading.Thread.is_alive, reminders):
            reminder.join()
        sys.unraisablehook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if stops:
        raise stops[0]


@contextmanager
def compile_notice() -> Iterator[None]:
    """Explain the wait if Numba compiles, which it does not when it has a cache."""
    from numba.core import event

    class Notice(event.Listener):
        given = False

        def on_start(self, _: Any) -> None:
            if not self.given:
                self.given = True
                say("Compiling the numerical routines. They are kept, so later runs start sooner.")

        def on_end(self, _: Any) -> None:
            """Nothing: more routines may follow."""

    with event.install_listener("numba:compile", Notice()):
        yield
