"""What valuation asks of every model."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.contracts.streams import EVERY_STATE, FIRST_STATE, Stream, Weights, while_in
from jointlife.engine.core.arrays import Bools, Floats, Ints, groups
from jointlife.engine.core.schedule import Schedule, part_year
from jointlife.engine.models.model_points import Block, ModelPoints

COUPLE_STATES = ("both", "only_x", "only_y", "none")
FAMILY_STATES = ("all", "only_xy", "only_xz", "only_yz", "only_x", "only_y", "only_z", "none")
LIVES = "xyz"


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


class Model(ABC):
    """States and their probabilities. Policies are issued in the first state."""

    states: tuple[str, ...]
    lives: int
    mortality: Mortality
    has_reserves = True  # false for a bound on premiums
    has_distribution = True  # whether its probabilities are those of some random lifetimes
    is_markov = True  # whether the present state says all that matters of the past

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

    def age_range(self, life: int, sex: int, segment: int = 0) -> tuple[int, int]:
        return self.mortality.of_segment(segment).age_range(sex)

    def first_issue_age(self, life: int, sex: int, segment: int = 0) -> int:
        return self.age_range(life, sex, segment)[0]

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

    def move_weights(self, stream: Stream) -> Floats:
        weights = np.zeros((len(self.states),) * 2)
        for source, target, weight in stream.moves:
            weights[self.states.index(source), self.states.index(target)] += weight
        return weights

    def can_pay(self, stream: Stream) -> Bools:
        """The states from which the stream can still pay anything."""
        paying = self.state_weights(stream.states) != 0
        paying |= self.state_weights(stream.shared) != 0
        paying |= self.move_weights(stream).any(axis=1)
        return np.asarray(self.leads_to[:, paying].any(axis=1))
