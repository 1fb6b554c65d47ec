"""Whether the lifetimes lack deaths that must have happened.

A scheme always learns that a member has died, as the pension stops. It may never learn of the
partner's death, or only once the partner draws a pension. Every fit would take those partners to
be alive, and find a dependence that is not there.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from jointlife.engine.assumptions.mortality import SEXES, Mortality
from jointlife.engine.core.arrays import Floats, total_by
from jointlife.engine.estimation.grouping import last_ages
from jointlife.engine.estimation.observed import MARRIED, WIDOWED, Observed, Spells, lacks_timing
from scipy import special

# Deaths are far too few below these shares of those expected. Insured lives may die at a third of
# a population's rate, but then both lives of a couple do.
_OF_THE_BASIS, _OF_THE_OTHER_LIFE = 1 / 5, 1 / 3
# Before the other's death or after it, the share is lower: dependence moves deaths between the two.
_IN_ONE_STATUS = 1 / 10
# So that a small sample is not doubted, so few must also be this unlikely at half the rate.
_CHANCE = 0.001
_YOUNGEST = 30  # the age from which a life with no entry age counts


def _typical_mortality() -> Mortality:
    """Gompertz's law for pensioners, as a yardstick where there is no table for both sexes."""
    age = np.arange(121)
    rates = (-np.expm1(-np.exp((age + 0.5 - mode) / 10) / 10) for mode in (85, 89))
    return Mortality(
        pl.concat(
            pl.DataFrame({"sex": sex, "age": age, "qx": qx})
            for sex, qx in zip(SEXES, rates, strict=True)
        )
    )


def _spells(couples: pl.DataFrame) -> Iterator[tuple[Observed, Spells]]:
    """Where the records cannot say who died first, each life is married throughout."""
    if not lacks_timing(couples):
        for part in Observed.of(couples, _YOUNGEST, None, "").in_parts():
            yield part, part.spells
        return
    entered = couples.with_columns(pl.col("entry_age_x", "entry_age_y").fill_null(_YOUNGEST))
    for part in Observed(entered, None).in_parts():
        for life, name in enumerate("xy"):
            (age, died), same = last_ages(part.lifetimes, name), np.ones(len(part), np.int64)
            whose = np.arange(len(part)), life * same, MARRIED * same
            spells = Spells(*whose, part.entry[life], age, died, np.zeros_like(died), age)
            yield part, spells[spells.length > 0]


def _deaths(
    couples: pl.DataFrame, mortality: Mortality, segments: Sequence[str]
) -> tuple[Floats, Floats]:
    """By life and status: the deaths recorded, and those that the basis expects."""
    actual, expected = np.zeros((2, 4))
    for part, spells in _spells(couples):
        (pieces, age), basis = spells.by_age(), part.on_basis(mortality, segments)
        count, cell = part.count[pieces.row] * basis.covers(pieces, age), 2 * pieces.life
        actual += total_by(cell + pieces.status, count * pieces.died, 4)
        hazard = basis.force(pieces, age) * pieces.length
        expected += total_by(cell + pieces.status, count * hazard, 4)
    return actual.reshape(2, 2), expected.reshape(2, 2)


def _few_for_the_basis(actual: float, expected: float) -> bool:
    return actual < _OF_THE_BASIS * expected and special.pdtr(actual, expected / 2) < _CHANCE


def _few_for_the_other(
    actual: float, expected: float, others: float, others_expected: float, limit: float
) -> bool:
    """Given the two lives' deaths together, this one's are binomial."""
    if not actual * others_expected < limit * others * expected:
        return False
    share = expected / 2 / (expected / 2 + others_expected)
    return bool(special.betainc(others, actual + 1, 1 - share) < _CHANCE)


def _shortfall(actual: Floats, expected: Floats, life: int) -> tuple[str, float, float] | None:
    """When this life's deaths are far too few, with those recorded and expected in that time."""
    died, due, other = actual.sum(axis=1), expected.sum(axis=1), 1 - life
    others = died[other], due[other]
    if died[life] and expected[life].all():
        for status, when in ((MARRIED, " while {} lived"), (WIDOWED, " after {} died")):
            cell = actual[life, status], expected[life, status]
            if _few_for_the_other(*cell, *others, _IN_ONE_STATUS):
                return when.format("xy"[other]), *cell
    whole = died[life], due[life]
    if _few_for_the_basis(*whole) or _few_for_the_other(*whole, *others, _OF_THE_OTHER_LIFE):
        return "", *whole
    return None


def unrecorded_deaths(
    lifetimes: pl.DataFrame, mortality: Mortality | None, segments: Sequence[str] = ()
) -> str | None:
    """What is wrong and what to do, if either life of the couples has far too few deaths."""
    couples, yardstick = lifetimes.drop_nulls("age_y"), "the basis"
    if mortality is None or any(len(m.sexes) < 2 for m in (mortality, *mortality.segments)):
        mortality, segments, yardstick = _typical_mortality(), (), "a typical life table"
    actual, expected = _deaths(couples, mortality, segments)
    for life, name, other in ((1, "y", "x"), (0, "x", "y")):
        if shortfall := _shortfall(actual, expected, life):
            when, died, due = shortfall
            return (
                f"Deaths seem to be missing from the lifetimes: {couples['count'].sum():,} couples "
                f"have {died:,.0f} deaths of {name}{when}, where {yardstick} expects {due:,.0f}, "
                f"and {actual[1 - life].sum():,.0f} of {other}, where it expects "
                f"{expected[1 - life].sum():,.0f}. A fit takes those lives to be alive, and finds "
                f"a false dependence and level of mortality. Record every death in death_{name} or "
                f"dead_{name}, or keep only the couples and the years for which all are known"
            )
    return None
