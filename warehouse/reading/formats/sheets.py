"""A small file of any format as sheets of text, for tables in their publisher's layout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from itertools import chain

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats import tables, text, workbook
from jointlife.warehouse.reading.formats.text import Row
from jointlife.warehouse.reading.formats.workbook.cells import EXCEL_DAY_ZERO, require_calculated

_MOST_LISTED = 60


@dataclass(frozen=True)
class Sheet:
    name: str  # as errors give it
    read: Callable[[], list[Row]]
    title: str = ""  # in a workbook
    delimiter: str | None = None
    unterminated: bool = False
    day_zero: date = EXCEL_DAY_ZERO
    hint: str = ""  # to end a message that says that no table was found

    @cached_property
    def rows(self) -> list[Row]:
        return tables.filled(self.read())

    @property
    def point_is_decimal(self) -> bool:
        return self.delimiter in (",", " ")

    def require_calculated(self) -> None:
        """For a sheet with no table to be found, as formulas without values may be the cause."""
        require_calculated(self.name, (cell for _, cells in self.rows for cell in cells))


@dataclass(frozen=True)
class Xml:
    name: str
    content: str


def cell_at(cells: list[str], place: int | None) -> str:
    return cells[place].strip() if place is not None and place < len(cells) else ""


def texts_of(rows: list[Row]) -> list[str]:
    texts = (cell.strip() for _, cells in rows for cell in cells)
    return [text.removeprefix(workbook.NUMERIC) for text in texts if text]


def rows_of(frame: pl.DataFrame) -> list[Row]:
    frame = frame.select(name for name, kind in frame.schema.items() if not kind.is_nested())
    numeric = [name for name, kind in frame.schema.items() if kind.is_float()]
    text_frame = frame.select(pl.all().cast(pl.String)).with_columns(
        pl.concat_str(pl.lit(workbook.NUMERIC), name).alias(name) for name in numeric
    )
    body = (list(row) for row in text_frame.fill_null("").iter_rows())
    return list(enumerate(chain([frame.columns], body)))


def _text(file: File, source: Source, score: Callable[[Sheet], int]) -> Sheet | Xml:
    blocks = list(text.blocks(file, source, limits.SMALL_FILE))
    content = b"".join(block.data for block in blocks).decode()
    if content.lstrip().startswith("<"):
        return Xml(file.name, content)

    def split(part: str, delimiter: str) -> Sheet:
        def read() -> list[Row]:
            return list(text.rows(file.name, part, 1, delimiter))

        return Sheet(file.name, read, "", delimiter, blocks[-1].unterminated)

    usual, *others = [source.delimiter] if source.delimiter else [*text.DELIMITERS, " "]
    marks = [usual, *(mark for mark in others if mark in content)]
    return split(content, max(marks, key=lambda mark: score(split(content[:60_000], mark))))


def _parquet_rows(file: File) -> list[Row]:
    return rows_of(pl.concat(tables.parquet_batches(file, limits.SMALL_FILE // 8)))


def sheets_of(
    file: File, source: Source, score: Callable[[Sheet], int], findings: Findings
) -> list[Sheet] | Xml:
    """Text is split at the delimiter whose opening rows score highest."""
    head = tables.head_of(file)
    if workbook.is_workbook(head):
        book = workbook.open_book(file, source, findings)
        return [
            Sheet(
                book.name_of(sheet),
                partial(workbook.rows_in, sheet),
                sheet.title,
                day_zero=sheet.day_zero,
                hint=book.hint,
            )
            for sheet in book.sheets
        ]
    if head.startswith(b"PAR1"):
        return [Sheet(file.name, partial(_parquet_rows, file))]
    content = _text(file, source, score)
    if isinstance(content, Xml):
        return content
    text.check_quotes(file.name, content.rows, content.delimiter or ",", findings)
    return [content]


def numbered(titles: Sequence[str]) -> str:
    lines = [f"\n  {number}: {title}" for number, title in enumerate(titles, 1)]
    more = len(lines) - _MOST_LISTED
    return "".join(lines[:_MOST_LISTED]) + f"\n  and {more} more" * (more > 0)


def matching(titles: Sequence[str], wanted: int | str) -> list[int]:
    """The places of the titles that a number from 1, or a part of a title, stands for."""
    if isinstance(wanted, int):
        return [wanted - 1] if 1 <= wanted <= len(titles) else []
    part, keys = key(wanted), [key(title) for title in titles]
    whole = [place for place, spelling in enumerate(keys) if spelling == part]
    # "Male" is a word of one title, and only a part of the "Female" in another.
    words = [
        place
        for place, title in enumerate(titles)
        if f" {text.words(wanted)} " in f" {text.words(title)} "
    ]
    return whole or words or [place for place, spelling in enumerate(keys) if part in spelling]
