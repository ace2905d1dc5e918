"""Deciding what a column holds: numbers, dates, levels, ids or a status."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools
from recsurv_sm.base.errors import DataError, collect_warnings, first_rows, warn
from recsurv_sm.io.columns import levels
from recsurv_sm.io.columns.cells import (
    MISSING_WORDS,
    Cells,
    as_text,
    fold,
    is_blank,
    listed,
    quoted,
)
from recsurv_sm.io.columns.dates import local_dates, read_date, read_serial, to_dates
from recsurv_sm.io.columns.numerals import (
    LARGEST_EXACT,
    Readings,
    are_plain_numbers,
    is_number,
    number_under,
    plain_readings,
    read_number,
    to_numbers,
    whole_as_integers,
)
from recsurv_sm.io.columns.raw_table import RawTable
from recsurv_sm.io.options import ReadOptions, option

UNCALCULATED = "#UNCALCULATED!"

_STATUS_HEADER = re.compile(r"(?:.*[ ._])?(?:status|event|death|dead|died|failure|delta)\d*")
# Of a header such as smoking_status, only the labels can show that it is the outcome.
_STATUS_OF_SOMETHING = re.compile(r"(?!(?:event|death|failure|vital)[ ._]).+[ ._]status\d*")
# Unlike "No chemo" or "Living alone", these are never the first level of a covariate.
_CENSORED = re.compile(r"(?:right.)?censor.*|(?:still )?alive(?: or censored)?|event.free|no event")
_ID_HEADER = re.compile(r"(?:.*[ ._])?id|subject|patient|participant")
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-Z][A-Z/0]{2,14}[!?]")
# Missing among numbers or dates, though a level among words. `.a` to `.z` are Stata's and SAS's.
_PLACEHOLDER = re.compile(r"[-\u2013\u2014?]{1,3}|\.\.+|\.[a-zA-Z]|0000-00-00(?: 00:00:00)?")
# Sodium, and people: these too are missing only among numbers or dates.
_NAMES = ("Na", "Nan", "Nat", "NAT", "Null")
# Text that is no number or date: it has no digit, and is not a spelling of infinity.
_WORDS = re.compile(r"(?![-+]?inf)[a-z][a-z _-]*", re.IGNORECASE | re.ASCII)
_ZERO_PADDED = re.compile(r"0\d+")
_NUMERIC_ID = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+)?|\d(?:\.\d+)?[eE]\+\d+", re.ASCII)
# Excel saves a number of twelve digits or more like this.
_SHORTENED_ID = re.compile(r"\d[.,]\d{1,8}E\+?(?:1[1-9]|[2-9]\d)")
_BAND = re.compile(r"\d+ ?(?:[-\u2013]|to) ?\d+|\d+ ?(?:\+|or more)")
_GRADE = re.compile(r"(?:[<>]=?|[≤≥]) ?\d+|\d+[a-zA-Z]\d?")
_MINUS_AFTER = re.compile(r"\d[\d.,' ]*[-\u2013\u2212]")
_NUMBERED = re.compile(r"\(\d{1,2}\)")
_WITH_UNIT = re.compile(r"(-?)([$€£¥] ?|)(-?\d(?:[\d.,' ]*\d)?)( ?[%$€£¥]| [^\W\d]\S{0,9}|)")
# A column with more distinct numbers than this is a measurement, not a set of categories.
_FEW_NUMBERS = 12
_COMMON_SHARE = 0.2


@dataclass(frozen=True)
class ColumnReader:
    """Interprets the columns of one table."""

    table: RawTable
    options: ReadOptions

    def read(self, position: int, name: str, role: str | None) -> pd.Series:
        """One column, as its role (``'text'``, ``'dates'``, ...) or else its cells require."""
        column = self.table.columns[position]
        labels = self.table.value_labels.get(position, {})
        if role is None and self.options.event_words and is_status_header(name):
            role = "maybe status"
        if position in (self.table.text or ()) and role in (None, "id", "text"):
            return self._stored_text(column.rename(name))
        if not labels and (ready := self._as_stored(column, name, role)) is not None:
            return ready
        cells = self._without_missing(Cells.of(column, name), labels)
        if role == "text":
            return levels.to_text(_labelled(cells, labels))
        if role == "dates":
            return self._dates(self._without_placeholders(cells), named=True)
        if not cells.values:
            return cells.spread([], np.nan, float)
        if role == "numeric":
            return self._numbers(self._without_placeholders(_without_unit(cells)))
        if role == "status":
            return self._status(self._without_placeholders(cells), labels)
        if role == "id" or (is_id_header(name) and self.table.text is None):
            return self._ids(cells)
        if (status := self._evident_status(cells, labels)) is not None:
            return whole_as_integers(status)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self._factor(column.where(cells.codes >= 0), cells)
        return self._with_labels(cells, labels) if labels else self._infer(cells)

    def _as_stored(self, column: pd.Series, name: str, role: str | None) -> pd.Series | None:
        """A column that already has its type, without a look at each distinct cell."""
        kind = column.dtype.kind
        if kind == "M" and role in (None, "dates"):
            return self._without_missing_days(local_dates(column))
        if kind == "b" and role is None and not is_status_header(name):
            return column
        if kind not in "iuf" or role not in (None, "numeric", "id"):
            return None
        codes = self._missing_numbers()
        return whole_as_integers(column.mask(column.isin(codes)) if codes else column)

    def plain_numbers(self, position: int, name: str) -> np.ndarray | None:
        """A short cut to `read`, for numbers as programs write them; None for any other column."""
        column = self.table.columns[position]
        if column.dtype != object or self.options.missing_words or self.options.keep_words:
            return None
        if position in self.table.value_labels or position in (self.table.text or ()):
            return None
        first = column.array[0] if len(column) else None
        if not isinstance(first, str) or not (first in ("", "NA") or are_plain_numbers([first])):
            return None
        if is_id_header(name) or is_status_header(name):
            return None
        cells = Cells.of(column, name)
        if "" in cells.values or "NA" in cells.values:
            cells = cells.without(cells.where(("", "NA").__contains__))
        readings = plain_readings(cells.values)
        return None if readings is None else self._to_numbers(cells, readings)

    def _stored_text(self, column: pd.Series) -> pd.Series:
        """Text that this package wrote, in which only the caller's words mean missing."""
        cells = Cells.of(column, str(column.name))
        cells = self._without_missing_words(cells.without(cells.where(is_blank)), {})
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.where(cells.codes >= 0).cat.remove_unused_categories()
        return levels.to_text(cells)

    def _number(self, cell: Any) -> float | None:
        """A cell's value, or a missing code's, under the file's decimal mark."""
        return number_under(cell, lambda: self.options.decimal or self.table.decimal)

    def _missing_numbers(self) -> set[float]:
        return {code for code in map(self._number, self.options.missing_words) if code is not None}

    def _without_missing_days(self, dates: pd.Series) -> pd.Series:
        """Dates less the days among the missing words, however the file spells or stores them."""
        for word in self.options.missing_words:
            if (reading := read_date(word)) is None:
                continue
            days = list(dict.fromkeys(filter(None, reading[:2])))
            if len(days) > 1:
                dayfirst = self.options.dayfirst
                dayfirst = self.table.dayfirst if dayfirst is None else dayfirst
                if dayfirst is None:
                    raise DataError(f"Write the missing word {word!r} like 2020-01-31.")
                days = days[:1] if dayfirst else days[1:]
            for day in days:
                same_day = dates.to_numpy().astype("datetime64[D]") == np.datetime64(day.date())
                dates = dates.mask(same_day)
        return dates

    def _without_missing(self, cells: Cells, labels: Mapping[Any, str]) -> Cells:
        usual = MISSING_WORDS - {word.lower() for word in self.options.keep_words}
        cells = cells.without(
            cells.where(lambda v: isinstance(v, str) and v.lower() in usual and v not in _NAMES)
        )
        cells = self._without_missing_words(cells, labels)
        errors = cells.where(lambda v: isinstance(v, str) and _SPREADSHEET_ERROR.fullmatch(v))
        if UNCALCULATED in cells.pick(errors):
            rows = cells.rows_of(cells.where(lambda value: value == UNCALCULATED))
            raise DataError(
                f"Column {cells.name!r} has formulas whose results were never saved, in "
                f"{first_rows(rows)}. Open the file in a spreadsheet program and save it again."
            )
        if errors.any():
            raise DataError(
                f"Column {cells.name!r} has a spreadsheet error: {cells.show(errors)}. Correct it, "
                f"or give {option('missing_words', cells.pick(errors)[0])} if it means missing."
            )
        return cells

    def _without_missing_words(self, cells: Cells, labels: Mapping[Any, str]) -> Cells:
        words = {fold(word) for word in self.options.missing_words}
        if not words:
            return cells
        codes = self._missing_numbers()
        return cells.without(
            cells.where(lambda v: fold(labels.get(v, v)) in words or fold(v) in words)
            | cells.where(lambda v: codes and self._number(v) in codes)
        )

    def _without_placeholders(self, cells: Cells) -> Cells:
        placeholders = _placeholders(cells)
        if placeholders.any():
            warn(f"Column {cells.name!r} has {cells.show(placeholders)}, read as missing.")
        return cells.without(placeholders)

    def _infer(self, cells: Cells) -> pd.Series:
        """Numbers or dates if most cells are, so that a stray word cannot make a factor."""
        if (truth := levels.to_truth(cells)) is not None:
            return truth
        if all(isinstance(value, str) and _WORDS.fullmatch(value) for value in cells.values):
            return levels.to_levels(cells)
        filled = cells.without(_placeholders(cells))
        if _holds_dates(filled):
            return self._dates(self._without_placeholders(cells))
        readings = [read_number(value) for value in filled.values]
        numeric = np.array([is_number(pair) for pair in readings], dtype=bool)
        if _holds_codes(filled, readings) or _signs_are_labels(filled):
            return levels.to_levels(cells)
        if _most(filled, numeric) and not _holds_categories(filled, numeric):
            return self._numbers(self._without_placeholders(cells), readings)
        varied = len(filled.values) > min(_FEW_NUMBERS, len(filled.rows) / 2)
        if varied and (bare := _without_unit(cells)) is not cells:
            return self._numbers(self._without_placeholders(bare))
        return levels.to_levels(cells)

    def _numbers(self, cells: Cells, readings: list[Readings] | None = None) -> pd.Series:
        readings = readings or [read_number(value) for value in cells.values]
        strays = np.array([not is_number(pair) for pair in readings], dtype=bool)
        if strays.any():
            raise DataError(
                f"Column {cells.name!r} should hold numbers, but has {cells.show(strays)}."
                + _advice(cells, cells.pick(strays)[0])
            )
        doubtful = cells.where(lambda v: _has_minus_after(v) and v[:-1].isdigit())
        if doubtful.any():
            warn(
                f"Column {cells.name!r} has {cells.show(doubtful)}, read as negative numbers. If "
                f"they are grades or bands, give {option('text', cells.name)}."
            )
        return cells.column(self._to_numbers(cells, readings))

    def _to_numbers(self, cells: Cells, readings: list[Readings]) -> np.ndarray:
        table = self.table
        return to_numbers(cells, readings, self.options.decimal, lambda: table.marks, table.sep)

    def _dates(self, cells: Cells, named: bool = False) -> pd.Series:
        dates = to_dates(
            cells,
            self.options.dayfirst,
            lambda: self.table.dayfirst,
            lambda v: _advice(cells, v),
            expect_serials=named,
            from_1904=self.table.from_1904,
        )
        return self._without_missing_days(dates)

    def _ids(self, cells: Cells) -> pd.Series:
        """Numbers only where no two ids could become one: 007 and 7, or 1.1 and 1.10."""
        texts = {as_text(value) for value in cells.values}
        if any(map(_SHORTENED_ID.fullmatch, texts)):
            shortened = cells.where(lambda value: _SHORTENED_ID.fullmatch(as_text(value)))
            raise DataError(
                f"Column {cells.name!r} has ids that have lost their last digits, so that several "
                f"subjects may share one: {cells.show(shortened)}. Save the original again with "
                f"the column as text, or give {option('text', cells.name)} if they are whole."
            )
        if all(map(_NUMERIC_ID.fullmatch, texts)):
            readings = [read_number(value) for value in cells.values]
            fractions = [float(text) for text in texts if not float(text).is_integer()]
            if len(set(fractions)) == len(fractions) and not _holds_codes(cells, readings):
                return cells.column(to_numbers(cells, readings, ".", set, None))
        return levels.to_levels(cells)

    def _evident_status(self, cells: Cells, labels: Mapping[Any, str]) -> pd.Series | None:
        """A column that nobody called a status, as 0 and 1 if its header or labels show it is."""
        by_header = is_status_header(cells.name)
        if by_header:
            for_words = levels.by_event_words(cells, labels, self.options.event_words)
            status = levels.yes_or_no(cells, labels) if for_words is None else for_words
            if status is not None:
                return status
        if _coded_as_status(cells, labels) and _labels_show_status(cells.name, labels[0]):
            return cells.spread(cells.values, np.nan, float)
        return None

    def _status(self, cells: Cells, labels: Mapping[Any, str]) -> pd.Series:
        status = levels.by_event_words(cells, labels, self.options.event_words)
        if status is None:
            if words := self.options.event_words:
                warn(f"Column {cells.name!r} has none of the event words ({listed(words)}).")
            status = levels.yes_or_no(cells, labels)
        if status is not None:
            return whole_as_integers(status)
        numeric = cells.where(lambda value: is_number(read_number(value)))
        if _coded_as_status(cells, labels) or (not labels and _most(cells, numeric)):
            return self._numbers(cells)
        raise levels.unknown_status(cells, labels)

    def _factor(self, column: pd.Series, cells: Cells) -> pd.Series:
        """A stored factor, unless it is what R makes of numbers with a stray word among them."""
        numeric = cells.where(lambda value: is_number(read_number(value)))
        if _FEW_NUMBERS < numeric.sum() < len(numeric) and _most(cells, numeric):
            return self._infer(cells)
        return levels.to_factor(column, cells)

    def _with_labels(self, cells: Cells, labels: Mapping[Any, str]) -> pd.Series:
        """A factor in the order of its codes if every value has a label; otherwise the values."""
        has_label = cells.where(labels.__contains__)
        if has_label.all():
            order = list(dict.fromkeys(labels[value] for value in sorted(cells.values)))
            if len(order) < len(cells.values):
                warn(
                    f"In column {cells.name!r}, codes that share a label are one level. To keep "
                    f"them apart, give {option('numeric', cells.name)}."
                )
            named = levels.to_text(_labelled(cells, labels))
            return named.astype(pd.CategoricalDtype(order))
        if has_label.any():
            first = cells.pick(has_label)[0]
            warn(
                f"Only some values of column {cells.name!r} have labels ({as_text(first)} is "
                f"{quoted(labels[first])}), so it keeps its values. If that one means missing, "
                f"give {option('missing_words', labels[first])}."
            )
        return self._infer(cells)


def is_unsettled(table: RawTable, position: int) -> bool:
    """Whether a column that this package wrote as text would be refused in any other file.

    One that would be a measurement there gets a warning, as a model takes text for categories.
    """
    name = table.names[position]
    try:
        with collect_warnings():
            column = ColumnReader(replace(table, text=None), ReadOptions()).read(
                position, name, None
            )
    except DataError:
        return True
    if column.dtype.kind in "ifM" and column.nunique() > _FEW_NUMBERS and not is_id_header(name):
        role = "dates" if column.dtype.kind == "M" else "numeric"
        warn(
            f"Column {name!r} was written as text, and stays so. To convert it, give "
            f"{option(role, name)}."
        )
    return False


def is_status_header(name: str) -> bool:
    """Whether a header is one that people give to the event indicator."""
    return _STATUS_HEADER.fullmatch(fold(name)) is not None


def is_id_header(name: str) -> bool:
    """Whether a header is one that people give to an identifier."""
    return _ID_HEADER.fullmatch(fold(name)) is not None


def _advice(cells: Cells, stray: Any) -> str:
    return (
        f" Correct the cell; or give {option('missing_words', as_text(stray)[:60])} if it means "
        f"missing, or {option('text', cells.name)} if the column holds categories."
    )


def _labelled(cells: Cells, labels: Mapping[Any, str]) -> Cells:
    return replace(cells, values=[labels.get(value, value) for value in cells.values])


def _coded_as_status(cells: Cells, labels: Mapping[Any, str]) -> bool:
    """Whether labelled codes are 0 and 1, with nothing to suggest that 1 is the censored one."""
    backwards = levels.means_no_event(labels.get(1, ""))
    return 0 in labels and set(cells.values) <= {0, 1} and not backwards


def _labels_show_status(name: str, label_of_zero: str) -> bool:
    if not is_status_header(name):
        return _CENSORED.fullmatch(fold(label_of_zero)) is not None
    return not _STATUS_OF_SOMETHING.fullmatch(fold(name)) or levels.means_no_event(label_of_zero)


def _has_minus_after(cell: Any) -> bool:
    return isinstance(cell, str) and _MINUS_AFTER.fullmatch(cell) is not None


def _signs_are_labels(cells: Cells) -> bool:
    """Whether 2- is a grade, 20- a band or (1) a name, and not an accountant's negative number."""
    if cells.values and all(isinstance(v, str) and _NUMBERED.fullmatch(v) for v in cells.values):
        return True
    signed = cells.where(_has_minus_after)
    if not signed.any():
        return False
    numbers = cells.where(lambda value: is_number(read_number(value))) & ~signed
    are_grades = numbers.sum() <= _FEW_NUMBERS and all(len(v) == 2 for v in cells.pick(signed))
    return are_grades or not numbers.any()


def _placeholders(cells: Cells) -> Bools:
    return cells.where(lambda v: isinstance(v, str) and (v in _NAMES or _PLACEHOLDER.fullmatch(v)))


def _most(cells: Cells, chosen: Bools) -> bool:
    """Whether the chosen values fill most rows, or are most of the distinct values."""
    counts = cells.counts
    return bool(2 * counts[chosen].sum() > counts.sum() or 2 * chosen.sum() > len(chosen))


def _holds_dates(cells: Cells) -> bool:
    # The first values decide; `to_dates` then checks every one.
    head = cells.without(np.arange(len(cells.values)) >= 1000)
    dated = head.where(lambda v: (r := read_date(v)) and (r.day_first or r.month_first))
    return bool(dated.any()) and _most(head, dated | head.where(read_serial))


def _holds_codes(cells: Cells, readings: list[Readings]) -> bool:
    """Whether a column is digits that a number would not keep: leading zeros, or too many."""
    if not all(isinstance(point, int) or comma is point is None for point, comma in readings):
        return False
    texts = (value for value in cells.values if isinstance(value, str))
    largest = 2**63 if (cells.codes >= 0).all() else LARGEST_EXACT
    too_long = any(abs(point or 0) >= largest for point, _ in readings)
    return too_long or any(map(_ZERO_PADDED.fullmatch, texts))


def _holds_categories(cells: Cells, numeric: Bools) -> bool:
    """Whether a few numbers and some words are one scale, such as 0, 1-2, 3+."""
    if numeric.all() or numeric.sum() > _FEW_NUMBERS:
        return False
    counts = cells.counts
    common = counts[~numeric].sum() >= _COMMON_SHARE * counts.sum()
    return all(
        _BAND.fullmatch(word) or (count > 1 and (common or _GRADE.fullmatch(word)))
        for word, count in zip(map(as_text, cells.pick(~numeric)), counts[~numeric], strict=True)
    )


def _without_unit(cells: Cells) -> Cells:
    """The cells without the one unit, such as kg or $, that most of them carry."""
    found = [
        _WITH_UNIT.fullmatch(value) if isinstance(value, str) else None for value in cells.values
    ]
    units = [(parts[2] + parts[4]).strip() if parts else "" for parts in found]
    if len(set(units) - {""}) != 1 or 2 * units.count("") >= len(units):
        return cells
    warn(f"Column {cells.name!r} is read as numbers, without its unit {max(units)!r}.")
    pairs = zip(found, cells.values, strict=True)
    return replace(cells, values=[parts[1] + parts[3] if parts else v for parts, v in pairs])
