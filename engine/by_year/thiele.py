"""A chain's reserves by state, solved backwards from the term as Thiele wrote them.

The projection reaches the same values forwards, by Kolmogorov's equation, so each checks the other.
"""

from dataclasses import replace
from itertools import starmap
from typing import cast

import numpy as np
import polars as pl
import scipy
from jointlife.engine.assumptions.mortality import CLOSING_FORCE
from jointlife.engine.contracts.legs import Legs
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Floats, scalar, total_by
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import Schedule, part_year
from jointlife.engine.models.model_points import Block, ModelPoints
from jointlife.engine.models.multistate import Multistate
from jointlife.engine.valuation.values import Valuation

_SAMPLE = 20


def _is_plain(stream: Stream, legs: Legs) -> bool:
    if stream.exits or stream.guaranteed or stream.after or stream.share_states:
        return False
    if stream.sum_schedule or stream.repays_loan or stream.in_deferment:
        return False
    times = (legs.anchor, legs.closes, legs.first_increase.round(5))
    is_yearly = stream.schedule.timing == "continuous" or stream.schedule.frequency == 1
    return is_yearly and not any(part_year(time).any() for time in times)


def _applies(valuation: Valuation) -> bool:
    """Whether the equation below describes these policies: whole ages and policy years, and flows
    that are continuous or yearly."""
    whole_ages = not part_year(valuation.issue[0].age).any()
    has_premiums = not valuation.book.paid_up.any()
    return whole_ages and has_premiums and all(starmap(_is_plain, valuation.legs.items()))


def _rates(valuation: Valuation, year: int) -> dict[Stream, Floats]:
    """Each stream's net sum for each policy in this policy year."""
    (premiums,), result = valuation.premiums.values(), {}
    for stream, legs in valuation.legs.items():
        runs = (legs.opens <= year) & (year < legs.closes)
        sums = (
            runs
            * legs.net_sums(premiums.net_charged)
            * legs.increases(stream).index(scalar(year + 0.5))
        )
        result[stream] = total_by(legs.policy, sums, len(valuation.book))
    return result


def _solved(valuation: Valuation, model: Multistate) -> Floats:
    """Net reserves by policy, duration and inner state.

    Yearly: V(i,k) = H(i,k) + v Σj p(i,j)·(b(i,j) + V(j,k+1)).
    Continuous: dV(i)/dt = δV(i) - H(i) - Σj μ(i,j)·(b(i,j) + V(j) - V(i)).
    """
    (issue, couple), force = valuation.issue, valuation.interest.force
    starts, last = issue[couple], int(valuation.last_duration.max())
    reserves = np.zeros((len(starts), last + 2, len(model.outer)))
    for year in range(last, -1, -1):
        now = model.later(
            starts, np.minimum(year, np.maximum(valuation.last_duration - 1, 0)) * 1.0, 0
        )
        one_year = Block(now, Schedule("arrears").dates(np.zeros(len(now)), 1))
        matrix = model.step_matrices(one_year)[:, 0]
        due, flowing = np.zeros((2, *reserves[:, 0].shape))
        on_moves = np.zeros_like(matrix)
        for stream, sums in _rates(valuation, year).items():
            amounts = np.multiply.outer(sums, model.inner_weights(stream))
            if stream.schedule.timing == "advance":
                due += amounts
            elif stream.schedule.timing == "arrears":
                due += np.exp(-force) * (
                    matrix * (amounts if stream.moves else amounts[:, None])
                ).sum(2)
            elif stream.moves:
                on_moves += amounts
            else:
                flowing += amounts
        later: Floats = reserves[:, year + 1]
        if flowing.any() or on_moves.any():
            later = _solve_year(model, now, later, flowing, on_moves, force)
        else:
            later = np.exp(-force) * np.einsum("nij,nj->ni", matrix, later)
        reserves[:, year] = due + later
    return reserves


def _solve_year(
    model: Multistate,
    points: ModelPoints,
    value: Floats,
    flowing: Floats,
    on_moves: Floats,
    force: float,
) -> Floats:
    generator, shape = model.generator(points.curve, points.multiplier, points.age), value.shape

    def slope(time: float, flat: Floats) -> Floats:
        q, reserve = generator(np.full(shape[0], time)), flat.reshape(shape)
        at_risk = np.einsum("nij,nij->ni", q, on_moves + reserve[:, None, :])
        return (force * reserve - flowing - at_risk).ravel()

    # The force that closes the life table needs a solver for stiff equations.
    stiff = np.abs(generator(np.zeros(shape[0]))).max() > CLOSING_FORCE / 1e3
    method = {"method": "LSODA", "lband": shape[1] - 1, "uband": shape[1] - 1} if stiff else {}
    scale = max(np.abs(value).max(), np.abs(flowing).max(), np.abs(on_moves).max())
    for piece in range(model.pieces, 0, -1):
        solved = scipy.integrate.solve_ivp(
            slope,
            (piece / model.pieces, (piece - 1) / model.pieces),
            (value @ model.shift.T).ravel(),
            rtol=model.tolerance,
            atol=model.tolerance * scale,
            first_step=None if stiff else 1 / model.pieces,
            **({"method": "DOP853"} | method),
        )
        if not solved.success:
            raise ModelError(f"Thiele's equation failed ({solved.message}); raise tolerance")
        value = solved.y[:, -1].reshape(shape)
    return value


def sampled_reserves(whole: Valuation) -> pl.DataFrame:
    """A few policies' reserves by duration and reachable state; none if the equations do not
    describe them."""
    if not (whole.model.has_generator and whole.interest.is_flat):
        return pl.DataFrame()
    rows = np.arange(0, len(whole.book), 1 + len(whole.book) // _SAMPLE)
    if not _applies(valuation := replace(whole, book=whole.book[rows])):
        return pl.DataFrame()
    (name,), (issue, couple) = valuation.models, valuation.issue
    model = cast(Multistate, valuation.model)
    reachable = valuation.reachable(model)
    row, year, state = np.nonzero(reachable)
    inner = model.inner_state(model.later(issue[couple[row]], year * 1.0, state))
    return pl.DataFrame(
        {
            "policy_id": valuation.book.frame["policy_id"].gather(row),
            "duration": year,
            "state": pl.Series(model.states).gather(state),
            "reserve": _solved(valuation, model)[row, year, inner],
            "model": name,
        }
    )
