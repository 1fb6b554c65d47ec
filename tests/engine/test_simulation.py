"""Seeded simulations of couples confirm the means and standard deviations of the loss."""

import numpy as np
import pytest

import jointlife
from tests.support import MODELS, POLAND, QX, TABLE, policies, survival

SIZE, V = 200_000, 1 / 1.03
GRID = np.arange(0, 101.01, 1 / 48)


def by_copula(copula, rng):
    """Years from issue to each death, for couples alive at 70 and 67."""
    draws = copula.sample(SIZE, rng)
    x, y = (
        np.interp(-d, -survival(sex, 0, GRID), GRID) for d, sex in zip(draws, "MF", strict=True)
    )
    alive = (x > 70) & (y > 67)
    return x[alive] - 70, y[alive] - 67


def by_markov(alphas, rng):
    times = np.arange(35.0)
    hazards = [
        np.append(
            0,
            np.cumsum(
                -np.log1p(-np.append(QX[s][age:100], [1 - 1e-16] * 9))
                * np.where(np.arange(age, 109) < 100, 1, 1e4)
            ),
        )[:35]
        for s, age in (("M", 70), ("F", 67))
    ]

    def death(life, since, multiplier):
        reached = np.interp(since, times, hazards[life]) + rng.exponential(size=SIZE) / multiplier
        return np.interp(reached, hazards[life], times)

    x, y = (death(life, 0, alphas.married[life]) for life in (0, 1))
    return np.where(x < y, x, death(0, y, alphas.widowed[0])), np.where(
        y < x, y, death(1, x, alphas.widowed[1])
    )


def certain(start, end, m=1):
    """The value at issue of 1 a year, paid at the m-thly dates from start to before end."""
    first, last = np.ceil(start * m) / m, np.ceil(np.maximum(end, start) * m) / m
    return (V**first - V**last) / (m * (1 - V ** (1 / m)))


@pytest.mark.parametrize("name", ["independent", "gumbel", "markov"])
def test_means_and_standard_deviations(name):
    rng = np.random.default_rng(11)
    x, y = by_markov(POLAND, rng) if name == "markov" else by_copula(MODELS[name], rng)
    first, last, everyone = np.minimum(x, y), np.maximum(x, y), np.ones(len(x), bool)
    lapse = rng.geometric(0.06, len(x))
    # Each case: the policy, the couples who are in its state, and the loss for a premium p.
    cases = [
        (
            {"product": "second_death", "premium_term": 15},
            everyone,
            lambda p: V ** np.ceil(last) - p * certain(0, np.minimum(last, 15)),
        ),
        (
            {"product": "reversionary_annuity", "premium_term": 10, "frequency": 12},
            everyone,
            lambda p: certain(x, y, 12) - p * certain(0, np.minimum(first, 10), 12),
        ),
        (
            {"product": "last_survivor_annuity", "duration": 8, "state": "only_y", "death_year": 3},
            (x > 2) & (x <= 3) & (y > 8),
            lambda p: certain(8, y),
        ),
        (
            {"product": "second_death", "duration": 6.5, "state": "only_x", "claims": "immediate"},
            (y <= 6.5) & (x > 6.5),
            lambda p: V**x,
        ),
        (
            {"product": "endowment", "term": 12, "premium_term": 12, "duration": 4.25},
            first > 4.25,
            lambda p: (
                V ** np.ceil(np.minimum(first, 12)) - p * certain(4.25, np.minimum(first, 12))
            ),
        ),
        (
            {"product": "last_survivor_annuity", "deferral": 3, "guarantee": 10},
            everyone,
            lambda p: (last > 3) * certain(3, np.maximum(last, 13)) - p,
        ),
        (
            {"product": "second_death", "lapse_rate": 0.06},
            everyone,
            lambda p: (first <= lapse) * V ** np.ceil(last) - p,
        ),
    ]
    book = policies(*(row for row, _, _ in cases), age_x=70, age_y=67)
    found = jointlife.value(book, TABLE, 0.03, {"m": MODELS[name]}, standard_deviation=True)
    for (row, among, loss), values in zip(cases, found.iter_rows(named=True), strict=True):
        losses = loss(values["annual_premium"])[among] / V ** row.get("duration", 0)
        error = losses.std() / len(losses) ** 0.5
        assert values["reserve"] == pytest.approx(losses.mean(), abs=4 * error), row
        assert values["std_dev"] == pytest.approx(losses.std(), abs=4 * error), row
