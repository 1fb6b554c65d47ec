"""Faults in input rows: finding them with pandera, and telling the user."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import pandera.polars as pa
import polars as pl
from jointlife.warehouse.errors import InputError
from pandera.errors import SchemaErrors

FAULTS: dict[str, Any] = {
    "file": pl.String,
    "line": pl.Int64,
    "column": pl.String,
    "value": pl.String,
    "problem": pl.String,
    "remedy": pl.String,
}
PER_CENT = "write 3% as 0.03 or 3%, or set per = 100"
_EXAMPLES, _KINDS = 10, 40


def no_faults() -> pl.DataFrame:
    return pl.DataFrame(schema=FAULTS)


@dataclass(frozen=True)
class Rule:
    """What must hold of a row; it passes where `holds` is null, so blanks need their own rule."""

    column: str
    holds: pl.Expr
    problem: str | pl.Expr
    remedy: str


def required(column: str, remedy: str = "fill it in") -> Rule:
    return Rule(column, pl.col(column).is_not_null(), "is blank", remedy)


def within(column: str, low: float, high: float, remedy: str = "correct it") -> Rule:
    return Rule(
        column, pl.col(column).is_between(low, high), f"is outside {low:g} to {high:g}", remedy
    )


def whole(column: str) -> Rule:
    return Rule(
        column, pl.col(column) == pl.col(column).floor(), "is not a whole number", "round it"
    )


def as_text(frame: pl.DataFrame, column: str) -> pl.Expr:
    if column not in frame.columns:
        return pl.lit("")
    text = pl.col(column).cast(pl.String).fill_null("")
    return text.str.strip_suffix(".0") if frame.schema[column].is_float() else text


def faults_where(frame: pl.DataFrame, rule: Rule) -> pl.DataFrame:
    # The problem is worded before the sound rows go, as it may refer to the row before.
    problem = pl.lit(rule.problem) if isinstance(rule.problem, str) else rule.problem
    faults = frame.select(
        pl.col("file").cast(pl.String),
        pl.col("line").cast(pl.Int64),
        column=pl.lit(rule.column),
        value=as_text(frame, rule.column),
        problem=problem,
        remedy=pl.lit(rule.remedy),
        holds=rule.holds,
    )
    return faults.filter(~pl.col("holds")).drop("holds")


def validate(frame: pl.DataFrame, rules: Sequence[Rule]) -> pl.DataFrame:
    """Every fault in a frame that has `file` and `line`. Rules on absent columns are skipped."""
    rules = [r for r in rules if set(r.holds.meta.root_names()) <= set(frame.columns)]
    failed: list[Rule] = []

    def all_hold(data: pa.PolarsData) -> bool:
        # One verdict for all: the rules then share a pass over the frame, and pandera does not
        # encode every failing row as JSON.
        verdicts = data.lazyframe.select(r.holds.all().alias(str(i)) for i, r in enumerate(rules))
        failed.extend(compress(rules, (not holds.item() for holds in verdicts.collect())))
        return not failed

    try:
        pa.DataFrameSchema(checks=pa.Check(all_hold)).validate(frame, lazy=True)
    except SchemaErrors:
        if not failed:
            raise
        return pl.concat(faults_where(frame, rule) for rule in failed)
    return no_faults()


def first_by_cell(*faults: pl.DataFrame) -> pl.DataFrame:
    """One fault for each cell: later rules usually only echo the first."""
    return pl.concat(faults).unique(["file", "line", "column"], keep="first", maintain_order=True)


def describe(fault: dict[str, Any]) -> str:
    value = fault["value"] if len(fault["value"]) <= 60 else fault["value"][:57] + "..."
    shown = f"{value!r} " if value else ""
    where = f"{fault['file']}, line {fault['line']}"
    if fault["column"]:
        where += f", column {fault['column']}"
    if fault.get("policy_id"):
        where += f" (policy {fault['policy_id']!r:.62})"
    return f"{where}: {shown}{fault['problem']}; {fault['remedy']}"


@dataclass
class Findings:
    """What reading one input turned up. Of each kind of fault, a count and a few are kept."""

    notes: list[str] = field(default_factory=list)  # text passed over, and how a file was read
    warnings: list[str] = field(default_factory=list)
    readings: list[dict[str, Any]] = field(default_factory=list)  # rows of `input_readings`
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
        for (column, remedy), part in ordered.group_by("column", "remedy", maintain_order=True):
            count, examples = self._kinds.get((str(column), str(remedy)), (0, []))
            more = part.head(_EXAMPLES - len(examples)).iter_rows(named=True)
            self._kinds[str(column), str(remedy)] = (
                count + part.height,
                examples + [describe(fault) for fault in more],
            )

    def clear(self) -> None:
        """Forget the faults, but not the notes."""
        self._kinds.clear()

    @property
    def count(self) -> int:
        return sum(count for count, _ in self._kinds.values())

    def summary(self) -> str:
        lines, each = [], _EXAMPLES if self.count <= 100 else 3
        for (column, _), (count, examples) in list(self._kinds.items())[:_KINDS]:
            lines += examples[:each]
            if count > each:
                lines.append(
                    f"  ... and {count - each:,} more like these in {column or 'the file'}"
                )
        if len(self._kinds) > _KINDS:
            lines.append(f"  ... and {len(self._kinds) - _KINDS} other kinds of fault")
        if self.count > 1:
            lines.append(f"{self.count:,} faults in all")
        return "\n".join(lines)

    def raise_faults(self, advice: str = "") -> None:
        if self.count:
            raise InputError(f"{self.summary()}\n{advice}".strip())
