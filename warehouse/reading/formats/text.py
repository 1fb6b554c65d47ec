"""Text files as blocks of whole UTF-8 lines, whatever their compression and encoding."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import Findings

DELIMITERS = (",", ";", "\t", "|")
BLOCK_BYTES = 24 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
Row = tuple[int, list[str]]  # a line number and its cells


@dataclass(frozen=True)
class Text:
    data: bytes
    first_line: int
    guessed_code_page: bool
    unterminated: bool = False  # the file ends here, without a line break


def _raw(file: File, largest: float) -> Iterator[bytes]:
    packed, expanded = file.path.stat().st_size, 0
    with file.path.open("rb") as plain:
        compressed = plain.peek(2)[:2] == b"\x1f\x8b"
        stream = gzip.GzipFile(fileobj=plain) if compressed else plain
        try:
            while data := stream.read(BLOCK_BYTES):
                expanded += len(data)
                if compressed:
                    limits.check_expansion(file.name, packed, expanded, largest)
                elif packed > largest:
                    raise InputError(
                        f"{file.name}: {packed:,} bytes is past the limit of {largest:,} for this "
                        "input; keep only the table that is needed"
                    )
                yield data
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(
                f"{file.name} is cut off or damaged ({error}); copy it again"
            ) from None


def _encoding(head: bytes, source: Source) -> str | None:
    """What the file or the user declares; None leaves UTF-8 or a code page to be told apart."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if source.encoding is None and head[:200].count(0) > len(head[:200]) / 4:
        return "utf-16-le" if head[1:200:2].count(0) > head[:200:2].count(0) else "utf-16-be"
    return source.encoding


def _utf8(file: File, source: Source, largest: float) -> Iterator[bytes]:
    decoder, line, carriage_only = None, 1, False
    for number, data in enumerate(_raw(file, largest)):
        if number == 0 and (encoding := _encoding(data, source)):
            decoder = codecs.getincrementaldecoder(encoding)()
        if decoder:
            try:
                data = decoder.decode(data, final=len(data) < BLOCK_BYTES).encode()
            except UnicodeError as error:
                line += data[: getattr(error, "start", 0)].count(b"\n")
                raise InputError(
                    f"{file.name}, line {line}: the text is not {encoding}, or is cut off; "
                    "set `encoding`, or save it as UTF-8"
                ) from None
            line += data.count(b"\n")
        if number == 0:
            data, carriage_only = data.removeprefix(codecs.BOM_UTF8), b"\n" not in data
            if (place := data.find(0, 0, 4096)) >= 0:
                raise InputError(
                    f"{file.name}, line {data.count(10, 0, place) + 1}: a NUL byte, which no text "
                    "table has; save the file as CSV, Excel or Parquet"
                )
        yield data.replace(b"\r", b"\n") if carriage_only else data


def _text(data: bytes, line: int, unterminated: bool = False) -> Text:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            return Text(data.decode("cp1252", "replace").encode(), line, True, unterminated)
    return Text(data, line, False, unterminated)


def count(data: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`, where the character is frequent."""
    if not character.isascii():
        return data.count(character.encode())
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _last_break(data: bytes) -> int:
    """Just after the last line break that is outside quotes."""
    end = data.rfind(b"\n")
    if b'"' in data and data.count(b'"', 0, end) % 2:
        earlier = data.rfind(b"\n", 0, data.rfind(b'"', 0, end))
        # A stray quote far back is for the parser to judge.
        end = earlier if end - earlier < limits.LONGEST_LINE and earlier > 0 else end
    return end + 1


def blocks(file: File, source: Source, largest: float = float("inf")) -> Iterator[Text]:
    pieces = _utf8(file, source, largest)
    pending, line = next(pieces, b""), 1
    for piece in pieces:
        end = _last_break(pending)
        if len(pending) - end > 2 * limits.LONGEST_LINE:
            raise InputError(
                f"{file.name}, line {line + pending.count(10)}: the line is longer than "
                f"{limits.LONGEST_LINE:,} bytes; save the file as a table with a row on each line"
            )
        if complete := pending[:end]:
            yield _text(complete, line)
        pending, line = pending[end:] + piece, line + count(complete, "\n")
    pending = pending.rstrip(b"\x1a")  # the end-of-file mark of old Windows tools
    if line == 1 and not pending.strip():
        raise InputError(f"{file.name} is empty; it needs a header and at least one row")
    yield _text(pending, line, not pending.endswith(b"\n"))


def rows(name: str, text: str, first_line: int, delimiter: str) -> Iterator[Row]:
    """Cells by line; a space as the delimiter stands for any run of white space."""
    if delimiter == " ":
        yield from enumerate((line.split() for line in text.split("\n")), first_line)
        return
    csv.field_size_limit(max(csv.field_size_limit(), limits.LONGEST_LINE))
    lines = (line.replace("\r", "") for line in io.StringIO(text, newline="\n"))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}; look for an unclosed quote") from None


def check_quotes(name: str, table: list[Row], delimiter: str, findings: Findings) -> None:
    """Two stray quotes make one cell of all that lies between them, rows included."""
    for line, cells in table:
        for cell in cells:
            if "\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 1):
                parts = cell.replace("\n", delimiter).split(delimiter)
                if any(re.fullmatch(r"\s*-?\d[\d.,/-]*\s*", part) for part in parts):
                    findings.warn(
                        f"{name}, line {line}: a quoted cell runs on to line "
                        f"{line + cell.rstrip().count(chr(10))} and holds what look like rows, "
                        f"which are not read: {cell[:60]!r}; if the quote is a stray one, remove it"
                    )


def unaccented(text: str) -> str:
    """In lower case, too."""
    plain = unicodedata.normalize("NFKD", text.casefold().replace("ł", "l"))
    return "".join(c for c in plain if not unicodedata.combining(c))


@lru_cache(4096)
def words(text: str) -> str:
    """In lower case and without accents or punctuation, a space between each."""
    return " ".join(re.findall(r"[^\W_]+", unaccented(text)))
