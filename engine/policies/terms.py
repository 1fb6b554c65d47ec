"""Fills a policy's terms from its product and its tranche, so that each row holds all of its own.

A tranche's term comes first, then the row's, and then the product's.
"""

from collections.abc import Iterable, Mapping
from datetime import date
from functools import partial
from typing import Any

import polars as pl
from jointlife.engine.contracts.products import Product
from jointlife.engine.contracts.terms import LINKED, PERIODS_A_YEAR
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.settings.tranches import Tranche

# Ways to say one thing. Whoever gives one of them replaces them all.
_ALTERNATIVES = [
    *((term, f"{term}_rule") for term in LINKED),
    ("start_date", "retirement_age", "deferral"),
    ("end_date", "end_age", "term"),
    ("guarantee", "guarantee_end"),
]
_BY_THE_PERIOD = ("amount", "current_amount", "spouse_amount")
Types = Mapping[str, pl.DataType]  # of the columns that hold labels


def _looked_up(owners: pl.Series, terms: Iterable[Mapping[str, Any]], types: Types) -> pl.DataFrame:
    """For each row, the terms of its product or its tranche, which `owners` names."""
    rows = [
        {
            name + "_rule" * (name in LINKED and isinstance(value, str)): value
            for name, value in each.items()
        }
        for each in terms
    ]
    if not any(rows):
        return pl.DataFrame()
    table = pl.DataFrame(rows, infer_schema_length=None).cast({pl.Int64: pl.Float64})
    table = table.cast({name: kind for name, kind in types.items() if name in table})
    given = table.select(pl.all().gather(owners.to_physical()))
    return given.select(column for column in given if column.null_count() < len(column))


def overlaid(first: pl.DataFrame, second: pl.DataFrame) -> pl.DataFrame:
    """The first's cells, and the second's where the first says nothing of that term."""
    if not (first.width and second.width):
        return first if first.width else second
    columns = first.to_dict()
    for column in second:
        ways = next((ways for ways in _ALTERNATIVES if column.name in ways), [column.name])
        if said := [pl.lit(first[way]).is_not_null() for way in ways if way in first]:
            own = pl.when(pl.any_horizontal(said)).then(columns.get(column.name))
            columns[column.name] = pl.select(own.otherwise(column)).to_series()
        else:
            columns[column.name] = column
    return pl.DataFrame(columns)


def with_products_terms(
    policies: pl.DataFrame, products: Mapping[str, Product], types: Types
) -> pl.DataFrame:
    terms = (products[name].terms for name in policies["product"].dtype.categories)  # type: ignore[attr-defined]
    return overlaid(policies, _looked_up(policies["product"], terms, types))


def with_terms(
    policies: pl.DataFrame,
    products: Mapping[str, Product],
    tranches: Mapping[str, Tranche],
    today: date,
    types: Types,
) -> pl.DataFrame:
    """Also with yearly amounts, and a spouse's own amount as a share of the member's."""
    own = pl.DataFrame()
    if tranches:
        own = _looked_up(policies["tranche_name"], (t.terms for t in tranches.values()), types)
    if "product" in own:
        policies = overlaid(own.select("product"), policies)
    policies = with_products_terms(policies, products, types)
    if "retirement_age" in own:
        # A pension that is in payment stays so, whatever the age at which its tranche was due.
        given = partial(column_or_blank, policies.columns)
        to_come = pl.coalesce(
            given("start_date").cast(pl.Date) > today, given("retirement_age").is_not_null()
        )
        is_deferred = policies.with_columns(to_come=to_come)["to_come"]
        if not is_deferred.any():
            policies = policies.with_columns(unused_retirement_age=own["retirement_age"])
        own = own.with_columns(pl.when(is_deferred).then("retirement_age"))
    policies = overlaid(own, policies)
    if "amount_period" in policies:
        periods = pl.col("amount_period").replace_strict(
            PERIODS_A_YEAR, default=1, return_dtype=pl.Int64
        )
        policies = policies.with_columns(
            pl.col(n) * periods for n in _BY_THE_PERIOD if n in policies
        )
    if "spouse_amount" in policies:
        given = partial(column_or_blank, policies.columns)
        amount = pl.coalesce(given("amount"), given("current_amount"))
        share = pl.col("spouse_amount") / pl.when(amount > 0).then(amount).otherwise(1)
        policies = policies.with_columns(spouse_share=pl.coalesce(share, given("spouse_share")))
    return policies
