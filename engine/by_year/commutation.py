"""Reserves for every year and state, for policies that share whole ages on a period table.

Like commutation columns, the unit values are running sums from attained ages. The warehouse's view
`reserve_parts` reads the value of any leg at any duration from them:

    its sum × its stream's index in that year × (unit value until it closes - until it opens)
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import polars as pl
import pyarrow as pa
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.increases import TERMS
from jointlife.engine.contracts.legs import ROLES, Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import (
    Bools,
    Floats,
    Ints,
    distinct,
    groups,
    largest,
    ratio,
    running_sums,
    scalar,
)
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.core.schedule import FOR_LIFE
from jointlife.engine.models.base import LIVES, Model
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.valuation.blocks import payment_blocks
from jointlife.engine.valuation.projection import probabilities
from jointlife.engine.valuation.values import Valuation

# Each variant of a stream needs separate unit values, so past this many they save little.
_MOST_VARIANTS = 200
_TERMS = (*TERMS, "share", "lapse_rate", "surrender_share")


def _unit_leg(variant: Legs) -> Legs:
    """A sum of 1 from now on, with the terms that these legs have in common."""
    terms = {name: scalar(getattr(variant, name).flat[0]) for name in _TERMS}
    return Legs(scalar(0), scalar(0), scalar(1.0), scalar(0.0), scalar(FOR_LIFE), **terms)


def uses_commutation(columns: Collection[str], basis: ValuationBasis) -> pl.Expr:
    """Whether a policy's ages and dates all fall on whole years, on a basis that has no cohorts."""
    given = partial(column_or_blank, columns)
    guarantees = {name: product.guarantee for name, product in basis.products.items()}
    guarantee = given("guarantee")
    if any(guarantees.values()):
        guarantee = guarantee.fill_null(
            pl.col("product").cast(pl.String).replace_strict(guarantees)
        )
    prevents = [
        given(f"{event}_time").is_not_null() for event in ("start", "end", "guarantee", "increase")
    ]
    at_retirement = (given("commutation") > 0) | given("spouse_from").is_not_null()
    prevents += [(given("deferral") > 0) & ((guarantee > 0) | at_retirement)]
    prevents += [given("indexation_rule").is_not_null()]
    prevents += [
        given("loan_rate").is_not_null(),
        given("proportion_married").is_between(0, 1, "none"),
    ]
    varying = [n for n, p in basis.products.items() if p.sum_schedule or p.loan_rate is not None]
    prevents += [pl.col("product").cast(pl.String).is_in(varying)] if varying else []
    for life in LIVES:
        prevents += [given(f"multiplier_{life}") != 1]
        prevents += [given(f"age_{life}") % 1 != 0]
        prevents += [given(f"death_age_{life}").is_not_null() & (pl.col("duration") == 0)]
    return ~pl.any_horizontal(prevents).fill_null(False) & basis.mortality.is_period


@dataclass(frozen=True, eq=False)
class Commutation:
    valuation: Valuation
    wanted: Bools  # by policy

    @cached_property
    def _variants(self) -> list[tuple[Stream, Legs]]:
        """The streams, split until their legs differ only in their sums and whole years."""
        split: list[tuple[Stream, Legs, Ints, Ints | None]] = []
        for stream, legs in self.valuation.legs.items():
            legs = legs[self.wanted[legs.policy]]
            terms = [getattr(legs, name) for name in _TERMS]
            if any(term.ndim for term in terms):
                split.append((stream, legs, *distinct(*terms)))
            elif len(legs):
                split.append((stream, legs, np.zeros(1, np.int64), None))
        if sum(len(sample) for _, _, sample, _ in split) > _MOST_VARIANTS:
            return []
        return [
            (stream, alike)
            for stream, legs, _, variant in split
            for alike in ([legs] if variant is None else (legs[rows] for rows in groups(variant)))
            if len(alike)
        ]

    @property
    def kept(self) -> Bools:
        """The policies whose reserves these tables give."""
        return self.wanted & bool(self._variants)

    def streams(self) -> pl.DataFrame:
        mid_years = np.arange(FOR_LIFE + 1) + 0.5
        return pl.DataFrame(
            {
                "stream_no": number,
                "description": stream.describe(),
                "growth": float(legs.indexation.flat[0]),
                "index_by_year": _unit_leg(legs).increases(stream).index(mid_years).tolist(),
                "on_transition": bool(stream.moves),
            }
            for number, (stream, legs) in enumerate(self._variants)
        )

    def payments(self, policy_no: Ints) -> pl.DataFrame:
        def column(values: list[Floats] | list[Ints], kind: type) -> Ints:
            each = zip(values, self._variants, strict=True)
            return np.concatenate(
                [np.broadcast_to(v, len(legs)).astype(kind) for v, (_, legs) in each]
            )

        every = [legs for _, legs in self._variants]
        return pl.DataFrame(
            {
                "policy_no": column([policy_no[legs.policy] for legs in every], np.int64),
                "stream_no": column([scalar(number) for number in range(len(every))], np.int64),
                "role": pl.Series(ROLES, dtype=pl.Enum(ROLES)).gather(
                    column([legs.role for legs in every], np.uint32)
                ),
                "first_year": column([legs.opens for legs in every], np.int16),
                "end_year": column([legs.closes for legs in every], np.int16),
                "amount": column([legs.sums for legs in every], np.float64),
            }
        ).with_columns(once_started=False)

    @cached_property
    def _last_years(self) -> list[Ints]:
        """By variant and lives at issue: the duration at which their last leg closes."""
        (issue, lives_of), last = self.valuation.issue, self.valuation.last_duration
        return [
            largest(
                lives_of[legs.policy],
                np.where(legs.closes < FOR_LIFE, legs.closes, last[legs.policy]),
                len(issue),
            )
            for _, legs in self._variants
        ]

    def _unit_values(
        self, model: Model, stream: Stream, like: Legs, points: ModelPoints, year: Ints, years: Ints
    ) -> pl.DataFrame:
        """From each start: the value of the stream's next 0, 1, 2, ... `years`, for each 1 that it
        pays in the first of them."""
        unit, start = _unit_leg(like), np.arange(len(years))
        factor, increases = unit.increases(stream).seen_from(year * 1.0)
        sums = ratio(factor, unit.increases(stream).index(year + 0.5))
        legs = replace(unit, policy=start, sums=sums, closes=years * 1.0, **increases.terms)
        legs = replace(legs, point=start, policy_year=year, curve_time=year * 1.0)
        frames = [pl.DataFrame(schema={"start_no": pl.Int64, "cumulative": pl.List(pl.Float64)})]
        interest = self.valuation.interest
        for payments in payment_blocks(model, stream, points, legs, interest, case_per_leg=True):
            dates, needed = payments.block.dates, years[payments.rows]
            expected = probabilities(model, payments)[0]
            running = running_sums(expected, payments.discounted_if_due, dates.per_year)
            running *= payments.terms.sums[:, None]
            lengths = np.arange(needed.max() + 1)
            flat = running[payments.case].take(lengths, axis=1, mode="clip")
            flat = flat[lengths <= needed[:, None]]
            lists = pa.LargeListArray.from_arrays(np.append(0, np.cumsum(needed + 1)), flat)
            frames.append(pl.DataFrame({"start_no": payments.rows, "cumulative": pl.Series(lists)}))
        return pl.concat(frames)

    def tables(self, model: Model) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The states that lead from a policy's lives and duration to starts, and unit values."""
        valuation, interest = self.valuation, self.valuation.interest
        (issue, lives_of), last = valuation.issue, valuation.last_duration
        end = largest(lives_of, (last + 1) * self.kept, len(issue)) - 1
        used = np.flatnonzero(end >= 0)
        reachable = model.reachable(issue[used], int(end.max()))
        reachable &= (np.arange(reachable.shape[1]) <= end[used, None])[:, :, None]
        lives, year, state = np.nonzero(reachable)
        mixture = model.mixture(model.later(issue[used[lives]], year * 1.0, state))
        row, term = np.nonzero(mixture.weight.T)
        lives, year, state = used[lives[row]], year[row], state[row]
        point = mixture.place[term, row]
        # Under a curve, lapses or uneven increases, what lies ahead also depends on the duration.
        dated = not interest.is_flat or any(
            stream.exits or not _unit_leg(legs).increases(stream).is_geometric
            for stream, legs in self._variants
        )
        sample, start = distinct(point, year * dated)
        starts, units = mixture.points[point[sample]], []
        for number, (stream, legs) in enumerate(self._variants):
            years = largest(start, self._last_years[number][lives] - year, len(sample))
            values = self._unit_values(model, stream, legs, starts, year[sample] * dated, years)
            units.append(values.with_columns(stream_no=pl.lit(number, pl.Int64)))
        states = pl.DataFrame(
            {
                "lives_no": lives,
                "duration": year.astype(np.int16),
                "state": pl.Series(model.states, dtype=pl.Categorical).gather(state),
                "start_no": start,
                "weight": mixture.weight[term, row],
                "discount": interest.discount(year + 1.0) / interest.discount(year * 1.0),
                # Elsewhere next year's reserve in the state is for another set of histories.
                "has_split": (state == 0) | model.is_markov,
            }
        )
        return states, pl.concat(units)
