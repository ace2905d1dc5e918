"""The printed summary of a result: facts, tables and notes."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from recsurv_sm.base.options import checks_options
from recsurv_sm.results.render.document import Document
from recsurv_sm.results.render.markup import (
    csv_rows,
    escape_latex,
    one_line,
    safe_csv,
)
from recsurv_sm.results.render.numbers import format_estimate, format_number, format_pvalue
from recsurv_sm.results.render.tables import (
    Number,
    Section,
    Table,
    latex_box,
    text_table,
)

_PVALUE_COLUMNS = ("p", "pvalue", "p-value", "P>|z|", "P>|t|")
_FIXED_DECIMALS = {"z": 2, "t": 2, "chi2": 2, "df": 1, "fmi": 3}
_TEXT_WIDTH = 88


def _cell(value: Any, column: str, margin: float | None, beside: bool) -> str | Number:
    if isinstance(value, bool) or not pd.api.types.is_number(value):
        return "" if value is None or value is pd.NA else str(value)
    if pd.api.types.is_integer(value):
        return Number(f"{value:,}")
    if column in _PVALUE_COLUMNS:
        return Number(format_pvalue(value))
    if column in _FIXED_DECIMALS and abs(value) < 1e7:
        return Number(f"{value:.{_FIXED_DECIMALS[column]}f}")
    if margin is None:
        return Number(format_number(value))
    if beside:
        return Number(format_number(value, 3, margin=margin))
    return Number(format_estimate(value, margin / 2, 4))


def _interval_columns(frame: pd.DataFrame) -> range:
    """Positions of an estimate and its limits: ``'... lower'``, ``'... upper'`` and that before."""
    names = [str(name) for name in frame.columns]
    for lower in range(1, len(names) - 1):
        if (
            names[lower].endswith("lower")
            and names[lower + 1].endswith("upper")
            and all(map(pd.api.types.is_float_dtype, frame.dtypes.iloc[lower : lower + 2]))
        ):
            return range(lower - 1, lower + 2)
    return range(0)


def _formatted(frame: pd.DataFrame) -> Table:
    names = [str(name) for name in frame.columns]
    interval = _interval_columns(frame)
    # Limits stand beside their estimate, or else follow a p-value and belong to the coefficient.
    beside = bool(interval) and names[interval[0]] not in _PVALUE_COLUMNS
    rows = []
    for label, *values in frame.itertuples(name=None):
        margin = (values[interval[2]] - values[interval[1]]) / 2 if interval else math.nan
        cells = [
            _cell(value, names[position], margin if position in interval else None, beside)
            for position, value in enumerate(values)
        ]
        rows.append(
            [", ".join(map(str, label)) if isinstance(label, tuple) else str(label), *cells]
        )
    corner = ", ".join(str(name) for name in frame.index.names if name not in (None, "term"))
    return Table([[corner, *names]], [rows])


class Summary(Document, statsmodels_summary.Summary):
    """A result's summary, which prints as text and can `save` itself in other formats.

    Attributes
    ----------
    title : str
    facts : list of (str, str)
        What was fitted, to how much data, and how well.
    frames : list of (str, DataFrame)
        Each table's title and unrounded numbers.
    notes : list of str
    tables : list of SimpleTable
        The facts and then each table, as statsmodels keeps them.
    """

    def __init__(
        self,
        title: str,
        facts: Iterable[tuple[str, Any]],
        frames: Iterable[tuple[str | None, pd.DataFrame]],
        notes: Iterable[str],
    ) -> None:
        super().__init__()
        self.title = title
        self.facts = [(str(label), str(text)) for label, text in facts]
        self.frames = [(heading or "", frame) for heading, frame in frames]
        self.notes = list(notes)
        self._formatted = [(heading, _formatted(frame)) for heading, frame in self.frames]
        self.tables = [SimpleTable(self.facts, title=title)] if self.facts else []
        for heading, table in self._formatted:
            header, *rows = ([str(cell) for cell in row] for row in table.rows)
            if rows:
                self.tables.append(SimpleTable(rows, header, title=heading or None))

    @checks_options()
    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add notes under the tables.

        Parameters
        ----------
        etext : list of str
            The notes.
        """
        self.notes.extend(etext)

    def _sections(self) -> list[Section]:
        facts = [("", Table([], [self.facts], "left"))] if self.facts else []
        return [*facts, *self._formatted]

    def _unrounded(self) -> list[pd.DataFrame]:
        return [frame.reset_index(allow_duplicates=True) for _, frame in self.frames]

    def _footnotes(self) -> list[str]:
        return [f"Note: {note}" for note in self.notes]

    @checks_options()
    def as_text(self) -> str:
        """The summary as plain text."""
        width = max((len(label) for label, _ in self.facts), default=0) + 3
        facts = [f"{label + ':':<{width}}{one_line(text)}" for label, text in self.facts]
        notes = [
            textwrap.fill(f"Note: {note}", _TEXT_WIDTH, break_on_hyphens=False)
            for note in self.notes
        ]
        tables = [f"{heading}\n{text_table(table)}".lstrip() for heading, table in self._formatted]
        return "\n\n".join(filter(None, [self.title, "\n".join(facts), *tables, "\n".join(notes)]))

    @checks_options()
    def as_latex(self) -> str:
        """The summary as a fragment of LaTeX, which needs no package."""
        parts = [rf"\textbf{{{escape_latex(self.title)}}}"]
        if self.facts:
            # A paragraph column, so that a long formula wraps.
            rows = [" & ".join(map(escape_latex, fact)) + r" \\" for fact in self.facts]
            begin = r"\begin{tabular}{lp{0.55\linewidth}}"
            parts.append("\n".join([begin, *rows, r"\end{tabular}"]))
        for heading, table in self._formatted:
            parts += [heading and rf"\textbf{{{escape_latex(heading)}}}\nopagebreak"]
            parts += [latex_box(table) + "\n\\usebox0"]
        parts += [rf"{{\footnotesize Note: {escape_latex(note)}\par}}" for note in self.notes]
        body = "\n\n\\smallskip\n".join(filter(None, parts))
        return "\n".join(
            [r"\begin{flushleft}\small\setlength{\tabcolsep}{4pt}", body, r"\end{flushleft}"]
        )

    @checks_options()
    def as_csv(self) -> str:
        """The summary as CSV that is safe in a spreadsheet, with the tables' numbers unrounded."""
        parts = [csv_rows([[self.title], *self.facts])]
        parts += [
            csv_rows([[heading]] if heading else []) + safe_csv(frame)
            for heading, frame in self.frames
        ]
        parts.append(csv_rows(["Note", note] for note in self.notes))
        return "\n".join(filter(None, parts))

    def _repr_latex_(self) -> None:
        """Nothing: a notebook's LaTeX is for maths, and cannot show a table."""


def build_summary(
    title: str,
    facts: Iterable[tuple[str, Any]],
    tables: Iterable[tuple[str | None, pd.DataFrame]],
    notes: Iterable[str] = (),
) -> Summary:
    """Put a summary together.

    Parameters
    ----------
    title : str
    facts : list of (label, text)
    tables : list of (title, DataFrame)
        Give numbers unrounded. A column named ``pvalue`` is printed as p-values. Columns whose
        names end in ``lower`` and ``upper``, and the estimate before them, get the digits that
        the interval needs.
    notes : list of str
    """
    return Summary(title, facts, tables, notes)
