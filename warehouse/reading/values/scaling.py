"""Turns a column from the unit that its file states into jointlife's: fractions, years and ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandera.polars as pa
import polars as pl
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading import units
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.schema import bounds_of, metadata_of, unit_kind
from jointlife.warehouse.reading.units import Kind, Unit, rate_per

# A real column of interest, growth or improvement passes this somewhere.
_LEAST_RATE = 0.001


def _is_too_small(largest: float, unit: Unit, column: pa.Column) -> bool:
    """Whether a column's values could well be fractions, in spite of the unit that is stated."""
    low, high = bounds_of(column)
    if low < 0:
        return largest / unit.per <= _LEAST_RATE
    is_multiplier = low > 0 and high > 1
    return largest <= (10 if is_multiplier else 1)


def _in_words(said: list[Unit]) -> str:
    return " and ".join(unit.words for unit in said)


@dataclass
class Scaling:
    """One file's units. Each column's is settled by its first values, and holds for the rest."""

    source: Source
    findings: Findings
    per: dict[str, float] = field(default_factory=dict)  # of the columns whose unit is known

    def _of_rates(
        self, where: str, column: pa.Column, heading: str, titles: Sequence[str], largest: float
    ) -> float | None:
        """For a column that the option `per` applies to."""
        in_heading = units.stated([heading], "rate")
        if not (said := in_heading or units.stated(titles, "rate")):
            return None
        who = "its heading" if in_heading else "the rest of the file"
        says, unit = f"{where}: {who} says {_in_words(said)}", said[0]
        # A title may speak of another column, so it needs more support than a heading does.
        is_sure = in_heading and bounds_of(column)[0] >= 0 and largest > 100 * _LEAST_RATE
        is_doubtful = not is_sure and _is_too_small(largest, unit, column)
        if "per" in self.source.model_fields_set:
            if rate_per(self.source.per) not in said and not is_doubtful:
                self.findings.warn(
                    f"{says}, but it is read with per = {self.source.per:.10g}; remove `per`, "
                    "unless the file is wrong"
                )
            return None
        if said[1:]:
            raise InputError(f"{says}; set `per` to the one that is meant for these rates")
        if is_doubtful:
            raise InputError(
                f"{says}, but no rate is above {largest:g}, which looks too small for that; set "
                f"per = {unit.per:.10g} if the file is right, or per = 1 if they are fractions"
            )
        self.findings.note(f"{where}: read as {unit.words}, as {who} says")
        return unit.per

    def _of_others(
        self, where: str, name: str, column: pa.Column, said: list[Unit], largest: float
    ) -> float:
        if all(unit.per == 1 for unit in said):
            return 1
        says, unit = f"{where}: its heading says {_in_words(said)}", said[0]
        if said[1:] or unit.kind != unit_kind(name, column):
            self.findings.warn(
                f"{says}, which {name} cannot be converted from, so it is read as it stands; "
                "check it"
            )
            return 1
        if unit.kind == "rate" and _is_too_small(largest, unit, column):
            self.findings.warn(
                f"{says}, but no value is above {largest:g}, so they are read as fractions, and "
                f"{largest:g} as {largest * 100:g}%; write each with a % sign to settle it"
            )
            return 1
        self.findings.note(f"{where}: read as {unit.words}, as its heading says")
        return unit.per

    def _doubt_titles(self, file: str, kind: Kind, titles: Sequence[str]) -> None:
        """Outside a table of rates, nothing shows which columns a title's unit is for."""
        # A lone "Month" only labels the cell beside it.
        for title in (title for title in titles if not title.strip(": ").isalpha()):
            for unit in (unit for unit in units.stated([title], kind) if unit.per != 1):
                self.findings.warn(
                    f"{file}: {title[:60]!r} speaks of {unit.words}, but no column is converted "
                    f"for that; add ({unit.words}) to the heading of each that it is true of"
                )

    def applied(
        self,
        file: str,
        column: pa.Column,
        values: pl.Series,
        is_exempt: pl.Series,
        heading: str,
        titles: Sequence[str],
    ) -> pl.Series:
        """Neither a heading nor a title scales a value that `is_exempt`; the option `per` does."""
        name, is_rate = values.name, metadata_of(column, "is_rate")
        said, where = units.stated([heading]), f"{file}, column {heading}"
        if said or is_rate:
            largest = values.filter(~is_exempt).drop_nulls().abs().to_numpy().max(initial=0)
            if largest and name not in self.per:
                if not is_rate:
                    self.per[name] = self._of_others(where, name, column, said, largest)
                elif stated := self._of_rates(where, column, heading, titles, largest):
                    self.per[name] = stated
        elif (kind := unit_kind(name, column)) and "age" not in name.split("_"):
            self._doubt_titles(file, kind, titles)
        if is_rate and "per" in self.source.model_fields_set:
            self.per[name] = self.source.per
            return values / self.source.per
        if (per := self.per.get(name, 1)) == 1:
            return values
        # Polars multiplies by a number's reciprocal, which would not make 588 months 49 years.
        divisor = per if is_rate else pl.repeat(per, len(values), eager=True)
        return values.zip_with(is_exempt, values / divisor if per > 1 else values * (1 / per))
