"""Tells of each outcome: a line in the daemon's log, and an alert.

An error's own words may quote a member's row, so a message names only dates, files and checks.
"""

import shlex
import sys
from datetime import date, datetime
from pathlib import Path

from jointlife.pipelines import alerts, config
from jointlife.pipelines.launched import Launch
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.config.parsing import CONFIG
from jointlife.warehouse.steps.run import Run

_UNCHANGED = "The published results are unchanged."
# Their findings are of the whole book.
_QUOTABLE = ("reserve_change", "parameter_drift")


def _command(root: Path, words: str, day: date | None = None) -> str:
    """A date matters only to a project with a calendar."""
    dated = day and (settings := config.standing(root)) and settings.calendar
    option = f" --date {day}" if dated else ""
    return f"jointlife {words}{option} --project {shlex.quote(str(root))}"


def _valuation(day: date | None) -> str:
    return f"the valuation at {day}" if day else "a valuation"


def _tell(root: Path, outcome: str, headline: str, *sentences: str, logs: bool = True) -> None:
    title, body = f"{root.name}: {headline}", " ".join(sentences)
    if logs:
        print(f"{datetime.now():%Y-%m-%d %H:%M:%S} {title}. {body}", file=sys.stderr, flush=True)
    alerts.send(root, outcome, title, f"{headline[0].upper()}{headline[1:]}. {body}")


def published(root: Path, record: RunRecord, logs: bool = True) -> None:
    totals = ", ".join(
        f"{entry['reserve']:,.0f} under {entry['model']}"
        for entry in record.totals
        if entry["reserve"] is not None
    )
    figures = f"Run {record.run_id[:8]}" + (f" gives {totals}." if totals else " has no reserves.")
    headline = f"{_valuation(record.valuation_date)} is published"
    _tell(root, "published", headline, figures, logs=logs)


def _held(root: Path, record: RunRecord, logs: bool) -> None:
    reasons = (line.partition(": ") for line in (record.reason or "").splitlines())
    checks = "; ".join(f"{name} ({why})" if name in _QUOTABLE else name for name, _, why in reasons)
    run = record.run_id[:8]
    _tell(
        root,
        "held",
        f"{_valuation(record.valuation_date)} is held",
        f"Run {run} did not pass {checks}.",
        _UNCHANGED,
        f"Read runs/{record.run_id}.html. If it is right, release it:",
        _command(root, f"publish {run}"),
        logs=logs,
    )


def _faulty_files(run: Run | Exception) -> list[str]:
    """Those that an error begins with, among the files that the settings name."""
    if not isinstance(run, Run):
        return [CONFIG] * (CONFIG in str(run))
    names = [CONFIG, *(source.path for source in run.settings.sources().values())]
    names += [entry["file"] for entry in run.record.inputs]
    lines = [line.strip() for error in run.bad_input for line in error.splitlines()]
    leading = [name for name in names if any(line.startswith(name) for line in lines)]
    named = leading or [name for name in names if any(name in line for line in lines)]
    return list(dict.fromkeys(named))


def _failed(root: Path, run_id: str, day: date | None, files: list[str], logs: bool) -> None:
    remedy = (
        f"The fault is in {', '.join(files)}. This names it: {_command(root, 'check', day)}."
        if files
        else f"This gives its error: {_command(root, 'runs --format csv')}."
    )
    _tell(
        root,
        "failed",
        f"{_valuation(day)} failed",
        f"Run {run_id[:8]} did not finish.",
        _UNCHANGED,
        remedy,
        f"Mend it, and then: {_command(root, 'run', day)}",
        logs=logs,
    )


def could_not_begin(root: Path, day: date | None) -> None:
    """From the command line, which has printed why."""
    remedy = f"The fault is in {CONFIG}. This names it: {_command(root, 'check')}"
    _tell(root, "failed", f"{_valuation(day)} failed", _UNCHANGED, remedy, logs=False)


def killed(root: Path, run_id: str, day: date | None) -> None:
    _tell(
        root,
        "failed",
        f"{_valuation(day)} failed",
        f"The process of run {run_id[:8]} ended before the run did.",
        _UNCHANGED,
        "The daemon takes up its own runs again, once. If no later run is published, see that the",
        f"machine has enough memory, and then: {_command(root, 'run', day)}",
    )


def stuck(root: Path, day: date | None, file: str, is_missing: bool) -> None:
    fault = f"{file} is missing." if is_missing else f"{file} cannot be used."
    remedy = "Put it in place." if is_missing else f"This says why: {_command(root, 'check', day)}."
    headline = f"the sensor is stuck, and {_valuation(day)} waits"
    _tell(root, "failed", headline, fault, remedy, "The sensor will then go on by itself.")


def announce(root: Path, launch: Launch, run: Run | Exception, is_unattended: bool) -> None:
    """A trial has somebody waiting for it, and chosen steps that end well have no outcome."""
    if launch.trial:
        return
    if not isinstance(run, Run):
        _failed(root, launch.run_id, launch.day, _faulty_files(run), is_unattended)
    elif run.record.status == "failed":
        _failed(root, launch.run_id, run.today, _faulty_files(run), is_unattended)
    elif run.record.status == "held":
        _held(root, run.record, is_unattended)
    elif run.record.status == "published":
        published(root, run.record, is_unattended)
