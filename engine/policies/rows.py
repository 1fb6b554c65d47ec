"""A frame of policies, as the columns that its rows imply are added to it."""

from dataclasses import dataclass
from datetime import date

import polars as pl
from jointlife.engine.core.dates import AgeBasis, years_between, years_from
from jointlife.engine.models.base import LIVES


@dataclass
class Rows:
    """A column that the frame lacks is blank."""

    frame: pl.DataFrame
    today: date
    basis: AgeBasis

    def __call__(self, name: str, kind: pl.DataType | type[pl.DataType] = pl.Float64) -> pl.Expr:
        return pl.col(name) if name in self.frame else pl.lit(None, kind)

    def has(self, *names: str) -> bool:
        return any(name in self.frame for name in names)

    def lives_with(self, prefix: str) -> list[str]:
        return [life for life in LIVES if self.has(f"{prefix}_{life}")]

    def add(self, **columns: pl.Expr) -> None:
        self.frame = self.frame.with_columns(**columns)

    def settle(self, **dated: pl.Expr) -> None:
        written = {f"given_{name}": pl.col(name) for name in dated if self.has(name)}
        self.add(**{f"dated_{name}": value for name, value in dated.items()}, **written)
        self.add(**{n: pl.coalesce(f"dated_{n}", *[n] * self.has(n)) for n in dated})

    def add_years_to_today(self, name: str, day: str) -> None:
        # Month arithmetic is slow, and a book has far fewer days than rows.
        days = self.frame.select(pl.col(day).unique())
        days = days.with_columns(years_between(pl.col(day), pl.lit(self.today)).alias(name))
        self.frame = self.frame.join(days, on=day, how="left", maintain_order="left")

    def time_of(self, day: pl.Expr) -> pl.Expr:
        from_today = pl.col("duration") + years_from(pl.lit(self.today), day)
        if not self.has("issue_date"):
            return from_today
        return pl.coalesce(years_between(pl.col("issue_date"), day), from_today)
