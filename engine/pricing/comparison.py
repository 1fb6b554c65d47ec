"""Couple models' premiums beside those of independence and of the Fréchet bounds."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.stresses import vary_parameters
from jointlife.engine.contracts.products import Product
from jointlife.engine.models.base import Model
from jointlife.engine.models.joint_survival import FrechetBound, Independent
from jointlife.engine.policies.book import needs_term
from jointlife.engine.pricing.premiums import unit_premiums


def with_usual_term(basis: ValuationBasis, contracts: pl.DataFrame) -> pl.DataFrame:
    """A contract with no term runs for life if it can, and otherwise for `comparison.term`."""
    plain, products = Independent(basis.mortality), basis.products.items()
    limited = [name for name, product in products if needs_term(plain, product)]
    usual = pl.lit(basis.settings.comparison.term, pl.Int16)
    is_limited = pl.col("product").cast(pl.String).is_in(limited)
    return contracts.with_columns(pl.col("term").fill_null(pl.when(is_limited).then(usual)))


def compare(
    basis: ValuationBasis,
    names: Sequence[str],
    products: dict[str, Product],
    contracts: pl.DataFrame,
    sexes: Sequence[str] = SEXES,
) -> pl.DataFrame:
    """A row for each of these models and each contract that it can value, with the 95% interval
    of its single premium, and the same figures relative to independence's."""
    keys = [name for name in ("product", "age_x", "age_y", "term") if name in contracts]

    def side_by_side(models: Mapping[str, Model], frame: pl.DataFrame | None) -> pl.DataFrame:
        """Each model's single premium as a column, beside the frame or the first model's rows."""
        tables = unit_premiums(basis, models, products, contracts, sexes)
        frame = next(iter(tables.values())) if frame is None else frame
        for name, priced in tables.items():
            other = priced.select(*keys, pl.col("single_premium").alias(name))
            frame = frame.join(other, on=keys, how="left", nulls_equal=True, maintain_order="left")
        return frame

    frames = []
    for name in names:
        varied = vary_parameters(basis, name).couple_models
        models = {f"model{number}": model for number, model in enumerate(varied.values())}
        frame = side_by_side(models, None)
        low = high = pl.lit(None, pl.Float64)
        if len(models) > 1:
            fitted, *moved = frame.select(*models).to_numpy().T
            ends = basis.uncertainty(name).interval(fitted, np.array(moved) - fitted)
            low, high = map(pl.lit, ends)
        frame = frame.with_columns(model=pl.lit(name), ci_low=low, ci_high=high).drop(*models)
        served = list(basis.products_of(name, 1 + ("age_y" in contracts)))
        frames.append(frame.filter(pl.col("product").cast(pl.String).is_in(served)))
    bounds = {side: FrechetBound(basis.mortality, side == "upper") for side in ("upper", "lower")}
    references = {"independent": Independent(basis.mortality), **bounds}
    table = side_by_side(references, pl.concat(frames)).with_columns(
        lower_bound=pl.min_horizontal(*bounds), upper_bound=pl.max_horizontal(*bounds)
    )
    base = pl.when(pl.col("independent") != 0).then("independent")
    shares = pl.col("ci_low", "ci_high", "lower_bound", "upper_bound") / base
    return table.drop(*bounds).with_columns(
        shares.name.prefix("relative_"), relative=pl.col("single_premium") / base
    )
