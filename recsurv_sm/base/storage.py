"""Saving results as plain data with a format version: a zip of JSON and NumPy arrays."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from recsurv_sm import __version__
from recsurv_sm.base.codec import decode, encode
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.files import whole_file

FORMAT_VERSION = 1
_FORMAT = "recsurv-sm"
_MANIFEST = "result.json"
# A file names a kind, never a module: loading imports nothing but these.
_KINDS = {
    "cox": "recsurv_sm.cox.results:RecurrentPHRegResults",
    "compoisson": "recsurv_sm.counts.results:COMPoissonResults",
    "pooled": "recsurv_sm.imputation.pooling:PooledResults",
    "episode_mice": "recsurv_sm.imputation.results:EpisodeMICEResults",
    "episode_spec": "recsurv_sm.imputation.spec:EpisodeSpec",
}
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)

Result = TypeVar("Result")


class _NewerFormatError(DataError):
    """The state was written by a later release."""


class Storable:
    """Gives `save`, `load` and pickling to a class that defines `to_state` and `from_state`."""

    def to_state(self) -> dict[str, Any]:
        """All that `from_state` needs, as plain data, arrays, pandas objects and other results."""
        raise NotImplementedError

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        """The result that `to_state` described."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `recsurv_sm.load` reads.

        The file may hold rows of the data that were fitted: share it with the same care.
        """
        save(self, path)

    @classmethod
    def load(cls: type[Result], path: str | os.PathLike[str]) -> Result:
        """Read a saved result of this class."""
        return load_as(cls, path)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle can name any class, so a user's subclass comes back as itself.
        encoded = encode(
            self, lambda v: (type(v), v.to_state()) if isinstance(v, Storable) else None
        )
        return _unpickle, (FORMAT_VERSION, *encoded)


def _unpickle(version: int, entries: list[Any], arrays: dict[str, np.ndarray]) -> Any:
    _check_version(version, "This pickle")
    return decode(
        entries, lambda name: arrays[name].copy("K"), lambda c, state: c.from_state(state)
    )


def _check_version(version: int, source: str) -> None:
    if version > FORMAT_VERSION:
        raise _NewerFormatError(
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
        raise _NewerFormatError(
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


def _read(archive: zipfile.ZipFile, source: str) -> Any:
    """The result in an archive, or None if the archive is not one of ours."""

    def read_array(name: str) -> np.ndarray:
        with archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is tested only at the member's end.
        return array

    if _MANIFEST not in archive.namelist():
        return None
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest.get("format") != _FORMAT:
        return None
    _check_version(manifest["format_version"], source)
    return decode(manifest["entries"], read_array, _restore)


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
            try:
                with zipfile.ZipFile(file) as archive:
                    result = _read(archive, str(path))
            except _NewerFormatError as error:
                raise DataError(str(error)) from None
            except _SIGNS_OF_DAMAGE as error:
                raise DataError(
                    f"{path} is damaged or incomplete ({type(error).__name__}: {error}). "
                    "Copy or save it again."
                ) from error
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
