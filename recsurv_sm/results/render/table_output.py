"""A finished regression table, in each of its formats."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.base.files import whole_file
from recsurv_sm.base.options import checks_options
from recsurv_sm.results.render.markup import escape_html, escape_latex, escape_markdown, safe_csv
from recsurv_sm.results.render.tables import (
    Table,
    html_block,
    html_table,
    latex_box,
    latex_table,
    markdown_table,
    text_table,
)

_NARROWEST_NOTES = 60


class RegressionTable:
    """Several fits side by side, as `regression_table` returns them.

    Print it, leave it as the last line of a notebook's cell, or `save` it.

    Attributes
    ----------
    title : str
    notes : list of str
        The lines under the table.
    """

    @checks_options()
    def __init__(
        self,
        cells: Table,
        numbers: pd.DataFrame,
        title: str,
        notes: Sequence[str],
        label: str,
        infinite: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        if re.search(r"[\\{}%#~]", label):
            raise DataError(f"A LaTeX label cannot hold any of \\ {{ }} % # ~, as {label!r} does.")
        self.title = title
        self.notes = list(notes)
        self._cells = cells
        self._numbers = numbers
        self._label = label
        self._infinite = dict(infinite or {})

    @checks_options()
    def as_text(self) -> str:
        """The table as plain text."""
        table = text_table(self._cells)
        width = max(table.index("\n"), _NARROWEST_NOTES)
        notes = [textwrap.fill(note, width, break_on_hyphens=False) for note in self.notes]
        return "\n".join(filter(None, [self.title, table, *notes]))

    @checks_options()
    def as_markdown(self) -> str:
        """The table as Markdown."""
        title = self.title and f"**{escape_markdown(self.title)}**"
        notes = map(escape_markdown, self.notes)
        return "\n\n".join(filter(None, [title, markdown_table(self._cells), *notes]))

    @checks_options()
    def as_html(self) -> str:
        """The table as a fragment of HTML."""
        return html_block([html_table(self._cells, self.title)], self.notes)

    @checks_options()
    def as_latex(self, *, floating: bool = True) -> str:
        """The table as a fragment of LaTeX, which needs no package.

        Parameters
        ----------
        floating : bool
            Give a ``table`` environment with the title, label and notes. If false, give the
            ``tabular`` alone.
        """
        if not floating:
            return latex_table(self._cells)
        lines = [r"\begin{table}[htbp]", r"\centering"]
        if self.title or self._label:
            lines.append(rf"\caption{{{escape_latex(self.title)}}}")
        if self._label:
            lines.append(rf"\label{{{self._label}}}")
        # The box measures the table, so that the notes can take its width.
        lines += [latex_box(self._cells), r"\begin{minipage}{\wd0}", r"\usebox0\par"]
        lines += [r"\footnotesize\raggedright", *(escape_latex(n) + r"\par" for n in self.notes)]
        return "\n".join([*lines, r"\end{minipage}", r"\end{table}"])

    @checks_options()
    def to_frame(self) -> pd.DataFrame:
        """The table's numbers, unrounded.

        Returns
        -------
        DataFrame
            A row for each term of each model, with columns ``model``, ``term``, ``coef``, ``se``,
            ``pvalue``, ``lower`` and ``upper``, and then one for each row at the table's foot. In
            an exponentiated table, ``ratio``, ``ratio lower`` and ``ratio upper`` take the
            limits' place.
        """
        return self._numbers.copy()

    @checks_options()
    def as_csv(self) -> str:
        """`to_frame` as CSV that is safe in a spreadsheet.

        The printed layout would not be: a spreadsheet reads ``(0.033)`` as a negative number.
        """
        return safe_csv(self._numbers, index=False)

    def _html_page(self) -> str:
        title = escape_html(self.title or "Regression table")
        return f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{title}</title>\n{self.as_html()}'

    @checks_options()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in UTF-8, as ``.txt``, ``.md``, ``.tex``, ``.html`` or ``.csv``."""
        writers = {
            ".txt": self.as_text,
            ".md": self.as_markdown,
            ".tex": self.as_latex,
            ".html": self._html_page,
            ".htm": self._html_page,
            ".csv": self.as_csv,
        }
        ending = Path(path).suffix.lower()
        check_choice("The file's ending", ending, writers)
        with whole_file(path) as scratch:
            scratch.write_text(writers[ending]().rstrip("\n") + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
