"""Times between calendar dates, as column expressions."""

from datetime import date, timedelta
from typing import Literal

import polars as pl
from jointlife.engine.core.schedule import INSTANT

AgeBasis = Literal["last", "nearest", "exact"]


def years_between(start: pl.Expr, end: pl.Expr) -> pl.Expr:
    """Whole months and the days' share of the month begun, so that monthly dates fall on twelfths.

    A day that a month lacks falls on that month's last day.
    """
    day, today, this_month = (
        d.cast(pl.Int32) for d in (start.dt.day(), end.dt.day(), end.dt.days_in_month())
    )
    months = 12 * (end.dt.year() - start.dt.year()) + end.dt.month() - start.dt.month()
    last_month = (end - pl.duration(days=today)).dt.day().cast(pl.Int32)
    next_month = (end + pl.duration(days=this_month - today + 1)).dt.days_in_month()
    # The months' turning points, as days of this month: the one in it, and the one on the far side.
    due = pl.min_horizontal(day, this_month)
    other = (
        pl.when(today >= due)
        .then(this_month + pl.min_horizontal(day, next_month))
        .otherwise(pl.min_horizontal(day, last_month) - last_month)
    )
    return (months + (today - due) / (other - due).abs()) / 12


def years_from(origin: pl.Expr, day: pl.Expr) -> pl.Expr:
    """The time from the earlier date to the later; negative for a day before the origin."""
    ahead = years_between(pl.min_horizontal(origin, day), pl.max_horizontal(origin, day))
    return pl.when(day >= origin).then(ahead).when(day < origin).then(-ahead)


def time_to(day: date, origin: date) -> float:
    """The same for one day."""
    return float(pl.select(years_from(pl.lit(origin), pl.lit(day))).item())


def years_passed(since: date, until: date, day: pl.Expr) -> pl.Expr:
    """In the months of payments that fall on the monthly anniversaries of a day, so that none is
    counted twice or left out.

    Payments with no day fall on each valuation date: from one month's end to another's, whole
    months pass.
    """
    plain = time_to(until, since)
    if all((end + timedelta(1)).day == 1 for end in (since, until)):
        plain = until.year - since.year + (until.month - since.month) / 12
    return (years_from(pl.lit(since), day) - years_from(pl.lit(until), day)).fill_null(plain)


def as_age(exact: pl.Expr, basis: AgeBasis) -> pl.Expr:
    if basis == "exact":
        return exact
    return (exact + INSTANT + (0.5 if basis == "nearest" else 0)).floor()
