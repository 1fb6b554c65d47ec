"""Rules on a policy's lives: their ages, partners and mortality."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.schedule import INSTANT
from jointlife.warehouse.inputs.portfolio.rules.facts import fact
from jointlife.warehouse.reading.schema import or_blank, rule

_DEPENDANT, _OF_LIVES, _LIVES = fact("is_dependant"), fact("states_are_lives"), pl.col("lives")
_SINGLE = (_LIVES == 1) & _OF_LIVES
_STATE, _MARRIED = pl.col("state").cast(pl.String), pl.col("proportion_married")


def of_life(life: str) -> list[pa.Check]:
    age, duration, alive = pl.col(f"age_{life}"), pl.col("duration"), fact(f"alive_{life}")
    first, last, end = (fact(f"{name}_{life}") for name in ("first_age", "last_age", "open_end"))
    attained, matures = (age + duration + INSTANT).floor(), pl.col("term").eq_missing(duration)
    unvalued = (pl.col("status") != "in_force") | (last < 0)
    # A row held as it stands has the age that a dead life would now have reached.
    long_dead = (duration == 0) & ~alive & _OF_LIVES
    longer = "correct it, or use rates that cover it (basis.extrapolate runs a life table to 120)"
    ends = "age {}, where the model's rates end; shorten it, or give the model rates for older ages"
    unused = "changes the life table, which this product's models do not use; clear it"
    return [
        rule(
            f"sex_{life}.in_table",
            last >= 0,
            "has no rates in the table; add that sex to the table",
        ),
        rule(
            f"age_{life}.old_enough_for_table",
            (age >= first) | unvalued | long_dead,
            "is beyond the table, which covers ages {} to {}; correct it, or use rates that begin "
            "at a younger age: a [mortality.NAME] table, named in basis.younger_ages or in "
            f"<mortality_{life}>",
            first,
            last,
        ),
        rule(
            f"age_{life}.in_table_at_issue",
            (age.floor() <= last) | unvalued | long_dead,
            f"is beyond the table, which covers ages {{}} to {{}}; {longer}",
            first,
            last,
        ),
        rule(
            f"age_{life}.in_table_now",
            (attained - matures <= last) | unvalued | ~alive,
            f"is now {{}}, beyond the table's last age of {{}}; {longer}",
            attained.cast(int),
            last,
        ),
        rule(
            f"end_date.within_rates_of_{life}",
            (age + pl.col("end_time") <= end + 1 + INSTANT) | unvalued,
            f"is past {ends}",
            end + 1,
        ),
        rule(
            f"term.within_rates_of_{life}",
            (age + pl.col("term") <= end + 1 + INSTANT) | unvalued,
            f"runs past {ends}",
            end + 1,
        ),
        rule(
            f"mortality_{life}.is_used",
            pl.col(f"mortality_{life}").is_null() | fact("uses_life_table"),
            unused,
        ),
        rule(
            f"multiplier_{life}.is_used",
            (pl.col(f"multiplier_{life}") == 1) | fact("uses_life_table"),
            unused,
        ),
    ]


# Single lives, dependants and assumed partners.
RULES = [
    rule("age_x.given_for_model", ~_DEPENDANT | _OF_LIVES, "is blank; give <age_x> or <birth_x>"),
    rule(
        "age_x.given_for_product",
        ~_DEPENDANT | fact("pays_dependant"),
        "is blank, so the row is a dependant y, whom this product never pays; "
        "give the life as x, or name a product that pays in only_y, such as pension",
    ),
    rule(
        "state.has_x",
        ~(_SINGLE & _DEPENDANT) | _STATE.is_in(["only_y", "none"]),
        "needs x, who is not given; give <age_x> or <birth_x>, or clear the state",
    ),
    rule(
        "state.has_y",
        ~(_SINGLE & ~_DEPENDANT) | (_STATE != "only_y"),
        "needs y, who is not given; give the survivor as y, with <age_y> or <birth_y>",
    ),
    rule(
        "death_x.before_dependant",
        ~_DEPENDANT | or_blank("death_x").is_null() | or_blank("died_x").is_not_null(),
        "is after the valuation date, when x was alive; give <age_x> or <birth_x>",
    ),
    rule(
        "premium_term.not_of_dependant",
        ~_DEPENDANT | (pl.col("premium_term") <= 1),
        "asks a dependant for premiums; give <age_x> or <birth_x>, or clear it",
    ),
    rule(
        "proportion_married.of_a_couple",
        _MARRIED.is_null() | _OF_LIVES & (_LIVES < 3),
        "applies to couples' products only; clear it",
    ),
    rule(
        "proportion_married.without_y",
        (_MARRIED == 1) | (_LIVES != 2) & ~_DEPENDANT,
        "is for a row whose partner is not known, but y is given; clear it, or clear y",
    ),
    rule(
        "proportion_married.while_x_lives",
        (_MARRIED == 0) | (_LIVES != 1) | _DEPENDANT | (_STATE == "both"),
        "is the chance that x has a partner today, but the state is not `both`; "
        "clear it, and give any dependant a row",
    ),
]


def share_given(column: str) -> pa.Check:
    return rule(
        f"{column}.given_for_partner",
        or_blank(column).is_not_null() | ~(fact(f"shares by {column}") & fact("has_partner")),
        "is blank or absent, but there is a partner; give it; 0 is no pension for the partner",
    )
