"""Which date's input files have arrived or changed, and have settled."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from jointlife.pipelines import config
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RunRecord, by_date
from jointlife.warehouse.config.calendar import holds_date
from jointlife.warehouse.config.parsing import CONFIG, parse
from jointlife.warehouse.config.sources import File
from jointlife.warehouse.errors import InputError, StorageError
from jointlife.warehouse.files import sha256

State = dict[str, Any]  # carried from one look to the next, in the sensor's cursor


@dataclass(frozen=True)
class Look:
    why: str  # for a date that is ready, the run's key
    day: date | None = None  # the one that is ready, settling or stuck
    is_ready: bool = False
    stuck_on: str | None = None  # a file
    is_missing: bool = False


def _digest(entries: list[tuple[str, ...]]) -> str:
    return hashlib.sha256(json.dumps(sorted(entries)).encode()).hexdigest()[:16]


def content_of(files: list[tuple[str, File]]) -> str:
    return _digest([(setting, file.name, sha256(file.path)) for setting, file in files])


def content_used(record: RunRecord, settings: Collection[str]) -> str:
    entries = (entry for entry in record.inputs if entry["setting"] in settings)
    return _digest([(entry["setting"], entry["file"], entry["sha256"]) for entry in entries])


def _at(
    project: config.Project, watched: list[str], last: RunRecord | None, state: State, clock: float
) -> Look:
    """At one date, and at the files of these settings. `last` is the last run that read any."""
    files, name = list[tuple[str, File]](), ""
    try:
        for setting in watched:
            name = project.settings.sources()[setting].path
            files += [(setting, file) for file in project.files(setting)]
        stats = [(file.name, file.path.stat()) for _, file in files]
        stamp = _digest([(file, str(stat.st_size), str(stat.st_mtime_ns)) for file, stat in stats])
        if stamp != state.get("stamp"):
            state.update(stamp=stamp, since=clock, hashed=False)
        if state["hashed"]:
            return Look("The inputs have not changed")
        if clock - state["since"] < project.settings.automation.settle_seconds:
            return Look("Waiting for the inputs to settle", project.today)
        content = content_of(files)
    except (InputError, OSError) as error:
        state.pop("stamp", None)
        is_missing = isinstance(error, InputError)
        name = name if is_missing else str(getattr(error, "filename", name))
        why = f"The inputs cannot be read yet: {error}"
        return Look(why, project.today, stuck_on=name, is_missing=is_missing)
    state["hashed"] = True
    # A run that has been asked for, but has not yet recorded its inputs, counts as having them.
    awaited = state.get("after") == (last and last.run_id) and "content" in state
    if content == (state["content"] if awaited else last and content_used(last, watched)):
        return Look("The inputs' content is that of the last run")
    state.update(content=content, after=last and last.run_id)
    return Look(f"{content}-{clock:.0f}", project.today, is_ready=True)


def _over_the_calendar(
    project: config.Project, runs: list[RunRecord], state: State, clock: float
) -> Look:
    """The oldest date that is ready. A file that all dates share restates only the latest."""
    calendar, today = project.settings.calendar, project.settings.automation.today
    assert calendar is not None
    sources = parse(project.text).sources()
    dated = [setting for setting, source in sources.items() if holds_date(source.path)]
    published = by_date(runs, calendar)
    latest, due = max(published, default=date.min), calendar.due(today)
    waiting = list[Look]()
    for day in calendar.dates(today):
        # Without a file of its own, a date has nothing to arrive but its day.
        if not dated and day != due:
            continue
        last = next((r for r in reversed(runs) if r.valuation_date == day and r.inputs), None)
        is_past = day < latest and day in published
        own = state.setdefault(str(day), {})
        look = _at(at := project.at(day), dated if is_past else list(sources), last, own, clock)
        if look.is_ready:
            return Look(f"{day}-{look.why}", day, is_ready=True)
        if look.stuck_on is None and look.day:
            return look  # no later date may pass one that is settling
        if look.stuck_on and day > latest:
            own_files = [at.settings.sources()[setting].path for setting in dated]
            is_early = look.stuck_on in own_files and not calendar.is_overdue(day, today)
            waiting.append(Look(f"Waiting for {look.stuck_on}") if is_early else look)
    stuck = (look for look in waiting if look.stuck_on)
    return next(stuck, waiting[0] if waiting else Look("No date's inputs have changed"))


def look(root: Path, state: State, clock: float) -> Look:
    try:
        project = config.load(root)
        runs = [record for record in Archive(root).records() if not record.trial]
    except (InputError, StorageError) as error:
        file = CONFIG if isinstance(error, InputError) else "a record in runs/"
        return Look(f"The inputs cannot be read yet: {error}", stuck_on=file)
    if project.settings.calendar:
        return _over_the_calendar(project, runs, state, clock)
    last = next((record for record in reversed(runs) if record.inputs), None)
    return _at(project, list(project.settings.sources()), last, state, clock)
