"""The dates at which a project is valued, and the paths that hold them."""

import re
from calendar import monthrange
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from itertools import count, takewhile
from typing import Any, Literal, Self

from jointlife.engine.core.setting import Assumption
from pydantic import Field, model_validator

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_IN_EVERY_MONTH = 28
_PLACEHOLDER = re.compile(r"\{date(?::([^{}]+))?\}")


class Calendar(Assumption):
    start: date = Field(ge=date(1900, 1, 1), lt=date(2200, 1, 1))
    every: Literal["month", "quarter", "year"] = "month"
    end: date | None = Field(None, lt=date(2200, 1, 1))
    due_days: int = Field(10, ge=1, le=_IN_EVERY_MONTH)  # after these, a date is overdue

    @property
    def at_month_ends(self) -> bool:
        return (self.start + timedelta(1)).day == 1

    def _all_dates(self) -> Iterator[date]:
        for months in count(12 * self.start.year + self.start.month - 1, _MONTHS[self.every]):
            year, month = months // 12, months % 12 + 1
            last_day = monthrange(year, month)[1]
            yield date(year, month, last_day if self.at_month_ends else self.start.day)

    def _until(self, last: date) -> list[date]:
        return list(takewhile(lambda day: day <= last, self._all_dates()))

    def dates(self, today: date) -> list[date]:
        return self._until(self.end or today)

    def due(self, today: date) -> date | None:
        """The latest date that is not after today."""
        return max(self._until(min(self.end or today, today)), default=None)

    def has_ended(self, today: date) -> bool:
        """Whether, but for its end, a later date would be due."""
        return self.due(today) != max(self._until(today), default=None)

    def is_overdue(self, day: date, today: date) -> bool:
        return today > day + timedelta(self.due_days)

    def is_in_step(self, day: date) -> bool:
        """Whatever the calendar's end."""
        return day in self._until(day)

    def _cron(self, day: int | str, first_month: int) -> str:
        step = _MONTHS[self.every]
        months = ",".join(str(m) for m in range(1, 13) if (m - first_month) % step == 0)
        return f"0 0 {day} {'*' if step == 1 else months} *"

    @property
    def cron(self) -> str:
        return self._cron("L" if self.at_month_ends else self.start.day, self.start.month)

    @property
    def deadline_cron(self) -> str:
        """When each date becomes overdue; no later than the 28th, which every month has."""
        deadline = self.start + timedelta(self.due_days + 1)
        return self._cron(min(deadline.day, _IN_EVERY_MONTH), deadline.month)

    @model_validator(mode="after")
    def _has_dates(self) -> Self:
        if self.start.day > _IN_EVERY_MONTH and not self.at_month_ends:
            raise ValueError(
                f"start is {self.start}, a day that some months lack; give a day from 1 to 28, or "
                "a month's last"
            )
        if self.end and self.end < self.start:
            raise ValueError(f"end is {self.end}, which is before start; correct one of them")
        return self


def nearest(dates: Iterable[date], day: date) -> str:
    """The two that are closest to a day, for a message."""
    closest = sorted(dates, key=lambda other: abs(other - day))[:2]
    return " or ".join(map(str, sorted(closest)))


def holds_date(text: str) -> bool:
    return bool(_PLACEHOLDER.search(text))


def with_date(written: Any, day: date) -> Any:
    """Settings as they were written, with the date in place of each {date} or {date:%Y-%m}."""
    if isinstance(written, dict):
        return {name: with_date(value, day) for name, value in written.items()}
    if isinstance(written, list):
        return [with_date(value, day) for value in written]
    if isinstance(written, str):
        return _PLACEHOLDER.sub(lambda found: format(day, found[1] or ""), written)
    return written
