"""Net premiums for new contracts with a sum of 1."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import Product
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.schedule import FOR_LIFE
from jointlife.engine.models.base import LIVES, Model
from jointlife.engine.policies.book import Book, needs_term
from jointlife.engine.policies.derived import times_by_age
from jointlife.engine.policies.rows import Rows
from jointlife.engine.policies.terms import with_products_terms
from jointlife.engine.valuation.values import Valuation


def quotable(model: Model, products: dict[str, Product]) -> dict[str, Product]:
    """The products that a rate per unit describes: those that need no portfolio column."""
    return {
        name: product
        for name, product in products.items()
        if model.serves(product) and not product.terms_left_open
    }


def with_terms(
    basis: ValuationBasis, products: dict[str, Product], contracts: pl.DataFrame
) -> pl.DataFrame:
    """With their products' terms, and a `start_time` where an age or a revaluation needs one."""
    product = pl.col("product").cast(pl.String).cast(pl.Enum(list(products)))
    rows = with_products_terms(contracts.with_columns(product), products, {})
    col = Rows(rows, basis.today, basis.settings.basis.age)
    times_by_age(col)
    if col.has("deferral"):
        is_revalued = (col("revaluation") != 0) | col("revaluation_rule").is_not_null()
        col.add(start_time=pl.when(is_revalued).then("deferral").otherwise(col("start_time")))
    return col.frame.with_columns(pl.col("^(start|end)_time$").clip(0))


def start_of(contracts: pl.DataFrame) -> pl.Series:
    """The years until the benefits begin, for contracts that have their terms."""
    start = pl.coalesce(*(name for name in ("start_time", "deferral") if name in contracts), 0)
    return contracts.with_columns(start=start)["start"]


def _can_retire(model: Model, sex: int, start: pl.Expr) -> pl.Expr:
    """Whether the tables before and after retirement each cover their part of x's life."""
    retired, age = model.mortality, pl.col("age_x")
    assert retired.before_retirement
    meet = retired.age_range(sex)[0], retired.before_retirement.age_range(sex)[1]
    is_old_enough = age >= model.first_working_age(0, sex)
    return is_old_enough & (age + start).is_between(*meet) & (retired.select is None)


def as_new_policies(
    basis: ValuationBasis,
    models: Mapping[str, Model],
    products: dict[str, Product],
    contracts: pl.DataFrame,
    sexes: Sequence[str],
    amount: float = 1.0,
) -> Valuation:
    """The contracts as new policies whose premiums, unless they say otherwise, run for the term."""
    lives = next(iter(models.values())).lives
    paying = pl.coalesce("premium_term" if "premium_term" in contracts else None, "term", FOR_LIFE)
    policies = with_terms(basis, products, contracts).with_columns(
        *(pl.lit(sexes[i], pl.Enum(SEXES)).alias(f"sex_{LIVES[i]}") for i in range(lives)),
        amount=amount,
        premium_term=paying,
        issue_year=basis.today.year,
    )
    return Valuation(Book(policies, products, lives), dict(models), basis.interest, basis.rules)


def unit_premiums(
    basis: ValuationBasis,
    models: Mapping[str, Model],
    products: dict[str, Product],
    contracts: pl.DataFrame,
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
        is_covered = age.is_between(first, last + 1, "left")
        if life == 0 and model.mortality.before_retirement:
            start = pl.lit(start_of(with_terms(basis, products, contracts)))
            is_covered = (
                pl.when(start > 0).then(_can_retire(model, sex, start)).otherwise(is_covered)
            )
        possible &= is_covered & (pl.lit(closed) | (age + term <= last + 1))
    contracts = contracts.filter(possible)
    if contracts.is_empty():
        return dict.fromkeys(models, contracts.with_columns(single_premium=0.0, annual_premium=0.0))
    valuation = as_new_policies(basis, models, offered, contracts, sexes)
    values = valuation.values(list(models), today=False)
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
