"""Saying why a library could not read a file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from recsurv_sm.base.errors import DataError

# These say nothing about the file. A warning is raised where the caller has made it an error.
_UNRELATED = (DataError, ImportError, Warning)
# No sound file within the limits asks for a terabyte.
_ABSURD_REQUEST = re.compile(r"alloc of size \d{13}|overflows size_t|[TPE]iB")


def damaged(kind: str, cause: str) -> DataError:
    """The error for a file that breaks the rules of its format."""
    return DataError(
        f"This begins like {kind}, but cannot be read as one ({cause}). It may be damaged or "
        "cut short: save or copy it again."
    )


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Libraries answer a damaged file with errors of every type, so put only their calls here."""
    try:
        yield
    except _UNRELATED:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise
        if isinstance(error, MemoryError) and not _ABSURD_REQUEST.search(str(error)):
            raise
        raise damaged(kind, " ".join(str(error).split())[:200] or type(error).__name__) from error
