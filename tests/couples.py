"""Synthetic couples whose true model is known, drawn by code that shares nothing with the fits."""

from datetime import date

import numpy as np
import polars as pl

from jointlife import Bereavement

MODE, DISPERSION = np.array([[84.0], [89.0]]), np.array([[10.0], [9.0]])
INDEPENDENT = Bereavement((1, 1), (0, 0), (0, 0), 1)
MARKOV = Bereavement((0.9, 0.8), (1.0, 1.5), (0, 0), 1)
FADING = Bereavement((0.9, 0.8), (0.3, 0.5), (6, 8), 3, 0.002)
BEGAN, ENDED = date(2015, 1, 1), date(2025, 1, 1)
OBSERVED = {"observed_from": BEGAN, "observed_until": ENDED}


def hazard(age):
    """Gompertz's, from birth, for a man and a woman."""
    return np.exp((age - MODE) / DISPERSION) - np.exp(-MODE / DISPERSION)


def age_at(total):
    return MODE + DISPERSION * np.log(total + np.exp(-MODE / DISPERSION))


_QX = -np.expm1(-np.diff(hazard(np.arange(122.0))))
TABLE = pl.DataFrame({"age": range(121), "M": _QX[0], "F": _QX[1]})


def entry_ages(rng, size):
    x = rng.uniform(62, 85, size)
    return np.array([x, x - rng.normal(3, 3, size)])


def lives_of(model, rng, entry):
    """Years from entry to each death. The lasting and the fading force compete for a survivor."""
    married, lasting, initial = model.vector[:6].reshape(3, 2, 1)
    draws = rng.exponential(size=(3, *entry.shape))
    alone = age_at(hazard(entry) + draws[0] / married) - entry
    shock = rng.exponential(size=entry.shape[1]) / (model.common_shock + 1e-300)
    first = np.minimum(alone.min(axis=0), shock)
    age, rate = entry + first, model.decay - 1 / DISPERSION
    lasts = age_at(hazard(age) + draws[1] / married / (1 + lasting)) - age
    ahead = married * initial * np.exp((age - MODE) / DISPERSION) / DISPERSION / rate
    with np.errstate(divide="ignore"):
        fades = -np.log(np.maximum(1 - draws[2] / ahead, 0)) / rate
    return first + np.where((alone == first) | (shock == first), 0, np.minimum(lasts, fades))


def records(model, size, seed=0, years=10):
    """Couples watched for some years, under a bereavement model or Clayton's survival copula."""
    rng = np.random.default_rng(seed)
    entry = entry_ages(rng, size)
    if isinstance(model, Bereavement):
        time = lives_of(model, rng, entry)
    else:
        frailty = rng.gamma(1 / model, size=size)
        time = age_at(np.log1p(rng.exponential(size=(2, size)) / frailty) / model) - entry
    columns = {"entry_age": entry, "age": entry + time.clip(max=years), "dead": time < years}
    return pl.DataFrame(
        {f"{name}_{life}": pair[n] for name, pair in columns.items() for n, life in enumerate("xy")}
    ).filter(time.min(axis=0) > 0)


def in_force(model, size, seed=0):
    """A book sold from 2005 on, with women as x in half of it, and with lapses and single lives.
    Policies whose lives had all died by 2015 are gone from it."""
    rng = np.random.default_rng(seed)
    entry, issued = entry_ages(rng, size), rng.uniform(-10, 9, size)
    dies, lapses = issued + lives_of(model, rng, entry), issued + rng.exponential(25, size)
    is_single, swapped = rng.random((2, size)) < [[0.2], [0.5]]

    def day(years):
        days = np.where(
            np.isfinite(years), years * 365.25 + (BEGAN - date(1970, 1, 1)).days, np.nan
        )
        return pl.Series(days.round(), nan_to_null=True).cast(pl.Int32).cast(pl.Date)

    born, dies = (np.where(swapped, pair[::-1], pair) for pair in (issued - entry, dies))
    born[1, is_single], dies[1, is_single] = np.nan, np.nan
    kept = np.fmax(*dies) > 0
    seen = np.where(dies < np.minimum(lapses, 10), dies, np.nan)
    return pl.DataFrame(
        {
            "policy_id": [f"P{number}" for number in range(size)],
            "product": "last_survivor_annuity",
            "amount": rng.choice([1000, 5000], size),
            "scheme": rng.choice(["A", "B"], size),
            "issue_date": day(issued),
            "exit_date": day(np.where(lapses < 10, lapses, np.nan)),
            "sex_x": np.where(swapped, "F", "M"),
            "sex_y": pl.Series(np.where(swapped, "M", "F")).scatter(is_single.nonzero()[0], None),
            **{f"birth_{life}": day(born[n]) for n, life in enumerate("xy")},
            **{f"death_{life}": day(seen[n]) for n, life in enumerate("xy")},
        }
    ).filter(kept)
