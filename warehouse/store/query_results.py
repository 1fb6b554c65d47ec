"""The result of a user's query in batches, whatever its columns' names and types."""

from collections.abc import Iterator
from itertools import chain, count

import duckdb
import polars as pl
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

_ROWS_AT_ONCE = 100_000
_PLAIN = {
    *("boolean", "varchar", "enum", "float", "double", "decimal"),
    *(
        f"{sign}{size}"
        for sign in ("", "u")
        for size in ("tinyint", "smallint", "integer", "bigint")
    ),
}
_DATES = ("date", "timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns")
# DuckDB's range for these is wider than that of Python, or of a 38-digit decimal.
_IN_RANGE = {
    **dict.fromkeys((*_DATES, "timestamp with time zone"), "year({0}) BETWEEN 1 AND 9999"),
    **dict.fromkeys(("hugeint", "uhugeint"), "abs({0}::DOUBLE) < 1e37"),
    "time": "hour({0}) < 24",
}


def _portable(kind: DuckDBPyType, kept: set[str]) -> DuckDBPyType:
    """The type with text in place of every part that is not `kept`, such as an interval."""
    if kind.id not in ("list", "array", "struct", "map") or not kind.children:
        return kind if kind.id in kept else duckdb.sqltypes.VARCHAR
    parts = {
        name or f"item_{place}": _portable(part, kept)
        for place, (name, part) in enumerate(kind.children, 1)
        if isinstance(part, DuckDBPyType)
    }
    if kind.id == "struct":
        return duckdb.struct_type(parts)
    return (duckdb.map_type if kind.id == "map" else duckdb.list_type)(*parts.values())


def _unique(names: list[str]) -> list[str]:
    """A repeated name gets a number, as in DuckDB's own files: policy_id, policy_id_1."""
    unique: list[str] = []
    for name in names:
        taken = {*unique, *names}
        numbered = (f"{name}_{number}" for number in count(1))
        unique.append(next(n for n in numbered if n not in taken) if name in unique else name)
    return unique


def _batches(result: duckdb.DuckDBPyRelation, columns: list[str]) -> Iterator[pa.Table]:
    """Without ever holding the result whole. The first batch is empty, and has its columns."""
    listed = ", ".join(f"{sql} AS c{place}" for place, sql in enumerate(columns))
    reader = result.select(listed).to_arrow_reader(_ROWS_AT_ONCE)
    try:
        yield from chain([reader.schema.empty_table()], map(pa.table, reader))
    except OSError as error:  # Arrow's wrapping of an error in the query
        raise duckdb.Error(str(error)) from None


def _column(place: int, kind: DuckDBPyType, kept: set[str]) -> str:
    portable = _portable(kind, kept)
    return f"#{place + 1}" if portable == kind else f"CAST(#{place + 1} AS {portable})"


def for_parquet(result: duckdb.DuckDBPyRelation) -> Iterator[pa.Table]:
    """Parquet holds bytes too, and any date."""
    kept = {*_PLAIN, *_IN_RANGE, "blob"} - {"uhugeint"}
    columns = [_column(place, kind, kept) for place, kind in enumerate(result.types)]
    return (batch.rename_columns(_unique(result.columns)) for batch in _batches(result, columns))


def as_frames(result: duckdb.DuckDBPyRelation) -> Iterator[pl.DataFrame]:
    """A batch that has a value out of Python's range gives that column as text."""
    names, values, texts = _unique(result.columns), [], {}
    for place, kind in enumerate(result.types):
        if kind.id in _IN_RANGE:
            in_range = _IN_RANGE[kind.id].format(column := f"#{place + 1}")
            values.append(f"CASE WHEN {in_range} THEN {column} END")
            texts[place] = f"CASE WHEN {in_range} THEN NULL ELSE {column}::VARCHAR END"
        else:
            values.append(_column(place, kind, _PLAIN))
    for batch in _batches(result, [*values, *texts.values()]):
        columns = pl.DataFrame(batch).get_columns()
        for place, text in zip(texts, columns[len(names) :], strict=True):
            if text.count():
                columns[place] = columns[place].cast(pl.String).fill_null(text)
        yield pl.DataFrame(dict(zip(names, columns, strict=False)))
