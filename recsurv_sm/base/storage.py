"""Saving results as plain data with a format version: a zip of JSON and NumPy arrays."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from recsurv_sm import __version__
from recsurv_sm.base.codec import decode, encode
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.files import whole_file
from recsurv_sm.base.options import checks_options

FORMAT_VERSION = 1
_FORMAT = "recsurv-sm"
_MANIFEST = "result.json"
# A file names a kind, never a module: loading imports nothing but these.
_KINDS = {
    "cox": "recsurv_sm.cox.results:RecurrentPHRegResults",
    "compoisson": "recsurv_sm.counts.results:COMPoissonResults",
    "pooled": "recsurv_sm.imputation.pooled.pooling:PooledResults",
    "episode_mice": "recsurv_sm.imputation.results:EpisodeMICEResults",
    "episode_spec": "recsurv_sm.imputation.spec:EpisodeSpec",
}
# What zipfile, json and NumPy raise on bytes that are not as they were written.
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    ValueError,
)

Result = TypeVar("Result")


class _FileError(DataError):
    """A file is damaged, or was written by a later release."""


class Storable:
    """Gives `save`, `load` and pickling to a class that defines `to_state` and `from_state`."""

    def to_state(self) -> dict[str, Any]:
        """All that `from_state` needs, as plain data, arrays, pandas objects and other results."""
        raise NotImplementedError

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        """The result that `to_state` described."""
        raise NotImplementedError

    @checks_options()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `recsurv_sm.load` reads.

        The file may hold rows of the data that were fitted: share it with the same care.
        """
        save(self, path)

    @classmethod
    @checks_options()
    def load(cls: type[Result], path: str | os.PathLike[str]) -> Result:
        """Read a saved result of this class."""
        return load_as(cls, path)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle can name any class, so a user's subclass comes back as itself.
        encoded = encode(
            self,
            lambda v: (type(v), v.to_state()) if isinstance(v, Storable) else None,
            pickling=True,
        )
        return _unpickle, (FORMAT_VERSION, *encoded)


def _unpickle(version: int, entries: list[Any], arrays: dict[str, np.ndarray]) -> Any:
    _check_version(version, "This pickle")
    return decode(
        entries, lambda name: arrays[name].copy("K"), lambda c, state: c.from_state(state)
    )


def _check_version(version: int, source: str) -> None:
    if version > FORMAT_VERSION:
        raise _FileError(
            f"{source} was saved by a newer recsurv-sm, in format {version}. This release "
            f"({__version__}) reads formats up to {FORMAT_VERSION}: upgrade it."
        )


def _describe(value: Any) -> tuple[str, dict[str, Any]] | None:
    if isinstance(value, Storable):
        kinds = {home: kind for kind, home in _KINDS.items()}
        for cls in type(value).__mro__:
            if kind := kinds.get(f"{cls.__module__}:{cls.__qualname__}"):
                return kind, value.to_state()
    return None


def _restore(kind: str, state: dict[str, Any]) -> Any:
    if kind not in _KINDS:
        raise _FileError(
            f"The file holds a result of kind {kind!r}, which this release of recsurv-sm "
            f"({__version__}) does not know: upgrade it."
        )
    module, name = _KINDS[kind].split(":")
    return getattr(import_module(module), name).from_state(state)


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to a file, whole or not at all."""
    entries, arrays = encode(result, _describe)
    manifest = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "entries": entries,
    }
    with (
        whole_file(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_MANIFEST, "w", force_zip64=True) as member:
            member.write(json.dumps(manifest, allow_nan=False).encode())
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def _reading_bytes(source: str) -> Iterator[None]:
    try:
        yield
    except _SIGNS_OF_DAMAGE as error:
        raise _FileError(
            f"{source} is damaged or incomplete ({type(error).__name__}: {error}). "
            "Copy or save it again."
        ) from error


def _read(file: BinaryIO, source: str) -> Any:
    """The result in a zip file, or None if the file is not one of ours."""
    with _reading_bytes(source):
        archive = zipfile.ZipFile(file)
        if _MANIFEST not in archive.namelist():
            return None
        manifest = json.loads(archive.read(_MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        return None

    def read_array(name: str) -> np.ndarray:
        with _reading_bytes(source), archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is tested only at the member's end.
        return array

    try:
        _check_version(manifest["format_version"], source)
        return decode(manifest["entries"], read_array, _restore)
    except _FileError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(
            f"The result in {source} cannot be restored ({type(error).__name__}: {error}). The "
            "file's checksums hold, so it was not damaged in copying."
        ) from error


@checks_options()
def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that was written by its ``save`` method.

    Parameters
    ----------
    path : str or path
        The file. It holds JSON and arrays of numbers, and nothing in it is unpickled.

    Returns
    -------
    results
        A Cox, COM-Poisson or pooled result, as was saved.

    Raises
    ------
    DataError
        If the file is damaged, is of another kind, or comes from a newer release.
    """
    result = None
    with Path(path).expanduser().open("rb") as file:
        if file.read(2) == b"PK":
            result = _read(file, str(path))
    if result is None:
        raise DataError(
            f"{path} is not a result saved by recsurv-sm. Read a table of data with read_table, "
            "and a pickle with pickle.load."
        )
    return result


def load_as(cls: type[Result], path: str | os.PathLike[str]) -> Result:
    """`load`, refusing a result of another class."""
    result = load(path)
    if not isinstance(result, cls):
        raise DataError(
            f"{path} holds {type(result).__name__}, not {cls.__name__}. "
            "recsurv_sm.load reads any kind."
        )
    return result
