"""The totals under each named scenario, by product and for the whole book."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.stresses import under_scenario
from jointlife.engine.core.errors import ModelError
from jointlife.engine.results.by_policy import in_full, policy_values
from jointlife.engine.results.sums import by_product, summed
from jointlife.engine.results.whole_book import whole_book
from jointlife.engine.settings.basis import Scenario
from jointlife.engine.valuation.revaluation import Revalued, books, revalue

_COLUMNS = ("single_premium", "annual_premium", "reserve", "gross_reserve")


def _totals(revalued: Revalued) -> dict[str, pl.DataFrame]:
    return {
        name: by_product(revalued.valuation.book, name, in_full(values).select(_COLUMNS))
        for name, values in policy_values(*revalued).items()
    }


def scenarios(
    basis: ValuationBasis, named: dict[str, Scenario], policies: pl.DataFrame
) -> pl.DataFrame:
    """Totals by scenario, model, product and lives. Customers go on paying the base premium.

    A scenario `applies` to the models that use something that it changes.
    """
    bases, frames = {name: under_scenario(basis, each) for name, each in named.items()}, []
    for book in books(basis, policies):
        (base,) = revalue(book, [basis])
        unmoved = _totals(base)
        frames += [f.with_columns(scenario=pl.lit("base"), applies=True) for f in unmoved.values()]
        for label, stressed in bases.items():
            moved, names = {}, [n for n in book.models if not basis.is_same_for(n, stressed)]
            try:
                if names:
                    moved = _totals(*revalue(book, [stressed], names, base.valuation.premiums))
            except ModelError as error:
                raise ModelError(f"in the scenario {label}: {error}") from None
            frames += [
                frame.with_columns(scenario=pl.lit(label), applies=name in moved)
                for name, frame in (unmoved | moved).items()
            ]
    return pl.concat(frames)


def _with_change(table: pl.DataFrame, *keys: str) -> pl.DataFrame:
    base = pl.col("reserve").filter(pl.col("scenario") == "base").first().over(keys)
    return table.with_columns(change=pl.col("reserve") - base)


def tables(basis: ValuationBasis, batches: list[pl.DataFrame]) -> dict[str, pl.DataFrame]:
    """`scenarios` and `liability_scenarios`, from what `scenarios` gave for each batch."""
    own = summed(batches, "scenario", "model", "product", "lives", "applies")
    products = summed([own.drop("lives")], "scenario", "model", "product", "applies")
    book = (
        whole_book(basis, own)
        .group_by("scenario", "model")
        .agg(pl.col("applies").any(), pl.col("policies", "reserve", "gross_reserve").sum())
        .sort("scenario", "model")
    )
    return {
        "scenarios": _with_change(products, "model", "product"),
        "liability_scenarios": _with_change(book, "model"),
    }
