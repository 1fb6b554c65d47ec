"""Rows that are valid, but may not mean what their user thinks, and how the user is told of them.

As in a fault's message, `<name>` is a column, which the user sees under the file's own heading.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import polars as pl
from jointlife.engine.core.names import column_or_blank
from jointlife.warehouse.reading.faults import Findings, as_text, with_headings
from jointlife.warehouse.reading.schema import OR_BLANK, or_blank

_WRITTEN = "written: "  # which no column of a file can have


def written(name: str) -> pl.Expr:
    """In a doubt: this column as the file gave it, before any default or date filled it."""
    return pl.col(_WRITTEN + name)


def written_or_blank(name: str) -> pl.Expr:
    return or_blank(_WRITTEN + name)


def is_written(*names: str) -> pl.Expr:
    """Whether the file has any of these columns, and the row fills it."""
    return pl.any_horizontal(written_or_blank(name).is_not_null() for name in names)


@dataclass(frozen=True, eq=False)
class Doubt:
    """As a rule is, it is skipped for a frame that lacks a column not read with `or_blank`."""

    cells: tuple[str, ...]  # the example shows the first of these that its row fills
    rows: pl.Expr
    message: str  # follows "3 policies"
    settled_by: tuple[str, ...] = ()  # keys of [basis], any of which answers the doubt once set

    @cached_property
    def reads(self) -> set[str]:
        return set(self.rows.meta.root_names())

    @cached_property
    def blanks(self) -> set[str]:
        return {name for name in self.reads if name.endswith(OR_BLANK)}


def ignored(name: str, rows: pl.Expr, why: str, remedy: str = "clear it") -> Doubt:
    return Doubt((name,), rows, f"with a <{name}> that is ignored, as {why}; {remedy}")


class Tally:
    """Counts each doubt's rows, batch by batch, and words its warning from the first of them."""

    def __init__(self, findings: Findings, nouns: tuple[str, str], stated: set[str]) -> None:
        """`nouns` name one row and several, and `stated` are the keys of [basis] that are set."""
        self.findings, self.nouns, self.stated = findings, nouns, stated
        self._counts, self._texts = Counter[Doubt](), dict[Doubt, str]()

    def look_at(
        self,
        doubts: Iterable[Doubt],
        cells: pl.DataFrame,
        completed: pl.DataFrame | None = None,
        among: pl.Series | bool = True,
    ) -> None:
        """`completed` holds the same rows as `cells`, with what they imply."""
        frame = cells.rename({name: _WRITTEN + name for name in cells.columns})
        frame = frame if completed is None else frame.hstack(completed)
        present = set(frame.columns)
        asked = [
            doubt
            for doubt in doubts
            if doubt.reads - doubt.blanks <= present and self.stated.isdisjoint(doubt.settled_by)
        ]
        blanks = {
            name: column_or_blank(present, name.removesuffix(OR_BLANK))
            for doubt in asked
            for name in doubt.blanks
        }
        tests = (doubt.rows.alias(str(place)) for place, doubt in enumerate(asked))
        for doubt, marked in zip(asked, frame.with_columns(**blanks).select(tests), strict=True):
            if marked.any() and (rows := marked.fill_null(False) & among).any():
                self._count(doubt, cells, rows)

    def _count(self, doubt: Doubt, cells: pl.DataFrame, rows: pl.Series) -> None:
        self._counts[doubt] += int(rows.sum())
        if doubt not in self._texts:
            self._texts[doubt] = self._in_words(doubt, cells[rows.arg_true()[0]])

    def _in_words(self, doubt: Doubt, first: pl.DataFrame) -> str:
        row = first.row(0, named=True)
        headings, place = self.findings.headings[row["file"]], f"{row['file']}, line {row['line']}"
        in_file = [name for name in doubt.cells if name in row]
        cell = next(iter([name for name in in_file if row[name] is not None] or in_file), None)
        place += f", column {headings[cell]}" if cell else ""
        place += f" (policy {row['policy_id']!r:.62})" if row.get("policy_id") else ""
        if cell:
            place += f": {first.select(as_text(first, cell)).item() or 'blank'}"
        return f"{with_headings(doubt.message, headings)}. The first is {place}"

    def warn(self) -> None:
        for doubt, count in self._counts.items():
            self.findings.warn(f"{count:,} {self.nouns[count > 1]} {self._texts[doubt]}")
