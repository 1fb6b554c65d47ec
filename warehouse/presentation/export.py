"""Query results as files. Text that a spreadsheet would run as a formula stays text."""

import io
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import write_with

_EXCEL_ROWS = 2**20 - 1
_EXCEL_TEXT, _CUT = 32_767, " [cut short]"
_TEXT = (pl.String, pl.Categorical, pl.Enum)
_TIMES = {datetime: "yyyy-mm-dd hh:mm:ss", time: "hh:mm:ss"}
_FORMULA = r"^([=+\-@\t\r])"


def _plain_numbers(frame: pl.DataFrame) -> pl.DataFrame:
    """DuckDB's sums and literals are decimals, which JSON would write as text."""
    return frame.with_columns(
        c.cast(pl.Float64 if c.dtype.scale else pl.Int128)
        for c in frame
        if isinstance(c.dtype, pl.Decimal)
    )


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """Lists and records, which a cell cannot hold, as JSON."""
    return frame.with_columns(
        pl.Series(
            c.name, [v if v is None else json.dumps(v, default=str) for v in c.to_list()], pl.String
        )
        for c in frame
        if c.dtype.is_nested()
    )


def as_csv(batches: Iterable[pl.DataFrame], for_spreadsheet: bool = False) -> Iterator[str]:
    """CSV has no types, so for a spreadsheet a leading apostrophe marks such text."""
    for number, frame in enumerate(map(_flat, batches)):
        if for_spreadsheet:
            frame = pl.DataFrame(
                c.cast(pl.String).str.replace(_FORMULA, "'$1") if c.dtype in _TEXT else c
                for c in frame
            )
            frame.columns = pl.Series(frame.columns).str.replace(_FORMULA, "'$1").to_list()
        yield frame.write_csv(include_header=number == 0)


def as_json(batches: Iterable[pl.DataFrame]) -> Iterator[str]:
    yield "["
    for number, frame in enumerate(frame for frame in batches if frame.height):
        yield "," * bool(number) + _plain_numbers(frame).write_json()[1:-1]
    yield "]\n"


@contextmanager
def workbook(path: Path | io.BytesIO, **options: bool) -> Iterator[Any]:
    import xlsxwriter

    options |= {"strings_to_formulas": False, "strings_to_urls": False, "nan_inf_to_errors": True}
    with xlsxwriter.Workbook(
        path, {"remove_timezone": True, "default_date_format": "yyyy-mm-dd", **options}
    ) as book:
        yield book


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int:
    if len(text) > _EXCEL_TEXT:
        print(
            f"warning: the text in row {row + 1}, column {column + 1} has {len(text):,} characters "
            f"and is cut to Excel's {_EXCEL_TEXT:,}; .parquet or .csv would keep it whole",
            file=sys.stderr,
        )
        text = text[: _EXCEL_TEXT - len(_CUT)] + _CUT
    return int(sheet.write_string(row, column, text, *style))


def add_sheet(book: Any, name: str | None = None) -> Any:
    sheet = book.add_worksheet(name)
    # Even with formulas off, write() takes "{=...}" for an array formula. And a text that is too
    # long would make write_row() give up the rest of its row.
    sheet.add_write_handler(str, _write_text)
    return sheet


def _for_excel(value: Any) -> Any:
    """Excel has no date before 1900, and would round a whole number to 15 digits."""
    is_early = isinstance(value, date) and value.year < 1900
    is_long = isinstance(value, int | Decimal) and not -(10**15) < value < 10**15
    return str(value) if is_early or is_long else value


def _write_xlsx(batches: Iterable[pl.DataFrame], path: Path) -> None:
    # Gathered first, so that a result that is too long is refused before the slow writing.
    frames, rows = [], 0
    for frame in batches:
        frames.append(frame)
        if (rows := rows + frame.height) > _EXCEL_ROWS:
            raise InputError(
                f"over {_EXCEL_ROWS:,} rows do not fit a sheet; write .parquet or .csv"
            )
    with workbook(path, constant_memory=True) as book:
        sheet, names = add_sheet(book), frames[0].columns
        sheet.freeze_panes(1, 0)
        sheet.write_row(0, 0, names, book.add_format({"bold": True}))
        styles = {kind: book.add_format({"num_format": code}) for kind, code in _TIMES.items()}
        for place, name in enumerate(names):
            sheet.set_column(place, place, max(19, len(name) + 2))
        cells = chain.from_iterable(_flat(frame).iter_rows() for frame in frames)
        for number, row in enumerate(cells, 1):
            for place, value in enumerate(map(_for_excel, row)):
                sheet.write(number, place, value, styles.get(type(value)))


def _write_parquet(batches: Iterator[Any], path: Path) -> None:
    import pyarrow.parquet as pq

    tables = (batch.to_arrow() if isinstance(batch, pl.DataFrame) else batch for batch in batches)
    first = next(tables)
    with (
        path.open("wb") as file,
        pq.ParquetWriter(file, first.schema, compression="zstd") as writer,
    ):
        for table in chain([first], tables):
            writer.write_table(table)


def _write_lines(lines: Iterable[str], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(lines)


def write_file(batches: Iterable[pl.DataFrame], path: Path) -> int:
    """By the file's ending. Gives the number of rows. Parquet takes Arrow's tables too."""
    heights = list[int]()

    def counted() -> Iterator[pl.DataFrame]:
        for frame in batches:
            heights.append(len(frame))
            yield frame

    writers: dict[str, Callable[[Path], None]] = {
        ".csv": lambda draft: _write_lines(as_csv(counted(), for_spreadsheet=True), draft),
        ".json": lambda draft: _write_lines(as_json(counted()), draft),
        ".parquet": lambda draft: _write_parquet(counted(), draft),
        ".xlsx": lambda draft: _write_xlsx(counted(), draft),
    }
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot write {path.name}: end it with .csv, .parquet, .xlsx or .json")
    write_with(path, writers[path.suffix.lower()])
    return sum(heights)
