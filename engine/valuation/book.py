"""A batch of policies with as many lives each, laid out as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from engine.arrays import Bools, Floats, Ints, distinct
from engine.errors import ModelError
from engine.models.base import LIVES, Model, Starts
from engine.mortality import SEXES
from engine.products import Product
from engine.streams import INSTANT, Stream
from engine.valuation.legs import FOR_LIFE, Leg, expenses_of, legs_of


def serves(model: Model, product: Product) -> bool:
    """Whether the model has the product's states, and counts time in them if it must."""
    return product.states <= set(model.states) and (model.duration_steps > 0 or not product.spells)


def needs_term(model: Model, product: Product) -> bool:
    """Whether cover for life would be meaningless: a maturity, or an annuity nothing can end."""
    final = {
        state for state, exits in zip(model.states, model.edges, strict=True) if not exits.any()
    }
    return bool(product.maturity or final & product.annuity.keys())


@dataclass(frozen=True, eq=False)
class Book:
    """Validated policies and their products; what does not depend on the model is kept."""

    frame: pl.DataFrame
    products: dict[str, Product]
    lives: int

    def __len__(self) -> int:
        return self.frame.height

    def column(self, name: str, blank: float) -> Floats:
        if name not in self.frame.columns:
            return np.full(len(self), float(blank))
        return self.frame[name].cast(pl.Float64).fill_null(blank).to_numpy()

    def whole(self, name: str, blank: int) -> Ints:
        if name not in self.frame.columns:
            return np.full(len(self), blank)
        return self.frame[name].cast(pl.Int64).fill_null(blank).to_numpy()

    def lookup(self, name: str, values: dict[str, float]) -> Floats:
        """Each policy's value for its entry in a text column; -1 for any other entry."""
        if name not in self.frame.columns:
            return np.full(len(self), -1.0)
        column = self.frame[name]
        if name in self._enums:
            table = np.array([*(values.get(label, -1) for label in self._enums[name]), -1.0])
            return table[column.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()]
        return column.replace_strict(values, default=-1, return_dtype=pl.Float64).to_numpy()

    @cached_property
    def _enums(self) -> dict[str, list[str]]:
        schema = self.frame.schema.items()
        return {name: list(kind.categories) for name, kind in schema if isinstance(kind, pl.Enum)}

    @cached_property
    def legs(self) -> dict[Stream, list[Leg]]:
        return legs_of(self.frame, self.products)

    @cached_property
    def names(self) -> list[str]:
        return sorted({leg.product for legs in self.legs.values() for leg in legs})

    @cached_property
    def term(self) -> Ints:
        return self.whole("term", FOR_LIFE)

    def expense(self, key: str) -> Floats:
        rates = {name: getattr(expenses_of(p), key) for name, p in self.products.items()}
        return self.lookup("product", rates) if any(rates.values()) else np.zeros(len(self))

    @cached_property
    def acquisition(self) -> Floats:
        per_amount = self.expense("acquisition") * self.column("amount", 0)
        return per_amount + self.expense("acquisition_fixed")

    @cached_property
    def _groups(self) -> tuple[Ints, Ints, Ints, Ints]:
        sexes = {sex: float(code) for code, sex in enumerate(SEXES)}
        names = LIVES[: self.lives]
        sex = np.array([self.lookup(f"sex_{life}", sexes) for life in names]).astype(np.int64)
        age = np.array([self.whole(f"age_{life}", 0) for life in names])
        year = self.whole("issue_year", 0)
        return sex, age, year, distinct(*sex, *age)[1]

    def at_issue(self, model: Model) -> tuple[Starts, Ints]:
        """The distinct sets of lives at issue, and each policy's number among them."""
        sex, age, year, couple = self._groups
        dated = model.mortality.improvement is not None
        sample, couple = distinct(couple, year) if dated else distinct(couple)
        curve = model.mortality.curve(sex[:, sample], age[:, sample], year[sample])
        return Starts.at_issue(curve.T, age[:, sample].T), couple

    def today(self, model: Model) -> tuple[Starts, Ints]:
        """What is known at the valuation date, once for each distinct case, and each policy's."""
        issue, couple = self.at_issue(model)
        numbers = {state: float(number) for number, state in enumerate(model.states)}
        state = np.maximum(self.lookup("state", numbers), 0).astype(np.int64)
        duration = self.column("duration", 0)
        year = (duration + INSTANT).astype(np.int64)
        fraction = np.where(duration - year > INSTANT, duration - year, 0.0)
        death_year = self.whole("death_year", 0)
        spell = self.column("state_duration", np.nan)
        spell = np.where(np.isnan(spell), np.where(state == 0, duration, 0.0), spell)
        keys = [couple, year, state, death_year, np.rint(fraction * 1.2e8).astype(np.int64)]
        if model.duration_steps:
            keys.append(np.rint(spell * 1e6).astype(np.int64))
        sample, case = distinct(*keys)
        starts = issue[couple[sample]].later(year[sample], state[sample])
        known = replace(
            starts, fraction=fraction[sample], death_year=death_year[sample], spell=spell[sample]
        )
        return known, case

    def refuse(self, bad: Bools, why: str) -> None:
        """Raise for the policies marked, by name."""
        if bad.any():
            ids = self.frame["policy_id"].filter(bad)
            more = f" and {len(ids) - 5:,} more" if len(ids) > 5 else ""
            raise ModelError(f"policy {', '.join(ids.head(5))}{more}: {why}")
