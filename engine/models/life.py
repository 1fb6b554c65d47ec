"""One life of each model point in a block, followed from its exact age now.

Each year from now holds one birthday, so a life meets two years of age in it. Whatever builds up
at a steady rate in each year of age, such as the hazard, is then a sum of three products:

    its value at the last birthday + the rate × the time before the next + the next rate × the rest

For all years and dates at once, that sum is a matrix product. A life that was selected between
birthdays has a rate for each of two parts of a year of age, and so five products.
"""

from functools import cached_property

import numpy as np
from jointlife.engine.assumptions.curves import parts_of_year
from jointlife.engine.assumptions.mortality import AGES, CLOSING_FORCE, Mortality, force_of
from jointlife.engine.core.arrays import Floats, Ints, distinct
from jointlife.engine.core.schedule import Dates, next_anniversary, part_year, whole_years

_ROUNDING = 1e-13  # of an age, which must not leave anybody alive at the table's end
ByPart = list[Floats]  # for each part of a year of age: by life and year of age


class Life:
    def __init__(
        self, mortality: Mortality, curve: Ints, multiplier: Floats, age: Floats, years: int
    ) -> None:
        self._parts = parts_of_year(curve)
        self._rates = [mortality.rates(part.curve) for part in self._parts]
        table, row = self._rates[-1]
        self._multiplier = None if (multiplier == 1).all() else multiplier[:, None]
        self._has_table_hazard = self._multiplier is None and len(self._parts) == 1
        self.uniform = mortality.fractional_ages == "uniform"
        self.past_birthday = part_year(age)[:, None]
        self.age, self.last_age = whole_years(age)[:, None], table.last_age[row, None]
        self.years_left = self.last_age + 1 - self.age - self.past_birthday
        # By year of age from the present one; the hazard is counted from the last birthday.
        few, same = distinct(*(rows for _, rows in self._rates), self.age[:, 0])
        ages = np.minimum(self.age[few] + np.arange(years + 1), self.last_age[few])
        self._closed = (ages == self.last_age[few])[same]
        self._forces = self._forces_at(ages, few, same)
        if self._has_table_hazard:
            hazard = table.hazard.take(ages + row[few, None] * AGES)
            self._hazard = (hazard - hazard[:, :1])[same]
        else:
            for force in self._forces:
                force[self._closed] = 0
            yearly = self._over_year(self._forces, self.uniform)
            self._hazard = yearly.cumsum(axis=1) - yearly
        self._hazard_now = self._until_now([f[:, :1] for f in self._forces], self.uniform)

    def _forces_at(self, ages: Ints, few: Ints, same: Ints) -> ByPart:
        """`ages` are those of a `few` lives, and each life has the `same` rates as one of them."""
        places = [(table, ages + row[few, None] * AGES) for table, row in self._rates]
        if self._multiplier is None:
            return [table.force.take(index)[same] for table, index in places]
        return [force_of(table.qx.take(index)[same] * self._multiplier) for table, index in places]

    def _over_year(self, forces: ByPart, uniform: bool = False) -> Floats:
        """The hazard from each birthday to the next."""
        if len(forces) == 1:
            return forces[0]
        return np.add(*(p.hazard(f, uniform) for p, f in zip(self._parts, forces, strict=True)))

    def _until_now(self, forces: ByPart, uniform: bool = False) -> Floats:
        """The hazard from each birthday to the present time of year."""
        each = zip(self._parts, forces, strict=True)
        first, *rest = (part.hazard(force, uniform, self.past_birthday) for part, force in each)
        return sum(rest, first)

    @cached_property
    def reached(self) -> Floats:
        """The probability of having lived to now from the table's first age."""
        (table, row), lived = self._rates[-1], np.minimum(self.age, self.last_age)
        if self._has_table_hazard:
            before = table.hazard[row[:, None], lived]
        else:
            ages, (few, same) = np.arange(lived.max()), distinct(*(r for _, r in self._rates))
            yearly = self._over_year(self._forces_at(ages, few, same), self.uniform)
            before = (yearly * (ages < lived)).sum(axis=1, keepdims=True)
        return np.exp(-before - self._hazard_now) * np.clip(self.years_left, 0, 1)

    @cached_property
    def forces(self) -> ByPart:
        """From the present year of age. A life that reaches the last age dies at once."""
        return [np.where(self._closed, CLOSING_FORCE, force) for force in self._forces]

    @property
    def changes(self) -> list[Floats]:
        """The times in each year from now at which the force changes."""
        return [next_anniversary(part.begins - self.past_birthday) for part in self._parts]

    def _accrued(self, at_birthday: Floats, rates: ByPart, dates: Dates) -> Floats:
        since, (lives, years) = self.past_birthday + dates.offsets, at_birthday.shape
        count = 1 + 2 * len(rates)
        times, terms = np.ones((lives, count, since.shape[1])), np.empty((lives, count, years - 1))
        terms[:, 0] = at_birthday[:, :-1]
        for n, part, rate in zip((1, 3), self._parts, rates, strict=False):
            times[:, n], times[:, n + 1] = part.lived(since), part.lived(since - 1)
            terms[:, n], terms[:, n + 1] = rate[:, :-1], rate[:, 1:]
        return terms.transpose(0, 2, 1) @ times

    def _left_to_live(self, times: Floats) -> Floats:
        """Of those who reach the table's last age, the share who are alive at each time.

        No finite force gives q = 1, so deaths in that year are uniform.
        """
        return (self.years_left - times - _ROUNDING).clip(0, 1)

    def _uniform_falls(self, lx: Floats) -> ByPart:
        """The slope of l within each part of a year of age, from its value at each birthday."""
        slopes: ByPart = []
        for part, force in zip(self._parts, self._forces, strict=True):
            at_start = lx + slopes[0] * part.begins if slopes else lx
            slopes.append(-at_start * part.uniform_deaths(force))
        return slopes

    def survival(self, dates: Dates) -> Floats:
        """The probability of living from now to each date."""
        log_lx = self._hazard_now - self._hazard
        if self.uniform:
            lx = np.exp(log_lx)
            alive = self._accrued(lx, self._uniform_falls(lx), dates)
        else:
            alive = self._accrued(log_lx, [-force for force in self._forces], dates)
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
        """`forces` summed from now to each date."""
        yearly, past = (
            self._over_year(self.forces),
            self._until_now([f[:, :1] for f in self.forces]),
        )
        total = np.cumsum(yearly, axis=1) - yearly - past
        return self._accrued(total, self.forces, dates).reshape(len(total), -1)

    def hazard_in_year(self, dates: Dates) -> Floats:
        """By year and date in it: `forces` summed from that year's start."""
        return self._accrued(-self._until_now(self.forces), self.forces, dates)

    def force_at(self, offsets: Floats) -> Floats:
        """The force by year from now and time within it. No time may be one of the `changes`."""
        since, terms, applies = self.past_birthday + offsets, [], []
        for part, force in zip(self._parts, self.forces, strict=True):
            terms += [force[:, :-1], force[:, 1:]]
            applies += [(part.begins < time) & (time <= part.ends) for time in (since, since - 1)]
        by_year = np.array(terms).transpose(1, 2, 0) @ np.stack(applies, axis=1, dtype=float)
        return by_year.reshape(len(since), -1)
