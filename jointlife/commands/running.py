"""`run`."""

import sys
import time
from argparse import Namespace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from jointlife.assets.node import RECALIBRATION, REVALUATION
from jointlife.cli import BAD_INPUT, DONE, FAILED, HELD
from jointlife.commands import EXAMPLE, has_project, project_folder
from jointlife.pipelines.follower import Follower, follower_of
from jointlife.warehouse.errors import InputError, StorageError

if TYPE_CHECKING:
    from jointlife.pipelines.session import Session
    from jointlife.warehouse.steps.run import Run


def say_since(started: float, text: str) -> None:
    print(f"{time.perf_counter() - started:6.1f} s  {text}", file=sys.stderr, flush=True)


def performed(session: "Session", job: str, follower: Follower | None = None) -> "Run":
    import duckdb

    from jointlife.pipelines.direct import perform

    if follower:
        follower.await_instance()
    try:
        return perform(session, job, follower)
    except duckdb.Error as error:
        raise StorageError(str(error)) from None


def failure(run: "Run") -> int | None:
    """The exit status of a run that did not finish, once its errors are printed."""
    if run.record.status in ("published", "held") and not run.failures:
        return None
    for message in dict.fromkeys(run.bad_input + run.failures[:1]):
        print(f"error: {message}", file=sys.stderr)
    if run.record.status == "published":
        print(f"Run {run.record.run_id[:8]} is published all the same.", file=sys.stderr)
    elif run.previous:
        print(f"Run {run.previous.run_id[:8]} stays published.", file=sys.stderr)
    return BAD_INPUT if run.bad_input and not run.failures else FAILED


def _run(folder: Path, job: str, follower: Follower, started: float) -> int:
    """The libraries load here, while the follower loads Dagster."""
    from jointlife import summary
    from jointlife.pipelines import config
    from jointlife.pipelines.session import Session
    from jointlife.report import render
    from jointlife.terminal import progress_bar

    root, progress = config.load(folder).root, progress_bar if sys.stderr.isatty() else None
    session = Session(root, render, partial(say_since, started), progress=progress)
    session.load_renderer = partial(import_module, "jointlife.report.plots")
    run = performed(session, job, follower)
    if (status := failure(run)) is None:
        assert run.highlights is not None
        print(summary.describe(run.record, run.highlights, folder), flush=True)
        status = HELD if run.record.status == "held" else DONE
    if error := follower.finish():
        print(f"warning: the UI will not show all of this run: {error}", file=sys.stderr)
    return status


def run(arguments: Namespace) -> int:
    started, folder = time.perf_counter(), project_folder(arguments)
    if not (arguments.folder or arguments.project or has_project(folder)):
        from jointlife.example import write_example

        write_example(folder := EXAMPLE)
        say_since(started, f"no project here, so the example was written to {folder}")
    if not has_project(folder):
        raise InputError(
            f"there is no jointlife.toml in {folder}; create one with `jointlife init {folder}`"
        )
    with follower_of(folder.resolve()) as follower:
        return _run(folder, REVALUATION if arguments.revalue else RECALIBRATION, follower, started)
