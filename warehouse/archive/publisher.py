"""Publishes a run, or releases a held or an older one.

A run builds its file in `.jointlife/work`, seals and closes it, moves it to `runs/` and swaps the
`warehouse.duckdb` link. No step opens or replaces a file that an analyst may have open.
"""

import filecmp
import shutil
from collections.abc import Callable
from contextlib import closing

from jointlife.warehouse.archive import housekeeping, seal, sealed_report
from jointlife.warehouse.archive.archive import WAREHOUSE, Archive
from jointlife.warehouse.archive.history import RunRecord, now, write_history
from jointlife.warehouse.errors import StorageError
from jointlife.warehouse.files import flush, install, log_of, move, sha256
from jointlife.warehouse.progress import Say
from jointlife.warehouse.stopping import UNINTERRUPTED
from jointlife.warehouse.store.store import Store

# From a run's warehouse and record: its HTML, and SVG pictures by title.
Renderer = Callable[[Store, RunRecord], tuple[str, dict[str, bytes]]]


def draft_report(archive: Archive, record: RunRecord, store: Store, render: Renderer) -> None:
    """The sealed page, or a new one for a run of a format that did not store it."""
    pages = sealed_report.versions(store, record)
    archive.draft_report.write_bytes(pages[-1] if pages else render(store, record)[0].encode())


def keep_report(archive: Archive, record: RunRecord) -> None:
    record.report_sha256 = sha256(archive.draft_report)
    install(archive.draft_report, archive.report_of(record))


def finish(archive: Archive, record: RunRecord, store: Store, keep: int | None, say: Say) -> None:
    """Keeps a sealed draft as the run's file. It is published, or held if it has a reason."""
    status, name = "held" if record.reason else "published", f"{record.run_id}.duckdb"
    final = record.model_copy(update={"status": status, "file": name})
    current = archive.current() if record.reason else final
    current_id = current.run_id if current else None
    history = archive.history_with(final)
    kept = [other for other in history if other.file]
    too_old = {other.run_id for other in kept[: -keep if keep else 0]} - {current_id}
    shown = [r.model_copy(update={"file": None}) if r.run_id in too_old else r for r in history]
    write_history(store, shown, current_id)
    seal.seal_history(store)
    store.execute("CHECKPOINT")
    store.close()
    archive.kept_inputs.flush(record)
    flush(archive.draft)
    with UNINTERRUPTED:
        keep_report(archive, record)
        record.file, final.report_sha256 = name, record.report_sha256
        archive.save(record)
        _install(archive, final, say)
        record.status = final.status
        archive.unfinished.unlink(missing_ok=True)
    for other in (other for other in history if other.run_id in too_old):
        housekeeping.retire(archive, other, say)
    housekeeping.sweep(archive)


def release(archive: Archive, run_id: str, render: Renderer, say: Say) -> RunRecord:
    """Publishes a held or an older run, with the history brought up to date in a new copy."""
    with housekeeping.locked(archive, say):
        record = archive.find(run_id)
        if faults := archive.kept_inputs.faults(record):
            raise StorageError(
                f"run {record.run_id[:8]} cannot be released: {faults[0]}; restore it"
            )
        archive.copy_sealed(record, archive.file_of(record), archive.draft)
        # A migration would change sealed tables, so a sealed run stays in its own format.
        with closing(Store.for_writing(archive.draft, migrate=not record.seal)) as store:
            record.status, record.released_at = "published", now()
            record.file = f"{record.run_id}.{record.released_at:%Y%m%dT%H%M%S%f}.duckdb"
            write_history(store, archive.history_with(record), record.run_id)
            if record.seal:
                seal.seal_history(store)
            draft_report(archive, record, store, render)
        with UNINTERRUPTED:
            # Without its report's hash, the record is true of either report.
            archive.save(archive.find(run_id).model_copy(update={"report_sha256": None}))
            _install(archive, record, say)
            keep_report(archive, record)
            archive.save(record)
            archive.unfinished.unlink(missing_ok=True)
        housekeeping.sweep(archive)
    return record


def _install(archive: Archive, record: RunRecord, say: Say) -> None:
    install(archive.draft, target := archive.runs / str(record.file))
    if record.status == "published":
        pointer = archive.work / WAREHOUSE
        try:
            pointer.symlink_to(target.relative_to(archive.root))
        except (OSError, NotImplementedError):
            shutil.copyfile(target, pointer)
            flush(pointer)
        try:
            _clear_the_way(archive, record, say)
            move(pointer, archive.link)
        except PermissionError:
            record.status = "held"
            archive.save(record)
            raise StorageError(
                f"{WAREHOUSE} is open in another program, and cannot be replaced; close it, "
                f"then run `jointlife publish {record.run_id[:8]}`"
            ) from None
        flush(archive.root)
        record.published_at = now()
    archive.save(record)


def _clear_the_way(archive: Archive, record: RunRecord, say: Say) -> None:
    """What a client left at the link's place belongs to the run that was there."""
    link, log, name = archive.link, log_of(archive.link), f"before-{now():%Y%m%dT%H%M%S%f}.duckdb"
    old = archive.current()
    old_file = archive.runs / str(old and old.file)
    if link.is_file() and not link.is_symlink():
        if log.exists() or not (old_file.is_file() and filecmp.cmp(link, old_file, shallow=False)):
            # A copy, so that there is never a moment without a warehouse.
            (archive.work / "old").mkdir(exist_ok=True)
            archive.copy(link, copy := archive.work / "old" / WAREHOUSE)
            housekeeping.set_aside(archive, copy, name, "is not as any run left it", say)
            log.unlink(missing_ok=True)
    elif log.exists():
        # Otherwise the next DuckDB 1.x client would replay that edit into the new run.
        is_other_run = old is not None and old.run_id != record.run_id
        is_free = is_other_run and old_file.is_file() and not log_of(old_file).exists()
        move(log, log_of(old_file if is_free else archive.runs / name))
