"""One policy's working: each payment's amount, probability and discount factor."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.legs import BENEFIT, EXPENSE
from jointlife.engine.contracts.streams import EVERY_STATE, Stream, while_in
from jointlife.engine.core.arrays import Floats
from jointlife.engine.core.schedule import INSTANT, Dates, part_year, whole_years
from jointlife.engine.models.base import LIVES, Model
from jointlife.engine.models.model_points import Block
from jointlife.engine.valuation.blocks import payment_blocks
from jointlife.engine.valuation.projection import probabilities
from jointlife.engine.valuation.revaluation import books, valuations
from jointlife.engine.valuation.values import Valuation

# An event is a column of probabilities, `p_...`, and one of the amounts paid on it, `amount_...`.
_DIGITS = 7  # of a time, to tell payments on one date


def _events(model: Model, stream: Stream) -> Iterator[tuple[str, Stream, float, float]]:
    """Payments of 1 on single events, each with a name, a weight and a weight by share."""
    timing, plain = stream.schedule.timing, replace(stream, states=(), moves=(), share_states=())
    notes = ["guaranteed"] * stream.guaranteed + ["continuously"] * (timing == "continuous")
    notes += ["cash"] * stream.is_cash
    if stream.spell != (0, np.inf):
        notes.append(f"from_{stream.spell[0]:g}_to_{stream.spell[1]:g}_years")
    if stream.exits:
        notes.append("in_force" if timing == "advance" else "was_in_force")
    for source, target, weight in stream.moves:
        name = "_".join([source, "to", target, *notes])
        yield name, replace(plain, moves=((source, target, 1.0),)), weight, 0
    if stream.states and stream.states[0][0] == EVERY_STATE:
        yield "_".join(["certain", *notes]), stream.certain, stream.states[0][1], 0
        return
    weights = map(model.state_weights, (stream.states, stream.share_states))
    for state, fixed, by_share in zip(model.states, *weights, strict=True):
        if fixed or by_share:
            yield "_".join([state, *notes]), replace(plain, states=((state, 1.0),)), fixed, by_share


def _payments(valuation: Valuation, name: str) -> pl.DataFrame:
    """A row for each date and event: the amount, less any premium, and its probability."""
    model, book = valuation.models[name], valuation.book
    premium = valuation.premiums[name].net_charged
    kinds = {
        "time": pl.Float64,
        "event": pl.String,
        "row": pl.Int64,
        "amount": pl.Float64,
        "p": pl.Float64,
    }
    frames = [pl.DataFrame(schema=kinds)]
    for stream, legs in valuation.legs_at(today=True).items():
        legs = legs.in_full()
        legs = legs[legs.role != EXPENSE]
        sums = legs.net_sums(premium) / book.weight[legs.policy]
        for event, unit, fixed, by_share in _events(model, stream) if len(legs) else ():
            paid = replace(legs, sums=sums * (fixed + by_share * legs.share))
            for payments in payment_blocks(
                model, unit, valuation.today[0], paid, valuation.interest, case_per_leg=True
            ):
                case, day = np.nonzero(payments.when_due(np.ones(payments.block.shape)))
                timing, terms = payments.timing[case], payments.terms
                columns = (
                    payments.times[timing, day],
                    event,
                    terms.policy[case],
                    terms.sums[case] * payments.amounts[timing, day],
                    probabilities(model, payments)[0][case, day] * book.weight[terms.policy[case]],
                )
                frames.append(pl.DataFrame(dict(zip(kinds, columns, strict=True)), kinds))
    rows = pl.concat(frames).with_columns(key=pl.col("time").round(_DIGITS) + 0.0)
    # Legs on one event add their amounts; a couple and its single life add their probabilities.
    rows = rows.group_by("key", "event", "row", maintain_order=True).agg(
        pl.first("time", "p"), pl.sum("amount")
    )
    return rows.group_by("key", "event", maintain_order=True).agg(
        pl.first("time", "amount"), pl.sum("p")
    )


def _lives(valuation: Valuation, model: Model, times: Floats) -> dict[str, Floats]:
    """Each living life's age and the basis's q for it, and the states' probabilities."""
    (points, place), book, columns = valuation.today, valuation.book, {}
    first = points[place[:1]]
    for life in np.flatnonzero(model.living(first)[0]):
        ages = first.age[0, life] + times
        curve, multiplier = (
            np.full(len(times), value[0, life]) for value in (first.curve, first.multiplier)
        )
        columns[f"age_{LIVES[life]}"] = ages
        columns[f"q_{LIVES[life]}"] = model.mortality.qx(curve, ages, multiplier)
    year = whole_years(times.clip(0))
    offsets, number = np.unique(part_year(times.clip(0)).round(12), return_inverse=True)
    dates = Dates(offsets[None], np.zeros(1, np.int64), int(year.max()) + 1)
    for state in model.states:
        each = (
            model.expected(Block(points[place[[row]]], dates), while_in(state), 0.0)[0]
            for row in range(len(book))
        )
        chance = np.dot(book.weight, list(each))
        columns[f"p_{state}"] = chance[year * len(offsets) + number].clip(0, 1)
    return columns


def _calendar(today: date, policy: dict[str, object]) -> pl.Expr:
    """Each time's date: on the policy's day of the month where it is a whole month from one."""
    rolled, duration = policy.get("years_rolled") or 0.0, policy["duration"]
    assert isinstance(duration, float) and isinstance(rolled, float)
    time = pl.col("time") + rolled
    on_its_day = []
    for day, since in (
        ("start_date", "start_time"),
        ("issue_date", None),
        ("end_date", "end_time"),
    ):
        if policy.get(day) and isinstance(origin := policy.get(since) if since else 0.0, float):
            months = (time + duration - origin) * 12
            on_day = pl.lit(policy[day]).dt.offset_by(
                pl.format("{}mo", months.round().cast(pl.Int64))
            )
            on_its_day.append(pl.when((months - months.round()).abs() < 1e-5).then(on_day))
    first = policy.get("as_at") or today
    months = (time * 12 + 1e-6).floor()
    before, after = (
        pl.lit(first).dt.offset_by(pl.format("{}mo", (months + n).cast(pl.Int64))) for n in (0, 1)
    )
    days = ((after - before).dt.total_days() * (time * 12 - months)).round()
    is_today = pl.when(pl.col("time").abs() < INSTANT).then(today)
    return pl.coalesce(*on_its_day, is_today, before + pl.duration(days=days))


def _working(basis: ValuationBasis, valuation: Valuation, name: str) -> pl.DataFrame:
    payments = _payments(valuation, name)
    expected = (pl.col("amount") * pl.col("p")).sum()
    largest = pl.col("amount").sort_by(pl.col("amount").abs()).last()
    rows = (
        payments.group_by("key")
        .agg(pl.first("time"), amount=largest, expected=expected)
        .sort("key")
    )
    last = rows.filter(pl.col("expected") != 0)["time"].max()
    # A policy with nothing to come still shows its lives today.
    rolled = float(valuation.book.years_rolled[0])
    nothing = pl.DataFrame({"key": rolled, "time": rolled, "amount": 0.0, "expected": 0.0})
    rows = nothing if last is None else rows.filter(pl.col("time") <= last)
    times = rows["time"].to_numpy()
    rows = rows.with_columns(**_lives(valuation, valuation.models[name], times))
    for (event,), of_event in payments.partition_by(
        "event", as_dict=True, maintain_order=True
    ).items():
        columns = {"amount": f"amount_{event}"} | (
            {} if f"p_{event}" in rows else {"p": f"p_{event}"}
        )
        rows = rows.join(
            of_event.select("key", **{new: old for old, new in columns.items()}),
            on="key",
            how="left",
            maintain_order="left",
        )
    if not basis.uses_life_table(name):
        rows = rows.drop(f"q_{life}" for life in LIVES[: valuation.book.lives])
    times = np.where(abs(times - rolled) < INSTANT, 0, times - rolled)
    discount = basis.interest.discount(times)
    return (
        rows.with_columns(time=times)
        .with_columns(
            model=pl.lit(name),
            date=_calendar(basis.today, valuation.book.frame.row(0, named=True)),
            spot_rate=discount ** (-1 / np.where(times == 0, 1, times)) - 1,
            discount_factor=discount,
            present_value=pl.col("expected") * discount,
        )
        .drop("key")
    )


def increases(basis: ValuationBasis, policy: pl.DataFrame, until: float) -> pl.DataFrame:
    """Each increase that the policy's rule is expected to give up to that time, and what it makes
    of an amount of 1. It has no rows for a policy with fixed increases."""
    for stream, legs in next(valuations(basis, policy)).legs_at(today=True).items():
        leg = legs.in_full()[np.zeros(1, np.int64)]
        if leg.rule[0] and leg.role[0] == BENEFIT and not (stream.is_cash or stream.in_deferment):
            rule = basis.rules[leg.rule[0] - 1]
            time = np.arange(leg.first_increase[0] - leg.today[0], until + INSTANT)
            inflation, volatility = rule.index.year_to(time)
            columns = {"time": time, "inflation": inflation, "volatility": volatility}
            return pl.DataFrame(columns).select(
                _calendar(basis.today, policy.row(0, named=True)).alias("date"),
                pl.all(),
                floor=pl.lit(rule.floor, pl.Float64),
                cap=pl.lit(rule.cap, pl.Float64),
                announced=pl.Series(rule.announced_for(time), nan_to_null=True),
                increase=rule.increase(time),
                index=leg.increases(stream).index(time[:, None] + leg.today)[:, 0],
            )
    return pl.DataFrame()


def revaluation(basis: ValuationBasis, policy: pl.DataFrame) -> float:
    """What the policy's amount is multiplied by before it starts."""
    return float(next(books(basis, policy)).revalued(basis.rules)[0])


def explain(basis: ValuationBasis, policy: pl.DataFrame) -> pl.DataFrame:
    """A row for each model and payment date. A model's present values add up to its net reserve."""
    frames = []
    for valuation in valuations(basis, policy):
        frames += [_working(basis, valuation, name) for name in valuation.reserves()]
    if not frames:
        return pl.DataFrame()
    first = ["model", "date", "time"]
    last = ["amount", "expected", "spot_rate", "discount_factor", "present_value"]
    working = pl.concat(frames, how="diagonal")
    kinds = ("age_", "q_", "p_", "amount_")
    between = [name for kind in kinds for name in working.columns if name.startswith(kind)]
    return working.select(*first, *between, *last)
