"""A table of formatted cells, laid out as text, Markdown, LaTeX or HTML."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from recsurv_sm.results.render.markup import escape_html, escape_latex, escape_markdown, one_line


@dataclass(frozen=True)
class Number:
    """A cell of formatted numbers, as opposed to a name, and its significance stars."""

    text: str
    stars: str = ""

    def __str__(self) -> str:
        return self.text + self.stars


Row = Sequence[str | Number]


@dataclass(frozen=True)
class Table:
    """Rows of equal length, in blocks with rules between. Each starts with its label."""

    header: Sequence[Row]
    blocks: Sequence[Sequence[Row]]
    align: Literal["left", "center", "right"] = "right"

    @property
    def parts(self) -> list[Sequence[Row]]:
        """The header and the blocks, less those that are empty."""
        return [part for part in (self.header, *self.blocks) if part]

    @property
    def rows(self) -> list[Row]:
        """Every row, from the top."""
        return [row for part in self.parts for row in part]

    @property
    def n_columns(self) -> int:
        """The number of columns, that of the labels included."""
        return len(self.rows[0])


Section: TypeAlias = tuple[str, Table]
"""A table under its heading, which may be empty."""


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def _pad(text: str, width: int, align: str) -> str:
    spare = width - _width(text)
    before = {"left": 0, "center": (spare + 1) // 2, "right": spare}[align]
    return " " * before + text + " " * (spare - before)


def _padded(table: Table, write: Callable[[str | Number], str]) -> list[list[str]]:
    """Each row's cells, as wide as their columns."""
    columns = []
    for position, cells in enumerate(zip(*table.rows, strict=True)):
        texts = [write(cell) for cell in cells]
        width = max(3, *map(_width, texts))
        columns.append([_pad(text, width, table.align if position else "left") for text in texts])
    return [list(row) for row in zip(*columns, strict=True)]


def _text_cell(cell: str | Number) -> str:
    # Blanks balance the stars, so that the digits stay in the middle of a centred column.
    return " " * len(cell.stars) + str(cell) if isinstance(cell, Number) else one_line(cell)


def text_table(table: Table) -> str:
    """The table in a fixed-width font."""
    lines = ["  ".join(row) for row in _padded(table, _text_cell)]
    width = _width(lines[0])
    remaining = iter(lines)
    parts = ["\n".join(next(remaining).rstrip() for _ in part) for part in table.parts]
    return "\n".join(["=" * width, f"\n{'-' * width}\n".join(parts), "=" * width])


def markdown_table(table: Table) -> str:
    """The table with pipes. Markdown allows one header row, and needs one."""
    if not table.header:
        table = Table([[""] * table.n_columns], table.blocks, table.align)
    first, *rest = _padded(table, lambda cell: escape_markdown(str(cell)))
    left, right = {"left": (":", "-"), "center": (":", ":"), "right": ("-", ":")}[table.align]
    rule = [":" + "-" * (_width(first[0]) - 1)]
    rule += [left + "-" * (_width(cell) - 2) + right for cell in first[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in (first, rule, *rest))


def _latex_cell(cell: str | Number) -> str:
    if not isinstance(cell, Number):
        return escape_latex(cell)
    text = re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", cell.text)
    text = re.sub(r",(?=\d)", "{,}", text).replace("inf", r"\infty").replace("NaN", r"\mathrm{NaN}")
    gap = r"\," if text.endswith("}") else ""
    stars = rf"\rlap{{$^{{{gap}{cell.stars}}}$}}" if cell.stars else ""
    return f"${text}${stars}"


def latex_table(table: Table) -> str:
    """The table as a ``tabular`` that needs no package."""
    starred = any(isinstance(cell, Number) and cell.stars for row in table.rows for cell in row)
    # Stars take no width, which keeps digits in line; the gap after each column holds them.
    column = table.align[0] + (r"@{\hspace{2em}}" if starred else "")
    rule = r"\noalign{\smallskip}\hline\noalign{\smallskip}"
    lines = [rf"\begin{{tabular}}{{l{column * (table.n_columns - 1)}}}", rule]
    for part in table.parts:
        lines += [" & ".join(map(_latex_cell, row)) + r" \\" for row in part]
        lines.append(rule)
    return "\n".join([*lines, r"\end{tabular}"])


def latex_box(table: Table) -> str:
    """LaTeX that puts the table in box 0, shrunk to the line's width if graphicx is loaded."""
    shrink = r"\sbox0{\resizebox{\linewidth}{!}{\usebox0}}"
    return "\n".join(
        [
            r"\sbox0{%",
            latex_table(table) + "}%",
            rf"\ifdefined\resizebox\ifdim\wd0>\linewidth{shrink}\fi\fi",
        ]
    )


def _html_cell(cell: str | Number, tag: str, align: str) -> str:
    if isinstance(cell, Number):
        content = escape_html(cell.text)
        if cell.stars:
            content += f'<sup style="display:inline-block;width:0;line-height:0">{cell.stars}</sup>'
    else:
        content = escape_html(cell)
    padding = "0.15em 1.4em" if align == "center" else "0.15em 0.6em"
    style = f"text-align:{align};padding:{padding};white-space:nowrap;font-weight:normal"
    return f'<{tag} style="{style}">{content}</{tag}>'


def html_table(table: Table, caption: str = "") -> str:
    """The table with its styles inline, in the colours of the page around it."""
    lines = ['<table style="border-collapse:collapse;margin:0.6em 0;border-top:2px solid">']
    if caption:
        style = "caption-side:top;text-align:left;font-weight:bold;padding:0.3em 0"
        lines.append(f'<caption style="{style}">{escape_html(caption)}</caption>')
    for part in table.parts:
        group, tag = ("thead", "th") if part is table.header else ("tbody", "td")
        lines.append(f'<{group} style="border-bottom:1px solid">')
        for label, *cells in part:
            content = "".join(_html_cell(cell, tag, table.align) for cell in cells)
            lines.append(f"<tr>{_html_cell(label, 'th', 'left')}{content}</tr>")
        lines.append(f"</{group}>")
    return "\n".join([*lines, "</table>"])


def html_block(tables: Sequence[str], notes: Sequence[str]) -> str:
    """HTML tables and the notes under them, where a notebook will not take ``$`` for maths."""
    style = "font-size:0.9em;margin:0.2em 0;max-width:48em"
    paragraphs = [f'<p style="{style}">{escape_html(note)}</p>' for note in notes]
    return "\n".join(
        ['<div class="tex2jax_ignore mathjax_ignore">', *tables, *paragraphs, "</div>"]
    )
