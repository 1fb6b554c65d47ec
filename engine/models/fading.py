"""The integral over the time of the first death, where the survivor's extra mortality fades.

Let G(t) be all the fading hazard that lies ahead of somebody who is bereaved at t. A life bereaved
at s has met G(s) - G(t)·e^(-decay·(t-s)) of it by t. With W for survival on the lasting force,

    P(alive at t) = W(s,t) · e^(-G(s)) · exp(G(t)·e^(-decay·(t-s)))
                  = Σ_n G(t)^n / n! · W(s,t) · e^(-G(s)) · e^(-n·decay·(t-s))

Past its first factor, each term runs off from s at a rate that does not depend on s. So it can be
carried forward for all the survivors at once, as a Markov chain's states are. Some seven terms give
the sum to seven digits. Arrays here are by model point, year from now, and time in the year.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jointlife.engine.assumptions.curves import PartOfYear, parts_of_year
from jointlife.engine.assumptions.mortality import AGES, Mortality
from jointlife.engine.core.arrays import (
    Floats,
    Ints,
    carried,
    carried_back,
    distinct,
    mean_decay,
    previous,
    ratio,
)
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import INSTANT, Dates, part_year, whole_years
from jointlife.engine.models.model_points import ModelPoints

_SIXTHS = np.arange(1, 7) / 6
_MOMENT = 1e-5
_NEGLECTED = 1e-7  # the probability that the terms left out can hold
# Nobody outlives these, and beyond them e^hazard would overflow.
HIGHEST_FORCE, HIGHEST_HAZARD = 5.0, 300.0


def steps_of(dates: Dates, closing: Floats) -> tuple[Dates, Ints]:
    """Steps of at most two months that end on the dates and with each year. Then, by pattern, each
    date's place among them.

    `closing` is when in the year a point's first life reaches the table's last age, or 1 if that is
    too late to matter. All who are left die in that moment, so it gets a step of its own.
    """
    is_fine = (dates.patterns - dates.step_starts).max() <= _SIXTHS[0] + INSTANT
    extra = _SIXTHS[-1:] if is_fine else _SIXTHS
    ends = np.hstack([dates.patterns, np.tile(extra, (len(dates.patterns), 1))])
    pattern = dates.pattern
    if (closing < 1).any():
        sample, pattern = distinct(pattern, closing)
        moment = np.minimum(closing[sample, None] + [0, _MOMENT], 1)
        ends = np.hstack([ends[dates.pattern[sample]], moment[:, moment.any(axis=0)]])
    order = np.argsort(ends, axis=1, kind="stable")
    steps = Dates(np.take_along_axis(ends, order, axis=1), pattern, dates.years)
    return steps, np.argsort(order, axis=1)[:, : dates.per_year]


class HazardAhead:
    """G for one life of each point: `initial` · ∫ μ(t+u)·e^(-decay·u) du, over the rest of life."""

    def __init__(
        self,
        mortality: Mortality,
        points: ModelPoints,
        life: int,
        years: int,
        initial: Floats,
        decay: float,
    ) -> None:
        age, self._parts = points.age[:, life, None], parts_of_year(points.curve[:, life])
        self._past_birthday, self._decay = part_year(age), decay
        ages = np.minimum(whole_years(age) + np.arange(years + 1), AGES - 1)
        forces, after = [], np.zeros(ages.shape)  # `after` is G at the next birthday
        for part in self._parts:
            table, row = mortality.rates(part.curve, points.multiplier[:, life])
            force = np.minimum(table.force, HIGHEST_FORCE)
            from_birthday = carried_back(np.full(AGES, np.exp(-decay)), force)
            forces.append(initial * force[row[:, None], ages])
            after += initial * self._rest_of(part, 0.0) * from_birthday[row[:, None], ages + 1]
        # A year from now holds parts of two years of age.
        terms = [*forces, after]
        self._by_year = np.stack([t[:, :-1] for t in terms] + [t[:, 1:] for t in terms], axis=2)
        if after.max() > HIGHEST_HAZARD:
            raise ModelError(
                f"a bereavement with decay = {decay:g} hardly fades, and its initial mortality is "
                "too high for that; raise decay, or move most of initial to lasting"
            )

    def _rest_of(self, part: PartOfYear, past_birthday: Floats | float) -> Floats:
        """∫ e^(-decay·u) du over what is left of this part of the year of age."""
        wait = np.maximum(part.begins - past_birthday, 0)
        length = np.asarray(np.maximum(part.ends - past_birthday, 0) - wait)
        return np.exp(-self._decay * wait) * length * mean_decay(np.asarray(self._decay * length))

    def _weights(self, offsets: Floats) -> Floats:
        since = self._past_birthday + offsets
        later = since > 1
        past_birthday = since - later
        weights = [self._rest_of(part, past_birthday) for part in self._parts]
        weights.append(np.exp(-self._decay * (1 - past_birthday)))
        return np.stack([w * ~later for w in weights] + [w * later for w in weights], axis=1)

    def at(self, offsets: Floats) -> Floats:
        return self._by_year @ self._weights(offsets)

    @cached_property
    def at_year_start(self) -> Floats:
        return self.at(np.zeros((1, 1)))

    def bend(self, begins: Floats, ends: Floats) -> Floats:
        """Its mean over each step less the mean of the step's ends, by Simpson's rule."""
        first, middle, last = map(self._weights, (begins, (begins + ends) / 2, ends))
        return self._by_year @ ((2 * middle - first - last) / 3)


def terms_needed(ahead: Floats, weight: Floats | float) -> int:
    """The terms are at most a Poisson distribution's, whose mean is the hazard ahead."""
    count, chance = 1, np.exp(-ahead)
    left = 1 - chance
    while (left * weight).max() > _NEGLECTED:
        chance *= ahead / count
        count, left = count + 1, left - chance
    return count


def series(ahead: Floats, terms: int, term: Callable[[int], Floats]) -> Floats:
    """Σ G^n / n! · term(n), by Horner's rule."""
    total = term(terms - 1)
    for n in range(terms - 1, 0, -1):
        total *= ahead
        total *= 1 / n
        total += term(n - 1)
    return total


@dataclass(frozen=True, eq=False)
class Widowhood:
    """One life of couples who are both alive now, as the survivor."""

    steps: Dates
    place: Ints
    decay: float
    ahead: HazardAhead
    # Hazards from each year's start to each step's end:
    leaving: Floats  # of the couple's losing anybody
    bereaving: Floats  # of the partner's dying first
    lasting: Floats  # of the survivor, but for the part that fades
    least_weight: float  # years that the couple is less likely to reach are as accurate as these

    def at_dates(self, values: Floats) -> Floats:
        if (self.place == np.arange(self.place.shape[1])).all():
            return values[:, :, : self.place.shape[1]]
        return np.take_along_axis(values, self.place[self.steps.pattern, None], axis=2)

    @cached_property
    def _offsets(self) -> Floats:
        """By pattern: the dates' times in the year."""
        return np.take_along_axis(self.steps.patterns, self.place, axis=1)

    @cached_property
    def ahead_at_dates(self) -> Floats:
        return self.ahead.at(self._offsets[self.steps.pattern])

    @cached_property
    def lasts(self) -> Floats:
        """W from each year's start to its dates."""
        return np.exp(-self.at_dates(self.lasting))

    @cached_property
    def both(self) -> Floats:
        """The probability that both are alive at each year's start."""
        return np.exp(-previous(self.leaving[:, :, -1].cumsum(axis=1), 0.0))

    @cached_property
    def terms(self) -> int:
        weight = np.maximum(self.both, self.least_weight)
        return terms_needed(self.ahead.at_year_start[:, :, 0], weight)

    @cached_property
    def _entering(self) -> Floats:
        """For a couple alive at the year's start: ∫ P(bereaved at s) · e^(-G(s)) / W(s) over each
        step. Within a step the exponent is taken as straight, but for G's bend."""
        ends = self.steps.offsets
        exponent = self.leaving - self.lasting + self.ahead.at(ends)
        before = previous(exponent, self.ahead.at_year_start)
        at_start = np.exp(-before - self.ahead.bend(previous(ends, 0.0), ends))
        deaths = self.bereaving - previous(self.bereaving, 0.0)
        return deaths * at_start * mean_decay(exponent - before)

    def _fading(self, n: int, offsets: Floats, place: Ints) -> Floats:
        """By pattern, step and date: the mean of e^(-n·decay·(t-s)) over a step that is over."""
        ends, rate = self.steps.patterns, n * self.decay
        since = np.maximum(offsets[:, None] - ends[:, :, None], 0)
        is_over = np.arange(ends.shape[1])[:, None] <= place[:, None]
        within = mean_decay(rate * (ends - previous(ends, 0.0)))
        return within[:, :, None] * np.exp(-rate * since) * is_over

    def _by_point(self, values: Floats) -> Floats:
        return values if len(values) == 1 else values[self.steps.pattern]

    def _this_year(self, n: int) -> Floats:
        """Term n over W, of those bereaved since the year's start, if both were alive then."""
        return self._entering @ self._by_point(self._fading(n, self._offsets, self.place))

    def _from_year_start(self, n: int) -> Floats:
        return self._by_point(np.exp(-n * self.decay * self._offsets))[:, None]

    def _over_years(self, terms: int) -> tuple[Floats, Floats]:
        """By term, point and year: the share that a year keeps, and what a couple adds in it."""
        end, last = self.steps.patterns[:, -1:], np.full((1, 1), self.steps.per_year - 1)
        fading = np.concatenate([self._fading(n, end, last) for n in range(terms)], axis=2)
        lasts = np.exp(-self.lasting[:, :, -1])
        keep = np.exp(-self.decay * np.arange(terms))[:, None, None] * lasts
        return keep, np.moveaxis(self._entering @ self._by_point(fading), 2, 0) * lasts

    def all_terms(self, terms: int) -> Callable[[int], Floats]:
        """Gives term n on each date, without its G^n / n! and over `lasts`."""
        keep, added = self._over_years(terms)
        earlier = carried(keep, added * self.both)
        # Those bereaved in earlier years are one more source, beside each step's.
        sources = np.empty((*self.both.shape, self.steps.per_year + 1))
        np.multiply(self._entering, self.both[:, :, None], out=sources[:, :, 1:])

        def term(n: int) -> Floats:
            sources[:, :, 0] = earlier[n, :, :-1]
            fading = self._fading(n, self._offsets, self.place)
            from_start = np.exp(-n * self.decay * self._offsets)[:, None]
            return sources @ self._by_point(np.concatenate([from_start, fading], axis=1))

        return term

    def probability(self) -> Floats:
        """Of being the survivor on each date."""
        return self.lasts * series(self.ahead_at_dates, self.terms, self.all_terms(self.terms))

    def annuities(self, discounted: Floats) -> tuple[Floats, Floats]:
        """The value of payments to the survivor, from each year on and within it alone: first if
        both are alive at the year's start, then if the life is already alone."""
        terms, paid = self.terms, discounted * self.lasts
        keep, added = self._over_years(terms)
        newly = np.vecdot(paid, series(self.ahead_at_dates, terms, self._this_year))
        this_year = np.empty(keep.shape)
        for n in range(terms):
            this_year[n] = np.vecdot(paid, self._from_year_start(n))
            paid *= self.ahead_at_dates / (n + 1)
        onward = carried_back(keep, this_year)
        bereaved = newly + (added * onward[:, :, 1:]).sum(axis=0)
        married = carried_back(np.exp(-self.leaving[:, :, -1]), bereaved)[:, :-1]
        earlier = carried(keep, added * self.both)[:, :, :-1]
        alone = series(self.ahead.at_year_start[:, :, 0], terms, lambda n: earlier[n].copy())
        widowed = [ratio((earlier * v).sum(axis=0), alone) for v in (onward[:, :, :-1], this_year)]
        return np.array([married, newly]), np.array(widowed)
