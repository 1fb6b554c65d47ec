"""Faults in input rows, and how the user is told of them.

A message reads "problem; remedy". In it, `<name>` is a column, which the user sees under the
file's own heading, and each `{}` is a value from the row.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl
from jointlife.warehouse.errors import InputError

COLUMN_NAME = re.compile(r"<(\w+)>")
_EXAMPLES, _KINDS = 10, 40


def heading_column(name: str) -> str:
    """Where a column is gathered from several of the file's, this one holds each row's heading."""
    return f"{name} heading"


def as_text(frame: pl.DataFrame, column: str) -> pl.Expr:
    if column not in frame.columns:
        return pl.lit("")
    text = pl.col(column).cast(pl.String).fill_null("")
    return text.str.strip_suffix(".0") if frame.schema[column].is_float() else text


def faults_where(
    frame: pl.DataFrame,
    failing: pl.Series,
    column: str,
    message: str,
    values: Sequence[pl.Expr] = (),
) -> pl.DataFrame:
    """A fault for each failing row of a frame that has `file` and `line`.

    Where `column` is derived, `cell` and `written` become the column and text that it came from.
    """
    problem, _, remedy = message.partition("; ")
    # The values are found before the sound rows go, as one may refer to the row before.
    shown = {f"value {number}": value for number, value in enumerate(values)}
    heading = heading_column(column)
    kept = (name for name in ("file", "line", column, heading) if name in frame.columns)
    rows = frame.select(*kept, **shown).filter(failing)
    return rows.select(
        pl.col("file").cast(pl.String),
        pl.col("line").cast(pl.Int64),
        column=pl.lit(column),
        value=as_text(rows, column),
        problem=pl.format(problem, *shown) if shown else pl.lit(problem),
        remedy=pl.lit(remedy),
        cell=pl.lit(column),
        written=pl.lit(None, pl.String),
        heading=pl.col(heading) if heading in rows.columns else pl.lit(None, pl.String),
    )


NO_FAULTS = faults_where(pl.DataFrame({"file": "", "line": 0}), pl.Series([False]), "", "")


def with_plain_names(faults: pl.DataFrame) -> pl.DataFrame:
    """For programs, which know the columns by jointlife's names whatever the file calls them."""
    texts = pl.col("problem", "remedy").str.replace_all(COLUMN_NAME.pattern, "$1")
    return faults.drop("cell", "written", "heading").with_columns(texts)


def _quoted(value: str) -> str:
    return repr(value if len(value) <= 60 else value[:57] + "...")


def with_headings(message: str, headings: Mapping[str, str]) -> str:
    def named(mention: re.Match[str]) -> str:
        heading = headings.get(mention[1], mention[1])
        return heading if heading == mention[1] else f'"{heading}"'

    return COLUMN_NAME.sub(named, message)


def _in_words(fault: dict[str, Any], headings: Mapping[str, str]) -> str:
    cell, value = fault["cell"], fault["value"]
    heading = fault["heading"] or headings.get(cell)
    asides = [] if heading else ["not in the file"]
    asides += [f"policy {fault['policy_id']!r:.62}"] if fault.get("policy_id") else []
    where = f"{fault['file']}, line {fault['line']}, column {heading or cell}"
    where += f" ({'; '.join(asides)})" if asides else ""
    subject = f"{_quoted(value)} " if value else ""
    if fault["written"]:
        meaning = re.sub(r"(.*)_([xyz])$", r"\2's \1", fault["column"]).replace("_", " ")
        rounded = re.sub(r"(\.\d\d)\d+$", r"\1", value)
        subject = f"{_quoted(fault['written'])} gives {meaning} as {rounded}, and that "
    return f"{where}: {subject}" + with_headings(f"{fault['problem']}; {fault['remedy']}", headings)


@dataclass
class Findings:
    """What reading one input turned up. Of each kind of fault, a count and a few are kept."""

    notes: list[str] = field(default_factory=list)  # text passed over, and how a file was read
    warnings: list[str] = field(default_factory=list)
    readings: list[dict[str, Any]] = field(default_factory=list)  # rows of `input_readings`
    headings: dict[str, dict[str, str]] = field(default_factory=dict)  # by file, then column
    unused: dict[str, list[str]] = field(default_factory=dict)  # headings, by file
    _kinds: dict[tuple[str, str], tuple[int, list[str]]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def understood(self, file: str, title: str, reading: str, **figures: Any) -> None:
        """What a table or a curve was taken to be, for the user to confirm."""
        self.readings.append({"file": file, "title": title, "reading": reading, **figures})
        self.note(f"{file}{f' ({title})' if title else ''}: {reading}")

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def add(self, faults: pl.DataFrame) -> None:
        ordered = faults.sort("file", "line", maintain_order=True)
        for (cell, remedy), part in ordered.group_by("cell", "remedy", maintain_order=True):
            first = part.row(0, named=True)
            kind = first["heading"] or self.headings[first["file"]].get(cell, cell), remedy
            count, examples = self._kinds.get(kind, (0, []))
            more = part.head(_EXAMPLES - len(examples)).iter_rows(named=True)
            examples += [_in_words(fault, self.headings[fault["file"]]) for fault in more]
            self._kinds[kind] = count + part.height, examples

    def clear(self) -> None:
        """Forget the faults, but not the notes."""
        self._kinds.clear()

    @property
    def count(self) -> int:
        return sum(count for count, _ in self._kinds.values())

    def summary(self) -> str:
        lines, each = [], _EXAMPLES if self.count <= 100 else 3
        for (heading, _), (count, examples) in list(self._kinds.items())[:_KINDS]:
            lines += examples[:each]
            if count > each:
                lines.append(f"  ... and {count - each:,} more like these in {heading}")
        if len(self._kinds) > _KINDS:
            lines.append(f"  ... and {len(self._kinds) - _KINDS} other kinds of fault")
        if self.count > 1:
            lines.append(f"{self.count:,} faults in all")
        return "\n".join(lines)

    def raise_faults(self, advice: str = "") -> None:
        if self.count:
            raise InputError(f"{self.summary()}\n{advice}".strip())
