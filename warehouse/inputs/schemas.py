"""Every input's pandera schema, for the UI and the docs to show.

A project adds its own products, states, segments and causes to these.
"""

from datetime import date
from typing import NamedTuple

import pandera.polars as pa
import polars as pl
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.warehouse.inputs.assumptions import (
    improvement,
    life_table,
    married,
    model_rates,
    yield_curve,
)
from jointlife.warehouse.inputs.experience import census, families, lifetimes_schema
from jointlife.warehouse.inputs.portfolio.pension_columns import COLUMNS
from jointlife.warehouse.inputs.portfolio.schema import Choices, as_completed, as_written
from jointlife.warehouse.reading.schema import metadata_of


def _joined(first: pa.DataFrameSchema, second: pa.DataFrameSchema) -> pa.DataFrameSchema:
    """An input that is validated in two stages, as one schema."""
    checks = [*first.checks, *second.checks]
    return pa.DataFrameSchema(first.columns | second.columns, checks, name=first.name)


_USUAL = Choices.of(
    Assumptions.model_validate({"basis": {"interest": 0, "age": "exact"}}), mapped=COLUMNS
)
SCHEMAS: dict[str, pa.DataFrameSchema] = {
    "life_table": _joined(life_table.rates_schema(per=1), life_table.AGES),
    "lifetimes": _joined(lifetimes_schema.as_written((), ()), lifetimes_schema.AS_COMPLETED),
    "census": census.SCHEMA,
    "families": families.schema_for(["x", "y", "z"]),
    "portfolio": _joined(as_written(_USUAL), as_completed(_USUAL, date.today())),
    "yield_curve": yield_curve.SCHEMA,
    "improvement": improvement.SCHEMA,
    "proportion_married": married.SCHEMA,
    "transition_rates": model_rates.rates_schema("rate"),
    "decrements": model_rates.decrements_schema("counts", ("death", "withdrawal")),
}


class ColumnInWords(NamedTuple):
    name: str
    type: str  # text, number, date or label
    meaning: str
    allowed: str
    default: str  # what a blank means, or "required"


class Description(NamedTuple):
    columns: list[ColumnInWords]
    rules: dict[str, str]  # each row rule's name and sentence


def _in_words(name: str, column: pa.Column) -> ColumnInWords:
    labels = metadata_of(column, "labels")
    allowed = [f"`{label}`" for label in labels.values] if labels else []
    allowed += [str(check.description) for check in column.checks]
    types = {pl.String: "text", pl.Float64: "number", pl.Date: "date"}
    return ColumnInWords(
        name,
        "label" if labels else types[column.dtype.type],
        str(column.description),
        metadata_of(column, "allowed", ", ".join(allowed)),
        "required" if column.required else metadata_of(column, "default", ""),
    )


def describe(schema: pa.DataFrameSchema) -> Description:
    return Description(
        [_in_words(name, column) for name, column in schema.columns.items()],
        {str(check.name): str(check.description) for check in schema.checks},
    )
