"""Rules that hold a policy's state and terms to what its product and models allow."""

import pandera.polars as pa
import polars as pl
from jointlife.engine.core.schedule import INSTANT
from jointlife.warehouse.inputs.portfolio.rules.dates import AS_IT_STANDS, END
from jointlife.warehouse.inputs.portfolio.rules.facts import fact
from jointlife.warehouse.reading.schema import or_blank, rule

_DURATION, _OF_LIVES = pl.col("duration"), fact("states_are_lives")
_IN_FIRST_STATE = pl.col("state") == fact("first_state")
START = or_blank("start_time").fill_null(or_blank("deferral")).fill_null(0)
IS_DEFERRED = START > _DURATION + INSTANT
GUARANTEE_YEARS = or_blank("guarantee").fill_null(fact("guarantee"))
_GUARANTEE_END = or_blank("guarantee_time")
# Once it has run out, a guarantee by date says nothing of the lapses that follow.
_GUARANTEE = (
    pl.when(_GUARANTEE_END <= 0)
    .then(0)
    .otherwise((_GUARANTEE_END - START).fill_null(GUARANTEE_YEARS))
)
_IN_GUARANTEE = _DURATION.is_between(START + INSTANT, START + _GUARANTEE, closed="none")
LAPSES = (or_blank("lapse_rate") > 0).fill_null(fact("has_lapses"))
_YEARLY = (
    (or_blank("frequency") == 1).fill_null(fact("yearly_benefits"))
    & (or_blank("premium_frequency") == 1).fill_null(fact("yearly_premiums"))
    & ~(or_blank("timing").cast(pl.String) == "continuous").fill_null(fact("continuous"))
    & ~(or_blank("claims").cast(pl.String) == "immediate").fill_null(fact("immediate_claims"))
)

RULES = [
    rule(
        "product.has_a_model",
        fact("first_state").is_not_null() | fact("lacks_an_age"),
        "has no model for a policy with {} of age_x, age_y and age_z; "
        "give an age for each life that the product covers, and no other",
        pl.col("lives"),
    ),
    rule(
        "state.of_the_models",
        fact("state_is_known"),
        "is not a state of the product's models; correct it",
    ),
    rule(
        "state.first_at_issue",
        _IN_FIRST_STATE | (_DURATION != 0) | ~_OF_LIVES | AS_IT_STANDS,
        "is a death before the policy has begun; "
        "give the <duration> or <issue_date>, or <premium_term> = 0 to value it as it stands",
    ),
    rule(
        "death_year.follows_a_death",
        pl.col("death_year").is_null() | ~_IN_FIRST_STATE,
        "is given though nobody has died; set the state, or clear <death_year>",
    ),
    rule(
        "term.given",
        END.is_not_null() | fact("can_run_for_life"),
        "is blank, but this product or its model cannot run for life; give a <term> or <end_date>",
    ),
    rule(
        "product.runs_for_life",
        END.is_null() | ~fact("is_for_life"),
        "is for life, but the row has a <term> or <end_date>; clear that, or use term_insurance",
    ),
    rule(
        "amount.given",
        pl.col("amount").is_not_null() | ~fact("uses_amount"),
        "is blank; give the sum insured",
    ),
    rule(
        "guarantee.has_an_annuity",
        (_GUARANTEE == 0) | fact("can_guarantee"),
        "needs an annuity that is paid in the first state, whatever the time in it; clear it",
    ),
    rule(
        "guarantee.within_term",
        (START + GUARANTEE_YEARS <= END + INSTANT) | _GUARANTEE_END.is_not_null(),
        "runs beyond the term; shorten the guarantee",
    ),
    rule(
        "guarantee.without_lapses",
        (_GUARANTEE == 0) | ~(LAPSES | fact("has_surrenders")),
        "cannot be combined with lapses or surrenders; clear one of them",
    ),
    rule(
        "death_year.given_for_guarantee",
        pl.any_horizontal(
            or_blank(name).is_not_null()
            for name in ("death_year", "given_opening_state", "guarantee_time")
        )
        | (_IN_FIRST_STATE | ~_OF_LIVES | (START <= 0) | ~_IN_GUARANTEE | fact("is_dependant")),
        "is blank, but decides what the guarantee pays; give <death_year>, or the date of death",
    ),
    rule(
        "opening_state.given",
        pl.col("opening_state").is_not_null() | ~(_IN_GUARANTEE & fact("pays_survivor")),
        "is blank, but decides what the guarantee pays, as a death came before it began; "
        "give the state when the deferral ended, or the dates of death",
    ),
    rule(
        "opening_state.leads_to_state",
        fact("opening_state_fits"),
        "cannot lead to the policy's present <state>; correct one of them",
    ),
    rule(
        "lapse_rate.suits_the_models",
        ~LAPSES | fact("can_lapse"),
        "needs a first state that is never re-entered; declare lapse as a state of the model",
    ),
    rule(
        "survivor_premium.of_a_couple",
        pl.col("survivor_premium").is_null() | fact("is_for_couples"),
        "applies to couples only; clear it, and write the premium by state in the product",
    ),
    rule(
        "frequency.suits_the_models",
        _YEARLY | ~fact("yearly_only"),
        "or the timing is not yearly, but the model has only yearly probabilities; "
        "pay yearly, or give the model intensities",
    ),
    rule(
        "state_duration.given",
        or_blank("state_duration").is_not_null()
        | ((_DURATION == 0) & (_IN_FIRST_STATE | ~AS_IT_STANDS))
        | ~fact("time_in_state_matters")
        | (_IN_FIRST_STATE & fact("can_lapse")),
        "is blank, but the value depends on it; give the years spent in the present state",
    ),
    rule(
        "loan_rate.has_claims",
        pl.col("loan_rate").is_null() | fact("has_claims"),
        "needs a product with claims, which repay the loan; clear it",
    ),
    rule(
        "loan_rate.has_a_term",
        pl.col("loan_rate").is_null() | END.is_not_null(),
        "needs the time at which the loan is repaid; give <term> or <end_date>",
    ),
]


def sum_given(column: str) -> pa.Check:
    holds = or_blank(column).is_not_null() | ~fact(f"needs {column}")
    return rule(f"{column}.given", holds, "is blank or absent, but the product names it; give it")
