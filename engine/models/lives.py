"""Couples and families: the state says who is alive.

A model supplies `probability` and `move`. Expected payments of every kind follow from those two.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from jointlife.engine.assumptions.curves import sex_of
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Bools, Floats, Ints, previous
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.base import COUPLE_STATES, FAMILY_STATES, ByState, Model, alive_in
from jointlife.engine.models.model_points import UNDATED, Block, ModelPoints

BOTH, ONLY_X, ONLY_Y, NONE = range(4)


def weighted_sum(terms: list[tuple[Floats, Floats]], shape: tuple[int, int]) -> Floats:
    """Σ weight × probability, in a new array and in as few passes over it as may be."""
    terms = sorted(terms, key=lambda term: term[0].ndim == 0 and abs(term[0]) == 1)
    if not terms:
        return np.zeros(shape)
    total = np.multiply(*terms[0], out=np.empty(shape))
    for weight, probability in terms[1:]:
        if weight.ndim == 0 and abs(weight) == 1:
            (np.add if weight > 0 else np.subtract)(total, probability, out=total)
        else:
            total += weight * probability
    return total


class Lives(Model):
    tracks_lives = shares_projection = True

    def __init__(self, mortality: Mortality, lives: int = 2) -> None:
        self.mortality, self.lives = mortality, lives
        self.states = COUPLE_STATES if lives == 2 else FAMILY_STATES
        self.alive = alive_in(self.states, lives)
        self.nobody = len(self.states) - 1

    def first_issue_age(self, life: int, sex: int, segment: int = 0) -> int:
        return self.mortality.of_segment(segment).first_issue_age(sex)

    @abstractmethod
    def probability(self, block: Block, state: int) -> Floats:
        """Of being in the state on each date. It is one that can be reached, and not `none`."""

    @abstractmethod
    def move(self, block: Block, source: int, target: int) -> Floats:
        """Of being in `source` on the date before, or now, and in `target` on the date."""

    @cached_property
    def edges(self) -> Bools:
        nobody_revives = (self.alive[:, None] >= self.alive[None]).all(axis=2)
        return nobody_revives & ~np.eye(len(self.states), dtype=np.bool_)

    def expected(self, block: Block, stream: Stream, force: float) -> Floats:
        model, block = self.of(block), self.working(block)
        continuous = stream.schedule.timing == "continuous"
        if stream.moves:
            sums = self.move_weights(stream)
            return model.at_death(block, sums, force) if continuous else model.on_moves(block, sums)
        weights = self.weights(stream, block.share)
        return (
            model.flowing(block, weights, force) if continuous else model.in_states(block, weights)
        )

    def working(self, block: Block) -> Block:
        return block.for_model(self)

    def of(self, block: Block) -> "Lives":
        """A single life has its plain mortality under every model."""
        return SingleLife(self.mortality) if block.points.single[0] else self

    def living_states(self, block: Block) -> list[int]:
        return np.flatnonzero(self.leads_to[block.state, :-1]).tolist()

    def in_states(self, block: Block, weights: ByState) -> Floats:
        """Σ weight × probability. The state with nobody alive has what the others leave of 1."""
        extra: dict[int, Floats] = {s: weights[s] - weights[-1] for s in self.living_states(block)}
        extra = {state: weight for state, weight in extra.items() if weight.any()}
        total = self.while_alive(block, extra) if extra else np.zeros(block.shape)
        return total + weights[-1] if weights[-1].any() else total

    def while_alive(self, block: Block, weights: dict[int, Floats]) -> Floats:
        """The same over states in which somebody is alive. A model may know a faster way."""
        return weighted_sum(
            [(w, self.probability(block, s)) for s, w in weights.items()], block.shape
        )

    def moves(self, block: Block, sums: Floats) -> list[tuple[int, int]]:
        """Those that pay, and that the block's lives can make."""
        return [
            (source, target)
            for source in self.living_states(block)
            for target in np.flatnonzero(sums[source] * self.leads_to[source]).tolist()
        ]

    def on_moves(self, block: Block, sums: Floats) -> Floats:
        terms = [(sums[move], self.move(block, *move)) for move in self.moves(block, sums)]
        return weighted_sum(terms, block.shape)

    def flowing(self, block: Block, weights: ByState, force: float) -> Floats:
        """A continuous annuity by Simpson's rule. No birthday falls inside a step."""
        level = self.in_states(block.anew(block.dates.halved()), weights)
        middle, end = level[:, ::2], level[:, 1::2]
        length = block.step_lengths
        half_step = np.exp(force * length / 2)
        begin = previous(end, weights[block.state])
        return length * (begin * half_step + 4 * middle + end / half_step) / 6

    def at_death(self, block: Block, sums: Floats, force: float) -> Floats:
        """Sums paid at the moment of each death, from the moves in each half of a step."""
        halves = self.on_moves(block.anew(block.dates.halved()), self._one_at_a_time(sums))
        # Discount to mid-step, taking the density of claims as linear across the step.
        early, late, drift = halves[:, ::2], halves[:, 1::2], force * block.step_lengths
        return (early + late) * (1 + drift**2 / 24) - (late - early) * drift / 3

    def _one_at_a_time(self, sums: Floats) -> Floats:
        """Deaths in one step still come one after another, in any order alike."""
        sums, deaths = sums.copy(), self.alive.sum(axis=1)[:, None] - self.alive.sum(axis=1)
        for count in range(2, self.lives + 1):
            for source, target in np.argwhere(self.edges & (deaths == count)):
                via = self.edges[source] & (deaths[source] == 1) & self.edges[:, target]
                sums[source, target] = (sums[source, via] + sums[via, target]).mean()
        return sums

    def step_matrices(self, block: Block) -> Floats:
        model, block, size = self.of(block), block.anew(), len(self.states)
        flows = np.zeros((*block.shape, size, size))
        for source in model.living_states(block):
            for target in np.flatnonzero(self.leads_to[source]).tolist():
                flows[:, :, source, target] = np.maximum(model.move(block, source, target), 0)
        flows += 1e-300 * np.eye(size)  # an empty state keeps its nobody
        return flows / (flows @ np.ones(size))[..., None]

    def living(self, points: ModelPoints) -> Bools:
        """By point and life. A single life is x, unless it is a dependant in `only_y`."""
        living = self.alive.take(points.state, axis=0)
        living[points.single & (points.state == BOTH), 1] = False
        return living

    def _years_left_by_life(self, points: ModelPoints) -> Floats:
        last = self.mortality.last_age(points.curve.ravel()).reshape(points.curve.shape)
        return last + 1 - points.age

    def years_left(self, points: ModelPoints) -> Floats:
        return (self._years_left_by_life(points) * self.living(points)).max(axis=1)

    def reachable(self, points: ModelPoints, years: int) -> Bools:
        result = np.repeat(self.leads_to[points.state][:, None], years + 1, axis=1)
        result[:, 0] &= np.arange(len(self.states)) == points.state[:, None]
        needed = np.repeat(self.alive[None], len(points), axis=0)
        needed[points.single, BOTH, 1] = False
        result[points.single & (points.state == BOTH), :, ONLY_X:NONE] = False
        left = np.where(needed, self._years_left_by_life(points)[:, None], np.inf).min(axis=2)
        return result & (np.arange(years + 1)[:, None] < left[:, None] - INSTANT)

    def later(self, points: ModelPoints, years: Floats, state: Ints | int) -> ModelPoints:
        """Whoever has died meanwhile did so at any time since the points' date."""
        moved = super().later(points, years, state)
        died = self.living(points) & ~self.living(moved)
        return replace(
            moved,
            died_after=np.where(died, points.age, points.died_after),
            died_by=np.where(died, moved.age, points.died_by),
            time_in_state=np.where(died.any(axis=1), UNDATED, moved.time_in_state),
        )

    def essentials(self, points: ModelPoints) -> ModelPoints:
        living = self.living(points)
        remembered = ~living & living.any(axis=1, keepdims=True) & ~points.single[:, None]
        remembered &= not self.is_markov
        counts = living | remembered
        return replace(
            points,
            curve=np.where(counts, points.curve, sex_of(points.curve)),
            multiplier=np.where(counts, points.multiplier, 1),
            age=points.age * counts,
            died_after=points.died_after * remembered,
            died_by=points.died_by * remembered,
            time_in_state=np.where(points.time_in_state < 0, UNDATED, points.time_in_state)
            * remembered.any(axis=1),
            elapsed=0 * points.elapsed,
        )


class SingleLife(Lives):
    """A couple who die together: the life stays in its state until it dies, then is in `none`."""

    @cached_property
    def edges(self) -> Bools:
        return np.outer(np.arange(4) != NONE, np.arange(4) == NONE)

    def living_states(self, block: Block) -> list[int]:
        return [] if block.state == NONE else [block.state]

    def probability(self, block: Block, state: int) -> Floats:
        return block.survival(self.mortality, int(state == ONLY_Y))

    def move(self, block: Block, source: int, target: int) -> Floats:
        alive = self.probability(block, source)
        if target == NONE:
            return previous(alive, 1.0) - alive
        return alive * (target == source)

    def _one_at_a_time(self, sums: Floats) -> Floats:
        return sums


class Couple(Lives):
    """Two lives, for a model that supplies `probability` and `stays_widowed`."""

    @abstractmethod
    def stays_widowed(self, block: Block, state: int) -> Floats:
        """The probability of being in `only_x` or `only_y` on each date and on the one before."""

    def on_moves(self, block: Block, sums: Floats) -> Floats:
        """Cover on the first or the second death pays the rise in the chance that it has come."""
        paid = sums[block.state]  # in all, by the time that each state is reached
        ahead = self.edges & self.leads_to[block.state, :, None]
        if (sums != paid - paid[:, None])[ahead].any():
            return super().on_moves(block, sums)
        to_come = self.in_states(block, list(paid[NONE] - paid))
        return previous(to_come, paid[NONE]) - to_come

    def move(self, block: Block, source: int, target: int) -> Floats:
        def chance(state: int) -> Floats:
            return block.remember(("chance", state), lambda: self.probability(block, state))

        def stays(state: int) -> Floats:
            if state == BOTH:
                return chance(BOTH)
            return block.remember(("stays", state), lambda: self.stays_widowed(block, state))

        if target == source:
            return stays(source)
        if target != NONE:
            return chance(target) - stays(target)
        leaves = previous(chance(source), float(source == block.state)) - stays(source)
        if source == BOTH:
            return leaves - self.move(block, BOTH, ONLY_X) - self.move(block, BOTH, ONLY_Y)
        return leaves
