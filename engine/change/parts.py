"""Why a book's reserve moves between two dates on one basis: time first, then the policies.

The step `time` rolls every policy on with nobody dying, and `portfolio` then takes the policies as
they turned out. So the release expected from deaths is withheld in the first, and given in the
second beside what the deaths that came released beyond it.
"""

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.change.expected import NO_INTEREST, Period
from jointlife.engine.change.fates import DIED, FATES, LEFT, NEW
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.results.sums import summed
from jointlife.engine.results.whole_book import counted_under
from jointlife.engine.valuation.revaluation import books, revalue, valuations
from jointlife.engine.valuation.values import Valuation

# Sums over some policies, by model and then by what they are the sum of.
Totals = dict[str, dict[str, float]]


def _by_fate(valuation: Valuation, reserves: Floats) -> dict[str, float]:
    sums = np.bincount(valuation.book.place("fate", FATES), reserves, len(FATES))
    return dict(zip(FATES, sums.tolist(), strict=True))


def _added(
    basis: ValuationBasis, by_book: list[tuple[Valuation, str, dict[str, float]]]
) -> pl.DataFrame:
    """A model that heads the liability has the whole book, and any other its own policies."""
    frames = []
    for valuation, name, sums in by_book:
        product, lives = valuation.book.frame.select("product", "lives").row(0)
        models = {name, *counted_under(basis, product, lives, name)}
        frames += [pl.DataFrame({"model": model} | sums) for model in models]
    return summed(frames, "model")


def time_passes(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """For policies from `rolled_on`, by model: their reserve by fate if nobody dies, and what was
    expected of them meanwhile."""
    by_book = []
    for opening, closing in zip(
        valuations(basis, policies.drop("rolled")), valuations(basis, policies), strict=True
    ):
        book, names = closing.book, closing.reserving
        years = book.column("rolled", 0).clip(0)
        runs = book.duration <= book.term + INSTANT
        can_lapse = np.zeros(len(book), np.bool_)
        for legs in (legs for stream, legs in opening.legs.items() if stream.exits):
            can_lapse[legs.policy] = True
        before, after = opening.reserves(), closing.values(names, today=True, among=runs)
        for name in names:
            period = Period(opening, name, years)
            # A life that would now be past the table's end has no reserve left.
            unchanged = np.nan_to_num(after[name].benefits - period.premium * after[name].annuity)
            paid, received = period.payments(NO_INTEREST)
            grown = expected = period.closing_reserve() * runs
            if can_lapse.any():
                # The expected reserve leaves lapses out, so their interest is computed directly.
                left = before[name].net - np.subtract(*period.payments(basis.interest))
                grown = np.where(can_lapse, left / basis.interest.discount(years), expected)
            sums = {
                "interest": grown - before[name].net + paid - received,
                "premiums": received,
                "payments": -paid,
                "expected_deaths": expected - unchanged,
            }
            totals = {part: float(values.sum()) for part, values in sums.items()}
            by_book.append((closing, name, _by_fate(closing, unchanged) | totals))
    return _added(basis, by_book)


def reserves_by_fate(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """By model. Policies with no fate all count as staying."""
    by_book = [
        (valuation, name, _by_fate(valuation, reserves.net))
        for book in books(basis, policies)
        for valuation, by_model in revalue(book, [basis])
        for name, reserves in by_model.items()
    ]
    return _added(basis, by_book)


def as_totals(frames: list[pl.DataFrame]) -> Totals:
    total = summed([frame for frame in frames if frame.height], "model")
    return {row.pop("model"): row for row in total.to_dicts()}


def whole(totals: Totals) -> dict[str, float]:
    return {name: sum(sums[fate] for fate in FATES) for name, sums in totals.items()}


def time_parts(change: float, old: dict[str, float]) -> dict[str, float]:
    """From one model's sums of `time_passes`. `survival` is what the others leave."""
    parts = {name: old.get(name, 0.0) for name in ("interest", "premiums", "payments")}
    return parts | {"survival": change - sum(parts.values())}


def portfolio_parts(
    change: float, old: dict[str, float], new: dict[str, float]
) -> dict[str, float]:
    """From one model's sums of `time_passes` and of `reserves_by_fate`."""
    deaths, expected = new.get(DIED, 0.0) - old.get(DIED, 0.0), old.get("expected_deaths", 0.0)
    parts = {
        "new_business": new.get(NEW, 0.0),
        "expected_deaths": expected,
        "deaths_against_expected": deaths - expected,
        "other_exits": 0.0 - old.get(LEFT, 0.0),
    }
    return parts | {"amendments": change - sum(parts.values())}
