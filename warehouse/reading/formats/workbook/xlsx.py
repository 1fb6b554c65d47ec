"""Excel's Open XML workbooks, in their usual and their Strict form."""

import io
import re
import zipfile
from functools import partial
from typing import Any

from jointlife.warehouse.reading.formats.workbook.cells import (
    Content,
    Merged,
    Worksheet,
    limited,
    text_of,
)

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?v>([^<]*))?"
)
# A program that cannot calculate asks Excel to, which drops the request when it saves. XlsxWriter,
# whose id this is, asks for nothing in manual mode.
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(1|true)"|calcId="124519"[^>]*calcOnSave="0"')


def _transitional(archive: zipfile.ZipFile) -> io.BytesIO:
    """Strict Open XML differs from the usual form in its namespaces, which openpyxl lacks."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            usual = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            copy.writestr(name, usual)
    return content


def _uncalculated(xml: bytes, awaits_calculation: bool) -> list[str]:
    """The addresses of formulas with no value, or with the 0 that stands in for one."""
    if not re.search(rb"[<:]f[\s>]", xml):
        return []
    return [
        cell[1].decode()
        for attributes, value in _FORMULA.findall(xml)
        if (awaits_calculation and value in (b"", b"0")) or not (value or b'"str"' in attributes)
        if (cell := re.search(rb'\br="(\w+)"', attributes))
    ]


def worksheets(name: str, content: io.BytesIO, archive: zipfile.ZipFile) -> list[Worksheet]:
    import openpyxl

    about = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
    content = _transitional(archive) if _STRICT.search(about) else content
    book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)

    def merged(reference: bytes) -> Merged:
        left, top, right, bottom = openpyxl.utils.range_boundaries(reference.decode())
        return Merged(range(top, bottom + 1), range(left - 1, right))

    def read(sheet: Any) -> Content:
        # Reading row by row, openpyxl shows neither merged cells nor formulas beside their values.
        xml = archive.read(sheet._worksheet_path)
        formulas = _uncalculated(xml, bool(_AWAITS_CALCULATION.search(about)))
        cells = [
            (row, column - 1) for row, column in map(openpyxl.utils.coordinate_to_tuple, formulas)
        ]
        sheet.reset_dimensions()
        lines = ([text_of(c.value, c.number_format) for c in row] for row in sheet.iter_rows())
        return Content(limited(name, lines, cells), list(map(merged, _MERGED.findall(xml))))

    return [
        Worksheet(
            sheet.title, sheet.sheet_state != "visible", book.epoch.date(), partial(read, sheet)
        )
        for sheet in book.worksheets
    ]
