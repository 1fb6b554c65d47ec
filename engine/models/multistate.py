"""Any declared states, moved by intensities or by yearly probabilities."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy
from jointlife.engine.assumptions.mortality import AGES, CLOSING_FORCE, SEXES, Mortality
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Bools, Floats, Ints, ratio
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.limits import OLDEST_AGE
from jointlife.engine.core.schedule import INSTANT, part_year, whole_years
from jointlife.engine.models.chain import Chain, Spans
from jointlife.engine.models.intensities import Intensity
from jointlife.engine.models.model_points import ModelPoints

MOST_INNER_STATES = 400
# A year's work grows as its steps times the cube of the states. This allows 400 at 12 steps.
_MOST_WORK = 12.01 * 400**3
# Twice a day. The solver's work grows with the rate, and nothing insurable is faster.
_FASTEST = 1000.0


class Multistate(Chain):
    """Solves Kolmogorov's forward equation dP/dt = P·Q(age) to `tolerance`.

    A state that depends on the time spent in it is split into slots. Entrants take slot 0, and
    everyone moves up one at the end of each duration step.
    """

    has_generator = counts_time_in_state = True

    def __init__(
        self,
        mortality: Mortality,
        states: tuple[str, ...],
        transitions: tuple[Intensity, ...],
        *,
        yearly: bool = False,
        lives: int = 1,
        ages: tuple[int, int] = (0, OLDEST_AGE),
        spells: dict[str, set[float]] | None = None,
        duration_steps: int = 12,
        tolerance: float = 1e-10,
    ) -> None:
        self.mortality, self.states, self.transitions = mortality, states, transitions
        self.yearly_only, self.lives, self.ages, self.tolerance = yearly, lives, ages, tolerance
        self.duration_steps = 1 if yearly else duration_steps
        self.spell_states = frozenset(t.source for t in transitions if t.by_duration)
        sizes = [self._slots(state, (spells or {}).get(state, set())) for state in states]
        most = min(MOST_INNER_STATES, int((_MOST_WORK / self.duration_steps) ** (1 / 3)))
        if sum(sizes) > most:
            raise ModelError(
                f"time in a state splits the model into {sum(sizes)} states, over the limit of "
                f"{most} at {self.duration_steps} steps a year; lower duration_steps or "
                "shorten the limits"
            )
        self.outer = np.repeat(np.arange(len(states)), sizes)
        self._sizes, self._entry = np.array(sizes), np.cumsum([0, *sizes[:-1]])
        self._slot = np.arange(len(self.outer)) - self._entry[self.outer]
        following = self._entry[self.outer] + np.minimum(
            self._slot + 1, self._sizes[self.outer] - 1
        )
        self.shift = np.eye(len(self.outer))[following]
        self.is_markov = max(sizes) == 1
        self.pieces = 1 if self.is_markov else self.duration_steps
        self.varies_within_year = any(t.varies_within_year for t in transitions)
        self._check_rates()

    @property
    def size(self) -> int:
        return len(self.outer)

    def _level(self, t: Intensity, curve: Ints, multiplier: Floats, age: Floats) -> Floats:
        if self.yearly_only:
            return t.over_year(self.mortality, curve, multiplier, age)
        return t.stepwise(self.mortality, curve, multiplier, age)

    def _slots(self, state: str, edges: set[float]) -> int:
        rate_changes = {
            since for t in self.transitions if t.source == state for since, _ in t.by_duration
        }
        steps = np.array(sorted(edges | rate_changes)) * self.duration_steps
        if (off := np.abs(steps - np.rint(steps)) > 1e-2).any():
            raise ModelError(
                f"{steps[off][0] / self.duration_steps:g} years in '{state}' is not a whole number "
                f"of the {self.duration_steps} duration steps in a year; change it, or "
                "duration_steps (52 counts weeks)"
            )
        return round(steps.max()) + 2 if steps.any() else 1

    def _check_rates(self) -> None:
        """Refuse rates that are impossible at some age, naming the transition."""
        kind = "probabilities" if self.yearly_only else "intensities"
        for sex in self.mortality.sexes:
            leaving = np.zeros((len(self.outer), AGES))
            for t in self.transitions:
                first, last = self.age_range(t.life, sex)
                ages = np.arange(first, last + 1)
                level = self._level(t, np.full_like(ages, sex), np.ones(len(ages)), ages * 1.0)
                closing = (t.life_table > 0) & (level >= (1 if self.yearly_only else _FASTEST))
                ends = [0.0] if self.yearly_only else [0.0, 1.0]
                rates = np.array([np.where(closing, 0, level) + t.smooth(ages + e) for e in ends])
                if (bad := ~((rates >= 0) & (rates <= _FASTEST)).all(axis=0)).any():
                    raise ModelError(
                        f'{kind}."{t.source}->{t.target}" is {rates[:, bad][:, 0].min():g} at age '
                        f"{ages[bad][0]}; it must be between 0 and {_FASTEST:g}. Correct it, or "
                        "narrow the model's `ages`"
                    )
                leaving[:, ages] += self._pattern(t).sum(axis=1)[:, None] * rates[0]
            if self.yearly_only and (over := np.argwhere(leaving.T > 1 + 1e-12)).size:
                age, inner = over[0]
                raise ModelError(
                    f"probabilities out of '{self.states[self.outer[inner]]}' sum to "
                    f"{leaving[inner, age]:g} at age {age} (sex {SEXES[sex]}), which is above 1. "
                    "Lower them, or narrow the model's `ages`"
                )

    @cached_property
    def edges(self) -> Bools:
        result = np.zeros((len(self.states),) * 2, np.bool_)
        for t in self.transitions:
            result[self.states.index(t.source), self.states.index(t.target)] = True
        return result

    def age_range(self, life: int, sex: int, segment: int = 0) -> tuple[int, int]:
        ranges = [self.ages]
        for t in (t for t in self.transitions if t.life == life):
            if t.life_table:
                ranges.append(self.mortality.of_segment(segment).age_range(sex))
            if t.by_age is not None:
                known = np.flatnonzero(np.isfinite(t.by_age[sex]))
                ranges.append((int(known.min(initial=AGES)), int(known.max(initial=-1))))
        return max(first for first, _ in ranges), min(last for _, last in ranges)

    def is_closed(self) -> bool:
        sex = self.mortality.sexes[0]
        last = np.array([[self.age_range(life, sex)[1] for life in range(self.lives)]])
        if last.min() < OLDEST_AGE and last.min() < self.mortality.age_range(sex)[1]:
            return False
        points = ModelPoints.alive(np.full_like(last, sex), last - 10)
        return bool(self.state_probabilities(points, 11)[0, -1] @ self.edges.any(axis=1) < 1e-4)

    def inner_state(self, points: ModelPoints) -> Ints:
        """The slot counts the ends of a duration step that have passed since the state's entry."""
        into_step = (points.into_year * self.duration_steps + 1e-6) % 1
        slot = np.floor(points.time_in_state * self.duration_steps - into_step + 1 + 1e-5)
        return self._entry[points.state] + np.minimum(
            slot.astype(np.int64), self._sizes[points.state] - 1
        )

    def essentials(self, points: ModelPoints) -> ModelPoints:
        last_slot = (self._sizes[points.state] - 1) / self.duration_steps
        counted = np.minimum(points.time_in_state, last_slot)
        return replace(super().essentials(points), time_in_state=counted)

    def _by_slot(self, function: Callable[[Floats], Floats], flowing: bool) -> Floats:
        """A function of time in the state, for each slot: at a step's end, or over a step."""
        at_end = function(np.maximum(self._slot - 0.5, 0.5) / self.duration_steps)
        next_end = function((self._slot + 0.5) / self.duration_steps)
        return (at_end + next_end) / 2 if flowing else at_end

    def inner_weights(self, stream: Stream) -> Floats:
        low, high = stream.spell
        schedule = stream.schedule
        flowing = (
            schedule.timing == "continuous" or self.duration_steps % max(schedule.steps, 1) != 0
        )
        due = self._by_slot(lambda spell: ((spell >= low) & (spell < high)) * 1.0, flowing)
        if stream.moves:
            return self.move_weights(stream)[np.ix_(self.outer, self.outer)] * due[:, None]
        return self.state_weights(stream.states)[self.outer] * due

    def _pattern(self, t: Intensity) -> Floats:
        """Where a transition's rate goes in the inner matrix, and by what factor."""
        result = np.zeros((len(self.outer),) * 2)
        leaves = self.outer == self.states.index(t.source)
        factor = self._by_slot(t.factor, not self.yearly_only)
        result[:, self._entry[self.states.index(t.target)]] = leaves * factor
        return result

    @cached_property
    def _generators(self) -> Floats:
        patterns = [self._pattern(t) for t in self.transitions]
        return np.array([pattern - np.diag(pattern.sum(axis=1)) for pattern in patterns])

    def generator(self, curve: Ints, multiplier: Floats, age: Floats) -> Callable[[Floats], Floats]:
        """Q for each row, as a function of the time from these ages until a rate next jumps."""
        level = [
            self._level(t, curve[:, t.life], multiplier[:, t.life], age[:, t.life])
            for t in self.transitions
        ]
        if self.yearly_only:
            # Where the life table closes, death leaves no room for any other move.
            level = [
                np.where((rate >= 1) & (t.life_table > 0), 1e15, rate)
                for rate, t in zip(level, self.transitions, strict=True)
            ]

        ages = np.minimum(whole_years(age), self.ages[1]) + part_year(age)
        varying = [number for number, t in enumerate(self.transitions) if t.varies_within_year]
        steady = np.array(level).T + [
            t.polynomial[0] * (not t.varies_within_year) for t in self.transitions
        ]
        patterns = self._generators.reshape(len(self.transitions), -1)

        def at(time: Floats) -> Floats:
            rates = steady.copy()
            for number in varying:
                t = self.transitions[number]
                rates[:, number] += t.smooth(ages[:, t.life] + time)
            return (rates @ patterns).reshape(-1, *self.shift.shape)

        return at

    def _yearly(self, spans: Spans) -> Floats:
        """At most one move a year, at a time spread evenly over it."""
        ages = spans.age - spans.into_year[:, None]
        change = self.generator(spans.curve, spans.multiplier, ages)(np.zeros(len(spans)))
        change /= np.maximum(-np.einsum("nii->ni", change), 1)[:, :, None]
        staying = 1 + spans.into_year[:, None] * np.einsum("nii->ni", change)
        share = ratio(spans.length[:, None], staying)
        return np.eye(len(self.outer)) + share[:, :, None] * change

    def _kolmogorov(self, spans: Spans, stream: Stream | None, force: float) -> Floats:
        """Discounted transition matrices, with the value of the stream in an added last column.

        That column solves Thiele's differential equation over the span from a nil end value.
        """
        size, length = self.size, spans.length
        generator = self.generator(spans.curve, spans.multiplier, spans.age)
        weights = np.zeros(size) if stream is None else self.inner_weights(stream)

        def system(share: float) -> Floats:
            q = generator(share * length)
            result = np.zeros((len(q), size + 1, size + 1))
            result[:, :size, :size] = q - force * np.eye(size)
            result[:, :size, size] = (q * weights).sum(axis=2) if weights.ndim == 2 else weights
            return result * length[:, None, None]

        middle = system(0.5)
        exact = np.abs(middle).max(axis=(1, 2)) > CLOSING_FORCE / 1e3 * length
        exact |= not self.varies_within_year
        result = np.tile(np.eye(size + 1), (len(middle), 1, 1))
        if not exact.all():
            # A closing year is too stiff for the solver; its exponential is taken below.
            length = np.where(exact, 0.0, length)
            solver = scipy.integrate.DOP853(
                lambda share, y: (y.reshape(middle.shape) @ system(share)).ravel(),
                0.0,
                result.ravel(),
                1.0,
                rtol=self.tolerance,
                atol=self.tolerance / 100,
                first_step=min(1.0, 0.5 / np.abs(middle[~exact, :size, :size]).max(initial=0.5)),
            )
            while solver.status == "running":
                if failure := solver.step():
                    raise ModelError(f"Kolmogorov's equation failed ({failure}); raise tolerance")
            result = solver.y.reshape(middle.shape)
        if exact.any():
            result[exact] = scipy.linalg.expm(middle[exact])
        reachable = self.leads_to[np.ix_(self.outer, self.outer)]
        result[:, :size, :size] = np.maximum(result[:, :size, :size], 0) * reachable
        return result

    def solve(self, spans: Spans, stream: Stream | None, force: float) -> Floats:
        if self.yearly_only:
            result: Floats = np.tile(np.eye(self.size + 1), (len(spans), 1, 1))
            result[:, :-1, :-1] = self._yearly(spans)
        else:
            result = self._kolmogorov(spans, stream, force)
        steps = (spans.into_year + spans.length) * self.pieces
        ends_step = np.abs(steps - np.rint(steps)) < 2 * INSTANT * self.pieces
        result[ends_step, :-1, :-1] = result[ends_step, :-1, :-1] @ self.shift
        return result
