"""Cuts a stream's legs into blocks, each with its dates, amounts and discount factors.

Legs that are alike in all but their sums and their whole years of opening and closing are one
*case*, and share a projection. Running sums along its dates then serve each leg's years.
Cases that differ only in their amounts, as a member's tranches do, share their probabilities.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jointlife.engine.assumptions.inflation import Rules
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import (
    Floats,
    Ints,
    chunks,
    distinct,
    groups,
    largest,
    running_sums,
    scalar,
)
from jointlife.engine.core.schedule import INSTANT, Dates, part_year, whole_years
from jointlife.engine.models.base import Model
from jointlife.engine.models.model_points import Block, ModelPoints

# Points times dates. A larger block leaves the cache, and a smaller one spends its time in Python.
_CELLS = 400_000
_MOST_KEPT = 4
_FEW_REPEATS = (
    0.9  # with more than this share of the cases distinct, copying costs more than it saves
)


def _amount_terms(stream: Stream, legs: Legs) -> list[Floats]:
    """What decides a date's amount and discount factor, beside its time."""
    terms = [*legs.increases(stream).terms.values(), legs.curve_time, legs.valued_at]
    terms += [legs.since_issue] * bool(stream.sum_schedule)
    terms += [legs.loan_rate, legs.loan_ends] * stream.repays_loan
    return terms + [legs.opens] * (stream.repays_loan and stream.schedule.steps == 0)


@dataclass(frozen=True, eq=False)
class PaymentBlock:
    stream: Stream
    interest: Interest
    block: Block  # a model point for each case
    terms: Legs  # a leg for each case
    legs: Legs
    rows: Ints  # where those legs stand among the stream's
    case: Ints  # each leg's

    @cached_property
    def _projected(self) -> tuple[Block, Ints | None]:
        """The block without repeats, and each case's row in it if there are any."""
        block, terms = self.block, self.terms
        sample, row = distinct(terms.point, block.dates.pattern, terms.share)
        if len(sample) > _FEW_REPEATS * len(row):
            return block, None
        return Block(block.points[sample], block.dates.of(sample), terms.share[sample]), row

    def expected(self, model: Model) -> Floats:
        """By case and date: the model's probability of each payment, times its state's weight."""
        block, row = self._projected
        expected = model.expected(block, self.stream, self.interest.force)
        return expected if row is None else expected[row]

    @cached_property
    def _timings(self) -> tuple[Legs, Ints, Ints]:
        terms, pattern = self.terms, self.block.dates.pattern
        sample, timing = distinct(pattern, *_amount_terms(self.stream, terms))
        return terms[sample], pattern[sample], timing

    @property
    def timing(self) -> Ints:
        """Each case's row in `times`, `amounts` and `discount`, which many cases share."""
        return self._timings[2]

    @cached_property
    def pattern_times(self) -> Floats:
        """By pattern of dates, of which there are fewer still."""
        return self.stream.schedule.paid_at(self.block.dates)

    @cached_property
    def times(self) -> Floats:
        return self.pattern_times[self._timings[1]]

    @cached_property
    def amounts(self) -> Floats:
        """Each date's payment for a sum of 1: an annuity's instalment, with its increases."""
        return self.amounts_under(self.stream.rules)

    def amounts_under(self, rules: Rules) -> Floats:
        stream, schedule = replace(self.stream, rules=rules), self.stream.schedule
        instalments = 1 if stream.moves or schedule.timing == "continuous" else schedule.frequency
        return self._timings[0].amounts(stream, self.times) / instalments

    @cached_property
    def discount(self) -> Floats:
        """v(now + t) / v(now), where now is the legs' place on the yield curve, and t runs from the
        date at which they are valued."""
        (terms, pattern, _), v = self._timings, self.interest.discount
        few, same = distinct(pattern, terms.curve_time, terms.valued_at)
        now, t = terms.curve_time[few, None], self.times[few] - terms.valued_at[few, None]
        return (v(now + t) / v(now))[same]

    def date_number(self, of_cases: Floats, of_legs: Floats) -> Ints:
        """For each leg: how many of its dates come before the time."""
        dates = self.block.dates
        within = self.stream.schedule.dates_before(dates.offsets, part_year(of_cases))
        return (whole_years(of_legs) * dates.per_year + within[self.case]).clip(0, dates.count)

    @cached_property
    def window(self) -> tuple[Ints, Ints]:
        """Each leg's first date, and the one after its last."""
        first = self.date_number(self.terms.opens, self.legs.opens)
        return first, np.maximum(first, self.date_number(self.terms.closes, self.legs.closes))

    @cached_property
    def _covers_all(self) -> bool:
        """Whether every leg is paid on every date."""
        return not self.window[0].any() and self.window[1].min() == self.block.dates.count

    @property
    def shares_running_sums(self) -> bool:
        """Whether legs of one case open or close on different dates. Each is then the sum until it
        closes, less the sum until it opens."""
        return len(self.legs) > len(self.terms) and not self._covers_all

    @cached_property
    def step(self) -> int:
        """The dates that running sums take at a time: a year's, if no leg begins or ends in one."""
        per_year = self.block.dates.per_year
        return (
            per_year
            if per_year > 1 and not any((end % per_year).any() for end in self.window)
            else 1
        )

    @property
    def width(self) -> int:
        """Of a table with a column before each step, and one after the last."""
        return self.block.dates.count // self.step + 1

    def places(self, row: Ints) -> list[Ints]:
        """Where each leg's window opens and closes in its row of such a table, laid flat."""
        start = row * self.width
        return [start + end // self.step for end in self.window]

    @cached_property
    def _places(self) -> list[Ints]:
        return self.places(self.case)

    @cached_property
    def _is_due(self) -> Floats:
        dates, (first, last) = np.arange(self.block.dates.count), self.window
        is_due = np.empty((len(self.terms), len(dates)))
        is_due[self.case] = (first[:, None] <= dates) & (dates < last[:, None])
        return is_due

    def when_due(self, values: Floats) -> Floats:
        """By case: the values on the dates of its leg, unless running sums pick those out."""
        return values if self._covers_all or self.shares_running_sums else values * self._is_due

    @property
    def discounted_if_due(self) -> Floats:
        """By case and date: the amount times the discount factor."""
        discounted = self.amounts * self.discount
        return discounted if len(discounted) == 1 else discounted[self.timing]

    @cached_property
    def discounted(self) -> Floats:
        return self.when_due(self.discounted_if_due)

    def present_values(self, expected: Floats) -> Floats:
        """For each leg: its sum × Σ amount × discount factor × probability, over its dates.

        `expected` has the probabilities by case and date.
        """
        if not self.shares_running_sums:
            return self.legs.sums * np.vecdot(expected, self.discounted)[self.case]
        running, (opens, closes) = running_sums(expected, self.discounted, self.step), self._places
        return self.legs.sums * (running.take(closes) - running.take(opens))


def _dates(model: Model, stream: Stream, points: ModelPoints, terms: Legs, years: int) -> Dates:
    schedule, breaks = stream.schedule, []
    if schedule.frequency == 0 or schedule.timing == "continuous":
        breaks += [terms.opens, terms.closes]
    if schedule.timing == "continuous":
        # Steps end wherever the payment or, for lives that are integrated by steps, a force jumps.
        breaks += [
            np.where(terms.increases(stream).rises, terms.first_increase, terms.anchor),
            -points.into_year,
        ]
        if model.tracks_lives:
            breaks += [0 * terms.anchor, *-points.age.T]
    return schedule.dates(terms.anchor, years, breaks)


def _relevant(stream: Stream, legs: Legs, interest: Interest) -> Legs:
    """Without the terms that make no difference to this stream, so that more legs are alike."""
    if not (stream.guaranteed or stream.after):
        legs = replace(legs, guarantee_begins=scalar(0.0), opening_state=scalar(0))
    if not stream.repays_loan:
        legs = replace(legs, loan_ends=scalar(0.0))
    if not stream.sum_schedule:
        legs = replace(legs, since_issue=scalar(0.0))
    if not stream.exits:
        legs = replace(legs, lapses_from=scalar(0.0), surrenders_from=scalar(0.0))
    last_rate = len(stream.exits.lapse_rates) - 1 if stream.exits else 0
    legs = replace(
        legs, policy_year=np.minimum(legs.policy_year, last_rate) if last_rate else scalar(0)
    )
    return replace(legs, curve_time=scalar(0.0)) if interest.is_flat else legs


def _cases(stream: Stream, legs: Legs, case_per_leg: bool) -> tuple[Ints, Ints]:
    """One leg for each case, and each leg's case. Those with the same dates are adjacent."""
    sample, case = distinct(
        stream.schedule.first_date(legs.anchor),
        legs.point,
        *_amount_terms(stream, legs),
        part_year(legs.opens),
        part_year(legs.closes),
        legs.share,
        legs.guarantee_begins,
        legs.opening_state,
        legs.lapse_rate,
        legs.surrender_share,
        legs.policy_year,
        legs.lapses_from,
        legs.surrenders_from,
    )
    if not case_per_leg and 2 * len(sample) <= len(legs):
        return sample, case
    # Too few are alike to repay the running sums.
    sample = np.argsort(case, kind="stable")
    case[sample] = np.arange(len(legs))
    return sample, case


def years_to_run(model: Model, stream: Stream, points: ModelPoints, legs: Legs) -> Ints:
    """The whole years from now in which each leg can pay."""
    years = np.ceil(legs.closes - INSTANT) * (legs.closes > legs.opens + INSTANT)
    if stream.guaranteed:
        return np.broadcast_to(years, len(legs)).clip(0).astype(np.int64)
    can_pay = model.can_pay(stream)
    if model.tracks_lives and not can_pay[-1]:
        # A claim can be paid up to a year after the last death.
        left = np.ceil(model.years_left(points) - INSTANT).clip(1) + bool(stream.moves)
        years = np.minimum(years, left[legs.point])
    return (years * can_pay[points.state][legs.point]).clip(0).astype(np.int64)


class KeptBlocks:
    """A few blocks of one set of model points, for other streams that have the same dates.

    In a rate table, nearly every product then reads the same projection.
    """

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Block] = {}

    def like(self, block: Block, point: Ints) -> Block:
        dates = block.dates
        key = (dates.years, *(array.tobytes() for array in (point, dates.patterns, dates.pattern)))
        if key not in self._blocks and len(self._blocks) < _MOST_KEPT:
            self._blocks[key] = replace(block, is_kept=True)
        return replace(self._blocks.get(key, block), share=block.share)


def payment_blocks(
    model: Model,
    stream: Stream,
    points: ModelPoints,
    legs: Legs,
    interest: Interest,
    case_per_leg: bool = False,
    kept: KeptBlocks | None = None,
) -> Iterator[PaymentBlock]:
    """Blocks for the legs that can still pay. With `case_per_leg`, no two share a case."""
    years = years_to_run(model, stream, points, legs)
    if not len(live := np.flatnonzero(years)):
        return
    legs, years = _relevant(stream, legs[years > 0], interest), years[live]
    sample, case = _cases(stream, legs, case_per_leg)
    terms, years = legs[sample], largest(case, years, len(sample))
    per_year = max(stream.schedule.steps, 1) * (3 if stream.schedule.timing == "continuous" else 1)
    blocks = [
        kind[part]
        for kind in groups(points.kind[terms.point])
        for part in chunks(years[kind] * per_year, _CELLS)
    ]
    block_of, place = np.empty((2, len(sample)), np.int64)
    for number, cases in enumerate(blocks):
        block_of[cases], place[cases] = number, np.arange(len(cases))
    for cases, rows in zip(blocks, groups(block_of[case]), strict=True):
        these = terms[cases].in_full()
        lives = points[these.point]
        block = Block(lives, _dates(model, stream, lives, these, int(years[cases[0]])), these.share)
        if kept and len(blocks) == 1:
            block = kept.like(block, these.point)
        yield PaymentBlock(
            stream, interest, block, these, legs[rows], live[rows], place[case[rows]]
        )
