"""When payments fall. Times are in years, and dates repeat each year from now."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from jointlife.engine.core.arrays import Floats, Ints, distinct, previous

Timing = Literal["advance", "arrears", "continuous"]
CONTINUOUS_STEPS = 12
# Times this close are the same instant; a day is 0.0027.
INSTANT = 1e-7
# Added to an increase's time, this leaves a payment on that very date without it.
JUST_AFTER = 3 * INSTANT
FOR_LIFE = 200  # a time beyond any model's horizon


def whole_years(time: Floats) -> Ints:
    return np.floor(time + INSTANT).astype(np.int64)


def part_year(time: Floats) -> Floats:
    """What a time has beyond its whole years: from 0 to below 1."""
    part = time - np.floor(time + INSTANT)
    return part * (part > INSTANT)


def next_anniversary(time: Floats) -> Floats:
    """When a time's anniversary next comes: from above 0 to 1."""
    return 1 - part_year(-time)


@dataclass(frozen=True, eq=False)
class Dates:
    """So many years of dates. Each model point has its own pattern of times within the year."""

    patterns: Floats  # by pattern and date, rising from 0 to 1
    pattern: Ints  # by model point
    years: int

    @classmethod
    def each_year(cls, offsets: Floats, years: int) -> "Dates":
        """From each model point's times within the year."""
        sample, pattern = distinct(*offsets.T)
        return cls(offsets[sample], pattern, years)

    @property
    def per_year(self) -> int:
        """How many dates fall in each year."""
        return self.patterns.shape[1]

    @property
    def count(self) -> int:
        return self.years * self.per_year

    @cached_property
    def offsets(self) -> Floats:
        return self.patterns[self.pattern]

    @cached_property
    def step_starts(self) -> Floats:
        """By pattern: the date before each, which for the first is in the year before."""
        return previous(self.patterns, self.patterns[:, -1:] - 1)

    def each(self, offsets: Floats) -> Floats:
        """Times within the year, repeated over the years."""
        return (np.arange(self.years)[:, None] + offsets[:, None]).reshape(len(offsets), -1)

    def of(self, points: Ints) -> "Dates":
        """For these of the model points."""
        return Dates(self.patterns, self.pattern[points], self.years)

    def halved(self) -> "Dates":
        """With the middle of each step before its end."""
        both = np.stack([(self.step_starts + self.patterns) / 2, self.patterns], axis=2)
        return Dates(both.reshape(len(both), -1), self.pattern, self.years)


@dataclass(frozen=True)
class Schedule:
    """A stream's periods. In advance it is paid at their starts, and otherwise at their ends.

    A frequency of 0 is one period alone, from the payments' opening to their close.
    """

    timing: Timing = "advance"
    frequency: int = 1

    @property
    def steps(self) -> int:
        return CONTINUOUS_STEPS if self.timing == "continuous" else self.frequency

    def first_date(self, anchor: Floats) -> Floats:
        """The first date from now, given the time at which any one period begins."""
        next_of = part_year if self.timing == "advance" else next_anniversary
        steps = max(self.steps, 1)
        # Scaled to periods, the margin of an instant would shrink.
        period = anchor * steps
        period = np.where(abs(period - np.rint(period)) < INSTANT * steps, 0.0, period)
        return next_of(period) / steps

    def dates(self, anchor: Floats, years: int, breaks: Sequence[Floats] = ()) -> Dates:
        """The periods' dates, and the anniversaries of any `breaks` that fall between them."""
        first, later = self.first_date(anchor), np.arange(self.steps) / max(self.steps, 1)
        if not breaks:
            sample, pattern = distinct(first)
            return Dates(first[sample, None] + later, pattern, years)
        extra = np.column_stack([next_anniversary(time) for time in breaks])
        offsets = np.sort(np.hstack([first[:, None] + later, extra]))
        repeated = (np.diff(offsets, prepend=-1) < INSTANT).all(axis=0)
        return Dates.each_year(offsets[:, ~repeated], years)

    def paid_at(self, dates: Dates) -> Floats:
        """By pattern: when each date's payment counts as made; continuous ones at mid-step."""
        middles = (dates.step_starts + dates.patterns) / 2
        return dates.each(middles if self.timing == "continuous" else dates.patterns)

    def dates_before(self, offsets: Floats, part: Floats) -> Ints:
        """How many of a year's dates are for periods that lie before this part of it."""
        margin = -INSTANT if self.timing == "advance" else INSTANT
        return (offsets < part[:, None] + margin).sum(axis=1)
