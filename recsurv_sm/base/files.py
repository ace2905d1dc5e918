"""Writing a file whole or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike[str]


@contextmanager
def whole_file(path: FilePath) -> Iterator[Path]:
    """Give a scratch path with the same ending, which replaces ``path`` if the block succeeds.

    If the file cannot be written, the error names ``path``. Blocks must not be nested.
    """
    check_writable(path)
    with write_errors(path), _through_copy(path) if is_device(path) else _beside(path) as scratch:
        yield scratch


def is_device(path: FilePath) -> bool:
    """Whether it is a pipe or such as /dev/null, which must be written to and not replaced."""
    name = os.path.expanduser(path)
    return os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)


def check_writable(path: FilePath) -> None:
    """Refuse a path that cannot be written, as far as that shows without writing."""
    if is_device(path):
        return
    target = _target(path)
    with write_errors(path):
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        if not target.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, f"the folder {target.parent} does not exist")
        tempfile.TemporaryFile(dir=target.parent).close()
        if target.exists():
            target.open("ab").close()


@contextmanager
def write_errors(path: FilePath) -> Iterator[None]:
    """Have the system's refusal name the user's path, in place of a scratch file or of none."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"Cannot write {os.fspath(path)}: {error.strerror or error}.")
        named.errno = error.errno
        raise named from None


def _target(path: FilePath) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextmanager
def _through_copy(path: FilePath) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, Path(path).name)
        yield scratch
        with scratch.open("rb") as copy, open(os.path.expanduser(path), "wb") as device:
            shutil.copyfileobj(copy, device)


@contextmanager
def _beside(path: FilePath) -> Iterator[Path]:
    target = _target(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        # The new copy of a file that may be private is its writer's alone until it is complete.
        scratch.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield scratch
        with scratch.open("ab") as written:
            os.fsync(written.fileno())  # a network disk may not say that it is full until now
        if target.exists():
            _copy_access(target.stat(), scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, scratch: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if scratch.stat().st_gid != old.st_gid:
        try:
            os.chown(scratch, -1, old.st_gid)
        except PermissionError:
            # The rights of the old file's group must not pass to another group.
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    scratch.chmod(mode)
