"""The columns and the rules that every table by single years of age has."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.limits import OLDEST_AGE
from jointlife.warehouse.reading.schema import optional, required, rule, whole, within
from jointlife.warehouse.reading.values.labels import OFFICIAL_SEX

AGE = required(pl.Float64, "Each single year of age", whole(), within(0, OLDEST_AGE))


def sex_column(description: str) -> pa.Column:
    """Beside rows for each sex, those for both together are passed over."""
    return optional(OFFICIAL_SEX, description, nullable=False, totals=True)


def age_rules(*by: str | pl.Expr, gaps: pl.Expr | bool = False) -> list[pa.Check]:
    """For rows sorted by age within `by`: each age once, and none missing except where `gaps`."""
    step = pl.col("age").diff().over(*by)
    once = rule(
        "age.once", step != 0, "is there twice; keep one row for each age", ordered_by="age"
    )
    unbroken = rule(
        "age.unbroken",
        (step <= 1) | gaps,
        "follows a gap: there is no age {}; add the missing ages; "
        "the table needs every single year",
        (pl.col("age") - step + 1).cast(pl.Int64, strict=False),
        ordered_by="age",
    )
    return [once] if gaps is True else [once, unbroken]
