"""Rules and doubts on commutation, spouses' pensions, marital status and tranches."""

import polars as pl
from jointlife.engine.core.schedule import INSTANT
from jointlife.warehouse.inputs.portfolio.rules.facts import fact
from jointlife.warehouse.inputs.portfolio.rules.terms import IS_DEFERRED, START
from jointlife.warehouse.reading.doubts import Doubt, ignored, is_written, written
from jointlife.warehouse.reading.schema import or_blank, rule

# An amount at issue is before any commutation, even one that has since been made.
_IS_CURRENT = or_blank("premium_term").eq_missing(0) | or_blank("current_amount").is_not_null()
_IS_TO_COMMUTE = pl.when(_IS_CURRENT).then(IS_DEFERRED).otherwise(START > 0)
_COMMUTES = (pl.col("commutation") > 0) & _IS_TO_COMMUTE
_STATUS, _RETIRES = pl.col("marital_status").cast(pl.String), fact("age_at_retirement")
_FIRST, _LAST = fact("first_age_in_retirement"), fact("last_age_before_retirement")

RULES = [
    rule(
        "commutation.of_a_pension",
        ~_COMMUTES | (fact("pays_member") & fact("is_for_couples")),
        "needs a product with an annuity in `both` to give up; clear it",
    ),
    rule(
        "commutation_factor.given",
        ~_COMMUTES | (or_blank("commutation_factor") > 0).fill_null(False),
        "is blank or 0, but <commutation> is {}; give the cash for each 1 a year, in the row, its "
        "tranche or its product",
        pl.col("commutation"),
    ),
    rule(
        "spouse_from.of_a_couple",
        (pl.col("spouse_from") != "death") | ~IS_DEFERRED | fact("is_for_couples"),
        "applies to couples' products only; clear it",
    ),
    rule(
        "spouse_amount.has_an_amount",
        (pl.col("spouse_amount") == 0) | (pl.col("amount") > 0),
        "is valued as a share of the member's amount, which is 0; give that, or give a spouse who "
        "is already paid a row of their own",
    ),
    rule(
        "marital_status.agrees_with_partner",
        _STATUS.is_in(["married", "unknown"])
        | (pl.col("lives") == 1)
        | (pl.col("state").cast(pl.String) != "both"),
        "says that there is no partner, but y is given; correct one of them",
    ),
    rule(
        "start_date.within_tables",
        ~IS_DEFERRED | _RETIRES.is_between(_FIRST - INSTANT, _LAST + INSTANT),
        "is at age {}, and the tables before and after retirement meet only from {} to {}; "
        "correct it, or use tables that cover that age",
        _RETIRES.round(2),
        _FIRST,
        _LAST,
    ),
    rule(
        "start_date.without_select_rates",
        ~fact("is_selected_before_retirement") | (START <= 0),
        "changes the table of a policy that has select rates, which cannot be combined; "
        "set select = false for its mortality, or remove before_retirement",
    ),
]

_IS_PLAIN = or_blank("tranche_name").is_null()
DOUBTS = [
    ignored(
        "commutation",
        (written("commutation") > 0) & ~_IS_TO_COMMUTE,
        "the pension has no start in the future, so its amount is taken to be what is left",
        "give a deferred member's <start_date>, or clear it",
    ),
    ignored(
        "commutation_factor",
        (written("commutation_factor") > 0) & or_blank("commutation").is_null() & _IS_TO_COMMUTE,
        "nothing says what share is given up",
        "give <commutation>, which may be 0",
    ),
    ignored(
        "spouse_from",
        (written("spouse_from") == "death") & IS_DEFERRED & ~fact("pays_a_spouse"),
        "the product pays no annuity to a surviving y",
    ),
    ignored(
        "spouse_share",
        written("spouse_share").is_not_null() & is_written("spouse_amount"),
        "the row also gives <spouse_amount>",
    ),
    ignored(
        "spouse_amount",
        (written("spouse_amount") > 0) & ~fact("shares by spouse_share").fill_null(False),
        "the product has no spouse's share",
        "clear it, or name a product that has one, as pension does",
    ),
    ignored(
        "marital_status",
        (written("marital_status") != "unknown")
        & ((written("marital_status") == "married") != (written("proportion_married") > 0)),
        "the row's <proportion_married> says otherwise",
        "correct one of them",
    ),
    ignored(
        "retirement_age",
        is_written("start_date")
        & _IS_PLAIN
        & IS_DEFERRED
        & ((pl.col("age_x") + START - written("retirement_age")).abs() > 1),
        "the row's <start_date> is at another age",
        "correct one of them",
    ),
    Doubt(
        ("policy_id",),
        pl.col("lacks_spouse_share"),
        "with no <spouse_share>: basis.proportion_married gives them no partner; give the share in "
        "the row or the product, or for a dependant name the product life_annuity",
    ),
    Doubt(
        ("policy_id",),
        pl.col("age_x") + pl.col("duration") < pl.col("unused_retirement_age"),
        "below their tranche's retirement_age, which is ignored, as no member is deferred: each is "
        "valued as in payment; give the deferred members' product a retirement_age too",
    ),
]
