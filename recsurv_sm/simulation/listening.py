"""Gathering the warnings of one fit, while other threads go on warning as usual.

Each context gives a list, which holds the messages when the context ends.
"""

from __future__ import annotations

import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from recsurv_sm.base.errors import collect_warnings
from recsurv_sm.imputation.cautions import ImputationBiasWarning

# A study measures each method's bias, so a caution that it may be biased adds nothing.
_IGNORED = (ImputationBiasWarning, DeprecationWarning, PendingDeprecationWarning, ResourceWarning)


@contextmanager
def our_warnings() -> Iterator[list[str]]:
    """Those of this package, and NumPy's about arithmetic. No filter is touched."""
    messages: list[str] = []
    reported: Any = {kind: "call" for kind, action in np.geterr().items() if action == "warn"}
    arithmetic = np.errstate(
        call=lambda kind, _: messages.append(f"{kind} encountered"), **reported
    )
    with collect_warnings() as collected, arithmetic:
        yield messages
    messages += [str(each) for each in collected if not isinstance(each, _IGNORED)]


class _ThisThread(threading.local):
    """In place of a filter's pattern: it matches in one thread only, and keeps what it matched.

    ``match`` is always a built-in, so that no other thread runs while Python reads the filters.
    """

    match: Any = frozenset[str]().__contains__

    def listen(self) -> dict[str, object]:
        heard: dict[str, object] = defaultdict(object)
        self.match = heard.__getitem__
        return heard


@contextmanager
def any_warnings() -> Iterator[list[str]]:
    """Those of a user's code, which only a filter can hear.

    ``catch_warnings`` would replace the filters of every thread. Here some are added that apply to
    this thread alone, and just those are taken out again.
    """
    unwanted, wanted = _ThisThread(), _ThisThread()
    unwanted.listen()
    heard = wanted.listen()
    own: list[Any] = [("ignore", unwanted, category, None, 0) for category in _IGNORED]
    own.append(("ignore", wanted, Warning, None, 0))
    filters: Any = warnings.filters
    filters[:0] = own
    # Otherwise Python would pass over a warning that it has shown once already.
    warnings._filters_mutated()  # type: ignore[attr-defined]
    messages: list[str] = []
    try:
        yield messages
    finally:
        del unwanted.match, wanted.match
        # Another thread's catch_warnings may have put a copy of the list in its place.
        current: Any = warnings.filters
        for entry in own:
            for each in (filters, current):
                if entry in each:
                    each.remove(entry)
    messages += heard
