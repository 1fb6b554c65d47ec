"""Each policy's product and the models that serve it, as expressions for the rules to use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import Product
from jointlife.engine.models.base import COUPLE_STATES, FAMILY_STATES, Model


@dataclass(frozen=True)
class Served:
    """Facts about each policy that follow from its product and its number of lives."""

    basis: ValuationBasis
    states: pl.Enum

    @cached_property
    def pairs(self) -> list[tuple[Product, list[Model]]]:
        basis = self.basis
        return [
            (product, list(basis.serving(name, lives).values()))
            for name, product in basis.products.items()
            for lives in range(4)
        ]

    @property
    def place(self) -> pl.Expr:
        """Each policy's among the pairs."""
        return pl.col("product").to_physical().cast(pl.UInt32) * 4 + pl.col("lives").cast(pl.UInt32)

    def of(self, fact: Callable[[Product, list[Model]], Any], kind: Any = pl.Boolean) -> pl.Expr:
        """A fact about each policy's product and the models that serve it; null if none does."""
        facts = [fact(product, models) if models else None for product, models in self.pairs]
        return pl.lit(pl.Series(facts, dtype=kind)).gather(self.place)

    def in_state(self, fact: Callable[[Product, list[Model], str], bool]) -> pl.Expr:
        names = list(self.states.categories)
        facts = [fact(p, ms, state) if ms else None for p, ms in self.pairs for state in names]
        place = self.place * len(names) + pl.col("state").to_physical().cast(pl.UInt32)
        return pl.lit(pl.Series(facts, dtype=pl.Boolean)).gather(place)

    def leads_to_state(self, column: str) -> pl.Expr:
        """Whether the state in this column can be followed by the policy's present one."""

        def leads(earlier: str, _: Product, models: list[Model], state: str) -> bool:
            states = models[0].states
            known = {earlier, state} <= set(states)
            return known and bool(models[0].leads_to[states.index(earlier), states.index(state)])

        return pl.all_horizontal(
            (pl.col(column) != name) | self.in_state(partial(leads, name))
            for name in self.states.categories
        )

    @property
    def of_lives(self) -> pl.Expr:
        """Whether the policy's states say who is alive."""
        return self.of(lambda _, models: models[0].states in (COUPLE_STATES, FAMILY_STATES))

    @property
    def first_state(self) -> pl.Expr:
        return self.of(lambda _, models: models[0].states[0], self.states)

    @cached_property
    def closed(self) -> dict[Model, bool]:
        return {model: model.is_closed() for model in self.basis.models.values()}
