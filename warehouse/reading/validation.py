"""Has pandera run a schema, and turns its failures into one fault for each cause."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import pandera.polars as pa
import polars as pl
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import (
    COLUMN_NAME,
    NO_FAULTS,
    Findings,
    as_text,
    faults_where,
)
from jointlife.warehouse.reading.schema import metadata_of
from pandera.config import ValidationDepth, config_context, get_config_global
from pandera.errors import SchemaError, SchemaErrors


@dataclass(frozen=True)
class _Failure:
    """The rows that fail one check. A column's own check reads no other column."""

    rows: pl.Series
    message: str
    column: str
    reads: frozenset[str] = frozenset()
    values: Sequence[pl.Expr] = ()
    compares_rows: bool = False


def _failure(error: SchemaError) -> _Failure:
    if not isinstance(error.check_output, pl.DataFrame):
        raise error  # a wrong type or a broken check is a fault of the code, not of the file
    rows, checked = ~error.check_output.to_series(), error.schema
    if not isinstance(checked, pa.Column):
        return _Failure(rows, error.check.error, **error.check.statistics)
    blank = f"is blank; {metadata_of(checked, 'if_blank', 'fill it in')}"
    return _Failure(
        rows, blank if error.check == "not_nullable" else error.check.error, checked.name
    )


def _failures(schema: pa.DataFrameSchema, frame: pl.DataFrame) -> list[_Failure]:
    # That backend fails every Enum column, and it can only be chosen for the whole process.
    if get_config_global().use_narwhals_backend:
        raise InputError(
            "inputs cannot be validated with pandera's Narwhals backend; unset "
            "PANDERA_USE_NARWHALS_BACKEND, or call pandera.set_config(use_narwhals_backend=False)"
        )
    # pandera quotes a failing row in Python, which has no year 0.
    frame = frame.with_columns(pl.col(pl.Date).clip(date.min, date.max))
    # The context outranks the environment and the user's own settings, on this thread alone.
    with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
        try:
            schema.validate(frame, lazy=True)
        except SchemaErrors as errors:
            return [_failure(error) for error in errors.schema_errors]
    return []


def _origins(
    schema: pa.DataFrameSchema, written: pl.DataFrame, column: str, has_value: pl.Series
) -> Iterator[tuple[str, pl.Series]]:
    """Each column of the file that this one comes from, with the rows in which it does."""
    rest = has_value
    for source in (column, *metadata_of(schema, "derived", {}).get(column, ())):
        if source in written.columns:
            yield source, rest & written[source].is_not_null()
            rest &= written[source].is_null()
    stand_in = metadata_of(schema, "stand_ins", {}).get(column)
    use_stand_in = column not in written.columns and stand_in in written.columns
    yield stand_in if use_stand_in else column, rest | ~has_value


def validate(
    schema: pa.DataFrameSchema,
    frame: pl.DataFrame,
    unread: pl.DataFrame = NO_FAULTS,
    written: pl.DataFrame | None = None,
) -> pl.DataFrame:
    """The `unread` cells' faults, then the schema's, in a frame that has `file` and `line`.

    A check that fails on a cell already at fault only echoes that fault, so it is left out. If the
    frame has derived columns, `written` holds the same rows as the file gave them.
    """
    if not (failures := _failures(schema, frame)):
        return unread
    written = frame if written is None else written
    every_row, faults = pl.repeat(True, frame.height, eager=True), [unread]
    at_fault = defaultdict[str, pl.Series](lambda: ~every_row)
    for (cell, file), rows in unread.group_by("cell", "file"):
        at_fault[cell] |= (frame["file"] == file) & frame["line"].is_in(rows["line"].implode())
    bad_columns = {*unread["cell"].unique(), *(f.column for f in failures if not f.reads)}
    for failure in failures:
        # One bad age or sex puts other rows out of order too.
        if failure.compares_rows and failure.reads & bad_columns:
            continue
        column, failing = failure.column, failure.rows
        compared = COLUMN_NAME.findall(failure.message.split("; ")[0])
        for name in {column, *compared, *failure.reads}:
            for cell, from_it in _origins(schema, written, name, every_row):
                failing &= ~(from_it & at_fault[cell])
        has_value = frame[column].is_not_null() if column in frame.columns else ~every_row
        for cell, from_it in _origins(schema, written, column, has_value):
            if not (blamed := failing & from_it).any():
                continue
            part = faults_where(frame, blamed, column, failure.message, failure.values)
            if cell != column:
                source = written.select(cell).filter(blamed)
                text = source.select(as_text(source, cell)).to_series()
                is_derived = pl.col("value") != ""
                part = part.with_columns(cell=pl.lit(cell), written=pl.when(is_derived).then(text))
            faults.append(part)
            at_fault[cell] |= blamed
        # Of two cells that disagree, either may be the wrong one.
        for name in compared:
            at_fault[name] |= failing
    return pl.concat(faults)


def require_valid(
    schema: pa.DataFrameSchema,
    frame: pl.DataFrame,
    findings: Findings,
    unread: pl.DataFrame = NO_FAULTS,
) -> None:
    # One line of a table may give several rows, as it does for each sex.
    cell = ["file", "line", "cell", "heading", "value"]
    findings.add(validate(schema, frame, unread).unique(cell, keep="first", maintain_order=True))
    findings.raise_faults()
