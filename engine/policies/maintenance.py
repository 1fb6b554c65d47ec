"""Maintenance is charged at each anniversary from which some benefit can still come."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jointlife.engine.contracts.legs import Legs
from jointlife.engine.contracts.streams import EVERY_STATE, Stream, while_in
from jointlife.engine.core.arrays import Bools, Floats, Ints
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.base import Model


class Guarantee(NamedTuple):
    """By policy. Without one, it begins and ends together."""

    begins: Floats
    ends: Floats
    pays_until: Floats  # by the state in which it begins, and policy
    is_open: Bools  # whether that state is unknown at issue
    opening_state: Ints


def _last_benefit(model: Model, benefits: list[tuple[Stream, Legs]], policies: int) -> Floats:
    """By state and policy: the time until which a benefit can still come from that state."""
    last = np.zeros((len(model.states), policies))
    for stream, legs in benefits:
        runs = (legs.sums != 0) & (legs.closes > legs.opens + INSTANT)
        closes = legs.closes
        if stream.sum_schedule and not stream.sum_schedule[-1]:
            closes = np.minimum(closes, len(np.trim_zeros(stream.sum_schedule, "b")))
            runs = runs & (closes > legs.opens + INSTANT)
        for states, pays in (
            (model.can_pay(replace(stream, share_states=())), runs),
            (model.can_pay(Stream(stream.share_states)), runs & (legs.share != 0)),
        ):
            last[states] = np.maximum(last[states], closes * pays)
    return last


def _by_state(model: Model, charge: Legs, closes: Floats) -> Iterator[tuple[Stream, Legs]]:
    """The charge in each state until that state's time; states with the same times go together."""
    together: dict[bytes, list[int]] = {}
    for state, times in enumerate(closes):
        together.setdefault(times.tobytes(), []).append(state)
    for states in together.values():
        stream = while_in(*(model.states[state] for state in states))
        yield stream, replace(charge, closes=np.minimum(charge.closes, closes[states[0]]))


def legs(
    model: Model, charge: Legs, benefits: list[tuple[Stream, Legs]], guarantee: Guarantee
) -> Iterator[tuple[Stream, Legs]]:
    """`charge` runs for the whole term, and `benefits` are those that are not guaranteed."""
    last = _last_benefit(model, benefits, len(charge))
    if not (guarantee.ends > guarantee.begins).any():
        yield from _by_state(model, charge, last)
        return
    pays_until = guarantee.pays_until * (guarantee.pays_until > guarantee.begins)
    is_open = guarantee.is_open & (guarantee.ends > guarantee.begins)

    # A guarantee whose rate is known keeps the policy on the books in every state.
    certain = pays_until[guarantee.opening_state, np.arange(len(charge))] * ~is_open
    yield while_in(EVERY_STATE), replace(charge, closes=certain)
    yield from _by_state(
        model, replace(charge, opens=np.where(is_open, guarantee.ends, certain)), last
    )

    # Before any other begins, the states that can lead to it count too.
    charge = replace(charge, sums=charge.sums * is_open)
    can_earn = model.leads_to @ (pays_until > 0)
    before = np.where(can_earn, guarantee.begins, np.minimum(last, guarantee.begins))
    yield from _by_state(model, charge, before)

    # While it runs, all depends on the state in which it began.
    charge = replace(
        charge, guarantee_begins=guarantee.begins, opening_state=guarantee.opening_state
    )
    for state, name in enumerate(model.states):
        certain = np.maximum(pays_until[state], guarantee.begins)
        yield (
            replace(while_in(name), guaranteed=True),
            replace(charge, opens=guarantee.begins, closes=certain),
        )
        rest = replace(charge, opens=certain, closes=guarantee.ends)
        for stream, charged in _by_state(model, rest, last * model.leads_to[state, :, None]):
            yield replace(stream, after=name), charged
