"""A project: its folder, its configuration and its valuation date."""

import codecs
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.config.calendar import nearest
from jointlife.warehouse.config.parsing import CONFIG, line_of, parse
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.config.sources import File, find_files
from jointlife.warehouse.config.trials import keys_and_value, with_changes
from jointlife.warehouse.errors import InputError
from jointlife.warehouse.files import write_with

_LAST_VALID = "last valid.toml"


@dataclass(frozen=True)
class Project:
    root: Path
    text: str
    settings: Settings
    today: date  # the valuation date
    trial: tuple[str, ...] = ()  # the settings that `text` has in place of the file's

    def files(self, setting: str) -> list[File]:
        return find_files(self.settings.sources()[setting], self.root, setting)

    def at(self, day: date) -> "Project":
        return Project(self.root, self.text, parse(self.text, day), day, self.trial)


def read(root: Path) -> str:
    try:
        content = (root / CONFIG).read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if wide else "utf-8-sig")
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"there is no {CONFIG} in {root}; create one with `jointlife init {root}`"
        ) from None
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{CONFIG} cannot be read ({error}); save it as UTF-8 text") from None


def _checked(text: str) -> Settings:
    settings = parse(text)
    if (cron := settings.automation.schedule) is not None:
        import dagster as dg

        try:
            dg.ScheduleDefinition(job_name="any", cron_schedule=cron)
        except dg.DagsterInvalidDefinitionError:
            line = line_of(text, ["automation", "schedule"])
            raise InputError(
                f"{CONFIG}, line {line}, automation.schedule: {cron!r} is not a cron schedule; "
                'write minute, hour, day, month and weekday, such as "0 2 1 * *"'
            ) from None
    return settings


def sets_the_date(trial: Sequence[str]) -> bool:
    return any(keys_and_value(change)[0] == ["basis", "valuation_date"] for change in trial)


def load(root: Path, day: date | None = None, trial: Sequence[str] = ()) -> Project:
    """At that date; or else at the calendar's date that is due, or at its first."""
    settings = _checked(text := read(root))
    if trial:
        try:
            settings = _checked(text := with_changes(text, trial))
        except InputError as error:
            raise InputError(f"in this trial, {error}") from None
    if sets_the_date(trial):
        day = settings.basis.valuation_date
    elif day is None and (calendar := settings.calendar):
        day = calendar.due(settings.automation.today) or calendar.start
    day = day or settings.basis.valuation_date or date.today()
    return Project(root.resolve(), text, settings, day, tuple(trial)).at(day)


def for_a_run(root: Path, day: date | None = None, trial: Sequence[str] = ()) -> Project:
    """With a calendar, only a trial may be at another date than one of its own."""
    project = load(root, day, trial)
    calendar, today = project.settings.calendar, project.settings.automation.today
    if calendar is None or (trial and (day or sets_the_date(trial))):
        return project
    if day is None and calendar.due(today) is None:
        raise InputError(f"no date is due, as the calendar starts on {calendar.start}; give --date")
    if project.today not in (dates := calendar.dates(today)):
        remedy = (
            "set calendar.end to that date or a later one"
            if calendar.is_in_step(project.today) or not dates
            else f"give {nearest(dates, project.today)}"
        )
        raise InputError(
            f"{day} is not a date of the calendar; {remedy}, or make a trial with "
            f"--set basis.valuation_date={day}"
        )
    return project


def remember(project: Project) -> None:
    """For `standing`. A project's folder may be one that this process cannot write."""
    kept, content = Archive(project.root).private / _LAST_VALID, project.text.encode()
    with suppress(OSError, InputError):
        if not (project.trial or (kept.is_file() and kept.read_bytes() == content)):
            kept.parent.mkdir(exist_ok=True)
            write_with(kept, lambda draft: draft.write_bytes(content))


def standing(root: Path) -> Settings | None:
    """The settings; or the last valid ones, so that a typo stops no schedule and no alert."""
    with suppress(InputError):
        remember(project := load(root))
        return project.settings
    with suppress(InputError, OSError, UnicodeDecodeError):
        return _checked((Archive(root).private / _LAST_VALID).read_bytes().decode())
    return None
