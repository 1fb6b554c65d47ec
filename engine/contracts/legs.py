"""Legs: what each policy pays on a stream, from when and until when."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jointlife.engine.contracts.increases import TERMS, Increases
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Floats, Ints, Rows, mean_decay, scalar
from jointlife.engine.core.schedule import FOR_LIFE, INSTANT, JUST_AFTER, Schedule, whole_years

BENEFIT, PREMIUM, EXPENSE = 0, 1, 2
ROLES = ("benefit", "premium", "expense")


def scheduled(factors: tuple[float, ...], since_issue: Floats) -> Floats:
    """The factor for the policy year; the last one continues."""
    return np.array(factors)[whole_years(since_issue).clip(0, len(factors) - 1)]


def period_start(time: Floats, anchor: Floats, per_year: int) -> Floats:
    """When the period that holds this time began."""
    return anchor + np.floor((time - anchor + INSTANT) * per_year) / per_year


def loan_left(rate: Floats, years_left: Floats) -> Floats:
    """The balance of a loan with level repayments is in proportion to this: (1 - v^n) / δ."""
    years_left = np.maximum(years_left, 0)
    return years_left * mean_decay(np.asarray(np.log1p(rate) * years_left))


def _usually(value: float) -> Any:
    return field(default_factory=lambda: scalar(value))


@dataclass(frozen=True)
class Legs(Rows):
    """A row for each payment of each policy. Times are in years from issue, until `seen_from`."""

    policy: Ints  # its row in the book
    role: Ints
    sums: Floats  # before any increase; for a premium, the share of the yearly premium
    opens: Floats
    closes: Floats
    anchor: Floats = _usually(0.0)  # a time at which one of the schedule's periods begins
    indexation: Floats = _usually(0.0)  # the fields of its `Increases`
    first_increase: Floats = _usually(1.0)
    rule: Ints = _usually(0)
    revaluation: Floats = _usually(0.0)
    revaluation_rule: Ints = _usually(0)
    today: Floats = _usually(0.0)
    stated_before: Floats = _usually(0.0)
    share: Floats = _usually(0.0)  # the factor on the stream's `share_states`
    loan_rate: Floats = _usually(0.0)
    loan_ends: Floats = _usually(0.0)
    guarantee_begins: Floats = _usually(0.0)
    opening_state: Ints = _usually(0)  # the state at that time, once it has passed
    lapse_rate: Floats = _usually(1.0)  # factors on the stream's exits
    surrender_share: Floats = _usually(1.0)
    # Known once the legs are seen from some time:
    point: Ints = _usually(0)  # the lives' model point then
    policy_year: Ints = _usually(0)  # whole years since issue
    since_issue: Floats = _usually(0.0)
    curve_time: Floats = _usually(0.0)  # where the date of the value lies on the yield curve
    valued_at: Floats = _usually(0.0)  # that date, in years from the time of the model point
    lapses_from: Floats = _usually(0.0)  # nobody lapses before this time
    surrenders_from: Floats = _usually(0.0)  # no exit before this time has a surrender value

    def increases(self, stream: Stream) -> Increases:
        return Increases(**{name: getattr(self, name) for name in TERMS}, rules=stream.rules)

    def net_sums(self, premium: Floats) -> Floats:
        """The sums in money, as they count in a net reserve, at each policy's yearly premium."""
        is_premium = self.role == PREMIUM
        return self.sums * np.where(is_premium, -premium[self.policy], self.role == BENEFIT)

    def amounts(self, stream: Stream, times: Floats) -> Floats:
        """By leg and time: what a sum of 1 has become, by increases, a schedule or repayments."""
        time, schedule, increases = times.T, stream.schedule, self.increases(stream)
        amount = np.ones(time.shape) if increases.is_level else increases.index(time)
        # A payment at a period's end belongs to that period.
        within = time - JUST_AFTER * (schedule.timing == "arrears")
        if stream.sum_schedule:
            amount *= scheduled(stream.sum_schedule, self.since_issue + within)
        if stream.repays_loan:
            begins = (
                self.opens
                if schedule.steps == 0
                else period_start(within, self.anchor, schedule.steps)
            )
            amount *= loan_left(self.loan_rate, self.loan_ends - begins)
        return amount.T

    def seen_from(self, stream: Stream, now: Floats, point: Ints) -> "Legs":
        """The same payments, with times counted from now and the lives at these model points."""
        factor, increases = self.increases(stream).seen_from(now)
        return replace(
            self,
            sums=self.sums * factor if (factor != 1).any() else self.sums,
            opens=self.opens - now,
            closes=self.closes - now,
            anchor=self.anchor - now,
            guarantee_begins=self.guarantee_begins - now,
            loan_ends=self.loan_ends - now,
            since_issue=now,
            point=point,
            policy_year=whole_years(now),
            **increases.terms,
        )

    def valued_later(self, stream: Stream, years: Floats) -> "Legs":
        """Of legs that are seen from now: the payments that are left so many years on, valued then.

        The lives stay at their model points, so they meet their expected deaths meanwhile.
        """
        if not years.any():
            return self
        opens = np.maximum(self.opens, years)
        if stream.schedule.frequency == 0:  # its one payment comes when it closes
            opens = np.where(self.closes > years + INSTANT, self.opens, self.closes)
        last_anniversary = whole_years(self.since_issue + years) - self.since_issue
        return replace(self, opens=opens, valued_at=years, surrenders_from=last_anniversary.clip(0))


def to_the_end(stream: Stream, legs: Legs) -> Iterator[tuple[Stream, Legs]]:
    """Cover that ends within a period pays for that broken period when it ends."""
    yield stream, legs
    if stream.moves and stream.schedule.timing == "arrears" and stream.schedule.frequency:
        last = period_start(legs.closes, legs.anchor, stream.schedule.frequency)
        last = np.where(legs.closes < FOR_LIFE, np.maximum(last, legs.opens), FOR_LIFE)
        yield replace(stream, schedule=Schedule("arrears", 0)), replace(legs, opens=last)
