"""`run`."""

import sys
import time
from argparse import Namespace
from datetime import date
from functools import partial
from pathlib import Path

import dagster as dg

from jointlife import summary
from jointlife.cli import BAD_INPUT, DONE, FAILED, HELD
from jointlife.commands import EXAMPLE, has_project, project_folder
from jointlife.pipelines import backfill, config, outcomes
from jointlife.pipelines.definitions import execute
from jointlife.pipelines.instance import open_instance
from jointlife.pipelines.opening import Caller
from jointlife.report import render
from jointlife.terminal import progress_bar
from jointlife.warehouse.archive.history import RECALIBRATION, REVALUATION
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.progress import Say
from jointlife.warehouse.steps.run import Run


def say_since(started: float, text: str) -> None:
    print(f"{time.perf_counter() - started:6.1f} s  {text}", file=sys.stderr, flush=True)


def executed(
    project: config.Project, caller: Caller, job: str, instance: dg.DagsterInstance | None = None
) -> Run:
    """The run, however it ended. Whatever kept it from beginning is raised."""
    try:
        events = execute(project, caller, job, instance).all_events
        errors = (getattr(event.event_specific_data, "error", None) for event in events)
        problem = next((f"Dagster could not go on: {error}" for error in errors if error), None)
    # Each of the databases that Dagster can keep its events in raises types of its own.
    except Exception as error:
        problem = f"Dagster's event log cannot be written ({getattr(error, 'orig', error)})"
    if isinstance(run := caller.run, InputError):
        raise run
    if not isinstance(run, Run):
        raise StorageError(str(run or problem))
    if problem and not (run.bad_input or run.failures or run.record.status == "held"):
        run.failures.append(problem)
    return run


def failure(run: Run) -> int | None:
    """The exit status of a run that did not finish, once its errors are printed."""
    if run.record.status in ("published", "held", "trial") and not run.failures:
        return None
    for message in dict.fromkeys(run.bad_input + run.failures[:1]):
        print(f"error: {message}", file=sys.stderr)
    if run.record.status == "published":
        print(f"Run {run.record.run_id[:8]} is published all the same.", file=sys.stderr)
    elif current := run.archive.linked_run():
        print(f"Run {current[:8]} stays published.", file=sys.stderr)
    return BAD_INPUT if run.bad_input and not run.failures else FAILED


def _project(arguments: Namespace, folder: Path) -> config.Project:
    is_backfill = arguments.first or arguments.last
    if is_backfill and (arguments.date or arguments.set):
        raise InputError(
            "--from and --to publish each date between them; leave out --date and --set"
        )
    if arguments.date and config.sets_the_date(arguments.set):
        raise InputError("--date and --set both give the date; leave out one")
    try:
        config.load(folder)
    except InputError:
        if not arguments.set:
            outcomes.could_not_begin(folder.resolve(), arguments.date)
        raise
    if is_backfill:
        return config.load(folder)
    return config.for_a_run(folder, arguments.date, arguments.set)


def _valued(project: config.Project, job: str, say: Say) -> Run:
    caller = Caller(render, say, progress_bar if sys.stderr.isatty() else None)
    with open_instance(project.root) as instance:
        return executed(project, caller, job, instance)


def _described(run: Run, folder: Path) -> int:
    if (status := failure(run)) is not None:
        return status
    assert run.highlights is not None
    print(summary.describe(run.record, run.highlights, folder))
    return HELD if run.record.status == "held" else DONE


def _backfill(project: config.Project, dates: list[date], job: str, say: Say, folder: Path) -> int:
    """It stops at a date that is not published, as the next would have no date before it."""
    for day in dates:
        if backfill.is_done(dated := project.at(day), job):
            print(f"{day} is published already, from the same files and settings.", flush=True)
            continue
        say(f"valuing at {day}")
        ended = _valued(dated, job, say)
        if day == dates[-1]:
            return _described(ended, folder)
        if ended.record.status != "published" or ended.failures:
            status = _described(ended, folder)
            print(f"Stopped at {day}. The same command goes on from there.", file=sys.stderr)
            return status
        assert ended.highlights is not None
        print(summary.in_a_line(ended.record, ended.highlights), flush=True)
    return DONE


def run(arguments: Namespace) -> int:
    say, folder = partial(say_since, arguments.started), project_folder(arguments)
    if not (arguments.folder or arguments.project or has_project(folder)):
        from jointlife.example import write_example

        write_example(folder := EXAMPLE)
        say(f"no project here, so the example was written to {folder}")
    project, job = _project(arguments, folder), REVALUATION if arguments.revalue else RECALIBRATION
    if arguments.first or arguments.last:
        dates = backfill.dates_between(project, arguments.first, arguments.last)
        return _backfill(project, dates, job, say, folder)
    return _described(_valued(project, job, say), folder)
