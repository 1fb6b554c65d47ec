"""One life of each model point in a block, followed from its exact age now.

Each year from now holds one birthday, so a life meets two years of age in it. Whatever builds up
at a steady rate in each year of age, such as the hazard, is then a sum of three products:

    its value at the last birthday + the rate × the time before the next + the next rate × the rest

For all years and dates at once, that sum is a matrix product, which NumPy does fastest.
"""

from functools import cached_property

import numpy as np
from jointlife.engine.arrays import Floats, Ints
from jointlife.engine.mortality import AGES, CLOSING_FORCE, Mortality, force_of
from jointlife.engine.schedule import Dates, part_year, whole_years
from numpy.lib.stride_tricks import sliding_window_view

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
        self.ages = self.age + np.arange(years + 1)
        index = np.minimum(self.ages, AGES - 1) + row[:, None] * AGES
        if self._multiplier is None:
            self._force, hazard = table.force.take(index), table.hazard.take(index)
            self._hazard = hazard - hazard[:, :1]
        else:
            qx = table.qx.take(index) * self._multiplier
            self._force = force_of(qx) * (self.ages < self.last_age)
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
        return np.where(self.ages < self.last_age, self._force, CLOSING_FORCE)

    def _accrued(self, at_birthday: Floats, rate: Floats, dates: Dates) -> Floats:
        since, (lives, years) = self.past_birthday + dates.offsets, rate.shape
        times, terms = np.ones((lives, 3, since.shape[1])), np.empty((lives, 3, years - 1))
        times[:, 1], times[:, 2] = np.minimum(since, 1), np.maximum(since - 1, 0)
        terms[:, 0], terms[:, 1], terms[:, 2] = at_birthday[:, :-1], rate[:, :-1], rate[:, 1:]
        return terms.transpose(0, 2, 1) @ times

    def _by_step_of_age(self, at_first: Floats, steps: int) -> Floats:
        """Under a constant force, every step in a year of age is survived with one probability."""
        alive, p = np.empty((steps, *at_first.shape)), np.exp(-self._force / steps)
        alive[0] = at_first
        for step in range(1, steps):
            np.multiply(alive[step - 1], p, out=alive[step])
        return alive.transpose(1, 2, 0).reshape(len(p), -1)

    def _in_even_steps(self, log_lx: Floats, dates: Dates) -> Floats:
        """Survival with no exponential for each date, which on many processors is half the work."""
        steps, lives = dates.a_year, len(log_lx)
        passed, part = np.divmod((self.past_birthday + dates.offsets[:, :1]) * steps, 1)
        by_age = self._by_step_of_age(np.exp(log_lx - self._force * (part / steps)), steps)
        from_each_step = sliding_window_view(by_age, dates.count, axis=1)
        alive = from_each_step[np.arange(lives), passed[:, 0].astype(np.int64)]
        return alive.reshape(lives, dates.years, steps)

    def survival(self, dates: Dates) -> Floats:
        """The probability of living from now to each date."""
        log_lx = self._hazard_now - self._hazard
        if self.uniform:
            lx = np.exp(log_lx)
            alive = self._accrued(lx, lx * np.expm1(-self._force), dates)
        elif dates.a_year >= 4 and dates.are_even:
            alive = self._in_even_steps(log_lx, dates)
        else:
            alive = self._accrued(log_lx, -self._force, dates)
            np.exp(alive, out=alive)
        # No finite force gives q = 1, so deaths in the closing year are uniform.
        closing = (self.last_age - self.age)[:, 0]
        alive[np.arange(dates.years) > closing[:, None]] = 0
        for year in (closing - 1, closing):
            rows = np.flatnonzero((year >= 0) & (year < dates.years))
            left = self.years_left[rows] - year[rows, None] - dates.offsets[rows] - _ROUNDING
            alive[rows, year[rows]] *= np.minimum(np.maximum(left, 0), 1)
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
