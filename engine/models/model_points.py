"""Model points: the lives as they are at one date, and blocks of them with their payment dates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.core.arrays import Bools, Floats, Ints, Rows, distinct
from jointlife.engine.core.schedule import Dates
from jointlife.engine.models.life import Life

Result = TypeVar("Result")
# A survivor's time in the state, where the first death has no date. It stays negative for life.
UNDATED = -1000.0


@dataclass(frozen=True)
class ModelPoints(Rows):
    """Ages are attained ones, so policies issued in different years can be at the same point."""

    state: Ints
    # By point and life:
    curve: Ints
    multiplier: Floats  # a further factor on q
    age: Floats  # exact
    died_after: Floats  # the ages between which a dead life died; 0 for a living one
    died_by: Floats
    # By point:
    single: Bools  # one life alone, in a couple's states
    into_year: Floats  # the part of the policy year that has passed
    time_in_state: Floats
    elapsed: Floats  # years by which a projection has moved the point on

    @classmethod
    def alive(cls, curve: Ints, age: Floats | Ints) -> "ModelPoints":
        """Lives in the first state, at the start of a policy year."""
        by_life, by_point = np.zeros(age.shape), np.zeros(len(age))
        return cls(
            state=by_point.astype(np.int64),
            curve=curve,
            multiplier=by_life + 1,
            age=by_life + age,
            died_after=by_life,
            died_by=by_life,
            single=by_point > 0,
            into_year=by_point,
            time_in_state=by_point,
            elapsed=by_point,
        )

    @property
    def kind(self) -> Ints:
        """Points of one kind have the same state and the same sort of history."""
        dated = ((self.died_after == self.died_by) & (self.died_by > 0)).any(axis=1)
        return 5 * self.state + np.where(self.single, 4, dated + 2 * (self.time_in_state < 0))

    def distinct(self) -> tuple["ModelPoints", Ints]:
        """The points that differ, and each row's place among them."""
        columns = (np.atleast_2d(column.T) for column in self._columns())
        sample, place = distinct(*(column for group in columns for column in group))
        return self[sample], place


@dataclass(frozen=True, eq=False)
class Block:
    """Model points of one kind, with their dates. Results are arrays by point and date."""

    points: ModelPoints
    dates: Dates
    share: Floats | None = None  # by point: the factor on a stream's `share_states`
    is_kept: bool = False  # for further streams, with every model's working
    _by_model: dict[Hashable, dict[Hashable, Any]] = field(default_factory=dict)
    _common: dict[Hashable, Any] = field(default_factory=dict)
    _working: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def state(self) -> int:
        return int(self.points.state[0])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.points), self.dates.count

    @property
    def times(self) -> Floats:
        """Each date, in years from now."""
        return self.dates.each(self.dates.patterns)[self.dates.pattern]

    @property
    def step_lengths(self) -> Floats:
        """The years from the date before to each date."""
        dates = self.dates
        return np.tile(dates.patterns - dates.step_starts, dates.years)[dates.pattern]

    @property
    def is_living_couple(self) -> bool:
        return self.state == 0 and not self.points.single[0]

    def life(self, mortality: Mortality, life: int) -> Life:
        if (key := (mortality, life)) not in self._common:
            curve, multiplier, age = self.points.curve, self.points.multiplier, self.points.age
            self._common[key] = Life(
                mortality, curve[:, life], multiplier[:, life], age[:, life], self.dates.years
            )
        return self._common[key]

    def survival(self, mortality: Mortality, life: int) -> Floats:
        """A life's plain survival from now to each date, found once for all the models."""
        if (key := (mortality, life, self.dates)) not in self._common:
            self._common[key] = self._survival(mortality, life)
        return self._common[key]

    def _survival(self, mortality: Mortality, life: int) -> Floats:
        """Thousands of couples at whole ages are made of a hundred different lives."""
        points, dates = self.points, self.dates
        curve, multiplier, age = points.curve, points.multiplier, points.age
        if not (age[:, life] % 1).any():
            few, same = distinct(dates.pattern, curve[:, life], multiplier[:, life], age[:, life])
            if 2 * len(few) < len(same):
                sample = Block(points[few], dates.of(few))
                return sample.life(mortality, life).survival(sample.dates)[same]
        return self.life(mortality, life).survival(dates)

    def remember(self, key: Hashable, find: Callable[[], Result]) -> Result:
        """One model's working, which several of its probabilities need."""
        if key not in self._working:
            self._working[key] = find()
        return self._working[key]

    def for_model(self, model: Hashable) -> "Block":
        """With that model's working on these dates, if it is kept or was the last to be done."""
        if (model, self.dates) not in self._by_model and not self.is_kept:
            self._by_model.clear()
        return replace(self, _working=self._by_model.setdefault((model, self.dates), {}))

    def anew(self, dates: Dates | None = None) -> "Block":
        """For another model, or for other dates in the same years."""
        return replace(self, dates=dates or self.dates, _working={})
