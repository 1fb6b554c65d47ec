"""The mean and variance of each policy's loss, by Thiele's recursion and Hattendorff's theorem.

Going backwards, a state's mean is Σj p(i,j)·(payments + mean(j)), and its variance adds the spread
of those outcomes to the variances that follow. Under a copula, or where bereavement fades, a
survivor's moments depend on the step of the first death, so they come from the joint distribution
of the two deaths instead.

A member's variance is the sum of the covariances of every pair of its tranches. The same recursion
gives those, with a product of two deviations in place of a square.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import EXPENSE, Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import (
    Bools,
    Floats,
    Ints,
    chunks,
    distinct,
    from_each,
    groups,
    largest,
    previous,
    ratio,
    total_by,
)
from jointlife.engine.core.schedule import (
    CONTINUOUS_STEPS,
    INSTANT,
    Dates,
    Schedule,
    part_year,
    whole_years,
)
from jointlife.engine.models.base import Model
from jointlife.engine.models.lives import NONE, ONLY_X, ONLY_Y
from jointlife.engine.models.model_points import Block
from jointlife.engine.valuation.blocks import years_to_run
from jointlife.engine.valuation.exits import lapse_rates
from jointlife.engine.valuation.projection import value_under
from jointlife.engine.valuation.values import Valuation
from scipy import sparse

_CELLS = 3_000_000


class Pairs(NamedTuple):
    """Policies whose covariance is wanted, side by side. Usually each is paired with itself."""

    one: Ints | slice = slice(None)
    other: Ints | slice = slice(None)

    @classmethod
    def within(cls, member: Ints) -> "Pairs":
        """Each policy with every one of the same member. Members are numbered from 0."""
        if member.max() + 1 == len(member):
            return cls()
        belongs = sparse.csr_array((np.ones(len(member)), (np.arange(len(member)), member)))
        return cls(*(belongs @ belongs.T).nonzero())


@dataclass(frozen=True, eq=False)
class Steps:
    """Some policies' steps from now, which end on their payment dates."""

    model: Model
    interest: Interest
    block: Block  # the distinct model points
    case: Ints  # each policy's among them
    steps_per_year: int  # the frequency of the payments that fall exactly on the steps

    @cached_property
    def end(self) -> Floats:
        return self.block.times[self.case]

    @cached_property
    def begin(self) -> Floats:
        return previous(self.end, 0.0)

    def _discounted(self, stream: Stream, legs: Legs, time: Floats) -> Floats:
        discount = self.interest.discount(time - legs.valued_at[:, None])
        return legs.sums[:, None] * legs.amounts(stream, time) * discount

    def discounted(self, stream: Stream, legs: Legs) -> tuple[Floats | None, Floats | None]:
        """By leg and step: the value today of its payments on the step's opening state or move, and
        of those on its closing state."""
        begin, end, schedule = self.begin[legs.policy], self.end[legs.policy], stream.schedule
        opens, closes, anchor = legs.opens[:, None], legs.closes[:, None], legs.anchor[:, None]
        if stream.guaranteed:
            starts = np.abs(begin - np.maximum(legs.guarantee_begins, 0)[:, None]) < INSTANT
            return legs.sums[:, None] * starts * (end > begin + INSTANT), None
        if schedule.timing == "continuous" or self.steps_per_year % max(schedule.frequency, 1):
            middle = (begin + end) / 2
            value: Floats = self._discounted(stream, legs, middle) * (
                (opens < middle) & (middle < closes)
            )
            return (value, None) if stream.moves else (value * (end - begin) / 2,) * 2
        if schedule.frequency == 0:
            return self._discounted(stream, legs, closes) * (
                (opens < end - INSTANT) & (end < closes + INSTANT)
            ), None
        periods, is_step = schedule.frequency, end > begin + INSTANT
        if stream.moves:
            time: Floats = anchor + np.ceil((end - anchor - INSTANT) * periods) / periods
            return self._discounted(stream, legs, time) * (
                (opens < time - INSTANT) & (time < closes + INSTANT)
            ), None
        time, margin = (begin, INSTANT) if schedule.timing == "advance" else (end, -INSTANT)
        number = (time - anchor) * periods
        due = is_step & (np.abs(number - np.rint(number)) < INSTANT * periods)
        due &= (opens < time + margin) & (time + margin < closes)
        value = self._discounted(stream, legs, time) * due / periods
        return (value, None) if schedule.timing == "advance" else (None, value)

    def outcomes(self, streams: dict[Stream, Legs], size: int) -> Floats:
        """By policy, step and pair of states: the present value of all that the step pays."""
        model, amounts = self.model, [np.zeros(self.end.shape)]
        patterns: list[Floats] = [np.zeros((size, size))]
        for stream, legs in streams.items():
            for value, closing in zip(self.discounted(stream, legs), (False, True), strict=True):
                for states, share in (
                    (stream.states, 1),
                    (stream.share_states, legs.share[:, None]),
                ):
                    if value is None or not (states or (stream.moves and np.ndim(share) == 0)):
                        continue
                    weights = model.inner_weights(replace(stream, states=states, share_states=()))
                    weights = weights if stream.moves else np.tile(weights[:, None], size)
                    amounts.append(np.zeros(self.end.shape))
                    np.add.at(amounts[-1], legs.policy, value * share)
                    patterns.append(weights.T if closing else weights)
        return np.tensordot(np.stack(amounts, axis=2), np.array(patterns), axes=1)


def _newly_widowed(steps: Steps, outcomes: Floats, pairs: Pairs) -> tuple[Floats, Floats] | None:
    """Means by policy and covariances by pair, for each step and survivor, just after a first death
    in that step.

    None where the recursion can find them, as a survivor's future owes nothing to that step.
    """
    model, (one, other) = steps.model, pairs
    if model.is_markov or not (model.tracks_lives and steps.block.is_living_couple):
        return None
    assert model.after_first_death
    means = np.zeros((*outcomes.shape[:2], 2))
    covariances = np.zeros(means[one].shape)
    after_both = from_each(outcomes[:, :, NONE, NONE]) - outcomes[:, :, NONE, NONE]
    for life, state in enumerate((ONLY_X, ONLY_Y)):
        staying, dying = outcomes[:, :, state, state], outcomes[:, :, state, NONE]
        if not (staying.any() or dying.any() or after_both.any()):
            continue
        # The total of a life alone from now: if it dies in each step, or outlives them all.
        so_far = staying.cumsum(axis=1)
        total = np.hstack([so_far - staying + dying + after_both, so_far[:, -1:]])
        product = total[one] * total[other]
        # The sum over the second death is taken by parts: survival against each rise in the total.
        rises, product_rises = np.diff(total), np.diff(product)
        for step, alive in enumerate(model.after_first_death(steps.block, life)):
            alive = alive if len(alive) == len(total) else alive[steps.case]
            mean = total[:, step] + ratio(np.vecdot(rises[:, step:], alive), alive[:, 0])
            further = ratio(np.vecdot(product_rises[:, step:], alive[one]), alive[one, 0])
            means[:, step, life] = (mean - so_far[:, step]) * (alive[:, 0] > 0)
            covariances[:, step, life] = product[:, step] + further - mean[one] * mean[other]
    return means, covariances


class _Exits(NamedTuple):
    """By policy."""

    settled: Bools  # and step: whether it ends on an anniversary
    lapsing: Floats  # and step: the probability of a lapse at its end
    is_paid: Bools  # and step: whether a surrender value then is still to be paid
    lapse_share: Floats  # the share of the reserve that a lapse is paid
    surrender_shares: Floats  # and state: the share that is paid on entering it


def _exits(steps: Steps, streams: dict[Stream, Legs]) -> _Exits | None:
    if not any(stream.exits for stream in streams):
        return None
    model, shape = steps.model, steps.end.shape
    settled, lapsing = np.zeros(shape, np.bool_), np.zeros(shape)
    is_paid = np.zeros(shape, np.bool_)
    lapse_share, shares = np.zeros(shape[0]), np.zeros((shape[0], model.size))
    for stream, legs in streams.items():
        if exits := stream.exits:
            terms = legs[distinct(legs.policy)[0]].in_full()
            rows, end = terms.policy, steps.end[terms.policy]
            since_issue = terms.since_issue[:, None] + end
            settled[rows] = (part_year(since_issue) == 0) & (end > steps.begin[rows] + INSTANT)
            rate = lapse_rates(stream, whole_years(since_issue) - 1, terms.lapse_rate[:, None])
            lapsing[rows] = rate * settled[rows] * end.clip(max=1)
            is_paid[rows] = end > terms.valued_at[:, None] + INSTANT
            lapse_share[rows] = exits.lapse_share * terms.surrender_share
            shares[rows] = terms.surrender_share[:, None] * model.state_weights(exits.causes)
    return _Exits(settled, lapsing, is_paid, lapse_share, shares)


def _recur(steps: Steps, streams: dict[Stream, Legs], pairs: Pairs) -> tuple[Floats, Floats]:
    """Each policy's mean, and each pair's covariance."""
    model, (one, other) = steps.model, pairs
    matrices = model.step_matrices(steps.block)
    outcomes = steps.outcomes(streams, matrices.shape[2])
    widowed, exits = _newly_widowed(steps, outcomes, pairs), _exits(steps, streams)
    mean, surrendered = np.zeros((2, len(steps.case), matrices.shape[2]))
    covariance = np.zeros(mean[one].shape)
    for step in range(matrices.shape[1] - 1, -1, -1):
        if widowed:
            mean[:, ONLY_X:NONE], covariance[:, ONLY_X:NONE] = (m[:, step] for m in widowed)
        if exits:
            now, rate = exits.settled[:, step], exits.lapsing[:, step]
            refundable = mean[:, 0] * exits.is_paid[:, step]
            surrendered[now] = (exits.surrender_shares * refundable[:, None])[now]
            forfeit = mean[:, 0] - exits.lapse_share * refundable
            # A member who gives up one tranche also gives up any that is likelier to lapse then.
            both, either = np.minimum(rate[one], rate[other]), np.maximum(rate[one], rate[other])
            covariance[:, 0] *= 1 - either
            covariance[:, 0] += both * (1 - either) * forfeit[one] * forfeit[other]
            mean[:, 0] -= rate * forfeit
        p, outcome = matrices[steps.case, step], outcomes[:, step] + mean[:, None, :]
        outcome[:, 0] += surrendered
        mean = np.einsum("nij,nij->ni", p, outcome)
        deviation = outcome - mean[:, :, None]
        spread = deviation[one] * deviation[other] + covariance[:, None, :]
        covariance = np.einsum("nij,nij->ni", p[one], spread)
    state = model.inner_state(steps.block.points[steps.case])
    return mean[np.arange(len(mean)), state], covariance[np.arange(len(covariance)), state[one]]


def _net_legs(valuation: Valuation, name: str) -> dict[Stream, Legs]:
    """Benefits less premiums. A guarantee becomes one sum, won or lost when it begins."""
    model, charged = valuation.models[name], valuation.premiums[name].net_charged
    by_stream: dict[Stream, list[Legs]] = {}
    for stream, legs in valuation.legs_at(today=True).items():
        legs = legs.in_full()
        legs = legs[(legs.role != EXPENSE) & (legs.closes > INSTANT)]
        if not len(legs):
            continue
        legs = replace(legs, sums=legs.net_sums(charged) / valuation.book.weight[legs.policy])
        if stream.guaranteed:
            certain = replace(stream.certain, guaranteed=False)
            whole = value_under(model, certain, valuation.today[0], legs, valuation.interest)
            rate = model.weight_in(legs.opening_state, stream, legs.share)
            begun = legs.guarantee_begins < -INSTANT
            legs = replace(legs, sums=whole * np.where(begun, rate, 1))
            by_stream.setdefault(stream.certain, []).append(legs[begun])
            legs = legs[~begun]
        by_stream.setdefault(stream, []).append(legs)
    return {stream: Legs.joined(parts) for stream, parts in by_stream.items()}


def _grids(model: Model, streams: dict[Stream, Legs], policies: int) -> tuple[Ints, Floats]:
    """For each policy: its steps a year, and each time from which a series of them must run."""
    steps_per_year = np.ones(policies, np.int64)
    for stream, legs in streams.items():
        steps = np.lcm(max(stream.schedule.steps, 1), model.pieces)
        steps_per_year[legs.policy] = np.minimum(
            np.lcm(steps_per_year[legs.policy], steps), CONTINUOUS_STEPS
        )
    policy, times = [], []
    for stream, legs in streams.items():
        needed = [legs.anchor, -legs.since_issue] if stream.exits else [legs.anchor]
        if stream.schedule.timing == "continuous" or stream.schedule.frequency == 0:
            needed.append(np.where(legs.closes < 150, legs.closes, legs.anchor))
            needed.append(np.where(legs.valued_at > 0, legs.valued_at, legs.anchor))
        policy += [legs.policy] * len(needed)
        times += needed
    policy_of, time = np.concatenate(policy), np.concatenate(times)
    phase = part_year(time * steps_per_year[policy_of]) / steps_per_year[policy_of]
    sample = distinct(policy_of, np.rint(phase * 1e6))[0]
    policy_of, phase = policy_of[sample], phase[sample]
    turn = np.arange(len(sample)) - np.searchsorted(policy_of, policy_of)
    phases = np.full((policies, int(turn.max()) + 1), np.nan)
    phases[policy_of, turn] = phase
    return steps_per_year, phases


def loss_moments(
    valuation: Valuation, name: str, by_member: bool = False
) -> tuple[Floats, Floats] | None:
    """The mean and variance of each policy's net loss; None if the model has no distribution.

    With `by_member`, a member's first tranche bears the loss of them all.
    """
    model, book = valuation.models[name], valuation.book
    lapses = np.zeros(len(book), np.bool_)
    for stream, legs in valuation.legs.items():
        lapses[legs.policy] |= bool(stream.exits)
    if not model.has_distribution or (lapses.any() and model.size > len(model.states)):
        return None
    streams = _net_legs(valuation, name)
    bearer: Ints = np.arange(len(book))
    if by_member:
        # Tranches that cannot lapse end only with the lives, so they are added up as one policy.
        merged = _first_with_same(book.member, np.where(lapses, bearer, -1))
        streams = {s: replace(legs, policy=merged[legs.policy]) for s, legs in streams.items()}
        bearer = _first_with_same(book.member)
    mean, variance = _moments(valuation, model, streams, bearer)
    whole = book.by_policy(book.weight * mean)
    return whole, book.by_policy(book.weight * (variance + (mean - whole[book.owner]) ** 2))


def _first_with_same(*columns: Ints) -> Ints:
    number = distinct(*columns)[1]
    return np.unique(number, return_index=True)[1][number]


def _moments(
    valuation: Valuation, model: Model, streams: dict[Stream, Legs], bearer: Ints
) -> tuple[Floats, Floats]:
    """By row of the book: of the policies whose loss it bears, on the lives of that row."""
    (points, place), policies = valuation.today, len(valuation.book)
    borne = {stream: replace(legs, policy=bearer[legs.policy]) for stream, legs in streams.items()}
    mean, variance = np.zeros((2, policies))
    years, pays = np.zeros(policies, np.int64), np.zeros(policies, np.bool_)
    for stream, legs in borne.items():
        years = np.maximum(
            years, largest(legs.policy, years_to_run(model, stream, points, legs), policies)
        )
        pays[streams[stream].policy] = True
    if not years.any():
        return mean, variance
    years += years > 0  # a payment in advance needs a step that begins on its date
    steps_per_year, phases = _grids(model, borne, policies)
    series, paying = np.isfinite(phases).sum(axis=1), np.flatnonzero(pays)
    size = np.bincount(bearer[paying], minlength=policies) ** 2 * model.size**2
    for group in groups(distinct(steps_per_year, series, size, points.kind[place])[1]):
        group, count = group[np.argsort(place[group], kind="stable")], int(series[group[0]])
        schedule = Schedule("arrears", int(steps_per_year[group[0]]))
        for part in chunks(years[group] * schedule.frequency * count * size[group], _CELLS):
            rows = group[part]
            each = [schedule.dates(phase, 1).offsets for phase in phases[rows, :count].T]
            dates = Dates.each_year(np.sort(np.hstack(each)), int(years[rows[0]]))
            chosen = paying[np.isin(bearer[paying], rows)]
            member = _places(rows, policies)[bearer[chosen]]
            sample, case = distinct(place[rows][member], dates.pattern[member])
            if len(sample) == len(chosen):
                sample = case = np.arange(len(chosen))
            block = Block(points[place[rows[member[sample]]]], dates.of(member[sample]))
            number, pairs = _places(chosen, policies), Pairs.within(member)
            placed = {s: replace(legs, policy=number[legs.policy]) for s, legs in streams.items()}
            in_part = {
                s: legs[legs.policy >= 0]
                for s, legs in placed.items()
                if legs.policy.max(initial=-1) >= 0
            }
            steps = Steps(model, valuation.interest, block, case, schedule.frequency)
            means, covariances = _recur(steps, in_part, pairs)
            mean[rows] = total_by(member, means)
            variance[rows] = total_by(member[pairs.one], covariances).clip(0)
    return mean, variance


def _places(rows: Ints, size: int) -> Ints:
    """For each row of the book: its place among these rows, or -1."""
    place = np.full(size, -1)
    place[rows] = np.arange(len(rows))
    return place
