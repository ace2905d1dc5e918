"""Keeping names as plain text in LaTeX, HTML, Markdown and spreadsheets."""

from __future__ import annotations

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_MATH_SYMBOLS = {
    **{letter: name.title() if letter.isupper() else name for letter, name in _GREEK.items()},
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
}
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # pdfLaTeX stops at these characters, which are common in the names of levels.
        **{character: f"$\\{name}$" for character, name in _MATH_SYMBOLS.items()},
        "\N{MINUS SIGN}": "$-$",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
    }
)
# Entities, where some Markdown readers do not honour a backslash.
_MARKDOWN = str.maketrans(
    {
        **{character: "\\" + character for character in "\\`*_[]|"},
        "&": "&amp;",
        "<": "&lt;",
        ">": "&gt;",
        "$": "&#36;",
        "~": "&#126;",
    }
)
_NEGATIVE_NUMBER = re.compile(r"-(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?")


def one_line(text: object) -> str:
    """The text, with spaces in place of line breaks and other control characters."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", str(text))


def escape_latex(text: str) -> str:
    """LaTeX that prints the text as it is, with no package loaded."""
    escaped = re.sub(r"-(?=-)", "-{}", one_line(text).translate(_LATEX))
    # At the start of a row, either would be read as an option of the \\ before it.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def escape_html(text: str) -> str:
    """HTML that shows the text as it is."""
    return html.escape(one_line(text))


def escape_markdown(text: str) -> str:
    """Markdown that shows the text as it is, within a line or a table's cell."""
    return one_line(text).translate(_MARKDOWN)


def spreadsheet_cell(value: Any) -> Any:
    """A cell to write, with an apostrophe before text that would run as a formula."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_number(value):
        return value
    text = str(value)
    return "'" + text if _needs_apostrophe(text) else text


def without_apostrophe(text: str) -> str:
    """The text that `spreadsheet_cell` was given."""
    return text[1:] if text.startswith("'") and _needs_apostrophe(text) else text


def _needs_apostrophe(text: str) -> bool:
    # Text such as '+ gets one more, or it could not be told from + with its apostrophe.
    text = text.lstrip("'")
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return formula and not _NEGATIVE_NUMBER.fullmatch(text)


def csv_rows(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV, with an apostrophe before text that a spreadsheet would run as a formula."""
    lines = []
    for row in rows:
        # The writer quotes a lone carriage return only if its own line ending has one.
        line = io.StringIO()
        csv.writer(line).writerow([spreadsheet_cell(value) for value in row])
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def safe_csv(frame: pd.DataFrame, *, index: bool = True) -> str:
    """Write a table as CSV that is safe to open in a spreadsheet.

    Parameters
    ----------
    frame : DataFrame
        Numbers keep all their digits, and missing values are left empty. Text that starts with
        ``=``, ``+``, ``-`` or ``@``, in a cell or a label, gets a leading apostrophe.
    index : bool
        Whether the index is written as the first column or columns.
    """
    levels = range(frame.index.nlevels if index else 0)
    labels = [frame.index.get_level_values(level) for level in levels]
    header = [
        [*(label.name for label in labels), *frame.columns.get_level_values(level)]
        for level in range(frame.columns.nlevels)
    ]
    columns = [column for _, column in frame.items()]
    return csv_rows([*header, *zip(*labels, *columns, strict=True)])
