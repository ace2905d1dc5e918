"""Formatted tables as a Word document or an Excel workbook."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from recsurv_sm.base.errors import import_extra
from recsurv_sm.results.render.markup import one_line
from recsurv_sm.results.render.tables import Number, Row, Section, Table

_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")
# In points: the font, its widest usual character as a share of that, and the room around a cell.
_FONT_SIZE = 10
_SMALLEST_FONT_SIZE = 8
_CHARACTER_WIDTH = 0.52
_PADDING = 13
_MARGIN = 72
_A4 = (595, 842)
# A cell of more characters than this is wrapped.
_LONGEST_LABEL = 40
_LONGEST_CELL = 22


def _text(cell: object) -> str:
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", one_line(cell))


def _lengths(table: Table) -> list[int]:
    """The characters that each column must have room for."""
    lengths = []
    for position, cells in enumerate(zip(*table.rows, strict=True)):
        limit = _LONGEST_CELL if position and table.align != "left" else _LONGEST_LABEL
        lengths.append(max(_length(cell, limit) for cell in cells))
    return lengths


def _length(cell: str | Number, limit: int) -> int:
    if isinstance(cell, Number):
        return len(cell.text) + 2 * len(cell.stars)
    return min(len(cell), limit)


def _ruled_rows(table: Table) -> list[tuple[Row, bool]]:
    """Each row, and whether a rule goes under it."""
    return [(row, k == len(part)) for part in table.parts for k, row in enumerate(part, 1)]


def word_document(title: str, sections: Sequence[Section], notes: Sequence[str]) -> bytes:
    """A .docx file with tables as journals print them: three rules, and no vertical lines."""
    document = import_extra("docx", "word", "Writing a Word file").Document()
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document.core_properties.author = document.core_properties.comments = ""
    document.core_properties.title = _text(title)[:255]
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", Pt(_FONT_SIZE)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(0), 1
    page = document.sections[0]
    width, height = _A4
    if any(sum(_widths(table, _SMALLEST_FONT_SIZE)) > width - 2 * _MARGIN for _, table in sections):
        page.orientation = WD_ORIENT.LANDSCAPE
        width, height = height, width
    page.page_width, page.page_height = Pt(width), Pt(height)
    page.left_margin = page.right_margin = Pt(_MARGIN)

    def add_heading(text: str, space_before: int) -> None:
        paragraph = document.add_paragraph()
        paragraph.add_run(_text(text)).bold = True
        form = paragraph.paragraph_format
        form.space_before, form.space_after, form.keep_with_next = Pt(space_before), Pt(4), True

    if title:
        add_heading(title, 0)
    for position, (heading, table) in enumerate(sections):
        if heading or position:
            add_heading(heading, 8 if heading else 0)
        _add_word_table(document, table, width - 2 * _MARGIN)
    for note in notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(_text(note)).font.size = Pt(_FONT_SIZE - 1)
        paragraph.paragraph_format.space_before = Pt(3)
    stream = io.BytesIO()
    document.save(stream)
    return stream.getvalue()


def _widths(table: Table, font_size: int) -> list[float]:
    return [length * _CHARACTER_WIDTH * font_size + _PADDING for length in _lengths(table)]


def _add_word_table(document: Any, table: Table, room: float) -> None:
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    font_size = _FONT_SIZE
    while font_size > _SMALLEST_FONT_SIZE and sum(_widths(table, font_size)) > room:
        font_size -= 1
    widths = _widths(table, font_size)
    shrink = min(room / sum(widths), 1)
    drawn = document.add_table(0, table.n_columns)
    drawn.autofit = False
    for column, width in zip(drawn.columns, widths, strict=True):
        column.width = Pt(width * shrink)
    rows = _ruled_rows(table)
    for number, (row, is_ruled) in enumerate(rows):
        drawn_row = drawn.add_row()
        if number < len(table.header):  # It is repeated on each page.
            drawn_row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        is_continued = number + 1 < len(rows) and not rows[number + 1][0][0]
        edges = ["top"] * (number == 0) + ["bottom"] * is_ruled
        for position, (cell, drawn_cell) in enumerate(zip(row, drawn_row.cells, strict=True)):
            paragraph = drawn_cell.paragraphs[0]
            _write_word_cell(paragraph, cell, table.align if position else "left", font_size)
            paragraph.paragraph_format.keep_with_next = is_continued
            _add_rules(drawn_cell, edges)


def _write_word_cell(paragraph: Any, cell: str | Number, align: str, font_size: int) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    paragraph.alignment = getattr(WD_ALIGN_PARAGRAPH, align.upper())
    paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(1)
    if not isinstance(cell, Number):
        paragraph.add_run(_text(cell))
    elif cell.stars:
        # Blanks as wide as the stars keep the digits in the middle of the column.
        paragraph.add_run("\N{FIGURE SPACE}" * len(cell.stars)).font.superscript = True
        paragraph.add_run(cell.text)
        paragraph.add_run(cell.stars).font.superscript = True
    else:
        paragraph.add_run(cell.text)
    for run in paragraph.runs:
        run.font.size = Pt(font_size)


def _add_rules(cell: Any, edges: Sequence[str]) -> None:
    """python-docx has no interface to a cell's borders."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if edges:
        borders = OxmlElement("w:tcBorders")
        for edge in edges:
            borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)


def excel_workbook(
    title: str, sections: Sequence[Section], notes: Sequence[str], numbers: Sequence[pd.DataFrame]
) -> bytes:
    """An .xlsx file: the sheet Table as it is printed, and Numbers with these frames unrounded."""
    workbook = import_extra("openpyxl", "excel", "Writing an Excel file").Workbook()
    workbook.properties.creator = None
    workbook.active.title = "Table"
    _fill_table_sheet(workbook.active, title, sections, notes)
    _fill_numbers_sheet(workbook.create_sheet("Numbers"), numbers)
    for sheet in workbook:
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
        sheet.page_setup.fitToHeight = 0
    stream = io.BytesIO()
    workbook.save(stream)
    return stream.getvalue()


def _put(sheet: Any, row: int, column: int, value: Any) -> Any:
    """Write a number as a number, and all else as text, which is never run as a formula."""
    cell = sheet.cell(row, column)
    if pd.api.types.is_scalar(value) and (pd.isna(value) or str(value) == ""):
        return cell
    if pd.api.types.is_bool(value):
        cell.value = bool(value)
    elif pd.api.types.is_number(value) and math.isfinite(value):
        cell.value = value
    else:
        cell.value = _text(value)
        cell.data_type = "s"
    return cell


def _set_widths(sheet: Any, lengths: Sequence[Sequence[int]]) -> list[int]:
    from openpyxl.utils import get_column_letter

    n_columns = max(map(len, lengths), default=0)
    widths = [max(each[j] for each in lengths if j < len(each)) + 3 for j in range(n_columns)]
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    return widths


def _fill_table_sheet(
    sheet: Any, title: str, sections: Sequence[Section], notes: Sequence[str]
) -> None:
    from openpyxl.styles import Alignment, Border, Font, Side

    sheet.sheet_view.showGridLines = False
    widths = _set_widths(sheet, [_lengths(table) for _, table in sections]) or [_LONGEST_LABEL]
    rule, line = Side("thin"), 1
    if title:
        _put(sheet, line, 1, title).font = Font(name="Calibri", bold=True)
        line += 1
    for position, (heading, table) in enumerate(sections):
        line += bool(position)
        if heading:
            _put(sheet, line, 1, heading).font = Font(name="Calibri", bold=True)
            line += 1
        for number, (row, is_ruled) in enumerate(_ruled_rows(table)):
            border = Border(top=None if number else rule, bottom=rule if is_ruled else None)
            for column, value in enumerate(row, 1):
                cell = _put(sheet, line, column, str(value))
                cell.border, cell.number_format = border, "@"
                align = table.align if column > 1 else "left"
                cell.alignment = Alignment(align, "top", wrap_text=True)
            line += 1
    for note in notes:
        cell = _put(sheet, line, 1, note)
        cell.font = Font(name="Calibri", size=9)
        cell.alignment = Alignment(vertical="top", wrap_text=True)
        sheet.merge_cells(start_row=line, end_row=line, start_column=1, end_column=len(widths))
        # Excel does not fit a row's height to merged cells.
        sheet.row_dimensions[line].height = 2 + 12 * math.ceil(len(note) / (1.1 * sum(widths)))
        line += 1


def _fill_numbers_sheet(sheet: Any, numbers: Sequence[pd.DataFrame]) -> None:
    line, lengths = 1, []
    for frame in numbers:
        rows = [tuple(frame.columns), *frame.itertuples(index=False, name=None)]
        for row in rows:
            for column, value in enumerate(row, 1):
                _put(sheet, line, column, value)
            line += 1
        line += 1
        lengths += [
            [len(v[:_LONGEST_LABEL]) if isinstance(v, str) else 9 for v in row] for row in rows
        ]
    _set_widths(sheet, lengths)
