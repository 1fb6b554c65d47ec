"""The one form in which every layout of life table or improvement scale comes out."""

from dataclasses import dataclass, field

import polars as pl
from jointlife.warehouse.reading.faults import heading_column

COLUMNS = {
    "line": pl.Int64,
    **dict.fromkeys(("sex", "age", "rate", "duration", "year", heading_column("rate")), pl.String),
}
MORTALITY, SCALE = "mortality", "an improvement scale"


@dataclass(frozen=True, eq=False)
class Table:
    name: str  # of its file and sheet
    title: str
    measure: str | None  # None where the file does not say
    cells: pl.DataFrame
    point_is_decimal: bool = False
    headings: dict[str, str] = field(default_factory=dict)  # of its age, sex and year
    label: str = ""  # what tells it from the file's other tables
    description: str = ""
    content: str | None = None  # MORTALITY, SCALE, or what else the file says that it holds
    unusable: str | None = None  # why it is no table by single years of age
    per: float | None = None  # as its heading says
    period: str | None = None
    is_by_year: bool = False  # whether its years are one table's, and not a table each
    is_spare: bool = False  # whether it is read only when asked for, as a unisex column is

    @property
    def sexes(self) -> set[str | None]:
        return set(self.cells["sex"])
