"""Seeded synthetic data: no row here describes a real person or contract."""

import numpy as np
import polars as pl

from jointlife.engine.core.arrays import Ints

_PRODUCTS = {
    "first_death": 0.20,
    "second_death": 0.10,
    "pure_endowment": 0.08,
    "endowment": 0.17,
    "term_fix": 0.05,
    "joint_annuity": 0.08,
    "last_survivor_annuity": 0.17,
    "reversionary_annuity": 0.12,
    "family_income": 0.03,
}
# The multipliers from which the census is drawn, by sex: married, then widowed.
_MULTIPLIERS = {"M": (0.93, 1.28), "F": (0.88, 1.05)}
_CASES = """\
product,amount,age_x,age_y,age_z,term,premium_term,duration,state,state_duration,child_term
staff_benefits,20000,35,,,30,30,10,,,
staff_benefits,30000,48,,,17,17,4,,,
staff_savings,50000,40,,,20,20,8,,,
income_protection,20000,45,,,15,15,5,active,,
income_protection,20000,50,,,10,10,5,disabled,,
limited_income,24000,48,,,12,12,3,active,,
limited_income,24000,48,,,12,12,3,disabled,0.75,
waiver_endowment,40000,40,,,20,20,6,active,,
waiver_endowment,40000,40,,,20,20,6,disabled,,
first_waiver,40000,42,,,15,15,7,first_disability,,
first_waiver,40000,42,,,15,15,7,disabled_again,,
claim_free_refund,5000,35,,,12,12,2,healthy_2,,
sick_pay,18000,45,,,10,10,4,healthy,,
sick_pay,18000,45,,,10,10,4,sick,0.5,
family_pension,12000,40,40,15,,1,0,,,10
family_pension,12000,45,42,8,,15,6,,,17
"""


def couples_book(size: int, rng: np.random.Generator, gaps: Ints, monthly: float) -> pl.DataFrame:
    """Every built-in couple product at ages 25 to 90; some deferred, monthly and widowed."""
    product = pl.Series(list(_PRODUCTS)).gather(
        rng.choice(len(_PRODUCTS), size, p=list(_PRODUCTS.values()))
    )
    annuity = product.str.ends_with("annuity").to_numpy()
    insurance = product.str.ends_with("death").to_numpy()
    age_x = np.where(
        annuity, rng.integers(45, 91, size), rng.triangular(25, 40, 76, size).astype(int)
    )
    age_y = np.clip(age_x - gaps, 25, 90)
    room = 100 - np.maximum(age_x, age_y)
    for_life = rng.random(size) < np.where(annuity, 0.8, 0.35 * insurance)
    term = np.minimum(rng.integers(5, 41, size), room)
    deferral = np.where(annuity & for_life & (age_x < 65) & (rng.random(size) < 0.6), 65 - age_x, 0)
    paying = np.where(annuity, deferral, np.where(rng.random(size) < 0.2, 1, term)).clip(1)
    duration = (rng.random(size) * np.minimum(np.where(for_life, 25, term), room - 4)).astype(int)
    outlasts = product.is_in(
        [
            "second_death",
            "term_fix",
            "last_survivor_annuity",
            "reversionary_annuity",
            "family_income",
        ]
    )
    widowed = outlasts.to_numpy() & (duration > 0) & (rng.random(size) < 0.012 * duration)
    widower = (rng.random(size) < 0.3) & (product != "reversionary_annuity").to_numpy()
    income = annuity | (product == "family_income").to_numpy()
    columns = pl.DataFrame(
        {
            "product": product,
            "amount": np.where(income, 120, 1000)
            * np.ceil(rng.lognormal(3.8, 0.6, size)).astype(int),
            "age_x": age_x,
            "age_y": age_y,
            "term": term,
            "premium_term": paying,
            "deferral": deferral,
            "duration": duration,
            "state": pl.Series(["both", "only_y", "only_x"]).gather(widowed * (1 + widower)),
            "death_year": 1 + (rng.random(size) * duration).astype(int),
            "frequency": np.where(income & (rng.random(size) < monthly), 12, 1),
        }
    )
    return columns.select(
        pl.format(
            "SYN{}", pl.int_range(1, size + 1).cast(pl.String).str.zfill(len(str(size)))
        ).alias("policy_id"),
        pl.all(),
    ).with_columns(
        term=pl.when(pl.lit(~for_life)).then("term"),
        death_year=pl.when(pl.lit(widowed & (rng.random(size) < 0.7))).then("death_year"),
    )


def example_policies(seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    return couples_book(10_000, rng, np.rint(rng.normal(2, 2.5, 10_000)).astype(int), monthly=0.05)


def cases() -> pl.DataFrame:
    """A few policies for each worked case."""
    numbers = pl.format("SYNCASE{}", pl.int_range(1, pl.len() + 1))
    return pl.read_csv(_CASES.encode()).select(numbers.alias("policy_id"), pl.all())


def census(life_table: pl.DataFrame, seed: int) -> pl.DataFrame:
    """A year's deaths among 200,000 people of each sex and age, drawn from the life table."""
    rng, frames = np.random.default_rng(seed), []
    for sex, multipliers in _MULTIPLIERS.items():
        ages, qx = (
            life_table.filter(pl.col("age").is_between(30, 90), sex=sex)
            .select("age", "qx")
            .to_numpy()
            .T
        )
        widowed = 1 / (1 + np.exp(((90 if sex == "M" else 76) - ages) / 8))
        people = 200_000 * np.cumprod(1 - qx)
        shares = {"married": 0.8 * (1 - widowed), "widowed": 0.8 * widowed}
        for (status, share), multiplier in zip(shares.items(), multipliers, strict=True):
            exposure = np.rint(people * share)
            columns = {
                "sex": sex,
                "age": ages.astype(int),
                "marital_status": status,
                "exposure": exposure,
            }
            deaths = rng.poisson(-np.log1p(-qx) * multiplier * exposure)
            frames.append(pl.DataFrame(columns | {"deaths": deaths, "origin": "synthetic"}))
    return pl.concat(frames)


def staff_table(life_table: pl.DataFrame) -> pl.DataFrame:
    """Absolute rates for an invented workforce, which retires between 60 and 64."""
    age = pl.col("age")
    return life_table.filter(age.is_between(25, 64), sex="M").select(
        "age",
        death="qx",
        withdrawal=(0.12 * (-(age - 25) / 12).exp() * (age < 60)).round(5),
        retirement=pl.when(age == 64).then(1.0).otherwise(0.2 * (age >= 60)),
    )
