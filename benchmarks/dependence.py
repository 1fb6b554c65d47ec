"""The ranking of the models, and what the bereavement model costs beside Markov's."""

import os
from functools import partial
from pathlib import Path

import jointlife
from benchmarks import books, pension_book
from benchmarks.books import report, timed

_MODELS = (
    jointlife.Markov(0.1, 0.15, 0.5, 0.4),
    jointlife.Bereavement((0.9, 0.85), (0.5, 0.8), (9, 6), 4, 0.001),
)


def ranking() -> None:
    what = "The Canadian couples' ranking, five folds"
    if not (folder := os.environ.get("JOINTLIFE_TEST_DATA")):
        report(what, "skipped: JOINTLIFE_TEST_DATA does not name the folder of its file")
        return
    couples = Path(folder) / "canadian_couples.csv"
    seconds = timed(lambda: jointlife.rank_models(couples, duplicates="merge"))[0]
    report(what, f"{seconds:.0f} s")


def bereavement() -> None:
    pensions = {"valuation_date": pension_book.TODAY, "age": "exact", "extrapolate": True}
    pensions |= {"products": {"spouses_pension": pension_book.PRODUCT}}
    for what, book, options in (
        ("50,000 monthly pensions", pension_book.pensions(50_000), pensions),
        ("200,000 textbook policies", books.realistic(200_000), {}),
    ):
        value = partial(jointlife.liability, book, books.LIFE_TABLE, books.INTEREST, **options)
        markov, fading = (timed(partial(value, {"model": model}), 2)[0] for model in _MODELS)
        figures = f"{fading:.1f} s against {markov:.1f} s: {fading / markov:.1f} times"
        report(f"{what}, bereavement against Markov", figures)
