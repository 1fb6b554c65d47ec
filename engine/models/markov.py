"""The four-state Markov couple: marriage and widowhood scale the life table's force."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jointlife.engine.assumptions.curves import sex_of
from jointlife.engine.assumptions.mortality import Mortality
from jointlife.engine.core.arrays import Floats, carried, carried_back, mean_decay, previous
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.base import ByState, Multipliers
from jointlife.engine.models.life import Life
from jointlife.engine.models.lives import BOTH, NONE, ONLY_X, ONLY_Y, Couple
from jointlife.engine.models.model_points import Block

# The formula for a survivor divides by a difference of forces. Holding that this far from zero
# moves a probability by less than 1e-8, and so does the rounding that it then leaves.
_LEAST_GAP = 1e-8
ALPHAS = ("alpha01", "alpha02", "alpha13", "alpha23")


@dataclass(frozen=True)
class Alphas:
    """Married man (1-α01)μ, married woman (1-α02)μ, widow (1+α13)μ, widower (1+α23)μ."""

    alpha01: float
    alpha02: float
    alpha13: float
    alpha23: float
    common_shock: float = 0.0  # the yearly force of both dying together

    def __post_init__(self) -> None:
        if min(*self.married, *self.widowed) <= 0 or self.common_shock < 0:
            raise ModelError(
                "every force must be positive: alpha01 and alpha02 below 1, alpha13 and alpha23 "
                "above -1, and common_shock not negative"
            )

    def moved(self, changes: dict[str, float]) -> "Alphas":
        """With parameters changed by these amounts, as far as leaves every force positive."""
        values = vars(self) | {name: getattr(self, name) + by for name, by in changes.items()}
        values |= {name: min(values[name], 0.999) for name in ALPHAS[:2]}
        values |= {name: max(values[name], -0.999) for name in ALPHAS[2:]}
        return Alphas(**values | {"common_shock": max(values["common_shock"], 0)})

    @property
    def married(self) -> tuple[float, float]:
        return 1 - self.alpha01, 1 - self.alpha02

    @property
    def widowed(self) -> tuple[float, float]:
        return 1 + self.alpha23, 1 + self.alpha13


class Forces(NamedTuple):
    """Over stretches of time in which neither life's rate changes. Lists are by survivor, x then y.

    A couple who are both alive at a stretch's start are, t years into it,
    both alive with probability e^(-leaving·t), and
    left as one survivor with probability inflow·(e^(-widowed·t) - e^(-leaving·t)).
    """

    leaving: Floats
    bereaving: list[Floats]  # the partner's force while married
    widowed: list[Floats]
    inflow: list[Floats]  # bereaving / (leaving - widowed)


class Stretches(NamedTuple):
    """Each year from now, cut at the two birthdays, and where a select rate changes."""

    length: Floats  # by point and stretch, over all the years
    forces: Forces
    holds: Floats  # by point, stretch of the year and date: 1 where the date falls in it
    time: Floats  # the same, times how far into the stretch the date is

    def at_dates(self, values: Floats, pattern: Floats) -> Floats:
        by_year = values.reshape(len(values), -1, pattern.shape[1])
        # With one stretch a year there is nothing to add up, and a matrix product is slow.
        product = by_year * pattern if pattern.shape[1] == 1 else by_year @ pattern
        return product.reshape(len(values), -1)

    def decay(self, force: Floats) -> Floats:
        """e^(-force·t) on each date, t years into its stretch."""
        exponent = self.at_dates(force, -self.time)
        return np.exp(exponent, out=exponent)


class MarkovCouple(Couple):
    """Forces are constant within each year of age. Each life takes the multipliers of its sex."""

    def __init__(self, mortality: Mortality, alphas: Alphas) -> None:
        super().__init__(mortality)
        married, widowed, fading = np.array([alphas.married, alphas.widowed, (0, 0)])
        self.multipliers = Multipliers(married, widowed, fading, 1, alphas.common_shock).on(
            mortality
        )
        self.married, self.widowed, _, _, self.shock = self.multipliers

    def widowed_life(self, block: Block, life: int) -> Life:
        """The life whose force the multiplier for the widowed scales."""
        return block.life(self.mortality, life)

    def _forces(self, block: Block, offsets: Floats) -> Forces:
        """At these times of each year."""
        sex = sex_of(block.points.curve).T[:, :, None]
        table = [block.life(self.mortality, life).force_at(offsets) for life in (0, 1)]
        x, y = (self.married[sex[life]] * table[life] for life in (0, 1))
        leaving, bereaving, widowed, inflow = x + y + self.shock, [y, x], [], []
        for life in (0, 1):
            survivor = self.widowed_life(block, life)
            is_same = survivor is block.life(self.mortality, life)
            alone = self.widowed[sex[life]] * (
                table[life] if is_same else survivor.force_at(offsets)
            )
            gap = leaving - alone
            if (close := np.abs(gap) < _LEAST_GAP).any():
                alone[close], gap[close] = leaving[close] + _LEAST_GAP, -_LEAST_GAP
            widowed.append(alone)
            inflow.append(bereaving[life] / gap)
        return Forces(leaving, bereaving, widowed, inflow)

    def _stretches(self, block: Block) -> Stretches:
        x, y = (block.life(self.mortality, life).changes for life in (0, 1))
        ends = np.sort(np.hstack([*x, *y, np.ones_like(x[0])]))
        ends = ends[:, (ends > previous(ends, 0.0)).any(axis=0)]
        begins, dates = previous(ends, 0.0), block.dates.offsets[:, None]
        # A date on a birthday ends a stretch, so that the closing force does not touch it.
        stretch = (dates > ends[:, :-1, None] + INSTANT).sum(axis=1, keepdims=True)
        holds = (stretch == np.arange(ends.shape[1])[:, None]) * 1.0
        time = holds * (np.minimum(dates, ends[:, :, None]) - begins[:, :, None])
        length = np.tile(ends - begins, block.dates.years)
        return Stretches(length, self._forces(block, (begins + ends) / 2), holds, time)

    def _across(self, parts: Stretches) -> tuple[Floats, Floats, Floats]:
        """Over each stretch: the couple stays, a survivor stays, and the couple leaves one."""
        stays = np.exp(-parts.forces.leaving * parts.length)
        stays_alone = np.exp(-np.array(parts.forces.widowed) * parts.length)
        return stays, stays_alone, np.array(parts.forces.inflow) * (stays_alone - stays)

    def _from_both(self, block: Block) -> tuple[Stretches, Floats, Floats]:
        """At each stretch's start: the probability that both are alive, and that each is alone."""
        parts = self._stretches(block)
        stays, stays_alone, leaves_one = self._across(parts)
        both = previous(np.cumprod(stays, axis=1), 1.0)
        return parts, both, carried(stays_alone, both * leaves_one)[:, :, :-1]

    def while_alive(self, block: Block, weights: dict[int, Floats]) -> Floats:
        """Within a stretch, each probability is a sum of three exponentials in time."""
        if block.state != BOTH:
            return weights[block.state] * np.exp(-self._widowed_hazard(block, block.state))
        parts, both, alone = block.remember("from both", lambda: self._from_both(block))

        def decaying(name: int, force: Floats, at_start: Floats) -> Floats:
            values = parts.at_dates(at_start, parts.holds)
            values *= block.remember(("decay", name), lambda: parts.decay(force))
            return values

        with_both, terms = weights.get(BOTH, 0) * both, []
        for life, state in enumerate((ONLY_X, ONLY_Y)):
            if state in weights:
                arriving = weights[state] * both * parts.forces.inflow[life]
                with_both -= arriving
                at_start = weights[state] * alone[life] + arriving
                terms.append(decaying(state, parts.forces.widowed[life], at_start))
        total = decaying(BOTH, parts.forces.leaving, with_both)
        for term in terms:
            total += term
        return total

    def _widowed_hazard(self, block: Block, state: int) -> Floats:
        life = state - ONLY_X
        multiplier = self.widowed[sex_of(block.points.curve[:, life, None])]
        return multiplier * self.widowed_life(block, life).hazard(block.dates)

    def probability(self, block: Block, state: int) -> Floats:
        return self.while_alive(block, {state: np.ones(())})

    def stays_widowed(self, block: Block, state: int) -> Floats:
        hazard = self._widowed_hazard(block, state)
        before = previous(self.probability(block, state), float(state == block.state))
        return before * np.exp(np.minimum(previous(hazard, 0.0) - hazard, 0))

    def _step_forces(self, block: Block) -> Forces:
        dates = block.dates
        return self._forces(block, ((dates.step_starts + dates.patterns) / 2)[dates.pattern])

    def _over_steps(self, block: Block, forces: Forces, rates: ByState, force: float) -> Floats:
        """Each step's value of money flowing at these rates in the living states, exactly."""
        length = block.step_lengths

        def time_in(leaving: Floats) -> Floats:
            return length * mean_decay((leaving + force) * length)

        together = time_in(forces.leaving)
        from_state = [rates[BOTH] * together]
        for life, state in enumerate((ONLY_X, ONLY_Y)):
            alone = time_in(forces.widowed[life])
            from_state[BOTH] += rates[state] * forces.inflow[life] * (alone - together)
            from_state.append(rates[state] * alone)
        total = np.zeros_like(length)
        for state in self.living_states(block):
            before = previous(self.probability(block, state), float(state == block.state))
            total += before * from_state[state]
        return total * np.exp(force * length / 2)

    def flowing(self, block: Block, weights: ByState, force: float) -> Floats:
        extra: ByState = [weight - weights[NONE] for weight in weights]
        length = block.step_lengths
        always = weights[NONE] * length * mean_decay(force * length) * np.exp(force * length / 2)
        return always + self._over_steps(block, self._step_forces(block), extra, force)

    def at_death(self, block: Block, sums: Floats, force: float) -> Floats:
        forces = self._step_forces(block)
        first = forces.bereaving[0] * sums[BOTH, ONLY_X] + forces.bereaving[1] * sums[BOTH, ONLY_Y]
        rates = [
            first + self.shock * sums[BOTH, NONE],
            forces.widowed[0] * sums[ONLY_X, NONE],
            forces.widowed[1] * sums[ONLY_Y, NONE],
        ]
        return self._over_steps(block, forces, rates, force)

    def annuities_by_year(self, block: Block, weights: ByState, discounted: Floats) -> Floats:
        """Thiele's recursion, backwards over the stretches."""
        parts, count, years = self._stretches(block), len(block.points), block.dates.years
        forces, (stays, stays_alone, leaves_one) = parts.forces, self._across(parts)

        def annuity(force: Floats) -> Floats:
            by_year = (discounted * parts.decay(force)).reshape(count, years, -1)
            return (by_year @ parts.holds.transpose(0, 2, 1)).reshape(count, -1)

        together, alone = annuity(forces.leaving), np.array(list(map(annuity, forces.widowed)))
        rates = np.array([np.broadcast_to(weights[s], (count, 1)) for s in (ONLY_X, ONLY_Y)])
        paid = weights[BOTH] * together + (rates * forces.inflow * (alone - together)).sum(axis=0)
        # From each year on, and then with each year's end cut off from the next.
        per_year, values = parts.holds.shape[1], []
        for goes_on in (1, np.arange(1, stays.shape[1] + 1) % per_year > 0):
            widowed = carried_back(stays_alone * goes_on, rates * alone)
            bereaved = (leaves_one * widowed[:, :, 1:]).sum(axis=0) * goes_on
            both = carried_back(stays * goes_on, paid + bereaved)
            values.append(np.stack([both, *widowed], axis=-1)[:, :-1:per_year])
        return np.array(values)
