"""Showing that long work is going on, where someone is watching."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Answer = TypeVar("Answer")

SECONDS_BEFORE_SHOWING = 2.0
_SECONDS_BETWEEN_UPDATES = 0.5
_LINES_IN_A_LOG = 10


@dataclass
class _Status:
    """The line that a fit shows. A silent one only keeps the fits within it from showing theirs."""

    label: str = ""
    step: str = ""
    is_paused: bool = False
    width: int = 0

    def show(self, text: str) -> None:
        if text or self.width:
            sys.stderr.write(f"\r{text:<{self.width}}" + ("" if text else "\r"))
            sys.stderr.flush()
        self.width = len(text)


_status: ContextVar[_Status | None] = ContextVar("status", default=None)
_drawing = threading.Lock()


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a file or a pipe."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo")):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextmanager
def _using(status: _Status) -> Iterator[None]:
    token = _status.set(status)
    try:
        yield
    finally:
        _status.reset(token)


@contextmanager
def no_progress() -> Iterator[None]:
    """A context in which no fit shows its progress."""
    with _using(_Status()):
        yield


@contextmanager
def show_progress(label: str, progress: bool | None = None) -> Iterator[None]:
    """After two seconds, show the label, the time taken and the last `report_step`.

    It also serves as a decorator. Within another such context, or a worker, it shows nothing.
    """
    if _status.get() is not None:
        yield
        return
    if progress is False or not is_watched():
        with no_progress():
            yield
        return
    status, finished = _Status(label), threading.Event()
    clock = threading.Thread(target=_keep_showing, args=(status, finished), daemon=True)
    clock.start()
    try:
        with _using(status):
            yield
    finally:
        finished.set()
        clock.join()


def _keep_showing(status: _Status, finished: threading.Event) -> None:
    start, pause = time.monotonic(), SECONDS_BEFORE_SHOWING
    while not finished.wait(pause):
        pause = _SECONDS_BETWEEN_UPDATES
        with _drawing:
            if not status.is_paused:
                step = status.step and f", {status.step}"
                status.show(f"{status.label}: {time.monotonic() - start:.0f} s{step}")
    status.show("")


def report_step(text: str) -> None:
    """Say how far the fit has come, such as ``"iteration 7"``. It costs almost nothing."""
    if (status := _status.get()) is not None:
        status.step = text


def counted(
    answers: Iterable[Answer], total: int, label: str, progress: bool | None
) -> Iterator[Answer]:
    """The answers, with a bar. Where nobody watches, ``progress=True`` gives a few plain lines."""
    status = _status.get()
    is_silenced = status is not None and not status.label
    if progress is False or (progress is None and (is_silenced or not is_watched())):
        yield from answers
    elif is_watched():
        yield from _with_bar(answers, total, label, bool(progress), status or _Status())
    else:
        for done, answer in enumerate(answers, 1):
            if done * _LINES_IN_A_LOG // total > (done - 1) * _LINES_IN_A_LOG // total:
                print(f"{label or 'Done'}: {done}/{total}", file=sys.stderr, flush=True)
            yield answer


def _with_bar(
    answers: Iterable[Answer], total: int, label: str, at_once: bool, status: _Status
) -> Iterator[Answer]:
    """The status line stands until the first answer, since a bar cannot move before then."""
    from tqdm import tqdm

    start, delay = time.monotonic(), 0 if at_once else SECONDS_BEFORE_SHOWING
    try:
        with tqdm(total=total, desc=label, file=sys.stderr, delay=delay) as bar:
            status.is_paused = at_once
            for answer in answers:
                if time.monotonic() - start >= delay:
                    with _drawing:
                        status.is_paused = True
                        status.show("")
                bar.update()
                yield answer
    finally:
        status.is_paused = False
