"""Writing a table so that `read_table` gives back the same names and values."""

from __future__ import annotations

import io

import pandas as pd
from pandas.api.types import infer_dtype

from recsurv_sm.base.errors import DataError, collect_warnings, warn
from recsurv_sm.io.columns.cells import Cells, is_blank, listed, tidy
from recsurv_sm.io.columns.levels import to_text
from recsurv_sm.io.formats import written_marks
from recsurv_sm.io.formats.write_excel import workbook_of
from recsurv_sm.io.read import read_table
from recsurv_sm.results.render.markup import spreadsheet_cell

_NOT_TEXT = ("integer", "floating", "mixed-integer-float", "boolean", "datetime", "empty")


def as_delimited(frame: pd.DataFrame, sep: str = ",") -> str:
    """A table as CSV at full precision, with no text that a spreadsheet would run.

    It has the marks of `exact` only if it would be misread without them.
    """
    frame = _plain_types(frame)
    safe = frame.copy(deep=False)
    for position in _text_positions(frame):
        safe.isetitem(position, frame.iloc[:, position].astype(object).map(spreadsheet_cell))
    safe.columns = [spreadsheet_cell(name) for name in frame.columns]
    text = safe.to_csv(index=False, sep=sep, lineterminator="\n")
    if frame.empty or not _misreading(text, frame):
        return text
    text = _with_marks(safe, _text_positions(frame), sep)
    if problem := _misreading(text, frame):
        warn(f"This table will not be read back from text as it is. {problem} Write it as Parquet.")
    return text


def as_parquet(frame: pd.DataFrame) -> bytes:
    """A table as a Parquet file."""
    import pyarrow
    from pyarrow import parquet

    table = pyarrow.Table.from_pandas(_plain_types(frame), preserve_index=False)
    stream = io.BytesIO()
    marked = table.replace_schema_metadata(
        table.schema.metadata | {written_marks.PARQUET_KEY: b"exact"}
    )
    parquet.write_table(marked, stream)
    return stream.getvalue()


def as_workbook(frame: pd.DataFrame) -> bytes:
    """A table as an Excel workbook."""
    frame = _plain_types(frame)
    return workbook_of(frame, _text_positions(frame))


def reordered_factors(frame: pd.DataFrame) -> list[str]:
    """The factors whose levels a model would take in another order if they were plain text."""
    names = []
    for name, column in frame.select_dtypes("category").items():
        levels = list(column.cat.remove_unused_categories().cat.categories)
        if levels != sorted(levels):
            names.append(str(name))
    return names


def _plain_types(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with text for names, and for any cells that are not numbers, dates or truths."""
    plain = frame.reset_index(drop=True).rename(columns=str)
    for position, (_, column) in enumerate(plain.items()):
        if column.dtype.kind in "biufM":
            continue
        kind = infer_dtype(column.dropna().astype(object))
        if kind in _NOT_TEXT:
            plain.isetitem(position, column.astype(object).infer_objects())
        elif kind != "string":
            plain.isetitem(position, column.astype(object).map(str, na_action="ignore"))
    return plain


def _text_positions(frame: pd.DataFrame) -> list[int]:
    return [
        position
        for position, (_, column) in enumerate(frame.items())
        if column.dtype.kind == "O" and any(isinstance(v, str) for v in column.dropna().iloc[:1])
    ]


def _with_marks(frame: pd.DataFrame, text: list[int], sep: str) -> str:
    columns = []
    for position, (_, column) in enumerate(frame.items()):
        if position in text:
            columns.append([written_marks.in_quotes(cell) if cell else "" for cell in column])
        else:
            columns.append(column.astype(str).where(column.notna(), "").tolist())
    rows = map(sep.join, zip(*columns, strict=True))
    return "\n".join([written_marks.marked_header(list(frame.columns), sep), *rows, ""])


def _misreading(text: str, frame: pd.DataFrame) -> str:
    """What goes wrong when the text is read as this table; empty if nothing does."""
    try:
        with collect_warnings():
            found = read_table(io.BytesIO(text.encode("utf-8", "backslashreplace")))
    except DataError as error:
        return str(error)
    if list(found) != [tidy(name) for name in frame.columns] or len(found) != len(frame):
        return "Its names or its rows would differ."
    changed = [
        name
        for position, name in enumerate(found)
        if not _same_values(frame.iloc[:, position], found[name])
    ]
    return f"The values of {listed(changed)} would differ." if changed else ""


def _same_values(written: pd.Series, found: pd.Series) -> bool:
    if _text_positions(written.to_frame()):
        cells = Cells.of(written, "")
        written = to_text(cells.without(cells.where(is_blank)))
    given = written.notna().to_numpy()
    if (given != found.notna().to_numpy()).any():
        return False
    if written.dtype.kind != found.dtype.kind:
        written = written.astype(object)
        found = found.astype(object)
    return bool((written[given].to_numpy() == found[given].to_numpy()).all())
