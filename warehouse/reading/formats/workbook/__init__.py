"""Workbooks of any format, as the person who opens one sees it."""

import io
import warnings
import zipfile
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook import ods, xls, xlsx
from jointlife.warehouse.reading.formats.workbook.cells import NUMERIC as NUMERIC
from jointlife.warehouse.reading.formats.workbook.cells import Content, Worksheet, past_limit


@dataclass(frozen=True)
class Book:
    file: str
    sheets: list[Worksheet]  # the one chosen, or else those that show
    hidden: list[str]  # the titles of the sheets that are left out for that

    def name_of(self, sheet: Worksheet) -> str:
        """As messages give it."""
        return f"{self.file}[{sheet.title}]" if self.sheets[1:] or self.hidden else self.file

    @property
    def hint(self) -> str:
        """To end a message that says that no table was found."""
        listed = ", ".join(self.hidden)
        return f". Hidden sheets are read only if `sheet` names them: {listed}" * bool(listed)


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


def _worksheets(file: File) -> list[Worksheet]:
    data = file.path.read_bytes()
    if not data.startswith(b"PK"):
        return xls.worksheets(file.name, data)
    archive = zipfile.ZipFile(content := io.BytesIO(data))
    expanded = sum(member.file_size for member in archive.infolist())
    limits.check_expansion(file.name, len(data), expanded, limits.LARGEST_WORKBOOK)
    if "content.xml" in archive.namelist():
        return ods.worksheets(file.name, archive)
    return xlsx.worksheets(file.name, content, archive)


def _unmerged(file: File, sheet: Worksheet) -> Content:
    """A merged cell's value stands in each cell that it covers, but a title or a heading is not
    repeated: not into empty rows, nor along a row that has no number."""
    with _readable(file):
        rows, merged = sheet.read()
    lines, covered = [line for line, _ in rows], 0
    for area in merged:
        inside = rows[bisect_left(lines, area.lines.start) : bisect_left(lines, area.lines.stop)]
        left, right = area.places.start, min(area.places.stop, limits.MOST_COLUMNS)
        if (covered := covered + len(inside) * right) > limits.MOST_CELLS:
            raise past_limit(file.name, area.lines.start)
        if not inside or inside[0][0] != area.lines.start:
            continue
        value = "".join(inside[0][1][left : left + 1])
        for _, cells in inside:
            cells += [""] * (right - len(cells))
            cells[left:right] = [value] + [""] * (right - left - 1)
            filled = [cell for cell in cells if cell]
            if filled[1:] and any(cell.isdigit() or cell.startswith(NUMERIC) for cell in filled):
                cells[left:right] = [value] * (right - left)
    return Content(rows, merged)


def _chosen(file: File, every: list[Worksheet], wanted: str | int, findings: Findings) -> Worksheet:
    for sheet in every:
        if sheet.title.strip().casefold() == str(wanted).strip().casefold():
            return sheet
    if not (isinstance(wanted, int) and 1 <= wanted <= len(every)):
        titles = ", ".join(sheet.title + " (hidden)" * sheet.is_hidden for sheet in every)
        raise InputError(f"{file.name} has no sheet {wanted!r}; set `sheet` to one of {titles}")
    if any(sheet.is_hidden for sheet in every[:wanted]):
        findings.warn(
            f"{file.name}: hidden sheets are counted, so sheet {wanted} is "
            f"{every[wanted - 1].title}; set `sheet` to the name of the one that you mean"
        )
    return every[wanted - 1]


def open_book(file: File, source: Source, findings: Findings) -> Book:
    """Each sheet is read only when it is asked for."""
    with _readable(file):
        every = [replace(s, read=partial(_unmerged, file, s)) for s in _worksheets(file)]
    if source.sheet is not None:
        return Book(file.name, [_chosen(file, every, source.sheet, findings)], [])
    if not (shown := [sheet for sheet in every if not sheet.is_hidden]):
        raise InputError(f"{file.name} shows no sheet of cells; name a hidden one with `sheet`")
    if hidden := [sheet.title for sheet in every if sheet.is_hidden]:
        findings.note(f"{file.name}: hidden sheets are not read: {', '.join(hidden)}")
    return Book(file.name, shown, hidden)


def rows_in(sheet: Worksheet) -> list[Row]:
    return sheet.read().rows


def sheets(file: File, source: Source) -> dict[str, Callable[[], list[Row]]]:
    """What reads the rows of each sheet, by its title."""
    return {s.title: partial(rows_in, s) for s in open_book(file, source, Findings()).sheets}
