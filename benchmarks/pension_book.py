"""A synthetic book of monthly pensions at exact ages, its basis, and two plain valuations of it."""

from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import kannisto
from jointlife.engine.core.arrays import Floats, Ints

from benchmarks.books import LIFE_TABLE

TODAY = date(2027, 1, 1)
IMPROVEMENT, TABLE_YEAR, LAST_AGE, SHARE, THETA = 0.0125, 2012, 120, 0.5, 3.37
CURVE = pl.DataFrame(
    {"term": [1, 2, 5, 10, 20, 50], "rate": [0.021, 0.0225, 0.027, 0.031, 0.034, 0.035]}
)
MARRIED, WIDOWED = (0.85, 0.9), (1.6, 1.3)  # of a man, and of a woman
PRODUCT = {"annuity": {"both": 1, "only_x": 1, "only_y": SHARE}, "frequency": 12}
CONFIG = f"""
[inputs]
life_table = "{LIFE_TABLE.as_posix()}"
portfolio = "policies.csv"
[basis]
interest = "curve.csv"
valuation_date = {TODAY}
age = "exact"
extrapolate = true
improvement = {IMPROVEMENT}
table_year = {TABLE_YEAR}
[products.spouses_pension]
annuity = {{ both = 1, only_x = 1, only_y = {SHARE} }}
frequency = 12
[models.independent]
kind = "independent"
[models.frank]
kind = "copula"
family = "frank"
theta = {THETA}
[models.markov]
kind = "markov"
alpha01 = 0.15
alpha02 = 0.1
alpha13 = 0.3
alpha23 = 0.6
"""
SEGMENTS = """
[mortality.manual]
mortality_multiplier = 1.3
[mortality.office]
age_shift = -1
improvement = 0.015
[results]
group_by = ["mortality_x"]
"""
# Four tranches, each with its own rule.
LINKED = """
[inflation.rpi]
rate = "curve.csv"
volatility = 0.015
[inflation.cpi]
rate = "curve.csv"
margin = { 2027 = -0.009, 2030 = -0.001 }
volatility = 0.012
[increases]
rpi5 = { index = "rpi", floor = 0, cap = 0.05 }
cpi5 = { index = "cpi", floor = 0, cap = 0.05 }
cpi3 = { index = "cpi", floor = 0, cap = 0.03 }
cpi25 = { index = "cpi", floor = 0, cap = 0.025 }
[tranches]
a = { amount = "A", indexation = "rpi5", revaluation = "rpi5" }
b = { amount = "B", indexation = "cpi5", revaluation = "cpi5" }
c = { amount = "C", indexation = "cpi3", revaluation = "cpi5" }
d = { amount = "D", indexation = "cpi25", revaluation = "cpi25" }
"""
_BLOCK = 64


def pensions(size: int) -> pl.DataFrame:
    """Men aged 55 to 92, born on any day, with wives some three years younger."""
    rng, today = np.random.default_rng(size), np.datetime64(TODAY)
    days = rng.integers(55 * 365.25, 92 * 365.25, size)
    hers = (days - rng.normal(3, 4, size) * 365.25).clip(45 * 365.25, 98 * 365.25).astype(int)
    return pl.DataFrame(
        {
            "amount": np.round(rng.lognormal(9, 0.7, size), 2),
            "birth_x": today - days,
            "birth_y": today - hers,
            "indexation": rng.choice([0, 0.025, 0.03], size),
        }
    ).select(
        pl.format("SYN{}", pl.int_range(size).cast(pl.String).str.zfill(8)).alias("policy_id"),
        pl.lit("spouses_pension").alias("product"),
        pl.all(),
    )


def rated_pensions(size: int) -> pl.DataFrame:
    """The same book, with a mortality segment and a multiplier of its own for each life."""
    rng, columns = np.random.default_rng(size + 1), {}
    for life in "xy":
        segment = pl.Series(["manual", "office", None]).gather(rng.integers(0, 3, size))
        columns[f"mortality_{life}"] = segment
        columns[f"multiplier_{life}"] = pl.Series(rng.uniform(0.7, 1.5, size).round(4))
    return pensions(size).with_columns(**columns)


def linked_members(size: int, with_retirement: bool) -> pl.DataFrame:
    """The same men, with four tranches each. `with_retirement`, those under 65 are deferred until
    then, take cash, and leave a spouse's pension if they die first."""
    rng, born = np.random.default_rng(size + 2), pl.col("birth_x")
    amounts = {name: np.round(rng.lognormal(7.6, 0.7, size), 2) for name in "ABCD"}
    members = pensions(size).drop("amount", "indexation")
    members = members.with_columns(**amounts, next_increase=date(2027, 4, 1))
    if not with_retirement:
        return members
    retires = born.dt.offset_by("65y")
    terms = {"start_date": retires, "commutation": 0.25, "commutation_factor": 18}
    terms["spouse_from"] = pl.lit("death")
    return members.with_columns(**{n: pl.when(retires > TODAY).then(v) for n, v in terms.items()})


def discount(times: Floats) -> Floats:
    terms = np.append(0, CURVE["term"])
    logs = terms * np.log1p(np.append(0, CURVE["rate"]))
    far = logs[-1] + (logs[-1] - logs[-2]) / (terms[-1] - terms[-2]) * 100
    return np.exp(-np.interp(times, np.append(terms, terms[-1] + 100), np.append(logs, far)))


class Lives(NamedTuple):
    """One life of each policy, and the monthly hazard of each cohort from birth."""

    month: Ints  # whole months of age
    part: Floats  # of the month begun
    cohort: Ints
    hazard: Floats  # by cohort and month
    force: Floats  # a month's rise in it

    @classmethod
    def of(cls, births: pl.Series, sex: str) -> "Lives":
        table = pl.read_csv(LIFE_TABLE).filter(sex=sex)
        qx = kannisto(table["age"].to_numpy(), table["qx"].to_numpy())[:LAST_AGE]
        year, month, day = (
            part.to_numpy().astype(int)
            for part in (births.dt.year(), births.dt.month(), births.dt.day())
        )
        born = np.arange(year.min(), year.max() + 1)[:, None]
        qx = qx * (1 - IMPROVEMENT) ** np.maximum(born + np.arange(LAST_AGE) - TABLE_YEAR, 0)
        # In the closing year deaths are uniform, as in jointlife.
        closing = np.concatenate([-np.log1p(-1 / np.arange(12, 1, -1)), [40], np.zeros(1200)])
        force = np.hstack(
            [np.repeat(-np.log1p(-qx) / 12, 12, axis=1), np.tile(closing, (len(qx), 1))]
        )
        # Today is the first of a month that follows one of 31 days.
        months = 12 * (TODAY.year - year) + TODAY.month - month - (day > 1)
        return cls(
            months, (32 - day) % 31 / 31, year - year.min(), force.cumsum(axis=1) - force, force
        )

    def hazards(self, rows: Ints, months: int) -> Floats:
        """From birth to each payment date."""
        windows = (
            np.lib.stride_tricks.sliding_window_view(t, months, axis=1)
            for t in (self.hazard, self.force)
        )
        hazard, force = (window[self.cohort[rows], self.month[rows]] for window in windows)
        return hazard + self.part[rows, None] * force


def bare_loop(book: pl.DataFrame) -> Floats:
    """The reserves under independence, Frank and Markov, on one thread and with nothing else.

    The Markov survivors are stepped on each month's mean forces.
    """
    x, y = Lives.of(book["birth_x"], "M"), Lives.of(book["birth_y"], "F")
    rates, rate = np.unique(book["indexation"], return_inverse=True)
    month = np.arange(12 * LAST_AGE)
    discounted = (1 + rates[:, None]) ** (month // 12) * discount(month / 12) / 12
    youngest = np.minimum(x.month, y.month)
    order, values = np.argsort(youngest), np.empty((3, book.height))
    for rows in np.split(order, np.arange(_BLOCK, book.height, _BLOCK)):
        months = 12 * LAST_AGE + 12 - youngest[rows[0]]
        hx, hy, paid = (
            x.hazards(rows, months),
            y.hazards(rows, months),
            discounted[rate[rows], :months],
        )
        sx, sy = np.exp(-hx), np.exp(-hy)
        px, py = sx / sx[:, :1], sy / sy[:, :1]
        values[0, rows] = np.vecdot(px + SHARE * (py - px * py), paid)

        gx, gy = np.expm1(-THETA * sx) / np.expm1(-THETA), np.expm1(-THETA * sy)
        both, his, hers = np.log1p(gx * gy), np.log1p(gx * gy[:, :1]), np.log1p(gx[:, :1] * gy)
        values[1, rows] = np.vecdot(his + SHARE * (hers - both), paid) / both[:, 0]

        hx, hy = hx - hx[:, :1], hy - hy[:, :1]
        together = MARRIED[0] * hx + MARRIED[1] * hy
        expected = both = np.exp(-together)
        for survivor, partner, life, share in ((hx, hy, 0, 1), (hy, hx, 1, SHARE)):
            alone = np.minimum(WIDOWED[life] * survivor, 600)
            kept, gap = np.exp(-alone), np.diff(alone - together) + 1e-300
            inflow = (
                both[:, :-1]
                / kept[:, :-1]
                * MARRIED[1 - life]
                * np.diff(partner)
                * np.expm1(gap)
                / gap
            )
            expected = expected + share * kept * np.pad(inflow.cumsum(axis=1), ((0, 0), (1, 0)))
        values[2, rows] = np.vecdot(expected, paid)
    return values * book["amount"].to_numpy()
