"""One life that leaves the state `active` by one of several causes."""

from functools import cached_property

import numpy as np
from jointlife.engine.assumptions.curves import sex_of
from jointlife.engine.assumptions.decrements import DecrementTable
from jointlife.engine.assumptions.mortality import AGES, Mortality
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Bools, Floats, mean_decay, ratio
from jointlife.engine.core.schedule import INSTANT, part_year, whole_years
from jointlife.engine.models.chain import Chain, Spans

ACTIVE = "active"


class Decrements(Chain):
    """Each cause is a final state. `tables` is keyed by sex, 0 for men and 1 for women."""

    lives = 1

    def __init__(self, mortality: Mortality, tables: dict[int, DecrementTable]) -> None:
        self.mortality, self.decrement_tables = mortality, tables
        self.causes = next(iter(tables.values())).causes
        self.states = (ACTIVE, *self.causes.names)
        self._strength = np.zeros((2, AGES, len(self.causes.names)))
        for sex, table in tables.items():
            self._strength[sex, table.ages] = table.strength

    @cached_property
    def edges(self) -> Bools:
        result = np.zeros((len(self.states),) * 2, np.bool_)
        result[0, 1:] = True
        return result

    def age_range(self, life: int, sex: int, segment: int = 0) -> tuple[int, int]:
        if sex not in self.decrement_tables:
            return AGES, -1
        return int(self.decrement_tables[sex].ages[0]), int(self.decrement_tables[sex].ages[-1])

    def is_closed(self) -> bool:
        return all(table.is_closed for table in self.decrement_tables.values())

    def _follow(self, spans: Spans, force: float) -> tuple[Floats, Floats]:
        """Discounted exits and time active over each span, for a life active at its beginning."""
        age, begin = whole_years(spans.age[:, 0]), part_year(spans.age[:, 0])
        strength = self._strength[sex_of(spans.curve[:, 0]), np.minimum(age, AGES - 1)]
        end = np.where(begin + spans.length > 1 - INSTANT, 1.0, begin + spans.length)
        present, exits, lived = self.causes.follow(strength, begin, end, force)
        return ratio(exits, present[:, None]), ratio(lived, present)

    def _flow(self, spans: Spans, stream: Stream, force: float) -> Floats:
        exits, lived = self._follow(spans, force)
        result = np.zeros((len(exits), len(self.states)))
        if stream.moves:
            result[:, 0] = exits @ self.move_weights(stream)[0, 1:]
            return result
        weights, length = self.state_weights(stream.states), spans.length
        result[:, 1:] = (length * mean_decay(force * length))[:, None] * weights[1:]
        # Discounted time after exit is the fall of discounted exits with the force, over it.
        rate = force if abs(force) > 1e-6 else 1e-6
        late = self._follow(spans, 0.0)[0] * np.exp(-rate * length)[:, None]
        after = (self._follow(spans, rate)[0] - late) / rate
        result[:, 0] = weights[0] * lived + after @ weights[1:]
        return result

    def solve(self, spans: Spans, stream: Stream | None, force: float) -> Floats:
        result = np.tile(np.eye(self.size + 1), (len(spans), 1, 1))
        result[:, 0, 1:-1] = self._follow(spans, 0.0)[0]
        staying = 1 - result[:, 0, 1:].sum(axis=1)
        result[:, 0, 0] = np.where(staying > 1e-12, staying, 0)
        result[:, :-1] *= np.exp(-force * spans.length)[:, None, None]
        if stream is not None:
            result[:, :-1, -1] = self._flow(spans, stream, force)
        return result
