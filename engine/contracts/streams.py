"""A stream is one kind of payment for a sum of 1: on which states, and on what schedule."""

from dataclasses import dataclass, field, replace

import numpy as np
from jointlife.engine.assumptions.inflation import Rules
from jointlife.engine.core.schedule import Schedule

# Names no declared state can have, resolved by each model.
FIRST_STATE, EVERY_STATE = "(first)", "(every)"
Weights = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Exits:
    """Voluntary exits from the first state, and the share of the reserve that they are paid."""

    lapse_rates: tuple[float, ...] = (0.0,)  # by policy year; the last one continues
    lapse_share: float = 0.0
    causes: Weights = ()  # states of the model that are surrenders


@dataclass(frozen=True)
class Stream:
    """Amounts while in states, or sums on moves between them.

    A sum due on one date is a yearly annuity in advance that runs for one year.
    """

    states: Weights = ()
    moves: tuple[tuple[str, str, float], ...] = ()
    share_states: Weights = ()  # further states, paid at a share that each policy gives
    schedule: Schedule = Schedule()
    spell: tuple[float, float] = (0.0, np.inf)  # paid only for this range of time in the state
    sum_schedule: tuple[float, ...] = ()  # a factor by policy year; the last one continues
    repays_loan: bool = False  # each sum is what is left of a loan when its period begins
    exits: Exits | None = None
    guaranteed: bool = False  # the state when the guarantee begins decides every payment
    after: str | None = None  # paid only if this was the state when the guarantee began
    is_cash: bool = False  # a sum at retirement, for pension given up
    in_deferment: bool = False  # a spouse's pension before the member's would have begun
    # The rules of increase that its legs name. They are the same for all of a valuation's streams.
    rules: Rules = field(default=(), compare=False)

    @property
    def certain(self) -> "Stream":
        """1 on the same dates, whatever the state."""
        return replace(self, states=((EVERY_STATE, 1.0),), share_states=())

    def describe(self) -> str:
        parts = [f"{weight:g} in {state}" for state, weight in self.states]
        parts += [
            f"{weight:g} times the policy's share in {state}" for state, weight in self.share_states
        ]
        parts += [f"{weight:g} on {source}->{target}" for source, target, weight in self.moves]
        text = f"{', '.join(parts)}; {self.schedule.timing}"
        if self.schedule.timing != "continuous":
            text += f", {self.schedule.frequency} a year" if self.schedule.frequency else ", once"
        if self.spell != (0.0, np.inf):
            text += f"; from {self.spell[0]:g} to {self.spell[1]:g} years in the state"
        return text + ("; guaranteed" if self.guaranteed else "")


def while_in(*states: str, schedule: Schedule | None = None) -> Stream:
    """1 on each date in any of these states."""
    return Stream(tuple((state, 1.0) for state in states), schedule=schedule or Schedule())
