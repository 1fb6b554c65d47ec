"""What the earlier basis expected between two valuations: the payments, and the reserve left.

One projection's payments are cut in two at the later date. Those before it are the period's, and
those after it are the expected reserve.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import BENEFIT, EXPENSE, PREMIUM, ROLES, Legs, period_start
from jointlife.engine.contracts.streams import Stream, while_in
from jointlife.engine.core.arrays import Bools, Floats, Ints, scalar
from jointlife.engine.core.schedule import INSTANT, JUST_AFTER, Schedule
from jointlife.engine.models.lives import BOTH, ONLY_X
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.valuation.blocks import PaymentBlock, payment_blocks
from jointlife.engine.valuation.projection import Variant, present_values, probabilities
from jointlife.engine.valuation.values import Valuation

Paid = Iterable[tuple[Stream, Legs]]
ByModel = dict[str, Floats]
# Columns that the old rows are given: the years from their date to the later extract's and to the
# later valuation's, and whether their payments fall on each extract's date for want of their own.
TO_EXTRACT, TO_VALUATION, IS_UNDATED = "to extract", "to valuation", "is undated"
_NOMINAL, _SPOT = " (nominal)", " (spot)"  # after a model's name
_SAME_DAY = 100 * INSTANT


def _undiscounted(payments: PaymentBlock) -> PaymentBlock:
    return replace(payments, interest=Interest((0.0,)))


def _on_spot_rates(payments: PaymentBlock) -> PaymentBlock:
    terms = payments.terms
    return replace(payments, terms=replace(terms, curve_time=0 * terms.curve_time))


def _net(by_role: Floats) -> Floats:
    return np.asarray(by_role[BENEFIT] - by_role[PREMIUM])


def _net_legs(legs: Mapping[Stream, Legs]) -> dict[Stream, Legs]:
    """Without expenses, which are no part of the net reserve."""
    kept = {s: each[np.broadcast_to(each.role != EXPENSE, len(each))] for s, each in legs.items()}
    return {stream: each for stream, each in kept.items() if len(each)}


def benefit_level(legs: Mapping[Stream, Legs], weight: Floats) -> Floats:
    """By row: its largest benefit, with the increases up to the time from which it is seen."""
    level = np.zeros(len(weight))
    for stream, every in legs.items():
        runs = (every.role == BENEFIT) & (every.closes > _SAME_DAY)
        each = every[np.broadcast_to(runs, len(every))]
        if len(each) and not (stream.is_cash or stream.in_deferment):
            amounts = each.amounts(stream, np.full((len(each), 1), _SAME_DAY))[:, 0]
            np.maximum.at(level, each.policy, np.abs(each.sums * amounts))
    return level / weight


class Expected(NamedTuple):
    """Under one model, by row. The reserves are at the later valuation date."""

    premiums: Floats  # in the period
    payments: Floats
    paid_out: Floats  # the value, as the period began, of those payments less the premiums
    on_forward_rates: Floats  # the reserve, on the interest that the old curve expected by then
    on_spot_rates: Floats  # on the old curve itself, read from then
    without_lapses: Floats  # had nobody lapsed before the later extract
    unchanged: Floats  # had nobody died either
    assumed_partners: Floats  # what it adds to assume again those expected to have died


class Period:
    """A book between two valuations. Times are in years from the date at which its rows stand."""

    def __init__(self, opening: Valuation) -> None:
        self.opening, self.book = opening, opening.book
        self.models = {name: opening.models[name] for name in opening.reserving}
        self.survived, self.end = (self.book.column(n, 0) for n in (TO_EXTRACT, TO_VALUATION))
        self.years = self.end - self.book.years_rolled
        self.redated = self.survived * self.book.column(IS_UNDATED, 0)

    def _with(self, **columns: Floats) -> Valuation:
        frame = self.book.frame.with_columns(**columns)
        return replace(self.opening, book=replace(self.book, frame=frame))

    @cached_property
    def _as_later(self) -> Valuation:
        """With the dates of payment that the later valuation gives these rows."""
        return self._with(redated=self.redated) if self.redated.any() else self.opening

    @cached_property
    def _legs(self) -> dict[Stream, Legs]:
        return _net_legs(self._as_later.legs_at(today=True))

    def _values(
        self,
        paid: Paid,
        points: ModelPoints | None = None,
        variants: Mapping[str, Variant] = {},
    ) -> ByModel:
        """By role and row, with premiums in money."""
        points, interest = (
            self.opening.today[0] if points is None else points,
            self.opening.interest,
        )
        names = {name + v: name for name in self.models for v in ("", *variants)}
        totals: ByModel = {name: np.zeros((len(ROLES), len(self.book))) for name in names}
        for stream, legs in paid:
            values = present_values(self.models, stream, points, legs, interest, variants=variants)
            for name, value in values.items():
                # A life that would now be past the table's end has no reserve left.
                np.add.at(totals[name], (legs.role, legs.policy), np.nan_to_num(value))
        for name, model in names.items():
            totals[name][PREMIUM] *= self.opening.premiums[model].net_charged
        return totals

    def _end_of(self, stream: Stream, legs: Legs) -> Floats:
        """An extract's pension that starts on its very date is what is left after the cash."""
        end, survived = self.end[legs.policy], self.survived[legs.policy]
        return end + JUST_AFTER * (stream.is_cash & (survived > 0) & (end < survived + INSTANT))

    def _outstanding(self) -> Iterator[tuple[Stream, Legs, Floats]]:
        """Claims for deaths before the later extract, and when they fall due after the period.

        That extract has no reserve for them, so they count as the period's.
        """
        for stream, legs in self._legs.items():
            if stream.moves and stream.schedule.timing == "arrears":
                survived, opens, due = self.survived[legs.policy], legs.opens, legs.closes
                if per_year := stream.schedule.frequency:
                    opens = period_start(survived, legs.anchor, per_year)
                    due = opens + 1 / per_year
                waits = (self.end[legs.policy] + INSTANT < due) & (due < legs.closes + INSTANT)
                waits &= (np.maximum(opens, 0) < survived - INSTANT) & (legs.opens < due - INSTANT)
                if waits.any():
                    broken = replace(stream, schedule=Schedule("arrears", 0))
                    so_far = replace(
                        legs, opens=opens, closes=survived, surrender_share=scalar(0.0)
                    )
                    yield broken, so_far[waits], np.broadcast_to(due, len(legs))[waits]

    def _in_period(self) -> Paid:
        """All but the surrender values."""
        earlier = _net_legs(self.opening.legs_at(today=True))
        for stream, later in self._legs.items():
            end, schedule = self._end_of(stream, later), stream.schedule
            legs = replace(later if stream.moves else earlier[stream], surrender_share=scalar(0.0))
            if schedule.frequency == 0:
                yield stream, legs[legs.closes < end + INSTANT]
                continue
            if schedule.timing != "continuous" and (moved := legs.anchor != later.anchor).any():
                # The payment whose period the new dates cut short counts for the part that is left.
                per_year, is_advance = schedule.frequency, schedule.timing == "advance"
                cut = period_start(end - 2 * INSTANT * is_advance, later.anchor, per_year)
                cut = cut + is_advance / per_year
                end = np.where(moved, period_start(cut, legs.anchor, per_year), end)
                part = np.where(moved & (cut > end + INSTANT), (cut - end) * per_year, 0)
                closes = np.minimum(legs.closes, end + 1 / per_year)
                last = replace(
                    legs, sums=legs.sums * part, opens=np.maximum(legs.opens, end), closes=closes
                )
                yield stream, last[part > 0]
            yield stream, replace(legs, closes=np.minimum(legs.closes, end))
        for stream, legs, due in self._outstanding():
            yield stream, replace(legs, valued_at=legs.valued_at + legs.closes - due)

    def _after_period(self, with_lapses: bool) -> Paid:
        """Discounted to the period's end at forward rates."""

        def seen(stream: Stream, legs: Legs) -> Legs:
            survived = self.survived[legs.policy]
            return replace(
                legs,
                curve_time=self.years[legs.policy],
                lapses_from=survived * (not with_lapses),
                surrenders_from=np.maximum(legs.surrenders_from, survived),
            )

        for stream, legs in self._legs.items():
            yield stream, seen(stream, legs.valued_later(stream, self._end_of(stream, legs)))
        for stream, legs, due in self._outstanding():
            valued_at = self.end[legs.policy] + legs.closes - due
            yield stream, seen(stream, replace(legs, sums=-legs.sums, valued_at=valued_at))

    def _surrenders(self, name: str) -> Floats:
        """By row, for exits in the period: the surrender values, and their present value."""
        total, interest = np.zeros((2, len(self.book))), self.opening.interest
        model, points = self.models[name], self.opening.today[0]

        def add(payments: PaymentBlock, anniversary: Floats, replaced: Floats) -> None:
            value, rows = payments.present_values(replaced), payments.legs.policy
            discount = interest.discount(anniversary - payments.terms.valued_at)[payments.case]
            np.add.at(total.T, rows, np.column_stack([value / discount, value]))

        for stream, every in self._legs.items():
            if stream.exits and (stream.exits.lapse_share or stream.exits.causes):
                legs = replace(every, sums=every.net_sums(self.opening.premiums[name].net_charged))
                later = legs.valued_later(stream, self.end[legs.policy]).surrenders_from
                since = np.maximum(later, self.survived[legs.policy])
                # All that are expected, less those for exits after the period.
                for each in (legs, replace(legs, sums=-legs.sums, surrenders_from=since)):
                    for payments in payment_blocks(model, stream, points, each, interest):
                        probabilities(model, payments, partial(add, payments))
        return total

    @cached_property
    def _survivors(self) -> tuple[ModelPoints, dict[Stream, Legs]]:
        """The lives at the later extract's date if nobody has died, and their legs from then."""
        closing = self._with(survived=self.survived)
        (points, place), now = closing.today, closing.book.duration
        return points, {
            stream: legs.seen_from(stream, now[legs.policy], place[legs.policy])
            for stream, legs in _net_legs(self._as_later.legs).items()
        }

    def _reserves(self, points: ModelPoints, seen: Mapping[Stream, Legs]) -> ByModel:
        """At the period's end, of legs that are seen from the later extract's date."""
        paid = (
            (s, legs.valued_later(s, self._end_of(s, legs) - self.survived[legs.policy]))
            for s, legs in seen.items()
        )
        return {name: _net(values) for name, values in self._values(paid, points).items()}

    def _chance_of(self, state: str, rows: Ints) -> ByModel:
        """By row, on the later extract's date."""
        time, place = self.survived[rows], self.opening.today[1][rows]
        once = Legs(rows, scalar(BENEFIT), scalar(1.0), time, time + 1, time, point=place)
        values = self._values([(while_in(state), replace(once, valued_at=time))])
        return {name: by_role[BENEFIT] for name, by_role in values.items()}

    def _assumed_partners(self, unchanged: ByModel) -> ByModel:
        """No extract reports the death of a partner who was only assumed. So a member who lives is
        held at the `unchanged` reserve, where the model expected some such members to be alone."""
        book, (points, place) = self.book, self.opening.today
        is_assumed = (book.column("proportion_married", 0) > 0) & (self.survived > 0)
        is_assumed &= (points.state == BOTH)[place] & self.opening.model.tracks_lives
        if "birth_y" in book:
            is_assumed &= book.frame["birth_y"].is_null().to_numpy()[book.owner]
        if not (couples := is_assumed & book.has("y")).any():
            return dict.fromkeys(self.models, np.zeros(len(book)))
        both, only_x = (self._chance_of(s, np.flatnonzero(is_assumed)) for s in ("both", "only_x"))
        bereaved = self.opening.model.later(points[place], self.survived, ONLY_X)
        lives, number = self.opening.model.essentials(bereaved).distinct()
        seen = {s: legs[couples[legs.policy]] for s, legs in self._survivors[1].items()}
        alone = self._reserves(
            lives, {s: replace(x, point=number[x.policy]) for s, x in seen.items()}
        )
        return {
            name: (
                book.by_policy(book.weight * (both[name] + only_x[name]))[book.owner] - both[name]
            )
            * unchanged[name]
            - only_x[name] * alone[name]
            for name in self.models
        }

    @property
    def level(self) -> Floats:
        """Of each row's benefit, as it was expected to be on the later extract's date."""
        return benefit_level(self._survivors[1], self.book.weight)

    @property
    def was_to_rise(self) -> Bools:
        """By row: whether an increase or a revaluation was due between the extracts, or may have
        been, as it has no date."""
        book, due = self.book, np.zeros(len(self.book), np.bool_)
        has_no_date = (self.redated > 0) & np.isnan(book.column("increase_time", np.nan))
        for stream, legs in self.opening.legs.items():
            increases, since = legs.increases(stream), book.duration[legs.policy]
            until = since + self.survived[legs.policy]
            falls = increases.count(until + _SAME_DAY) > increases.count(since - _SAME_DAY)
            rises = increases.rises & (legs.role == BENEFIT) & (falls | has_no_date[legs.policy])
            due[legs.policy[rises]] = True
        if book.revalues:
            due |= book.revalued(self.opening.rules) != 1
        return due & (self.survived > 0)

    def expected(self) -> dict[str, Expected]:
        on_spot = {} if self.opening.interest.is_flat else {_SPOT: _on_spot_rates}
        spot = "".join(on_spot)
        flows = self._values(self._in_period(), variants={_NOMINAL: _undiscounted})
        left = without_lapses = self._values(self._after_period(True), variants=on_spot)
        unchanged = {name: _net(left[name + spot]) for name in self.models}
        if self.survived.any():
            unchanged = self._reserves(*self._survivors)
            if any(stream.exits for stream in self._legs):
                without_lapses = self._values(self._after_period(False), variants=on_spot)

        expected, assumed_partners = {}, self._assumed_partners(unchanged)
        for name in self.models:
            surrenders, their_value = self._surrenders(name)
            expected[name] = Expected(
                premiums=flows[name + _NOMINAL][PREMIUM],
                payments=flows[name + _NOMINAL][BENEFIT] + surrenders,
                paid_out=_net(flows[name]) + their_value,
                on_forward_rates=_net(left[name]),
                on_spot_rates=_net(left[name + spot]),
                without_lapses=_net(without_lapses[name + spot]),
                unchanged=unchanged[name],
                assumed_partners=assumed_partners[name],
            )
        return expected
