"""Rate tables and comparisons for the configured models."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.models.joint_survival import Independent
from jointlife.engine.pricing import comparison, premiums

# Pairs of ages in a part of the table: few enough for its arrays to stay in the processor's cache.
_PAIRS = 1500


class Part(NamedTuple):
    """Some models that share their projections, their products, and some of the ages."""

    models: list[tuple[str, int]]
    products: tuple[str, ...]
    ages: pl.DataFrame


def parts(basis: ValuationBasis) -> Iterator[Part]:
    """For the models of one or two lives: every age or pair of ages, and every product."""
    options, sexes = basis.settings.rates, basis.mortality.sexes
    wanted = basis.settings.is_listed if options.products is None else options.products.__contains__
    alike: dict[tuple[str | None, int, tuple[str, ...]], list[tuple[str, int]]] = {}
    for (name, lives), model in basis.models.items():
        names = tuple(filter(wanted, premiums.quotable(model, basis.products_of(name, lives))))
        if lives <= 2 and names and set(range(lives)) <= set(sexes):
            key = (None if model.shares_projection else name, lives, names)
            alike.setdefault(key, []).append((name, lives))
    oldest = min(options.ages[1], max(basis.mortality.age_range(sex)[1] for sex in sexes))
    span = pl.int_range(options.ages[0], oldest + 1, dtype=pl.Int16, eager=True)
    for (_, lives, names), models in alike.items():
        ages = span.to_frame("age_x")
        if lives == 2:
            # The younger life decides how long a projection is.
            ages = ages.join(span.to_frame("age_y"), how="cross")
            ages = ages.sort(pl.min_horizontal(pl.all()), maintain_order=True)
        yield from (Part(models, names, some) for some in ages.iter_slices(_PAIRS))


def rate_table(basis: ValuationBasis, part: Part) -> pl.DataFrame:
    models = {name: basis.models[name, lives] for name, lives in part.models}
    products = {name: basis.products[name] for name in part.products}
    terms = [*dict.fromkeys(basis.settings.rates.terms), None]
    contracts = premiums.grid(part.products, part.ages, terms)
    tables = premiums.unit_premiums(basis, models, products, contracts)
    names = pl.Enum(sorted({name for name, _ in basis.models}))
    return pl.concat(
        table.with_columns(model=pl.lit(name, names)) for name, table in tables.items()
    ).with_columns(pl.col("product").cast(pl.Enum(list(basis.products))))


def compare(basis: ValuationBasis, ages: Sequence[tuple[int, int]]) -> pl.DataFrame:
    """The listed products at these pairs of ages, under every couple model."""
    if not (basis.couple_models and ages and len(basis.mortality.sexes) == 2):
        return pl.DataFrame()
    offered = premiums.quotable(Independent(basis.mortality), basis.products)
    pairs = pl.DataFrame(ages, {"age_x": pl.Int16, "age_y": pl.Int16}, orient="row")
    contracts = premiums.grid(list(filter(basis.settings.is_listed, offered)), pairs, [None])
    contracts = comparison.with_usual_term(basis, contracts)
    return comparison.compare(basis, list(basis.couple_models), offered, contracts)
