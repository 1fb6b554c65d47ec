"""Lives joined by a copula, so that a survivor's future depends on when the others died."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.copulas import Copula
from jointlife.engine.core.arrays import Bools, Floats, Ints, chunks, from_each, groups, ratio
from jointlife.engine.core.limits import OPEN
from jointlife.engine.core.schedule import Schedule
from jointlife.engine.models.base import ByState, Mixture
from jointlife.engine.models.joint_survival import (
    DATE,
    DIED_AFTER,
    DIED_BY,
    NOW,
    ONE,
    RESOLUTION,
    JointSurvival,
    Moment,
    Span,
    by_state,
    yearly_sums,
)
from jointlife.engine.models.life_table_2d import LifeTable2D
from jointlife.engine.models.lives import BOTH
from jointlife.engine.models.model_points import Block, ModelPoints

_DAY = 1 / 365
_CELLS = 200_000


class Dependent(JointSurvival):
    """`join` turns each life's survival from birth into S."""

    is_markov = False

    def __init__(self, mortality: Mortality, join: Callable[..., Floats], lives: int) -> None:
        super().__init__(mortality, lives)
        self.join = join
        self.has_distribution = lives == 2

    def joint_survival(self, *margins: Floats) -> Floats:
        return self.join(*margins)

    def _from_birth(self, block: Block, life: int, moment: Moment) -> Floats:
        points = block.points
        if moment in (DIED_AFTER, DIED_BY):
            after, by = points.died_after[:, life], points.died_by[:, life]
            # A death on a known date is one during that day.
            age = np.where(after < by, by, by + _DAY / 2)
            age = age if moment == DIED_BY else np.where(after < by, after, by - _DAY / 2)
            curve, multiplier = points.curve[:, life], points.multiplier[:, life]
            return self.mortality.survival(curve, age[:, None], multiplier)
        return block.life(self.mortality, life).reached * self._from_now(block, life, moment)

    def margin(self, block: Block, life: int, moment: Moment) -> Floats:
        """What `join` takes for this life."""
        return block.remember((life, moment), partial(self._from_birth, block, life, moment))

    def joint(self, block: Block, moments: tuple[Moment, ...]) -> Floats:
        return self.join(*(self.margin(block, *pair) for pair in enumerate(moments)))

    def _blocks(self, points: ModelPoints, years: int) -> Iterator[tuple[Ints, Block]]:
        """Yearly dates for the points to which the dependence matters."""
        matters = (points.state < self.nobody) & ~points.single
        for kind in groups(points.kind):
            for part in chunks(matters[kind] * (years + 10), _CELLS):
                dates = Schedule().dates(np.zeros(len(part)), years)
                yield kind[part], Block(points[kind[part]], dates)

    def reachable(self, points: ModelPoints, years: int) -> Bools:
        result = super().reachable(points, years)
        for rows, block in self._blocks(points, years + 1):
            for state in self.living_states(block):
                largest = self._expect(block, [(ONE, [span[:1] for span in self._in_state(state)])])
                result[rows, :, state] &= self.probability(block, state) > RESOLUTION * largest
        return result

    def mixture(self, points: ModelPoints) -> Mixture:
        """A death between two ages is survival to the first less survival to the second."""
        points = self.essentials(points)
        dead = points.died_by > 0
        # A copula asks at what age a life died, and not how long ago.
        points = replace(points, age=points.age * ~dead, time_in_state=0 * points.time_in_state)
        turn, deaths = dead.cumsum(axis=1) - 1, dead.sum(axis=1)
        corners, signs = [], []
        for ends in product((False, True), repeat=int(deaths.max(initial=0))):
            late = np.array([*ends, False])[turn] & dead
            reached = np.where(late, points.died_by, points.died_after)
            corners.append(replace(points, died_after=reached, died_by=dead * float(OPEN)))
            signs.append((late.sum(axis=1) == sum(ends)) * (-1.0) ** sum(ends))
        simple, place = ModelPoints.joined(corners).distinct()
        place = place.reshape(len(signs), -1)
        chance = np.ones(len(simple))
        for rows, block in self._blocks(simple, 0):
            chance[rows] = self._chance(block, self._known(block))[:, 0]
        terms = np.array(signs) * chance[place]
        total = terms.sum(axis=0)
        return Mixture(simple, place, ratio(terms, total * (total > RESOLUTION * terms[0])))


class CopulaCouple(Dependent):
    copula: Copula

    def __init__(self, mortality: Mortality, copula: Copula) -> None:
        super().__init__(mortality, copula.join, 2)
        self.copula, self.table = copula, LifeTable2D(mortality, copula.joint_survival)

    def joint_survival(self, *margins: Floats) -> Floats:
        return self.copula.joint_survival(*margins)

    def margin(self, block: Block, life: int, moment: Moment) -> Floats:
        return block.remember(
            (life, moment), lambda: self.copula.prepare(self._from_birth(block, life, moment))
        )

    def _span_of_death(self, block: Block) -> Span:
        dated = block.points.died_by[0].max() == block.points.died_after[0].max() > 0
        return (DIED_BY,) if dated else (DIED_AFTER, DIED_BY)

    def joint(self, block: Block, moments: tuple[Moment, ...]) -> Floats:
        if block.state == BOTH or len(self._span_of_death(block)) == 2:
            steps = block.remember("steps", lambda: self.table.steps_for(block))
            return (
                self.table.read(block, moments, steps) if steps else super().joint(block, moments)
            )
        # After a death on a known date, S gives way to its derivative at that age.
        points, dead = block.points, moments.index(DIED_BY)
        at_death = self.mortality.survival(
            points.curve[:, dead], points.died_by[:, dead, None], points.multiplier[:, dead]
        )
        survivor = self._from_birth(block, 1 - dead, moments[1 - dead])
        return np.exp(self.copula.log_conditional(at_death, survivor)) * (survivor > 0)

    def _joined(self, life: int, survivor: Floats, partner: Floats) -> Floats:
        return self.join(survivor, partner) if life == 0 else self.join(partner, survivor)

    def after_first_death(self, block: Block, life: int) -> Iterator[Floats]:
        survivor, partner = self.margin(block, life, DATE), self.margin(block, 1 - life, DATE)
        before = self._joined(life, survivor, self.margin(block, 1 - life, NOW))
        for step in range(block.dates.count):
            after = self._joined(life, survivor[:, step:], partner[:, step, None])
            yield before - after
            before = after[:, 1:]

    def annuities_by_year(self, block: Block, weights: ByState, discounted: Floats) -> Floats:
        years, per_year = block.dates.years, block.dates.per_year
        starts = block.anew(Schedule().dates(np.zeros(len(block.points)), years))
        together = self.joint(starts, (DATE, DATE))
        married, widowed = [], []
        for life, alone in enumerate([(DATE, NOW), (NOW, DATE)]):
            survivor, partner = self.margin(block, life, DATE), self.margin(starts, 1 - life, DATE)
            # The life's annuity from each year, if the partner lives to that year's start.
            with_partner = np.empty((2, len(survivor), years))
            for year in range(years):
                alive = self._joined(life, survivor[:, year * per_year :], partner[:, year, None])
                due = discounted[:, year * per_year :]
                with_partner[0, :, year] = np.vecdot(alive, due)
                with_partner[1, :, year] = np.vecdot(alive[:, :per_year], due[:, :per_year])
            yearly = yearly_sums(block, discounted * self.joint(block, alone))
            without = np.array([from_each(yearly), yearly]) - with_partner
            married.append(ratio(with_partner, together))
            widowed.append(ratio(without, self.joint(starts, alone) - together))
        yearly = yearly_sums(block, discounted * self.joint(block, (DATE, DATE)))
        joint = ratio(np.array([from_each(yearly), yearly]), together)
        return by_state(weights, joint, tuple(married), tuple(widowed))
