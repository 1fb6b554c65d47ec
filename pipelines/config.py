"""A project: its folder, its configuration and its valuation date."""

import codecs
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from jointlife.warehouse.config.parsing import CONFIG, line_of, parse
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.config.sources import File, find_files
from jointlife.warehouse.errors import InputError


@dataclass(frozen=True)
class Project:
    root: Path
    text: str
    settings: Settings
    today: date

    def files(self, setting: str) -> list[File]:
        return find_files(self.settings.sources()[setting], self.root, setting)


def load(root: Path) -> Project:
    try:
        content = (root / CONFIG).read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"there is no {CONFIG} in {root}; create one with `jointlife init {root}`"
        ) from None
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{CONFIG} cannot be read ({error}); save it as UTF-8 text") from None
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
    return Project(root.resolve(), text, settings, settings.basis.valuation_date or date.today())
