"""The synthetic books and the basis that every benchmark shares."""

import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from jointlife.example.synthetic import couples_book

Result = TypeVar("Result")
WORK = Path(__file__).parent / "work"
LIFE_TABLE = Path(str(resources.files("jointlife.example") / "files" / "life_table.csv"))
INTEREST = 0.03
THETA = 0.37
ALPHAS = {"alpha01": 0.0706, "alpha02": 0.1155, "alpha13": -0.0212, "alpha23": 0.2817}
CONTRACT = ["product", "age_x", "age_y", "term", "premium_term", "deferral", "frequency"]
CONFIG = f"""
[inputs]
life_table = "{LIFE_TABLE.as_posix()}"
portfolio = "policies.csv"
[basis]
interest = {INTEREST}
valuation_date = 2026-12-31
[models.independent]
kind = "independent"
[models.copula]
kind = "copula"
family = "clayton"
theta = {THETA}
[models.markov]
kind = "markov"
""" + "".join(f"{name} = {value}\n" for name, value in ALPHAS.items())


def realistic(size: int) -> pl.DataFrame:
    """Age gaps spread evenly to 15 years either way, and 40% of income benefits paid monthly."""
    rng = np.random.default_rng(size)
    return couples_book(size, rng, rng.integers(-15, 16, size), monthly=0.4)


def nearly_all_different(size: int) -> pl.DataFrame:
    """The same, with sexes, premium terms, deferrals and days of issue all drawn freely."""
    book, rng = realistic(size), np.random.default_rng(1)
    span = pl.col("term").fill_null(30)
    sexes = pl.Series(["M", "F"])
    return book.with_columns(
        premium_term=(1 + span * rng.random(size)).cast(pl.Int64),
        deferral=(span * rng.random(size) / 2).cast(pl.Int64),
        duration=(pl.col("duration") + rng.integers(0, 365, size) / 365).round(5),
        sex_x=sexes.gather(rng.integers(0, 2, size)),
        sex_y=sexes.gather(rng.integers(0, 2, size)),
    )


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The shortest of some timings, which is the one least disturbed by other work."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def report(measure: str, figures: str) -> None:
    print(f"| {measure} | {figures} |", flush=True)
