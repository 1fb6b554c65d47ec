"""Policies that can be valued, but probably not as their user meant. Each kind is a warning."""

from functools import lru_cache

import polars as pl
from jointlife.engine.models.base import LIVES
from jointlife.engine.policies.derived import CHILD_LEAVES_AT, SAME_TIME
from jointlife.warehouse.config import doubts as usual
from jointlife.warehouse.inputs.centuries import OLDEST_USUAL_AGE
from jointlife.warehouse.inputs.portfolio.rules import retirement
from jointlife.warehouse.inputs.portfolio.rules.dates import AS_IT_STANDS, END
from jointlife.warehouse.inputs.portfolio.rules.facts import fact
from jointlife.warehouse.inputs.portfolio.rules.terms import (
    GUARANTEE_YEARS,
    IS_DEFERRED,
    LAPSES,
    START,
)
from jointlife.warehouse.reading.doubts import Doubt, ignored, is_written, written, written_or_blank
from jointlife.warehouse.reading.schema import or_blank
from jointlife.warehouse.reading.values.parser import IN_PER_CENT

_ADULT, _LATEST_START = 18, 90  # ages
_LONGEST_GUARANTEE, _LONGEST_PAUSE = 30, 20  # years; the second is until the next increase
_DURATION, _ANNUITY, _DEPENDANT = pl.col("duration"), fact("has_annuity"), fact("is_dependant")
_FOR_LIFE = _ANNUITY & fact("states_are_lives") & END.is_null()
_GROWN_UP = pl.when(_FOR_LIFE).then(_ADULT).otherwise(CHILD_LEAVES_AT)
_SAYS_IF_MARRIED = or_blank("proportion_married").is_not_null()
_HAS_RULE = or_blank("indexation_rule").is_not_null()
_MAY_HAVE_PARTNER = (
    (pl.col("lives") == 1) & ~_DEPENDANT & ~_SAYS_IF_MARRIED & (pl.col("state") == "both")
)
_IF_MARRIED = (
    "give <birth_y> or <age_y>, or set <proportion_married>: 0 for a member who is single, or "
    "else the chance of a partner"
)


def _is_given(life: str) -> pl.Expr:
    return is_written(f"age_{life}", f"birth_{life}", f"birth_{life}_year")


def _per_cent(name: str, most: float, example: str) -> Doubt:
    return Doubt(
        (name,),
        (written(name).abs() > most) & ~is_written(name + IN_PER_CENT),
        f"with <{name}> over {most:g}, which means {most:.0%}: it may be a per cent without its "
        f"sign; write {example}. A number with a % sign is never doubted",
    )


_IS_WOMAN = (written_or_blank("sex_x").cast(pl.String) == "F").fill_null(False)
_NO_PARTNERS_SEX = _is_given("y") & ~is_written("sex_y")
_SET_PARTNER_SEX = 'fill it in, or set basis.partner_sex to "other" or "F"'
# These read only the file's own cells, so they serve the lifetimes too.
OF_LIVES = [
    *(
        Doubt(
            (f"sex_{life}",),
            written(f"sex_{life}").is_null() & _is_given(life),
            f"with a blank <sex_{life}>: each such life is taken to be male; fill it in",
            settled_by=("unisex",),
        )
        for life in "xz"
    ),
    Doubt(
        ("sex_y", "sex_x"),
        (written("sex_x") == "F") & _NO_PARTNERS_SEX,
        "with a woman as x and no <sex_y>: her partner is taken to be a woman too; "
        + _SET_PARTNER_SEX,
        settled_by=("partner_sex", "unisex"),
    ),
    Doubt(
        ("sex_y",),
        written("sex_y").is_not_null().any() & _NO_PARTNERS_SEX & ~_IS_WOMAN,
        f"with a blank <sex_y>: each such life is taken to be female; {_SET_PARTNER_SEX}",
        settled_by=("partner_sex", "unisex"),
    ),
    *(_per_cent(f"multiplier_{n}", usual.USUAL_MULTIPLIER, "85% as 0.85 or 85%") for n in LIVES),
]

_AMOUNTS = [
    Doubt(
        ("amount",),
        _ANNUITY
        & ((or_blank("indexation") != 0).fill_null(fact("is_indexed")) | _HAS_RULE)
        & or_blank("premium_term").ne_missing(0)
        & ~fact("states_current_amounts")
        & (_DURATION >= 1),
        "with indexation and an earlier issue: <amount> is read as the amount at issue, and every "
        "increase since is added to it. If it is today's pension, name the column current_amount; "
        "if not, add a blank current_amount column to say so",
    ),
    Doubt(
        ("premium_term",),
        _ANNUITY
        & fact("states_are_lives")
        & pl.col("undated")
        & or_blank("premium_term").is_null()
        & ~is_written("premium")
        & (pl.col("lives") < 3),
        "with an annuity and no duration or issue date: each is read as sold today for a single "
        "premium, so its reserve is 0. For an annuity already in payment, set premium_term = 0; "
        "for a new one, set premium_term = 1",
    ),
    Doubt(
        ("next_increase",),
        # A product's or a tranche's date only gives the day of the year, unless that is today.
        pl.col("increase_passed")
        & (
            (written_or_blank("next_increase") == pl.col("next_increase"))
            | (pl.col("increase_time") - _DURATION > 1 - SAME_TIME / 10)
        ),
        "with a <next_increase> before the valuation date: the amount is taken to include it, and "
        "the next to fall on its coming anniversary. If the extract is older than that, raise the "
        "amounts",
    ),
    *(
        _per_cent(name, usual.USUAL_GROWTH, "0.5% as 0.005 or 0.5%")
        for name in ("indexation", "revaluation", "premium_indexation")
    ),
    _per_cent("loan_rate", usual.USUAL_LOAN_RATE, "0.5% as 0.005 or 0.5%"),
    _per_cent("lapse_rate", usual.USUAL_LAPSE_RATE, "0.5% as 0.005 or 0.5%"),
]

_AGES_AND_DATES = [
    Doubt(
        ("birth_x", "birth_y", "birth_z"),
        pl.any_horizontal(or_blank(f"dated_age_{life}").is_not_null() for life in LIVES),
        "with birth dates: ages are rounded down, as basis.age is not set. That bias overstates a "
        'pension by about 1.3% at 65 and 2.7% at 85; set age = "exact", or age = "last" to keep it',
        settled_by=("age",),
    ),
    *(
        Doubt(
            (f"birth_{life}", f"age_{life}"),
            fact(f"alive_{life}")
            & (pl.col(f"age_{life}") + _DURATION >= OLDEST_USUAL_AGE + 1)
            & _is_given(life),
            f"with {life} alive and aged over {OLDEST_USUAL_AGE}: the date may stand for one that "
            "is not known, or a death may be missing; correct it",
        )
        for life in LIVES
    ),
    Doubt(
        ("birth_x", "age_x"),
        _FOR_LIFE & fact("pays_member") & (pl.col("age_x") + START.clip(_DURATION) < _ADULT),
        f"with an annuitant under {_ADULT} who is paid for life: correct the age or the birth "
        "date, or give a child's pension its <end_date>",
    ),
    Doubt(
        ("birth_y", "age_y"),
        _FOR_LIFE
        & fact("pays_dependant")
        & fact("alive_y")
        & (pl.col("age_y") + _DURATION < _ADULT)
        & _is_given("y"),
        f"with a partner under {_ADULT} who would be paid for life: correct the age or the birth "
        "date, or give a child's pension its <end_date>",
    ),
    Doubt(
        ("start_date",),
        _ANNUITY
        & (pl.col("age_x") + pl.col("start_time") < _ADULT)
        & (pl.col("age_x") + _DURATION >= _GROWN_UP),
        f"with a <start_date> before the age of {_ADULT}: each is valued as in payment; correct it",
    ),
    Doubt(
        ("start_date",),
        IS_DEFERRED & (pl.col("age_x") + pl.col("start_time") > _LATEST_START),
        f"with a <start_date> after the age of {_LATEST_START}: nothing is paid until then; "
        "correct it, or clear it for a pension in payment",
    ),
    Doubt(
        ("next_increase",),
        pl.col("increase_time") > START.clip(_DURATION) + _LONGEST_PAUSE,
        f"with a <next_increase> over {_LONGEST_PAUSE} years away: nothing rises until then; "
        "correct it, or clear it",
    ),
]

_GUARANTEES = [
    Doubt(
        ("guarantee", "start_date"),
        AS_IT_STANDS
        & (GUARANTEE_YEARS > 0)
        & (START == 0)
        & ~is_written("issue_date", "start_date", "guarantee_end"),
        "with a guarantee in years and no <start_date>: all its years are taken to run from the "
        "valuation date; give <start_date>, or <guarantee_end> instead, or 0 as <guarantee> if it "
        "has run out",
    ),
    Doubt(
        ("guarantee_end",),
        IS_DEFERRED & (pl.col("guarantee_time") > START),
        "with a <guarantee_end> on a pension that has not begun: it is paid until then even for a "
        "member who dies before retiring; give its years as <guarantee> instead, which only "
        "those who retire get",
    ),
    Doubt(
        ("guarantee_end",),
        pl.col("guarantee_time") > START.clip(_DURATION) + _LONGEST_GUARANTEE,
        f"with a <guarantee_end> over {_LONGEST_GUARANTEE} years away: the pension is paid until "
        "then whoever is alive; correct it, or clear it",
    ),
]

_SHARES = (or_blank("spouse_share") > 0).fill_null(False)  # which has a warning of its own
_PARTNERS = [
    Doubt(
        ("proportion_married",),
        pl.col("assumed"),
        "with <proportion_married>: the man is taken to be 3 years the older, as basis.age_gap is "
        "not set; set it",
        settled_by=("age_gap",),
    ),
    Doubt(
        ("sex_y",),
        written("sex_y").is_not_null() & _MAY_HAVE_PARTNER & ~_SHARES,
        f"with <sex_y> but no partner's age: each is valued as a single life; {_IF_MARRIED}",
    ),
    Doubt(
        ("birth_y", "age_y"),
        _MAY_HAVE_PARTNER & fact("pays_only_survivor"),
        f"with no partner, whose product pays only a survivor: each is worth 0; {_IF_MARRIED}",
    ),
    # A true dependant's row says that the member has died, or says nothing of the member.
    Doubt(
        ("birth_x", "age_x"),
        _DEPENDANT
        & ~is_written("death_x", "state")
        & (
            is_written("sex_x", "proportion_married") | (or_blank("spouse_share") < 1) | IS_DEFERRED
        ),
        "with a member's details but no <birth_x> or <age_x>: the member is taken to have died, "
        "and only the partner's pension is valued; fill it in, or for a member who has died give "
        "<death_x>, or only_y as <state>",
    ),
]


def _term(name: str, value: str, of_product: str) -> pl.Expr:
    return (or_blank(name).cast(pl.String) == value).fill_null(fact(of_product))


_REGULAR = or_blank("premium_term").fill_null(1) > 1
_CONTINUOUS = _term("timing", "continuous", "continuous")
_CLAIMS = fact("has_claims") | fact("has_refunds")
_HAS_PERIODS = ~_CONTINUOUS & (
    _ANNUITY
    | (_CLAIMS & ~_term("claims", "immediate", "immediate_claims"))
    | (_REGULAR & ~is_written("premium_frequency") & ~fact("has_premium_frequency"))
)
_NO_PREMIUMS = "no regular premium is due", "give <premium_term>, or clear it"
# Only a term that the row itself gives, and that would change a value if anything read it.
_IGNORED = [
    ignored(
        "revaluation",
        ((written("revaluation") != 0) | is_written("revaluation_rule"))
        & or_blank("start_time").is_null(),
        "it runs to <start_date>, which is blank, so the benefit is valued as begun",
        "give a deferred member's <start_date>, or clear it",
    ),
    ignored(
        "next_increase",
        written("next_increase").is_not_null()
        & ~(is_written("indexation", "tranche_name") | fact("is_indexed") | _HAS_RULE),
        "neither the row nor its product has indexation",
        "give <indexation>, which is 0 for a level pension",
    ),
    ignored(
        "timing",
        (written("timing") != "advance") & ~_ANNUITY & ~(_CONTINUOUS & (_CLAIMS | _REGULAR)),
        "the product pays no annuity",
    ),
    ignored(
        "frequency", (written("frequency") != 1) & ~_HAS_PERIODS, "nothing is paid by the period"
    ),
    ignored("claims", (written("claims") == "immediate") & ~_CLAIMS, "the product has no claims"),
    ignored(
        "claims",
        (written("claims") == "period_end") & _CLAIMS & _CONTINUOUS,
        "a continuous timing pays claims at once",
    ),
    ignored(
        "deferral",
        (written("deferral") > 0) & ~_ANNUITY & ~fact("has_claims"),
        "the product pays only at its term",
    ),
    ignored("premium_frequency", (written("premium_frequency") != 1) & ~_REGULAR, *_NO_PREMIUMS),
    ignored(
        "premium_frequency",
        (written("premium_frequency") != 1) & _REGULAR & _CONTINUOUS,
        "a continuous timing pays premiums continuously",
    ),
    ignored(
        "premium_indexation",
        (written("premium_indexation") != 0) & ~_REGULAR & ~fact("has_refunds"),
        *_NO_PREMIUMS,
    ),
    ignored(
        "survivor_premium",
        (written("survivor_premium") > 0) & ~(_REGULAR & fact("has_partner")),
        "there is no partner, or no regular premium",
    ),
    ignored(
        "surrender_share",
        (written("surrender_share") > 0) & ~LAPSES & ~fact("surrenders_by_cause"),
        "nobody lapses",
        "give <lapse_rate>, or clear it",
    ),
    ignored(
        "opening_state",
        (written("opening_state") != fact("first_state"))
        & ((GUARANTEE_YEARS == 0) & ~is_written("guarantee_end")),
        "there is no guarantee",
    ),
    *(
        ignored(
            name,
            changes & or_blank(f"age_{life}").is_null() & ~_SAYS_IF_MARRIED,
            f"the row has no life {life}",
            f"give <birth_{life}> or <age_{life}>, or clear it",
        )
        for life in LIVES
        for name, changes in (
            (f"multiplier_{life}", written(f"multiplier_{life}") != 1),
            (f"mortality_{life}", written(f"mortality_{life}").is_not_null()),
        )
    ),
]


def _of_named_column(name: str) -> list[Doubt]:
    is_used = (fact(f"{use} {name}").fill_null(False) for use in ("needs", "shares by"))
    return [
        Doubt(
            (name,),
            (written(name) > 0) & ~pl.any_horizontal(is_used) & ~is_written("tranche_name"),
            f"with a <{name}> that the product does not use: it is ignored; clear it, or name a "
            "product that uses it" + ", as pension does" * (name == "spouse_share"),
        ),
        Doubt(
            (name,),
            (written(name) > 0) & fact(f"pays a partner by {name}") & _MAY_HAVE_PARTNER,
            f"with a <{name}> but no partner: each is valued as a single life; {_IF_MARRIED}",
        ),
    ]


@lru_cache(32)
def of_portfolio(named: tuple[str, ...]) -> list[Doubt]:
    """`named` are the columns that only the products name, such as `spouse_share`."""
    by_product = [doubt for name in named for doubt in _of_named_column(name)]
    return [
        *_AGES_AND_DATES,
        *OF_LIVES,
        *_PARTNERS,
        *by_product,
        *_AMOUNTS,
        *_GUARANTEES,
        *_IGNORED,
        *(d for d in retirement.DOUBTS if d.cells[0] not in {*named} - {"spouse_share"}),
    ]
