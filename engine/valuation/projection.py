"""The one calculation behind every premium and reserve:

    value = Σ over payment dates of  amount × discount factor × probability

A model gives the probabilities for a block of model points and their dates. The block gives the
amounts and discount factors, which all the models share.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Floats
from jointlife.engine.models.base import Model
from jointlife.engine.models.marginals import Marginals
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.valuation import guarantees
from jointlife.engine.valuation.blocks import KeptBlocks, PaymentBlock, payment_blocks
from jointlife.engine.valuation.cash_flows import CashFlows, Tally
from jointlife.engine.valuation.exits import OnSurrender, with_exits

MARGINALS = " (marginals)"  # after a model's name
Variant = Callable[[PaymentBlock], PaymentBlock]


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
        expected = payments.expected(model)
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
    with_marginals: Collection[str] = (),
    variants: Mapping[str, Variant] = {},
) -> dict[str, Floats]:
    """Each leg's value under each of some models that have the same states.

    For each model in `with_marginals` there is one more value, under its name + `MARGINALS`: that
    for independent lives with the model's two survival curves. There is another under each model's
    name + each of the `variants`, which take the same probabilities to other amounts or discounts.
    """
    names = [*models, *(name + MARGINALS for name in with_marginals)]
    names += [name + variant for name in models for variant in variants]
    values: dict[str, Floats] = {name: np.zeros(len(legs)) for name in names}
    first = next(iter(models.values()))
    for payments in payment_blocks(first, stream, points, legs, interest, kept=kept):
        tally = Tally(cash, payments) if cash else None
        varied = {variant: vary(payments) for variant, vary in variants.items()}
        for name, model in models.items():
            on_surrender = partial(tally.add_surrenders, name) if tally else None
            valued, made = probabilities(model, payments, on_surrender)
            values[name][payments.rows] = value = payments.present_values(valued)
            for variant, other in varied.items():
                values[name + variant][payments.rows] = other.present_values(valued)
            if tally:
                tally.add(name, valued, made)
            if name in with_marginals:
                # Straight after the model, while the block still has its working.
                if payments.block.is_living_couple:
                    value = payments.present_values(probabilities(Marginals(model), payments)[0])
                values[name + MARGINALS][payments.rows] = value
    return values


def value_under(
    model: Model, stream: Stream, points: ModelPoints, legs: Legs, interest: Interest
) -> Floats:
    """Each leg's value under one model."""
    return present_values({"": model}, stream, points, legs, interest)[""]
