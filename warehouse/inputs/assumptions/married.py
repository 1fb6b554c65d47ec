"""The proportion of members who have a partner, by age."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.assumptions.ages import AGE, age_rules, sex_column
from jointlife.warehouse.inputs.assumptions.model_rates import read_by_age
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.schema import required, within

_COLUMN = "proportion_married"
SCHEMA = pa.DataFrameSchema(
    {
        "sex": sex_column("The member's. Without it, the file serves both"),
        "age": AGE,
        _COLUMN: required(
            pl.Float64,
            "The chance of a partner; or headed `married`, `proportion`, `share` or `rate`",
            within(0, 1, "write 80% as 0.8 or 80%, or set per = 100"),
            is_rate=True,
        ),
    },
    age_rules("sex", gaps=True),
    name=_COLUMN,
    metadata={"aliases": dict.fromkeys(("married", "proportion", "share", "rate"), _COLUMN)},
)


def read_married(
    sex: str | None, source: Source, files: list[File], findings: Findings
) -> pl.DataFrame:
    """For that sex, or for both."""
    rows = read_by_age(files, source, SCHEMA, _COLUMN, findings)
    for lacking in set([sex] if sex else SEXES) - set(rows["sex"]):
        raise InputError(
            f"{source.path} has no rows for sex {lacking}; add them, or give "
            "basis.proportion_married as { M = ..., F = ... }"
        )
    rows = rows.filter(sex=sex) if sex else rows
    first, last = rows.select(pl.min("age"), last=pl.max("age")).row(0)
    reading = f"the proportion married at ages {first} to {last}; other ages take the nearest"
    findings.understood(source.path, "", reading, sex=sex, first_age=first, last_age=last)
    return rows.rename({"rate": _COLUMN})
