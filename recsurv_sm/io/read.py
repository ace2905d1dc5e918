"""`read_table`: one way in for every kind of file."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import (
    DataError,
    check_choice,
    collect_warnings,
    did_you_mean,
    warn,
)
from recsurv_sm.base.options import checks_options
from recsurv_sm.io import options as checks
from recsurv_sm.io.columns.cells import Cells, listed
from recsurv_sm.io.columns.dates import COUNTS_FROM_1904
from recsurv_sm.io.columns.kinds import ColumnReader, is_status_header, is_unsettled
from recsurv_sm.io.columns.levels import to_text
from recsurv_sm.io.columns.raw_table import RawTable, find_column, matching
from recsurv_sm.io.formats.decoding import read_at_most, unpack
from recsurv_sm.io.formats.delimited import read_delimited
from recsurv_sm.io.formats.excel import read_xls, read_xlsx
from recsurv_sm.io.formats.rfiles import read_r
from recsurv_sm.io.formats.typed_files import (
    READSTAT_KINDS,
    read_feather,
    read_parquet,
    read_readstat,
)
from recsurv_sm.io.options import MAX_BYTES, ReadOptions, as_words, check_bytes, option
from recsurv_sm.io.threads import one_at_a_time

Column: TypeAlias = pd.Series | np.ndarray
Names = str | Iterable[str] | None

# Files are known by their first bytes: exports named .xls are often text.
_READSTAT_STARTS = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_FORMATS: tuple[tuple[bytes, str, Callable[[bytes, ReadOptions], RawTable]], ...] = (
    (rb"PK\x03\x04", "an Excel workbook", read_xlsx),
    (rb"\xd0\xcf\x11\xe0|\x09[\x00\x02\x04\x08].\x00", "an Excel workbook", read_xls),
    (rb"PAR1[\x00-\x1f](?<![\t\n\r])", "Parquet", read_parquet),
    (rb"ARROW1\x00|\xff{4}..\x00\x00", "Feather", read_feather),
    *(
        (start, READSTAT_KINDS[kind], partial(read_readstat, kind))
        for kind, start in _READSTAT_STARTS.items()
    ),
    (rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n", "an R file", read_r),
)
# Sound files that are not read, and what each is.
_OTHER_FORMATS = {
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar(?:\x0000|  \x00)": (
        "a Zstandard, 7-Zip, RAR or tar archive. Unpack it first"
    ),
    rb"\x80[\x02-\x05][\x95c}\]]": "a Python pickle. Save the table as Parquet or CSV",
    rb"SQLite format 3\x00": "an SQLite database. Export the table as CSV",
    rb"\x89HDF\r\n": "an HDF5 file. Save the table as Parquet or CSV",
    rb"FEA1.{0,4}[\x00-\x08]": "the first version of Feather. Save the table as Parquet",
    rb"\*\*COMPRESSED\*\*": "from SAS's PROC CPORT. Save the data set as .sas7bdat or .xpt",
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS format catalogue. Give the .sas7bdat file",
    rb".{8}ENCRYPTEDSAV": "an SPSS file with a password. Save a copy without one",
}


@checks_options(advice=checks.ADVICE)
def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    columns: Names = None,
    optional: Names = None,
    others: Literal["drop", "keep", "check"] = "drop",
    id: Names = None,
    status: Names = None,
    text: Names = None,
    numeric: Names = None,
    dates: Names = None,
    event_words: Names = None,
    missing_words: Names = None,
    keep_words: Names = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip_rows: int | Iterable[int] | None = None,
    row_numbers: bool = False,
) -> pd.DataFrame:
    """Read a table as people save it, refusing to guess where it is ambiguous.

    Reads CSV and other delimited text, Excel, Stata, SPSS, SAS, R's ``.rds`` and ``.RData``,
    Parquet and Feather. Rows that are skipped, and cells that are changed, are reported in
    warnings. Options that name columns or words take one or several. Names match headers in any
    letter case, and the result has your spelling.

    Parameters
    ----------
    path : path or open file
        The file, whose format is found from its contents. It may be compressed.
    columns : str or list of str, optional
        The columns that you need; by default, all. Those named by `id`, `status`, `text`,
        `numeric` and `dates` are read too.
    optional : str or list of str, optional
        Those of the named columns that the file may lack.
    others : {"drop", "keep", "check"}
        What becomes of the rest when `columns` is given: left out; kept, as text and with a
        warning if they cannot be read; or read as strictly as those that you need.
    id : str or list of str, optional
        Identifiers: integers if all are plain whole numbers, otherwise text.
    status : str or list of str, optional
        Event indicators, in which yes/no and TRUE/FALSE become 1 and 0. Columns with a header
        such as ``status`` or ``event`` are converted without being named.
    text : str or list of str, optional
        Columns to keep as text, with no spellings merged.
    numeric : str or list of str, optional
        Columns of numbers, even if they have leading zeros, a unit or value labels.
    dates : str or list of str, optional
        Columns of dates, even if they are Excel serial numbers.
    event_words : str or list of str, optional
        The values of a status that mean an event, such as ``"dead"``.
    missing_words : str or list of str, optional
        More words or codes that mean missing, such as ``["unknown", "-99"]``.
    keep_words : str or list of str, optional
        Words that usually mean missing but here do not, such as ``"NA"`` for North America.
    dayfirst : bool, optional
        Whether ``03/04/2020`` is 3 April. By default the file's other dates must settle it.
    decimal, thousands : str, optional
        The decimal mark or the thousands separator; either settles ``1,234``.
    sep : str, optional
        The character between fields, or ``"tab"`` or ``"space"``.
    encoding : str, optional
        The code page of a file that is not Unicode, such as ``"cp1250"``.
    sheet : str or int, optional
        The Excel sheet or R object, by name or by position from 1.
    header : int, optional
        The row of column names, counted from 1 as a spreadsheet shows it.
    skip_rows : int or list of int, optional
        Rows to leave out, counted in the same way.
    row_numbers : bool
        Index the result by the file's row numbers, so that later messages name rows that you
        can find in the file.

    Returns
    -------
    DataFrame
        The table.

    Raises
    ------
    DataError
        If the file is damaged or ambiguous. The message names the cell, and the option that
        settles it.
    FileNotFoundError
        If there is no such file.
    ImportError
        If the format needs an extra that is not installed.

    Notes
    -----
    **Statuses.** A status is a column named by `status`, or headed ``status``, ``event``,
    ``death``, ``dead``, ``died``, ``failure`` or ``delta``, alone or as the last word. A labelled
    status whose codes are 0 and 1 keeps those codes. So does any column whose 0 is labelled
    ``Censored``, ``Alive``, ``Event-free`` or ``No event``. Every other column keeps its labels. A
    header such as ``hiv_status`` keeps them too, unless the label of 0 begins like ``No``, ``Not``
    or ``Alive``.

    **Words.** ``Na``, ``Nan``, ``Nat``, ``NAT`` and ``Null`` are missing only among numbers or
    dates, and ``None`` never is. In a text file, an apostrophe before ``=``, ``+``, ``-`` or ``@``
    is removed, and a backslash before a quotation mark is read as R writes it.

    **Dates.** Month names may be in English, Spanish, Catalan, Portuguese, French, Italian, German
    or Dutch. Serial numbers count from Excel's first day, which is in 1904 if the workbook says
    so. R, Stata and SAS count from other days, so a column that then falls mostly before 1982 gets
    a warning.

    **Excel.** Formulas give their saved results. Hidden rows are read, and merged cells are blank
    after the first.

    **Stata, SPSS and SAS.** Declared missing codes are missing. Numbers with a date format are
    dates, and those with a time format become days. Stata's ``%tm`` and other periods stay numbers.
    A column whose values all have labels becomes a categorical, in the order of its codes. SAS
    format catalogues are not read.

    **R.** Factors keep their order, time differences become days, and a matrix column ``y``
    becomes ``y.time``, ``y.status`` and so on. Times are those that R shows, in the column's time
    zone. Infinite dates are missing, with a warning. haven's labelled columns are read as Stata's
    are. A file that holds raw bytes, or about a thousand objects, cannot be read: save the data
    frame alone.

    **Parquet and Feather.** Arrow streams are read too. Lists become text. Polars' Feather files
    need a recent pyarrow.

    **Threads** take turns to read, so use processes to read files in parallel.

    Examples
    --------
    >>> import io
    >>> import recsurv_sm as rs
    >>> file = io.StringIO("ID;Weight;Status\\n1;71,5;dead\\n2;.;alive\\n")
    >>> rs.read_table(file, status="status", event_words="dead")
       ID  Weight  status
    0   1    71.5       1
    1   2     NaN       0
    """
    check_choice("others", others, ("drop", "keep", "check"))
    check_choice("dayfirst", dayfirst, (True, False, None))
    given = {"id": id, "status": status, "text": text, "numeric": numeric, "dates": dates}
    roles = [(name, role) for role, names in given.items() for name in as_words(names)]
    options = ReadOptions(
        columns=as_words([*as_words(columns), *(name for name, _ in roles)]),
        ids=as_words(id),
        text=as_words(text),
        sheet=sheet,
        header=next(iter(checks.as_row_numbers("header", header)), None),
        skip_rows=checks.as_row_numbers("skip_rows", skip_rows),
        encoding=encoding,
        sep=checks.separator(sep),
        decimal=checks.decimal_mark(decimal, thousands),
        dayfirst=dayfirst,
        event_words=as_words(event_words),
        missing_words=as_words(missing_words),
        keep_words=as_words(keep_words),
    )
    prefix = _file_name(path)
    try:
        data = _contents(path)
        with one_at_a_time():
            with collect_warnings() as notes:
                table = _read_raw(data, options)
                del data  # as large as the table
                absent = {name for name in as_words(optional) if not matching(name, table.names)}
                options = replace(
                    options, columns=tuple(n for n in options.columns if n not in absent)
                )
                roles = [(name, role) for name, role in roles if name not in absent]
                frame = _interpret(table, options, roles, "check" if columns is None else others)
            for note in notes:
                warn(f"{prefix}{note}")
            frame = frame.rename_axis("row") if row_numbers else frame.reset_index(drop=True)
    except DataError as error:
        raise DataError(f"{prefix}{error}") from error.__cause__
    if table.from_1904:
        frame.attrs[COUNTS_FROM_1904] = True
    return frame


def _file_name(path: Any) -> str:
    """What goes before each message."""
    source = path if isinstance(path, str | os.PathLike) else getattr(path, "name", None)
    return f"{Path(source).name}: " if isinstance(source, str | os.PathLike) else ""


def _contents(path: Any) -> bytes:
    if hasattr(path, "read"):
        stream = getattr(path, "buffer", path)
        # Once some text has been read, the bytes beneath it have run ahead.
        begun = stream is not path and stream.seekable() and stream.tell() > 0
        data = read_at_most(path if begun else stream, MAX_BYTES)
        check_bytes(len(data))
        return data
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must be a file's name or an open file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError("This is a folder, not a file.")
    if not file.exists():
        beside = os.listdir(file.parent) if file.parent.is_dir() else []
        raise FileNotFoundError(f"There is no file {path}.{did_you_mean(file.name, beside)}")
    check_bytes(file.stat().st_size)
    with file.open("rb") as stream:
        return _contents(stream)


def _read_raw(data: bytes, options: ReadOptions) -> RawTable:
    data = unpack(data)
    for start, kind, reader in _FORMATS:
        if re.match(start, data, re.DOTALL):
            if reader not in (read_xlsx, read_xls):
                _refuse_places(kind, options, has_sheets=reader is read_r)
            return reader(data, options).without_rows(options.skip_rows)
    for start, what in _OTHER_FORMATS.items():
        if re.match(start, data, re.DOTALL):
            raise DataError(f"This is {what}.")
    if options.sheet is not None:
        raise DataError("This is a text file, which has no sheets. Leave out the sheet option.")
    return read_delimited(data, options)


def _refuse_places(kind: str, options: ReadOptions, has_sheets: bool) -> None:
    """Refuse a sheet or a header row in a format that has none."""
    if options.header is not None:
        raise DataError(f"This is {kind}, which stores its names. Leave out the header option.")
    if options.sheet is not None and not has_sheets:
        raise DataError(f"This is {kind}, which has no sheets. Leave out the sheet option.")


def _interpret(
    table: RawTable, options: ReadOptions, roles: list[tuple[str, str]], others: str
) -> pd.DataFrame:
    positions = {name: find_column(name, table.names) for name in options.columns}
    role_at = _roles_by_position(roles, positions)
    # One column may be wanted under two spellings; a role alone adds no second copy.
    wanted: dict[int, list[str]] = {}
    for name, position in positions.items():
        if position not in wanted or name not in dict(roles):
            wanted.setdefault(position, []).append(name)
    status = [name for name, role in roles if role == "status"]
    # Text that was written because it could not be read is as unreadable as it was.
    unsettled = {
        position
        for position in table.text or ()
        if position not in role_at
        and (others != "drop" or position in wanted)
        and is_unsettled(table, position)
    }
    if table.text is not None:
        table = replace(table, text=table.text - unsettled)
    status_reader = ColumnReader(table, options)
    # Once a status is named the event words are its alone: they would recode a smoking_status.
    reader = ColumnReader(table, replace(options, event_words=())) if status else status_reader
    result: dict[str, Column] = {}
    for position, header in enumerate(table.names):
        for name in wanted.get(position, ()):
            role = role_at.get(position)
            result[name] = (status_reader if role == "status" else reader).read(
                position, name, role
            )
        if position in wanted or others == "drop":
            continue
        if others == "check" and position not in unsettled:
            if header in result or header in positions:
                find_column(header, table.names)
            result[header] = _read_other(reader, position, header)
        elif header in result or header in positions:
            warn(f"Left out column {position + 1}, a second one headed {header!r}.")
        else:
            result[header] = _read_or_keep(reader, position, header)
    _check_event_words(result, options, status)
    return pd.DataFrame(result, index=table.columns[0].index if result else None, copy=False)


def _roles_by_position(roles: list[tuple[str, str]], positions: dict[str, int]) -> dict[int, str]:
    role_at: dict[int, str] = {}
    for name, role in roles:
        earlier = role_at.get(positions[name], role)
        if earlier not in (role, "id"):
            raise DataError(f"Column {name!r} is named by both {earlier} and {role}.")
        role_at[positions[name]] = role
    return role_at


def _read_other(reader: ColumnReader, position: int, name: str) -> Column:
    """A column with no role. In a wide file, making a Series of each takes most of the time."""
    plain = reader.plain_numbers(position, name)
    return reader.read(position, name, None) if plain is None else plain


def _read_or_keep(reader: ColumnReader, position: int, name: str) -> Column:
    try:
        return _read_other(reader, position, name)
    except DataError as error:
        warn(f"Kept {name!r} as text. {error}")
        cells = Cells.of(reader.table.columns[position], name)
        return to_text(cells.without(cells.where(lambda value: value == "")))


def _check_event_words(result: dict[str, Column], options: ReadOptions, status: list[str]) -> None:
    """Refuse event words that had no status to apply to."""
    if not options.event_words or status:
        return
    converted = [
        name for name, c in result.items() if is_status_header(name) and c.dtype.kind in "if"
    ]
    if not converted:
        raise DataError(
            f"No status column has the event words {listed(options.event_words)}. Check their "
            f"spelling, and name the column, as in {option('status', 'outcome')}."
        )
