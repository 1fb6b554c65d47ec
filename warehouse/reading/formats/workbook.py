"""Workbooks as rows of text, with nothing lost that a cell's type or format says."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, datetime
from functools import partial
from typing import Any

from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats.text import Row

# Marks the text of a numeric cell, whose point is a decimal point in any locale.
NUMERIC = "\ue000"
Sheets = dict[str, Callable[[], list[Row]]]
_MOST_ROWS = 2**20
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?:(?!t="str")[^>])*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def is_workbook(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


@contextmanager
def _readable(file: File) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    # The libraries raise a dozen unrelated types for a damaged file.
    except Exception as error:
        raise InputError(
            f"{file.name} is not a readable workbook: it may be cut off, protected by a password "
            f"or hold XML entities ({type(error).__name__}); save it again from Excel, or as CSV"
        ) from None


def _cell(value: Any, number_format: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime | date):
        return value.isoformat()[:10]
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if not float(value).is_integer() or abs(value) >= 1e15:
        return f"{NUMERIC}{value!r}"
    # A format of zeros is how a sheet shows an id's leading zeros.
    padded = number_format and not number_format.strip("0")
    return str(int(value)).zfill(len(number_format or "") if padded else 0)


def _limited(file: File, lines: Iterator[list[str]]) -> list[Row]:
    result, cells = [], 0
    for number, line in enumerate(lines, 1):
        cells += len(line)
        if cells > limits.MOST_CELLS or number > _MOST_ROWS or any(line[limits.MOST_COLUMNS :]):
            raise InputError(
                f"{file.name}, line {number}: the sheet is past the limit of {limits.MOST_CELLS:,} "
                f"cells or {limits.MOST_COLUMNS:,} columns; clear stray cells, or save it as CSV"
            )
        if any(line):
            result.append((number, line[: limits.MOST_COLUMNS]))
    return result


def _xlsx(file: File, content: io.BytesIO, archive: zipfile.ZipFile) -> Sheets:
    import openpyxl

    book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)

    def read(sheet: Any) -> list[Row]:
        with _readable(file):
            # Such a cell would read as blank, and a blank has a meaning.
            if formula := _UNCALCULATED.search(archive.read(sheet._worksheet_path)):
                raise InputError(
                    f"{file.name}, sheet {sheet.title}: the formula in {formula[1].decode()} "
                    "has no saved value; open the workbook in Excel and save it"
                )
            sheet.reset_dimensions()
            lines = ([_cell(c.value, c.number_format) for c in row] for row in sheet.iter_rows())
            return _limited(file, lines)

    return {sheet.title: partial(read, sheet) for sheet in book.worksheets}


def _filled_length(parts: list[bytes], repeat: bytes) -> int:
    """The rows or cells up to the last with a value, where one may stand for many."""
    length = filled = 0
    for part in parts:
        times = re.match(rb'[^>]*%b="(\d+)"' % repeat, part)
        length += int(times[1]) if times else 1
        filled = length if b"value-type=" in part else filled
    return filled


def _ods(file: File, content: io.BytesIO, archive: zipfile.ZipFile) -> Sheets:
    from python_calamine import CalamineWorkbook

    xml = archive.read("content.xml")
    # The library would read such a cell as blank, and fill the memory with such repeats.
    if b'value-type="error"' in xml:
        raise InputError(f"{file.name}: a formula gives an error, such as #DIV/0!; correct it")
    rows = re.split(rb"<\w+:table-row\b", xml)[1:]
    cells = (re.split(rb"<\w+:(?:covered-)?table-cell\b", row)[1:] for row in rows)
    width = max((_filled_length(part, b"columns-repeated") for part in cells), default=0)
    sheets = (re.split(rb"<\w+:table-row\b", part)[1:] for part in re.split(rb"<\w+:table\s", xml))
    if width * sum(_filled_length(part, b"rows-repeated") for part in sheets) > limits.MOST_CELLS:
        raise InputError(
            f"{file.name} is past the limit of {limits.MOST_CELLS:,} cells; clear stray cells, or "
            "save it as CSV"
        )
    content.seek(0)
    book = CalamineWorkbook.from_filelike(content)

    def read(title: str) -> list[Row]:
        with _readable(file):
            values = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            return _limited(file, ([_cell(value, None) for value in row] for row in values))

    return {title: partial(read, title) for title in book.sheet_names}


def _zipped(file: File) -> Sheets:
    content = io.BytesIO(file.path.read_bytes())
    archive = zipfile.ZipFile(content)
    expanded = sum(member.file_size for member in archive.infolist())
    limits.check_expansion(file.name, file.path.stat().st_size, expanded, limits.LARGEST_WORKBOOK)
    return (_ods if "content.xml" in archive.namelist() else _xlsx)(file, content, archive)


def _xls(file: File) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=file.path.read_bytes(), formatting_info=True, logfile=io.StringIO()
    )

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _cell(cell.value, shown and shown.format_str)

    def read(sheet: Any) -> list[Row]:
        with _readable(file):
            return _limited(file, ([text(cell) for cell in row] for row in sheet.get_rows()))

    return {sheet.name: partial(read, sheet) for sheet in book.sheets()}


def sheets(file: File, source: Source) -> Sheets:
    """The sheets by name, or the one chosen; each is read only when called."""
    with _readable(file):
        every = _zipped(file) if zipfile.is_zipfile(file.path) else _xls(file)
    if source.sheet is None:
        return every
    for name, read in every.items():
        if name.strip().casefold() == str(source.sheet).strip().casefold():
            return {name: read}
    if isinstance(source.sheet, int) and 1 <= source.sheet <= len(every):
        return dict([list(every.items())[source.sheet - 1]])
    raise InputError(
        f"{file.name} has no sheet {source.sheet!r}; set `sheet` to one of {', '.join(every)}"
    )
