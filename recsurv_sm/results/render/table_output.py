"""A finished regression table, in each of its formats."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.results.render.document import Document
from recsurv_sm.results.render.markup import escape_latex, safe_csv
from recsurv_sm.results.render.tables import (
    Section,
    Table,
    latex_box,
    latex_table,
    text_table,
)

_NARROWEST_NOTES = 60


class RegressionTable(Document):
    """Several fits side by side, as `regression_table` returns them.

    Print it, leave it as the last line of a notebook's cell, or `save` it.

    Attributes
    ----------
    title : str
        The caption.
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

    @property
    def infinite(self) -> dict[str, Sequence[str]]:
        """For each model, the rows whose coefficient may be infinite."""
        return dict(self._infinite)

    def _sections(self) -> list[Section]:
        return [("", self._cells)]

    def _unrounded(self) -> list[pd.DataFrame]:
        return [self._numbers]

    @checks_options()
    def as_text(self) -> str:
        """The table as plain text."""
        table = text_table(self._cells)
        width = max(table.index("\n"), _NARROWEST_NOTES)
        notes = [textwrap.fill(note, width, break_on_hyphens=False) for note in self.notes]
        return "\n".join(filter(None, [self.title, table, *notes]))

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
