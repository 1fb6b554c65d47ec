"""A saving for couples at whole ages on a period table: S is read from the 2-D life table, by year
or by month of age, instead of being worked out for each couple and date."""

from collections.abc import Callable

import numpy as np
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.core.arrays import Floats, Ints, previous
from jointlife.engine.models.joint_survival import DATE, DIED_AFTER, DIED_BY, NOW, Moment
from jointlife.engine.models.model_points import Block

_FEWEST_CELLS = 20_000  # points times dates


class LifeTable2D:
    def __init__(self, mortality: Mortality, join: Callable[[Floats, Floats], Floats]) -> None:
        self.mortality, self.join = mortality, join
        self._tables: dict[tuple[int, int, int], Floats] = {}

    def steps_for(self, block: Block) -> int:
        """The steps a year of a table that holds all of the block's ages and dates, or 0."""
        points = block.points
        plain = (
            self.mortality.is_period and (points.multiplier == 1).all() and points.curve.max() < 2
        )
        if plain and len(points) * block.dates.count >= _FEWEST_CELLS:
            times = (points.age, points.died_after, points.died_by, block.dates.patterns)
            for steps in (1, 12):
                if all(np.abs(t * steps - np.rint(t * steps)).max() < 1e-9 for t in times):
                    return steps
        return 0

    def _table(self, sex_x: int, sex_y: int, steps: int) -> Floats:
        """Its last row and column are zeros, which stand for all older ages."""
        if (key := (sex_x, sex_y, steps)) not in self._tables:
            x, y = (
                self.mortality.survival(np.array([sex]), np.arange(size)[None] / steps)[0]
                for sex in (sex_x, sex_y)
                for size in [(self.mortality.age_range(sex)[1] + 1) * steps + 1]
            )
            rows = np.array_split(x[:, None], 1 + len(x) // 50)
            self._tables[key] = np.vstack([self.join(part, y) for part in rows])
        return self._tables[key]

    def read(self, block: Block, moments: tuple[Moment, ...], steps: int) -> Floats:
        points, dates = block.points, block.dates

        def place(life: int, moment: Moment) -> Ints:
            ages = {DIED_AFTER: points.died_after, DIED_BY: points.died_by}.get(moment, points.age)
            now = np.rint(ages[:, life, None] * steps).astype(np.int32)
            if moment in (NOW, DIED_AFTER, DIED_BY):
                return now
            ahead = dates.each(dates.patterns)
            ahead = np.rint((ahead if moment == DATE else previous(ahead, 0.0)) * steps)
            return now + ahead.astype(np.int32)[dates.pattern if len(ahead) > 1 else 0]

        x, y = (place(*pair) for pair in enumerate(moments))
        sexes = points.curve @ [2, 1]
        result = np.empty(np.broadcast_shapes(x.shape, y.shape))
        for pair in np.unique(sexes).tolist():
            table = self._table(pair // 2, pair % 2, steps)
            rows = slice(None) if (sexes == pair).all() else sexes == pair
            height, width = table.shape
            result[rows] = table.take(
                np.minimum(x[rows], height - 1) * width + np.minimum(y[rows], width - 1)
            )
        return result
