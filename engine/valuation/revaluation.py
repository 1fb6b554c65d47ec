"""Sorts policies into books, and values a book on one basis or on several."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.policies.book import Book
from jointlife.engine.valuation.values import Premiums, Reserves, Valuation


def books(basis: ValuationBasis, policies: pl.DataFrame) -> Iterator[Book]:
    """The policies, in books that each go through one projection.

    Most models that track lives share a projection. A policy that other models value too is in
    a further book for each of those.
    """
    by_models: dict[tuple[int, tuple[str, ...]], dict[int, list[str]]] = {}
    for product, lives in policies.select("product", "lives").unique().sort(pl.all()).iter_rows():
        serving = basis.serving(product, lives)
        key = (next(iter(serving.values())).lives, tuple(serving))
        by_models.setdefault(key, {}).setdefault(lives, []).append(product)
    for (lives, names), by_lives in by_models.items():
        is_among = pl.any_horizontal(
            (pl.col("lives") == n) & pl.col("product").is_in(p) for n, p in by_lives.items()
        )
        frame = policies.filter(is_among) if len(by_models) > 1 else policies
        book = Book.of(frame, basis.products, lives, tuple(basis.settings.mortality))
        together: dict[str | None, list[str]] = {}
        for name in names:
            projection = None if basis.models[name, lives].shares_projection else name
            together.setdefault(projection, []).append(name)
        yield from (replace(book, models=tuple(models)) for models in together.values())


def valuation_of(basis: ValuationBasis, book: Book, models: Sequence[str] = ()) -> Valuation:
    """Under these models, which must share a projection, or else under the book's."""
    chosen = {name: basis.models[name, book.lives] for name in models or book.models}
    return Valuation(book, chosen, basis.interest, basis.rules)


def valuations(basis: ValuationBasis, policies: pl.DataFrame) -> Iterator[Valuation]:
    return (valuation_of(basis, book) for book in books(basis, policies))


class Revalued(NamedTuple):
    valuation: Valuation
    reserves: dict[str, Reserves]  # by model, each with a value for every row of the book


def revalue(
    book: Book,
    bases: Iterable[ValuationBasis],
    models: Sequence[str] = (),
    premiums: dict[str, Premiums] | None = None,
    with_marginals: bool = False,
) -> Iterator[Revalued]:
    """The book's reserves on each basis in turn, under these models or else the book's.

    Customers go on paying `premiums`. Without those, each basis prices the policies again.
    """
    for basis in bases:
        if basis.products != book.products:
            book = replace(book, products=basis.products)
        valuation = valuation_of(basis, book, models)
        yield Revalued(valuation, valuation.reserves(None, premiums, with_marginals))
