"""Why a book's reserve moves between two dates on one basis: time first, then the policies.

The step `time` rolls every policy on with nobody dying, and `portfolio` then takes the policies as
they turned out. So the release expected from deaths is held back in the first, and given in the
second beside what the deaths that came released beyond it.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.legs import BENEFIT, PREMIUM, ROLES, Legs, to_the_end
from jointlife.engine.contracts.streams import Stream, while_in
from jointlife.engine.core.arrays import Floats, shared
from jointlife.engine.core.dates import years_between, years_from
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.results.portfolio import valuations
from jointlife.engine.results.sums import summed
from jointlife.engine.valuation.projection import present_values
from jointlife.engine.valuation.values import Valuation

STAYS, DIED, LEFT, NEW = FATES = ("stays", "died", "left", "new")
_NO_INTEREST = Interest((0.0,))
# Sums over some policies, by model and then by what they are the sum of.
Totals = dict[str, dict[str, float]]


def rolled_on(
    old: pl.DataFrame, later: pl.DataFrame, basis: ValuationBasis, today: date
) -> pl.DataFrame:
    """Old policies with the years by which each has moved on, and its fate.

    `later` has the `policy_id`, `duration`, `state` and `status` of those that the new book holds.
    """
    held = column_or_blank(old.columns, "premium_term").eq_missing(0) & (pl.col("duration") == 0)
    duration = pl.coalesce(
        years_between(pl.col("issue_date"), pl.lit(today)) if "issue_date" in old else None,
        pl.when(held).then(years_from(pl.lit(basis.today), pl.lit(today))),
        "duration_now",
        "duration",
    )
    # Nobody leaves an annuity in payment but by dying.
    annuities = [n for n, p in basis.products.items() if p.annuity and not any(p.lapse_rate)]
    begun = (
        column_or_blank(old.columns, "start_time")
        .fill_null(column_or_blank(old.columns, "deferral"))
        .fill_null(0)
        <= duration
    )
    must_have_died = pl.col("product").cast(pl.String).is_in(annuities) & begun
    must_have_died &= column_or_blank(old.columns, "lapse_rate").fill_null(0) == 0
    fate = (
        pl.when(pl.col("status_now").cast(pl.String).ne_missing("in_force"))
        .then(pl.when(must_have_died).then(pl.lit(DIED)).otherwise(pl.lit(LEFT)))
        .when(pl.col("state_now").cast(pl.String) != pl.col("state").cast(pl.String))
        .then(pl.lit(DIED))
        .otherwise(pl.lit(STAYS))
    )
    now = later.select("policy_id", pl.col("duration", "state", "status").name.suffix("_now"))
    joined = old.join(now, on="policy_id", how="left", maintain_order="left").filter(
        (duration >= 0) | held
    )
    return joined.with_columns(rolled=duration - pl.col("duration"), fate=fate).drop(
        now.columns[1:]
    )


def with_origin(new: pl.DataFrame, earlier: pl.DataFrame, members: pl.Series) -> pl.DataFrame:
    """New policies with their fates. `earlier` has the `policy_id` and `state` of those in
    force before, and `members` the ids of the members who were."""
    was = earlier.select("policy_id", was=pl.col("state").cast(pl.String))
    state = pl.col("state").cast(pl.String)
    is_known = (
        column_or_blank(new.columns, "member_id")
        .cast(pl.String)
        .is_in(members.cast(pl.String).implode())
    )
    fate = (
        pl.when(pl.col("was").is_null())
        .then(pl.when(is_known & (state == "only_y")).then(pl.lit(DIED)).otherwise(pl.lit(NEW)))
        .when(pl.col("was") != state)
        .then(pl.lit(DIED))
        .otherwise(pl.lit(STAYS))
    )
    return (
        new.join(was, on="policy_id", how="left", maintain_order="left")
        .with_columns(fate=fate)
        .drop("was")
    )


class _Period:
    """One model's expectations for some policies, over the years by which each moves on."""

    def __init__(self, opening: Valuation, name: str, years: Floats) -> None:
        self.opening, self.name, self.years = opening, name, years
        self.model, self.premium = opening.models[name], opening.premiums[name].net_charged

    def _net(
        self, paid: Iterator[tuple[Stream, Legs]], points: ModelPoints, interest: Interest
    ) -> tuple[Floats, Floats]:
        """By row: the value of the benefits, and of the premiums."""
        totals = np.zeros((len(ROLES), len(self.years)))
        for stream, legs in paid:
            if len(legs):
                values = present_values({"": self.model}, stream, points, legs, interest)[""]
                np.add.at(totals, (legs.role, legs.policy), np.nan_to_num(values))
        return totals[BENEFIT], totals[PREMIUM] * self.premium

    def _within(self) -> Iterator[tuple[Stream, Legs]]:
        """The legs, cut off at the period's end; claims count for every death before it."""
        for stream, legs in self.opening.legs_at(today=True).items():
            stream, ends = replace(stream, exits=None), self.years[legs.policy]
            runs_on = legs.closes > ends + INSTANT
            yield stream, legs[~runs_on]
            if stream.schedule.frequency:
                yield from to_the_end(stream, replace(legs, closes=ends)[runs_on])

    def payments(self, interest: Interest) -> tuple[Floats, Floats]:
        return self._net(self._within(), self.opening.today[0], interest)

    def closing_reserve(self) -> Floats:
        """Each state's reserve at the period's end, times the probability of being in it."""
        (points, place), model, rows = self.opening.today, self.model, np.arange(len(self.years))
        now, total = self.opening.book.duration + self.years, np.zeros(len(rows))
        at_end = Legs(
            rows, shared(BENEFIT), shared(1.0), self.years, self.years + 1, self.years, point=place
        )
        for state, name in enumerate(model.states):
            paying = {
                s: legs
                for s, legs in self.opening.legs.items()
                if s.guaranteed or model.can_pay(s)[state]
            }
            if not paying:
                continue
            chance = self._net(iter([(while_in(name), at_end)]), points, _NO_INTEREST)[0]
            if not (there := chance > 1e-12).any():
                continue
            later, number = model.essentials(
                model.later(points[place[there]], self.years[there], state)
            ).distinct()
            point = np.zeros(len(rows), np.int64)
            point[there] = number
            own = ((stream, legs[there[legs.policy]]) for stream, legs in paying.items())
            seen = ((s, legs.seen_from(now[legs.policy], point[legs.policy])) for s, legs in own)
            total += chance * np.subtract(*self._net(seen, later, self.opening.interest))
        return total


def _by_fate(valuation: Valuation, reserves: Floats) -> dict[str, float]:
    sums = np.bincount(valuation.book.place("fate", FATES), reserves, len(FATES))
    return dict(zip(FATES, sums.tolist(), strict=True))


def _added(found: list[tuple[str, dict[str, float]]]) -> pl.DataFrame:
    return summed([pl.DataFrame({"model": name} | sums) for name, sums in found], "model")


def time_passes(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """For policies from `rolled_on`, by model: their reserve by fate if nobody dies, and what was
    expected of them meanwhile."""
    found = []
    for opening, closing in zip(
        valuations(basis, policies.drop("rolled")), valuations(basis, policies), strict=True
    ):
        book, names = closing.book, closing.reserving
        years = book.column("rolled", 0).clip(0)
        runs = book.duration <= book.column_or("end_time", book.column("term", np.inf)) + INSTANT
        can_lapse = np.zeros(len(book), np.bool_)
        for legs in (legs for stream, legs in opening.legs.items() if stream.exits):
            can_lapse[legs.policy] = True
        before, after = opening.reserves(), closing.values(names, today=True, among=runs)
        for name in names:
            period = _Period(opening, name, years)
            # A life that would now be past the table's end has no reserve left.
            unchanged = np.nan_to_num(after[name].benefits - period.premium * after[name].annuity)
            (paid, received), expected = (
                period.payments(_NO_INTEREST),
                period.closing_reserve() * runs,
            )
            if can_lapse.any():
                # The expected reserve leaves lapses out, so their interest is found directly.
                left = before[name].net - np.subtract(*period.payments(basis.interest))
                grown = np.where(can_lapse, left / basis.interest.discount(years), expected)
            else:
                grown = expected
            sums = {
                "interest": grown - before[name].net + paid - received,
                "premiums": received,
                "payments": -paid,
                "expected_deaths": expected - unchanged,
            }
            found.append(
                (name, _by_fate(closing, unchanged) | {k: float(v.sum()) for k, v in sums.items()})
            )
    return _added(found)


def reserves_by_fate(basis: ValuationBasis, policies: pl.DataFrame) -> pl.DataFrame:
    """By model. Policies with no fate all count as staying."""
    return _added(
        [
            (name, _by_fate(valuation, reserves.net))
            for valuation in valuations(basis, policies)
            for name, reserves in valuation.reserves().items()
        ]
    )


def as_totals(frames: list[pl.DataFrame]) -> Totals:
    total = summed([frame for frame in frames if frame.height], "model")
    return {row.pop("model"): row for row in total.to_dicts()}


def whole(totals: Totals) -> dict[str, float]:
    return {name: sum(sums[fate] for fate in FATES) for name, sums in totals.items()}


def time_parts(change: float, old: dict[str, float]) -> dict[str, float]:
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
