"""Markov chains: multi-state and decrement models, projected by their transition matrices."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jointlife.engine.assumptions.curves import anniversary_of, curve_at, segment_of, sex_of
from jointlife.engine.contracts.streams import Stream, while_in
from jointlife.engine.core.arrays import Bools, Floats, Ints, Rows, chunks, distinct
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import INSTANT, next_anniversary, part_year, whole_years
from jointlife.engine.models.base import Model
from jointlife.engine.models.model_points import Block, ModelPoints

_CELLS = 4_000_000
_MOST_CELLS = 30_000_000  # cells of the matrices that are in memory at once


def _applied(chance: Floats, matrices: Floats, which: Ints) -> Floats:
    """Each row times its own matrix. Large matrices are not copied for every row."""
    if len(chance) * matrices[0].size < _CELLS:
        return np.vecmat(chance, matrices[which])
    result = np.empty_like(chance)
    for number in np.unique(which):
        result[which == number] = chance[which == number] @ matrices[number]
    return result


@dataclass(frozen=True)
class Spans(Rows):
    """Stretches of time of at most a year, with the lives as they are when each begins."""

    length: Floats
    into_year: Floats  # the part of the policy year that has passed
    curve: Ints
    multiplier: Floats
    age: Floats

    def part(self, begin: Floats, end: Floats) -> "Spans":
        into_year, age = part_year(self.into_year + begin), self.age + begin[:, None]
        return replace(self, length=end - begin, into_year=into_year, age=age)


class Chain(Model):
    """A model whose future depends on its present inner state alone."""

    varies_within_year = True  # whether any rate changes between birthdays

    @abstractmethod
    def solve(self, spans: Spans, stream: Stream | None, force: float) -> Floats:
        """Over spans in which no rate jumps: the discounted transition matrices, with the value of
        the stream's continuous payments in an added last column."""

    def _cuts(self, spans: Spans) -> Floats:
        """The times at which rates can jump: birthdays, the anniversaries of selection, and the
        ends of the steps of duration."""
        cuts = [] if self.yearly_only else [next_anniversary(-spans.age)]
        if not self.yearly_only and (anniversary := anniversary_of(spans.curve)).any():
            cuts.append(next_anniversary(anniversary - spans.age))
        if self.yearly_only or self.pieces > 1:
            edges = np.arange(self.pieces) / self.pieces
            cuts.append(next_anniversary(edges - spans.into_year[:, None]))
        inside = np.minimum(np.sort(np.hstack(cuts)), spans.length[:, None])
        inside = inside[:, (inside < spans.length[:, None] - INSTANT).any(axis=0)]
        return np.column_stack([0 * spans.length, inside, spans.length])

    def across(self, spans: Spans, stream: Stream | None = None, force: float = 0.0) -> Floats:
        """What `solve` gives, for any spans. Pieces that are alike are solved once."""
        cuts = self._cuts(spans)
        piece, row = np.nonzero(np.diff(cuts).T > INSTANT)
        parts = spans[row].part(cuts[row, piece], cuts[row, piece + 1])
        timed = parts.into_year * (self.yearly_only or self.pieces > 1)
        length, age = parts.length, parts.age
        if self.pieces > 1 and not self.varies_within_year:
            # All whole steps in a year of age are then alike.
            timed, age = part_year(timed * self.pieces) / self.pieces, 1.0 * whole_years(age)
        curve = parts.curve if self.yearly_only else curve_at(parts.curve, parts.age)
        sample, code = distinct(length, timed, *curve.T, *parts.multiplier.T, *age.T)
        solved = np.empty((len(sample), self.size + 1, self.size + 1))
        for rows in chunks(np.full(len(sample), self.size**2), 300_000):
            solved[rows] = self.solve(parts[sample[rows]], stream, force)
        result = np.tile(np.eye(self.size + 1), (len(spans), 1, 1))
        for number in range(cuts.shape[1] - 1):
            rows, matrices = row[piece == number], solved[code[piece == number]]
            result[rows] = result[rows] @ matrices if number else matrices
        return result

    def _years(self, block: Block) -> tuple[Iterator[tuple[Ints, Spans]], Ints]:
        """The distinct runs of a year's steps that the points pass through, in chunks, and each
        point's path among them. Lives that are a year apart in age pass through the same ones."""
        points, dates = block.points, block.dates
        point, year = (index.ravel() for index in np.indices((len(points), dates.years)))
        last = dates.offsets[:, -1]
        shape = distinct(*(dates.patterns - dates.patterns[:, -1:]).T)[1][dates.pattern]
        timed = part_year(points.into_year + last) * (self.yearly_only or self.pieces > 1)
        gaps = points.age - points.age[:, :1]
        lives = distinct(shape, timed, *points.curve.T, *points.multiplier.T, *gaps.T)[1]
        final_age = (points.age[:, 0] + last)[point] + year
        sample, path = distinct(lives[point], final_age, np.where(year > 0, 1, last[point]))

        def steps() -> Iterator[tuple[Ints, Spans]]:
            cost = np.full(len(sample), (dates.per_year + self.pieces) * self.size**2)
            for rows in chunks(cost, _CELLS):
                whose, years = point[sample[rows]], year[sample[rows], None]
                begin = np.maximum(dates.step_starts[dates.pattern[whose]] + years, 0).ravel()
                each = points[whose.repeat(dates.per_year)]
                now = Spans(begin, each.into_year, each.curve, each.multiplier, each.age)
                yield rows, now.part(begin, (dates.offsets[whose] + years).ravel())

        return steps(), path.reshape(len(points), -1)

    def expected(self, block: Block, stream: Stream, force: float) -> Floats:
        if stream.share_states and block.share is not None:
            fixed, by_share = (
                replace(stream, states=s, share_states=())
                for s in (stream.states, stream.share_states)
            )
            extra = block.share[:, None] * self.expected(block, by_share, force)
            return self.expected(block, fixed, force) + extra
        (steps, path), weights = self._years(block), self.inner_weights(stream)
        size, per_year, dates = self.size, block.dates.per_year, block.dates
        if (path.max() + 1) * size**2 > _MOST_CELLS and len(path) > 1:
            halves = np.array_split(np.arange(len(path)), 2)
            parts = (Block(block.points[rows], dates.of(rows)) for rows in halves)
            return np.vstack([self.expected(part, stream, force) for part in parts])
        # For each run of steps, by the state at its start: each step's payment, and where it ends.
        paid = np.empty((path.max() + 1, per_year, size))
        moved = np.empty((path.max() + 1, size, size))
        for rows, spans in steps:
            matrices = self.across(spans)[:, :-1, :-1]
            if stream.schedule.timing == "continuous":
                due = self.across(spans, stream, force)[:, :-1, -1]
                due *= np.exp(force * spans.length)[:, None]
            else:
                due = (matrices * weights).sum(axis=2)
            due, matrices = (a.reshape(len(rows), per_year, *a.shape[1:]) for a in (due, matrices))
            paid[rows, 0], so_far = due[:, 0], matrices[:, 0]
            for step in range(1, per_year):
                paid[rows, step] = np.matvec(so_far, due[:, step])
                so_far = so_far @ matrices[:, step]
            moved[rows] = so_far
        result = np.empty((len(path), dates.years, per_year))
        chance: Floats = np.eye(size)[self.inner_state(block.points)]
        for year, runs in enumerate(path.T):
            result[:, year] = np.matvec(paid[runs], chance)
            chance = _applied(chance, moved, runs)
        if stream.schedule.timing == "continuous":
            result *= np.exp(-force * (dates.patterns - dates.step_starts) / 2)[dates.pattern, None]
        return result.reshape(len(path), -1)

    def step_matrices(self, block: Block) -> Floats:
        steps, path = self._years(block)
        if path.size * block.dates.per_year * self.size**2 > 2 * _MOST_CELLS:
            raise ModelError(
                f"a model split into {self.size} states is too large for standard deviations; "
                "lower its duration_steps, or set risk.standard_deviation = false"
            )
        matrices = np.empty((path.max() + 1, block.dates.per_year, self.size, self.size))
        for rows, spans in steps:
            matrices[rows] = self.across(spans)[:, :-1, :-1].reshape(-1, *matrices.shape[1:])
        return matrices[path].reshape(len(path), -1, self.size, self.size)

    def state_probabilities(self, points: ModelPoints, years: int) -> Floats:
        block = Block(points, while_in().schedule.dates(np.zeros(len(points)), years + 1))
        steps, path = self._years(block)
        matrices = np.empty((path.max() + 1, self.size, self.size))
        for rows, spans in steps:
            matrices[rows] = self.across(spans)[:, :-1, :-1]
        members = np.transpose([self.inner_weights(while_in(state)) for state in self.states])
        chance: Floats = np.eye(self.size)[self.inner_state(points)]
        result = []
        for runs in path.T:
            chance = _applied(chance, matrices, runs)
            result.append(chance @ members)
        return np.stack(result, axis=1)

    def reachable(self, points: ModelPoints, years: int) -> Bools:
        return self.state_probabilities(points, years) > 0

    def years_left(self, points: ModelPoints) -> Floats:
        last = np.zeros(points.age.shape)
        for life, curves in enumerate(points.curve.T):
            sex, segment = sex_of(curves), segment_of(curves)
            sample, kind = distinct(sex, segment)
            ages = [self.age_range(life, int(sex[row]), int(segment[row]))[1] for row in sample]
            last[:, life] = np.array(ages)[kind]
        return (last + 1 - points.age).max(axis=1)

    def essentials(self, points: ModelPoints) -> ModelPoints:
        return replace(points, time_in_state=0 * points.elapsed, elapsed=0 * points.elapsed)
