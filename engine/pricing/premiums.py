"""Net premiums for new contracts with a sum of 1."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.schedule import FOR_LIFE
from jointlife.engine.models.base import LIVES, Model
from jointlife.engine.policies.book import Book, needs_term
from jointlife.engine.valuation.values import Valuation


def quotable(model: Model, products: dict[str, Product]) -> dict[str, Product]:
    """The products that a rate per unit describes: those that need no portfolio column."""
    return {
        name: product
        for name, product in products.items()
        if model.serves(product) and not product.columns
    }


def as_new_policies(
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
    models: Mapping[str, Model],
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
    closed, offered = model.is_closed(), {n: p for n, p in products.items() if model.serves(p)}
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
    valuation = as_new_policies(model, offered, interest, contracts, issue_year, sexes)
    values = replace(valuation, models=dict(models)).values(list(models), today=False)
    return {name: _priced(contracts, v.benefits, v.annuity) for name, v in values.items()}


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
