"""What a summary and a regression table share: a title, tables and notes, in each format."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from pathlib import Path

import pandas as pd

from recsurv_sm.base.errors import check_choice
from recsurv_sm.base.files import whole_file
from recsurv_sm.base.options import checks_options
from recsurv_sm.results.render import office
from recsurv_sm.results.render.markup import escape_html, escape_markdown
from recsurv_sm.results.render.tables import Section, html_block, html_table, markdown_table


class Document(ABC):
    """A title, tables and notes, which can be printed or saved in several formats."""

    title: str
    notes: list[str]

    @abstractmethod
    def _sections(self) -> list[Section]:
        """The formatted tables, under their headings."""

    @abstractmethod
    def _unrounded(self) -> list[pd.DataFrame]:
        """The numbers behind the tables, with their labels as columns."""

    def _footnotes(self) -> list[str]:
        return self.notes

    @abstractmethod
    def as_text(self) -> str:
        """Plain text."""

    @abstractmethod
    def as_latex(self) -> str:
        """A fragment of LaTeX, which needs no package."""

    @abstractmethod
    def as_csv(self) -> str:
        """The unrounded numbers, as CSV that is safe in a spreadsheet."""

    @checks_options()
    def as_markdown(self) -> str:
        """Markdown."""
        parts = [self.title and f"**{escape_markdown(self.title)}**"]
        for heading, table in self._sections():
            parts += [heading and f"**{escape_markdown(heading)}**", markdown_table(table)]
        return "\n\n".join(filter(None, [*parts, *map(escape_markdown, self._footnotes())]))

    @checks_options()
    def as_html(self) -> str:
        """A fragment of HTML."""
        sections = self._sections()
        if len(sections) == 1 and not sections[0][0]:
            return html_block([html_table(sections[0][1], self.title)], self._footnotes())
        parts = [f"<p><strong>{escape_html(self.title)}</strong></p>"]
        parts += [html_table(table, heading) for heading, table in sections]
        return html_block(parts, self._footnotes())

    def _html_page(self) -> str:
        title = escape_html(self.title or "Regression table")
        return f'<!DOCTYPE html>\n<meta charset="utf-8">\n<title>{title}</title>\n{self.as_html()}'

    @checks_options()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file, in the format that its name ends in.

        Parameters
        ----------
        path : str or path
            Ending in ``.docx`` (Word), ``.xlsx`` (Excel), ``.tex``, ``.html``, ``.md``, ``.txt``
            or ``.csv``. Word needs the extra ``word``, and Excel the extra ``excel``. A workbook
            has the table as it is printed, and a second sheet with the numbers unrounded.
        """
        texts = {
            ".txt": self.as_text,
            ".md": self.as_markdown,
            ".tex": self.as_latex,
            ".html": self._html_page,
            ".htm": self._html_page,
            ".csv": self.as_csv,
        }
        ending = Path(path).suffix.lower()
        check_choice("The file's ending", ending, [*texts, ".docx", ".xlsx"])
        parts = self.title, self._sections(), self._footnotes()
        with whole_file(path) as scratch:
            if ending == ".docx":
                scratch.write_bytes(office.word_document(*parts))
            elif ending == ".xlsx":
                scratch.write_bytes(office.excel_workbook(*parts, self._unrounded()))
            else:
                scratch.write_text(texts[ending]().rstrip("\n") + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
