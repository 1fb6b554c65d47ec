"""A chain's reserves by state, solved backwards from the term as Thiele wrote them.

The projection reaches the same values forwards, by Kolmogorov's equation, so each checks the other.
"""

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import CLOSING_FORCE
from jointlife.engine.contracts.legs import BENEFIT, EXPENSE
from jointlife.engine.contracts.streams import Stream
from jointlife.engine.core.arrays import Floats, shared, total_by
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import Schedule, part_year
from jointlife.engine.models.model_points import Block, ModelPoints
from jointlife.engine.models.multistate import Multistate
from jointlife.engine.valuation.values import Valuation
from scipy import integrate


def applies(valuation: Valuation) -> bool:
    """Whether the equation below describes these policies: whole ages and policy years, and flows
    that are continuous or yearly."""
    plain = all(
        not (
            stream.exits
            or stream.guaranteed
            or stream.after
            or stream.shared
            or stream.sum_schedule
            or stream.repays_loan
        )
        and (stream.schedule.timing == "continuous" or stream.schedule.frequency == 1)
        and not any(
            part_year(t).any() for t in (legs.anchor, legs.closes, legs.first_increase.round(5))
        )
        for stream, legs in valuation.legs.items()
    )
    plain = (
        plain and not part_year(valuation.issue[0].age).any() and not valuation.book.paid_up.any()
    )
    return plain and isinstance(valuation.model, Multistate) and valuation.interest.is_flat


def _rates(valuation: Valuation, year: int) -> dict[Stream, Floats]:
    """Each stream's net sum for each policy in this policy year."""
    (premiums,), result = valuation.premiums.values(), {}
    for stream, legs in valuation.legs.items():
        sign = np.where(legs.role == BENEFIT, 1, -premiums.net_charged[legs.policy])
        runs = (legs.role != EXPENSE) & (legs.opens <= year) & (year < legs.closes)
        sums = sign * runs * legs.sums * (1 + legs.growth) ** legs.increases_by(shared(year + 0.5))
        result[stream] = total_by(legs.policy, sums, len(valuation.book))
    return result


def thiele_reserves(valuation: Valuation) -> Floats:
    """Net reserves by policy, duration and inner state.

    Yearly: V(i,k) = H(i,k) + v Σj p(i,j)·(b(i,j) + V(j,k+1)).
    Continuous: dV(i)/dt = δV(i) - H(i) - Σj μ(i,j)·(b(i,j) + V(j) - V(i)).
    """
    model, force = valuation.model, valuation.interest.force
    assert isinstance(model, Multistate)
    issue, couple = valuation.issue
    starts, last = issue[couple], int(valuation.last_duration.max())
    reserves = np.zeros((len(starts), last + 2, len(model.outer)))
    for year in range(last, -1, -1):
        now = model.later(
            starts, np.minimum(year, np.maximum(valuation.last_duration - 1, 0)) * 1.0, 0
        )
        matrix = model.step_matrices(Block(now, Schedule("arrears").dates(np.zeros(len(now)), 1)))[
            :, 0
        ]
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
        solved = integrate.solve_ivp(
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


def reserves_by_state(valuation: Valuation) -> pl.DataFrame:
    """Each policy's reserves by duration and reachable state, from Thiele's equations."""
    model, (issue, couple) = valuation.model, valuation.issue
    assert isinstance(model, Multistate)
    reachable = model.reachable(issue, int(valuation.last_duration.max()))[couple]
    reachable &= (np.arange(reachable.shape[1]) <= valuation.last_duration[:, None])[:, :, None]
    row, year, state = np.nonzero(reachable)
    inner = model.inner_state(model.later(issue[couple[row]], year * 1.0, state))
    return pl.DataFrame(
        {
            "policy_id": valuation.book.frame["policy_id"].gather(row),
            "duration": year,
            "state": pl.Series(model.states).gather(state),
            "reserve": thiele_reserves(valuation)[row, year, inner],
        }
    )
