"""One life of each model point in a block, followed from its exact age now.

Each year from now holds one birthday, so a life meets two years of age in it. Whatever builds up
at a steady rate in each year of age, such as the hazard, is then a sum of three products:

    its value at the last birthday + the rate × the time before the next + the next rate × the rest

For all years and dates at once, that sum is a matrix product.
"""

from functools import cached_property

import numpy as np
from jointlife.engine.assumptions.mortality import AGES, CLOSING_FORCE, Mortality, force_of
from jointlife.engine.core.arrays import Floats, Ints, distinct
from jointlife.engine.core.schedule import Dates, part_year, whole_years

_ROUNDING = 1e-13  # of an age, which must not leave anybody alive at the table's end


class Life:
    def __init__(
        self, mortality: Mortality, curve: Ints, multiplier: Floats, age: Floats, years: int
    ) -> None:
        self._table, self._row = table, row = mortality.rates(curve)
        self._multiplier = None if (multiplier == 1).all() else multiplier[:, None]
        self.uniform = mortality.fractional_ages == "uniform"
        self.past_birthday = part_year(age)[:, None]
        self.age, self.last_age = whole_years(age)[:, None], table.last_age[row, None]
        self.years_left = self.last_age + 1 - self.age - self.past_birthday
        # By year of age from the present one; the hazard is counted from the last birthday.
        few, same = distinct(row, self.age[:, 0])
        ages = np.minimum(self.age[few] + np.arange(years + 1), self.last_age[few])
        index, self._closed = ages + row[few, None] * AGES, (ages == self.last_age[few])[same]
        if self._multiplier is None:
            force, hazard = table.force.take(index), table.hazard.take(index)
            self._force, self._hazard = force[same], (hazard - hazard[:, :1])[same]
        else:
            self._force = force_of(table.qx.take(index)[same] * self._multiplier)
            self._force[self._closed] = 0
            self._hazard = self._force.cumsum(axis=1) - self._force
        self._hazard_now = self._force[:, :1] * self.past_birthday
        if self.uniform:
            self._hazard_now = -np.log1p(self.past_birthday * np.expm1(-self._force[:, :1]))

    @cached_property
    def reached(self) -> Floats:
        """The probability of having lived to now from the table's first age."""
        table, lived = self._table, np.minimum(self.age, self.last_age)
        if self._multiplier is None:
            before = table.hazard[self._row[:, None], lived]
        else:
            ages = np.arange(lived.max())
            force = force_of(table.qx[self._row, : len(ages)] * self._multiplier)
            before = (force * (ages < lived)).sum(axis=1, keepdims=True)
        return np.exp(-before - self._hazard_now) * np.clip(self.years_left, 0, 1)

    @cached_property
    def force(self) -> Floats:
        """By year of age from the present one. A life that reaches the last age dies at once."""
        return np.where(self._closed, CLOSING_FORCE, self._force)

    def _accrued(self, at_birthday: Floats, rate: Floats, dates: Dates) -> Floats:
        since, (lives, years) = self.past_birthday + dates.offsets, rate.shape
        times, terms = np.ones((lives, 3, since.shape[1])), np.empty((lives, 3, years - 1))
        times[:, 1], times[:, 2] = np.minimum(since, 1), np.maximum(since - 1, 0)
        terms[:, 0], terms[:, 1], terms[:, 2] = at_birthday[:, :-1], rate[:, :-1], rate[:, 1:]
        return terms.transpose(0, 2, 1) @ times

    def _left_to_live(self, times: Floats) -> Floats:
        """Of those who reach the table's last age, the share who are alive at each time.

        No finite force gives q = 1, so deaths in that year are uniform.
        """
        return (self.years_left - times - _ROUNDING).clip(0, 1)

    def survival(self, dates: Dates) -> Floats:
        """The probability of living from now to each date."""
        log_lx = self._hazard_now - self._hazard
        if self.uniform:
            lx = np.exp(log_lx)
            alive = self._accrued(lx, lx * np.expm1(-self._force), dates)
        else:
            alive = self._accrued(log_lx, -self._force, dates)
            np.exp(alive, out=alive)
        closing = (self.last_age - self.age)[:, 0]
        alive[np.arange(dates.years) > closing[:, None]] = 0
        for year in (closing - 1, closing):
            rows = np.flatnonzero((year >= 0) & (year < dates.years))
            alive[rows, year[rows]] *= self._left_to_live(year[:, None] + dates.offsets)[rows]
        if self.years_left.min() < 1:
            alive /= np.where(self.years_left > 0, self.years_left.clip(max=1), np.nan)[:, None]
        return alive.reshape(len(alive), -1)

    def hazard(self, dates: Dates) -> Floats:
        """`force` summed from now to each date."""
        total = np.cumsum(self.force, axis=1) - self.force - self.force[:, :1] * self.past_birthday
        return self._accrued(total, self.force, dates).reshape(len(total), -1)

    def hazard_in_year(self, dates: Dates) -> Floats:
        """By year and date in it: `force` summed from that year's start."""
        return self._accrued(-self.force * self.past_birthday, self.force, dates)

    def force_at(self, offsets: Floats) -> Floats:
        """`force` by year from now and time within it. No time may be a birthday."""
        later = (self.past_birthday + offsets > 1)[:, None]
        terms = np.array([self.force[:, :-1], self.force[:, 1:]]).transpose(1, 2, 0)
        return (terms @ np.concatenate([~later, later], axis=1, dtype=float)).reshape(
            len(later), -1
        )
