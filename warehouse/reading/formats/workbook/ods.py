"""OpenDocument spreadsheets, as LibreOffice saves them.

They are read here from their XML, as the libraries give a blank for an error, for a formula that
was never calculated and for the rest of a merged cell.
"""

import re
import zipfile
from datetime import date
from functools import partial
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

from defusedxml import sax
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats.workbook.cells import (
    EXCEL_DAY_ZERO,
    MOST_ROWS,
    UNCALCULATED,
    Content,
    Merged,
    Worksheet,
    address,
    past_limit,
    text_of,
)

_CELLS = ("table-cell", "covered-table-cell")
_BY_OFFICE = re.compile(rb"generator>[^<]*Office")  # LibreOffice, OpenOffice or Microsoft's


class _Spreadsheet(ContentHandler):
    """Gathers the sheets as the XML goes by. One row or cell may stand for many that are equal."""

    def __init__(self, name: str, is_calculated: bool) -> None:
        super().__init__()
        self.name, self.is_calculated = name, is_calculated
        self.sheets: list[Worksheet] = []
        self.day_zero, self.hidden_styles, self.style = EXCEL_DAY_ZERO, set[str](), ""
        self.content, self.line, self.size = Content([], []), 1, 0
        self.row, self.place, self.rows_repeated = list[str](), 0, 1
        self.cell, self.paragraphs = dict[str, str](), list[str]()
        self.in_paragraph = self.in_comment = False

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        tag = name.rpartition(":")[2]
        said = {key.rpartition(":")[2]: value for key, value in attrs.items()}
        if tag in _CELLS:
            self.cell, self.paragraphs = said, []
        elif tag == "annotation":
            self.in_comment = True
        elif tag == "p" and not self.in_comment:
            self.in_paragraph = True
            self.paragraphs.append("")
        elif tag in ("s", "tab", "line-break"):
            self.characters(" " * min(int(said.get("c", 1)), 100))
        elif tag == "table-row":
            self.row, self.place = [], 0
            self.rows_repeated = int(said.get("number-rows-repeated", 1))
        elif tag == "table":
            self.content, self.line = Content([], []), 1
            is_hidden = said.get("style-name") in self.hidden_styles
            read = partial(Content, *self.content)
            self.sheets.append(Worksheet(said.get("name", ""), is_hidden, self.day_zero, read))
        elif tag == "style":
            self.style = said.get("name", "")
        elif tag == "table-properties" and said.get("display") == "false":
            self.hidden_styles.add(self.style)
        elif tag == "null-date" and "date-value" in said:
            self.day_zero = date.fromisoformat(said["date-value"][:10])

    def characters(self, content: str) -> None:
        if self.in_paragraph:
            self.paragraphs[-1] += content

    def endElement(self, name: str) -> None:
        tag = name.rpartition(":")[2]
        if tag in _CELLS:
            # What lies under a merged cell is not seen in the sheet.
            self._end_cell(self._text() if tag == "table-cell" else "")
        elif tag == "p":
            self.in_paragraph = False
        elif tag == "annotation":
            self.in_comment = False
        elif tag == "table-row":
            self._end_row()

    def _text(self) -> str:
        cell, shown = self.cell, "\n".join(self.paragraphs)
        kind = cell.get("value-type")
        if kind in ("float", "percentage", "currency") and "value" in cell:
            text = text_of(float(cell["value"]), "0%" if kind == "percentage" else None)
        elif kind == "date":
            text = cell.get("date-value", shown)[:10]
        elif kind == "boolean":
            text = str(cell.get("boolean-value") == "true")
        else:
            text = cell.get("string-value") or shown or "#N/A" * (kind == "error")
        is_stand_in = not self.is_calculated and (text in ("", "0") or kind is None)
        if "formula" in cell and (is_stand_in or not (text or kind == "string" or self.paragraphs)):
            return UNCALCULATED + address(self.line, self.place)
        return text

    def _end_cell(self, text: str) -> None:
        times, down, across = (
            int(self.cell.get(f"number-{what}", 1))
            for what in ("columns-repeated", "rows-spanned", "columns-spanned")
        )
        if text:
            if self.place + times > limits.MOST_COLUMNS:
                raise past_limit(self.name, self.line)
            self.row += [""] * (self.place - len(self.row)) + [text] * times
            if down * across > 1:
                lines, places = (
                    range(self.line, self.line + down),
                    range(self.place, self.place + across),
                )
                self.content.merged.append(Merged(lines, places))
        self.place += times

    def _end_row(self) -> None:
        lines = range(self.line, self.line + self.rows_repeated)
        if self.row:
            self.size += len(lines) * len(self.row)
            if self.size > limits.MOST_CELLS or lines[-1] > MOST_ROWS:
                raise past_limit(self.name, self.line)
            self.content.rows.extend((line, self.row.copy()) for line in lines)
        self.line = lines.stop


def worksheets(name: str, archive: zipfile.ZipFile) -> list[Worksheet]:
    about = archive.read("meta.xml") if "meta.xml" in archive.namelist() else b""
    spreadsheet = _Spreadsheet(name, is_calculated=bool(_BY_OFFICE.search(about)))
    with archive.open("content.xml") as content:
        sax.parse(content, spreadsheet)
    return spreadsheet.sheets
