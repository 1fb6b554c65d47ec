"""Opens a run under the project's lock, and leaves a true record of how it ended."""

import json
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from importlib import metadata
from pathlib import Path

from jointlife.pipelines import cluster, config
from jointlife.pipelines.launched import Launch
from jointlife.pipelines.project_assets import STEPS
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RECALIBRATION, RunRecord, now
from jointlife.warehouse.archive.housekeeping import locked
from jointlife.warehouse.archive.publisher import Renderer
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.progress import Progress, Say
from jointlife.warehouse.steps import drafts
from jointlife.warehouse.steps.run import Run
from jointlife.warehouse.stopping import if_stopped

STOPPED = "it was stopped with Ctrl-C"


@dataclass
class Caller:
    """What a command or a deployment lends to a run, and where it finds the run afterwards."""

    render: Renderer
    say: Say | None = None  # instead of Dagster's log
    progress: Progress | None = None
    project: config.Project | None = None  # instead of what the launchpad asks for
    # To repeat a run: its kept files, and the run whose fits it kept.
    recorded_files: Callable[[str], list[File]] | None = None
    base: tuple[Archive, RunRecord] | None = None
    run: Run | Exception | None = None  # or why it could not be opened


def _libraries() -> str:
    names = ("numpy", "scipy", "polars", "duckdb", "dagster", "pandera")
    versions = [f"{name} {metadata.version(name)}" for name in names]
    return ", ".join([f"Python {platform.python_version()}", *versions])


def has_ended(root: Path, run_id: str) -> bool:
    """Whether the run has its file in the archive."""
    return (Archive(root).runs / f"{run_id}.duckdb").exists()


def _end_early(archive: Archive, record: RunRecord, reason: str) -> None:
    if record.status == "running" and archive.linked_run() != record.run_id:
        record.status, record.reason, record.finished_at = "failed", reason, now()
        record.file = record.seal = None
        with suppress(OSError):
            archive.save(record)


def _compared_with(archive: Archive, project: config.Project) -> RunRecord | None:
    """The date before's run; but a trial is set beside its own date's, where there is one."""
    last_day = project.today if project.trial else project.today - timedelta(1)
    previous = archive.standing_at(last_day, project.settings.calendar)
    is_there = previous and (archive.runs / str(previous.file)).exists()
    return previous if is_there or project.settings.calendar else None


@contextmanager
def open_run(root: Path, caller: Caller, launch: Launch, say: Say) -> Iterator[Run]:
    archive, run_id = Archive(root), launch.run_id
    with ExitStack() as stack:
        stack.enter_context(locked(archive, say))
        # An executor with a process for each step opens the same run once in each.
        so_far = next((record for record in archive.records() if record.run_id == run_id), None)
        if so_far:
            store = stack.enter_context(closing(drafts.resume(archive, so_far)))
        record = RunRecord(
            run_id=run_id,
            started_at=so_far.started_at if so_far else now(),
            job=launch.job,
            valuation_date=launch.day,
            trial=launch.trial,
            version=metadata.version("jointlife"),
        )
        stack.enter_context(if_stopped(lambda: _end_early(archive, record, STOPPED)))
        try:
            if launch.refusal:
                raise InputError(launch.refusal)
            project = caller.project or config.for_a_run(root, launch.day, launch.trial)
            config.remember(project)
            current, previous = archive.current(), _compared_with(archive, project)
            record.configuration, record.valuation_date = project.text, project.today
            record.libraries, record.reused_calibration = _libraries(), launch.job != RECALIBRATION
            record.seeds = json.dumps({"fit.copula.seed": project.settings.fit.copula.seed})
            record.calendar = project.settings.calendar
            record.follows = current.seal if current else None
            record.compared_with = previous.run_id if previous else None
            archive.save(record)
            if not so_far:
                store = drafts.first_draft(archive, record, launch.continues, caller.base)
                stack.callback(store.close)
            spreads = stack.enter_context(cluster.spreading(project.settings.compute, archive.work))
        except Exception as error:
            _end_early(archive, record, str(error))
            raise
        run = Run(
            project.settings,
            project.today,
            record,
            archive,
            store,
            previous,
            STEPS,
            caller.render,
            *spreads,
            say,
            caller.recorded_files,
            caller.progress,
            bad_input=[so_far.reason] if so_far and so_far.reason else [],
        )
        stack.enter_context(run.resources)
        try:
            yield run
        finally:
            if record.status == "running" and archive.linked_run() != run_id:
                drafts.keep_unfinished(run)
