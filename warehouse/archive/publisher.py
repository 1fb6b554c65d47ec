"""Changes to the folder of runs: locking, publishing, restoring, retention and recovery.

A run builds its file in `.jointlife/work`, seals and closes it, moves it to `runs/` and swaps the
`warehouse.duckdb` link. No step opens or replaces a file that an analyst may have open.
"""

import filecmp
import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout
from jointlife.warehouse.archive import seal
from jointlife.warehouse.archive.archive import RUN_FILE, WAREHOUSE, Archive, require_sealed
from jointlife.warehouse.archive.history import RunRecord, now, write_history
from jointlife.warehouse.errors import StorageError
from jointlife.warehouse.files import flush, install, log_of, move, sha256
from jointlife.warehouse.stopping import UNINTERRUPTED, if_stopped, remove_folder
from jointlife.warehouse.store import catalogue
from jointlife.warehouse.store.store import Store

INTERRUPTED = "its process ended before the run did"


def _has_users_tables(archive: Archive, path: Path) -> bool:
    names = "SELECT table_name FROM information_schema.tables WHERE table_catalog <> 'temp'"
    try:
        with archive.snapshot(path, archive.private) as store:
            return bool(
                set(store.query(names)["table_name"]) - {*catalogue.TABLES, *catalogue.VIEWS}
            )
    except (StorageError, OSError):
        return False


@dataclass(frozen=True)
class Publisher:
    archive: Archive
    say: Callable[[str], None]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """One run at a time. The system frees the lock if its holder is killed."""
        archive = self.archive
        archive.private.mkdir(exist_ok=True)
        lock = FileLock(archive.private / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            self.say("waiting for another run of this project")
            lock.acquire()
        try:
            with if_stopped(lambda: remove_folder(archive.work)):
                archive.inputs.mkdir(parents=True, exist_ok=True)
                self._recover()
                archive.work.mkdir()
                yield
        finally:
            remove_folder(archive.work)
            lock.release()

    def _recover(self) -> None:
        """Clear what a killed run left. If it had swapped the link, it is published."""
        archive = self.archive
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
                self.forget(record)
        self._sweep()

    def _sweep(self) -> None:
        archive, records = self.archive, self.archive.records()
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
            unfinished = [
                record
                for record in records
                if record.status in ("partial", "failed") and record.seal
            ]
            needed += unfinished[-1:] if archive.unfinished.exists() else []
            archive.kept_inputs.sweep(needed, records)

    def forget(self, record: RunRecord) -> None:
        record.file = None
        self.archive.save(record)
        with suppress(PermissionError):
            self.archive.report_of(record).unlink(missing_ok=True)

    def _set_aside(self, path: Path, name: str, why: str) -> None:
        target = self.archive.runs / name
        if log_of(path).exists():
            move(log_of(path), log_of(target))
        move(path, target)
        self.say(f"{path.name} {why}, so it is kept as runs/{name}")

    def _retire(self, record: RunRecord) -> None:
        path = self.archive.runs / str(record.file)
        if _has_users_tables(self.archive, path):
            with suppress(PermissionError):
                self._set_aside(path, f"yours-{path.name}", "has tables of your own")
        self.forget(record)

    def _history(self, record: RunRecord) -> list[RunRecord]:
        return [record if own.run_id == record.run_id else own for own in self.archive.records()]

    def keep_report(self, record: RunRecord, draft: Path) -> None:
        record.report_sha256 = sha256(draft)
        install(draft, self.archive.report_of(record))

    def finish(
        self, record: RunRecord, store: Store, draft: Path, report: Path, keep: int | None
    ) -> None:
        """Seal a complete draft, and keep it as the run's file: held if it has a reason."""
        archive, name = self.archive, f"{record.run_id}.duckdb"
        record.finished_at, record.seal = now(), seal.seal(store, record)
        status = "held" if record.reason else "published"
        final = record.model_copy(update={"status": status, "file": name})
        current = archive.current() if record.reason else final
        current_id = current.run_id if current else None
        history = self._history(final)
        kept = [other for other in history if other.file]
        stale = {other.run_id for other in kept[: -keep if keep else 0]} - {current_id}
        shown = [r.model_copy(update={"file": None}) if r.run_id in stale else r for r in history]
        write_history(store, shown, current_id)
        seal.seal_history(store)
        store.execute("CHECKPOINT")
        store.close()
        archive.kept_inputs.flush(record)
        flush(draft)
        with UNINTERRUPTED:
            self.keep_report(record, report)
            record.file, final.report_sha256 = name, record.report_sha256
            archive.save(record)
            self._install(draft, final, publish=not record.reason)
            record.status = final.status
            archive.unfinished.unlink(missing_ok=True)
        for other in (other for other in history if other.run_id in stale):
            self._retire(other)
        self._sweep()

    def _clear_the_way(self, record: RunRecord) -> None:
        """What a client left at the link's place belongs to the run that was there."""
        archive, link, stamp = self.archive, self.archive.link, f"{now():%Y%m%dT%H%M%S%f}"
        old = archive.current()
        own = archive.runs / str(old and old.file)
        if link.is_file() and not link.is_symlink():
            if log_of(link).exists() or not (
                own.is_file() and filecmp.cmp(link, own, shallow=False)
            ):
                # A copy, so that there is never a moment without a warehouse.
                archive.copy(link, copy := archive.work / "old" / WAREHOUSE)
                self._set_aside(copy, f"before-{stamp}.duckdb", "is not as any run left it")
                log_of(link).unlink(missing_ok=True)
        elif log_of(link).exists():
            # Otherwise the next DuckDB 1.x client would replay that edit into the new run.
            is_free = (
                own.is_file() and not log_of(own).exists() and old and old.run_id != record.run_id
            )
            move(
                log_of(link),
                log_of(own) if is_free else archive.runs / f"before-{stamp}.duckdb.wal",
            )

    def _install(self, draft: Path, record: RunRecord, publish: bool) -> None:
        archive = self.archive
        install(draft, target := archive.runs / str(record.file))
        if publish:
            pointer = archive.work / WAREHOUSE
            (archive.work / "old").mkdir(exist_ok=True)
            try:
                pointer.symlink_to(target.relative_to(archive.root))
            except (OSError, NotImplementedError):
                shutil.copyfile(target, pointer)
                flush(pointer)
            try:
                self._clear_the_way(record)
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

    def release(self, run_id: str, render: Callable[[Store, RunRecord], str]) -> RunRecord:
        """Publish a held or an older run, with the history brought up to date in a new copy."""
        archive = self.archive
        record, draft = archive.find(run_id), archive.work / "draft.duckdb"
        if faults := archive.kept_inputs.faults(record):
            raise StorageError(
                f"run {record.run_id[:8]} cannot be released: {faults[0]}; restore it"
            )
        with closing(draft_of(archive, record, archive.file_of(record), draft)) as store:
            record.status, record.released_at = "published", now()
            record.file = f"{record.run_id}.{record.released_at:%Y%m%dT%H%M%S%f}.duckdb"
            write_history(store, self._history(record), record.run_id)
            if record.seal:
                seal.seal_history(store)
            (report := archive.work / "report.html").write_text(render(store, record), "utf-8")
        with UNINTERRUPTED:
            # Without its report's hash, the record is true of either report.
            archive.save(archive.find(run_id).model_copy(update={"report_sha256": None}))
            self._install(draft, record, publish=True)
            self.keep_report(record, report)
            archive.save(record)
            archive.unfinished.unlink(missing_ok=True)
        self._sweep()
        return record


def draft_of(archive: Archive, record: RunRecord, source: Path, draft: Path) -> Store:
    """A copy of a run's file to write on. It is the copy whose seal is checked."""
    archive.copy(source, draft)
    try:
        with closing(Store.for_reading(draft)) as store:
            require_sealed(store, record)
        return Store.for_writing(draft)
    except duckdb.Error as error:
        raise StorageError(
            f"run {record.run_id[:8]} cannot be used: its file cannot be opened ({error}). Restore "
            "it from a backup, or run again from the inputs"
        ) from None
