"""Has pandera run a schema, and turns its failures into one fault for each cause."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from datetime import date
from functools import cache, partial
from itertools import compress

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.names import column_or_blank
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.reading.faults import (
    COLUMN_NAME,
    NO_FAULTS,
    Findings,
    as_text,
    faults_where,
)
from jointlife.warehouse.reading.schema import OR_BLANK, metadata_of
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
    message = blank if error.check == "not_nullable" else error.check.error
    return _Failure(rows, message, checked.name)


def _failures(schema: pa.DataFrameSchema, frame: pl.DataFrame) -> list[_Failure]:
    # That backend fails every Enum column, and it can only be chosen for the whole process.
    if get_config_global().use_narwhals_backend:
        raise InputError(
            "inputs cannot be validated with pandera's Narwhals backend; unset "
            "PANDERA_USE_NARWHALS_BACKEND, or call pandera.set_config(use_narwhals_backend=False)"
        )
    present, reads = set(frame.columns), [check.statistics["reads"] for check in schema.checks]
    blanks = {
        name: column_or_blank(present, name.removesuffix(OR_BLANK))
        for name in set().union(*reads)
        if name.endswith(OR_BLANK)
    }
    # pandera quotes a failing row in Python, which has no year 0.
    frame = frame.with_columns(**blanks).with_columns(pl.col(pl.Date).clip(date.min, date.max))
    schema, present = copy(schema), present | set(blanks)
    schema.checks = list(compress(schema.checks, map(present.issuperset, reads)))
    # pandera would copy every column's schema, and a file has few of the optional ones.
    schema.columns = {n: c for n, c in schema.columns.items() if c.required or n in present}
    # The context outranks the environment and the user's own settings, on this thread alone.
    with config_context(validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA):
        try:
            schema.validate(frame, lazy=True)
        except SchemaErrors as errors:
            return [_failure(error) for error in errors.schema_errors]
    return []


def _origins(
    schema: pa.DataFrameSchema, frame: pl.DataFrame, written: pl.DataFrame, column: str
) -> dict[str, pl.Series]:
    """Each column of the file that this one comes from, with the rows in which it does."""
    origins, rest = {}, pl.repeat(True, frame.height, eager=True)
    for source in metadata_of(schema, "derived", {}).get(column, ()):
        if source in written.columns and column in frame.columns:
            is_derived = frame[column].is_not_null() & written[source].is_not_null()
            is_derived &= written[column].is_null() if column in written.columns else True
            origins[source], rest = rest & is_derived, rest & ~is_derived
    stand_in = metadata_of(schema, "stand_ins", {}).get(column)
    cell = stand_in if column not in written.columns and stand_in in written.columns else column
    return origins | {cell: rest | origins.get(cell, False)}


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
    origins, faults = cache(partial(_origins, schema, frame, written)), [unread]
    at_fault: dict[str, pl.Series] = {}  # by cell

    def blame(cell: str, rows: pl.Series) -> None:
        at_fault[cell] = rows | at_fault.get(cell, False)

    for (cell, file), part in unread.group_by("cell", "file"):
        blame(cell, (frame["file"] == file) & frame["line"].is_in(part["line"].implode()))
    bad_columns = {*at_fault, *(failure.column for failure in failures if not failure.reads)}
    for failure in failures:
        # One bad age or sex puts other rows out of order too.
        if failure.compares_rows and failure.reads & bad_columns:
            continue
        column, failing = failure.column, failure.rows
        compared = COLUMN_NAME.findall(failure.message.split("; ")[0])
        for name in {column, *compared, *(name.removesuffix(OR_BLANK) for name in failure.reads)}:
            for cell in origins(name).keys() & at_fault.keys():
                failing &= ~(origins(name)[cell] & at_fault[cell])
        for cell, from_cell in origins(column).items():
            if (rows := failing & from_cell).any():
                part = faults_where(frame, rows, column, failure.message, failure.values)
                if cell != column:
                    text = written.select(cell).filter(rows).select(as_text(written, cell))
                    part = part.with_columns(cell=pl.lit(cell), written=text.to_series())
                faults.append(part)
                blame(cell, rows)
        # Of two cells that disagree, either may be the wrong one.
        for name in compared:
            blame(name, failing)
    return pl.concat(faults)


def require_valid(
    schema: pa.DataFrameSchema,
    frame: pl.DataFrame,
    findings: Findings,
    unread: pl.DataFrame = NO_FAULTS,
) -> None:
    # One line of a table may give several rows, as it does for each sex.
    cell = ["file", "line", "cell", "heading", "value"]
    faults = validate(schema, frame, unread).unique(cell, keep="first", maintain_order=True)
    findings.add(faults)
    repeats = faults.filter(pl.col("problem").str.contains("twice|repeats"))["file"]
    causes = (
        f"{file} also has {', '.join(unused)}, which jointlife does not read. If that tells "
        "several tables apart, keep the rows of one."
        for file, unused in findings.unused.items()
        if file in repeats
    )
    findings.raise_faults("\n".join(causes))
