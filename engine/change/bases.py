"""The bases that lead from an earlier valuation's to today's, one cause at a time."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import polars as pl
from jointlife.engine.basis.basis import (
    FIT_TABLES,
    MODEL_TABLES,
    MORTALITY_TABLES,
    READING_KEYS,
    ValuationBasis,
)
from jointlife.engine.basis.mortality import MORTALITY_KEYS, SEGMENT_TABLES
from jointlife.engine.contracts.products import Product

_HEADINGS = {"amount", "columns", "product"}  # a tranche's keys that say what its rows are


def _keeping(
    removed: list[str], old: ValuationBasis, new: ValuationBasis
) -> dict[str, pl.DataFrame]:
    """The new tables, with the rates and the fits that the removed models need."""
    tables = dict(new.tables)
    for name in MODEL_TABLES:
        theirs = old.tables[name].filter(pl.col("model").is_in(removed))
        tables[name] = pl.concat([tables[name], theirs])
    return tables | {name: old.tables[name] for name in FIT_TABLES if tables[name].is_empty()}


def _with_terms(products: dict[str, Product], others: dict[str, Product]) -> dict[str, Product]:
    return {name: p.with_terms_of(others.get(name, p)) for name, p in products.items()}


def bases_between(
    old: ValuationBasis, new: ValuationBasis, stand_ins: Collection[str], same_terms: bool
) -> dict[str, ValuationBasis]:
    """The basis after each step, for the models that both have.

    `stand_ins` gave values to the old totals of other models. They stay to the end even if the new
    basis lacks them, so that their removal is not put down to another cause.
    """
    before = old.settings.all_models
    removed = [name for name in stand_ins if name not in new.settings.all_models]
    after = {name: before[name] for name in removed} | new.settings.all_models
    new_tables = _keeping(removed, old, new) if removed else new.tables

    def taking(
        basis: ValuationBasis, keys: Iterable[str], tables: Iterable[str], **settings: Any
    ) -> ValuationBasis:
        """With these keys of [basis] and these tables from the new one."""
        new_keys = {key: getattr(new.settings.basis, key) for key in keys}
        return basis.changed(new_keys, {table: new_tables[table] for table in tables}, **settings)

    common = {name: model for name, model in before.items() if name in after}
    # A product, a segment or a rule that only the new policies use comes with them.
    added = {n: s for n, s in new.settings.mortality.items() if n not in old.settings.mortality}
    rows = {
        t: pl.concat([old.tables[t], new.tables[t].filter(pl.col("segment").is_in(list(added)))])
        for t in SEGMENT_TABLES.values()
    }
    inflation = new.settings.inflation | old.settings.inflation
    curves = new.tables["inflation_curves"].filter(
        ~pl.col("index").is_in(list(old.settings.inflation))
    )
    rows["inflation_curves"] = pl.concat([old.tables["inflation_curves"], curves])
    # Until its own step, inflation is as the earlier curves expected it to be by now.
    portfolio = replace(old, today=new.today, inflation_date=old.today).changed(
        tables=rows,
        inflation=inflation,
        increases=new.settings.increases | old.settings.increases,
        models=common,
        products=new.settings.products | old.products,
        mortality=old.settings.mortality | added,
    )
    bases = {"portfolio": portfolio}
    if not same_terms:
        products = _with_terms(portfolio.products, new.products)
        bases["assumptions"] = portfolio.changed(products=products)
    # These models' rates are their mortality.
    chains = {n: after[n] for n in common if after[n].kind in ("multistate", "decrement")}
    mortality = taking(
        bases.get("assumptions", portfolio),
        MORTALITY_KEYS,
        (*MORTALITY_TABLES, *MODEL_TABLES),
        models=common | chains,
        mortality=new.settings.mortality,
    )
    dependence = taking(mortality, (), FIT_TABLES, models={name: after[name] for name in common})
    interest = taking(dependence, ("interest",), ("yield_curve",))
    bases |= {"mortality": mortality, "dependence": dependence, "interest": interest}
    if inflation:
        bases["inflation"] = taking(
            replace(interest, inflation_date=None),
            (),
            ("inflation_curves",),
            inflation=new.settings.inflation,
            increases=new.settings.increases,
        )
    return bases


def with_earlier_terms(old: ValuationBasis, new: ValuationBasis) -> ValuationBasis | None:
    """The new basis, with the old assumptions that complete an extract's rows as they are read:
    about ages and partners, and the terms of products and tranches. None if they are the same."""
    before, after = old.settings, new.settings
    products = _with_terms(new.products, old.products)
    tranches = {
        name: before.tranches.get(name, each).model_copy(update=each.model_dump(include=_HEADINGS))
        for name, each in after.tranches.items()
    }
    keys = {key: getattr(before.basis, key) for key in READING_KEYS}
    if (
        all(product.terms == new.products[name].terms for name, product in products.items())
        and all(tranche.terms == after.tranches[name].terms for name, tranche in tranches.items())
        and before.basis.model_dump(include=set(keys)) == after.basis.model_dump(include=set(keys))
        and old.tables["married_rates"].equals(new.tables["married_rates"])
    ):
        return None
    return new.changed(
        keys,
        {"married_rates": old.tables["married_rates"]},
        products=products,
        tranches=tranches,
        increases=after.increases | before.increases,
    )
