"""Long text files, through pandas. It gives up wherever it could differ from the csv module."""

from __future__ import annotations

import io
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from recsurv_sm.base.arrays import Ints
from recsurv_sm.io.columns.kinds import is_id_header
from recsurv_sm.io.columns.layout import Header
from recsurv_sm.io.columns.numerals import LARGEST_EXACT
from recsurv_sm.io.columns.raw_table import matching
from recsurv_sm.io.options import ReadOptions, check_size

LONG_FILE = 2000
_BLOCK = 2**18
# Before pandas 3.1, which deprecates this option, the default parser can lose the last digit.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_NEWLINE, _QUOTE, _SPACE = b'\n" '


def read_bulk(
    data: bytes, sep: str, header: Header, options: ReadOptions, marks: set[str]
) -> tuple[pd.DataFrame, pd.Series] | None:
    """The rows below the header and each one's number of fields, if each row is one line."""
    decimal = options.decimal or (min(marks) if len(marks) == 1 else None)
    if not sep.isascii() or sep in (" ", decimal) or options.keep_words:
        return None
    above = list(islice(io.BytesIO(data), header.row))
    if data.count(b"\n") < LONG_FILE + header.row or any(line.count(b'"') % 2 for line in above):
        return None
    # The header's line end stays, so that every field has a character before it.
    data = data[sum(map(len, above)) - 1 :] + (b"" if data.endswith(b"\n") else b"\n")
    codes = np.frombuffer(data, dtype=np.uint8)
    line_ends = np.flatnonzero(codes == _NEWLINE)
    lengths = _field_counts(codes, line_ends, ord(sep))
    if lengths is None:
        return None
    width = len(header.cells)
    rows = np.arange(len(lengths)) + header.row + 1
    filled = np.diff(line_ends) > lengths
    kept = filled & ~np.isin(rows, options.skip_rows)
    if not kept.any() or lengths[kept].max() != width or 2 * lengths[kept].mean() < width:
        return None
    check_size(int(kept.sum()), width)
    data = codes[1:][np.repeat(kept, np.diff(line_ends))].tobytes() if not kept.all() else data[1:]

    text = set(range(width)) - header.measured | _headed(options.text, header)
    ids = _headed([*options.ids, *filter(is_id_header, header.cells)], header)
    body = _parse(data, sep, width, decimal=decimal or ".", dtype=dict.fromkeys(text, object))
    if body is None or len(body) != kept.sum():
        return None
    padded = _has_leading_zeros(codes, sep)
    # A row of NA is data, and a row of spaces is not: only the text tells them apart.
    if body.isna().all(axis=1).any():
        again = list(body)
        missing = []
    else:
        again = [j for j in body if j not in text and _is_doubtful(body[j], decimal, padded)]
        # The ids 1.1 and 1.10 are one number.
        again += [j for j in sorted(ids) if j not in again and body[j].dtype.kind == "f"]
        again = sorted(again)
        missing = [""]
    again = sorted({*again, *header.text})  # where NA is a word
    if again:
        as_text = _parse(data, sep, width, usecols=again, dtype=object, na_values=missing)
        if as_text is None:
            return None
        body[again] = as_text
    return body.set_axis(rows[kept]), pd.Series(lengths[kept], index=rows[kept])


def _headed(names: Iterable[str], header: Header) -> set[int]:
    return {position for name in names for position in matching(name, header.cells)}


def _field_counts(codes: np.ndarray, line_ends: Ints, sep: int) -> Ints | None:
    """The fields in each line; None unless all quotes open a field and close on their line."""
    quotes = np.flatnonzero(codes == _QUOTE)
    seps = np.flatnonzero(codes == sep)
    if len(quotes):
        before = codes[quotes[::2] - 1]
        opening = quotes[::2]
        opens_field = np.isin(before, [sep, _NEWLINE, _QUOTE])
        opens_field |= (before == _SPACE) & (codes[opening - 2] == sep)
        if not opens_field.all() or (np.searchsorted(quotes, line_ends) % 2).any():
            return None
        seps = seps[np.searchsorted(quotes, seps) % 2 == 0]
    return np.diff(np.searchsorted(seps, line_ends)) + 1


def _parse(data: bytes, sep: str, width: int, **settings: Any) -> pd.DataFrame | None:
    try:
        return pd.read_csv(
            io.BytesIO(data),
            sep=sep,
            names=range(width),
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            low_memory=False,  # In pieces, it would warn of each column of mixed types.
            **{"na_values": ["", "NA", ".", "NaN"]} | _EXACT | settings,
        )
    except (ValueError, OverflowError):  # The csv module then reads the file, or names its fault.
        return None


def _is_doubtful(column: pd.Series, decimal: str | None, padded: bool) -> bool:
    """Whether pandas' reading of a column could differ from a reading of its text."""
    kind = column.dtype.kind
    if kind == "i":
        return padded
    if kind != "f":
        return infer_dtype(column) != "string"
    values = column.dropna().to_numpy()
    if np.isinf(values).any():  # pandas 3 makes infinity of any run of digits, however long
        return True
    if (values != np.rint(values)).any():
        return decimal is None
    return decimal is None or padded or bool((np.abs(values) >= LARGEST_EXACT).any())


def _has_leading_zeros(codes: np.ndarray, sep: str) -> bool:
    """Whether a field begins with a zero and another digit."""
    inside = np.zeros(256, dtype=bool)
    inside[list(b"0123456789.-+/:T" + (b"" if sep == "," else b","))] = True
    for at in range(0, len(codes), _BLOCK):
        block = codes[at : at + _BLOCK + 2]
        zeros = np.flatnonzero((block[1:-1] == ord("0")) & (block[2:] - ord("0") < 10))
        if not inside[block[zeros]].all():
            return True
    return False
