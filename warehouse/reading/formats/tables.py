"""Any supported file as batches of named cells, each row with its line in the file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import chain, islice
from typing import Any

import polars as pl
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.formats import text, workbook
from jointlife.warehouse.reading.formats.headers import Header, Names, count_notes
from jointlife.warehouse.reading.formats.text import Row, Text
from jointlife.warehouse.reading.formats.workbook.cells import (
    EXCEL_DAY_ZERO,
    UNCALCULATED,
    Merged,
    require_calculated,
)

_PARQUET_ROWS = 500_000
_TAIL_LINES = 100


@dataclass(frozen=True)
class Cells:
    """Known columns as they stand in the file, and `line`."""

    name: str
    frame: pl.DataFrame
    headings: dict[str, str]  # the file's own, by column
    point_is_decimal: bool = False  # whether 1.234 needs no other evidence
    guessed_code_page: bool = False
    titles: tuple[str, ...] = ()  # the texts above and below the table, which may state a unit
    day_zero: date = EXCEL_DAY_ZERO


def head_of(file: File) -> bytes:
    try:
        with file.path.open("rb") as stream:
            return stream.read(512)
    except OSError as error:
        raise InputError(f"{file.name} cannot be read: {error.strerror}") from None


def format_of(file: File) -> str:
    """It is told from the content, never from the file's name."""
    if (head := head_of(file)).startswith(b"PAR1"):
        return "Parquet file"
    return "workbook" if workbook.is_workbook(head) else "text file"


def filled(rows: Iterator[Row] | list[Row]) -> list[Row]:
    return [(line, cells) for line, cells in rows if any(cell.strip() for cell in cells)]


def _frame(rows: list[Row], header: Header) -> pl.DataFrame:
    columns = {
        name: pl.Series([c[place] if place < len(c) else None for _, c in rows], dtype=pl.String)
        for name, place in header.places.items()
    }
    return pl.DataFrame({"line": pl.Series([line for line, _ in rows], dtype=pl.Int64), **columns})


def _without_notes(
    name: str, rows: list[Row], header: Header, findings: Findings
) -> tuple[list[Row], tuple[str, ...]]:
    """The rows of data, and the texts around them."""
    end = len(rows) - count_notes(name, rows, header.width, findings)
    return rows[:end], (*header.titles, *(cell for _, cells in rows[end:] for cell in cells))


def check_widths(name: str, rows: list[Row], header: Header, ends_file: bool) -> None:
    """Refuse rows whose cells cannot be matched with the header's."""
    named = max(place for place, cell in enumerate(header.cells) if cell) + 1
    for line, cells in rows:
        if any(cell.strip() for cell in cells[header.width :]):
            cause = "quote values that hold the delimiter, such as numbers with a decimal comma"
        elif len(cells) >= named:
            continue
        elif ends_file and line == rows[-1][0]:
            cause = "the file looks cut off; copy it again, or complete the row"
        else:
            cause = "give every row all its cells, blank ones too"
        raise InputError(
            f"{name}, line {line}: {len(cells)} cells where the header has {named}, beginning "
            f"{', '.join(cells)[:60]!r}; {cause}"
        )


def _columnar(data: bytes, lines: range, header: Header, delimiter: str) -> pl.DataFrame | None:
    """The block by polars, or None unless every line is one full row."""
    if delimiter == " " or f'{delimiter} "'.encode() in data[:100_000]:
        return None
    schema = dict.fromkeys(map(str, range(header.width)), pl.String)
    try:
        frame = pl.read_csv(data, has_header=False, separator=delimiter, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    if frame.height != len(lines):
        return None
    frame = frame.with_columns(line=pl.int_range(lines.start, lines.stop, dtype=pl.Int64))
    # Polars fills a short row with blanks, so delimiters are counted to find one.
    if frame[str(header.width - 1)].has_nulls():
        empty = len(re.findall(rb"^\r?\n", data, re.M)) if frame["0"].has_nulls() else 0
        expected = (frame.height - empty) * (header.width - 1)
        if b'"' in data:
            inside = pl.exclude("line").str.count_matches(delimiter, literal=True).sum()
            expected += frame.select(inside).sum_horizontal().item()
        if text.count(data, delimiter) != expected:
            return None
    if frame["0"].has_nulls() or (frame["0"].str.strip_chars() == "").any():
        frame = frame.filter(pl.any_horizontal(pl.exclude("line").str.strip_chars() != ""))
    return frame.select("line", **{name: str(place) for name, place in header.places.items()})


def _parts_words(header: Header, lines: list[str]) -> bool:
    """Whether the spaces in its line only part the words of headings such as "Zero rate"."""
    below = next((line for line in lines[header.line :] if line.strip()), "")
    has_other = any(mark in lines[header.line - 1] for mark in text.DELIMITERS)
    return has_other and len(below.split()) != header.width


def _text_header(
    file: File, first: Text, source: Source, names: Names
) -> tuple[str, Header | None]:
    opening = first.data[: 2 * limits.LONGEST_LINE].decode(errors="ignore")
    lines = opening.split("\n", limits.HEADER_WITHIN)[: limits.HEADER_WITHIN]
    headers = []
    for delimiter in [source.delimiter] if source.delimiter else (*text.DELIMITERS, " "):
        # Line by line, so that a stray quote in a title cannot swallow the header.
        rows = (
            row
            for number, line in enumerate(lines, 1)
            for row in text.rows(file.name, line[:100_000], number, delimiter)
        )
        header = names.find(rows, source)
        is_words = header and delimiter == " " != source.delimiter and _parts_words(header, lines)
        headers.append((delimiter, None if is_words else header))
    return max(headers, key=lambda pair: len(pair[1].places) if pair[1] else 0)


def _from_text(file: File, source: Source, names: Names, findings: Findings) -> Iterator[Cells]:
    blocks = text.blocks(file, source)
    block: Text | None = next(blocks)
    assert block is not None
    delimiter, header = _text_header(file, block, source, names)
    header = names.accept(file.name, header, source, findings)
    data, line = b"".join(block.data.split(b"\n", header.line)[header.line :]), header.line + 1
    while block is not None:
        following, tail = next(blocks, None), b""
        if following is None:
            data, tail = _split_tail(data)
        parts, lines = [], range(line, line + text.count(data, "\n"))
        if data and (frame := _columnar(data, lines, header, delimiter)) is not None:
            parts.append(frame)
            data, line = b"", lines.stop
        rows = filled(text.rows(file.name, (data + tail).decode(), line, delimiter))
        text.check_quotes(file.name, rows, delimiter, findings)
        titles = header.titles
        if following is None:
            rows, titles = _without_notes(file.name, rows, header, findings)
            if (tail.count(b'"') % 2 and block.unterminated) or _swallowed(rows):
                raise InputError(
                    f"{file.name}, line {rows[-1][0] if rows else line}: a quote is never closed; "
                    "the file may be cut off"
                )
        check_widths(file.name, rows, header, following is None)
        frame = pl.concat([*parts, _frame(rows, header)])
        yield Cells(
            file.name, frame, header.headings, delimiter == ",", block.guessed_code_page, titles
        )
        if block := following:
            data, line = block.data, block.first_line


def _swallowed(rows: list[Row]) -> bool:
    return bool(rows) and rows[-1][1][-1].endswith("\n")


def _split_tail(data: bytes) -> tuple[bytes, bytes]:
    """The bulk of a file's last block, and the closing lines where notes may be."""
    end = len(data.rstrip(b"\r\n ,;\t"))
    for _ in range(_TAIL_LINES):
        end = data.rfind(b"\n", 0, max(end, 0))
    return data[: end + 1], data[end + 1 :]


def _check_merged(
    name: str,
    merged: list[Merged],
    rows: list[Row],
    header: Header,
    names: Names,
    findings: Findings,
) -> None:
    """A merged cell gives its value to each cell that it covers, but a sum may be their total."""
    lines, shared = {line for line, _ in rows}, []
    for area in merged:
        columns = [column for column, place in header.places.items() if place in area.places]
        covered = len(columns) * sum(line in lines for line in area.lines) if columns else 0
        if covered > 1 and (
            sums := [column for column in columns if names.kinds[column] == "size"]
        ):
            raise InputError(
                f"{name}, line {area.lines[0]}, column {header.headings[sums[0]]}: the merged cell "
                f"{area} may be the value of each cell or their total; unmerge it, and fill them in"
            )
        shared += [area] * (covered > 1)
    if shared:
        findings.note(
            f"{name}: each cell under a merged one takes its value, as in {shared[0]} "
            f"({len(shared):,} in all)"
        )


def _from_workbook(file: File, source: Source, names: Names, findings: Findings) -> Iterator[Cells]:
    book = workbook.open_book(file, source, findings)
    contents = {sheet: sheet.read() for sheet in book.sheets}
    headers = {sheet: names.find(content.rows, source) for sheet, content in contents.items()}
    complete = [sheet for sheet, header in headers.items() if not names.missing(header)]
    if len(complete) > 1:
        titles = ", ".join(sheet.title for sheet in complete)
        raise InputError(f"{file.name}: sheets {titles} all hold this table; choose with `sheet`")
    scores = {sheet: len(header.places) if header else 0 for sheet, header in headers.items()}
    sheet = complete[0] if complete else max(scores, key=scores.__getitem__)
    name, (rows, merged), header = book.name_of(sheet), contents[sheet], headers[sheet]
    # Without a whole header, any such formula may be the cause.
    headings = header.cells if header and complete else (c for _, cells in rows for c in cells)
    require_calculated(name, headings)
    try:
        header = names.accept(name, header, source, findings)
    except InputError as error:
        raise InputError(f"{error}{book.hint}") from None
    if others := [other.title for other in book.sheets if other != sheet and contents[other].rows]:
        findings.note(f"{file.name}: sheets not used: {', '.join(others)}")
    rows = filled([row for row in rows if row[0] > header.line])
    rows, texts = _without_notes(name, rows, header, findings)
    _check_merged(name, merged, rows, header, names, findings)
    frame = _frame(rows, header)
    for column in frame.drop("line"):
        require_calculated(name, column.filter(column.str.starts_with(UNCALCULATED)))
    yield Cells(name, frame, header.headings, titles=texts, day_zero=sheet.day_zero)


def _bytes_of(column: Any) -> int:
    """Once a dictionary's texts stand in every row that names them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(column.type) and pa.types.is_string(column.type.value_type):
        lengths = pc.binary_length(column.dictionary).take(column.indices)
        return int(pc.sum(lengths).as_py() or 0) + column.indices.nbytes
    return int(column.nbytes)


def parquet_batches(file: File, floor: int = limits.LARGEST_PARQUET) -> Iterator[pl.DataFrame]:
    """The first is empty. Past `floor`, its expansion is limited as any compressed file's is."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    check = partial(limits.check_expansion, file.name, file.path.stat().st_size, floor=floor)
    try:
        with file.path.open("rb") as stream:
            about = pq.read_metadata(stream)
            groups = map(about.row_group, range(about.num_row_groups))
            chunks = [group.column(i) for group in groups for i in range(about.num_columns)]
            check(sum(max(c.total_uncompressed_size, 4 * c.num_values) for c in chunks))
            # Texts that share their beginnings have no dictionary, so those come a few at a time.
            prefixed = {c.path_in_schema for c in chunks if "DELTA_BYTE_ARRAY" in c.encodings}
            schema = about.schema.to_arrow_schema()
            texts = [
                f.name for f in schema if "string" in str(f.type)[:12] and f.name not in prefixed
            ]
            yield pl.DataFrame(schema.empty_table())
            expanded, parquet = 0, pq.ParquetFile(stream, metadata=about, read_dictionary=texts)
            for batch in parquet.iter_batches(_PARQUET_ROWS // (500 if prefixed else 1)):
                check(expanded := expanded + sum(map(_bytes_of, batch.columns)))
                yield pl.DataFrame(batch.cast(schema))
    except (pa.ArrowException, OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{file.name} is cut off or damaged ({error}); copy it again") from None


def _typed_cells(name: str, frame: pl.DataFrame, header: Header, first_line: int) -> Cells:
    columns = {known: frame.to_series(place) for known, place in header.places.items()}
    for column in columns.values():
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration, pl.Time):
            raise InputError(
                f"{name}, column {column.name}: holds {column.dtype}; use text, numbers or dates"
            )
    lines = pl.int_range(first_line, first_line + frame.height, dtype=pl.Int64, eager=True)
    return Cells(name, pl.DataFrame({"line": lines, **columns}), header.headings, True)


def _from_parquet(file: File, source: Source, names: Names, findings: Findings) -> Iterator[Cells]:
    batches = parquet_batches(
        file, limits.LARGEST_PARQUET if names.is_streamed else limits.SMALL_FILE
    )
    empty = next(batches)
    header = names.accept(file.name, names.find([(0, empty.columns)], source), source, findings)
    line = 1
    for batch in batches:
        yield _typed_cells(file.name, batch, header, line)
        line += batch.height


def from_frame(frame: pl.DataFrame, source: Source, names: Names, findings: Findings) -> Cells:
    """A frame in memory, read as a file would be; `line` is the row's number from 1."""
    name = source.path
    header = names.accept(name, names.find([(0, frame.columns)], source), source, findings)
    return _typed_cells(name, frame, header, 1)


def read_cells(file: File, source: Source, names: Names, findings: Findings) -> Iterator[Cells]:
    readers = {"Parquet file": _from_parquet, "workbook": _from_workbook, "text file": _from_text}
    batches = readers[format_of(file)](file, source, names, findings)
    rows = (cells for cells in batches if cells.frame.height)
    if not (first := list(islice(rows, 1))):
        raise InputError(f"{file.name} is empty: it has a header but no rows; add them")
    yield from chain(first, rows)


def _headers(file: File, source: Source, names: Names) -> Iterator[Header | None]:
    head = head_of(file)
    if head.startswith(b"PAR1"):
        columns = next(parquet_batches(file)).columns
        yield names.find([(0, columns)], source) or Header(0, len(columns), {}, columns)
    elif workbook.is_workbook(head):
        yield from (names.find(read(), source) for read in workbook.sheets(file, source).values())
    else:
        yield _text_header(file, next(text.blocks(file, source)), source, names)[1]


def has_header(file: File, source: Source, names: Names) -> bool:
    """Whether the file names all the columns that are needed."""
    if b"<XTbML" in head_of(file):
        return False
    return any(not names.missing(header) for header in _headers(file, source, names))


def read_header(file: File, source: Source, names: Names) -> list[str]:
    """The header's cells, for an input whose columns the user names."""
    return next((header.cells for header in _headers(file, source, names) if header), [])
