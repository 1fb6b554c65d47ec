"""Values one batch of policies, as rows for the warehouse's tables."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.by_year import thiele
from jointlife.engine.by_year.commutation import Commutation, uses_commutation
from jointlife.engine.results import closing
from jointlife.engine.results.by_policy import in_full, model_no, policy_values
from jointlife.engine.results.effects import Effects
from jointlife.engine.results.liability import Lines
from jointlife.engine.results.sums import by_product
from jointlife.engine.valuation.revaluation import valuations


@dataclass
class Valued:
    """A batch's rows for each table. Its `_no` columns count from zero, up to `used`."""

    tables: dict[str, list[pl.DataFrame]] = field(default_factory=dict)
    used: dict[str, int] = field(default_factory=dict)

    def add(self, table: str, frame: pl.DataFrame) -> None:
        self.tables.setdefault(table, []).append(renumbered(frame, self.used))

    def joined(self) -> "Valued":
        """With each table in one piece, which DuckDB writes almost twice as fast."""
        whole = {
            t: [pl.concat(parts, how="diagonal_relaxed").rechunk()]
            for t, parts in self.tables.items()
        }
        return Valued(whole, self.used)

    def use(self, **counts: int) -> None:
        for column, count in counts.items():
            self.used[column] = self.used.get(column, 0) + count


def renumbered(frame: pl.DataFrame, offsets: dict[str, int]) -> pl.DataFrame:
    return frame.with_columns(pl.col(c) + by for c, by in offsets.items() if c in frame.columns)


def _add_unit_values(result: Valued, years: Commutation, name: str) -> None:
    if years.kept.any():
        if name in years.valuation.reserving:
            states, units = years.tables(years.valuation.models[name])
            result.add("reserve_states", states)
            result.add("unit_values", units)
            result.use(start_no=int(states["start_no"].to_numpy().max()) + 1)
        result.use(lives_no=len(years.valuation.issue[0]))


def value(basis: ValuationBasis, by_year: bool, policies: pl.DataFrame) -> Valued:
    """Premiums, reserves, cash flows and the liability under every model. With `by_year`, also the
    reserves for every year of those policies that can use commutation columns."""
    result = Valued()
    for valuation in valuations(basis, policies):
        book, lines = valuation.book, Lines(basis, valuation)
        reserves = valuation.reserves(lines.cash, with_marginals=True)
        effects = Effects(basis, valuation, reserves, lines.line)
        wanted = uses_commutation(book.frame.columns, basis) & (by_year and bool(reserves))
        years = Commutation(valuation, book.frame.with_columns(wanted=wanted)["wanted"].to_numpy())
        keys = book.frame.select(
            "policy_no", last_duration=valuation.last_duration.astype(np.int16)
        )
        if years.kept.any():
            keys = keys.with_columns(
                lives_no=pl.when(pl.Series(years.kept)).then(valuation.issue[1])
            )
        for name, values in policy_values(valuation, reserves).items():
            number = model_no(basis, valuation, name)
            result.add("policy_values", values.with_columns(number, *keys.head(values.height)))
            result.add("totals", by_product(book, name, in_full(values)))
            for table, frame in lines.tables(name, effects) if name in reserves else ():
                result.add(table, frame)
            _add_unit_values(result, years, name)
        if years.kept.any():
            result.add("policy_payments", years.payments(keys["policy_no"].to_numpy()))
            result.add("streams", streams := years.streams())
            result.use(stream_no=streams.height)
        if by_year and (solved := thiele.sampled_reserves(valuation)).height:
            result.add("thiele_reserves", solved)
        result.add("closing", closing.cost(basis, valuation, reserves))
    return result.joined()
