"""Independent lives who have another model's two survival curves, given both alive today."""

from dataclasses import replace

import numpy as np
from jointlife.engine.contracts.streams import while_in
from jointlife.engine.core.arrays import Floats, distinct, previous, ratio
from jointlife.engine.core.schedule import Dates, part_year, whole_years
from jointlife.engine.models.base import Model
from jointlife.engine.models.joint_survival import DATE, NOW, Independent, Moment
from jointlife.engine.models.model_points import Block, ModelPoints


class Marginals(Independent):
    """Only a living couple needs it. A survivor or a single life has one curve, the model's."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.mortality)
        self.model = model

    def working(self, block: Block) -> Block:
        return block.anew()  # so that the model's own working stays for `_survival`

    def essentials(self, points: ModelPoints) -> ModelPoints:
        return points

    def _survival(self, block: Block, life: int) -> Floats:
        return self.model.expected(block, while_in("both", ("only_x", "only_y")[life]), 0.0)

    def _since_today(self, block: Block, life: int) -> Floats:
        """Lives that a projection has moved on still follow the curves that they had today."""
        points, dates, elapsed = block.points, block.dates, block.points.elapsed[:, None]
        today = replace(
            ModelPoints.alive(points.curve, points.age - elapsed), multiplier=points.multiplier
        )
        ahead = elapsed + np.hstack([0 * elapsed, dates.offsets])
        order = np.argsort(part_year(ahead), axis=1, kind="stable")
        offsets = np.take_along_axis(part_year(ahead), order, axis=1)
        sample, row = distinct(*today.age.T, *today.curve.T, *today.multiplier.T, *offsets.T)
        since = Dates.each_year(offsets[sample], int(whole_years(ahead).max()) + dates.years)
        alive = self._survival(Block(today[sample], since), life)
        place = whole_years(ahead) * since.per_year + np.argsort(order, axis=1)
        later = place[:, None, 1:] + since.per_year * np.arange(dates.years)[:, None]
        return ratio(
            alive[row[:, None], later.reshape(block.shape)], alive[row[:, None], place[:, :1]]
        )

    def _from_now(self, block: Block, life: int, moment: Moment) -> Floats:
        if moment == NOW:
            return np.ones((1, 1))
        find = self._since_today if block.points.elapsed.any() else self._survival
        alive = block.remember(("margin", life), lambda: find(block, life))
        return alive if moment == DATE else previous(alive, 1.0)
