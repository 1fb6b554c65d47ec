"""A project's folder of runs, for reading: their records, their files and their seals."""

import re
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path

import duckdb
from jointlife.warehouse.archive import seal, sealed_report
from jointlife.warehouse.archive.history import (
    RUN_FILE,
    RUN_ID,
    RunRecord,
    by_date,
    calendar_in_force,
)
from jointlife.warehouse.archive.kept_inputs import KeptInputs
from jointlife.warehouse.config.calendar import Calendar, nearest
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.files import copy_settled, install, log_of, sha256
from jointlife.warehouse.stopping import UNINTERRUPTED, scratch
from jointlife.warehouse.store.store import Store
from pydantic import ValidationError

WAREHOUSE = "warehouse.duckdb"


class Archive:
    def __init__(self, root: Path) -> None:
        self.root, self.runs, self.private = root, root / "runs", root / ".jointlife"
        self.link, self.inputs = root / WAREHOUSE, self.runs / "inputs"
        self.work = self.private / "work"  # the running run's; emptied before and after it
        self.draft, self.draft_report = self.work / "draft.duckdb", self.work / "report.html"
        self.unfinished = self.private / "unfinished.duckdb"  # for the next run of chosen steps
        self.kept_inputs = KeptInputs(self.inputs, self.private)

    def names(self) -> list[str]:
        return sorted(path.name for path in self.runs.iterdir()) if self.runs.is_dir() else []

    def records(self) -> list[RunRecord]:
        """Every run, oldest first."""
        records = []
        for name in (name for name in self.names() if re.fullmatch(rf"{RUN_ID}\.json", name)):
            try:
                records.append(RunRecord.model_validate_json((self.runs / name).read_bytes()))
            except ValidationError:
                raise StorageError(
                    f"runs/{name} is damaged; restore it, or move it away. That run's file and "
                    "inputs will stay"
                ) from None
        return sorted(records, key=lambda record: record.started_at)

    def history_with(self, record: RunRecord) -> list[RunRecord]:
        """Every run, with this one as it is about to be."""
        return [record if other.run_id == record.run_id else other for other in self.records()]

    def unfinished_run(self) -> RunRecord | None:
        """The run whose draft waits for the next run of chosen steps."""
        runs = [r for r in self.records() if r.status in ("partial", "failed") and r.seal]
        return runs[-1] if runs and self.unfinished.exists() else None

    def unrecorded(self) -> list[str]:
        """The runs' files whose records are gone."""
        known = {record.run_id for record in self.records()}
        matches = (RUN_FILE.fullmatch(name) for name in self.names())
        return [file[0] for file in matches if file and file[1] not in known]

    def save(self, record: RunRecord) -> None:
        with UNINTERRUPTED:
            draft = self.private / "record.json"
            draft.write_text(record.model_dump_json(indent=1), "utf-8")
            install(draft, self.runs / f"{record.run_id}.json")

    def linked(self) -> str | None:
        return self.link.readlink().name if self.link.is_symlink() else None

    def linked_run(self) -> str:
        return (self.linked() or "").split(".")[0]

    def current(self) -> RunRecord | None:
        """The published run. A copy of the folder may have made the link a plain file."""
        kept = [record for record in self.records() if record.file]
        if linked := self.linked():
            named = (record for record in kept if record.run_id == self.linked_run())
            return next((record.model_copy(update={"file": linked}) for record in named), None)
        if calendar := calendar_in_force(kept):
            return self.standing_at(date.max, calendar)
        published = [
            (record.published_at, i) for i, record in enumerate(kept) if record.published_at
        ]
        return kept[max(published)[1]] if published else None

    def standing_at(self, day: date, calendar: Calendar | None) -> RunRecord | None:
        """The published run of that date, or else of the last date before it that has one."""
        if calendar is None:
            return self.current()
        dated = by_date(self.records(), calendar)
        return next((dated[d] for d in reversed(dated) if d <= day and dated[d].file), None)

    def at_date(self, day: date) -> RunRecord:
        records = self.records()
        if day not in (dated := by_date(records, calendar_in_force(records))):
            others = f"the nearest is {nearest(dated, day)}" if dated else "none is"
            raise InputError(f"no run is published for {day}; {others}. `jointlife runs` lists all")
        return self.find(dated[day].run_id)

    def awaiting_release(self) -> RunRecord | None:
        """The latest held run, unless another has been published in its place since."""
        records = self.records()

        def is_superseded(held: RunRecord) -> bool:
            rivals = (
                r for r in records if not held.calendar or r.valuation_date == held.valuation_date
            )
            return any(r.published_at and r.published_at > held.started_at for r in rivals)

        waiting = (r for r in reversed(records) if r.status == "held" and r.file)
        return next((record for record in waiting if not is_superseded(record)), None)

    def lost_publication(self) -> str | None:
        """How it shows that there is a published run, though its file or its record is gone."""
        current = self.current()
        if current and not (self.runs / str(current.file)).is_file():
            return f"the published run's file, runs/{current.file}, is missing"
        if self.linked():
            return (
                None
                if current
                else f"the published run's record, runs/{self.linked_run()}.json, is missing"
            )
        if unrecorded := self.unrecorded():
            return f"runs/{unrecorded[0]} has no record, and may be the published run"
        if current is None and self.link.is_file():
            return f"{WAREHOUSE} is of no run that has a record here"
        return None

    def find(self, run_id: str | None) -> RunRecord:
        """The run whose id begins so, or else the published one; it must still have its file."""
        if run_id is None:
            if record := self.current():
                return record
            if self.linked() and (lost := self.lost_publication()):
                raise StorageError(f"{lost}; restore it, or run again")
            raise InputError(f"nothing is published in {self.root} yet; run `jointlife run` first")
        matches = [record for record in self.records() if record.run_id.startswith(run_id)]
        if len(matches) != 1:
            problem = "matches several runs" if matches else "is not a run of this project"
            raise InputError(f"'{run_id}' {problem}; `jointlife runs` lists them")
        if matches[0].file is None:
            why, status = "was removed by history.keep_runs", matches[0].status
            why = f"is {status}" if status in ("running", "failed", "partial") else why
            raise InputError(
                f"run {run_id} {why}, so it has no results; `jointlife runs` lists others"
            )
        current = self.current()
        return current if current and current.run_id == matches[0].run_id else matches[0]

    def file_of(self, record: RunRecord) -> Path:
        path = self.runs / str(record.file)
        if not path.is_file():
            raise StorageError(f"runs/{record.file} is missing; restore it, or run again")
        return path

    def report_of(self, record: RunRecord) -> Path:
        return self.runs / f"{record.run_id}.html"

    def _log_of(self, path: Path) -> Path | None:
        """A DuckDB 1.x client keeps its log beside the link that it opened, and not the file."""
        logs = [log_of(path), *[log_of(self.link)] * (path.name == self.linked())]
        return next((log for log in logs if log.is_file()), None)

    def copy(self, path: Path, target: Path) -> None:
        """With a client's log, so that the copy shows what the next client would see."""
        copy_settled(path, target)
        if log := self._log_of(path):
            copy_settled(log, log_of(target))

    def copy_sealed(self, record: RunRecord, path: Path, target: Path) -> None:
        """A copy of a run's file to build on. It is the copy whose seal is checked."""
        self.copy(path, target)
        try:
            with closing(Store.for_reading(target)) as store:
                require_sealed(store, record)
        except duckdb.Error as error:
            raise StorageError(
                f"run {record.run_id[:8]} cannot be used: its file cannot be opened ({error}). "
                "Restore it from a backup, or run again from the inputs"
            ) from None

    @contextmanager
    def snapshot(
        self, path: Path, place: Path | None = None, other_files: bool = False
    ) -> Iterator[Store]:
        """A private copy of a run's file, which needs no lock on the original."""
        with scratch(place) as folder:
            self.copy(path, folder / WAREHOUSE)
            try:
                store = Store.for_reading(folder / WAREHOUSE, other_files)
            except duckdb.Error as error:
                shown = path.relative_to(self.root)
                raise StorageError(f"{shown} cannot be opened ({error}); run again") from None
            with closing(store):
                yield store

    @contextmanager
    def opened(self, record: RunRecord, other_files: bool = False) -> Iterator[Store]:
        """A run's file for reading, even while another process holds it for writing."""
        try:
            store = Store.for_reading(self.file_of(record), other_files)
        except duckdb.Error:
            with self.snapshot(self.file_of(record), other_files=other_files) as store:
                yield store
        else:
            with closing(store):
                yield store

    def faults(self, record: RunRecord) -> list[str]:
        """All that is not as the run left it: its results, its kept inputs and its report."""
        faults, copies = self.kept_inputs.faults(record), [self.runs / str(record.file)]
        current = self.current()
        if current and current.run_id == record.run_id and self.link.exists():
            is_same = copies[0].exists() and self.link.samefile(copies[0])
            copies += [self.link] * (not is_same)
            if record.status == "held":
                faults.append(f"{WAREHOUSE} points at this run, which was held and never released")
        pages: list[bytes] = []
        for path in copies:
            shown = path.relative_to(self.root).as_posix()
            try:
                with self.snapshot(path) as store:
                    if why := seal.broken(store, record):
                        faults.append(f"{shown}: {why}")
                    else:
                        pages = sealed_report.versions(store, record)
            except (StorageError, FileNotFoundError) as error:
                faults.append(str(error) if path.exists() else f"{shown} is missing")
        return faults + self._report_faults(record, pages)

    def _report_faults(self, record: RunRecord, sealed: list[bytes]) -> list[str]:
        """Where no page is sealed, as in formats 1 and 2, there is only the record's hash."""
        report = self.report_of(record)
        name = f"runs/{report.name}, its report,"
        if not report.is_file():
            return [f"{name} is missing; `jointlife report` writes it again"] if sealed else []
        if sealed:
            is_whole = report.read_bytes() in sealed
        else:
            is_whole = record.report_sha256 in (None, sha256(report))
        return [] if is_whole else [f"{name} is altered"]


def require_sealed(store: Store, record: RunRecord, only: Collection[str] | None = None) -> None:
    """Before anything is built on a run, or it is released."""
    if why := seal.broken(store, record, only):
        raise StorageError(
            f"run {record.run_id[:8]} cannot be used: {why}. Restore its files from a backup, or "
            "run again from the inputs"
        )
