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
from typing import Any, BinaryIO, SupportsIndex, TypeVar

import numpy as np

from recsurv_sm.base.codec import decode, encode
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.files import whole_file
from recsurv_sm.base.kinds import HOMES
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import SCHEMAS, Schema, State, schema_of
from recsurv_sm.base.version import __version__

FORMAT_VERSION = 1
_FORMAT = "recsurv-sm"
_MANIFEST = "result.json"
_TABLE_ENDINGS = (
    *(".docx", ".doc", ".odt", ".rtf", ".pdf", ".tex", ".html", ".htm", ".md", ".txt"),
    *(".xlsx", ".xls", ".ods", ".csv", ".tsv"),
)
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
    """Gives `save`, `load` and pickling to a result that is declared with `schema.stored`."""

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """The stored fields by name, from which `from_state` makes the result again."""
        return _required_schema(type(self)).read_attributes(self)

    @classmethod
    @checks_options()
    def from_state(cls, state: dict[str, Any]) -> Any:
        """The result that `to_state` described.

        Parameters
        ----------
        state : dict
            The stored fields by name.
        """
        return _required_schema(cls).construct(cls, state)

    @checks_options()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `recsurv_sm.load` reads.

        The file may hold rows of the data that were fitted: share it with the same care.

        Parameters
        ----------
        path : str or path
            The file to write, by custom with the ending ``.zip``. A name such as ``fit.docx``
            gives a warning, because the file is no table: ``summary().save`` writes those.
        """
        _required_schema(type(self))
        save(self, path)
        if (ending := Path(path).suffix.lower()) in _TABLE_ENDINGS:
            warn(
                f"{path} is not a {ending} file: save() writes the whole result for "
                "recsurv_sm.load, and it may hold rows of your data. Give it the ending .zip. For "
                "a table to read or share, use summary().save() or regression_table().save()."
            )

    @classmethod
    @checks_options()
    def load(cls: type[Result], path: str | os.PathLike[str]) -> Result:
        """Read a saved result of this class.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.
        """
        return load_as(cls, path)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if schema_of(type(self)) is None:
            return super().__reduce_ex__(protocol)
        return _unpickle, (FORMAT_VERSION, *encode(self, _describe_for_pickle, pickling=True))


def _required_schema(cls: type) -> Schema:
    if (schema := schema_of(cls)) is None:
        raise DataError(
            f"{cls.__name__} has no file format of its own. Keep it with pickle, or write out its "
            "summary_frame()."
        )
    return schema


def _unpickle(version: int, entries: list[Any], arrays: dict[str, np.ndarray]) -> Any:
    _check_version(version, "This pickle")
    return decode(entries, lambda name: arrays[name].copy("K"), _restore_from_pickle)


def _check_version(version: int, source: str) -> None:
    if version > FORMAT_VERSION:
        raise _FileError(
            f"{source} was saved by a newer recsurv-sm, in format {version}. This release "
            f"({__version__}) reads formats up to {FORMAT_VERSION}: upgrade it."
        )


def _describe(value: Any) -> tuple[str, State] | None:
    """A stored object's label and fields. A later version is a kind unknown to older releases."""
    if (schema := schema_of(type(value))) is None:
        return None
    label = schema.kind if schema.version == 1 else f"{schema.kind}/{schema.version}"
    return label, schema.take_apart(value)


def _describe_for_pickle(value: Any) -> tuple[Any, State] | None:
    """Pickle can name any class, so a user's subclass comes back as itself."""
    if (described := _describe(value)) is None:
        return None
    label, state = described
    if type(value) is _required_schema(type(value)).cls:
        return label, state
    return (label, type(value)), state


def restore(label: str, state: State, cls: type | None = None) -> Any:
    """The object of a kind, or of ``kind/version``, from its stored fields."""
    kind, _, number = label.partition("/")
    version = int(number or 1)
    if kind in HOMES and kind not in SCHEMAS:
        import_module(f"recsurv_sm.{HOMES[kind]}")
    if kind not in SCHEMAS or version > SCHEMAS[kind].version:
        raise _FileError(
            f"The file holds a result of kind {label!r}, which this release of recsurv-sm "
            f"({__version__}) does not know: upgrade it."
        )
    return SCHEMAS[kind].restore(state, version, cls)


def _restore_from_pickle(label: str | tuple[str, type] | type, state: State) -> Any:
    if isinstance(label, type):  # As release 0.1 wrote it.
        return _required_schema(label).restore(state, 1, label)
    if isinstance(label, tuple):
        return restore(label[0], state, label[1])
    return restore(label, state)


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
        return decode(manifest["entries"], read_array, restore)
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
        The result, of the class that was saved.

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
