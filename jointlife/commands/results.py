"""`sql`, `runs`, `publish` and `report`."""

import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import duckdb
import polars as pl
import pyarrow as pa

from jointlife.cli import DONE
from jointlife.commands import project_folder
from jointlife.terminal import table
from jointlife.warehouse.archive import publisher
from jointlife.warehouse.archive.archive import Archive, require_sealed
from jointlife.warehouse.archive.history import RunRecord, calendar_in_force, write_history
from jointlife.warehouse.archive.housekeeping import locked
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import write_with
from jointlife.warehouse.presentation import export
from jointlife.warehouse.stopping import scratch
from jointlife.warehouse.store.query_results import as_frames, for_parquet
from jointlife.warehouse.store.store import Store

_SHOWN_ROWS = 1000


def archive_of(arguments: Namespace) -> Archive:
    folder = project_folder(arguments)
    if not ((folder / "jointlife.toml").exists() or (folder / "runs").is_dir()):
        raise InputError(
            f"there is no project in {folder.resolve()}; name its folder with --project"
        )
    return Archive(folder.resolve())


def chosen_run(archive: Archive, arguments: Namespace) -> RunRecord:
    return archive.at_date(arguments.date) if arguments.date else archive.find(arguments.run)


def show(rows: pl.DataFrame | Iterator[pl.DataFrame], arguments: Namespace) -> int:
    """A frame, or a result in batches of which the first always comes."""
    batches = iter([rows]) if isinstance(rows, pl.DataFrame) else rows
    if arguments.output:
        print(f"Wrote {export.write_file(batches, arguments.output):,} rows to {arguments.output}")
    elif arguments.format == "table":
        frame = pl.concat(batches, how="vertical_relaxed")
        print(table(frame.head(_SHOWN_ROWS)))
        if frame.height > _SHOWN_ROWS:
            print(f"The first {_SHOWN_ROWS:,} rows are shown; --format csv or --output gives all.")
    else:
        sys.stdout.writelines(
            (export.as_csv if arguments.format == "csv" else export.as_json)(batches)
        )
    return DONE


def _with_history(store: Store, archive: Archive) -> None:
    """Runs since the file was published are laid over its own history, for this query alone."""
    current = archive.current()
    write_history(store, archive.records(), current.run_id if current else None, "TEMP")


def sql(arguments: Namespace) -> int:
    archive = archive_of(arguments)
    record = chosen_run(archive, arguments)
    with scratch() as spill, archive.opened(record, other_files=True) as store:
        if arguments.run is None:
            _with_history(store, archive)
        store.bound_memory(spill)
        try:
            result = store.connection.sql(arguments.query)
            if result is None:
                return DONE
            brief = arguments.format == "table" and not arguments.output
            if arguments.output and arguments.output.suffix.lower() == ".parquet":
                return show(for_parquet(result), arguments)
            return show(as_frames(result.limit(_SHOWN_ROWS + 1) if brief else result), arguments)
        except (duckdb.Error, pa.ArrowException) as error:
            raise InputError(f"the query failed: {error}") from None
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise InputError(f"a column cannot be shown ({error}); cast it to VARCHAR") from None


def _in_brief(runs: pl.DataFrame, has_calendar: bool) -> pl.DataFrame:
    outdated = pl.when(pl.col("out_of_date") & has_calendar).then(pl.lit("movement out of date"))
    notes = (outdated, pl.col("trial").str.replace_all("\n", ", "), "reason")
    reason = pl.concat_str(notes, separator="; ", ignore_nulls=True).str.extract(r"^(.{1,100})")
    return runs.select(
        *("run_id", "started_at", "status", "is_current", "retained", "job", "valuation_date"),
        reason=reason,
    )


def runs(arguments: Namespace) -> int:
    archive = archive_of(arguments)
    with closing(Store(duckdb.connect())) as store:
        _with_history(store, archive)
        frame = store.query(
            """SELECT run_id, date_trunc('second', started_at) AS started_at, status, is_current,
                      retained, job, reason, valuation_date, stands, out_of_date, trial
               FROM runs ORDER BY runs.started_at"""
        )
    if arguments.format == "table" and not arguments.output:
        frame = _in_brief(frame, calendar_in_force(archive.records()) is not None)
    return show(frame, arguments)


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def publish(arguments: Namespace) -> int:
    from jointlife import summary
    from jointlife.pipelines import outcomes
    from jointlife.report import render

    archive = archive_of(arguments)
    record = publisher.release(archive, archive.find(arguments.run).run_id, render, _say)
    print(f"Run {record.run_id} is now published.", flush=True)
    print(summary.after_publishing(archive, record), end="", flush=True)
    outcomes.published(archive.root, record, logs=False)
    if (archive.private / "dagster").is_dir():
        _tell_dagster(archive, record)
    return DONE


def _tell_dagster(archive: Archive, record: RunRecord) -> None:
    from jointlife.pipelines.instance import open_instance
    from jointlife.pipelines.naming import Names
    from jointlife.pipelines.run_status import released

    try:
        with open_instance(archive.root) as instance:
            instance.report_runless_asset_event(released(instance, Names(), archive, record))
    # The release stands, whatever Dagster or its database raises.
    except Exception as error:
        print(f"warning: the UI will not show this release: {error}", file=sys.stderr)


def report_of(archive: Archive, run_id: str | None) -> Path:
    """It is written again if it is gone."""
    if not archive.report_of(archive.find(run_id)).exists():
        from jointlife.report import render

        with locked(archive, _say), archive.opened(record := archive.find(run_id)) as store:
            require_sealed(store, record)
            publisher.draft_report(archive, record, store, render)
            publisher.keep_report(archive, record)
            archive.save(record)
    return archive.report_of(archive.find(run_id))


def report(arguments: Namespace) -> int:
    archive, output = archive_of(arguments), arguments.output
    if output and output.suffix.lower() == ".xlsx":
        from jointlife.report import tables

        with archive.opened(record := chosen_run(archive, arguments)) as store:
            require_sealed(store, record)
            write_with(output, lambda draft: draft.write_bytes(tables(store, record)))
        print(output)
        return DONE
    path = report_of(archive, chosen_run(archive, arguments).run_id)
    if output and not output.parent.is_dir():
        raise InputError(f"the folder {output.parent} does not exist; create it")
    print(shutil.copy(path, output) if output else path)
    return DONE
