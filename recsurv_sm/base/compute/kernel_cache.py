"""Compiled kernels on disk. All use of Numba's private parts is here.

Numba's own cache stays in the package's folder after ``pip uninstall``, raises an error when a file
is torn or the disk is full, and misses a change to a kernel that is called from another file.

Here each kernel and signature has one file: a checksum, then the pickled code. The checksum also
covers all that the code was compiled from, so a stale file fails it just as a torn one does.
"""

from __future__ import annotations

import hashlib
import logging
import marshal
import os
import pickle
import sys
import uuid
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).resolve().parents[2]
# No import statement can name this folder, so it can never be taken for the package.
_INSTALLED_FOLDER = f"{_PACKAGE.name}-compiled"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LAYOUT = 2  # Raise it when what a file holds changes.
_CONSTANTS = (int, float, complex, str, bytes, tuple, np.generic, np.ndarray)
# Not a warning: the answers are the same, so it must not stop a fit where warnings are errors.
_log = logging.getLogger("recsurv_sm")


class KernelCache(NullCache):
    """What a Numba dispatcher asks for compiled code, and hands it to."""

    def __init__(self, function: Any, options: Mapping[str, Any]) -> None:
        self._function, self._options = function, options
        # Read at import: the file may be edited while this process still runs the old code.
        self._source = _source_of(function)

    @property
    def cache_path(self) -> str:
        return str(_folder(numba.config.CACHE_DIR))  # type: ignore[attr-defined]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled code, or None if it must be compiled."""
        try:
            stored = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:  # Usually there is none yet. Any other cause is reported on saving.
            return None
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != self._checksum(code):
            return None
        symbols, parts = pickle.loads(code)
        _prepare(target_context, symbols)
        return CompileResult._rebuild(target_context, *parts)

    def save_overload(self, sig: Any, compiled: Any) -> None:
        """Keep the compiled code, if there is somewhere to keep it."""
        if compiled.library.has_dynamic_globals:  # It holds addresses in this process.
            return
        code = dumps((_outside_symbols(compiled.library), compiled._reduce()))
        path = self._path(sig, compiled.codegen)
        try:
            _write(path, self._checksum(code) + code)
        except OSError as error:
            _report_once(path.parent, error.strerror)

    def _path(self, sig: Any, codegen: Any) -> Path:
        """Other types, processors and Pythons have other files. A new version replaces the old."""
        target = repr([sig, codegen.magic_tuple(), sys.implementation.cache_tag])
        name = f"{self._function.__module__}.{self._function.__name__}"
        return Path(self.cache_path, f"{name}-{_short_digest(target)}.nbc")

    def _checksum(self, code: bytes) -> bytes:
        checksum = hashlib.sha256(code)
        checksum.update(repr([_LAYOUT, numba.__version__, np.__version__]).encode())
        for ingredient in self._ingredients(set()):
            checksum.update(ingredient)
        return checksum.digest()

    def _ingredients(self, seen: set[KernelCache]) -> Iterator[bytes]:
        """The kernel's source, the constants that it reads, and those of the kernels it calls."""
        seen.add(self)
        yield repr(self._options).encode() + self._source
        for value in _globals_read(self._function):
            called = getattr(value, "_cache", None)
            if isinstance(called, KernelCache) and called not in seen:
                yield from called._ingredients(seen)
            elif isinstance(value, _CONSTANTS):
                yield repr(value.tolist() if isinstance(value, np.ndarray) else value).encode()


def _outside_symbols(library: Any) -> list[str]:
    """What compiled code expects to find in the process."""
    module = library._final_module
    declared = [
        each.name for each in (*module.functions, *module.global_variables) if each.is_declaration
    ]
    return [name for name in declared if not name.startswith("llvm.")]


def _prepare(target_context: Any, symbols: list[str]) -> None:
    """Start Numba's runtime. Its compiler takes longer to set up than a small fit takes to run,
    so that is done only for code that needs a symbol which is still missing."""
    rtsys.initialize(target_context)
    codegen = target_context.codegen()
    if not all(llvm.address_of_symbol(s) or codegen._engine.is_symbol_defined(s) for s in symbols):
        target_context.refresh()


def _source_of(function: Any) -> bytes:
    """A digest of the function's file; or of its bytecode, where it has no file."""
    path = Path(function.__code__.co_filename)
    source = path.read_bytes() if path.is_file() else marshal.dumps(function.__code__)
    return hashlib.sha256(source).digest()


def _globals_read(function: Any) -> list[Any]:
    """The values that a function names, directly or as ``module.name`` within its own package."""
    names, package = _names(function.__code__), function.__module__.partition(".")[0]
    values = [function.__globals__.get(name) for name in names]
    modules = [value for value in values if isinstance(value, ModuleType)]
    own = [module for module in modules if module.__name__.partition(".")[0] == package]
    return values + [vars(module).get(name) for module in own for name in names]


def _names(code: CodeType) -> list[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]


def _short_digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


@cache
def _folder(chosen: str) -> Path:
    """``NUMBA_CACHE_DIR``; or a place that is removed with the package; or the user's cache."""
    own = f"{_PACKAGE.name}-{_short_digest(str(_PACKAGE))}"
    if chosen:
        return Path(chosen, own).absolute()
    records = list(_PACKAGE.parent.glob(f"{_PACKAGE.name}-*.dist-info/RECORD"))
    if not records and os.access(_PACKAGE, os.W_OK):  # a source tree
        return _PACKAGE / "__pycache__"
    if records and _claim_installed_folder(records[0]):
        return _PACKAGE.with_name(_INSTALLED_FOLDER)
    return Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, own)


def _claim_installed_folder(record: Path) -> bool:
    """Add our folder to the installation's list of files, which is what an uninstaller removes."""
    line = f"{_INSTALLED_FOLDER},,"
    try:
        # Conda and the system's package managers keep lists of their own.
        if record.with_name("INSTALLER").read_bytes().strip() not in (b"pip", b"uv"):
            return False
        if line.encode() not in record.read_bytes().splitlines():
            with record.open("a", encoding="utf-8") as file:
                file.write(f"{line}\n")
        _PACKAGE.with_name(_INSTALLED_FOLDER).mkdir(exist_ok=True)
    except OSError:  # The installation is read-only, or another user's.
        return False
    return os.access(_PACKAGE.with_name(_INSTALLED_FOLDER), os.W_OK)


def _write(path: Path, content: bytes) -> None:
    """Other processes see the old file or the new, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        scratch.write_bytes(content)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


@cache
def _report_once(folder: Path, reason: str | None) -> None:
    _log.warning(
        "recsurv-sm cannot keep its compiled routines in %s (%s), so the next run compiles them "
        "again. The answers are the same. Set NUMBA_CACHE_DIR to use another folder.",
        folder,
        reason,
    )
