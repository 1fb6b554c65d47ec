"""A run's seal: a SHA-256 of each table's content, of each view, and of the run's record.

It is of the values, not of the file's bytes, which change whenever a client writes anything.
"""

import hashlib
import json
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from jointlife.warehouse.archive.history import (
    HISTORY_TABLES,
    RELEASE_1,
    RUN_TABLES,
    RunRecord,
    summarise,
)
from jointlife.warehouse.store import catalogue
from jointlife.warehouse.store.store import Store, identifier

RECORD = "the record"
# What a record says of the run itself. Its status and its file's name change when it is released.
_FIXED = {
    *("run_id", "started_at", "job", "version", "valuation_date", "libraries", "seeds", "follows"),
    *("configuration", "reason", "reused_calibration", "inputs", "parameters", "totals"),
}
_FIXED_IF_SET = ("calendar", "trial", "compared_with")  # earlier releases sealed without them
_ROWS_AT_ONCE = 250_000
_IN_FILE = "database_name = current_database() AND schema_name = 'main'"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


class _Column:
    """Blanks, lengths and values are hashed apart, so that batches' sizes do not matter."""

    def __init__(self) -> None:
        self.rows, self.hashes = 0, [hashlib.sha256() for _ in range(3)]
        self.items: _Column | None = None

    def add(self, array: pa.Array) -> None:
        blanks, lengths, values = self.hashes
        if array.null_count == len(array):
            blanks.update(np.arange(self.rows, self.rows + len(array), dtype="<i8").data)
        elif array.null_count:
            is_blank = array.is_null().to_numpy(zero_copy_only=False)
            blanks.update((np.flatnonzero(is_blank) + self.rows).astype("<i8").data)
        self.rows += len(array)
        array = (array.indices if pa.types.is_dictionary(array.type) else array).drop_null()
        if pa.types.is_nested(array.type):
            lengths.update(pc.list_value_length(array).to_numpy().astype("<i4"))
            self.items = self.items or _Column()
            self.items.add(array.flatten())
        elif pa.types.is_primitive(array.type):
            values.update(
                np.ascontiguousarray(array.to_numpy(zero_copy_only=False)).view(np.uint8).data
            )
        elif len(array):
            text = array.cast(pa.large_string())
            ends = np.frombuffer(text.buffers()[1], np.int64, len(text) + 1, 8 * text.offset)
            lengths.update(np.diff(ends).astype("<i4").data)
            values.update(memoryview(text.buffers()[2] or b"")[ends[0] : ends[-1]])

    @property
    def parts(self) -> list[Any]:
        return [
            self.rows,
            *(part.hexdigest() for part in self.hashes),
            self.items and self.items.parts,
        ]


def _batches(store: Store, table: str) -> Iterator[pa.RecordBatch]:
    with closing(store.connection.cursor()) as cursor:
        reader = cursor.sql(f"FROM main.{identifier(table)}").to_arrow_reader(_ROWS_AT_ONCE)
        yield from (batch for batch in reader if batch.num_rows)


def _of_table(store: Store, table: str, columns: list[tuple[str, str]], size: int) -> str:
    hashed = [_Column() for _ in columns]
    # The size counts deleted rows too, so a table with none is surely empty.
    for batch in _batches(store, table) if size else ():
        for column, array in zip(hashed, batch.columns, strict=True):
            column.add(array)
    return _digest([columns, [column.parts for column in hashed]])


def _of_tables(store: Store, names: Collection[str]) -> dict[str, str]:
    """Those that are there. Reading them whole also finds any damaged block."""
    sizes = dict(
        store.rows(f"SELECT table_name, estimated_size FROM duckdb_tables() WHERE {_IN_FILE}")
    )
    tables: dict[str, list[tuple[str, str]]] = {table: [] for table in sizes if table in names}
    for table, column, kind in store.rows(
        f"""SELECT table_name, column_name, data_type FROM duckdb_columns()
            WHERE {_IN_FILE} ORDER BY column_index"""
    ):
        if table in tables:
            tables[table].append((column, kind))
    with ThreadPoolExecutor(2) as pool:
        digests = pool.map(lambda t: _of_table(store, t, tables[t], sizes[t]), tables)
        return dict(zip(tables, digests, strict=True))


def _views(store: Store) -> dict[str, str]:
    rows = store.query(f"SELECT view_name, sql FROM duckdb_views() WHERE {_IN_FILE}").iter_rows()
    return {name: sql for name, sql in rows if name in catalogue.VIEWS}


def _of_record(record: RunRecord) -> str:
    fixed = _FIXED | {name for name in _FIXED_IF_SET if getattr(record, name)}
    return _digest(json.loads(record.model_dump_json(include=fixed)))


def _store(store: Store, parts: dict[str, str]) -> None:
    store.execute("DELETE FROM seal WHERE list_contains(?, part)", [list(parts)])
    store.append("seal", pl.DataFrame({"part": list(parts), "content": parts.values()}))


def seal_history(store: Store) -> None:
    """The history is brought up to date on release, so the run's own seal leaves it out."""
    _store(store, _of_tables(store, HISTORY_TABLES if store.has_dated_history else RUN_TABLES))


def seal(store: Store, record: RunRecord) -> str:
    """Writes each part into the file, and gives the one hash of them all."""
    sealed = catalogue.TABLES.keys() - {"seal", "warehouse_format", *HISTORY_TABLES}
    parts = _of_tables(store, sealed) | _views(store) | {RECORD: _of_record(record)}
    store.clear(["seal"])
    _store(store, parts)
    return _digest(parts)


def _means_the_same(store: Store, sealed: str, present: str) -> bool:
    """Another version of DuckDB may spell the same query differently."""

    def parsed(definition: str) -> str:
        query = definition.partition(" AS ")[2]
        return str(
            store.value("SELECT json_deserialize_sql(json_serialize_sql(?::VARCHAR))", [query])
        )

    try:
        return sealed == present or parsed(sealed) == parsed(present)
    except duckdb.Error:
        return False


def _agrees_with_record(store: Store, record: RunRecord) -> bool:
    """All that can be checked of a run from before seals."""
    for name, rows in summarise(store).items():
        kept, in_file = (
            sorted(entries, key=lambda row: str(list(row.values())[:3]))
            for entries in (getattr(record, name), rows)
        )
        values = [
            [value for row in entries for value in row.values()] for entries in (kept, in_file)
        ]
        if len(values[0]) != len(values[1]) or not all(
            np.isclose(a, b, rtol=1e-9) if isinstance(a, float) and b is not None else a == b
            for a, b in zip(*values, strict=True)
        ):
            return False
    return True


def is_unsealed(store: Store, record: RunRecord) -> bool:
    versions = store.query("SELECT version FROM main.runs WHERE run_id = ?", [record.run_id])
    return record.seal is None and {record.version, *versions["version"]} == {RELEASE_1}


def _changes(store: Store, record: RunRecord, only: Collection[str] | None) -> list[str]:
    if is_unsealed(store, record):
        _of_tables(store, only or catalogue.TABLES)
        return [] if _agrees_with_record(store, record) else ["its totals or its fitted parameters"]
    sealed = dict(store.read("seal").iter_rows())
    if (
        _digest({p: digest for p, digest in sealed.items() if p not in HISTORY_TABLES})
        != record.seal
    ):
        return ["the seal"]
    views = {name: sql for name, sql in sealed.items() if sql.startswith("CREATE")}
    tables = {name for name in sealed.keys() - views.keys() - {RECORD} if not only or name in only}
    digests, present = _of_tables(store, tables) | {RECORD: _of_record(record)}, _views(store)
    changed = [name for name in sorted({*tables, RECORD}) if digests.get(name) != sealed[name]]
    changed += [
        n for n, sql in views.items() if not _means_the_same(store, sql, present.get(n, ""))
    ]
    # A macro with a built-in function's name would change what the views give.
    shadows = store.query(
        """SELECT function_name FROM duckdb_functions() GROUP BY 1
           HAVING bool_or(internal) AND NOT bool_and(internal)"""
    )
    return changed + [f"the function {name}" for name in shadows["function_name"]]


def broken(store: Store, record: RunRecord, only: Collection[str] | None = None) -> str | None:
    """What is no longer as the run left it, among all its tables or `only` these."""
    try:
        changed = _changes(store, record, only)
    except (duckdb.Error, OSError, pa.ArrowException) as error:
        return f"its file is damaged ({str(error).splitlines()[0]:.200})"
    return f"{', '.join(changed)} changed after the run" if changed else None
