"""Publishes a run, or releases a held or an older one.

A run builds its file in `.jointlife/work`, seals and closes it, moves it to `runs/` and swaps the
`warehouse.duckdb` link. No step opens or replaces a file that an analyst may have open. With a
calendar the link stays with the latest date, whose file gets the new history in a new copy.
"""

import filecmp
import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import duckdb
from jointlife.warehouse.archive import housekeeping, seal, sealed_report
from jointlife.warehouse.archive.archive import WAREHOUSE, Archive
from jointlife.warehouse.archive.dated_history import write_histories
from jointlife.warehouse.archive.history import RunRecord, by_date, calendar_in_force, now
from jointlife.warehouse.errors import InputError, StorageError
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


def _shown_after(archive: Archive, record: RunRecord) -> RunRecord | None:
    """The run that `warehouse.duckdb` should show once this one has its status."""
    if record.status != "published":
        return archive.current()
    history = archive.history_with(record)
    calendar = calendar_in_force(history)
    standing = [other for other in by_date(history, calendar).values() if other.file]
    return standing[-1] if calendar and record in standing else record


def _too_old(history: list[RunRecord], keep: int | None, shown: RunRecord | None) -> set[str]:
    """Trials are counted apart, so that they never push a valuation out."""
    calendar = calendar_in_force(history)
    spared = [*(by_date(history, calendar).values() if calendar else ()), *filter(None, [shown])]
    too_old = set[str]()
    for is_trial in (False, True):
        kept = [other for other in history if other.file and bool(other.trial) == is_trial]
        too_old |= {other.run_id for other in kept[: -keep if keep else 0]}
    return too_old - {other.run_id for other in spared}


def finish(archive: Archive, record: RunRecord, store: Store, keep: int | None, say: Say) -> None:
    """Keeps a sealed draft as the run's file: published, held, or a trial."""
    name = f"{record.run_id}.duckdb"
    final = record.model_copy(update={"status": record.outcome(record.reason), "file": name})
    shown, history = _shown_after(archive, final), archive.history_with(final)
    too_old = _too_old(history, keep, shown)
    kept = [r.model_copy(update={"file": None}) if r.run_id in too_old else r for r in history]
    write_histories(archive, store, final, kept, shown.run_id if shown else None, say)
    seal.seal_history(store)
    store.execute("CHECKPOINT")
    store.close()
    archive.kept_inputs.flush(record)
    flush(archive.draft)
    with UNINTERRUPTED:
        keep_report(archive, record)
        record.file, final.report_sha256 = name, record.report_sha256
        archive.save(record)
        _install(archive, final, shown is final, say)
        record.status = final.status
        if not record.trial:
            archive.unfinished.unlink(missing_ok=True)
    for other in (other for other in history if other.run_id in too_old):
        housekeeping.retire(archive, other, say)
    _tell_the_latest(archive, final, shown, say)
    housekeeping.sweep(archive)


@contextmanager
def _in_a_new_copy(archive: Archive, record: RunRecord, shown: str, say: Say) -> Iterator[Store]:
    """The run's file as the draft, with the history brought up to date."""
    archive.copy_sealed(record, archive.file_of(record), archive.draft)
    # A migration would change sealed tables, so a sealed run stays in its own format.
    with closing(Store.for_writing(archive.draft, migrate=not record.seal)) as store:
        record.file = f"{record.run_id}.{now():%Y%m%dT%H%M%S%f}.duckdb"
        write_histories(archive, store, record, archive.history_with(record), shown, say)
        if record.seal:
            seal.seal_history(store)
        yield store


def _tell_the_latest(
    archive: Archive, record: RunRecord, latest: RunRecord | None, say: Say
) -> None:
    """After an earlier date is published, the latest date's history must show it."""
    if record.status != "published" or latest is None or latest is record:
        return
    try:
        with _in_a_new_copy(archive, latest, latest.run_id, say):
            pass
        with UNINTERRUPTED:
            install(archive.draft, archive.runs / str(latest.file))
            _swap_link(archive, latest, say)
            archive.save(latest)
    except (StorageError, OSError, duckdb.Error) as error:
        say(f"warning: {WAREHOUSE} lacks this run's history until the next is published: {error}")


def release(archive: Archive, run_id: str, render: Renderer, say: Say) -> RunRecord:
    """Publishes a held or an older run, as its date's."""
    with housekeeping.locked(archive, say):
        record = archive.find(run_id)
        if record.trial:
            raise InputError(
                f"run {record.run_id[:8]} is a trial, which is never published; put "
                f"{', '.join(record.trial)} in jointlife.toml, and run again"
            )
        if faults := archive.kept_inputs.faults(record):
            raise StorageError(
                f"run {record.run_id[:8]} cannot be released: {faults[0]}; restore it"
            )
        record.status, record.released_at, record.published_at = "published", now(), None
        shown = _shown_after(archive, record) or record
        with _in_a_new_copy(archive, record, shown.run_id, say) as store:
            draft_report(archive, record, store, render)
        with UNINTERRUPTED:
            # Without its report's hash, the record is true of either report.
            archive.save(archive.find(run_id).model_copy(update={"report_sha256": None}))
            _install(archive, record, shown is record, say)
            keep_report(archive, record)
            archive.save(record)
            archive.unfinished.unlink(missing_ok=True)
        _tell_the_latest(archive, record, shown, say)
        housekeeping.sweep(archive)
    return record


def _install(archive: Archive, record: RunRecord, is_shown: bool, say: Say) -> None:
    install(archive.draft, archive.runs / str(record.file))
    try:
        if is_shown:
            _swap_link(archive, record, say)
    except PermissionError:
        record.status = "held"
        archive.save(record)
        raise StorageError(
            f"{WAREHOUSE} is open in another program, and cannot be replaced; close it, "
            f"then run `jointlife publish {record.run_id[:8]}`"
        ) from None
    if record.status == "published":
        record.published_at = now()
    archive.save(record)


def _swap_link(archive: Archive, record: RunRecord, say: Say) -> None:
    pointer, target = archive.work / WAREHOUSE, archive.runs / str(record.file)
    try:
        pointer.symlink_to(target.relative_to(archive.root))
    except (OSError, NotImplementedError):
        shutil.copyfile(target, pointer)
        flush(pointer)
    _clear_the_way(archive, record, say)
    move(pointer, archive.link)
    flush(archive.root)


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
