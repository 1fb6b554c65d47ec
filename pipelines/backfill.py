"""The dates of a backfill from the command line, and whether each is still to be valued."""

from datetime import date
from importlib import metadata

from jointlife.pipelines import config
from jointlife.pipelines.watching import content_of, content_used
from jointlife.warehouse.archive.archive import Archive
from jointlife.warehouse.archive.history import RECALIBRATION, by_date, out_of_date
from jointlife.warehouse.errors import InputError


def dates_between(project: config.Project, first: date | None, last: date | None) -> list[date]:
    """By default, from the calendar's start to the date that is due."""
    if (calendar := project.settings.calendar) is None:
        raise InputError(
            "--from and --to need a [calendar] in jointlife.toml; add one, or use --date"
        )
    today = project.settings.automation.today
    first, last, dates = first or calendar.start, last or today, calendar.dates(today)
    if not (between := [day for day in dates if first <= day <= last]):
        known = f"go from {dates[0]} to {dates[-1]}" if dates else f"begin on {calendar.start}"
        raise InputError(f"the calendar has no date from {first} to {last}; its dates {known}")
    return between


def is_done(project: config.Project, job: str) -> bool:
    """Whether the date's published run is what this job would give now."""
    archive = Archive(project.root)
    dated = by_date(archive.records(), project.settings.calendar)
    if (record := dated.get(project.today)) is None or record.run_id in out_of_date(dated):
        return False
    settings = project.settings.sources()
    try:
        content = content_of([(s, file) for s in settings for file in project.files(s)])
    except (InputError, OSError):
        return False
    return (
        (record.configuration, record.version) == (project.text, metadata.version("jointlife"))
        and record.job in (job, RECALIBRATION)
        and content == content_used(record, settings)
        and (archive.runs / str(record.file)).is_file()
    )
