"""Turns cells into typed columns, with a fault for each that cannot be read."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.limits import OPEN
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.reading import units
from jointlife.warehouse.reading.faults import NO_FAULTS, Findings, faults_where
from jointlife.warehouse.reading.formats.headers import Names
from jointlife.warehouse.reading.formats.tables import Cells, from_frame, read_cells
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.schema import metadata_of
from jointlife.warehouse.reading.values.dates import Dates, is_no_day
from jointlife.warehouse.reading.values.labels import is_total
from jointlife.warehouse.reading.values.numbers import Decimals
from jointlife.warehouse.reading.values.scaling import Scaling

_BLANKS = ("", "na", "n/a", "null", "-", "\u2013", "\u2014", ".", "\\n")
_BAND = r"^(\d{1,3})\s*(?:-|\u2013|\u2014|to|\.\.)\s*(\d{1,3})$"
_FROM = (
    r"(?i)^(?:(\d{1,3})\s*(?:\+|-|(?:and|or|&) (?:over|more|older|above))|(?:>=|≥)\s*(\d{1,3}))$"
)
_UNDER = r"(?i)^(?:<|under|below)\s*(\d{1,3})$"
# After a column's name, these name another that is true where a cell was so written, or else null.
IN_PER_CENT, TWO_DIGITS = " has a % sign", " has a two-digit year"


# A test of each distinct text, the message where it is true, and any values for that message.
_Doubt = tuple[pl.Expr, str, list[pl.Expr]]


def _takes_rules(column: pa.Column) -> bool:
    rules = metadata_of(column, "or_rule")
    return bool(rules and rules.values)


def _added_columns(name: str, column: pa.Column) -> list[str]:
    """Those that hold the end of a band, the name of a rule, or a year that stands for a date."""
    upper = [name.replace("age", "upper")] * metadata_of(column, "band", False)
    upper += [f"{name}_rule"] * _takes_rules(column)
    return upper + [f"{name}_year"] * metadata_of(column, "or_year", False)


def _ambiguous_in_code_pages(text: str) -> bool:
    return "\ufffd" in text or text.encode("cp1252", "replace").decode("cp1250", "replace") != text


class Parser:
    """Reads one file's batches; what it learns of decimals and dates holds for the whole file."""

    def __init__(
        self, columns: Mapping[str, pa.Column], source: Source, findings: Findings
    ) -> None:
        self.columns, self.findings, self.decimals = columns, findings, Decimals(source.decimal)
        self.types = {name: column.dtype.type for name, column in columns.items()}
        self.dates = Dates(source.day_first, source.date_format)
        self.scaling = Scaling(source, findings)
        self.mapped = {key(column): values for column, values in source.values.items()}

    def _mapping(self, column: str) -> dict[str, str]:
        return metadata_of(self.columns[column], "words", {}) | {
            theirs.strip().lower(): f"{NUMERIC}{ours}" if isinstance(ours, float) else str(ours)
            for theirs, ours in self.mapped.get(key(column), {}).items()
        }

    def _translate(self, column: str, texts: pl.Series) -> pl.Series:
        """Distinct texts trimmed and mapped, with blanks as nulls."""
        text = pl.col("text").str.strip_chars().str.replace(r'^="(.*)"$', "$1")
        if mapping := self._mapping(column):
            text = text.str.to_lowercase().replace_strict(mapping, default=text)
        blank = text.str.to_lowercase().is_in(_BLANKS)
        return texts.to_frame("text").select(pl.when(~blank).then(text)).to_series()

    def _plain(self, cells: Cells, column: str) -> pl.Series | None:
        """The column if it is typed already, or written the one way that needs no thought."""
        values, kind = cells.frame[column], self.types[column]
        if key(column) in self.mapped or kind not in (pl.Date, pl.Float64):
            return None
        if kind == pl.Date:
            if values.dtype.is_temporal():
                return values.dt.date()
            if values.dtype != pl.String or (values.str.len_bytes() != 10).any():
                return None
            typed = values.str.to_date("%Y-%m-%d", strict=False)
        elif values.dtype == pl.Float32:
            return values.cast(pl.String).cast(pl.Float64)  # the digits meant, not their noise
        elif values.dtype.is_numeric():
            return values.cast(pl.Float64)
        elif values.dtype != pl.String:
            return None
        elif self.decimals.mark == "." or (cells.point_is_decimal and self.decimals.mark is None):
            typed = values.cast(pl.Float64, strict=False)
        else:
            typed = values.cast(pl.Int64, strict=False).cast(pl.Float64)
        gaps = typed.null_count() - values.null_count()
        return typed if gaps == 0 or gaps == (values == "").sum() else None

    def _dates(self, name: str) -> tuple[dict[str, pl.Expr], list[_Doubt]]:
        """Expressions of `text` for the column and any that it adds, and what makes it a fault."""
        text, in_days = pl.col("text"), self.dates.in_days.get(name, False)
        value, unclear = self.dates.parse(text, in_days)
        is_year = text.str.contains(r"^[12]\d{3}(\.0)?$") & (not in_days)
        year = pl.when(is_year).then(text.str.head(4)).cast(pl.Float64)
        columns = {"value": value} | dict.fromkeys(_added_columns(name, self.columns[name]), year)
        unread = text.is_not_null() & pl.all_horizontal(pl.col(*columns).is_null())
        either_order = (
            "could be day/month or month/day, and no date in the file shows which; "
            "set day_first = true or false for this input"
        )
        no_day = "is not a date, as the calendar has no such day; correct it"
        no_date = (
            "is not a date, or not in the order of the file's other dates; "
            'write it as 1950-04-23, or set date_format, such as "%d/%m/%y"'
        )
        if self.dates.pattern:
            no_date = (
                "is not a date in the pattern that date_format gives; "
                "correct it, or write it as 1950-04-23"
            )
        if (is_short := self.dates.has_two_digit_year(text)) is not None:
            columns[name + TWO_DIGITS] = pl.when(is_short).then(True)
        impossible = is_no_day(text)
        return columns, [
            (unclear, either_order, []),
            (unread & impossible, no_day, []),
            (unread & ~unclear & ~impossible, no_date, []),
        ]

    def _numbers(self, name: str, texts: pl.Series) -> tuple[dict[str, pl.Expr], list[_Doubt]]:
        text, problem = pl.col("text"), "is not a finite number"
        value, unclear = self.decimals.parse(text)
        columns = {"value": value}
        if metadata_of(self.columns[name], "band"):
            (upper,) = _added_columns(name, self.columns[name])
            start = pl.coalesce(text.str.extract(_FROM, 1), text.str.extract(_FROM, 2))
            under = text.str.extract(_UNDER).cast(pl.Float64) - 1
            low, high = (text.str.extract(_BAND, end).cast(pl.Float64) for end in (1, 2))
            columns = {
                "value": pl.coalesce(low, start.cast(pl.Float64), under * 0, value),
                upper: pl.coalesce(high, pl.when(start.is_not_null()).then(OPEN * 1.0), under),
            }
            problem += " or a band such as 51-55"
        columns[name + IN_PER_CENT] = pl.when(text.str.ends_with("%")).then(True)
        unread = text.is_not_null() & pl.col("value").is_null()
        either_mark = (
            "could have a decimal mark or a thousands separator, and no number shows which; "
            'set decimal = "." or "," for this input'
        )
        remedy = "write it in digits, with the decimal mark of the file's other numbers"
        if rules := metadata_of(self.columns[name], "or_rule"):
            problem += ", or the name of a rule"
            remedy += (
                ", or declare [increases.NAME]"
                + f": there are {', '.join(rules.values)}" * bool(rules.values)
            )
        if _takes_rules(self.columns[name]):
            named = pl.Series([t and rules.lookup(t) for t in texts], dtype=pl.Enum(rules.values))
            columns[f"{name}_rule"] = pl.lit(named)
            unread &= pl.col(f"{name}_rule").is_null()
        return columns, [
            (unclear, either_mark, []),
            (unread & ~unclear, f"{problem}; {remedy}", []),
        ]

    def _labels(self, name: str, texts: pl.Series) -> tuple[dict[str, pl.Expr], list[_Doubt]]:
        labels, text = metadata_of(self.columns[name], "labels"), pl.col("text")
        values = pl.Series([t and labels.lookup(t) for t in texts], dtype=self.types[name])
        hints = {
            unknown: f" (did you mean {near}?)"
            for unknown in texts.filter(values.is_null()).drop_nulls().head(100)
            for near in difflib.get_close_matches(unknown.lower(), labels.values, 1, 0.7)
        }
        hint = text.replace_strict(hints, default="", return_dtype=pl.String)
        remedy = f"use one of {', '.join(labels.values)}, or map it with `values`"
        remedy = remedy if labels.values else "declare it in jointlife.toml, or clear it"
        unread = text.is_not_null() & pl.col("value").is_null()
        return {"value": pl.lit(values)}, [(unread, f"is not known{{}}; {remedy}", [hint])]

    def _identifiers(
        self, cells: Cells, raw: pl.DataFrame, name: str
    ) -> tuple[pl.Series, list[pl.DataFrame]]:
        values, doubts = raw[name].cast(pl.String), []
        if raw[name].dtype.is_float():
            values = values.str.strip_suffix(".0")
        if values.str.contains(rf"^[\s={NUMERIC}]|\s$|^$|E\+").any():
            rounded = values.str.contains(rf"^{NUMERIC}?\d[.,]\d+[eE]\+\d\d$|^{NUMERIC}\d{{16}}")
            doubts.append((rounded, "has been rounded by a spreadsheet; export the column as text"))
            values = values.str.strip_chars().str.strip_prefix(NUMERIC)
            values = values.str.replace(r'^="(.*)"$', "$1").replace("", None)
        if cells.guessed_code_page:
            foreign = values.filter(values.str.contains(r"[^\x00-\x7f]")).unique()
            doubtful = [text for text in foreign if _ambiguous_in_code_pages(text)]
            message = (
                "is not UTF-8, and reads differently in different code pages; "
                'set encoding for this input, such as "cp1250" or "cp1252"'
            )
            doubts.append((values.is_in(pl.Series(doubtful, dtype=pl.String).implode()), message))
        rows = raw.with_columns(values)
        return values, [faults_where(rows, failing, name, message) for failing, message in doubts]

    def _without_totals(self, cells: Cells) -> Cells:
        is_passed = pl.lit(False)
        for name in (name for name in cells.frame.columns if name in self.columns):
            if not metadata_of(self.columns[name], "totals"):
                continue
            texts = cells.frame[name].cast(pl.String).unique()
            each = zip(texts, self._translate(name, texts), strict=True)
            totals = [text for text, meant in each if meant and is_total(meant)]
            if len(totals) == len(texts) and not self.columns[name].required:
                # Rates that are only for both sexes together are rates with no sex.
                cells = replace(cells, frame=cells.frame.drop(name))
                continue
            is_passed |= (
                pl.col(name)
                .cast(pl.String)
                .is_in(pl.Series(totals, dtype=pl.String).implode())
                .fill_null(False)
            )
        if (lines := cells.frame.filter(is_passed)["line"]).is_empty():
            return cells
        self.findings.note(
            f"{cells.name}: {lines.n_unique():,} rows of totals are passed over, "
            f"from line {lines[0]}"
        )
        return replace(cells, frame=cells.frame.filter(~is_passed))

    def _in_our_units(self, cells: Cells, name: str, typed: dict[str, pl.Series]) -> None:
        """A value with a % sign, or one that a word or `values` gave, is in our unit already."""
        column, signs = self.columns[name], typed.pop(name + IN_PER_CENT, None)
        heading, values = cells.headings.get(name) or name, typed[name].alias(name)
        is_exempt = (
            pl.repeat(False, len(values), eager=True) if signs is None else signs.is_not_null()
        )
        if (mapping := self._mapping(name)) and units.stated([heading]):
            texts = cells.frame[name].cast(pl.String).str.strip_chars().str.to_lowercase()
            is_exempt |= texts.is_in(list(mapping)).fill_null(False)
        typed[name] = self.scaling.applied(
            cells.name, column, values, is_exempt, heading, cells.titles
        )
        if metadata_of(column, "is_ratio"):
            # A unit in the heading settles a doubt as a sign in the cell does.
            if self.scaling.per.get(name, 1) != 1 and not metadata_of(column, "is_rate"):
                signs = values.is_not_null().replace(False, None)
            typed |= {} if signs is None else {name + IN_PER_CENT: signs}

    def parse(self, cells: Cells) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The typed frame, with `file` and `line`, and the faults of the cells left unread."""
        cells, self.dates.day_zero = self._without_totals(cells), cells.day_zero
        raw = cells.frame.with_columns(file=pl.lit(cells.name, pl.Enum([cells.name])))
        types = {name: self.types[name] for name in cells.frame.columns if name in self.types}
        headings = self.findings.headings[cells.name] = {
            part: cells.headings.get(name) or name
            for name in types
            for part in (name, *_added_columns(name, self.columns[name]))
        }
        numeric = [name for name in types if types[name] == pl.Float64]
        plain = {name: self._plain(cells, name) for name in types}
        if self.decimals.mark is None and any(plain[name] is None for name in numeric):
            # One column's decimal comma changes what another's 1.000 means.
            plain |= {name: None for name in numeric if raw[name].dtype == pl.String}
        typed = {name: values for name, values in plain.items() if values is not None}
        slow = [name for name in types if name not in typed and types[name] != pl.String]
        raw = raw.with_columns(pl.col(slow).cast(pl.String))
        written = {name: raw[name].unique() for name in slow}
        texts = {name: self._translate(name, values) for name, values in written.items()}
        if numbers := [texts[name] for name in slow if name in numeric]:
            self.decimals.learn(pl.concat(numbers), cells.point_is_decimal)
        if dated := [name for name in slow if types[name] == pl.Date]:
            self.dates.learn(pl.concat(texts[name] for name in dated))
        for name in dated:
            if number := self.dates.learn_numbers(raw[name]):
                self.findings.warn(
                    f"{cells.name}, column {headings[name]}: it holds Excel's day numbers, so "
                    f'{number} is read as one too; if it is a year, set date_format = "%Y"'
                )

        faults = [NO_FAULTS]
        for name in slow:
            if name in numeric or name in dated:
                readings, doubts = (
                    self._numbers(name, texts[name]) if name in numeric else self._dates(name)
                )
            else:
                readings, doubts = self._labels(name, texts[name])
            table = pl.DataFrame({name: written[name], "text": texts[name]}).with_columns(
                **readings
            )
            place = raw[name].replace_strict(
                written[name], pl.int_range(table.height, dtype=pl.UInt32, eager=True)
            )
            for added in table.drop(name, "text"):
                typed[name if added.name == "value" else added.name] = added.gather(place)
            for test, message, values in doubts:
                if (failing := table.with_columns(failing=test)["failing"]).any():
                    rows = raw.with_columns(table["text"].gather(place))
                    faults.append(faults_where(rows, failing.gather(place), name, message, values))
        for name in numeric:
            self._in_our_units(cells, name, typed)
        for name in (name for name in types if types[name] == pl.String):
            typed[name], unread = self._identifiers(cells, raw, name)
            faults += unread
        frame = raw.select("file", pl.exclude("file", *types)).with_columns(**typed)
        for name in numeric:
            if not (finite := frame[name].is_finite()).all():
                message = "is not a finite number; correct it"
                faults.append(faults_where(frame, ~finite, name, message))
                frame = frame.with_columns(pl.when(finite).then(name).alias(name))
        return frame, pl.concat(faults).with_columns(pl.col("value").str.strip_prefix(NUMERIC))


Input = Iterable[File] | pl.DataFrame


def read_typed(
    data: Input, source: Source, schema: pa.DataFrameSchema, findings: Findings
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Batches of typed rows with their unread cells' faults, from files or a frame in memory."""
    names = Names.of(schema)
    if isinstance(data, pl.DataFrame):
        cells = from_frame(data, source, names, findings)
        yield Parser(schema.columns, source, findings).parse(cells)
        return
    for file in data:
        parser = Parser(schema.columns, source, findings)
        yield from map(parser.parse, read_cells(file, source, names, findings))


def with_every_column(frame: pl.DataFrame, columns: Mapping[str, pa.Column]) -> pl.DataFrame:
    """Those that the file lacks are blank."""
    types = {name: column.dtype.type for name, column in columns.items()}
    types |= {added: pl.Float64 for pair in columns.items() for added in _added_columns(*pair)}
    absent = {name: pl.lit(None, kind) for name, kind in types.items() if name not in frame.columns}
    return frame.cast({"file": pl.String}).with_columns(**absent)


def read_whole(
    data: Input, source: Source, schema: pa.DataFrameSchema, findings: Findings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """All the rows, with every column of the schema, and their unread cells' faults."""
    frames, unread = zip(*read_typed(data, source, schema, findings), strict=True)
    filled = (with_every_column(frame, schema.columns) for frame in frames)
    return pl.concat(filled, how="diagonal"), pl.concat(unread)
