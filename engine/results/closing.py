"""What closing the life table at its last age costs, against extrapolating it to 120."""

from contextlib import suppress

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import OLDEST_EXTRAPOLATED
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.stresses import extrapolate
from jointlife.engine.core.arrays import Floats, Ints
from jointlife.engine.core.errors import ModelError
from jointlife.engine.valuation.revaluation import revalue
from jointlife.engine.valuation.values import Premiums, Reserves, Valuation

LIMIT = 0.001  # of the value of the book's benefits
# The oldest lose the most, so they are all valued again; a sample stands for the others.
_OLDEST, _SAMPLE = 200, 600
_COST = {"model": pl.String, "benefits": pl.Float64, "change": pl.Float64, "worst": pl.String}


def _sample(valuation: Valuation) -> tuple[Ints, Floats]:
    """Some of the policies whose cover reaches the last age, and how many each stands for."""
    book, (points, place) = valuation.book, valuation.today
    left = valuation.model.mortality.last_age(points.curve.ravel()) - points.age.ravel()
    left = left.reshape(points.age.shape).min(axis=1)[place]
    cover = book.term - book.duration
    rows = np.flatnonzero(cover > left)
    rows = rows[np.argsort(left[rows], kind="stable")]
    # Taken at even steps through the ages, each for an equal share of the others' amounts.
    others, amount = rows[_OLDEST:], book.column("amount", 1).clip(1e-9)
    if len(others) <= _SAMPLE:
        return rows, np.ones(len(rows))
    running = np.cumsum(amount[others])
    step = running[-1] / _SAMPLE
    chosen = others[np.searchsorted(running, (np.arange(_SAMPLE) + 0.5) * step)]
    return np.append(rows[:_OLDEST], chosen), np.append(np.ones(_OLDEST), step / amount[chosen])


def cost(
    basis: ValuationBasis, valuation: Valuation, reserves: dict[str, Reserves]
) -> pl.DataFrame:
    """By model: the benefits' value, the move in the reserve on the longer table at the same
    premiums, and a policy that loses most of its value, if there is one."""
    rows = {name: [name, float(r.benefits.sum()), 0.0, None] for name, r in reserves.items()}
    names = [name for name in reserves if basis.uses_life_table(name)]
    if names and basis.last_age < OLDEST_EXTRAPOLATED and not basis.settings.basis.extrapolate:
        chosen, weight = _sample(valuation)
        book, longer = valuation.book[chosen], {}
        premiums = {n: Premiums(*(p[chosen] for p in valuation.premiums[n])) for n in names}
        # A table that cannot be extrapolated leaves nothing to compare with.
        with suppress(ModelError):
            if len(book):
                longer = next(revalue(book, [extrapolate(basis)], names, premiums)).reserves
        for name, extrapolated in longer.items():
            closed = reserves[name]
            lost = np.flatnonzero(closed.benefits[chosen] < extrapolated.benefits / 2)
            worst = book.frame["policy_id"][int(lost[0])] if len(lost) else None
            rows[name][2:] = float(weight @ (extrapolated.net - closed.net[chosen])), worst
    return pl.DataFrame(list(rows.values()), _COST, orient="row")


def verdict(basis: ValuationBasis, costs: pl.DataFrame) -> tuple[bool, str]:
    """From the batches' costs: whether closing is harmless, and what it does in words."""
    totals = costs.group_by("model", maintain_order=True).agg(
        pl.col("benefits", "change").sum(), pl.col("worst").drop_nulls().first()
    )
    share = (pl.col("change") / pl.col("benefits")).abs().fill_nan(0)
    totals = totals.with_columns(share=share).sort("share", descending=True, maintain_order=True)
    if totals.is_empty() or not totals["change"].abs().max():
        return True, "Closing the life table changes no reserve"
    most, worst = totals.row(0, named=True), totals["worst"].drop_nulls()
    text = (
        f"The life table closes at age {basis.last_age}. Extrapolating it would move the reserve "
        f"under {most['model']} by about {most['change']:+,.0f}, which is {most['share']:.2%} of "
        "the value of the benefits"
    )
    if len(worst):
        text += f". Closing takes over half the value of the oldest policies, such as {worst[0]!r}"
    harmless = most["share"] <= LIMIT and not len(worst)
    return harmless, text if harmless else f"{text}; set basis.extrapolate = true"
