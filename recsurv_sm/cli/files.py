"""The files that a command writes: checked before the work, and written whole or not at all."""

from __future__ import annotations

import argparse
import math
import os
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from recsurv_sm.base.errors import import_extra
from recsurv_sm.base.files import whole_file
from recsurv_sm.cli.options import UsageError, flag, given

if TYPE_CHECKING:
    import pandas as pd

TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
FIGURES = (".png", ".pdf", ".svg")
_EXTRAS = {
    ".xlsx": ("openpyxl", "excel"),
    ".parquet": ("pyarrow", "parquet"),
    **dict.fromkeys(FIGURES, ("matplotlib", "plot")),
}
_EXCEL_ROWS = 1_048_575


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
        if _is_device(path):
            continue
        if use := taken.get(_identity(path)):
            raise UsageError(f"{flag(name)} {path} would replace {use}. Choose another name.")
        taken[_identity(path)] = f"the file of {flag(name)}"
        _check_writable(path)


def _identity(path: Any) -> Any:
    """The same for every name of one file, links included."""
    real = os.path.realpath(os.path.expanduser(path))
    if not os.path.exists(real):
        return os.path.normcase(real)
    return os.stat(real).st_dev, os.stat(real).st_ino


def _is_device(path: str) -> bool:
    """Whether it is a pipe or such as /dev/null, which must be written to and not replaced."""
    return Path(path).is_fifo() or Path(path).is_char_device()


def _check_writable(path: str) -> None:
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise UsageError(f"Cannot write {path}: it is a folder.")
    if not target.parent.is_dir():
        raise UsageError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    with _blaming(path):
        tempfile.TemporaryFile(dir=target.parent).close()
        if target.exists():
            target.open("ab").close()


@contextmanager
def _blaming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def writing(path: str) -> Iterator[Path]:
    """A scratch file that becomes ``path`` when it is complete."""
    with _blaming(path):
        if _is_device(path):
            with tempfile.TemporaryDirectory() as folder:
                scratch = Path(folder, Path(path).name)
                yield scratch
                Path(path).write_bytes(scratch.read_bytes())
        else:
            with whole_file(path) as scratch:
                yield scratch


def write_text(text: str, path: str) -> None:
    """Write text as UTF-8."""
    with writing(path) as scratch:
        scratch.write_bytes(text.encode("utf-8", "backslashreplace"))


def write_figure(draw: Callable[[], Any], path: str) -> None:
    """Draw a figure, and write it in the format of the name's ending."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # no window, so no need of a display
    figure = draw()
    with writing(path) as scratch:
        figure.savefig(scratch, format=suffix(path)[1:], dpi=200)
    pyplot.close(figure)


def write_table(frame: pd.DataFrame, path: str) -> None:
    """Write a table, without its index, in the format of the name's ending."""
    if suffix(path) == ".parquet":
        with writing(path) as scratch:
            frame.to_parquet(scratch, index=False)
    elif suffix(path) == ".xlsx":
        _write_excel(frame, path)
    else:
        write_text(delimited(frame, "\t" if suffix(path) == ".tsv" else ","), path)


def delimited(frame: pd.DataFrame, sep: str = ",") -> str:
    """A table as CSV at full precision, with no text that a spreadsheet would run."""
    from recsurv_sm.base.markup import spreadsheet_cell

    safe = frame.copy(deep=False)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "biufM":
            safe.isetitem(position, column.astype(object).map(spreadsheet_cell))
    header = [spreadsheet_cell(str(name)) for name in frame.columns]
    return safe.to_csv(index=False, header=header, sep=sep, lineterminator="\n")


def _write_excel(frame: pd.DataFrame, path: str) -> None:
    import pandas as pd
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    from recsurv_sm.base.markup import one_line

    if len(frame) > _EXCEL_ROWS:
        raise UsageError(
            f"Cannot write {path}: Excel holds {_EXCEL_ROWS:,} rows, and there are {len(frame):,}. "
            "Write a .csv or .parquet file."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, pd.Timestamp) and value.year >= 1900:
            return value.date() if value == value.normalize() else value
        # Excel has no infinity, no date before 1900, and fifteen digits for an id.
        if isinstance(value, int | float) and (
            abs(value) < (1e15 if isinstance(value, int) else math.inf)
        ):
            return value
        text = WriteOnlyCell(sheet, one_line(value))
        text.data_type = "s"  # openpyxl would take text that starts with = for a formula
        return text

    sheet.append([cell(name) for name in frame.columns])
    for row in frame.astype(object).itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
    with writing(path) as scratch:
        book.save(scratch)
