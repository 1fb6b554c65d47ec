"""What valuation asks of every model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jointlife.engine.assumptions.decrements import DecrementTable
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.contracts.products import Product
from jointlife.engine.contracts.streams import EVERY_STATE, FIRST_STATE, Stream, Weights, while_in
from jointlife.engine.copulas import Copula
from jointlife.engine.core.arrays import Bools, Floats, Ints, groups
from jointlife.engine.core.schedule import Schedule, part_year
from jointlife.engine.models.model_points import Block, ModelPoints

COUPLE_STATES = ("both", "only_x", "only_y", "none")
FAMILY_STATES = ("all", "only_xy", "only_xz", "only_yz", "only_x", "only_y", "only_z", "none")
LIVES = "xyz"
# For each state: one weight for all the points of a block, or a column with one for each.
ByState = list[Floats]


def survivors(state: str, lives: int) -> str:
    """The lives that a state of a couple or a family leaves alive."""
    return LIVES[:lives] if state in ("both", "all") else state.partition("_")[2]


def alive_in(states: tuple[str, ...], lives: int) -> Bools:
    """By state and life."""
    return np.array([[life in survivors(s, lives) for life in LIVES[:lives]] for s in states])


class Mixture(NamedTuple):
    """Some model points as weighted sums of simpler ones, which many of them share."""

    points: ModelPoints
    place: Ints  # by term of the sum and original point
    weight: Floats  # zero where a point has fewer terms


class Multipliers(NamedTuple):
    """A couple's forces of mortality as multiples of the basis's force μ, each by sex.

    While married a life's force is married·μ + shock, and u years after its partner's death it is
    (lasting + initial·e^(-decay·u))·μ.
    """

    married: Floats
    lasting: Floats
    initial: Floats
    decay: float
    shock: float

    def on(self, mortality: Mortality) -> "Multipliers":
        """On a unisex basis, both sexes take the same blend."""
        if (men := mortality.unisex) is None:
            return self
        married, lasting, initial = (np.full(2, pair @ [men, 1 - men]) for pair in self[:3])
        return self._replace(married=married, lasting=lasting, initial=initial)


class Model(ABC):
    """States and their probabilities. Policies are issued in the first state.

    Callers ask the attributes below what a model can do, and never test its class.
    """

    states: tuple[str, ...]
    lives: int
    mortality: Mortality
    has_reserves = True  # false for a bound on premiums
    has_distribution = True  # whether its probabilities are those of some random lifetimes
    is_markov = True  # whether the present state says all that matters of the past
    # Whether each state says who is alive, and the last that nobody is. Such models can value a
    # single life, and run to the last death by themselves.
    tracks_lives = False
    shares_projection = False  # with the other models of as many lives that say so
    is_independent = False  # whether each life follows the basis, whatever becomes of the others
    has_generator = False  # whether it has a matrix of rates, as Thiele's equations need
    yearly_only = False  # whether it has yearly probabilities, and no rates within the year
    counts_time_in_state = False  # as a waiting period or a limit on a payment needs
    spell_states: frozenset[str] = frozenset()  # where its rates depend on that time
    pieces = 1  # the steps a year in which it counts that time

    # What only some models have.
    copula: Copula | None = None
    multipliers: Multipliers | None = None
    widowed_curve: Callable[[Ints], Ints] | None = None  # where a survivor leaves their own
    decrement_tables: Mapping[int, DecrementTable] = {}  # by sex
    # Joint survival from each life's survival on the basis, for a model that keeps those margins.
    joint_survival: Callable[..., Floats] | None = None
    # For an annuity on a couple who are both alive, from its weights and each date's discounted
    # payment: its value from each year on, and within that year alone, by point, year and the
    # state at the year's start. It saves projecting afresh from every anniversary.
    annuities_by_year: Callable[[Block, ByState, Floats], Floats] | None = None
    # For a couple that is no Markov chain, step by step: if a life's partner dies in the step, any
    # multiple of the probability that the life is alive at its end and on each later date.
    after_first_death: Callable[[Block, int], Iterator[Floats]] | None = None

    @property
    @abstractmethod
    def edges(self) -> Bools:
        """Which direct transitions exist."""

    @abstractmethod
    def expected(self, block: Block, stream: Stream, force: float) -> Floats:
        """The stream's expected payment on each date: its weights times their probabilities.

        A move is one from the date before. A continuous stream gives each step's payments, carried
        to its middle at the force of interest. An impossible model point gives NaN.
        """

    @abstractmethod
    def step_matrices(self, block: Block) -> Floats:
        """By point and date: the transition matrix from the date before."""

    @abstractmethod
    def years_left(self, points: ModelPoints) -> Floats:
        """The time until every life has passed the model's last age."""

    @abstractmethod
    def essentials(self, points: ModelPoints) -> ModelPoints:
        """The points without what this model ignores, so that more of them are alike."""

    @abstractmethod
    def reachable(self, points: ModelPoints, years: int) -> Bools:
        """By point, year from 0 to `years`, and state: whether the lives can be in it."""

    @property
    def underlying(self) -> "Model":
        """The model of the joint lives: this one, unless its survivors follow the life table."""
        return self

    @property
    def is_dependent_couple(self) -> bool:
        return self.tracks_lives and self.lives == 2 and not self.is_independent

    def serves(self, product: Product) -> bool:
        """Whether it has the product's states, and counts time in them if it must."""
        can_time = self.counts_time_in_state or not product.spells
        return can_time and product.states <= set(self.states)

    def living(self, points: ModelPoints) -> Bools:
        """By point and life: whether the life's age still matters."""
        return np.ones(points.age.shape, np.bool_)

    @property
    def size(self) -> int:
        """The number of inner states. A state may be split into several by the time spent in it."""
        return len(self.states)

    def inner_state(self, points: ModelPoints) -> Ints:
        return points.state

    def inner_weights(self, stream: Stream) -> Floats:
        """The stream's weights on the inner states, or on pairs of them."""
        return self.move_weights(stream) if stream.moves else self.state_weights(stream.states)

    def age_range(self, life: int, sex: int, segment: int = 0) -> tuple[int, int]:
        return self.mortality.of_segment(segment).age_range(sex)

    def first_issue_age(self, life: int, sex: int, segment: int = 0) -> int:
        return self.age_range(life, sex, segment)[0]

    def first_working_age(self, life: int, sex: int, segment: int = 0) -> int:
        """The first age for a life that has not yet retired."""
        working = self.mortality.of_segment(segment).before_retirement
        return working.age_range(sex)[0] if working else self.first_issue_age(life, sex, segment)

    def is_closed(self) -> bool:
        """Whether nothing more can happen after the last age, so that cover may be for life."""
        return True

    def later(self, points: ModelPoints, years: Floats, state: Ints | int) -> ModelPoints:
        """The same lives so many years on, having stayed in their state or just entered another."""
        states = np.zeros_like(points.state) + state
        return replace(
            points,
            state=states,
            age=points.age + years[:, None],
            into_year=part_year(points.into_year + years),
            time_in_state=(points.time_in_state + years) * (states == points.state),
            elapsed=points.elapsed + years,
        )

    def mixture(self, points: ModelPoints) -> Mixture:
        simple, place = self.essentials(points).distinct()
        return Mixture(simple, place[None], np.ones((1, len(place))))

    def state_probabilities(self, points: ModelPoints, years: int) -> Floats:
        """By point, year from 0 to `years`, and state."""
        result = np.empty((len(points), years + 1, len(self.states)))
        for rows in filter(len, groups(points.kind)):
            block = Block(points[rows], Schedule().dates(np.zeros(len(rows)), years + 1))
            for number, state in enumerate(self.states):
                result[rows, :, number] = self.expected(block, while_in(state), 0.0)
        return result

    @cached_property
    def leads_to(self) -> Bools:
        """Whether one state can ever be followed by another; each leads to itself."""
        size = len(self.states)
        return np.linalg.matrix_power(self.edges | np.eye(size, dtype=np.bool_), size)

    def state_weights(self, named: Weights) -> Floats:
        weights = np.zeros(len(self.states))
        for state, weight in named:
            if state == EVERY_STATE:
                weights += weight
            else:
                weights[0 if state == FIRST_STATE else self.states.index(state)] += weight
        return weights

    def weights(self, stream: Stream, share: Floats | None) -> ByState:
        """What the stream pays in each state, for points with these shares."""
        pairs = zip(*map(self.state_weights, (stream.states, stream.share_states)), strict=True)
        return [
            fixed + by_share * share[:, None] if by_share and share is not None else fixed
            for fixed, by_share in pairs
        ]

    def weight_in(self, state: Ints, stream: Stream, share: Floats) -> Floats:
        """What the stream pays in one state for each policy, at that policy's share."""
        fixed, by_share = map(self.state_weights, (stream.states, stream.share_states))
        return fixed[state] + share * by_share[state]

    def move_weights(self, stream: Stream) -> Floats:
        weights = np.zeros((len(self.states),) * 2)
        for source, target, weight in stream.moves:
            weights[self.states.index(source), self.states.index(target)] += weight
        return weights

    def can_pay(self, stream: Stream) -> Bools:
        """The states from which the stream can still pay anything."""
        paying = self.state_weights(stream.states) != 0
        paying |= self.state_weights(stream.share_states) != 0
        paying |= self.move_weights(stream).any(axis=1)
        return np.asarray(self.leads_to[:, paying].any(axis=1))
