"""Turns cells into typed columns, with a fault for each that cannot be read."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import polars as pl
from jointlife.engine.core.limits import OPEN
from jointlife.engine.core.names import key
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.reading.faults import (
    Findings,
    Rule,
    faults_where,
    first_by_cell,
    no_faults,
    required,
)
from jointlife.warehouse.reading.formats.headers import Names
from jointlife.warehouse.reading.formats.tables import Cells, from_frame, read_cells
from jointlife.warehouse.reading.formats.text import words
from jointlife.warehouse.reading.formats.workbook import NUMERIC
from jointlife.warehouse.reading.values.dates import Dates
from jointlife.warehouse.reading.values.numbers import Decimals

_BLANKS = ("", "na", "n/a", "null", "-", "\u2013", "\u2014", ".", "\\n")
_BAND = r"^(\d{1,3})\s*(?:-|\u2013|\u2014|to|\.\.)\s*(\d{1,3})$"
_FROM = (
    r"(?i)^(?:(\d{1,3})\s*(?:\+|-|(?:and|or|&) (?:over|more|older|above))|(?:>=|≥)\s*(\d{1,3}))$"
)
_TOTAL = re.compile(
    r"(grand )?totals?|totale|totaal|all( .*)?|both( sexes)?|persons|insgesamt|ensemble|ambos sexos"
    r"|razem|ogolem|osszesen"
)
_UNDER = r"(?i)^(?:<|under|below)\s*(\d{1,3})$"


@dataclass(frozen=True)
class Labels:
    """One of a few values, however it is spelt."""

    values: tuple[str, ...]
    synonyms: dict[str, str] = field(default_factory=dict)

    def lookup(self, text: str) -> str | None:
        if text in self.values:
            return text
        return ({key(value): value for value in self.values} | self.synonyms).get(key(text))


# `band` is a number or a range, and adds an upper end; `moment` is a date, or a bare year.
Kind = Literal["text", "number", "band", "date", "moment"] | Labels

_MEN = """male males man men mann männer maenner männlich maennlich homme hommes masculin hombre
    hombres varones masculino maschi maschio uomini mannen mężczyźni mężczyzna férfi férfiak"""
_WOMEN = """female females woman women w k frau frauen weiblich femme femmes féminin mujer mujeres
    femenino femmine femmina donne vrouw vrouwen kobiety kobieta nő nők"""


def _spellings(text: str) -> list[str]:
    """Also without accents, and as code page 1250 reads when it is taken for 1252."""
    misread = text.encode("cp1250").decode("cp1252", "replace")
    found = (*text.split(), *misread.split())
    return [
        spelling for word in found for spelling in (key(word), key(words(word))) if spelling != "no"
    ]


SEX = Labels(
    ("M", "F"), dict.fromkeys(_spellings(_MEN), "M") | dict.fromkeys(_spellings(_WOMEN), "F")
)
# Statistical offices code sex as ISO 5218 does; a company's own 1 could mean either.
OFFICIAL_SEX = Labels(SEX.values, SEX.synonyms | {"1": "M", "2": "F"})
YES_NO = Labels(
    ("0", "1"),
    dict.fromkeys(("false", "no", "n", "f", "alive", "00", "000"), "0")
    | dict.fromkeys(("true", "yes", "y", "t", "dead", "10", "100"), "1"),
)


@dataclass(frozen=True)
class Layout:
    """An input's columns. `words` gives the numbers that some columns accept as words."""

    kinds: Mapping[str, Kind]
    needed: tuple[tuple[str, ...], ...]
    aliases: dict[str, str] = field(default_factory=dict)
    words: dict[str, dict[str, str]] = field(default_factory=dict)
    never_blank: tuple[str, ...] = ()  # optional columns in which a blank is a gap, not a default
    newer: tuple[str, ...] = ()  # columns that an earlier release did not know
    extras: tuple[str, ...] = ()
    is_streamed: bool = False
    totals: tuple[str, ...] = ()  # columns in which a word such as Total marks a sum of other rows

    @property
    def names(self) -> Names:
        return Names(
            self.kinds, self.needed, self.aliases, self.newer, self.extras, self.is_streamed
        )


def _ambiguous_in_code_pages(text: str) -> bool:
    return "\ufffd" in text or text.encode("cp1252", "replace").decode("cp1250", "replace") != text


class Parser:
    """Reads one file's batches; what it learns of decimals and dates holds for the whole file."""

    def __init__(self, layout: Layout, source: Source, findings: Findings) -> None:
        self.findings = findings
        self.layout, self.decimals = layout, Decimals(source.decimal)
        self.dates = Dates(source.day_first, source.date_format)
        self.mapped = {key(column): values for column, values in source.values.items()}

    def _translate(self, column: str, texts: pl.Series) -> pl.Series:
        """Distinct texts trimmed and mapped, with blanks as nulls."""
        own = self.mapped.get(key(column), {})
        mapping = self.layout.words.get(column, {}) | {
            theirs.strip().lower(): f"{NUMERIC}{ours}" if isinstance(ours, float) else str(ours)
            for theirs, ours in own.items()
        }
        text = pl.col("text").str.strip_chars().str.replace(r'^="(.*)"$', "$1")
        if mapping:
            text = text.str.to_lowercase().replace_strict(mapping, default=text)
        blank = text.str.to_lowercase().is_in(_BLANKS)
        return texts.to_frame("text").select(pl.when(~blank).then(text)).to_series()

    def _plain(self, cells: Cells, column: str) -> pl.Series | None:
        """The column if it is typed already, or written the one way that needs no thought."""
        values, kind = cells.frame[column], self.layout.kinds[column]
        if key(column) in self.mapped or isinstance(kind, Labels) or kind == "text":
            return None
        if kind in ("date", "moment"):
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

    def _readings(self, column: str) -> tuple[dict[str, pl.Expr], list[Rule]]:
        """Expressions of `text` for the column and any that it adds, and what makes it a fault."""
        kind, text = self.layout.kinds[column], pl.col("text")
        read = text.is_null() | pl.col("value").is_not_null()
        if kind in ("date", "moment"):
            in_days = self.dates.in_days.get(column, False)
            value, unclear = self.dates.parse(text, in_days)
            is_year = text.str.contains(r"^[12]\d{3}(\.0)?$") & (not in_days)
            year = pl.when(is_year).then(text.str.head(4))
            extra = {f"{column}_year": year.cast(pl.Float64)} if kind == "moment" else {}
            return {"value": value, **extra}, [
                Rule(
                    column,
                    ~unclear,
                    "could be day/month or month/day, and no date in the file shows which",
                    "set day_first = true or false for this input",
                ),
                Rule(
                    column,
                    read | (year.is_not_null() & pl.lit(kind == "moment")),
                    "is not a date, or not in the order of the file's other dates",
                    'write it as 1950-04-23, or set date_format, such as "%d/%m/%y"',
                ),
            ]
        value, unclear = self.decimals.parse(text)
        columns = {"value": value}
        if kind == "band":
            start = pl.coalesce(text.str.extract(_FROM, 1), text.str.extract(_FROM, 2))
            under = text.str.extract(_UNDER).cast(pl.Float64) - 1
            low, high = (text.str.extract(_BAND, end).cast(pl.Float64) for end in (1, 2))
            columns = {
                "value": pl.coalesce(low, start.cast(pl.Float64), under * 0, value),
                column.replace("age", "upper"): pl.coalesce(
                    high, pl.when(start.is_not_null()).then(OPEN * 1.0), under
                ),
            }
        return columns, [
            Rule(
                column,
                ~unclear,
                "could have a decimal mark or a thousands separator, and no number shows which",
                'set decimal = "." or "," for this input',
            ),
            Rule(
                column,
                read,
                "is not a finite number" + (" or a band such as 51-55" if kind == "band" else ""),
                "write it in digits, with the decimal mark of the file's other numbers",
            ),
        ]

    def _labels(self, column: str, texts: pl.Series) -> tuple[pl.Series, Rule]:
        labels = self.layout.kinds[column]
        assert isinstance(labels, Labels)
        found = [None if t is None else labels.lookup(t) for t in texts]
        unknown = [t for t, label in zip(texts, found, strict=True) if t and label is None]
        hints = {
            text: f" (did you mean {near}?)"
            for text in unknown[:100]
            for near in difflib.get_close_matches(text.lower(), labels.values, 1, 0.7)
        }
        hint = pl.col("text").replace_strict(hints, default="", return_dtype=pl.String)
        return pl.Series("value", found, pl.Enum(labels.values)), Rule(
            column,
            pl.col("text").is_null() | pl.col("value").is_not_null(),
            pl.concat_str(pl.lit("is not known"), hint),
            f"use one of {', '.join(labels.values)}, or map it with `values`"
            if labels.values
            else "declare it in jointlife.toml, or clear it",
        )

    def _identifier(self, cells: Cells, column: str) -> tuple[pl.Series, list[Rule]]:
        values = cells.frame[column].cast(pl.String)
        if cells.frame[column].dtype.is_float():
            values = values.str.strip_suffix(".0")
        rules = []
        if values.str.contains(rf"^[\s={NUMERIC}]|\s$|^$|E\+").any():
            rounded = values.str.contains(rf"^{NUMERIC}?\d[.,]\d+[eE]\+\d\d$|^{NUMERIC}\d{{16}}")
            problem = "has been rounded by a spreadsheet"
            rules.append(Rule(column, ~pl.lit(rounded), problem, "export the column as text"))
            values = values.str.strip_chars().str.strip_prefix(NUMERIC)
            values = values.str.replace(r'^="(.*)"$', "$1").replace("", None)
        if cells.guessed_code_page:
            foreign = values.filter(values.str.contains(r"[^\x00-\x7f]")).unique()
            doubtful = [text for text in foreign if _ambiguous_in_code_pages(text)]
            rules.append(
                Rule(
                    column,
                    ~pl.col(column).is_in(pl.Series(doubtful, dtype=pl.String).implode()),
                    "is not UTF-8, and reads differently in different code pages",
                    'set encoding for this input, such as "cp1250" or "cp1252"',
                )
            )
        return values, rules

    def _without_totals(self, cells: Cells) -> Cells:
        is_total = pl.lit(False)
        for name in (name for name in self.layout.totals if name in cells.frame):
            texts = cells.frame[name].cast(pl.String).unique()
            each = zip(texts, self._translate(name, texts), strict=True)
            totals = [text for text, meant in each if meant and _TOTAL.fullmatch(words(meant))]
            is_total |= (
                pl.col(name)
                .cast(pl.String)
                .is_in(pl.Series(totals, dtype=pl.String).implode())
                .fill_null(False)
            )
        if (lines := cells.frame.filter(is_total)["line"]).is_empty():
            return cells
        self.findings.note(
            f"{cells.name}: {len(lines):,} rows of totals are passed over, from line {lines[0]}"
        )
        return replace(cells, frame=cells.frame.filter(~is_total))

    def parse(self, cells: Cells) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The typed frame, with `file` and `line`, and its faults."""
        kinds, cells = self.layout.kinds, self._without_totals(cells)
        raw = cells.frame.with_columns(file=pl.lit(cells.name, pl.Enum([cells.name])))
        columns = [name for name in cells.frame.columns if name != "line"]
        numeric = [name for name in columns if kinds[name] in ("number", "band")]
        plain = {name: self._plain(cells, name) for name in columns}
        if self.decimals.mark is None and any(plain[name] is None for name in numeric):
            # One column's decimal comma changes what another's 1.000 means.
            plain |= {name: None for name in numeric if raw[name].dtype == pl.String}
        typed = {name: values for name, values in plain.items() if values is not None}
        slow = [name for name in columns if name not in typed and kinds[name] != "text"]
        raw = raw.with_columns(pl.col(slow).cast(pl.String))
        written = {name: raw[name].unique() for name in slow}
        texts = {name: self._translate(name, values) for name, values in written.items()}
        if numbers := [texts[name] for name in slow if name in numeric]:
            self.decimals.learn(pl.concat(numbers), cells.point_is_decimal)
        if moments := [texts[name] for name in slow if kinds[name] in ("date", "moment")]:
            self.dates.learn(pl.concat(moments))
        for name in (name for name in slow if kinds[name] in ("date", "moment")):
            if number := self.dates.learn_numbers(raw[name]):
                self.findings.warn(
                    f"{cells.name}, column {name}: it holds Excel's day numbers, so {number} "
                    'is read as one too; if it is a year, set date_format = "%Y"'
                )

        faults = [no_faults()]
        for name in slow:
            table = pl.DataFrame({name: written[name], "text": texts[name]})
            if isinstance(kinds[name], Labels):
                values, rule = self._labels(name, texts[name])
                table, rules = table.with_columns(values), [rule]
            else:
                readings, rules = self._readings(name)
                table = table.with_columns(**readings)
            place = raw[name].replace_strict(
                written[name], pl.int_range(table.height, dtype=pl.UInt32, eager=True)
            )
            for added in table.drop(name, "text"):
                typed[name if added.name == "value" else added.name] = added.gather(place)
            for rule in rules:
                if not table.select(rule.holds.all()).item():
                    rows = table[place].with_columns(raw["file"], raw["line"])
                    faults.append(faults_where(rows, rule))
        for name in (name for name in columns if kinds[name] == "text"):
            typed[name], rules = self._identifier(cells, name)
            faults += [
                faults_where(raw.with_columns(**{name: typed[name]}), rule) for rule in rules
            ]
        frame = raw.select("file", "line").with_columns(**typed)
        for name in numeric:
            if not frame[name].is_finite().all():
                rule = Rule(name, pl.col(name).is_finite(), "is not a finite number", "correct it")
                faults.append(faults_where(frame, rule))
                frame = frame.with_columns(pl.when(rule.holds).then(name).alias(name))
        faults += [
            faults_where(frame, required(n))
            for n in self.layout.never_blank
            if n in columns and frame[n].has_nulls()
        ]
        shown = pl.col("value").str.strip_prefix(NUMERIC)
        return frame, first_by_cell(*faults).with_columns(shown)


Input = Iterable[File] | pl.DataFrame


def read_typed(
    data: Input, source: Source, layout: Layout, findings: Findings
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Batches of typed rows with their faults, from files or from a frame in memory."""
    if isinstance(data, pl.DataFrame):
        yield Parser(layout, source, findings).parse(
            from_frame(source.path, data, layout.names, findings)
        )
        return
    for file in data:
        parser = Parser(layout, source, findings)
        yield from map(parser.parse, read_cells(file, source, layout.names, findings))


def read_whole(
    data: Input, source: Source, layout: Layout, findings: Findings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """All the rows, with every column of the layout, and their faults."""
    frames, faults = zip(*read_typed(data, source, layout, findings), strict=True)
    frame = pl.concat((f.cast({"file": pl.String}) for f in frames), how="diagonal")
    blank: dict[str, pl.DataType] = {}
    for name, kind in layout.kinds.items():
        if isinstance(kind, Labels):
            blank[name] = pl.Enum(kind.values)
        elif kind == "moment":
            blank |= {name: pl.Date(), f"{name}_year": pl.Float64()}
        elif kind == "band":
            blank |= {name: pl.Float64(), name.replace("age", "upper"): pl.Float64()}
        else:
            blank[name] = {"text": pl.String(), "date": pl.Date(), "number": pl.Float64()}[kind]
    absent = {name: pl.lit(None, kind) for name, kind in blank.items() if name not in frame.columns}
    return frame.with_columns(**absent), pl.concat(faults)
