"""The projection's sum for annuities on independent lives, taken one instalment at a time.

Such an annuity is a sum of a(x), a(y) and a(xy). Where no cash flows are wanted, those can be added
up as survival is found, and no table of every policy by every date need be written and read again.
"""

from collections.abc import Iterable

import numpy as np
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Floats
from jointlife.engine.models.base import Model
from jointlife.engine.models.joint_survival import Independent
from jointlife.engine.models.life import FEWEST_STEPS, Life
from jointlife.engine.models.lives import NONE, Lives
from jointlife.engine.valuation.blocks import PaymentBlock


def is_plain(models: Iterable[Model], stream: Stream) -> bool:
    """Whether it is paid in instalments to whoever of two independent lives is then alive."""
    if stream.moves or stream.guaranteed or stream.after or stream.exits:
        return False
    if stream.schedule.timing == "continuous" or stream.schedule.frequency < FEWEST_STEPS:
        return False
    return all(
        type(model) is Independent and model.lives == 2 and not model.can_pay(stream)[NONE]
        for model in models
    )


def _living(model: Lives, payments: PaymentBlock) -> list[Life]:
    block = payments.block
    alive = model.living(block.points)[0]
    return [block.life(model.mortality, life) for life in (0, 1) if alive[life]]


def present_values(model: Model, payments: PaymentBlock) -> Floats | None:
    """Each leg's value on a plain stream, or None if the block needs its table after all."""
    assert isinstance(model, Lives)
    block, lives = payments.block, _living(model, payments)
    if payments.shares_running_sums or not all(life.has_even_steps(block.dates) for life in lives):
        return None
    survival = [life.step_by_step(block.dates) for life in lives]
    weights = [np.ravel(weight) for weight in model.weights(payments.stream, block.share)]
    if len(lives) == 1:
        a = sum(map(np.vecdot, payments.worth_by_step(), survival[0]))
        return payments.legs.sums * (weights[block.state] * a)[payments.case]
    a_x, a_y, a_xy = np.zeros((3, len(block.points)))
    for worth, p_x, p_y in zip(payments.worth_by_step(), *survival, strict=True):
        a_x += np.vecdot(worth, p_x)
        a_y += np.vecdot(worth, p_y)
        a_xy += np.vecdot(worth, p_x * p_y)
    both, only_x, only_y, _ = weights
    value = both * a_xy + only_x * (a_x - a_xy) + only_y * (a_y - a_xy)
    return payments.legs.sums * value[payments.case]
