"""Premiums for a sum of 1: rate tables, and models compared with independence and the bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.contracts.legs import FOR_LIFE
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.arrays import Floats
from jointlife.engine.models.base import LIVES, Model
from jointlife.engine.models.joint_survival import FrechetBound, Independent
from jointlife.engine.policies.book import Book, needs_term, serves
from jointlife.engine.valuation.values import Valuation


def quotable(model: Model, products: dict[str, Product]) -> dict[str, Product]:
    """The products that a rate per unit describes: those that need no portfolio column."""
    return {
        name: product
        for name, product in products.items()
        if serves(model, product) and not product.columns
    }


def valuation_of(
    model: Model,
    products: dict[str, Product],
    interest: Interest,
    contracts: pl.DataFrame,
    issue_year: int,
    sexes: Sequence[str],
    amount: float = 1.0,
) -> Valuation:
    """The contracts as new policies whose premiums, unless they say otherwise, run for the term."""
    paying = pl.coalesce("premium_term" if "premium_term" in contracts else None, "term", FOR_LIFE)
    policies = contracts.with_columns(
        *(pl.lit(sexes[i], pl.Enum(SEXES)).alias(f"sex_{LIVES[i]}") for i in range(model.lives)),
        product=pl.col("product").cast(pl.String).cast(pl.Enum(list(products))),
        amount=amount,
        premium_term=paying,
        issue_year=issue_year,
    )
    return Valuation(Book(policies, products, model.lives), {"": model}, interest)


def unit_premiums(
    models: dict[str, Model],
    products: dict[str, Product],
    interest: Interest,
    contracts: pl.DataFrame,
    issue_year: int,
    sexes: Sequence[str] = SEXES,
) -> dict[str, pl.DataFrame]:
    """Net premiums under models that have the same states, for the contracts that they can value.

    `contracts` has `product`, each life's age, `term`, which is null for life, and any other terms.
    """
    model = next(iter(models.values()))
    term, product = pl.col("term"), pl.col("product").cast(pl.String)
    closed, offered = model.is_closed(), {n: p for n, p in products.items() if serves(model, p)}
    for_life = [name for name, p in offered.items() if closed and not needs_term(model, p)]
    guarantee = {name: p.guarantee for name, p in offered.items()}
    possible = product.is_in(for_life) | term.is_not_null()
    possible &= term.is_null() | ~product.is_in(
        [n for n, p in offered.items() if p.cover == "life"]
    )
    possible &= term.fill_null(FOR_LIFE) >= product.replace_strict(guarantee, default=FOR_LIFE + 1)
    for life in (life for life in range(model.lives) if f"age_{LIVES[life]}" in contracts):
        sex = SEXES.index(sexes[life])
        first, last = model.first_issue_age(life, sex), model.age_range(life, sex)[1]
        age = pl.col(f"age_{LIVES[life]}")
        possible &= age.is_between(first, last + 1, "left") & (
            pl.lit(closed) | (age + term <= last + 1)
        )
    contracts = contracts.filter(possible)
    if contracts.is_empty():
        return dict.fromkeys(models, contracts.with_columns(single_premium=0.0, annual_premium=0.0))
    valuation = valuation_of(model, offered, interest, contracts, issue_year, sexes)
    values = replace(valuation, models=models).values(list(models), today=False)
    return {name: _priced(contracts, own.benefits, own.annuity) for name, own in values.items()}


def _priced(contracts: pl.DataFrame, single: Floats, annuity: Floats) -> pl.DataFrame:
    annual = np.divide(single, annuity, out=np.full(len(single), np.nan), where=annuity > 1e-12)
    priced = contracts.with_columns(
        pl.Series("single_premium", single), pl.Series("annual_premium", annual, nan_to_null=True)
    )
    return priced.filter(np.isfinite(single + annuity))


def grid(products: Sequence[str], ages: pl.DataFrame, terms: Sequence[int | None]) -> pl.DataFrame:
    names = pl.DataFrame({"product": pl.Series(products, dtype=pl.Enum(products))})
    lengths = pl.DataFrame({"term": pl.Series(terms, dtype=pl.Int16)})
    return names.join(ages, how="cross").join(lengths, how="cross")


@dataclass(frozen=True, eq=False)
class Uncertain:
    """A model, and the same model with its fitted parameters moved."""

    model: Model
    ends: tuple[Model, ...] = ()  # one parameter, at each end of its 95% interval
    nudged: tuple[Model, ...] = ()  # several, each raised in turn
    # For those: a value's moves d give its squared margin, d·spread·d. Without it the parameters
    # are independent, and each was raised by its own margin.
    spread: Floats | None = None

    @property
    def others(self) -> tuple[Model, ...]:
        return self.ends + self.nudged

    def interval(self, value: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """The values' 95% intervals, from a row of their moves under each of the other models."""
        if self.ends:
            return value + np.fmin.reduce(moves, initial=0), value + np.fmax.reduce(
                moves, initial=0
            )
        spread = np.eye(len(moves)) if self.spread is None else self.spread
        margin = np.sqrt(
            (np.nan_to_num(moves) * (spread @ np.nan_to_num(moves))).sum(axis=0).clip(0)
        )
        return value - margin, value + margin


def compare(
    models: dict[str, Uncertain],
    products: dict[str, Product],
    interest: Interest,
    contracts: pl.DataFrame,
    issue_year: int,
    sexes: Sequence[str] = SEXES,
) -> pl.DataFrame:
    """Each couple model's single premium beside independence and the Fréchet bounds."""

    keys = [name for name in ("product", "age_x", "age_y", "term") if name in contracts]
    mortality = next(iter(models.values())).model.mortality
    references = {
        "independent": Independent(mortality),
        "together": FrechetBound(mortality, upper=True),
        "apart": FrechetBound(mortality, upper=False),
    }

    def side_by_side(own: dict[str, Model], frame: pl.DataFrame | None = None) -> pl.DataFrame:
        """Each model's single premium as a column, beside the frame or the first model's rows."""
        found = unit_premiums(own, products, interest, contracts, issue_year, sexes)
        frame = next(iter(found.values())) if frame is None else frame
        for name, priced in found.items():
            other = priced.select(*keys, pl.col("single_premium").alias(name))
            frame = frame.join(other, on=keys, how="left", nulls_equal=True, maintain_order="left")
        return frame

    frames, value = [], pl.col("single_premium")
    for name, each in models.items():
        variants = {f"model{i}": model for i, model in enumerate((each.model, *each.others))}
        frame = side_by_side(variants)
        low = high = pl.lit(None, pl.Float64)
        if each.others:
            own, *others = frame.select(*variants).to_numpy().T
            low, high = map(pl.lit, each.interval(own, np.array(others) - own))
        frames.append(
            frame.with_columns(model=pl.lit(name), ci_low=low, ci_high=high).drop(*variants)
        )
    result = side_by_side(dict(references), pl.concat(frames))
    result = result.with_columns(
        lower_bound=pl.min_horizontal("together", "apart"),
        upper_bound=pl.max_horizontal("together", "apart"),
    )
    base = pl.when(pl.col("independent") != 0).then("independent")
    shares = pl.col("ci_low", "ci_high", "lower_bound", "upper_bound") / base
    return result.drop("together", "apart").with_columns(
        shares.name.prefix("relative_"), relative=value / base
    )
