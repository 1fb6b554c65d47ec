"""The century of each date that a file gives with a two-digit year."""

from datetime import date

import polars as pl
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.models.base import LIVES
from jointlife.warehouse.reading.doubts import Doubt, written
from jointlife.warehouse.reading.values.parser import TWO_DIGITS

OLDEST_USUAL_AGE = 110
_ENDS = ("end_date", "exit_date", "guarantee_end")
_IN_DOUBT = " has two centuries"
DOUBTS = [
    Doubt(
        (name,),
        written(name + _IN_DOUBT),
        f"with a two-digit year in <{name}> that fits two centuries: the one chosen may be wrong; "
        "write those dates in full, as 1925-04-23",
    )
    for name in ("birth_x", "birth_y", "start_date", *_ENDS)
]


def _years_on(day: pl.Expr, years: pl.Expr) -> pl.Expr:
    return day.dt.offset_by(pl.format("{}y", years.cast(pl.Int32)))


def _first_from(day: pl.Expr, earliest: pl.Expr) -> pl.Expr:
    """The day, in the century that puts it in the hundred years from `earliest`."""
    moved = _years_on(day, ((earliest.dt.year() - day.dt.year()) / 100).ceil() * 100)
    return pl.when(moved < earliest).then(moved.dt.offset_by("100y")).otherwise(moved)


def with_centuries(frame: pl.DataFrame, valuation_date: date) -> pl.DataFrame:
    """An issue or a death is at most ten years ahead. A birth is before those, and in the past.
    A pension starts in the member's first hundred years. Other dates are the nearest to today."""
    if not any(name.endswith(TWO_DIGITS) for name in frame.columns):
        return frame
    today = pl.lit(valuation_date)

    def day(name: str) -> pl.Expr:
        return column_or_blank(frame.columns, name).cast(pl.Date)

    def settled(name: str, earliest: pl.Expr, in_doubt: pl.Expr | None = None) -> pl.DataFrame:
        if name + TWO_DIGITS not in frame:
            return frame
        is_short = pl.col(name + TWO_DIGITS)
        moved = pl.when(is_short).then(_first_from(pl.col(name), earliest)).otherwise(name)
        doubted = [] if in_doubt is None else [(is_short & in_doubt).alias(name + _IN_DOUBT)]
        return frame.with_columns(moved.alias(name)).with_columns(doubted)

    def fits_a_century_more(born: pl.Expr, then: pl.Expr) -> pl.Expr:
        return then < born.dt.offset_by(f"{OLDEST_USUAL_AGE + 1 - 100}y")

    for name in ("issue_date", *(f"death_{life}" for life in LIVES)):
        frame = settled(name, today.dt.offset_by("-90y"))
    for life in LIVES:
        birth, last_alive = pl.col(f"birth_{life}"), pl.min_horizontal(today, day(f"death_{life}"))
        latest = pl.min_horizontal(last_alive, day("issue_date"))
        # A birth so long ago may be a later one, beside a wrong date of death or of issue.
        in_doubt = fits_a_century_more(birth, last_alive) | (birth < today.dt.offset_by("-130y"))
        earliest = latest.dt.offset_by("-100y").dt.offset_by("1d")
        frame = settled(f"birth_{life}", earliest, in_doubt)
    if "birth_x" + TWO_DIGITS in frame and "start_date" in frame:
        # Born in /25 and retired in /90 is a pensioner of 101, and no infant with 64 years to wait.
        earlier = pl.col("birth_x").dt.offset_by("-100y")
        is_retired = _first_from(pl.col("start_date"), earlier).is_between(
            earlier.dt.offset_by("50y"), pl.col("birth_x"), closed="left"
        )
        is_earlier = is_retired & pl.col("birth_x" + _IN_DOUBT)
        frame = frame.with_columns(birth_x=pl.when(is_earlier).then(earlier).otherwise("birth_x"))
    age, duration = (column_or_blank(frame.columns, name) for name in ("age_x", "duration"))
    issued = day("issue_date").fill_null(_years_on(today, -duration.fill_null(0).clip(0, 200)))
    by_age = _years_on(issued, -age.clip(0, 200) - 1)
    born, nearest = pl.coalesce(day("birth_x"), by_age, day("birth_y")), today.dt.offset_by("-50y")
    for name in ("start_date", *_ENDS):
        earliest = born.fill_null(nearest)
        earliest = earliest if name == "start_date" else pl.max_horizontal(earliest, nearest)
        frame = settled(name, earliest, fits_a_century_more(born, pl.col(name)))
    return settled("next_increase", nearest)
