"""The rate of one transition, by age and by time spent in the state that it leaves."""

from dataclasses import dataclass

import numpy as np
from jointlife.engine.assumptions.curves import sex_of
from jointlife.engine.assumptions.mortality import AGES, Mortality
from jointlife.engine.core.arrays import Floats, Ints
from jointlife.engine.core.schedule import part_year, whole_years


@dataclass(frozen=True, eq=False)
class Intensity:
    """The sum of its parts. In a yearly model it is a probability, read at the year's start."""

    source: str
    target: str
    life: int = 0
    polynomial: tuple[float, ...] = (0.0,)  # in age, constant term first
    gompertz: tuple[float, float] = (0.0, 1.0)  # B and c of B c^age
    life_table: float = 0.0  # a multiple of the life table's force
    by_age: Floats | None = None  # by sex and whole age; NaN where the file has none
    by_duration: tuple[tuple[float, float], ...] = ()  # (from this time in the state, factor)

    @property
    def varies_within_year(self) -> bool:
        return len(self.polynomial) > 1 or self.gompertz[0] != 0

    def stepwise(
        self, mortality: Mortality, curve: Ints, multiplier: Floats, age: Floats
    ) -> Floats:
        """The parts that are level from this age to the next birthday, or change of select rate."""
        rate = self._from_file(curve, whole_years(age))
        return (
            rate + self.life_table * mortality.force(curve, age, multiplier)
            if self.life_table
            else rate
        )

    def over_year(
        self, mortality: Mortality, curve: Ints, multiplier: Floats, age: Floats
    ) -> Floats:
        """The same parts as a probability, over the policy year from an exact age. It meets two
        years of age."""
        spans = ((age, 1 - part_year(age)), (whole_years(age) + 1.0, part_year(age)))
        rate = sum(share * self._from_file(curve, whole_years(start)) for start, share in spans)
        if not self.life_table:
            return np.asarray(rate)
        hazard = sum(share * mortality.force(curve, start, multiplier) for start, share in spans)
        return rate - np.expm1(-self.life_table * hazard)

    def _from_file(self, curve: Ints, age: Ints) -> Floats:
        if self.by_age is None:
            return np.zeros(len(age))
        return np.nan_to_num(self.by_age)[sex_of(curve), np.minimum(age, AGES - 1)]

    def smooth(self, age: Floats) -> Floats:
        """The parts that follow exact age."""
        scale, base = self.gompertz
        return sum((c * age**power for power, c in enumerate(self.polynomial)), scale * base**age)

    def factor(self, spell: Floats) -> Floats:
        result = np.ones_like(spell)
        for since, factor in self.by_duration:
            result[spell >= since] = factor
        return result
