"""The project's lock, clearing up after a killed run, and removing runs that are no longer kept."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RUN_FILE, RunRecord, now
from jointlife.warehouse.errors import StorageError
from jointlife.warehouse.files import log_of, move
from jointlife.warehouse.progress import Say
from jointlife.warehouse.stopping import if_stopped, remove_folder
from jointlife.warehouse.store import catalogue

INTERRUPTED = "its process ended before the run did"


@contextmanager
def locked(archive: Archive, say: Say) -> Iterator[None]:
    """One run at a time. The system frees the lock if its holder is killed."""
    archive.private.mkdir(exist_ok=True)
    lock = FileLock(archive.private / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        say("waiting for another run of this project")
        lock.acquire()
    try:
        with if_stopped(lambda: remove_folder(archive.work)):
            archive.inputs.mkdir(parents=True, exist_ok=True)
            _recover(archive)
            archive.work.mkdir()
            yield
    finally:
        remove_folder(archive.work)
        lock.release()


def recover_if_idle(archive: Archive) -> bool:
    """Whether no run is at work. A killed one is then cleared up, as by the next run."""
    archive.private.mkdir(exist_ok=True)
    with suppress(Timeout), FileLock(archive.private / "lock", timeout=0):
        if any(record.status == "running" for record in archive.records()):
            _recover(archive)
        return True
    return False


def _recover(archive: Archive) -> None:
    """Clears what a killed run left. If it had swapped the link, it is published."""
    for folder in (archive.work, *archive.private.glob(".jointlife-*")):
        remove_folder(folder)
    linked = archive.linked()
    for record in archive.records():
        is_current = archive.linked_run() == record.run_id
        if is_current and (record.file, record.status) != (linked, "published"):
            # However the link came to a held run, the history must show a release.
            record.released_at = record.released_at if record.status == "running" else now()
            record.status, record.published_at, record.file = "published", now(), linked
            archive.save(record)
        elif record.status == "running":
            record.status, record.reason = "failed", INTERRUPTED
            forget(archive, record)
    sweep(archive)


def sweep(archive: Archive) -> None:
    """Removes the runs' files, and the inputs, that no record needs any more."""
    records = archive.records()
    kept = {record.file for record in records} | {archive.linked()}
    known = {record.run_id for record in records}
    for name in archive.names():
        file = RUN_FILE.fullmatch(name.removesuffix(".wal"))
        if file and file[1] in known and file[0] not in kept:
            # Windows keeps a file that is open, and a later sweep takes it.
            with suppress(PermissionError):
                (archive.runs / name).unlink()
    # Nobody knows which inputs a run without a record needs.
    if not archive.unrecorded():
        needed = [record for record in records if record.file]
        needed += filter(None, [archive.unfinished_run()])
        archive.kept_inputs.sweep(needed, records)


def forget(archive: Archive, record: RunRecord) -> None:
    """The record stays, without its results and its report."""
    record.file = None
    archive.save(record)
    with suppress(PermissionError):
        archive.report_of(record).unlink(missing_ok=True)


def set_aside(archive: Archive, path: Path, name: str, why: str, say: Say) -> None:
    """Keeps a file that holds the user's own work, under a name that no sweep takes."""
    target = archive.runs / name
    if log_of(path).exists():
        move(log_of(path), log_of(target))
    move(path, target)
    say(f"{path.name} {why}, so it is kept as runs/{name}")


def _has_users_tables(archive: Archive, path: Path) -> bool:
    names = "SELECT table_name FROM information_schema.tables WHERE table_catalog <> 'temp'"
    try:
        with archive.snapshot(path, archive.private) as store:
            tables = set(store.query(names)["table_name"])
    except (StorageError, OSError):
        return False
    return bool(tables - {*catalogue.TABLES, *catalogue.VIEWS})


def retire(archive: Archive, record: RunRecord, say: Say) -> None:
    """For a run older than `history.keep_runs`."""
    path = archive.runs / str(record.file)
    if _has_users_tables(archive, path):
        with suppress(PermissionError):
            set_aside(archive, path, f"yours-{path.name}", "has tables of your own", say)
    forget(archive, record)
