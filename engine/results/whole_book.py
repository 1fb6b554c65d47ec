"""Which model's value of a policy counts in each model's total.

The models that head the liability each cover the whole book. One that cannot value a policy takes
it from the first model that can.
"""

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis

_KEYS = pl.Schema({"valued_under": pl.String, "product": pl.String, "lives": pl.Int64})


def counted_under(basis: ValuationBasis, product: str, lives: int, name: str) -> list[str]:
    """The headline models in whose liability a policy counts at its reserve under `name`."""
    serving = [n for n, model in basis.serving(product, lives).items() if model.has_reserves]
    return [h for h in basis.headline_models if name == (h if h in serving else serving[0])]


def whole_book(basis: ValuationBasis, own: pl.DataFrame) -> pl.DataFrame:
    """From rows by model, product and lives, those that make up each headline model's liability.

    `valued_under` is the model that each row came from.
    """
    own = own.drop_nulls("reserve").rename({"model": "valued_under"}).cast(_KEYS)
    counted = [
        (name, product, lives, headline)
        for name, product, lives in own.select(_KEYS.names()).unique().iter_rows()
        for headline in counted_under(basis, product, lives, name)
    ]
    heads = pl.DataFrame(counted, {**_KEYS, "model": pl.String}, orient="row")
    return own.join(heads, on=_KEYS.names()).sort("model", "product", "lives", maintain_order=True)
