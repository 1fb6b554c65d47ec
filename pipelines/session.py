"""Opens a run under the project's lock, and leaves a true record of how it ended."""

import json
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import duckdb
from jointlife.assets.node import CHOSEN_STEPS, RECALIBRATION, REVALUATION
from jointlife.pipelines import cluster, config
from jointlife.pipelines.config import Project
from jointlife.warehouse.archive import seal
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord, now
from jointlife.warehouse.archive.publisher import INTERRUPTED, Publisher, draft_of
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import move
from jointlife.warehouse.progress import Progress
from jointlife.warehouse.steps.run import Renderer, Run
from jointlife.warehouse.stopping import if_stopped
from jointlife.warehouse.store.store import Store

STOPPED = "it was stopped with Ctrl-C"


@dataclass
class Session:
    """What the caller lends a run, and where it finds the run afterwards."""

    root: Path
    render: Renderer
    say: Callable[[str], None] | None = None
    project: Project | None = None  # instead of the folder's configuration
    recorded_files: Callable[[str], list[File]] | None = None
    base: tuple[Archive, RunRecord] | None = None  # instead of the published run
    progress: Progress | None = None
    load_renderer: Callable[[], object] = lambda: None  # called early, when a core is free
    run: Run | None = None


def killed_runs(run: Run) -> list[str]:
    return [own.run_id for own in run.archive.records() if own.reason in (INTERRUPTED, STOPPED)]


def _libraries() -> str:
    names = ("numpy", "scipy", "polars", "duckdb", "dagster", "pandera")
    versions = [f"{name} {metadata.version(name)}" for name in names]
    return ", ".join([f"Python {platform.python_version()}", *versions])


def _first_draft(session: Session, archive: Archive, job: str, draft: Path) -> Store:
    """A full run starts empty, a revaluation from what is published, and chosen steps from
    whatever was computed last."""
    if session.base:
        other, record = session.base
        return draft_of(other, record, other.file_of(record), draft)
    if job == RECALIBRATION:
        return Store.for_writing(draft)
    unfinished = [r for r in archive.records() if r.status in ("partial", "failed") and r.seal]
    if job == CHOSEN_STEPS and unfinished and archive.unfinished.exists():
        return draft_of(archive, unfinished[-1], archive.unfinished, draft)
    if current := archive.current():
        return draft_of(archive, current, archive.file_of(current), draft)
    if job == REVALUATION:
        why = archive.lost_publication() or "nothing is published"
        raise InputError(
            f"a revaluation needs a published calibration, but {why}; run `jointlife run` first"
        )
    return Store.for_writing(draft)


def _end_early(archive: Archive, record: RunRecord, reason: str) -> None:
    if record.status == "running" and archive.linked_run() != record.run_id:
        record.status, record.reason, record.finished_at = "failed", reason, now()
        record.file = record.seal = None
        with suppress(OSError):
            archive.save(record)


def _close_unfinished(run: Run) -> None:
    """Keep the draft for a later run of chosen steps, unless storage itself has failed."""
    record, archive = run.record, run.archive
    if record.file and archive.find(record.run_id).status == "held":
        return  # it is whole, and only the link could not be swapped
    problems = run.bad_input + run.failures
    record.status, record.reason = "failed" if problems else "partial", "\n".join(problems) or None
    record.finished_at, record.file, record.seal = now(), None, None
    with suppress(duckdb.Error, OSError):
        record.inputs = run.store.read("input_files").to_dicts()
        if not run.failures:
            sealed = seal.seal(run.store, record)
            run.store.close()
            move(run.draft, archive.unfinished)
            record.seal = sealed
    with suppress(OSError):
        run.publisher.forget(record)


@contextmanager
def open_run(session: Session, run_id: str, job: str, log: Callable[[str], None]) -> Iterator[Run]:
    archive, say = Archive(session.root), session.say or log
    with ExitStack() as stack:
        stack.enter_context(Publisher(archive, say).locked())
        record = RunRecord(
            run_id=run_id, started_at=now(), job=job, version=metadata.version("jointlife")
        )
        stack.enter_context(if_stopped(lambda: _end_early(archive, record, STOPPED)))
        try:
            project, previous = session.project or config.load(session.root), archive.current()
            record.configuration, record.valuation_date = project.text, project.today
            record.libraries, record.reused_calibration = _libraries(), job != RECALIBRATION
            record.seeds = json.dumps({"fit.copula.seed": project.settings.fit.copula.seed})
            record.follows = previous.seal if previous else None
            archive.save(record)
            store = _first_draft(session, archive, job, draft := archive.work / "draft.duckdb")
            stack.callback(store.close)
            spreads = stack.enter_context(cluster.spreading(project.settings.compute, archive.work))
        except Exception as error:
            _end_early(archive, record, str(error))
            raise
        session.run = run = Run(
            project.settings,
            project.today,
            record,
            archive,
            store,
            draft,
            previous if previous and (archive.runs / str(previous.file)).exists() else None,
            session.render,
            *spreads,
            say,
            session.recorded_files,
            session.progress,
        )
        stack.enter_context(run.resources)
        try:
            yield run
        finally:
            if record.status == "running" and archive.linked_run() != run_id:
                _close_unfinished(run)
