"""What a project's definitions depend on: its steps, its dates and its automation."""

import hashlib
import multiprocessing
import os
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import dagster as dg
from jointlife.pipelines import config
from jointlife.warehouse.config.calendar import Calendar
from jointlife.warehouse.config.settings import Automation, Settings
from pydantic import BaseModel


class Shape(BaseModel):
    unused: set[str] = set()  # the steps that are not in the graph
    calendar: Calendar | None = None
    automation: Automation = Automation()

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(
            unused=settings.unused_steps, calendar=settings.calendar, automation=settings.automation
        )

    @classmethod
    def as_the_ui_shows(cls, root: Path) -> Self:
        """A run's process loads the definitions again, and must find the assets that were launched.

        The configuration may have changed meanwhile, so it inherits the shape of the server that
        started it.
        """
        variable = f"JOINTLIFE_GRAPH_{hashlib.sha256(os.fsencode(root)).hexdigest()[:16].upper()}"
        if multiprocessing.parent_process() and variable in os.environ:
            return cls.model_validate_json(os.environ[variable])
        # The UI must load even while the configuration is being mended; a run says what is wrong.
        shape = cls.of(settings) if (settings := config.standing(root)) else cls()
        os.environ[variable] = shape.model_dump_json()
        return shape

    def partitions(self) -> dg.PartitionsDefinition[Any] | None:
        """Time windows leave out future dates, and static partitions gain none as time passes."""
        if (calendar := self.calendar) is None:
            return None
        if calendar.end:
            return dg.StaticPartitionsDefinition(list(map(str, calendar.dates(calendar.end))))
        return dg.TimeWindowPartitionsDefinition(
            start=str(calendar.start),
            fmt="%Y-%m-%d",
            cron_schedule=calendar.cron,
            timezone=self.automation.timezone,
            end_offset=1,  # a date can be valued as soon as its window opens
        )

    def freshness(self) -> dg.FreshnessPolicy | None:
        """`published` is overdue if nothing was published between a date and its deadline."""
        calendar = self.calendar
        if calendar is None or calendar.has_ended(self.automation.today):
            return None
        window = timedelta(min(calendar.due_days + 1, 28))
        return dg.FreshnessPolicy.cron(calendar.deadline_cron, window, self.automation.timezone)
