"""The bases that lead from an earlier valuation's to today's, one cause at a time."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import polars as pl
from jointlife.engine.basis.basis import (
    FIT_TABLES,
    MODEL_TABLES,
    MORTALITY_TABLES,
    ValuationBasis,
)
from jointlife.engine.basis.mortality import MORTALITY_KEYS, SEGMENT_TABLES


def _keeping(
    removed: list[str], old: ValuationBasis, new: ValuationBasis
) -> dict[str, pl.DataFrame]:
    """The new tables, with the rates and the fits that the removed models need."""
    tables = dict(new.tables)
    for name in MODEL_TABLES:
        theirs = old.tables[name].filter(pl.col("model").is_in(removed))
        tables[name] = pl.concat([tables[name], theirs])
    return tables | {name: old.tables[name] for name in FIT_TABLES if tables[name].is_empty()}


def bases_between(
    old: ValuationBasis, new: ValuationBasis, stand_ins: Collection[str]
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
    # A product or a segment that only the new policies use comes with them.
    added = {n: s for n, s in new.settings.mortality.items() if n not in old.settings.mortality}
    rows = {
        t: pl.concat([old.tables[t], new.tables[t].filter(pl.col("segment").is_in(list(added)))])
        for t in SEGMENT_TABLES.values()
    }
    portfolio = replace(old, today=new.today).changed(
        tables=rows,
        models=common,
        products=new.settings.products | old.products,
        mortality=old.settings.mortality | added,
    )
    # These models' rates are their mortality.
    chains = {n: after[n] for n in common if after[n].kind in ("multistate", "decrement")}
    mortality = taking(
        portfolio,
        MORTALITY_KEYS,
        (*MORTALITY_TABLES, *MODEL_TABLES),
        models=common | chains,
        mortality=new.settings.mortality,
    )
    dependence = taking(mortality, (), FIT_TABLES, models={name: after[name] for name in common})
    return {
        "portfolio": portfolio,
        "mortality": mortality,
        "dependence": dependence,
        "interest": taking(dependence, ("interest",), ("yield_curve",)),
    }
