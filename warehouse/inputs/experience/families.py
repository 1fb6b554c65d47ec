"""The ages at death of three or more relatives."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.settings.source import Source
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.inputs.options import warn_of_unused
from jointlife.warehouse.reading import limits
from jointlife.warehouse.reading.faults import Findings
from jointlife.warehouse.reading.schema import required, within
from jointlife.warehouse.reading.validation import require_valid
from jointlife.warehouse.reading.values.parser import Input, read_whole

_AGE = required(pl.Float64, "Each relative's age at death", within(0, limits.OLDEST_LIFETIME + 1))


def schema_for(lives: list[str]) -> pa.DataFrameSchema:
    return pa.DataFrameSchema({f"age_{life}": _AGE for life in lives}, name="families")


def read_families(
    data: Input, source: Source, lives: list[str], findings: Findings
) -> pl.DataFrame:
    """A column for each life, named for it."""
    warn_of_unused("a file of families", data, source, findings)
    schema = schema_for(lives)
    frame, unread = read_whole(data, source, schema, findings)
    require_valid(schema, frame, findings, unread)
    if frame.height > limits.MOST_FAMILIES:
        raise InputError(f"{source.path}: over {limits.MOST_FAMILIES:,} families; use a sample")
    return frame.select(pl.col(f"age_{life}").alias(life) for life in lives)
