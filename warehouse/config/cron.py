"""Finds a cron schedule whose day is in none of its months, which Dagster accepts."""

import re
from calendar import monthrange

_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LEAP_YEAR = 2024


def _numbers(field: str, most: int) -> set[int]:
    """All of them, for a form that this does not know."""
    numbers = set[int]()
    for part in field.split(","):
        if not (found := re.fullmatch(r"(\d+)(?:-(\d+))?(?:/([1-9]\d*))?", part)):
            return set(range(1, most + 1))
        last = int(found[2] or (most if found[3] else found[1]))
        numbers |= set(range(int(found[1]), last + 1, int(found[3] or 1))) or {1}
    return numbers & set(range(1, most + 1)) or {1}


def never_fires(cron: str | None) -> str | None:
    """Why, if it does not."""
    if len(fields := (cron or "").lower().split()) != 5 or fields[4] not in "*?":
        return None  # a weekday fires, whatever the day of the month
    day, month = fields[2:4]
    for number, name in enumerate(_NAMES, 1):
        month = month.replace(name, str(number))
    first = min(_numbers(day, 31))
    if any(first <= monthrange(_LEAP_YEAR, m)[1] for m in _numbers(month, 12)):
        return None
    return (
        f"{cron!r} never fires, as its months have no day {first}; write L for a month's last day"
    )
