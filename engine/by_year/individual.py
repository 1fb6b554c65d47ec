"""Reserves for every year and state, for policies whose lives or dates are their own.

Each is the same projection as today's reserve, from the lives as they would be at that anniversary.
"""

from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa
from jointlife.engine.contracts.legs import BENEFIT, EXPENSE, PREMIUM, ROLES, Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import from_each, ratio
from jointlife.engine.models.base import Model
from jointlife.engine.models.lives import BOTH, Lives
from jointlife.engine.valuation.blocks import payment_blocks
from jointlife.engine.valuation.projection import present_values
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


class OwnYears:
    """One model's values by extent, role, policy, duration and state."""

    def __init__(self, valuation: Valuation, model: Model) -> None:
        self.valuation, self.model = valuation, model
        (self.points, self.place), self.last = valuation.issue, valuation.last_duration
        self.in_term = np.arange(self.last.max() + 1) <= self.last[:, None]
        reachable = model.reachable(self.points, int(self.last.max()))[self.place]
        self.reachable = reachable & self.in_term[:, :, None]
        self.values = np.zeros((2, len(ROLES), *reachable.shape))

    def _by_short_cut(self, stream: Stream, legs: Legs) -> None:
        model, interest = self.model, self.valuation.interest
        assert isinstance(model, Lives)
        for payments in payment_blocks(model, stream, self.points, legs, interest, apart=True):
            block, own = payments.block, payments.terms
            years = min(block.dates.years, self.values.shape[3])
            worth = np.broadcast_to(payments.worth, (len(own), block.dates.count))
            weights, found = (
                model.weights(stream, own.share),
                np.zeros((2, len(own), block.dates.years, 4)),
            )
            if any((weight != weights[-1]).any() for weight in weights):
                found[..., :-1] = model.by_year(block, [w - weights[-1] for w in weights], worth)
            if weights[-1].any():
                certain = weights[-1] * worth.reshape(len(own), block.dates.years, -1).sum(axis=2)
                found += np.array([from_each(certain), certain])[..., None]
            scale = own.sums[:, None] / interest.discount(np.arange(years) * 1.0)
            for extent in (ONWARD, THIS_YEAR):
                value = found[extent, :, :years] * scale[:, :, None]
                np.add.at(self.values[extent, :, :, :years], (own.role, own.policy), value)

    def _by_projection(self, stream: Stream, legs: Legs) -> None:
        model, years = self.model, np.arange(self.reachable.shape[1])
        pays = model.can_pay(stream) | stream.guaranteed
        to_come = years < np.broadcast_to(legs.closes, len(legs))[:, None]
        row, year, state = np.nonzero(self.reachable[legs.policy] & to_come[:, :, None] & pays)
        if not len(row):
            return
        later = model.later(self.points[legs.point[row]], year * 1.0, state)
        points, place = model.essentials(later).distinct()
        legs = legs[row].seen_from(year * 1.0, place)
        # In a state that the policy's own opening state cannot lead to, the first is taken.
        opening = legs.opening_state * model.leads_to[legs.opening_state, state]
        legs = replace(legs, opening_state=opening, curve_time=year * 1.0)
        extents = [legs] if stream.moves else [legs, replace(legs, closes=legs.closes.clip(max=1))]
        found = present_values(
            {"": model}, stream, points, Legs.joined(extents), self.valuation.interest
        )
        for extent, value in enumerate(found[""].reshape(len(extents), -1)):
            np.add.at(self.values[extent], (legs.role, legs.policy, year, state), value)

    def add(self, stream: Stream, legs: Legs) -> None:
        plain = not (stream.moves or stream.exits or stream.guaranteed or stream.after)
        is_annuity = plain and stream.schedule.timing != "continuous"
        quick = np.zeros(len(legs), np.bool_)
        if is_annuity and isinstance(self.model, Lives) and self.model.has_short_cut:
            quick = ((self.points.state == BOTH) & ~self.points.single)[legs.point]
        if quick.any():
            self._by_short_cut(stream, legs[quick])
        if not quick.all():
            self._by_projection(stream, legs[~quick])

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
        in_term, ends = self.in_term[policy], np.append(0, np.cumsum(self.last[policy] + 1))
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


def own_years(valuation: Valuation, model: Model) -> pl.DataFrame:
    years = OwnYears(valuation, model)
    for stream, legs in valuation.legs_at(today=False).items():
        years.add(stream, legs)
    return years.frame()
