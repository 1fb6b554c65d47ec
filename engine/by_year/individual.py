"""Reserves for every year and state, for policies that cannot use commutation columns.

Each is the same projection as today's reserve, from the lives as they would be at that anniversary.
"""

from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa
from jointlife.engine.contracts.legs import BENEFIT, EXPENSE, PREMIUM, ROLES, Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Floats, from_each, ratio
from jointlife.engine.models.base import Model
from jointlife.engine.models.lives import BOTH, NONE
from jointlife.engine.valuation.blocks import payment_blocks
from jointlife.engine.valuation.projection import value_under
from jointlife.engine.valuation.values import Valuation

# Each value is found from its anniversary on, and for the coming year alone.
ONWARD, THIS_YEAR = 0, 1
_COLUMNS = {
    "benefits": (ONWARD, BENEFIT),
    "premiums": (ONWARD, PREMIUM),
    "expenses": (ONWARD, EXPENSE),
    "year_annuity": (THIS_YEAR, BENEFIT),
    "year_premium": (THIS_YEAR, PREMIUM),
}


class _Years:
    """One model's values by extent, role, policy, duration and state."""

    def __init__(self, valuation: Valuation, model: Model) -> None:
        self.valuation, self.model = valuation, model
        (self.points, self.place), self.last = valuation.issue, valuation.last_duration
        self.reachable = valuation.reachable(model)
        self.values = np.zeros((2, len(ROLES), *self.reachable.shape))

    def _by_annuities(self, stream: Stream, legs: Legs) -> None:
        """From the model's annuities for every year, which one projection gives."""
        model, interest = self.model, self.valuation.interest
        assert model.annuities_by_year
        for payments in payment_blocks(
            model, stream, self.points, legs, interest, case_per_leg=True
        ):
            block, terms = payments.block, payments.terms
            discounted = np.broadcast_to(payments.discounted, block.shape)
            weights = model.weights(stream, terms.share)
            always = weights[NONE]  # is paid whoever lives, and the rest on top of it
            annuity = np.zeros((2, len(terms), block.dates.years, len(weights)))
            if any((weight != always).any() for weight in weights):
                on_lives: list[Floats] = [weight - always for weight in weights]
                annuity[..., :NONE] = model.annuities_by_year(block, on_lives, discounted)
            if always.any():
                certain = always * discounted.reshape(len(terms), block.dates.years, -1).sum(axis=2)
                annuity += np.array([from_each(certain), certain])[..., None]
            years = min(block.dates.years, self.values.shape[3])
            scale = terms.sums[:, None] / interest.discount(np.arange(years) * 1.0)
            for extent in (ONWARD, THIS_YEAR):
                value = annuity[extent, :, :years] * scale[:, :, None]
                np.add.at(self.values[extent, :, :, :years], (terms.role, terms.policy), value)

    def _by_projection(self, stream: Stream, legs: Legs) -> None:
        model, years = self.model, np.arange(self.reachable.shape[1])
        pays = model.can_pay(stream) | stream.guaranteed
        to_come = years < np.broadcast_to(legs.closes, len(legs))[:, None]
        row, year, state = np.nonzero(self.reachable[legs.policy] & to_come[:, :, None] & pays)
        if not len(row):
            return
        later = model.later(self.points[legs.point[row]], year * 1.0, state)
        points, place = model.essentials(later).distinct()
        legs = legs[row].seen_from(stream, year * 1.0, place)
        # In a state that the policy's opening state cannot lead to, the first is taken.
        opening = legs.opening_state * model.leads_to[legs.opening_state, state]
        legs = replace(legs, opening_state=opening, curve_time=year * 1.0)
        extents = [legs] if stream.moves else [legs, replace(legs, closes=legs.closes.clip(max=1))]
        values = value_under(model, stream, points, Legs.joined(extents), self.valuation.interest)
        for extent, value in enumerate(values.reshape(len(extents), -1)):
            np.add.at(self.values[extent], (legs.role, legs.policy, year, state), value)

    def add(self, stream: Stream, legs: Legs) -> None:
        plain = not (stream.moves or stream.exits or stream.guaranteed or stream.after)
        is_annuity = plain and stream.schedule.timing != "continuous"
        on_couple = np.zeros(len(legs), np.bool_)
        if is_annuity and self.model.annuities_by_year and self.model.lives == 2:
            on_couple = ((self.points.state == BOTH) & ~self.points.single)[legs.point]
        if on_couple.any():
            self._by_annuities(stream, legs[on_couple])
        if not on_couple.all():
            self._by_projection(stream, legs[~on_couple])

    def _weigh_assumed_partners(self) -> None:
        """A policy's couple and its single life count by their chances of being in the state."""
        book = self.valuation.book
        singles = np.arange(book.policies.height, len(book))
        rows = np.array([book.owner[singles], singles])
        chance = self.model.state_probabilities(
            self.points[self.place[rows.ravel()]], int(self.last.max())
        )
        chance = (
            chance.reshape(2, len(singles), *chance.shape[1:]).clip(1e-300) * self.reachable[rows]
        )
        # Each row's values already hold its weight.
        total = (chance * book.weight[rows][:, :, None, None]).sum(axis=0)
        self.values[:, :, rows[0]] = ratio((self.values[:, :, rows] * chance).sum(axis=2), total)
        self.reachable[rows[0]], self.reachable[singles] = total > 0, False

    def frame(self) -> pl.DataFrame:
        """A row for each policy and state, with lists by duration; null where it cannot be."""
        if self.valuation.book.policies.height < len(self.last):
            self._weigh_assumed_partners()
        reachable = self.reachable & ~np.isnan(self.values[ONWARD]).any(axis=0)
        policy, state = np.nonzero(reachable.any(axis=1))
        in_term = np.arange(self.last.max() + 1) <= self.last[policy, None]
        ends = np.append(0, np.cumsum(self.last[policy] + 1))
        blank = ~reachable[policy, :, state][in_term]
        columns = {
            "policy_no": self.valuation.book.frame["policy_no"].gather(policy),
            "state": pl.Series(self.model.states, dtype=pl.Categorical).gather(state),
            # Elsewhere next year's reserve in the state is for another set of histories.
            "has_split": pl.Series(
                (state == self.points.state[self.place[policy]]) | self.model.is_markov
            ),
        }
        for name, part in _COLUMNS.items():
            if name == "benefits" or self.values[part].any():
                flat = pa.array(self.values[part][policy, :, state][in_term], mask=blank)
                columns[name] = pl.Series(pa.LargeListArray.from_arrays(ends, flat))
        return pl.DataFrame(columns)


def individual_years(valuation: Valuation, model: Model) -> pl.DataFrame:
    """One model's rows of `reserve_years`."""
    years = _Years(valuation, model)
    for stream, legs in valuation.legs_at(today=False).items():
        years.add(stream, legs)
    return years.frame()
