"""What the configured products and models ask of a policy, as rules for the portfolio."""

from collections.abc import Sequence
from datetime import date

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import BUILT_IN
from jointlife.engine.models.base import COUPLE_STATES, FAMILY_STATES
from jointlife.engine.policies import derived
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.models import MultistateModel
from jointlife.warehouse.inputs.portfolio.rules.dates import date_rules
from jointlife.warehouse.inputs.portfolio.rules.facts import Served
from jointlife.warehouse.inputs.portfolio.rules.lives import life_rules
from jointlife.warehouse.inputs.portfolio.rules.terms import term_rules
from jointlife.warehouse.inputs.portfolio.schema import Offer
from jointlife.warehouse.reading.faults import Rule


def offer_of(settings: Assumptions, today: date, basis: ValuationBasis | None) -> Offer:
    """Without a basis, as when the life table is at fault, the rules that need none still run."""
    products = settings.all_products
    declared = [m.states for m in settings.models.values() if isinstance(m, MultistateModel)]
    declared += [model.states for model in basis.models.values()] if basis else []
    named = (sorted(product.states) for product in products.values())
    every = (COUPLE_STATES, FAMILY_STATES, *declared, *named)
    states = pl.Enum(list(dict.fromkeys(state for group in every for state in group)))
    served = Served(basis, states) if basis else None
    usual_pension = products["family_pension"].annuity == BUILT_IN["family_pension"].annuity

    exact = settings.basis.age == "exact"

    def complete(frame: pl.DataFrame) -> pl.DataFrame:
        frame = derived.complete(frame, today, settings.basis, states, usual_pension)
        if served is None:
            return frame
        frame = frame.with_columns(pl.col("state").fill_null(served.first_state))
        guarantees = {"guarantee", "guarantee_end", "opening_state"} & set(frame.columns)
        if guarantees or any(product.guarantee for product in products.values()):
            frame = derived.with_opening_state(frame, served.first_state, served.of_lives)
        return frame

    def rules(columns: Sequence[str]) -> list[Rule]:
        dated = date_rules(columns, today, exact)
        if served is None:
            return dated
        return dated + term_rules(served, columns) + life_rules(served, columns)

    return Offer(
        products=tuple(products),
        states=tuple(states.categories),
        sum_columns=tuple(sorted({c for p in products.values() for c in p.sum_columns})),
        term_columns=tuple(sorted({c for p in products.values() for c in p.term_columns})),
        share_columns=tuple(sorted({c for p in products.values() for c in p.share_columns})),
        segments=tuple(settings.mortality),
        group_columns=tuple(settings.results.group_columns),
        exact_ages=exact,
        complete=complete,
        rules=rules,
    )
