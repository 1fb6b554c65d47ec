"""`run`."""

import sys
import time
from argparse import Namespace
from functools import partial

import dagster as dg

from jointlife import summary
from jointlife.cli import BAD_INPUT, DONE, FAILED, HELD
from jointlife.commands import EXAMPLE, has_project, project_folder
from jointlife.pipelines import config
from jointlife.pipelines.definitions import execute
from jointlife.pipelines.instance import open_instance
from jointlife.pipelines.opening import Caller
from jointlife.report import render
from jointlife.terminal import progress_bar
from jointlife.warehouse.archive.history import RECALIBRATION, REVALUATION
from jointlife.warehouse.errors import InputError, StorageError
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
    if run.record.status in ("published", "held") and not run.failures:
        return None
    for message in dict.fromkeys(run.bad_input + run.failures[:1]):
        print(f"error: {message}", file=sys.stderr)
    if run.record.status == "published":
        print(f"Run {run.record.run_id[:8]} is published all the same.", file=sys.stderr)
    elif run.previous:
        print(f"Run {run.previous.run_id[:8]} stays published.", file=sys.stderr)
    return BAD_INPUT if run.bad_input and not run.failures else FAILED


def run(arguments: Namespace) -> int:
    say, folder = partial(say_since, arguments.started), project_folder(arguments)
    if not (arguments.folder or arguments.project or has_project(folder)):
        from jointlife.example import write_example

        write_example(folder := EXAMPLE)
        say(f"no project here, so the example was written to {folder}")
    project = config.load(folder)
    caller = Caller(render, say, progress_bar if sys.stderr.isatty() else None)
    with open_instance(project.root) as instance:
        ended = executed(
            project, caller, REVALUATION if arguments.revalue else RECALIBRATION, instance
        )
    if (status := failure(ended)) is not None:
        return status
    assert ended.highlights is not None
    print(summary.describe(ended.record, ended.highlights, folder))
    return HELD if ended.record.status == "held" else DONE
