"""A batch's totals under each named scenario."""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.stresses import under_scenario
from jointlife.engine.core.errors import ModelError
from jointlife.engine.results.by_policy import in_full, policy_values
from jointlife.engine.results.sums import by_product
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
    """Totals by scenario, model and product. Customers go on paying the base premium.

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
