"""What every format of workbook comes out as: rows of text, with nothing lost that a cell's type
or format says."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.formats.text import Row

# Marks the text of a numeric cell, whose point is a decimal point in any locale.
NUMERIC = "\ue000"
# Before a cell's address, this stands for a formula that has no saved value.
UNCALCULATED = f"{NUMERIC}="
EXCEL_DAY_ZERO, DAY_ZERO_1904 = date(1899, 12, 30), date(1904, 1, 1)
MOST_ROWS = 2**20


def address(line: int, place: int) -> str:
    """As a spreadsheet writes it: B3 for line 3, and place 1 from 0."""
    letters = ""
    while place >= 0:
        letters, place = chr(ord("A") + place % 26) + letters, place // 26 - 1
    return f"{letters}{line}"


class Merged(NamedTuple):
    lines: range
    places: range

    def __str__(self) -> str:
        corners = (address(self.lines[end], self.places[end]) for end in (0, -1))
        return ":".join(corners)


class Content(NamedTuple):
    rows: list[Row]
    merged: list[Merged]


@dataclass(frozen=True)
class Worksheet:
    title: str
    is_hidden: bool
    day_zero: date  # from which its day numbers count
    read: Callable[[], Content]


@lru_cache(256)
def _shows_per_cent(number_format: str) -> bool:
    """A sign in quotes or after a backslash is only text, and scales nothing."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def text_of(value: Any, number_format: str | None = None) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime | date):
        return value.isoformat()[:10]
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # With its sign, a per cent is not scaled again by a heading that says the same.
    if number_format and _shows_per_cent(number_format):
        return f"{NUMERIC}{Decimal(repr(value)).scaleb(2):f}%"
    if not float(value).is_integer() or abs(value) >= 1e15:
        return f"{NUMERIC}{value!r}"
    # A format of zeros is how a sheet shows an id's leading zeros.
    padded = number_format and not number_format.strip("0")
    return str(int(value)).zfill(len(number_format or "") if padded else 0)


def past_limit(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: the sheet is past the limit of {limits.MOST_CELLS:,} cells or "
        f"{limits.MOST_COLUMNS:,} columns; clear stray cells, or save it as CSV"
    )


def limited(
    name: str, lines: Iterable[list[str]], uncalculated: Iterable[tuple[int, int]]
) -> list[Row]:
    """The rows that hold anything, with a mark at each line and place that is `uncalculated`."""
    marks: dict[int, list[int]] = {}
    for number, place in uncalculated:
        marks.setdefault(number, []).append(place)
    rows, cells = [], 0
    for number, line in enumerate(lines, 1):
        for place in marks.get(number, ()):
            line[place] = UNCALCULATED + address(number, place)
        cells += len(line)
        if cells > limits.MOST_CELLS or number > MOST_ROWS or any(line[limits.MOST_COLUMNS :]):
            raise past_limit(name, number)
        if any(line):
            rows.append((number, line[: limits.MOST_COLUMNS]))
    return rows


def require_calculated(name: str, texts: Iterable[str | None]) -> None:
    """Such a cell would read as a blank or a zero, and both have a meaning."""
    for text in texts:
        if text and text.startswith(UNCALCULATED):
            raise InputError(
                f"{name}: the formula in {text.removeprefix(UNCALCULATED)} has no saved value; "
                "open the workbook in Excel and save it"
            )
