"""The 2-D life table of a couple model, and the transition probabilities of a one-life model."""

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES
from jointlife.engine.core.arrays import Floats
from jointlife.engine.models.base import Model
from jointlife.engine.models.model_points import ModelPoints

RADIX = 100_000


def _from_one_age(model: Model, start: int, ends: list[int]) -> Floats:
    """S for a Markov couple, both alive at `start`: together to the earlier age, then one."""
    years = max(ends) + 1 - start
    ages = np.arange(start, start + years + 1)
    starts = ModelPoints.alive(np.tile([0, 1], (len(ages), 1)), np.column_stack([ages, ages]))
    ahead = model.state_probabilities(starts, years)
    x, y = np.meshgrid(*(np.arange(end + 2 - start) for end in ends), indexing="ij")
    earlier, gap = np.minimum(x, y), np.abs(x - y)
    alone = ahead[earlier, gap, np.where(x > y, 1, 2)] * (gap > 0)
    return ahead[0, earlier, 0] * (ahead[earlier, gap, 0] + alone)


def joint_life_table(model: Model, start_age: int) -> pl.DataFrame:
    """l(x,y) = 100,000·S(x,y) for a man and a woman, and its double difference d(x,y).

    A model with margins other than the basis's starts both lives at `start_age`.
    """
    model = model.underlying
    firsts, ends = (
        list(ages) for ages in zip(*map(model.mortality.age_range, (0, 1)), strict=True)
    )
    if model.joint_survival:
        x, y = (
            model.mortality.survival(np.array([sex]), np.arange(firsts[sex], ends[sex] + 2.0)[None])
            for sex in (0, 1)
        )
        survival = model.joint_survival(x.T, y)
    else:
        youngest = (model.age_range(life, life)[0] for life in (0, 1))
        firsts = [min(max(start_age, *youngest), *ends)] * 2
        survival = _from_one_age(model, firsts[0], ends)
    age_x, age_y = np.indices(survival[:-1, :-1].shape)
    deaths = np.diff(np.diff(survival, axis=0), axis=1)
    # Differences of numbers near 1 leave this much rounding, which is not a negative probability.
    deaths[np.abs(deaths) < 1e-15 * survival[:-1, :-1]] = 0
    return pl.DataFrame(
        {
            "age_x": age_x.ravel() + firsts[0],
            "age_y": age_y.ravel() + firsts[1],
            "lxy": RADIX * survival[:-1, :-1].ravel(),
            "dxy": RADIX * deaths.ravel(),
        }
    )


def transition_probabilities(model: Model, oldest: int, years: int = 40) -> pl.DataFrame:
    """For a one-life model: from each age and state that can be left, up to `years` ahead."""
    frames, states = [], pl.Series(model.states)
    for sex in model.mortality.sexes:
        first, last = model.age_range(0, sex)
        leavable = np.flatnonzero(model.edges.any(axis=1))
        age, state = (
            v.ravel() for v in np.meshgrid(np.arange(first, min(last, oldest) + 1), leavable)
        )
        if not len(age):
            continue
        issue = ModelPoints.alive(np.full((len(age), 1), sex), age[:, None])
        ahead = model.state_probabilities(model.later(issue, 0.0 * age, state), years)
        row, year, target = np.nonzero(ahead)
        frame = pl.DataFrame(
            {
                "age": age[row],
                "years": year,
                "from_state": states.gather(state[row]),
                "to_state": states.gather(target),
                "probability": ahead[row, year, target],
            }
        )
        inside = (pl.col("years") > 0) & (pl.col("age") + pl.col("years") <= last + 1)
        frames.append(frame.filter(inside).with_columns(sex=pl.lit(SEXES[sex])))
    return pl.concat(frames) if frames else pl.DataFrame()
