"""The whole book's reserve and cash flows under each couple model, by the user's columns."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.basis.stresses import BASIS_POINT, shift_inflation, shift_interest
from jointlife.engine.core.arrays import distinct
from jointlife.engine.results.effects import Effects
from jointlife.engine.results.whole_book import counted_under
from jointlife.engine.valuation import cash_flows
from jointlife.engine.valuation.values import Valuation

_FLOWS = ("premiums", "benefits", "surrenders", "expenses", "pv_premiums", "pv_benefits")
_REAL = ("real_premiums", "real_benefits", "real_expenses")


class Lines:
    """A valuation's policies in lines, one for each product and group, with their cash flows."""

    def __init__(self, basis: ValuationBasis, valuation: Valuation) -> None:
        self.basis, self.book, results = basis, valuation.book, basis.settings.results
        self.groups = results.group_columns
        sample, self.line = distinct(*(self.book.codes(name) for name in ("product", *self.groups)))
        self.keys = self.book.frame.select(pl.col("product").cast(pl.String), *self.groups)[sample]
        periods_per_year = 12 if results.cashflow_step == "month" else 1
        higher = shift_inflation(basis, BASIS_POINT).rules
        measures = cash_flows.Measures(
            shift_interest(basis, -BASIS_POINT).interest,
            higher,
            self.book.revalued(higher) / self.book.revalued(basis.rules),
            basis.deflator,
        )
        self.cash = valuation.cash_flows(self.line, periods_per_year, measures)

    @cached_property
    def _policies(self) -> pl.DataFrame:
        policies = self.book.policies
        # Only the first of a member's tranches counts as a head.
        heads = policies["tranche"].fill_null(1) == 1 if "tranche" in policies else None
        line, size = self.line[: policies.height], self.keys.height
        counts = {
            "policies": np.bincount(line, minlength=size),
            "members": np.bincount(line, heads, size),
        }
        return pl.DataFrame(counts).cast(pl.Int64)

    def tables(self, name: str, effects: Effects) -> Iterator[tuple[str, pl.DataFrame]]:
        """One model's part of `cashflows`, `liability` and `liability_cashflows`."""
        reserves = effects.reserves[name]
        totals, first = self.cash.totals[name], self.book.frame.row(0, named=True)
        flows = cash_flows.as_frame(totals)
        flows = flows.drop("line").hstack(self.keys[flows["line"]])
        year = (pl.col("period") // self.cash.periods_per_year).alias("year")
        by_year = flows.group_by("product", year, maintain_order=True).agg(pl.col(_FLOWS).sum())
        yield "cashflows", by_year.with_columns(model=pl.lit(name))
        lines = self.keys.drop("product").hstack(self._policies) if self.groups else self._policies
        lines = lines.with_columns(
            reserve=np.bincount(self.line, reserves.net),
            gross_reserve=np.bincount(self.line, reserves.gross),
            benefits=np.bincount(self.line, np.abs(reserves.benefits)),
            timed=totals.timed,
            pv01=totals.pv01,
            ie01=totals.ie01,
        )
        by_period = flows.group_by(*self.groups, "period", maintain_order=True).agg(
            pl.col(*_FLOWS, *_REAL * bool(self.basis.indices)).sum()
        )
        if (moves := effects.moves(name)).height:
            by_group = moves.drop("line").hstack(self.keys[moves["line"]]).drop("product")
            yield "effect_moves", by_group.with_columns(model=pl.lit(name))
        parts = effects.of(name)
        for headline in counted_under(self.basis, first["product"], first["lives"], name):
            # A policy that a model cannot value is the same under all, so it has no effect.
            counted = {column: values * (headline == name) for column, values in parts.items()}
            yield "liability", lines.with_columns(model=pl.lit(headline), **counted)
            yield "liability_cashflows", by_period.with_columns(model=pl.lit(headline))


def with_duration(liability: pl.DataFrame) -> pl.DataFrame:
    """The mean time of the net payments, which has no meaning where their value is about zero."""
    has_value = pl.col("reserve").abs() > 1e-6 * pl.col("benefits")
    duration = pl.when(has_value).then(pl.col("timed") / pl.col("reserve"))
    return liability.with_columns(duration=duration).drop("timed", "benefits")
