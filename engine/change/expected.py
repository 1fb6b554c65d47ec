"""What a model expects between two dates: the payments, and the reserve that is left."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.contracts.legs import BENEFIT, PREMIUM, ROLES, Legs, to_the_end
from jointlife.engine.contracts.streams import Stream, while_in
from jointlife.engine.core.arrays import Floats, scalar
from jointlife.engine.core.schedule import INSTANT
from jointlife.engine.models.model_points import ModelPoints
from jointlife.engine.valuation.projection import value_under
from jointlife.engine.valuation.values import Valuation

NO_INTEREST = Interest((0.0,))


class Period:
    """One model's expectations for some policies, over the years by which each moves on."""

    def __init__(self, opening: Valuation, name: str, years: Floats) -> None:
        self.opening, self.years = opening, years
        self.model, self.premium = opening.models[name], opening.premiums[name].net_charged

    def _net(
        self, paid: Iterable[tuple[Stream, Legs]], points: ModelPoints, interest: Interest
    ) -> tuple[Floats, Floats]:
        """By row: the value of the benefits, and of the premiums."""
        totals = np.zeros((len(ROLES), len(self.years)))
        for stream, legs in paid:
            if len(legs):
                values = value_under(self.model, stream, points, legs, interest)
                np.add.at(totals, (legs.role, legs.policy), np.nan_to_num(values))
        return totals[BENEFIT], totals[PREMIUM] * self.premium

    def _within(self) -> Iterator[tuple[Stream, Legs]]:
        """The legs, cut off at the period's end; claims count for every death before it."""
        for stream, legs in self.opening.legs_at(today=True).items():
            stream, ends = replace(stream, exits=None), self.years[legs.policy]
            runs_on = legs.closes > ends + INSTANT
            yield stream, legs[~runs_on]
            if stream.schedule.frequency:
                yield from to_the_end(stream, replace(legs, closes=ends)[runs_on])

    def payments(self, interest: Interest) -> tuple[Floats, Floats]:
        return self._net(self._within(), self.opening.today[0], interest)

    def closing_reserve(self) -> Floats:
        """Each state's reserve at the period's end, times the probability of being in it."""
        (points, place), model, rows = self.opening.today, self.model, np.arange(len(self.years))
        now, total = self.opening.book.duration + self.years, np.zeros(len(rows))
        at_end = Legs(
            rows, scalar(BENEFIT), scalar(1.0), self.years, self.years + 1, self.years, point=place
        )
        for state, name in enumerate(model.states):
            paying = {
                s: legs
                for s, legs in self.opening.legs.items()
                if s.guaranteed or model.can_pay(s)[state]
            }
            if not paying:
                continue
            chance = self._net([(while_in(name), at_end)], points, NO_INTEREST)[0]
            if not (there := chance > 1e-12).any():
                continue
            later, number = model.essentials(
                model.later(points[place[there]], self.years[there], state)
            ).distinct()
            point = np.zeros(len(rows), np.int64)
            point[there] = number
            in_state = ((stream, legs[there[legs.policy]]) for stream, legs in paying.items())
            seen = (
                (s, legs.seen_from(s, now[legs.policy], point[legs.policy])) for s, legs in in_state
            )
            total += chance * np.subtract(*self._net(seen, later, self.opening.interest))
        return total
