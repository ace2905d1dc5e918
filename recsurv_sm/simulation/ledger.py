"""A study's record, and the append-only file that holds it.

The file has one JSON object a line. The first gives the format, its version and the settings. Each
later line defines a population or a method, or gives the fits of one cohort. A line counts once its
newline is written, and a later fit replaces an earlier one.
"""

from __future__ import annotations

import errno
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.files import write_errors

FORMAT, VERSION = "recsurv-sm study", 1
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()


class Cell(NamedTuple):
    """One point of a study's grid: the arguments of `simulate_cohort`."""

    population: str
    n: int
    follow_up: float
    max_prior: float
    share_prior: float
    clock: str
    frailty_variance: float


@dataclass
class Ledger:
    """What a study has defined and computed. Additions go to its file too, if it has one."""

    settings: dict[str, Any] = field(default_factory=dict)
    definitions: dict[str, dict[str, Any]] = field(
        default_factory=lambda: {"population": {}, "method": {}}
    )
    sizes: dict[tuple[Cell, int], list[int]] = field(default_factory=dict)
    fits: dict[tuple[Cell, int, str], dict[str, Any]] = field(default_factory=dict)
    path: Path | None = None
    file: IO[bytes] | None = None

    def begin(self, settings: dict[str, Any]) -> None:
        """Write the first line."""
        self._add({"format": FORMAT, "version": VERSION, **settings})

    def check(self, kind: str, name: str, definition: dict[str, Any]) -> None:
        """Refuse a population or method whose name the study already uses for another."""
        known = self.definitions[kind].get(name, definition)
        if changed := [key for key in definition | known if known.get(key) != definition.get(key)]:
            key = changed[0]
            raise DataError(
                f"The {kind} {name!r} in {self.path} has {key} {known.get(key)!r}, not "
                f"{definition.get(key)!r}. Give this {kind} another name, or use another file."
            )

    def define(self, kind: str, name: str, definition: dict[str, Any]) -> None:
        """Add a population or method, unless it is there."""
        if name not in self.definitions[kind]:
            self._add({kind: name, "definition": definition})

    def record(self, cell: Cell, replicate: int, size: list[int], fits: dict[str, Any]) -> None:
        """Add one cohort's fits. Its size, in rows and events, shows that it is the same cohort."""
        if self.sizes.get((cell, replicate), size) != size:
            raise DataError(
                f"The cohorts in {self.path} cannot be drawn again here, so new fits would not be "
                "paired with the old. Use the versions of recsurv-sm, NumPy and SciPy that its "
                "first line names, or another file."
            )
        self._add({"cell": cell._asdict(), "replicate": replicate, "size": size, "fits": fits})

    def _add(self, line: dict[str, Any]) -> None:
        if self.file is not None:
            with write_errors(self.file.name):
                self.file.write(json.dumps(line, allow_nan=False).encode() + b"\n")
                self.file.flush()
        self.take(line)

    def take(self, line: dict[str, Any]) -> None:
        """Learn what one line says."""
        if "format" in line:
            if self.settings:
                raise ValueError("a second study begins")
            self.settings = line | {"seed": line["seed"], "alpha": float(line["alpha"])}
        elif "definition" in line:
            kind = "population" if "population" in line else "method"
            self.definitions[kind][line[kind]] = line["definition"]
        else:
            cell, replicate = Cell(**line["cell"]), line["replicate"]
            n_terms = len(self.definitions["population"][cell.population]["covariates"])
            self.sizes[cell, replicate] = line["size"]
            for method, fit in line["fits"].items():
                lengths = {len(fit.get(key, ())) for key in ("coef", "se", "lower", "upper")}
                whole = "error" in fit or lengths == {n_terms}
                if not whole or method not in self.definitions["method"]:
                    raise ValueError(f"the fit of {method!r} is not whole")
                self.fits[cell, replicate, method] = fit


def read_ledger(path: str | os.PathLike[str]) -> Ledger:
    """Read a study file, which may still be growing."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        ledger = _read(file, path)
    if not ledger.settings:
        raise DataError(f"{path} holds no study yet.")
    return ledger


@contextmanager
def open_ledger(path: str | os.PathLike[str] | None) -> Iterator[Ledger]:
    """Open a study file to add to it, making it if need be; or keep the record in memory."""
    if path is None:
        yield Ledger()
        return
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    with write_errors(path):
        file = path.open("a+b")
    try:
        with write_errors(path):
            _lock(file, path)
        file.seek(0)
        ledger = _read(file, path)
        file.truncate(file.tell())  # a last line torn by a kill
        ledger.file = file
        yield ledger
        with write_errors(path):
            os.fsync(file.fileno())
    finally:
        with write_errors(path):  # It tries again to write what the disk had no room for.
            file.close()


def _lock(file: IO[bytes], path: Path) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise DataError(f"Another study is writing to {path}. Wait, or use another file.") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        warn(f"The file system of {path} has no locks. Make sure that no other study writes to it.")


def _read(file: IO[bytes], path: Path) -> Ledger:
    """Read the whole lines, and leave the file's position after the last."""
    if not _OPENING.startswith(file.read(len(_OPENING))):
        raise DataError(f"{path} is not a study file of recsurv-sm. Choose another path.")
    file.seek(0)
    ledger, end = Ledger(path=path), 0
    for number, text in enumerate(file, 1):
        if not text.endswith(b"\n"):
            break
        end += len(text)
        try:
            line = json.loads(text) if text.strip() else None
            if number == 1 and line and line["version"] != VERSION:
                raise DataError(
                    f"{path} is in version {line['version']} of the study format, and this "
                    f"recsurv-sm reads version {VERSION}. Upgrade recsurv-sm."
                )
            if line is not None:
                ledger.take(line)
        except DataError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise DataError(
                f"Line {number} of {path} is damaged ({type(error).__name__}: {error}). "
                "Delete that line; running the study again then recomputes it."
            ) from None
    file.seek(end)
    return ledger
