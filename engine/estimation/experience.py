"""Actual deaths against those that the basis expects, and those that each couple model does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl
from jointlife.engine.assumptions.curves import anniversary_of, parts_of_year
from jointlife.engine.assumptions.mortality import AGES, SEXES, Mortality
from jointlife.engine.copulas import Copula
from jointlife.engine.core.arrays import Floats, Ints, mean_decay
from jointlife.engine.estimation.observed import (
    DAYS_A_YEAR,
    MARRIED,
    STATUSES,
    WIDOWED,
    Observed,
    OnBasis,
    Spells,
)
from jointlife.engine.models.base import Model
from scipy import special

# Years since bereavement at which each band begins.
BANDS = np.array([0, 0.5, 1, 2, 5, 10])
CELL = ("sex", "status", "age", "year", "years_widowed")
_YEARS = np.arange(1000, 3001)
_NEW_YEARS = (_YEARS - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(
    float
) / DAYS_A_YEAR
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5


def has_forces(model: Model) -> bool:
    """Whether it is a couple model that says at what rate each life dies."""
    joint = model.underlying
    return model.lives == 2 and bool(joint.is_independent or joint.copula or joint.multipliers)


class _Pieces:
    """Spells cut so that each has one age and rate, calendar year and band of widowhood."""

    def __init__(self, observed: Observed, basis: OnBasis) -> None:
        self.observed, self.basis, spells = observed, basis, basis.by_rate(observed.spells)[0]
        born = np.nan_to_num(observed.born, nan=-np.inf)
        if not np.isinf(born[0]).all():
            spells = spells.cut(
                np.append(-np.inf, _NEW_YEARS), born[spells.life, spells.row].clip(-1e4)
            )[0]
        widowed = spells[spells.status == WIDOWED]
        parts = [spells[spells.status != WIDOWED], widowed.cut(BANDS, -widowed.bereaved_at)[0]]
        self.spells = spells = Spells.joined(parts)
        self.middle, self.whose = (spells.begins + spells.ends) / 2, (spells.life, spells.row)
        self.age, self.sex = self.middle.astype(np.int64), observed.sex[self.whose]
        self.force = basis.force(spells, self.age)
        self.on_basis = self.force * spells.length
        self.married, self.widowed = spells.status == MARRIED, spells.status == WIDOWED

    def cells(self) -> pl.DataFrame:
        spells, time = self.spells, self.observed.born[self.whose] + self.middle
        band = BANDS[np.searchsorted(BANDS, self.middle - spells.bereaved_at, "right") - 1]
        year = _YEARS[np.searchsorted(_NEW_YEARS, time, "right") - 1]
        columns = {
            "sex": pl.Series(SEXES, dtype=pl.Enum(SEXES)).gather(self.sex),
            "status": pl.Series(STATUSES, dtype=pl.Enum(STATUSES)).gather(spells.status),
            "age": self.age,
            "year": np.where(np.isnan(time), np.nan, year),
            "years_widowed": np.where(self.widowed, band, np.nan),
        }
        return pl.DataFrame(columns, nan_to_null=True).cast({"year": pl.Int64})

    def expected(self, model: Model) -> Floats:
        """Each piece's hazard under the model. A single life keeps the basis's."""
        if copula := model.underlying.copula:
            return self._under_copula(copula)
        if not (times := model.underlying.multipliers):
            return self.on_basis
        spells, hazard = self.spells, self.on_basis.copy()
        if model.widowed_curve:
            table = replace(self.basis, curve=model.widowed_curve(self.basis.curve))
            hazard = np.where(self.widowed, table.force(spells, self.age) * spells.length, hazard)
        hazard[self.married] *= times.married[self.sex[self.married]]
        hazard[self.married] += times.shock * spells.length[self.married]
        alone, sex = spells[self.widowed], self.sex[self.widowed]
        unfaded = np.exp(-times.decay * (alone.begins - alone.bereaved_at))
        unfaded *= mean_decay(times.decay * alone.length)
        hazard[self.widowed] *= times.lasting[sex] + times.initial[sex] * unfaded
        return hazard

    def _from_birth(self, curve: Ints) -> tuple[Floats, Floats, Ints]:
        """The force and the hazard by curve and age, and each life's curve among them."""
        table, row = self.basis.mortality.rates(curve, self.basis.multiplier.ravel())
        ages = np.minimum(np.arange(AGES), table.last_age[:, None] - 1)
        force = np.take_along_axis(table.force, ages, axis=1)
        return force, force.cumsum(axis=1) - force, row.reshape(2, -1)

    @np.errstate(all="ignore")
    def _under_copula(self, copula: Copula) -> Floats:
        curves, entry = self.basis.curve, self.observed.entry
        tables = [self._from_birth(part.curve) for part in parts_of_year(curves.ravel())]

        def survival(life: Ints, row: Ints, age: Floats) -> Floats:
            anniversary, hazard = anniversary_of(curves[life, row]), np.zeros(len(age))
            ends: list[Floats | float] = [0.0, anniversary, 1.0] if len(tables) > 1 else [0.0, 1.0]
            for (force, total, curve), (begin, end) in zip(tables, pairwise(ends), strict=True):
                at, lived = (curve[life, row], age.astype(np.int64)), (age % 1).clip(begin, end)
                hazard += total[at] * (end - begin) + force[at] * (lived - begin)
            return np.exp(-hazard)

        def partner(spells: Spells, age: Floats) -> Floats:
            other = 1 - spells.life, spells.row
            return survival(*other, (age - entry[spells.life, spells.row] + entry[other]).clip(0))

        # While both live, x dies at -∂ln S/∂x, which is μ·a·∂S/∂a / S at x's own survival a.
        hazard, both = self.on_basis.copy(), self.spells[self.married]
        factor = np.zeros(len(both))
        for age in (both.begins + point * both.length for point in _GAUSS):
            a, b = survival(both.life, both.row, age), partner(both, age)
            factor += a * np.exp(copula.log_conditional(a, b)) / copula.joint_survival(a, b) / 2
        hazard[self.married] *= factor
        alone = self.spells[self.widowed]
        before, after = (
            copula.log_conditional(
                partner(alone, alone.bereaved_at), survival(alone.life, alone.row, age)
            )
            for age in (alone.begins, alone.ends)
        )
        hazard[self.widowed] = before - after
        return hazard


def experience(
    observed: Observed,
    mortality: Mortality,
    segments: Sequence[str],
    models: Mapping[str, Model],
    groups: Sequence[str],
) -> pl.DataFrame:
    """A row for each model and cell. Amounts are null where the lifetimes have none."""
    keys, frames = ["model", *groups, *CELL], []
    for part in observed.in_parts():
        pieces = _Pieces(part, part.on_basis(mortality, segments))
        row, spells = pieces.spells.row, pieces.spells
        cells = pieces.cells().hstack(part.lifetimes.select("count", "amount", *groups)[row])
        seen = {"exposure": spells.length, "actual": (spells.died | spells.in_shock) * 1.0}
        cells = cells.with_columns(**seen, expected_basis=pieces.on_basis)
        for name, model in models.items():
            under_model = cells.with_columns(model=pl.lit(name), expected=pieces.expected(model))
            counted = pl.col("exposure", "actual", "expected", "expected_basis") * pl.col("count")
            sums = (
                counted.sum(),
                (counted * pl.col("amount")).sum().name.suffix("_amount"),
                (pl.col("count") * pl.col("expected") * pl.col("amount") ** 2)
                .sum()
                .alias("amount_variance"),
            )
            frames.append(under_model.group_by(keys).agg(sums))
    table = pl.concat(frames).group_by(keys).sum().cast({"sex": pl.String, "status": pl.String})
    if observed.lifetimes["amount"].is_null().all():
        table = table.with_columns(pl.col("^.*amount.*$").exclude(keys) * pl.lit(None, pl.Float64))
    # A model may rule out what was seen, as a copula of negative dependence can.
    table = table.with_columns(pl.col(pl.Float64).replace(np.inf, None).fill_nan(None))
    return _with_ratios(table.sort(keys))


def with_ratio(table: pl.DataFrame, unit: pl.Expr | None = None) -> pl.DataFrame:
    """Actual over expected, with a 95% interval that takes deaths as Poisson.

    With a `unit`, it is by amounts: they count as so many deaths of that size each.
    """
    actual, expected = pl.col("actual"), pl.col("expected")
    if unit is not None:
        actual, expected = pl.col("actual_amount") / unit, pl.col("expected_amount") / unit
    seen = table.select(actual).to_series().fill_nan(None).fill_null(0).to_numpy()
    low, high = np.nan_to_num(special.gammaincinv([seen, seen + 1], [[0.025], [0.975]]))
    ends = {"ratio": actual, "low": pl.lit(low), "high": pl.lit(high)}
    return table.with_columns(
        pl.when(expected > 0)
        .then(value / expected)
        .fill_nan(None)
        .alias(name if unit is None else f"amount_{name}")
        for name, value in ends.items()
    )


def _with_ratios(table: pl.DataFrame) -> pl.DataFrame:
    # Equal deaths of this size would vary as much as the real ones.
    return with_ratio(with_ratio(table), pl.col("amount_variance") / pl.col("expected_amount"))


def summary_of(table: pl.DataFrame, groups: Sequence[str]) -> pl.DataFrame:
    """The cells added up by one thing at a time, for each sex and for both."""
    sums, frames = pl.col("^(exposure|actual|expected|amount_variance).*$").exclude(groups), []
    age = pl.col("age") // 5 * 5
    levels = {"all": pl.lit("all"), "status": pl.col("status"), "age": age}
    levels |= {name: pl.col(name) for name in ("year", "years_widowed", *groups)}
    for by, level in levels.items():
        rows = table.with_columns(level.alias("(level)"))
        rows = rows if by in groups else rows.drop_nulls("(level)")
        for sex in (pl.lit("both"), pl.col("sex")):
            added = rows.group_by("model", sex.alias("sex"), "(level)").agg(
                pl.when(sums.count() > 0).then(sums.sum())
            )
            level = pl.col("(level)").cast(pl.String)
            level = level if by in groups else level.str.strip_suffix(".0")
            added = added.sort("model", "sex", "(level)").with_columns(
                dimension=pl.lit(by.removeprefix("_")), level=level
            )
            frames.append(added.drop("(level)"))
    return _with_ratios(pl.concat(frames))
