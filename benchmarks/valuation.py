"""The engine against lifeActuary and against plain NumPy, each on a frame already in memory."""

import tomllib
from datetime import date

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.arrays import Floats
from jointlife.engine.policies.book import Book
from jointlife.engine.settings.source import Source
from jointlife.engine.valuation.values import Valuation
from jointlife.warehouse.config.parsing import settings_from
from jointlife.warehouse.inputs.reader import Reader
from jointlife.warehouse.reading.faults import Findings
from lifeActuary import life_2heads, mortality_table

from benchmarks import books, plain
from benchmarks.books import report, timed

_TABLE = pl.read_csv(books.LIFE_TABLE)
_PEER_POLICIES = 1000


def _basis() -> ValuationBasis:
    return ValuationBasis(
        settings_from(tomllib.loads(books.CONFIG)), {"life_table": _TABLE}, date.today()
    )


def _validated(book: pl.DataFrame) -> pl.DataFrame:
    basis, parts = _basis(), list[pl.DataFrame]()
    reader = Reader(basis.settings, basis.today, lambda _: [])
    reader.portfolio(
        basis, Findings(), parts.clear, lambda p, _: parts.append(p), (book, Source(path="book"))
    )
    return parts[0]


def _by_life_actuary(book: pl.DataFrame) -> Floats:
    tables = [
        mortality_table.MortalityTable(mt=[0, *_TABLE.filter(sex=s)["qx"][:-1], 1]) for s in "MF"
    ]
    options, premiums = {"i": 100 * books.INTEREST, "status": "joint-life"}, []
    for row in book.iter_rows(named=True):
        lives, term = (*tables, row["age_x"], row["age_y"]), row["term"]
        single = (
            life_2heads.nAxy(*lives, term, **options) if row["product"] != "pure_endowment" else 0
        )
        single += (
            life_2heads.nExy(*lives, n=term, **options) if row["product"] != "first_death" else 0
        )
        premiums.append(
            row["amount"] * single / life_2heads.naaxy(*lives, row["premium_term"], **options)
        )
    return np.array(premiums)


def against_life_actuary() -> None:
    products = pl.col("product").is_in(["first_death", "pure_endowment", "endowment"])
    book = books.realistic(3_000_000).filter(products, pl.col("term").is_not_null()).head(1_000_000)
    policies = _validated(book)

    def ours() -> Floats:
        basis = _basis()
        model = basis.models["independent", 2]
        return (
            Valuation(Book(policies, basis.products, 2), {"": model}, basis.interest)
            .premiums[""]
            .net
        )

    (elapsed, premiums), (peer, expected) = (
        timed(ours, 3),
        timed(lambda: _by_life_actuary(book.head(_PEER_POLICIES)), 3),
    )
    np.testing.assert_allclose(premiums[:_PEER_POLICIES], expected, rtol=1e-9)
    speeds = book.height / elapsed, _PEER_POLICIES / peer
    figures = f"{speeds[0]:,.0f} against {speeds[1]:,.0f} policies a second: "
    figures += f"{speeds[0] / speeds[1]:,.0f} times"
    report("Independent premiums, against lifeActuary", figures)


def against_numpy() -> None:
    book = books.realistic(1_000_000)
    policies, names = _validated(book), ("independent", "copula", "markov")

    def ours() -> Floats:
        basis = _basis()
        models = {name: basis.models[name, 2] for name in names}
        valuation = Valuation(Book(policies, basis.products, 2), models, basis.interest)
        premiums, reserves = valuation.premiums, valuation.reserves()
        return np.array([[premiums[n].single, premiums[n].net, reserves[n].net] for n in names])

    (elapsed, values), (peer, expected) = (
        timed(ours, 2),
        timed(lambda: [plain.value(book, _TABLE, n) for n in names]),
    )
    amounts = book["amount"].to_numpy()
    np.testing.assert_allclose(values / amounts, np.array(expected) / amounts, atol=1e-7)
    figures = f"{elapsed:.1f} s against {peer:.1f} s: {peer / elapsed:.1f} times faster"
    report("1 million policies under 3 models, against plain NumPy", figures)
