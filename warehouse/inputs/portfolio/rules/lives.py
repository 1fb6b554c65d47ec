"""Rules on a policy's lives: their ages, partners and mortality."""

from collections.abc import Sequence
from functools import partial

import polars as pl
from jointlife.engine.assumptions.mortality import AGES
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.base import COUPLE_STATES, FAMILY_STATES, LIVES, Model, survivors
from jointlife.warehouse.inputs.portfolio.rules.facts import Served
from jointlife.warehouse.reading.faults import Rule


def _age_limit(
    served: Served,
    columns: Sequence[str],
    life: int,
    end: int,
    only_open: bool = False,
    issued: bool = False,
) -> pl.Expr:
    """The first or the last age that all of a policy's models allow this life."""
    mortality, name = served.basis.mortality, LIVES[life]

    def limit(models: list[Model], sex: int, segment: int) -> int | None:
        chosen = [m for m in models if m.lives > life and not (only_open and served.closed[m])]
        if sex not in mortality.of_segment(segment).sexes:
            return (AGES, -1)[end] if chosen else None
        if issued:
            return max((m.first_issue_age(life, sex, segment) for m in chosen), default=None)
        return (max, min)[end]((m.age_range(life, sex, segment)[end] for m in chosen), default=None)

    segments, segment = 1, pl.lit(0)
    if f"mortality_{name}" in columns:
        segments += len(mortality.segments)
        segment = (pl.col(f"mortality_{name}").to_physical().cast(pl.UInt32) + 1).fill_null(0)
    by_models = {
        models: [limit(list(models), sex, own) for own in range(segments) for sex in (0, 1)]
        for models in {tuple(models) for _, models in served.pairs}
    }
    limits = [age for _, models in served.pairs for age in by_models[tuple(models)]]
    place = (served.place * segments + segment) * 2 + (pl.col(f"sex_{name}") == "F").cast(pl.UInt32)
    return pl.lit(pl.Series(limits, dtype=pl.Int16)).gather(place)


def _ages(served: Served, columns: Sequence[str], life: int) -> list[Rule]:
    name = LIVES[life]
    age, first, last = (
        pl.col(f"age_{name}"),
        _age_limit(served, columns, life, 0),
        _age_limit(served, columns, life, 1),
    )
    if not served.basis.mortality.is_period:
        # A row held as it stands was never selected.
        is_paid_up = (pl.col("premium_term") == 0) | pl.col("age_x").is_null()
        selected = _age_limit(served, columns, life, 0, issued=True)
        first = pl.when(is_paid_up & (pl.col("duration") == 0)).then(first).otherwise(selected)

    def is_alive(_: Product, models: list[Model], state: str) -> bool:
        model = models[0]
        if set(model.states) in ({*COUPLE_STATES}, {*FAMILY_STATES}):
            return name in survivors(state, model.lives)
        leavable = state in model.states and model.edges[model.states.index(state)].any()
        return state == model.states[0] or (model.lives == 1 and bool(leavable))

    attained = (age + pl.col("duration") + INSTANT).floor()
    matures = pl.col("term").eq_missing(pl.col("duration"))
    in_force, end = (
        pl.col("status") == "in_force",
        _age_limit(served, columns, life, 1, only_open=True),
    )
    # A row held as it stands has the age that a dead life would now have reached.
    long_dead = (pl.col("duration") == 0) & ~served.in_state(is_alive) & served.of_lives
    longer = "correct it, or use a table that covers it (basis.extrapolate runs to 120)"
    return [
        Rule(f"sex_{name}", last >= 0, "has no rates in the table", "add that sex to the table"),
        Rule(
            f"age_{name}",
            age.floor().is_between(first, last) | (last < 0) | ~in_force | long_dead,
            pl.format("is beyond the table, which covers ages {} to {}", first, last),
            longer,
        ),
        Rule(
            f"age_{name}",
            (attained - matures <= last) | (last < 0) | ~(in_force & served.in_state(is_alive)),
            pl.format("is now {}, beyond the table's last age of {}", attained.cast(int), last),
            longer,
        ),
        Rule(
            "end_date",
            (age + pl.col("end_time") <= end + 1 + INSTANT) | ~in_force,
            pl.format("is past age {}, where the model's rates end", end + 1),
            "shorten it, or give the model rates for older ages",
        ),
        Rule(
            "term",
            (age + pl.col("term") <= end + 1 + INSTANT) | ~in_force,
            pl.format("runs past age {}, where the model's rates end", end + 1),
            "shorten it, or give the model rates for older ages",
        ),
    ]


def _partners(served: Served, columns: Sequence[str]) -> list[Rule]:
    """Single lives, assumed partners, shares and each life's own mortality."""

    given = partial(column_or_blank, columns)

    def pays_dependant(product: Product, _: list[Model]) -> bool:
        return any(
            key.startswith("only_y") and part != "premium" for part, key, _ in product.payments()
        )

    single, dependant = (pl.col("lives") == 1) & served.of_lives, pl.col("age_x").is_null()
    state, married = pl.col("state").cast(pl.String), pl.col("proportion_married")
    names = {model: name for (name, _), model in served.basis.models.items()}
    reads_table = served.of(
        lambda _, models: any(served.basis.uses_life_table(names[m]) for m in models)
    )
    rules = [
        Rule("age_x", ~dependant | served.of_lives, "is blank", "give it, or birth_x"),
        Rule(
            "age_x",
            ~dependant | served.of(pays_dependant),
            "is blank, so the row is a dependant y, whom this product never pays",
            "give the life as x, or name a product that pays in only_y, such as pension",
        ),
        Rule(
            "state",
            ~(single & dependant) | state.is_in(["only_y", "none"]),
            "needs x, who is not given",
            "give age_x or birth_x, or clear the state",
        ),
        Rule(
            "state",
            ~(single & ~dependant) | (state != "only_y"),
            "needs y, who is not given",
            "give the survivor as y, with age_y or birth_y",
        ),
        Rule(
            "death_x",
            ~dependant | given("death_x").is_null() | given("died_x").is_not_null(),
            "is after the valuation date, when x was alive",
            "give age_x or birth_x",
        ),
        Rule(
            "premium_term",
            ~dependant | (pl.col("premium_term") <= 1),
            "asks a dependant for premiums",
            "give age_x or birth_x, or clear it",
        ),
        Rule(
            "proportion_married",
            married.is_null() | served.of_lives & (pl.col("lives") < 3),
            "applies to couples' products only",
            "clear it",
        ),
        Rule(
            "proportion_married",
            (married == 1) | (pl.col("lives") != 2) & ~dependant,
            "is for a row whose partner is not known, but y is given",
            "clear it, or clear y",
        ),
        Rule(
            "proportion_married",
            (married == 0) | (pl.col("lives") != 1) | dependant | (state == "both"),
            "is the chance that x has a partner today, but the state is not `both`",
            "clear it, and give any dependant a row",
        ),
        Rule(
            "loan_rate",
            pl.col("loan_rate").is_null() | served.of(lambda p, _: bool(p.on_transition)),
            "needs a product with claims, which repay the loan",
            "clear it",
        ),
        Rule(
            "loan_rate",
            pl.col("loan_rate").is_null()
            | pl.col("term").is_not_null()
            | given("end_time").is_not_null(),
            "needs the time at which the loan is repaid",
            "give term or end_date",
        ),
        Rule(
            "product",
            served.of(lambda p, _: p.cover != "life")
            | (pl.col("term").is_null() & given("end_time").is_null()),
            "is for life, but the row has a term or end_date",
            "clear that, or use term_insurance",
        ),
    ]
    for life in LIVES:
        for name in (f"mortality_{life}", f"multiplier_{life}"):
            own = pl.col(name).is_not_null() if name.startswith("mortality") else pl.col(name) != 1
            rules.append(
                Rule(
                    name,
                    ~own | reads_table,
                    "changes the life table, which this product's models do not use",
                    "clear it",
                )
            )
    for column in sorted(
        {name for p in served.basis.products.values() for name in p.share_columns}
    ):
        used = served.of(partial(lambda name, p, _: name in p.share_columns, column))
        has_partner = given("age_y").is_not_null() & ~dependant
        rules.append(
            Rule(
                column,
                given(column).is_not_null() | ~(used & has_partner),
                "is blank or absent, but there is a partner",
                "give it; 0 is no pension for the partner",
            )
        )
    return rules


def life_rules(served: Served, columns: Sequence[str]) -> list[Rule]:
    present = [life for life, name in enumerate(LIVES) if f"age_{name}" in columns]
    ages = [rule for life in present for rule in _ages(served, columns, life)]
    return ages + _partners(served, columns)
