"""The one calculation behind every premium and reserve:

    value = Σ over payment dates of  amount × discount factor × probability

A model gives the probabilities for a block of model points and their dates. The block gives the
amounts and discount factors, which all the models share.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Floats
from jointlife.engine.models.base import Model
from jointlife.engine.models.marginals import OwnMargins
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.valuation import annuities, guarantees
from jointlife.engine.valuation.blocks import KeptBlocks, PaymentBlock, payment_blocks
from jointlife.engine.valuation.cash_flows import CashFlows
from jointlife.engine.valuation.exits import OnSurrender, with_exits


def probabilities(
    model: Model, payments: PaymentBlock, on_surrender: OnSurrender | None = None
) -> tuple[Floats, Floats]:
    """By case and date: the probability of each payment, times its state's weight.

    First as it is valued, then as it is expected to be made. The two differ only by the payments
    that a surrender value stands in for.
    """
    stream, block = payments.stream, payments.block
    if stream.guaranteed:
        expected = guarantees.guaranteed(model, payments)
    elif stream.after:
        expected = guarantees.after_opening(model, payments)
    else:
        expected = model.expected(block, stream, payments.interest.force)
    if stream.exits and block.state == 0:
        return with_exits(model, payments, expected, on_surrender)
    return expected, expected


def present_values(
    models: Mapping[str, Model],
    stream: Stream,
    points: ModelPoints,
    legs: Legs,
    interest: Interest,
    cash: CashFlows | None = None,
    kept: KeptBlocks | None = None,
) -> dict[str, Floats]:
    """Each leg's value under each of some models that have the same states.

    A model's `OwnMargins` come straight after it, and have no cash flows.
    """
    values: dict[str, Floats] = {name: np.zeros(len(legs)) for name in models}
    first = next(iter(models.values()))
    plain = not cash and annuities.is_plain(models.values(), stream)
    for payments in payment_blocks(first, stream, points, legs, interest, kept=kept, light=plain):
        tally = cash.tally(payments) if cash else None
        for name, model in models.items():
            if plain and (quick := annuities.present_values(model, payments)) is not None:
                found = quick
            elif not isinstance(model, OwnMargins):
                on_surrender = partial(tally.add_surrenders, name) if tally else None
                valued, made = probabilities(model, payments, on_surrender)
                found = payments.present_values(valued)
                if tally:
                    tally.add(name, valued, made)
            elif model.differs(payments.block):
                found = payments.present_values(probabilities(model, payments)[0])
            values[name][payments.rows] = found
    return values
