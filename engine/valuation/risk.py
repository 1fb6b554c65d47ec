"""The mean and variance of each policy's loss, by Thiele's recursion and Hattendorff's theorem.

Going backwards, a state's mean is Σj p(i,j)·(payments + mean(j)), and its variance adds the spread
of those outcomes to the variances that follow. Under a copula, or where bereavement fades, a
survivor's moments depend on the step of the first death, so they come from the joint distribution
of the two deaths instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import EXPENSE, Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import (
    Floats,
    Ints,
    chunks,
    distinct,
    from_each,
    groups,
    largest,
    previous,
    ratio,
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

_CELLS = 3_000_000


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
        return legs.sums[:, None] * legs.amounts(stream, time) * self.interest.discount(time)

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


def _newly_widowed(steps: Steps, outcomes: Floats) -> Floats | None:
    """Mean and variance by policy, step and survivor, just after a first death in that step.

    None where the recursion can find them, as a survivor's future owes nothing to that step.
    """
    model = steps.model
    if model.is_markov or not (model.tracks_lives and steps.block.is_living_couple):
        return None
    assert model.after_first_death
    moments = np.zeros((2, *outcomes.shape[:2], 2))
    after_both = from_each(outcomes[:, :, NONE, NONE]) - outcomes[:, :, NONE, NONE]
    for life, state in enumerate((ONLY_X, ONLY_Y)):
        staying, dying = outcomes[:, :, state, state], outcomes[:, :, state, NONE]
        if not (staying.any() or dying.any() or after_both.any()):
            continue
        # The total of a life alone from now: if it dies in each step, or outlives them all.
        so_far = staying.cumsum(axis=1)
        total = np.hstack([so_far - staying + dying + after_both, so_far[:, -1:]])
        # The sum over the second death is taken by parts: survival against each rise in the total.
        rises = np.diff([total, total**2], axis=2)
        for step, alive in enumerate(model.after_first_death(steps.block, life)):
            alive = alive if len(alive) == len(total) else alive[steps.case]
            sums = ratio(np.vecdot(rises[:, :, step:], alive), alive[:, 0])
            mean = total[:, step] + sums[0]
            moments[0, :, step, life] = (mean - so_far[:, step]) * (alive[:, 0] > 0)
            moments[1, :, step, life] = np.maximum(total[:, step] ** 2 + sums[1] - mean**2, 0)
    return moments


def _recur(steps: Steps, streams: dict[Stream, Legs]) -> tuple[Floats, Floats]:
    """Each policy's mean and variance."""
    model, points = steps.model, steps.block.points[steps.case]
    matrices = model.step_matrices(steps.block)
    outcomes = steps.outcomes(streams, matrices.shape[2])
    widowed = _newly_widowed(steps, outcomes)
    stream = next(iter(streams))
    if exits := stream.exits:
        every = Legs.joined(list(streams.values()))
        terms = every[distinct(every.policy)[0]].in_full()
        since = steps.end + points.into_year[:, None]
        settled = (part_year(since) == 0) & (steps.end > steps.begin + INSTANT)
        year = terms.policy_year[:, None] + np.maximum(whole_years(since) - 1, 0)
        lapsing = (
            lapse_rates(stream, year, terms.lapse_rate[:, None]) * settled * steps.end.clip(max=1)
        )
    mean, variance, surrendered = np.zeros((3, len(points), matrices.shape[2]))
    for step in range(matrices.shape[1] - 1, -1, -1):
        if widowed is not None:
            mean[:, ONLY_X:NONE], variance[:, ONLY_X:NONE] = widowed[:, :, step]
        if exits:
            now, rate = settled[:, step], lapsing[:, step]
            for cause, share in exits.causes:
                paid = share * terms.surrender_share * mean[:, 0]
                surrendered[now, model.states.index(cause)] = paid[now]
            forfeit = (1 - exits.lapse_share * terms.surrender_share) * mean[:, 0]
            variance[:, 0] = (1 - rate) * (variance[:, 0] + rate * forfeit**2)
            mean[:, 0] -= rate * forfeit
        p, outcome = matrices[steps.case, step], outcomes[:, step] + mean[:, None, :]
        outcome[:, 0] += surrendered
        mean = np.einsum("nij,nij->ni", p, outcome)
        spread = (outcome - mean[:, :, None]) ** 2 + variance[:, None, :]
        variance = np.einsum("nij,nij->ni", p, spread)
    state = model.inner_state(points)
    return mean[np.arange(len(points)), state], variance[np.arange(len(points)), state]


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
        needed = [legs.anchor]
        if stream.schedule.timing == "continuous" or stream.schedule.frequency == 0:
            needed.append(np.where(legs.closes < 150, legs.closes, legs.anchor))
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
    valuation: Valuation, name: str, together: Ints | None = None
) -> tuple[Floats, Floats] | None:
    """The mean and variance of each policy's net loss; None if the model has no distribution.

    Policies with the same number in `together` are one member's. The first bears all their loss.
    """
    model, book = valuation.models[name], valuation.book
    lapses = [legs.policy for stream, legs in valuation.legs.items() if stream.exits]
    if not model.has_distribution or (lapses and model.size > len(model.states)):
        return None
    streams = _net_legs(valuation, name)
    if together is not None:
        # A tranche that can lapse does so on its own.
        alone = np.zeros(len(book), np.bool_)
        alone[np.concatenate([np.zeros(0, np.int64), *lapses])] = True
        member = np.where(alone, -1 - book.owner, together[book.owner])
        # The couples of a member's tranches go together, and so do their single lives.
        is_single = np.arange(len(book)) >= book.policies.height
        number = distinct(is_single, member)[1]
        bearer = np.unique(number, return_index=True)[1][number]
        streams = {s: replace(legs, policy=bearer[legs.policy]) for s, legs in streams.items()}
    mean, variance = _moments(valuation, model, streams)
    whole = book.by_policy(book.weight * mean)
    return whole, book.by_policy(book.weight * (variance + (mean - whole[book.owner]) ** 2))


def _moments(
    valuation: Valuation, model: Model, streams: dict[Stream, Legs]
) -> tuple[Floats, Floats]:
    """By row of the book, for the lives of that row."""
    (points, place), policies = valuation.today, len(valuation.book)
    exits = [stream.exits for stream in streams]
    mean, variance = np.zeros((2, policies))
    years, kind = np.zeros((2, policies), np.int64)
    for stream, legs in streams.items():
        years = np.maximum(
            years, largest(legs.policy, years_to_run(model, stream, points, legs), policies)
        )
        kind[legs.policy] = exits.index(stream.exits)
    if not years.any():
        return mean, variance
    years += years > 0  # a payment in advance needs a step that begins on its date
    steps_per_year, phases = _grids(model, streams, policies)
    series = np.isfinite(phases).sum(axis=1)
    for group in groups(distinct(steps_per_year, series, kind, points.kind[place])[1]):
        group, count = group[np.argsort(place[group], kind="stable")], int(series[group[0]])
        schedule = Schedule("arrears", int(steps_per_year[group[0]]))
        for part in chunks(years[group] * schedule.frequency * count * model.size**2, _CELLS):
            rows = group[part]
            each = [schedule.dates(phase, 1).offsets for phase in phases[rows, :count].T]
            dates = Dates.each_year(np.sort(np.hstack(each)), int(years[rows[0]]))
            sample, case = distinct(place[rows], dates.pattern)
            if len(sample) == len(rows):
                sample = case = np.arange(len(rows))
            block = Block(points[place[rows[sample]]], dates.of(sample))
            number = np.full(policies, -1)
            number[rows] = np.arange(len(rows))
            placed = {s: replace(legs, policy=number[legs.policy]) for s, legs in streams.items()}
            in_part = {
                s: legs[legs.policy >= 0]
                for s, legs in placed.items()
                if legs.policy.max(initial=-1) >= 0
            }
            steps = Steps(model, valuation.interest, block, case, schedule.frequency)
            mean[rows], variance[rows] = _recur(steps, in_part)
    return mean, variance
