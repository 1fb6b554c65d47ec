"""The one form in which every layout of life table or improvement scale comes out."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import polars as pl
from jointlife.warehouse.reading.faults import heading_column
from jointlife.warehouse.reading.values.labels import OFFICIAL_SEX

COLUMNS = {
    "line": pl.Int64,
    **dict.fromkeys(("sex", "age", "rate", "duration", "year", heading_column("rate")), pl.String),
}
MORTALITY, SCALE = "mortality", "an improvement scale"


class Selection(NamedTuple):
    """What the headings of a printed select table say."""

    rows_are: str | None  # issue_age or attained_age
    # Whether an ultimate rate stands at its own age, or goes on from the select rates of its row.
    ultimate: Literal["own age", "later duration", "unsaid"]


@dataclass(frozen=True, eq=False)
class Table:
    name: str  # of its file and sheet
    title: str
    measure: str | None  # None where the file does not say
    cells: pl.DataFrame
    point_is_decimal: bool = False
    headings: dict[str, str] = field(default_factory=dict)  # of its age, sex, year and rate
    label: str = ""  # what tells it from the file's other tables
    description: str = ""
    content: str | None = None  # MORTALITY, SCALE, or what else the file says that it holds
    unusable: str | None = None  # why it is no table by single years of age
    titles: tuple[str, ...] = ()  # the texts around it that state a unit
    selection: Selection | None = None
    period: str | None = None
    is_by_year: bool = False  # whether its years are one table's, and not a table each
    is_spare: bool = False  # whether it is read only when asked for, as a unisex column is
    is_rival: bool = False  # whether, though spare, it could be the one that is meant

    @property
    def sexes(self) -> set[str | None]:
        return {sex and (OFFICIAL_SEX.lookup(sex) or sex) for sex in self.cells["sex"].unique()}
