"""The schema of couples' lifetimes, in two stages: the cells, and then the ages that they imply."""

from collections.abc import Sequence

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.names import key
from jointlife.warehouse.inputs.portfolio.rules.dates import death_after_issue
from jointlife.warehouse.inputs.portfolio.schema import FOR_LIFE, MULTIPLIER, YEARS, ratio
from jointlife.warehouse.inputs.portfolio.schema import mortality as mortality_column
from jointlife.warehouse.reading.limits import MOST_COUPLES_A_ROW, OLDEST_LIFETIME
from jointlife.warehouse.reading.schema import SUM, optional, rule, whole, within
from jointlife.warehouse.reading.values.labels import SEX, YES_NO

_ENTERED = pl.col("enters").is_not_null()
_ALIASES = {
    spelling.format(event, unit, life): f"{event}_{life}"
    for spelling in ("{0}_{1}_{2}", "{1}_of_{0}_{2}", "{0}_{2}_{1}")
    for event in ("birth", "death")
    for unit in ("year", "date")
    for life in "xy"
} | {"lapse_date": "exit_date"}


def _both(**columns: pa.Column) -> dict[str, pa.Column]:
    return {f"{name}_{life}": column for name, column in columns.items() for life in "xy"}


_LIFETIMES = _both(
    age=optional(
        pl.Float64,
        "Age at death or when last seen: a number, or a band such as `51-55` or `90+`",
        band=True,
    ),
    birth=optional(pl.Date, "Instead of ages: years or dates", or_year=True),
    death=optional(
        pl.Date, "With births. A blank is a life still alive on `observed_until`", or_year=True
    ),
    dead=optional(YES_NO, "Whether the life died at that age", nullable=False, default="1"),
    entry_age=optional(pl.Float64, "Ages when observation began"),
) | {
    "count": optional(
        pl.Float64,
        "Couples in the row",
        *(whole(), within(0, MOST_COUPLES_A_ROW)),
        nullable=False,
        default="1",
    )
}
_BEGAN = "Without `issue_date`: when observation began"
_ENDED = "When observation ended, if that is before `observed_until`"
# What an in-force file adds, all of which release 1 passed over.
IN_FORCE_COLUMNS = {
    **_both(sex=optional(SEX, "Each life's sex", default="M, `basis.partner_sex`")),
    "issue_date": optional(
        pl.Date,
        "When observation began, if that is after `observed_from`. An age in such a row is the "
        "age at issue",
    ),
    "duration": optional(pl.Float64, _BEGAN, YEARS),
    "start_date": optional(pl.Date, "Without either: when observation began"),
    **dict.fromkeys(("exit_date", "end_date"), optional(pl.Date, _ENDED)),
    "term": optional(pl.Float64, "Years from issue until observation ended", YEARS, words=FOR_LIFE),
    "member_id": optional(
        pl.String, "A member's tranches count as one couple, with their amounts added"
    ),
    **dict.fromkeys(
        ("amount", "current_amount"),
        optional(pl.Float64, "The weight in the experience by amounts", SUM),
    ),
    **_both(
        mortality=mortality_column(()),
        multiplier=ratio("A further factor on that life's q", MULTIPLIER, default="1"),
    ),
    "product": optional(pl.String, "Only shows that the rows are policies"),
    "state": optional(pl.String, "Only checked: a widow needs her partner's date of death"),
}


def as_written(segments: Sequence[str], groups: Sequence[str]) -> pa.DataFrameSchema:
    columns = _LIFETIMES | IN_FORCE_COLUMNS | _both(mortality=mortality_column(tuple(segments)))
    groups = [name for name in groups if key(name) not in map(key, columns)]
    return pa.DataFrameSchema(
        columns | dict.fromkeys(groups, optional(pl.String, "Results are grouped by it")),
        name="lifetimes",
        metadata={
            "one_of": [(f"age_{n}", f"{event}_{n}") for event in ("birth", "death") for n in "xy"],
            "aliases": _ALIASES,
            "extras": (*IN_FORCE_COLUMNS, *groups),
        },
    )


def _of_life(life: str, partner: str) -> list[pa.Check]:
    name, death = f"age_{life}", f"death_{life}"
    age, upper, unseen = pl.col(name), pl.col(f"upper_{life}"), pl.col(f"unseen_{life}")
    # An in-force file has single lives, and dependants whose member's details are gone.
    is_single = _ENTERED & pl.col(f"age_{partner}").is_not_null()
    is_single &= pl.col("death_y").is_null() if life == "y" else True
    undated = pl.col(death).is_null() & pl.col(f"{death}_year").is_null()
    is_said_dead = pl.col("state").str.to_lowercase().is_in([f"only_{partner}", "none"])
    return [
        rule(
            f"{name}.given",
            age.is_not_null() | is_single,
            f"is blank; give <{name}>, or <birth_{life}>",
        ),
        rule(
            f"{name}.after_birth", age >= 0, "is a death before birth; correct the age or the dates"
        ),
        rule(
            f"{name}.possible_if_alive",
            (age < OLDEST_LIFETIME + 1) | ~unseen,
            f"is too old to be still alive; give <{death}>, or set observed_until to when the "
            "records were taken",
        ),
        rule(
            f"{name}.possible",
            age < OLDEST_LIFETIME + 1,
            f"is older than anyone has lived ({OLDEST_LIFETIME}); correct it",
        ),
        rule(
            f"{name}.band_runs_forward",
            upper >= age,
            "begins a band that runs backwards; correct it",
        ),
        rule(
            f"dead_{life}.has_a_death",
            ~(unseen & pl.col(f"dead_{life}")),
            f"has no death; give <{death}>",
        ),
        rule(
            f"entry_{name}.before_exit",
            pl.col(f"entry_{name}").is_between(0, pl.coalesce(upper + 1, age)),
            f"is negative, or later than <{name}>; correct it",
        ),
        death_after_issue(life),
        rule(
            f"{death}.given_for_state",
            ~(undated & age.is_not_null() & _ENTERED & is_said_dead),
            f"is blank, but the state says that {life} has died; "
            "give the date; without it the fit loses a death",
        ),
    ]


AS_COMPLETED = pa.DataFrameSchema(
    checks=[
        *_of_life("x", "y"),
        *_of_life("y", "x"),
        *(
            rule(
                f"{name}.after_birth",
                pl.col(name) >= pl.col("birth_x"),
                "is before <birth_x>; correct it, or if it stands for no date, clear it",
            )
            for name in ("issue_date", "start_date")
        ),
        rule(
            "issue_date.given",
            _ENTERED | pl.col("entry_age_x").is_not_null() | ~_ENTERED.any(),
            "is blank, so it is not known since when this row's deaths are recorded; "
            "give it, or give birth dates and set observed_from",
        ),
    ],
    name="lifetimes",
    metadata={
        "derived": {
            f"age_{n}": (f"death_{n}", f"death_{n}_year", f"birth_{n}", f"birth_{n}_year")
            for n in "xy"
        },
        "stand_ins": {f"age_{life}": f"birth_{life}" for life in "xy"},
    },
)
