"""Excel's older, binary workbooks."""

import io
import struct
from functools import partial
from typing import Any

from jointlife.warehouse.reading.formats.workbook.cells import (
    DAY_ZERO_1904,
    EXCEL_DAY_ZERO,
    Content,
    Merged,
    Worksheet,
    limited,
    text_of,
)

_BEGINNING, _FORMULA, _OF_WORKSHEET = 0x0809, 0x0006, b"\x10\x00"  # as the format numbers them
_NO_RESULT = (bytes(8), b"\x03\x00\x00\x00\x00\x00\xff\xff")  # zero, and the empty text


def _uncalculated(data: bytes) -> dict[int, list[tuple[int, int]]]:
    """By the sheet's number from 0: the line and place of each formula with no true result.

    xlrd does not tell a formula from a value. Excel and LibreOffice calculate before they save,
    and they leave a summary in the file, which the libraries that only write formulas do not.
    """
    from xlrd.compdoc import CompDoc

    if "SummaryInformation".encode("utf-16-le") in data:
        return {}
    records = CompDoc(data, logfile=io.StringIO()).get_named_stream("Workbook") or b""
    cells: dict[int, list[tuple[int, int]]] = {}
    at, sheet = 0, -1
    while at + 4 <= len(records):
        kind, length = struct.unpack_from("<HH", records, at)
        record, at = records[at + 4 : at + 4 + length], at + 4 + length
        sheet += kind == _BEGINNING and record[2:4] == _OF_WORKSHEET
        if kind == _FORMULA and record[6:14] in _NO_RESULT:
            row, place = struct.unpack_from("<HH", record)
            cells.setdefault(sheet, []).append((row + 1, place))
    return cells


def worksheets(name: str, data: bytes) -> list[Worksheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
    uncalculated = _uncalculated(data)

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return text_of(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return text_of(cell.value, shown and shown.format_str)

    def read(number: int, sheet: Any) -> Content:
        lines = ([text(cell) for cell in row] for row in sheet.get_rows())
        merged = [
            Merged(range(top + 1, end + 1), range(left, right))
            for top, end, left, right in sheet.merged_cells
        ]
        return Content(limited(name, lines, uncalculated.get(number, ())), merged)

    day_zero = DAY_ZERO_1904 if book.datemode else EXCEL_DAY_ZERO
    return [
        Worksheet(sheet.name, bool(sheet.visibility), day_zero, partial(read, number, sheet))
        for number, sheet in enumerate(book.sheets())
    ]
