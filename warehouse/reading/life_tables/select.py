"""The headings of a select table that is printed with a column for each duration."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jointlife.warehouse.reading.formats.text import unaccented, words
from jointlife.warehouse.reading.formats.workbook import NUMERIC

_DURATION = r"durations?|dur|policy years?|years?|yr|dauer|jahr|duree|annee|duracion|durata"
_ONWARDS = r" ?\+| (?:and|or|&) (?:over|more|later)"
_BRACKETED = re.compile(r"(?:(?<![a-z])[qlm][ _]?[({]?|^)\[[xy](-\d+)?\](?:\+(\d+))?[)}]?")
_AHEAD = re.compile(r"(?<![a-z])[qlm][ _]?[({]?[xy]\+(\d+)[)}]?")
_NUMBERED = re.compile(
    rf"(?:^|\b(?:{_DURATION}|(sel(?:ect)?|qx?|t|d))[ _.=]*)(\d\d?)({_ONWARDS})?\)?$"
)
_ULTIMATE = re.compile(r"(?<![a-z])q?(ult|ultimate|ultime)(?![a-z])")
_OF_THE_LAYOUT = re.compile(
    rf"\b({_DURATION}|sel|select|selection|since|entry|issue|q?ult|ultimate|periods?|rates?"
    r"|[qlm] ?[xy]?|\d\d?)\b"
)
_BY_AGE_HEADING = {
    "issue_age": r"issue|entry|select|eintritt",
    "attained_age": r"attained|erreicht",
}


class Position(NamedTuple):
    """Where a column stands in a select table."""

    duration: int | None  # None for the ultimate rates
    rows_are: str | None = None  # issue_age or attained_age, where the notation shows it
    ahead: int | None = None  # the ultimate rates' age less their row's, where the heading gives it
    is_onwards: bool = False  # of ultimate rates that are headed as a duration, such as 2+
    is_doubtful: bool = False  # as q1 is, which may only be the first of several tables


def position_of(heading: str) -> Position | None:
    text = unaccented(heading.removeprefix(NUMERIC)).strip().replace("\u2212", "-")
    text = re.sub(r"\s*([-+\u2013])\s*", r"\1", text).replace("\u2013", "-")
    if match := _BRACKETED.search(text):
        rows_are = "attained_age" if match[1] else "issue_age" if match[2] else None
        return Position(int(match[2] or 0), rows_are)
    if match := _AHEAD.search(text):
        return Position(None, "issue_age", int(match[1]))
    if _ULTIMATE.search(text):
        return Position(None)
    if match := _NUMBERED.search(text):
        if match[3]:
            return Position(None, is_onwards=True)
        return Position(int(match[2]), is_doubtful=bool(match[1]))
    return Position(0, is_doubtful=True) if "select" in words(text).split() else None


def table_words(label: str) -> str:
    """What is left of a heading to tell one select table from another."""
    return " ".join(_OF_THE_LAYOUT.sub(" ", re.sub(r"(?<=[a-z])(?=\d)", " ", label)).split())


def rows_are(age_heading: str) -> str | None:
    return next(
        (by for by, said in _BY_AGE_HEADING.items() if re.search(said, words(age_heading))), None
    )


def tables_among(positions: dict[int, Position]) -> Iterator[dict[int, Position]]:
    """Of columns by their place: each run of durations from 0 or 1, with its ultimate rates."""
    runs: list[dict[int, Position]] = []
    last = None
    for place, position in positions.items():
        if last is not None and position.duration in (None, last + 1):
            runs[-1][place], last = position, position.duration
        elif position.duration == 0 or (position.duration == 1 and not position.rows_are):
            runs.append({place: position})
            last = position.duration
    for run in runs:
        *_, (place, end) = run.items()
        if len(run) > 1 and not (end.duration is not None and end.is_doubtful):
            # Where no column is called ultimate, the last one's rates go on for life.
            ahead = end.duration if end.rows_are == "issue_age" else None
            yield run | {
                place: end if end.duration is None else Position(None, end.rows_are, ahead)
            }
