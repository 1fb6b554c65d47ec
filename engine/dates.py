"""Ages, durations and policy years from calendar dates, as column expressions."""

from datetime import date
from typing import Literal

import polars as pl

AgeBasis = Literal["last", "nearest"]


def _whole_months(start: pl.Expr, end: pl.Expr) -> pl.Expr:
    """Completed months; a day that a month lacks falls on that month's last day."""
    months = 12 * (end.dt.year() - start.dt.year()) + end.dt.month() - start.dt.month()
    due = pl.min_horizontal(start.dt.day(), end.dt.days_in_month())
    return months - (end.dt.day() < due).cast(pl.Int32)


def years_between(start: pl.Expr, end: pl.Expr) -> pl.Expr:
    """Whole months and the part of the current one, so that monthly dates fall on twelfths."""
    months = _whole_months(start, end)
    before, after = (start.dt.offset_by(pl.format("{}mo", months + extra)) for extra in (0, 1))
    return (months + (end - before).dt.total_days() / (after - before).dt.total_days()) / 12


def age_at(birth: pl.Expr, day: pl.Expr, basis: AgeBasis) -> pl.Expr:
    return (_whole_months(birth, day) + (6 if basis == "nearest" else 0)) // 12


def policy_year(issue: pl.Expr, day: pl.Expr) -> pl.Expr:
    """The policy year, from 1, in which a day falls. An anniversary opens a new year."""
    return _whole_months(issue, day) // 12 + 1


def duration_at(valuation_date: date) -> pl.Expr:
    """Years from `issue_date` to the valuation date; negative before issue."""
    return years_between(pl.col("issue_date"), pl.lit(valuation_date))
