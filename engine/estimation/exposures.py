"""Deaths and years lived by sex, age and marital status, from a census or from couples."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES, Mortality
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.limits import OPEN
from jointlife.engine.estimation.observed import SINGLE, STATUSES, Observed

KEYS = ("sex", "marital_status", "age")


def closing_count() -> pl.Expr:
    """`population_end`, or where it is blank the opening count rolled forward by the year's events.

    `marriages` counts people of the row's status who married, or for the married those who joined.
    """
    marriages, divorces, bereavements = (
        pl.col(name).fill_null(0) for name in ("marriages", "divorces", "bereavements")
    )
    status = pl.col("marital_status")
    change = (
        pl.when(status == "married")
        .then(marriages - divorces - bereavements)
        .when(status == "widowed")
        .then(bereavements - marriages)
        .otherwise(divorces - marriages)
    )
    return pl.col("population_end").fill_null(
        pl.col("population_start") + change - pl.col("deaths")
    )


def from_census(census: pl.DataFrame) -> pl.DataFrame:
    """Single ages, with bands spread evenly. An open band has no width, and is left out."""
    start, end = pl.col("population_start"), closing_count()
    # The logarithmic mean; a count that reaches zero has none, and takes the plain mean.
    mean = (
        pl.when((start == end) | (start == 0) | (end == 0))
        .then((start + end) / 2)
        .otherwise((end - start) / (end.log() - start.log()))
    )
    upper = pl.col("upper").fill_null(pl.col("age"))
    width = upper - pl.col("age") + 1
    spread = census.filter(upper < OPEN).select(
        "sex",
        "marital_status",
        age=pl.int_ranges("age", upper + 1),
        exposure=pl.col("exposure").fill_null(mean) / width,
        deaths=pl.col("deaths") / width,
    )
    return spread.explode("age").group_by(KEYS).sum().sort(KEYS)


def with_expected(exposures: pl.DataFrame, mortality: Mortality, year: int | None) -> pl.DataFrame:
    """Adds the deaths that the basis expects in that calendar year; null where it has no rate."""
    sex, age = (exposures["sex"] == "F").to_numpy().astype(np.int64), exposures["age"].to_numpy()
    known = np.isin(sex, mortality.sexes)
    sex, nobody = np.where(known, sex, mortality.sexes[0]), np.zeros_like(sex)
    curve = mortality.curve(sex, nobody - 1, year - age if year else nobody, nobody)
    force = mortality.force(curve, age)
    known &= (age < mortality.last_age(curve)) & (force > 0)
    return exposures.with_columns(
        expected=pl.when(pl.Series(known)).then(pl.col("exposure") * force)
    )


def from_couples(observed: Observed, mortality: Mortality, segments: Sequence[str]) -> pl.DataFrame:
    """The married and the widowed, with the deaths that the basis expects of each life."""
    parts = []
    for part in observed.in_parts():
        basis = part.on_basis(mortality, segments)
        pieces, age = basis.by_rate(part.spells[part.spells.status != SINGLE])
        count = part.count[pieces.row]
        force = np.where(basis.covers(pieces, age), basis.force(pieces, age), np.nan)
        columns = {
            "sex": pl.Series(SEXES).gather(part.sex[pieces.life, pieces.row]),
            "marital_status": pl.Series(STATUSES).gather(pieces.status),
            "age": age,
            "exposure": count * pieces.length,
            "deaths": count * pieces.died,
            "expected": count * pieces.length * force,
        }
        parts.append(pl.DataFrame(columns).group_by(KEYS).sum())
    if not parts:
        raise ModelError(
            "no couple in the lifetimes reaches the first of fit.markov.ages; lower it"
        )
    return (
        pl.concat(parts)
        .group_by(KEYS)
        .sum()
        .filter(pl.col("exposure") > 0)
        .fill_nan(None)
        .sort(KEYS)
    )
