"""Rules that hold a policy's dates to each other, and to its ages, duration, state and terms."""

from datetime import date

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.limits import LONGEST_TERM
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.policies.derived import SAME_TIME, TIMES
from jointlife.warehouse.reading.schema import or_blank, rule

_CONSISTENT = "correct one of them, or leave the other blank"
_GIVE_ISSUE = "give <issue_date> or <duration> for a policy that still pays premiums, or clear it"
AS_IT_STANDS, _ISSUE = pl.col("as_it_stands"), pl.col("issue_date")
_START = or_blank("start_time").fill_null(or_blank("deferral"))
END = or_blank("end_time").fill_null(pl.col("term"))


def in_order(life: str) -> list[pa.Check]:
    """Ages are worked out from these dates, so they are checked first."""
    birth, death = f"birth_{life}", f"death_{life}"
    return [
        rule(
            f"{birth}.before_issue",
            pl.col(birth) <= _ISSUE,
            "is after <issue_date>; correct one of them",
        ),
        rule(
            f"{death}.after_birth",
            pl.col(death) >= pl.col(birth),
            f"is before <{birth}>; correct one of them",
        ),
        death_after_issue(life),
    ]


def death_after_issue(life: str) -> pa.Check:
    message = "is a death before issue; correct one of the dates"
    return rule(f"death_{life}.after_issue", pl.col(f"death_{life}") >= _ISSUE, message)


def _agrees(name: str, tolerance: float = 0) -> pa.Check:
    derived, given = pl.col(name), pl.col(f"given_{name}")
    return rule(
        f"{name}.agrees_with_dates",
        (derived - given).abs() < tolerance if tolerance else derived == given,
        f"follows from the dates, but the row says {{}}; {_CONSISTENT}",
        given,
    )


def of_life(life: str, today: date, exact_ages: bool) -> list[pa.Check]:
    birth, death = f"birth_{life}", f"death_{life}"
    has_age, alive = or_blank(f"age_{life}").is_not_null(), pl.col(death).is_null()
    return [
        rule(
            f"{birth}.in_the_past",
            (pl.col(birth) <= today) | (pl.col("status") == "not_issued"),
            "is after the valuation date; correct it",
        ),
        rule(
            f"{birth}.gives_an_age",
            pl.col(birth).is_null() | has_age,
            "needs <issue_date>; give <issue_date>",
        ),
        _agrees(f"age_{life}", 1 if exact_ages else 0.5),
        rule(
            f"{death}.gives_a_time",
            alive | AS_IT_STANDS | ~pl.col("undated"),
            "needs <issue_date>; give <issue_date>, or <premium_term> = 0 for a row that is held "
            "as it stands today",
        ),
        *[rule(f"{death}.of_a_life", alive | has_age, "is for a life with no age; clear it")]
        * (life != "x"),
        rule(
            f"{death}.within_life",
            pl.col(f"age_{life}") + pl.col(f"died_{life}") > -1,
            f"is before the birth that <age_{life}> implies; correct one of them",
        ),
        rule(
            f"{death}.within_duration",
            (pl.col(f"died_{life}") > -INSTANT) | AS_IT_STANDS,
            "is a death before issue; correct it, or the duration",
        ),
    ]


def _instead_of(name: str, years: str) -> pa.Check:
    return rule(
        f"{name}.agrees_with_{years}",
        or_blank(TIMES[name]).is_null() | pl.col(years).is_null(),
        f"disagrees with <{years}>, which is {{}}; {_CONSISTENT}",
        pl.col(years),
    )


def _in_members_life(name: str) -> pa.Check:
    """An age may be rounded down, so without a birth date the birth is known only to a year."""
    by_age = pl.col("age_x") + pl.col(TIMES[name]) > -1
    by_date = pl.col(name) >= or_blank("birth_x").cast(pl.Date)
    return rule(
        f"{name}.after_birth",
        by_date.fill_null(by_age),
        "is before the member's birth; give the true date, or if there is none, clear it or map it "
        'to "" with `values`' + ". A blank start means in payment" * (name == "start_date"),
    )


RULES = [
    _agrees("state"),
    _agrees("death_year"),
    _agrees("duration", 1),
    rule(
        "age_x.given",
        pl.col("age_x").is_not_null() | (pl.col("lives") == 1),
        "is blank; give <age_x> or <birth_x>",
    ),
    rule(
        "age_z.is_the_third_life",
        pl.col("age_z").is_null() | (pl.col("lives") == 3),
        "is given without the other two lives; give <age_x> and <age_y> too",
    ),
    rule(
        "death_year.within_duration",
        pl.col("death_year") <= (pl.col("duration") - INSTANT).ceil(),
        "is later than the policy has run; correct it, or the duration",
    ),
    rule(
        "state_duration.within_duration",
        (pl.col("state_duration") <= pl.col("duration") + 1e-6) | AS_IT_STANDS,
        "is longer than the policy has run; correct it",
    ),
    *map(_in_members_life, TIMES),
    *(
        rule(
            f"{name}.near_today",
            (pl.col(time) - pl.col("duration")).abs() <= LONGEST_TERM,
            f"is over {LONGEST_TERM} years from the valuation date; correct it",
        )
        for name, time in TIMES.items()
    ),
    rule(
        "premium_term.within_term",
        pl.col("premium_term") <= pl.col("term"),
        "is beyond the term; shorten <premium_term>, or lengthen <term>",
    ),
    rule(
        "deferral.within_term",
        pl.col("deferral") < pl.col("term"),
        "is not less than the term; count both from issue, with the term the longer",
    ),
    _instead_of("start_date", "deferral"),
    _instead_of("end_date", "term"),
    rule(
        "guarantee_end.without_years",
        pl.col("guarantee_end").is_null() | (pl.col("guarantee") == 0),
        "is given beside <guarantee>; give the date or the years, not both",
    ),
    rule(
        "start_date.after_issue",
        (pl.col("start_time") > -SAME_TIME) | AS_IT_STANDS,
        "is before issue; correct it, or <issue_date> or <duration>",
    ),
    rule(
        "start_date.before_end",
        pl.col("start_time") < END - INSTANT,
        "is not before the end of the benefits; correct it, or <end_date> or <term>",
    ),
    rule(
        "end_date.after_start",
        (pl.col("end_time") > _START.fill_null(-1) + INSTANT) | (pl.col("status") != "in_force"),
        "is not after the benefits begin; correct it",
    ),
    rule(
        "end_date.after_issue",
        pl.col("end_date") > _ISSUE,
        "is not after <issue_date>; correct one of them",
    ),
    rule(
        "guarantee_end.before_end",
        pl.col("guarantee_time") <= END + SAME_TIME,
        "is after the end of the benefits; shorten the guarantee",
    ),
    rule(
        "guarantee_end.after_start",
        pl.col("guarantee_end") >= pl.col("start_date"),
        "is before <start_date>; correct one of them",
    ),
    rule(
        "revaluation.has_start_date",
        ((or_blank("revaluation").fill_null(0) == 0) & or_blank("revaluation_rule").is_null())
        | or_blank("start_date").is_not_null()
        | (pl.col("deferral") == 0),
        "runs to <start_date>, which is blank; give <start_date> instead of <deferral>",
    ),
    rule(
        "premium_term.has_issue_date",
        (pl.col("premium_term") == 0) | ~pl.col("by_birth"),
        "asks for premiums on a row with birth dates and no issue date, held as it stands; "
        + _GIVE_ISSUE,
    ),
    rule(
        "premium.is_due",
        pl.col("premium_term").ne_missing(0) | (pl.col("premium") == 0),
        "is given, but no premium is due on a row held as it stands or with <premium_term> = 0; "
        + _GIVE_ISSUE,
    ),
    rule(
        "current_amount.without_amount",
        pl.col("current_amount").is_null() | pl.col("given_amount").is_null(),
        "is given beside <amount>; give the amount at issue or the amount now, not both",
    ),
]
