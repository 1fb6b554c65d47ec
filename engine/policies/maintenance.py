"""Maintenance is charged at each anniversary from which some benefit can still come.

A member's own maintenance is charged once. Its tranches take turns, and each pays only where no
earlier one does.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jointlife.engine.contracts.legs import Legs
from jointlife.engine.contracts.streams import EVERY_STATE, Stream, while_in
from jointlife.engine.core.arrays import Bools, Floats, Ints, groups
from jointlife.engine.core.schedule import FOR_LIFE, INSTANT
from jointlife.engine.models.base import Model

_CERTAIN = while_in(EVERY_STATE)


class Guarantee(NamedTuple):
    """By policy. Without one, it begins and ends together."""

    begins: Floats
    ends: Floats
    pays_until: Floats  # by the state in which it begins, and policy
    is_open: Bools  # whether that state is unknown at issue
    opening_state: Ints


class Until(NamedTuple):
    """By state and policy: the time until which a benefit can still come."""

    in_state: Floats  # to lives in that state
    opened_in: Floats  # whoever lives, if a guarantee that was open at issue began in that state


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


def benefits_until(
    model: Model, benefits: list[tuple[Stream, Legs]], guarantee: Guarantee
) -> Until:
    """`benefits` are those that are not guaranteed."""
    policies = guarantee.pays_until.shape[1]
    last = _last_benefit(model, benefits, policies)
    if not (guarantee.ends > guarantee.begins).any():
        return Until(last, np.zeros(last.shape))
    pays_until = guarantee.pays_until * (guarantee.pays_until > guarantee.begins)
    # A guarantee whose rate is known keeps the policy on the books in every state.
    certain = pays_until[guarantee.opening_state, np.arange(policies)] * ~guarantee.is_open
    # Before any other begins, the states that can lead to it count too.
    opened_in = pays_until * guarantee.is_open
    can_earn = model.leads_to @ (opened_in > 0)
    return Until(np.maximum(np.maximum(last, certain), can_earn * guarantee.begins), opened_in)


def borne_by_earlier(until: Until, order: Ints, member: Ints, duration: Floats) -> Until:
    """For each tranche: its first anniversary once the member's earlier tranches have all ended.

    `order` lists them member by member. Each counts time from its own issue, so they are compared
    in years from today.
    """
    place = np.arange(len(order)) - np.searchsorted(member[order], member[order])
    times = np.array(until)
    ends = np.where(times < FOR_LIFE, times - duration, np.inf)
    ends[times == 0] = -np.inf
    latest = np.full(ends.shape, -np.inf)
    for rows in groups(place)[1:]:
        tranche, before = order[rows], order[rows - 1]
        latest[..., tranche] = np.maximum(latest[..., before], ends[..., before])
    return Until(*np.ceil(latest + duration - INSTANT).clip(0, FOR_LIFE))


def _by_state(
    model: Model, charge: Legs, closes: Floats, borne_until: Floats | None
) -> Iterator[tuple[Stream, Legs]]:
    """The charge in each state until that state's time; states with the same times go together."""
    closes = np.minimum(charge.closes, closes)
    if borne_until is None and (certain := closes.min(axis=0)).any():
        # While it is due in every state, as under a guarantee, it needs no projection.
        yield _CERTAIN, replace(charge, closes=certain)
        charge = replace(charge, opens=np.maximum(charge.opens, certain))
    opens = [charge.opens] * len(closes)
    if borne_until is not None:
        opens = list(np.maximum(charge.opens, borne_until))
    together: dict[tuple[bytes, bytes], list[int]] = {}
    for state, (first, last) in enumerate(zip(opens, closes, strict=True)):
        together.setdefault((first.tobytes(), last.tobytes()), []).append(state)
    for states in together.values():
        stream = while_in(*(model.states[state] for state in states))
        yield stream, replace(charge, opens=opens[states[0]], closes=closes[states[0]])


def legs(
    model: Model, charge: Legs, guarantee: Guarantee, until: Until, borne: Until | None
) -> Iterator[tuple[Stream, Legs]]:
    """`charge` runs for the whole term. Other tranches pay it until the times in `borne`."""
    # Outside its own guarantee, a tranche takes another's to have begun in the present state.
    borne_until = np.maximum(*borne) if borne else None
    if not (is_open := until.opened_in.any(axis=0)).any():
        yield from _by_state(model, charge, until.in_state, borne_until)
        return
    before = replace(charge, closes=guarantee.begins * is_open)
    after = replace(charge, opens=guarantee.ends * is_open)
    for outside in (before, after):
        yield from _by_state(model, outside, until.in_state, borne_until)

    # While an open guarantee runs, all depends on the state in which it began.
    during = replace(
        charge,
        opens=guarantee.begins,
        closes=guarantee.ends * is_open,
        guarantee_begins=guarantee.begins,
        opening_state=guarantee.opening_state,
    )
    for state, name in enumerate(model.states):
        borne_until = np.maximum(borne.in_state, borne.opened_in[state]) if borne else None
        closes = np.maximum(until.in_state * model.leads_to[state, :, None], until.opened_in[state])
        for stream, charged in _by_state(model, during, closes, borne_until):
            if stream == _CERTAIN:
                yield replace(while_in(name), guaranteed=True), charged
            else:
                yield replace(stream, after=name), charged
