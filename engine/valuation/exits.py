"""Lapses and surrenders, on top of any model whose first state is never re-entered.

Whoever is in the first state at an anniversary has a future that owes nothing to the past. So an
exit then removes exactly that future, and a surrender value of w times the reserve returns w of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from jointlife.engine.contracts.streams import FIRST_STATE, Stream, while_in
from jointlife.engine.core.arrays import Floats, Ints, delayed, distinct, previous, ratio, scalar
from jointlife.engine.core.schedule import INSTANT, Dates, Schedule, next_anniversary, part_year
from jointlife.engine.models.base import Model
from jointlife.engine.models.model_points import Block, ModelPoints
from jointlife.engine.valuation.blocks import PaymentBlock

# Takes each case's time of an anniversary, and the payments that surrenders then stand in for.
OnSurrender = Callable[[Floats, Floats], None]
_CELLS = 600_000


def lapse_rates(stream: Stream, policy_year: Floats | Ints, factor: Floats) -> Floats:
    assert stream.exits is not None
    rates = np.array(stream.exits.lapse_rates)
    return rates[np.clip(policy_year, 0, len(rates) - 1).astype(np.int64)] * factor


def _persistency(model: Model, payments: PaymentBlock) -> tuple[Floats, Floats, Floats]:
    """By case and policy year from now, for lives in the first state as it begins: the probability
    of staying there but for lapses, that of lapsing, and the share of the reserve paid out."""
    points, terms, exits = payments.block.points, payments.terms, payments.stream.exits
    assert exits is not None
    yearly, years = Schedule("arrears"), payments.block.dates.years + 1
    block = Block(points, yearly.dates(-points.into_year, years))
    there = np.nan_to_num(model.expected(block, while_in(FIRST_STATE, schedule=yearly), 0.0))
    at_start = previous(there, 1.0)
    staying, policy_year = ratio(there, at_start), terms.policy_year[:, None] + np.arange(years)
    rates = lapse_rates(payments.stream, policy_year, terms.lapse_rate[:, None])

    def part_after(time: Floats) -> Floats:
        """Of each policy year."""
        return ((1 - points.into_year - time)[:, None] + np.arange(years)).clip(0, 1)

    lapsing = staying * rates * part_after(terms.lapses_from)
    is_paid = part_after(np.maximum(terms.lapses_from, terms.surrenders_from))
    paid = staying * rates * is_paid * exits.lapse_share
    if exits.causes:
        moves = tuple((model.states[0], cause, share) for cause, share in exits.causes)
        leaving = ratio(model.expected(block, Stream(moves=moves, schedule=yearly), 0.0), at_start)
        paid += leaving * is_paid / part_after(scalar(0.0))
    return staying, lapsing, paid * terms.surrender_share[:, None]


def _futures(model: Model, payments: PaymentBlock, first: Floats) -> Iterator[tuple[int, Floats]]:
    """By anniversary, the last first: the expected payments of lives then in the first state."""
    block, stream, dates = payments.block, payments.stream, payments.block.dates
    from_then = part_year if stream.schedule.timing == "advance" else next_anniversary
    turned = Dates.each_year(np.sort(from_then(dates.offsets - first[:, None])), dates.years)
    later = [model.later(block.points, first + year, 0) for year in range(dates.years)]
    points, point = model.essentials(ModelPoints.joined(later)).distinct()
    pattern = np.tile(turned.pattern, dates.years)
    share = np.tile(payments.terms.share, dates.years)
    sample, which = distinct(point, pattern, share)
    which = which.reshape(dates.years, -1)
    # Lives a year apart in age have the same futures; all are found at once if that leaves few.
    runs = min(1 + len(sample) * dates.count // _CELLS, dates.years)
    for years in np.array_split(np.arange(dates.years)[::-1], runs):
        needed, place = np.unique(which[years], return_inverse=True)
        rows = sample[needed]
        dates_left = replace(turned, pattern=pattern[rows], years=dates.years - int(years[-1]))
        ahead = Block(points[point[rows]], dates_left, share[rows])
        futures = np.nan_to_num(model.expected(ahead, stream, payments.interest.force))
        for year, cases in zip(years.tolist(), place, strict=True):
            yield year, futures[cases, : (dates.years - year) * dates.per_year]


def _ends_with_first_state(model: Model, payments: PaymentBlock, first: Floats) -> bool:
    """Whether each payment is for lives who were in the first state at the last anniversary."""
    stream, block = payments.stream, payments.block
    others = model.can_pay(stream)[-1 if block.points.single[0] else 1 :]
    by_period = stream.moves or stream.schedule.timing == "continuous"
    on_anniversary = (abs(block.dates.offsets - first[:, None]) < INSTANT).any(axis=1).all()
    plain = not (stream.guaranteed or stream.after or others.any())
    return bool(plain and (on_anniversary or not by_period))


def with_exits(
    model: Model, payments: PaymentBlock, base: Floats, on_surrender: OnSurrender | None
) -> tuple[Floats, Floats]:
    """From the expected payments without exits: those that give the reserve, and those made."""
    dates, first = payments.block.dates, next_anniversary(-payments.block.points.into_year)
    staying, lapsing, paid = _persistency(model, payments)
    kept = staying - lapsing
    in_force = previous(np.cumprod(kept, axis=1), 1.0)
    lead = payments.stream.schedule.dates_before(dates.offsets, first)
    if not paid.any() and _ends_with_first_state(model, payments, first):
        # As for term insurance: a payment is made unless the policy has lapsed by then.
        passed = (np.arange(dates.count) - lead[:, None]) // dates.per_year + 1
        persisting = previous(np.cumprod(ratio(kept, staying), axis=1), 1.0)
        made = base * np.take_along_axis(persisting, passed, axis=1)
        return made, made
    # Going backwards, with dates counted from the first anniversary.
    valued, made, plain = np.zeros((3, *base.shape))
    for year, future in _futures(model, payments, first):
        rest, ahead = np.s_[:, year * dates.per_year :], np.s_[:, year + 1, None]
        unless_staying = future - staying[ahead] * plain[rest]
        valued[rest] = unless_staying + (kept[ahead] + paid[ahead]) * valued[rest]
        made[rest] = unless_staying + kept[ahead] * made[rest]
        plain[rest] = future
        if on_surrender and paid[:, year].any():
            on_surrender(first + year, (in_force * paid)[:, year, None] * delayed(valued, lead))
    unless_staying = base - staying[:, :1] * delayed(plain, lead)
    return (
        unless_staying + (kept + paid)[:, :1] * delayed(valued, lead),
        unless_staying + kept[:, :1] * delayed(made, lead),
    )
