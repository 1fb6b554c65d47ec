"""`survivor = "table"`: joint survival from a model, each single life from the life table."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jointlife.engine.core.arrays import Bools, Floats
from jointlife.engine.models.base import ByState
from jointlife.engine.models.joint_survival import Independent
from jointlife.engine.models.lives import BOTH, NONE, ONLY_X, ONLY_Y, Lives
from jointlife.engine.models.model_points import Block, ModelPoints

Payment = TypeVar("Payment")


def _split_annuity(weights: ByState) -> tuple[ByState, ByState]:
    both, x, y, none = weights
    return [x + y - none, x, y, none], [both - x - y + none, *np.zeros(3)]


def _split_sums(sums: Floats) -> tuple[Floats, Floats]:
    x, y = sums[ONLY_X, NONE], sums[ONLY_Y, NONE]
    alone = np.array([[0, y, x, x + y], [0, 0, 0, x], [0, 0, 0, y], [0, 0, 0, 0]])
    return alone, sums - alone


class TableSurvivor(Lives):
    """Gives the textbook a_y - a_xy. It mixes two conditions, so it has no loss distribution.

    Each payment is split into payments on each life alone, and a remainder that needs both alive.
    """

    has_distribution = False

    def __init__(self, joint: Lives) -> None:
        super().__init__(joint.mortality)
        self.joint, self.plain = joint, Independent(joint.mortality)

    @property
    def underlying(self) -> Lives:
        return self.joint

    def _added(
        self,
        block: Block,
        split: tuple[Payment, Payment],
        value: Callable[[Lives, Block, Payment], Floats],
    ) -> Floats:
        alone = value(self.plain, block.anew(), split[0])
        return alone + value(self.joint, block.anew(), split[1]) if block.state == BOTH else alone

    def probability(self, block: Block, state: int) -> Floats:
        split = _split_annuity(list(np.eye(4)[state]))
        return self._added(
            block, split, lambda model, lives, weights: model.in_states(lives, weights)
        )

    def move(self, block: Block, source: int, target: int) -> Floats:
        split = _split_sums(np.outer(np.eye(4)[source], np.eye(4)[target]))
        return self._added(block, split, lambda model, lives, sums: model.on_moves(lives, sums))

    def flowing(self, block: Block, weights: ByState, force: float) -> Floats:
        return self._added(block, _split_annuity(weights), lambda m, b, w: m.flowing(b, w, force))

    def at_death(self, block: Block, sums: Floats, force: float) -> Floats:
        return self._added(block, _split_sums(sums), lambda m, b, s: m.at_death(b, s, force))

    def reachable(self, points: ModelPoints, years: int) -> Bools:
        result = super().reachable(points, years)
        result[:, :, BOTH] &= self.joint.reachable(points, years)[:, :, BOTH]
        return result
