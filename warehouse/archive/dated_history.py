"""The liability, the movement and the fits of every valuation date, in one run's file.

A run's rows are copied from the latest history that has them, so only a new run's file is opened.
"""

from collections.abc import Collection
from contextlib import suppress

import duckdb
import polars as pl
from jointlife.warehouse.archive import history
from jointlife.warehouse.archive.archive import Archive, require_sealed
from jointlife.warehouse.archive.history import DATED_TABLES, RELEASE_1, RunRecord
from jointlife.warehouse.errors import StorageError
from jointlife.warehouse.progress import Say
from jointlife.warehouse.store import catalogue
from jointlife.warehouse.store.store import Store

_GATHERED = ("liability_history", "change_history")
_RESULTS = ("liability", "analysis_of_change", "analysis_of_change_parts")
_CHANGES = """
    SELECT previous_run_id, r.valuation_date AS since, model, position, step, part, change
    FROM analysis_of_change_parts
    JOIN (SELECT DISTINCT model, previous_run_id FROM analysis_of_change) USING (model)
    LEFT JOIN runs r ON r.run_id = previous_run_id
    ORDER BY model, position
"""
Rows = dict[str, dict[str, pl.DataFrame]]  # by run, and then by table


def _own(store: Store, record: RunRecord) -> Rows:
    liability = store.read("liability")
    # A group of the user's may have one of the names that the history adds.
    clashes = {c: f"_{c}" for c in liability.columns if c.lower() in ("run_id", "valuation_date")}
    frames = (liability.rename(clashes), store.query(_CHANGES))
    labels = {"run_id": pl.lit(record.run_id), "valuation_date": record.valuation_date}
    tables = zip(_GATHERED, frames, strict=True)
    return {record.run_id: {table: rows.with_columns(**labels) for table, rows in tables}}


def _carried(store: Store) -> Rows:
    rows: Rows = {}
    for table in _GATHERED if store.has_dated_history else ():
        for (run_id,), of_run in store.read(table).group_by("run_id"):
            rows.setdefault(str(run_id), {})[table] = of_run
    return rows


def _gathered(
    archive: Archive, store: Store, own: RunRecord, wanted: Collection[RunRecord], say: Say
) -> Rows:
    rows = _carried(store) | _own(store, own)

    def missing() -> list[RunRecord]:
        return [r for r in wanted if r.run_id not in rows and r.totals and r.version != RELEASE_1]

    if missing() and (current := archive.current()):
        with suppress(StorageError, duckdb.Error), archive.opened(current) as latest:
            require_sealed(latest, current, _GATHERED)
            rows = _carried(latest) | rows
    for record in (record for record in missing() if record.file):
        try:
            with archive.opened(record) as other:
                require_sealed(other, record, _RESULTS)
                rows |= _own(other, record)
        except (StorageError, duckdb.Error) as error:
            say(f"warning: the history lacks {record.valuation_date}, as {error}")
    return rows


def write_histories(
    archive: Archive,
    store: Store,
    own: RunRecord,
    records: list[RunRecord],
    current: str | None,
    say: Say,
) -> None:
    """Of the runs, and of the dates, into the file of the run `own`."""
    history.write_history(store, records, current)
    if not store.has_dated_history:
        return
    dated = history.by_date(records, history.calendar_in_force(records))
    rows, outdated = _gathered(archive, store, own, dated.values(), say), history.out_of_date(dated)
    by_run = [rows.get(record.run_id, {}) for record in dated.values()]
    liabilities = [
        tables["liability_history"] for tables in by_run if "liability_history" in tables
    ]
    # To DuckDB, names that differ only in case are one.
    names = {name.lower(): name for frame in liabilities for name in frame.columns}
    groups = [names[name] for name in names if name not in catalogue.TABLES["liability_history"]]
    store.clear(DATED_TABLES[1:])
    store.clear(["liability_history"], groups=groups)
    for frame in liabilities:
        store.append("liability_history", frame)
    for changes in (tables.get("change_history") for tables in by_run[1:]):
        if changes is not None:
            is_outdated = pl.col("run_id").is_in(list(outdated))
            store.append("change_history", changes.with_columns(out_of_date=is_outdated))
    fits = [
        entry | {"valuation_date": day, "run_id": record.run_id}
        for day, record in dated.items()
        for entry in record.parameters
    ]
    history.write_rows(store, "parameter_history", fits)
