"""Rules that hold a policy's dates to its ages, duration, state and terms."""

from collections.abc import Sequence
from datetime import date
from functools import partial

import polars as pl
from jointlife.engine.core.limits import LONGEST_TERM
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.base import LIVES
from jointlife.engine.policies.derived import SAME_TIME, TIMES
from jointlife.warehouse.reading.faults import Rule

_CONSISTENT = "correct one of them, or leave the other blank"
_HELD = "give issue_date or duration for a policy that still pays premiums, or clear it"


def _agrees(name: str, test: pl.Expr) -> Rule:
    problem = pl.format("follows from the dates, but the row says {}", f"given_{name}")
    return Rule(name, test, problem, _CONSISTENT)


def _lives(columns: Sequence[str], today: date, exact: bool) -> list[Rule]:
    rules = [
        _agrees(name, pl.col(name) == pl.col(f"given_{name}")) for name in ("state", "death_year")
    ]
    rules.append(_agrees("duration", (pl.col("duration") - pl.col("given_duration")).abs() < 1))
    issued, held = pl.col("status") != "not_issued", pl.col("held")
    for life in LIVES:
        birth, death, age = (pl.col(f"{name}_{life}") for name in ("birth", "death", "age"))
        aged = age.is_not_null() if f"age_{life}" in columns else pl.lit(False)
        stated = pl.col("given_state").is_not_null() | pl.col("dated_state").is_not_null()
        rules += [
            Rule(
                f"birth_{life}",
                (birth <= today) | ~issued,
                "is after the valuation date",
                "correct it",
            ),
            Rule(f"birth_{life}", birth.is_null() | aged, "needs issue_date", "give issue_date"),
            _agrees(
                f"age_{life}", (age - pl.col(f"given_age_{life}")).abs() < (1 if exact else 0.5)
            ),
            Rule(
                f"death_{life}",
                death.is_null() | held | ~pl.col("undated"),
                "needs issue_date",
                "give issue_date, or premium_term = 0 for a row that is held as it stands today",
            ),
            Rule(
                f"death_{life}",
                death.is_null() | aged | (life == "x"),
                "is for a life with no age",
                "clear it",
            ),
            Rule(
                f"death_{life}", death.is_null() | stated, "does not say the state", "give `state`"
            ),
            Rule(
                f"death_{life}",
                (pl.col(f"died_{life}") > -INSTANT) | held,
                "is a death before issue",
                "correct it, or the duration",
            ),
        ]
    return [
        *rules,
        Rule(
            "age_x",
            pl.col("age_x").is_not_null() | (pl.col("lives") == 1),
            "is blank",
            "give it, or birth_x",
        ),
        Rule(
            "age_z",
            pl.col("age_z").is_null() | (pl.col("lives") == 3),
            "is given without the other two lives",
            "give age_x and age_y too",
        ),
        Rule(
            "death_year",
            pl.col("death_year") <= (pl.col("duration") - INSTANT).ceil(),
            "is later than the policy has run",
            "correct it, or the duration",
        ),
    ]


def _terms(columns: Sequence[str]) -> list[Rule]:
    given = partial(column_or_blank, columns)

    def alone(name: str, other: str, remedy: str = _CONSISTENT) -> Rule:
        holds = given(TIMES.get(name, name)).is_null() | pl.col(other).is_null()
        return Rule(name, holds, pl.format(f"disagrees with {other}, which is {{}}", other), remedy)

    start, end = (
        pl.coalesce(given(a), given(b))
        for a, b in (("start_time", "deferral"), ("end_time", "term"))
    )
    held, over = pl.col("held"), pl.col("status") != "in_force"
    rules = [
        Rule(
            name,
            (pl.col(time) - pl.col("duration")).abs() <= LONGEST_TERM,
            f"is over {LONGEST_TERM} years from the valuation date",
            "correct it",
        )
        for name, time in TIMES.items()
    ]
    return [
        *rules,
        alone("start_date", "deferral"),
        alone("end_date", "term"),
        Rule(
            "guarantee_end",
            pl.col("guarantee_end").is_null() | (pl.col("guarantee") == 0),
            "is given beside guarantee",
            "give the date or the years, not both",
        ),
        Rule(
            "start_date",
            (pl.col("start_time") > -SAME_TIME) | held,
            "is before issue",
            "correct it, or issue_date or duration",
        ),
        Rule(
            "start_date",
            pl.col("start_time") < end - INSTANT,
            "is not before the end of the benefits",
            "correct it, or end_date or term",
        ),
        Rule(
            "end_date",
            (pl.col("end_time") > start.fill_null(-1) + INSTANT) | over,
            "is not after the benefits begin",
            "correct it",
        ),
        Rule(
            "end_date",
            pl.col("end_date") > pl.col("issue_date"),
            "is not after issue_date",
            "correct one of them",
        ),
        Rule(
            "guarantee_end",
            pl.col("guarantee_time") <= end + SAME_TIME,
            "is after the end of the benefits",
            "shorten the guarantee",
        ),
        Rule(
            "guarantee_end",
            pl.col("guarantee_end") >= pl.col("start_date"),
            "is before start_date",
            "correct one of them",
        ),
        Rule(
            "revaluation",
            (pl.col("revaluation") == 0)
            | given("start_date").is_not_null()
            | (given("deferral").fill_null(0) == 0),
            "runs to start_date, which is blank",
            "give start_date instead of deferral",
        ),
        Rule(
            "premium_term",
            (pl.col("premium_term") == 0) | ~pl.col("by_birth"),
            "asks for premiums on a row with birth dates and no issue date, held as it stands",
            _HELD,
        ),
        Rule(
            "premium",
            pl.col("premium_term").ne_missing(0) | (pl.col("premium") == 0),
            "is given, but no premium is due on a row held as it stands or with premium_term = 0",
            _HELD,
        ),
        Rule(
            "current_amount",
            pl.col("current_amount").is_null() | pl.col("given_amount").is_null(),
            "is given beside amount",
            "give the amount at issue or the amount now, not both",
        ),
    ]


def date_rules(columns: Sequence[str], today: date, exact_ages: bool) -> list[Rule]:
    """Dates against each other, and against the plain columns that say the same thing."""
    return _lives(columns, today, exact_ages) + _terms(columns)
