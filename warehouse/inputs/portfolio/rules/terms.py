"""Rules that hold a policy's state and terms to what its product and models allow."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import polars as pl
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.multistate import Multistate
from jointlife.engine.policies.book import needs_term
from jointlife.warehouse.inputs.portfolio.product_checks import can_lapse
from jointlife.warehouse.inputs.portfolio.rules.facts import Served
from jointlife.warehouse.reading.faults import Rule


def term_rules(served: Served, columns: Sequence[str]) -> list[Rule]:
    given = partial(column_or_blank, columns)

    def term(name: str, own: Callable[[Product], Any], kind: Any) -> pl.Expr:
        return given(name).cast(kind).fill_null(served.of(lambda p, _: own(p), kind))

    duration, deferral = pl.col("duration"), given("deferral").fill_null(0)
    started = pl.col("state") == served.first_state
    couple = served.of_lives
    begins, end = (
        given("start_time").fill_null(deferral),
        given("end_time").fill_null(pl.col("term")),
    )
    years = term("guarantee", lambda p: p.guarantee, pl.Float64)
    guarantee = (given("guarantee_time") - begins).fill_null(years)
    # Once it has run out, a guarantee by date says nothing of the lapses that follow.
    guarantee = pl.when(given("guarantee_time") <= 0).then(0).otherwise(guarantee)
    runs = (duration > begins + INSTANT) & (duration < begins + guarantee)
    survivor_is_paid = served.of(lambda p, ms: bool(p.annuity.keys() - {ms[0].states[0]}))
    lapses = term("lapse_rate", lambda p: max(p.lapse_rate), pl.Float64) > 0
    yearly = (
        (term("frequency", lambda p: p.frequency, pl.Float64) == 1)
        & (term("premium_frequency", lambda p: p.premium_frequency or 1, pl.Float64) == 1)
        & (term("timing", lambda p: p.timing, pl.String) != "continuous")
        & (term("claims", lambda p: p.claims, pl.String) != "immediate")
    )
    timed = served.in_state(
        lambda p, ms, s: (
            s in p.spells or any(isinstance(m, Multistate) and s in m.spell_states for m in ms)
        )
    )
    rules = [
        Rule(
            "product",
            served.of(lambda *_: True).is_not_null(),
            pl.format("has no model for a policy with {} of age_x, age_y and age_z", "lives"),
            "give an age for each life that the product covers, and no other",
        ),
        Rule(
            "state",
            served.in_state(lambda _, models, state: all(state in m.states for m in models)),
            "is not a state of the product's models",
            "correct it",
        ),
        Rule(
            "state",
            started | (duration != 0) | ~couple | pl.col("held"),
            "is a death before the policy has begun",
            "give the duration or issue_date, or premium_term = 0 to value it as it stands",
        ),
        Rule(
            "death_year",
            pl.col("death_year").is_null() | ~started,
            "is given though nobody has died",
            "set the state, or clear death_year",
        ),
        Rule(
            "term",
            end.is_not_null()
            | served.of(lambda p, ms: all(served.closed[m] and not needs_term(m, p) for m in ms)),
            "is blank, but this product or its model cannot run for life",
            "give a term or end_date",
        ),
        Rule(
            "amount",
            pl.col("amount").is_not_null() | served.of(lambda p, _: not p.uses_amount),
            "is blank",
            "give the sum insured",
        ),
        Rule(
            "guarantee",
            (guarantee == 0)
            | served.of(lambda p, ms: ms[0].states[0] in p.annuity and not p.spells),
            "needs an annuity that is paid in the first state, whatever the time in it",
            "clear it",
        ),
        Rule(
            "guarantee",
            (begins + years <= end + INSTANT) | given("guarantee_time").is_not_null(),
            "runs beyond the term",
            "shorten the guarantee",
        ),
        Rule(
            "guarantee",
            (guarantee == 0) | ~(lapses | served.of(lambda p, _: bool(p.surrender))),
            "cannot be combined with lapses or surrenders",
            "clear one of them",
        ),
        Rule(
            "death_year",
            pl.any_horizontal(
                given(n).is_not_null()
                for n in ("death_year", "given_opening_state", "guarantee_time")
            )
            | (started | ~couple | (begins <= 0) | ~runs | pl.col("age_x").is_null()),
            "is blank, but decides what the guarantee pays",
            "give death_year, or the date of death",
        ),
        Rule(
            "opening_state",
            pl.col("opening_state").is_not_null() | ~(runs & survivor_is_paid),
            "is blank, but decides what the guarantee pays, as a death came before it began",
            "give the state when the deferral ended, or the dates of death",
        ),
        Rule(
            "opening_state",
            served.leads_to_state("given_opening_state")
            if "given_opening_state" in columns
            else pl.lit(True),
            "cannot lead to the policy's present state",
            "correct one of them",
        ),
        Rule(
            "lapse_rate",
            ~lapses | served.of(lambda _, models: all(map(can_lapse, models))),
            "needs a first state that is never re-entered",
            "declare lapse as a state of the model",
        ),
        Rule(
            "survivor_premium",
            pl.col("survivor_premium").is_null() | served.of(lambda _, ms: "both" in ms[0].states),
            "applies to couples only",
            "clear it, and write the premium by state in the product",
        ),
        Rule(
            "frequency",
            yearly
            | served.of(
                lambda _, models: (
                    not any(isinstance(m, Multistate) and m.yearly_only for m in models)
                )
            ),
            "or the timing is not yearly, but the model has only yearly probabilities",
            "pay yearly, or give the model intensities",
        ),
        Rule(
            "state_duration",
            given("state_duration").is_not_null()
            | ((duration == 0) & (started | ~pl.col("held")))
            | ~timed
            | (started & served.of(lambda _, models: all(map(can_lapse, models)))),
            "is blank, but the value depends on it",
            "give the years spent in the present state",
        ),
    ]
    products = served.basis.products.values()
    for column in sorted({c for p in products for c in p.sum_columns | p.term_columns}):
        used = served.of(lambda p, _, c=column: c in p.sum_columns | p.term_columns)  # type: ignore[misc]
        holds = given(column).is_not_null() | ~used
        rules.append(Rule(column, holds, "is blank or absent, but the product names it", "give it"))
    return rules
