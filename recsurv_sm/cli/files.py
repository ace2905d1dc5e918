"""The files that a command writes: checked before the work, and written whole or not at all."""

from __future__ import annotations

import argparse
import io
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from recsurv_sm.base.errors import DataError, import_extra, warn
from recsurv_sm.base.files import check_writable, is_device, whole_file
from recsurv_sm.cli import terminal
from recsurv_sm.cli.options import UsageError, flag, given

if TYPE_CHECKING:
    import pandas as pd

TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
JOURNAL_TABLES = (".docx", ".xlsx", ".tex", ".md", ".html", ".csv", ".txt")
FIGURES = (".png", ".pdf", ".svg")
_EXTRAS = {
    ".docx": ("docx", "word"),
    ".xlsx": ("openpyxl", "excel"),
    ".parquet": ("pyarrow", "parquet"),
    **dict.fromkeys(FIGURES, ("matplotlib", "plot")),
}


def suffix(path: str) -> str:
    """A file's ending, in lower case."""
    return Path(path).suffix.lower()


def check(
    args: argparse.Namespace,
    endings: dict[str, Collection[str] | None],
    inputs: Sequence[str | None] = (),
) -> None:
    """Refuse outputs that could not be written, or that would replace a file of this command.

    ``endings`` has those that each option allows, or None for any.
    """
    taken = {_identity(path): "an input" for path in inputs if path not in (None, "-")}
    for name, path in given(args, list(endings)).items():
        allowed, ending = endings[name], suffix(path)
        if allowed is not None and ending not in allowed:
            raise UsageError(f"{flag(name)} {path}: the name must end in {', '.join(allowed)}.")
        if allowed is not None and ending in _EXTRAS:
            import_extra(*_EXTRAS[ending], f"Writing {path}")
        if is_device(path):
            continue
        if use := taken.get(_identity(path)):
            raise UsageError(f"{flag(name)} {path} would replace {use}. Choose another name.")
        taken[_identity(path)] = f"the file of {flag(name)}"
        check_writable(path)


def _identity(path: Any) -> Any:
    """The same for every name of one file, links included."""
    real = os.path.realpath(os.path.expanduser(path))
    if not os.path.exists(real):
        return os.path.normcase(real)
    return os.stat(real).st_dev, os.stat(real).st_ino


def write_text(text: str, path: str) -> None:
    """Write text as UTF-8."""
    _write_bytes(text.encode("utf-8", "backslashreplace"), path)


def write_figure(draw: Callable[[], Any], path: str) -> None:
    """Draw a figure, and write it in the format of the name's ending."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # no window, so no need of a display
    figure = draw()
    # In memory first: Matplotlib's PDF writer answers a full disk with errors of its own.
    drawing = io.BytesIO()
    figure.savefig(drawing, format=suffix(path)[1:], dpi=200)
    pyplot.close(figure)
    _write_bytes(drawing.getvalue(), path)


def write_table(frame: pd.DataFrame, path: str) -> None:
    """Write a table, without its index, in the format of the name's ending."""
    from recsurv_sm.io import write

    if suffix(path) == ".parquet":
        _write_bytes(write.as_parquet(frame), path)
    elif suffix(path) == ".xlsx":
        try:
            workbook = write.as_workbook(frame)
        except DataError as error:
            raise UsageError(f"Cannot write {path}: {error}") from None
        _write_bytes(workbook, path)
    else:
        write_text(write.as_delimited(frame, "\t" if suffix(path) == ".tsv" else ","), path)


def write_data(frame: pd.DataFrame, path: str | None) -> None:
    """Write rows that a model may be fitted to; without a path, as CSV on standard output."""
    from recsurv_sm.io import write
    from recsurv_sm.io.columns.cells import listed

    if path is None:
        terminal.show(write.as_delimited(frame), "utf-8")
    else:
        write_table(frame, path)
    if suffix(path or "") != ".parquet" and (factors := write.reordered_factors(frame)):
        warn(
            f"Only a .parquet file keeps the order of the levels of {listed(factors)}. A model "
            "fitted to these rows takes the levels in alphabetical order, so its reference level "
            "may differ."
        )


def _write_bytes(data: bytes, path: str) -> None:
    with whole_file(path) as scratch:
        scratch.write_bytes(data)
