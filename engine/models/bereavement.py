"""A couple whose survivor's extra mortality fades with the time since the first death.

    while married:         married · μ
    u years bereaved:      married · μ · (1 + lasting + initial · e^(-decay·u))

It is no Markov chain. `fading.py` integrates over the time of the first death.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial

import numpy as np
from jointlife.engine.assumptions.curves import sex_of
from jointlife.engine.assumptions.mortality import SEXES, Mortality
from jointlife.engine.core.arrays import (
    Floats,
    carried_back,
    chunks,
    distinct,
    previous,
    ratio,
)
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import INSTANT, Schedule, part_year, whole_years
from jointlife.engine.models import fading
from jointlife.engine.models.base import ByState, Mixture, Multipliers
from jointlife.engine.models.fading import HazardAhead, Widowhood
from jointlife.engine.models.lives import BOTH, NONE, ONLY_X, ONLY_Y, Couple
from jointlife.engine.models.markov import Alphas
from jointlife.engine.models.model_points import Block, ModelPoints

BY_SEX = ("married", "lasting", "initial")
PARAMETERS = (*(f"{name}_{sex}" for name in BY_SEX for sex in SEXES), "decay", "common_shock")
# The lowest and highest value of each.
LIMITS = np.array([*[(1e-3, 100)] * 2, *[(-0.999, 100)] * 2, *[(0, 500)] * 2, (0.01, 100), (0, 10)])
_CELLS = 100_000
_HARDLY_REACHED = 115  # an age, by two lives together


@dataclass(frozen=True)
class Bereavement:
    """Pairs hold (men, women), by the life's own sex. `decay` is the yearly rate of fading."""

    married: tuple[float, float]
    lasting: tuple[float, float]
    initial: tuple[float, float]
    decay: float
    common_shock: float = 0.0  # the yearly force of both dying together

    def __post_init__(self) -> None:
        if any(np.shape(getattr(self, name)) != (2,) for name in BY_SEX):
            raise ModelError("give married, lasting and initial each as a pair: men, then women")
        for name, value, (low, high) in zip(PARAMETERS, self.vector, LIMITS, strict=True):
            if not low <= value <= high:
                raise ModelError(f"{name} = {value:g} is outside {low:g} to {high:g}; correct it")

    @property
    def vector(self) -> Floats:
        """In the order of `PARAMETERS`."""
        return np.array(
            [*self.married, *self.lasting, *self.initial, self.decay, self.common_shock]
        )

    @classmethod
    def of(cls, vector: Floats) -> "Bereavement":
        """The nearest that is within the limits."""
        v = np.clip(vector, *LIMITS.T).tolist()
        return cls((v[0], v[1]), (v[2], v[3]), (v[4], v[5]), v[6], v[7])

    @property
    def without_fading(self) -> Alphas:
        widower, widow = np.multiply(self.married, np.add(self.lasting, 1)) - 1
        return Alphas(1 - self.married[0], 1 - self.married[1], widow, widower, self.common_shock)


class BereavedCouple(Couple):
    """Forces are constant within each year of age, and each life takes its sex's parameters."""

    is_markov = False

    def __init__(self, mortality: Mortality, parameters: Bereavement) -> None:
        super().__init__(mortality)
        over_married = np.array([(1, 1), np.add(parameters.lasting, 1), parameters.initial])
        married, lasting, initial = over_married * parameters.married
        self.multipliers = Multipliers(
            married, lasting, initial, parameters.decay, parameters.common_shock
        ).on(mortality)
        self.married, self.lasting, self.initial, self.decay, self.shock = self.multipliers

    def _hazard(self, block: Block, life: int, multiplier: Floats) -> Floats:
        of_sex = multiplier[sex_of(block.points.curve[:, life, None])]
        return of_sex * block.life(self.mortality, life).hazard(block.dates)

    def _ahead(self, points: ModelPoints, life: int, years: int) -> HazardAhead:
        initial = self.initial[sex_of(points.curve[:, life, None])]
        return HazardAhead(self.mortality, points, life, years, initial, self.decay)

    def _closing(self, points: ModelPoints) -> Floats:
        last_age = self.mortality.last_age(points.curve)
        years = (last_age - points.age).min(axis=1)
        return np.where(last_age.min(axis=1) < _HARDLY_REACHED, part_year(years), 1)

    def _widowhood(self, block: Block, life: int, least_weight: float = 0.0) -> Widowhood:
        steps, place = block.remember(
            "steps", lambda: fading.steps_of(block.dates, self._closing(block.points))
        )
        sex = sex_of(block.points.curve).T[:, :, None, None]

        def while_married() -> tuple[list[Floats], list[Floats], Floats]:
            plain = [block.life(self.mortality, each).hazard_in_year(steps) for each in (0, 1)]
            dying = [self.married[sex[each]] * plain[each] for each in (0, 1)]
            return plain, dying, dying[0] + dying[1] + self.shock * steps.offsets[:, None]

        plain, dying, leaving = block.remember("while married", while_married)
        lasting = np.minimum(self.lasting[sex[life]] * plain[life], fading.HIGHEST_HAZARD)
        ahead = self._ahead(block.points, life, steps.years)
        return Widowhood(
            steps, place, self.decay, ahead, leaving, dying[1 - life], lasting, least_weight
        )

    def _survivor(self, block: Block, life: int) -> Widowhood:
        return block.remember(("survivor", life), lambda: self._widowhood(block, life))

    def probability(self, block: Block, state: int) -> Floats:
        return block.remember(("in", state), lambda: self._probability(block, state))

    def _probability(self, block: Block, state: int) -> Floats:
        if block.state != BOTH:
            return self._alone(block, state - ONLY_X)
        if state != BOTH:
            return self._survivor(block, state - ONLY_X).probability().reshape(block.shape)
        x, y = (self._hazard(block, life, self.married) for life in (0, 1))
        return np.exp(-x - y - self.shock * block.times)

    def _alone(self, block: Block, life: int) -> Floats:
        """The survival of a life that is already bereaved."""
        ahead = self._ahead(block.points, life, block.dates.years)
        still_ahead = ahead.at(block.dates.offsets).reshape(block.shape)
        met = ahead.at_year_start[:, 0] - still_ahead * np.exp(-self.decay * block.times)
        lasting = self._hazard(block, life, self.lasting)
        each = zip(*self._histories(block.points, life), strict=True)
        total = sum(
            weight[:, None] * np.exp(-lasting - left[:, None] * met) for left, weight in each
        )
        return np.maximum(total, 0)

    def _lasts_step(self, block: Block, life: int) -> Floats:
        hazard = self._hazard(block, life, self.lasting)
        return np.exp(np.minimum(previous(hazard, 0.0) - hazard, 0))

    def stays_widowed(self, block: Block, state: int) -> Floats:
        if block.state != BOTH:
            return self.probability(block, state)
        widowhood, life = self._survivor(block, state - ONLY_X), state - ONLY_X
        term, dates = widowhood.all_terms(widowhood.terms), block.dates
        length = (dates.patterns - dates.step_starts)[dates.pattern, None]

        def from_before(n: int) -> Floats:
            before = previous((term(n) * widowhood.lasts).reshape(block.shape), 0.0)
            return before.reshape(widowhood.lasts.shape) * np.exp(-n * self.decay * length)

        total = fading.series(widowhood.ahead_at_dates, widowhood.terms, from_before)
        return total.reshape(block.shape) * self._lasts_step(block, life)

    def at_death(self, block: Block, sums: Floats, force: float) -> Floats:
        """A common shock is the move from `both` to `none`, and not one death after another."""
        claims = super().at_death(block, sums, force)
        extra = self.shock * (sums - self._one_at_a_time(sums))[BOTH, NONE]
        if extra and block.state == BOTH:
            claims += extra * self.flowing(block, list(np.eye(4)[BOTH]), force)
        return claims

    def after_first_death(self, block: Block, life: int) -> Iterator[Floats]:
        """Those bereaved in one step are taken as equally recent, such that as many outlive the
        fading as truly do."""
        widowhood, times = self._survivor(block, life), block.times
        ahead = widowhood.ahead_at_dates.reshape(block.shape)
        hazard = self._hazard(block, life, self.lasting)
        outlive = (widowhood.all_terms(1)(0) * widowhood.lasts).reshape(block.shape)
        outlive = outlive - previous(outlive, 0.0) * self._lasts_step(block, life)
        share = ratio(outlive, self.move(block, BOTH, ONLY_X + life)).clip(1e-300, 1)
        left = ratio(-np.log(share), ahead).clip(max=1)
        for step in range(block.dates.count):
            rest, now = np.s_[:, step:], np.s_[:, step, None]
            to_come = left[now] * ahead[rest] * np.exp(-self.decay * (times[rest] - times[now]))
            yield np.exp(to_come + hazard[now] - hazard[rest])

    def annuities_by_year(self, block: Block, weights: ByState, discounted: Floats) -> Floats:
        block = block.anew()
        discounted = discounted.reshape(len(discounted), block.dates.years, -1)
        x, y = (self._widowhood(block, life, least_weight=1e-2) for life in (0, 1))
        this_year = np.vecdot(discounted, np.exp(-x.at_dates(x.leaving)))
        onward = carried_back(np.exp(-x.leaving[:, :, -1]), this_year)[:, :-1]
        both, alone = weights[BOTH] * np.array([onward, this_year]), []
        for survivor, weight in ((x, weights[ONLY_X]), (y, weights[ONLY_Y])):
            married, widowed = survivor.annuities(discounted)
            both += weight * married
            alone.append(weight * widowed)
        return np.stack([both, *alone], axis=-1)

    @cached_property
    def _stages(self) -> Floats:
        """Shares of the initial mortality that are left, between which a survivor's future can be
        interpolated: Chebyshev's points, enough for four digits where μ = 0.5."""
        ahead = self.initial.max() * 0.5 / self.decay
        count = next((n for n in range(2, 12) if 2 * (ahead / 4) ** n / factorial(n) < 1e-4), 12)
        return np.sin(np.linspace(0, np.pi / 2, count)) ** 2

    def _histories(self, points: ModelPoints, life: int) -> tuple[Floats, Floats]:
        """Survivors as weighted sums of some whose date of bereavement is known. By term of the sum
        and point: the share of the initial mortality that is left, and the weight."""
        ago = np.maximum(points.age - points.died_by, 0)[:, 1 - life]
        earliest = np.minimum(points.age - points.died_after, points.age.min(axis=1)[:, None])
        span = np.maximum(earliest[:, 1 - life] - ago, 0)
        since = np.where(points.time_in_state < 0, ago + span / 2, points.time_in_state)
        left = np.exp(-self.decay * since)[None]
        if not len(undated := np.flatnonzero((points.time_in_state < 0) & (span > INSTANT))):
            return left, np.ones_like(left)
        powers = np.arange(len(self._stages))[:, None]
        moments = left**powers
        integrals = self._moments(points[undated], life, ago[undated], span[undated])
        # Where the table lets nobody die in the span, its middle stands for it.
        moments[:, undated] = np.where(
            integrals[0] > 0, ratio(integrals, integrals[:1]), moments[:, undated]
        )
        weights = np.linalg.inv(self._stages**powers) @ moments
        stages = np.repeat(self._stages[:, None], len(points), axis=1)
        dated = np.setdiff1d(np.arange(len(points)), undated)
        stages[0, dated], weights[:, dated] = left[0, dated], powers == 0
        return stages, weights.astype(float)

    def _moments(self, points: ModelPoints, life: int, ago: Floats, span: Floats) -> Floats:
        """Of the share that is left, times any factor, for survivors who were bereaved within
        `span` years that ended `ago`. Each couple is projected from that span's start."""
        ages = np.maximum(points.age - (ago + span)[:, None], 0)
        starts = replace(ModelPoints.alive(points.curve, ages), multiplier=points.multiplier)
        sample, start = distinct(*ages.T, *points.curve.T, *points.multiplier.T, part_year(span))
        ahead, year = self._ahead(points, life, 1).at_year_start[:, 0, 0], whole_years(span)
        terms, count = fading.terms_needed(ahead, 1.0), len(self._stages)
        years = np.zeros(len(sample), np.int64)
        np.maximum.at(years, start, year + 1)
        integrals = np.empty((terms + count, len(points)))
        for part in chunks(years, _CELLS):
            dates = Schedule().dates(span[sample[part]], int(years[part[0]]))
            term = self._widowhood(Block(starts[sample[part]], dates), life).all_terms(
                len(integrals)
            )
            row = np.full(len(sample), -1)
            row[part] = np.arange(len(part))
            rows = np.flatnonzero(row[start] >= 0)
            for n in range(len(integrals)):
                integrals[n, rows] = term(n)[row[start[rows]], year[rows], 0]
        integrals *= np.exp(-self.decay * ago * np.arange(len(integrals))[:, None])
        return fading.series(ahead, terms, lambda n: integrals[n : n + count].copy())

    def mixture(self, points: ModelPoints) -> Mixture:
        points = self.essentials(points)
        left, weight = np.ones((2, len(self._stages), len(points)))
        weight[1:] = 0
        widowed = np.isin(points.state, (ONLY_X, ONLY_Y)) & ~points.single
        for life in (0, 1):
            if len(rows := np.flatnonzero(widowed & (points.state == ONLY_X + life))):
                unfaded, weights = self._histories(points[rows], life)
                left[: len(unfaded), rows], weight[: len(unfaded), rows] = unfaded, weights
        # Once its date is known, nothing else about the first death matters.
        living = self.living(points)
        bare, place = replace(
            points,
            curve=np.where(living, points.curve, 0),
            multiplier=np.where(living, points.multiplier, 1),
            age=points.age * living,
            died_after=0 * points.age,
            died_by=0 * points.age,
            time_in_state=0 * points.time_in_state,
        ).distinct()
        since = -np.log(left.clip(1e-12)).ravel() / self.decay
        place = np.tile(place, len(left))
        sample, number = distinct(place, since)
        simple = replace(bare[place[sample]], time_in_state=since[sample])
        return Mixture(simple, number.reshape(left.shape), weight)
