"""Multiple-decrement tables, and the conversions between their four forms."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np
import polars as pl
from jointlife.engine.core.arrays import Floats, Ints, ratio
from jointlife.engine.core.errors import ModelError

Given = Literal["counts", "probabilities", "absolute_rates", "central_rates"]
WithinYear = Literal["uniform", "uniform_single", "constant_force"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class Causes:
    """The causes of exit, and how each falls within a year of age.

    `uniform` is uniform in the multiple table, `uniform_single` in each associated single table.
    A cause listed in `instants` acts at that fraction of the year only.
    """

    names: tuple[str, ...]
    assumption: WithinYear = "uniform"
    instants: dict[str, float] = field(default_factory=dict)

    @property
    def _spread(self) -> Ints:
        return np.array([i for i, name in enumerate(self.names) if name not in self.instants], int)

    @property
    def _sudden(self) -> list[tuple[float, int]]:
        return sorted((time, self.names.index(name)) for name, time in self.instants.items())

    def _gradual(self, strength: Floats, time: Floats) -> tuple[Floats, Floats]:
        """Survival from the spread causes to `time`, and each one's density there."""
        rates = strength[:, self._spread]
        if self.assumption == "uniform_single":
            alone = 1 - time[:, None] * rates
            staying = alone.prod(axis=1)
            return staying, ratio(staying[:, None] * rates, alone)
        total = np.minimum(rates.sum(axis=1), 1)
        staying, speed = 1 - time * total, np.ones_like(total)
        if self.assumption == "constant_force":
            # No finite force empties the table, so such a year stays uniform.
            empties = total >= 1 - 1e-12
            force = -np.log1p(-np.where(empties, 0, total))
            staying = np.where(empties, staying, np.exp(-force * time))
            speed = np.where(empties, 1, ratio(force, total) * staying)
        return staying, rates * speed[:, None]

    def follow(
        self, strength: Floats, begin: Floats, end: Floats, force: float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Of those present at the year's start: the share present at `begin`, the exits by cause
        until `end`, and the time lived until then, the last two discounted to `begin`.

        `strength` holds each cause's absolute rate, except that under `uniform` and
        `constant_force` the spread causes hold their probabilities in a table of their own.
        """
        exits, lived = np.zeros_like(strength), np.zeros(len(strength))
        kept, present = np.ones(len(strength)), self._gradual(strength, begin)[0]
        sudden = self._sudden
        for piece, (low, high) in enumerate(pairwise([0.0, *(t for t, _ in sudden), 1.0])):
            left, right = np.clip(low, begin, end), np.clip(high, begin, end)
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                time = left + (right - left) * (1 + node) / 2
                staying, density = self._gradual(strength, time)
                mass = kept * weight * (right - left) / 2 * np.exp(-force * (time - begin))
                exits[:, self._spread] += mass[:, None] * density
                lived += mass * staying
            if piece < len(sudden):
                cause = sudden[piece][1]
                # An exit at an instant belongs to the span that it ends, or to the year's first.
                past = (high <= begin + 1e-9) & (begin > 0)
                inside = ~past & (high <= end + 1e-9) & (end > begin)
                staying = self._gradual(strength, np.full(len(strength), high))[0]
                leaving = kept * staying * strength[:, cause] * np.exp(-force * (high - begin))
                exits[:, cause] = inside * leaving
                present = present * np.where(past, 1 - strength[:, cause], 1)
                kept = kept * (1 - strength[:, cause])
        return present, exits, lived

    def whole_year(self, strength: Floats) -> tuple[Floats, Floats]:
        """The dependent probabilities, and the mean time lived in the year."""
        return self.follow(strength, np.zeros(len(strength)), np.ones(len(strength)))[1:]

    def absolute_rates(self, strength: Floats) -> Floats:
        """q'(j) = 1 - p^(q(j)/q) for causes that share one shape within the year."""
        result = strength.copy()
        if self.assumption != "uniform_single":
            rates = strength[:, self._spread]
            total = rates.sum(axis=1, keepdims=True)
            staying = np.where(total >= 1 - 1e-12, 0, 1 - total)
            result[:, self._spread] = 1 - staying ** ratio(rates, total)
        return result

    def from_absolute(self, absolute: Floats, ages: Ints) -> Floats:
        """q(j) = q·ln p'(j)/ln p for causes that share one shape within the year."""
        result = absolute.copy()
        if self.assumption == "uniform_single":
            return result
        rates = absolute[:, self._spread]
        certain = rates >= 1
        if (tied := certain.sum(axis=1) > 1).any():
            raise ModelError(
                f"at age {ages[tied][0]} two absolute rates are 1, which hides how the exits "
                'divide; give that table as probabilities, or set assumption = "uniform_single"'
            )
        forces = -np.log1p(-np.where(certain, 0, rates))
        total = forces.sum(axis=1, keepdims=True)
        by_force = -np.expm1(-total) * ratio(forces, total)
        result[:, self._spread] = np.where(certain.any(axis=1, keepdims=True), certain, by_force)
        return result

    def solve(self, target: Floats, central: bool, ages: Ints) -> Floats:
        """The strengths that give these probabilities or central rates, by Newton's method."""

        def miss(strength: Floats) -> Floats:
            exits, lived = self.whole_year(strength)
            return exits - target * lived[:, None] if central else exits - target

        def feasible(strength: Floats) -> Floats:
            result = np.clip(strength, 0, 1)
            if self.assumption != "uniform_single":
                total = result[:, self._spread].sum(axis=1, keepdims=True)
                result[:, self._spread] /= np.maximum(total, 1)
            return result

        start = target / (1 + central * target.sum(axis=1, keepdims=True) / 2)
        strength, nudges = feasible(start), 1e-7 * np.eye(len(self.names))
        for _ in range(200):
            error = miss(strength)
            if np.abs(error).max() < 1e-14:
                break
            slope = np.stack([error - miss(strength - nudge) for nudge in nudges], axis=2) / 1e-7
            step = (np.linalg.pinv(slope) @ error[:, :, None])[:, :, 0]
            strength = feasible(strength - step) * (target > 0)
        if (bad := np.abs(miss(strength)).max(axis=1) > 1e-9).any():
            raise ModelError(
                f"the rates at age {ages[bad][0]} take more lives than there are under the "
                f"assumption '{self.assumption}'; lower them"
            )
        return strength


@dataclass(frozen=True, eq=False)
class DecrementTable:
    """One sex's rates at consecutive ages."""

    causes: Causes
    ages: Ints
    strength: Floats

    @classmethod
    def read(cls, causes: Causes, ages: Ints, values: Floats, given: Given) -> "DecrementTable":
        """From values by age and cause; counts come already divided by the number present."""
        if given == "absolute_rates":
            return cls(causes, ages, causes.from_absolute(values, ages))
        return cls(causes, ages, causes.solve(values, given == "central_rates", ages))

    @property
    def is_closed(self) -> bool:
        return bool(self.causes.whole_year(self.strength)[0][-1].sum() > 1 - 1e-9)

    def without(self, cause: int) -> "DecrementTable":
        """The table with one cause's force removed and the others' unchanged."""
        absolute = self.causes.absolute_rates(self.strength)
        absolute[:, cause] = 0
        # Where several causes empty the table together, the others keep their proportions.
        tied = (absolute >= 1).sum(axis=1) > 1
        strength = self.causes.from_absolute(np.where(tied[:, None], 0, absolute), self.ages)
        rest = self.strength[tied] * (absolute[tied] > 0)
        if self.causes.assumption != "uniform_single":
            spread = [name not in self.causes.instants for name in self.causes.names]
            total = rest[:, spread].sum(axis=1, keepdims=True)
            rest[:, spread] = ratio(rest[:, spread], total)
        strength[tied] = rest
        return DecrementTable(self.causes, self.ages, strength)

    def survivors(self) -> Floats:
        """The share still present at each age, and at the end of the last."""
        staying = np.maximum(1 - self.causes.whole_year(self.strength)[0].sum(axis=1), 0)
        return np.cumprod([1.0, *staying])

    def expectancy(self) -> Floats:
        """The mean time in the table from each age, counted to the end of its last age."""
        present = self.survivors()[:-1]
        lived = present * self.causes.whole_year(self.strength)[1]
        return ratio(np.cumsum(lived[::-1])[::-1], present)

    def frame(self) -> pl.DataFrame:
        """Every form of the table, one row for each age and cause."""
        exits, lived = self.causes.whole_year(self.strength)
        absolute, lx = self.causes.absolute_rates(self.strength), 1e5 * self.survivors()[:-1]
        expectancy = self.expectancy()
        return pl.concat(
            pl.DataFrame(
                {
                    "age": self.ages,
                    "cause": cause,
                    "lx": lx,
                    "exits": lx * exits[:, j],
                    "probability": exits[:, j],
                    "absolute_rate": absolute[:, j],
                    "central_rate": ratio(exits[:, j], lived),
                    "single_lx": 1e5 * np.cumprod([1.0, *(1 - absolute[:-1, j])]),
                    "expectancy": expectancy,
                    "expectancy_without_cause": self.without(j).expectancy(),
                }
            )
            for j, cause in enumerate(self.causes.names)
        )
