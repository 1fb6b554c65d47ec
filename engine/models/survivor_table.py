"""A couple whose survivor follows a table of their own, as with contingent survivors' tables."""

from dataclasses import replace

import numpy as np
from jointlife.engine.assumptions.curves import in_segment
from jointlife.engine.assumptions.mortality import SEXES, Mortality
from jointlife.engine.core.arrays import Bools, Floats, Ints
from jointlife.engine.core.errors import ModelError
from jointlife.engine.models.life import Life
from jointlife.engine.models.lives import NONE, ONLY_X
from jointlife.engine.models.markov import Alphas, MarkovCouple
from jointlife.engine.models.model_points import Block, ModelPoints


class SurvivorTable(MarkovCouple):
    """Each life has its own force until the other dies, and that of a segment from then on."""

    shares_projection = False  # as that segment may have other ages

    def __init__(self, mortality: Mortality, segment: int) -> None:
        super().__init__(mortality, Alphas(0, 0, 0, 0))
        self.segment, self.table = segment, mortality.of_segment(segment)
        for sex in set(mortality.sexes) - set(self.table.sexes):
            raise ModelError(f"the table of the widowed has no rows for sex {SEXES[sex]}; add them")

    def widowed_curve(self, curve: Ints) -> Ints:
        return in_segment(curve, self.segment)

    def _widowed(self, points: ModelPoints) -> ModelPoints:
        curve = np.where(points.single[:, None], points.curve, self.widowed_curve(points.curve))
        return replace(points, curve=curve)

    def widowed_life(self, block: Block, life: int) -> Life:
        alone = block.remember("widowed", lambda: Block(self._widowed(block.points), block.dates))
        return alone.life(self.mortality, life)

    def age_range(self, life: int, sex: int, segment: int = 0) -> tuple[int, int]:
        married, widowed = super().age_range(life, sex, segment), self.table.age_range(sex)
        return max(married[0], widowed[0]), min(married[1], widowed[1])

    def first_issue_age(self, life: int, sex: int, segment: int = 0) -> int:
        return max(super().first_issue_age(life, sex, segment), self.table.age_range(sex)[0])

    def first_working_age(self, life: int, sex: int, segment: int = 0) -> int:
        return max(super().first_working_age(life, sex, segment), self.table.age_range(sex)[0])

    def years_left(self, points: ModelPoints) -> Floats:
        return np.maximum(super().years_left(points), super().years_left(self._widowed(points)))

    def reachable(self, points: ModelPoints, years: int) -> Bools:
        result, alone = super().reachable(points, years), np.s_[:, :, ONLY_X:NONE]
        result[alone] = super().reachable(self._widowed(points), years)[alone]
        return result
