"""Lives with a joint survival function S: independence and the Fréchet bounds here, and copulas.

Every probability is that of each life dying within some span of time, which is a signed sum of S at
the spans' ends. No step assumes that the states form a Markov chain.
"""

from abc import abstractmethod
from dataclasses import replace
from enum import Enum
from functools import partial, reduce
from itertools import product

import numpy as np
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.core.arrays import Floats, from_each, previous, ratio
from jointlife.engine.core.schedule import Schedule
from jointlife.engine.models.base import ByState
from jointlife.engine.models.lives import Lives, weighted_sum
from jointlife.engine.models.model_points import Block, ModelPoints

# A probability found as a difference this small, relative to its terms, has under 7 good digits.
RESOLUTION = 1e-9

# The times to which a life can have survived.
Moment = Enum("Moment", ["NOW", "DATE_BEFORE", "DATE", "DIED_AFTER", "DIED_BY"])
NOW, DATE_BEFORE, DATE, DIED_AFTER, DIED_BY = Moment
# A life survives to the first moment, and has died by the second if there is one.
Span = tuple[Moment] | tuple[Moment, Moment]
# Weights, each with a span for each life.
Events = list[tuple[Floats, list[Span]]]
ONE = np.ones(())


class JointSurvival(Lives):
    @abstractmethod
    def joint(self, block: Block, moments: tuple[Moment, ...]) -> Floats:
        """S: the probability that each life survives to its moment, or any multiple of it."""

    def _span_of_death(self, block: Block) -> Span:
        return DIED_AFTER, DIED_BY

    def _corners(self, block: Block, events: Events) -> list[tuple[Floats, Floats]]:
        """By inclusion and exclusion, an event's probability is S at each corner of its spans, with
        a minus for each span's later end. Gives the weight and S of each corner that matters."""
        weights: dict[tuple[Moment, ...], Floats] = {}
        for weight, spans in events:
            for ends in product(*(range(len(span)) for span in spans)):
                moments = tuple(span[end] for span, end in zip(spans, ends, strict=True))
                weights[moments] = weights.get(moments, 0) + weight * (-1) ** sum(ends)
        return [
            (weight, block.remember(moments, partial(self.joint, block, moments)))
            for moments, weight in weights.items()
            if weight.any()
        ]

    def _chance(self, block: Block, spans: list[Span]) -> Floats:
        return np.asarray(sum(sign * s for sign, s in self._corners(block, [(ONE, spans)])))

    def _known(self, block: Block) -> list[Span]:
        """What the block's state says of each life."""
        return [
            (NOW,) if alive else self._span_of_death(block) for alive in self.alive[block.state]
        ]

    def _condition(self, block: Block) -> Floats:
        """The probability of what is known; NaN where rounding would swamp it."""
        chance = self._chance(block, self._known(block))
        largest = self._chance(block, [span[:1] for span in self._known(block)])
        return np.where(chance > RESOLUTION * largest, chance, np.nan)

    def _expect(self, block: Block, events: Events) -> Floats:
        """Σ weight × probability, of events for the living and given what is known of the dead."""
        alive, known = self.alive[block.state], self._known(block)
        events = [
            (weight, [span if alive[life] else known[life] for life, span in enumerate(spans)])
            for weight, spans in events
        ]
        total = weighted_sum(self._corners(block, events), block.shape)
        condition = block.remember("condition", partial(self._condition, block))
        if (condition != 1).any():
            total /= condition
        return total

    def _in_state(self, state: int) -> list[Span]:
        return [(DATE,) if alive else (NOW, DATE) for alive in self.alive[state]]

    def _moving(self, source: int, target: int) -> list[Span]:
        return [
            (DATE,) if survives else (DATE_BEFORE, DATE) if was_alive else (NOW, DATE_BEFORE)
            for was_alive, survives in zip(self.alive[source], self.alive[target], strict=True)
        ]

    def probability(self, block: Block, state: int) -> Floats:
        return self._expect(block, [(ONE, self._in_state(state))])

    def move(self, block: Block, source: int, target: int) -> Floats:
        return self._expect(block, [(ONE, self._moving(source, target))])

    # Taken together, several states or moves share corners, and many of those cancel.
    def while_alive(self, block: Block, weights: dict[int, Floats]) -> Floats:
        return self._expect(block, [(w, self._in_state(state)) for state, w in weights.items()])

    def on_moves(self, block: Block, sums: Floats) -> Floats:
        return self._expect(
            block, [(sums[move], self._moving(*move)) for move in self.moves(block, sums)]
        )

    def _from_now(self, block: Block, life: int, moment: Moment) -> Floats:
        """A living life's plain survival from now to the moment."""
        if moment == NOW:
            return np.ones((1, 1))
        alive = block.survival(self.mortality, life)
        return alive if moment == DATE else previous(alive, 1.0)


class Independent(JointSurvival):
    """S is the product of the lives' own survival, and the dead no longer matter."""

    is_independent = True

    def joint(self, block: Block, moments: tuple[Moment, ...]) -> Floats:
        ahead = [(life, at) for life, at in enumerate(moments) if at in (DATE_BEFORE, DATE)]
        margins = [self._from_now(block, *pair) for pair in ahead]
        return self.joint_survival(*margins) if margins else np.ones((1, 1))

    def joint_survival(self, *margins: Floats) -> Floats:
        return reduce(np.multiply, margins)

    def _span_of_death(self, block: Block) -> Span:
        return (DIED_AFTER,)

    def annuities_by_year(self, block: Block, weights: ByState, discounted: Floats) -> Floats:
        starts = block.anew(Schedule().dates(np.zeros(len(block.points)), block.dates.years))
        annuities = []
        for moments in ((DATE, DATE), (DATE, NOW), (NOW, DATE)):
            yearly = yearly_sums(block, discounted * self.joint(block, moments))
            annuities.append(
                ratio(np.array([from_each(yearly), yearly]), self.joint(starts, moments))
            )
        joint, x, y = annuities
        return by_state(weights, joint, (x, y), (x, y))


def yearly_sums(block: Block, values: Floats) -> Floats:
    return values.reshape(len(values), block.dates.years, -1) @ np.ones(block.dates.per_year)


def by_state(
    weights: ByState, joint: Floats, married: tuple[Floats, ...], widowed: tuple[Floats, ...]
) -> Floats:
    """An annuity's value in each living state, from the joint annuity and each life's own."""
    both, x, y = weights[:3]
    while_both = x * married[0] + y * married[1] + (both - x - y) * joint
    return np.stack([while_both, x * widowed[0], y * widowed[1]], axis=-1)


class FrechetBound(JointSurvival):
    """max(p + p' - 1, 0) or min(p, p') of the two survival probabilities from issue."""

    has_reserves = has_distribution = False

    def __init__(self, mortality: Mortality, upper: bool) -> None:
        super().__init__(mortality)
        self.upper = upper

    def _span_of_death(self, block: Block) -> Span:
        return (DIED_AFTER,)

    def _from_issue(self, block: Block, life: int, moment: Moment) -> Floats:
        points = block.points
        if moment == DIED_AFTER:
            return np.ones((1, 1))
        ages = points.age[:, life, None] - points.elapsed[:, None] * [1, 0]
        lx = self.mortality.survival(points.curve[:, life], ages, points.multiplier[:, life])
        return ratio(lx[:, 1:], lx[:, :1]) * self._from_now(block, life, moment)

    def joint(self, block: Block, moments: tuple[Moment, ...]) -> Floats:
        return self.joint_survival(*(self._from_issue(block, *pair) for pair in enumerate(moments)))

    def joint_survival(self, *margins: Floats) -> Floats:
        x, y = margins
        return np.minimum(x, y) if self.upper else np.maximum(x + y - 1, 0)

    def essentials(self, points: ModelPoints) -> ModelPoints:
        return replace(super().essentials(points), elapsed=points.elapsed)
