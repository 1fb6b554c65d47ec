"""Single-life mortality: a life table and the adjustments of a valuation basis."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
from jointlife.engine.assumptions.curves import (
    Fields,
    at_whole_age,
    curve_at,
    curve_of,
    fields_of,
    parts_of_year,
)
from jointlife.engine.core.arrays import Floats, Ints, distinct, previous, scalar
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import whole_years
from scipy import special

SEXES = ("M", "F")
AGES = 152  # arrays cover ages 0 to 151: tables end by 130, and may be shifted 20 years
OLDEST_EXTRAPOLATED = 120
# Stands for the infinite force where q = 1; larger values cost the matrix exponential digits.
CLOSING_FORCE = 1e7
_PROJECTED_YEARS = 400
# Just short of 1, so that a stress leaves the table's last age where it was.
_HIGHEST_RATE = 1 - 1e-6

FractionalAges = Literal["constant_force", "uniform"]


def force_of(qx: Floats) -> Floats:
    """The constant force that gives this q over a year."""
    return -np.log1p(-np.minimum(qx, _HIGHEST_RATE))


class Rates(NamedTuple):
    """A row for each curve, and a column for each age. Nobody outlives `last_age`.

    No finite force closes a table, so from that age `force` is 0 and its user must close it.
    """

    curve: Ints
    qx: Floats
    last_age: Ints
    force: Floats
    hazard: Floats  # the force summed over all younger ages

    @classmethod
    def of(cls, curve: Ints, qx: Floats, last_age: Ints) -> "Rates":
        force = force_of(qx) * (np.arange(AGES) < last_age[:, None])
        return cls(curve, qx, last_age, force, previous(force.cumsum(axis=1), 0.0))


def kannisto(ages: Ints, qx: Floats) -> Floats:
    """Rates continued to age 120, with the logit of the force linear in age.

    The line is fitted to the last twenty ages; a closing rate of 1 is replaced.
    """
    ages, qx = ages[qx < 1], qx[qx < 1]
    force = -np.log1p(-qx)
    usable = (ages > ages.max(initial=0) - 20) & (force > 0) & (force < 1)
    if usable.sum() < 5:
        raise ModelError(
            "basis.extrapolate needs five of the table's last twenty ages to have rates "
            "between 0 and 0.63; turn it off, or use a longer table"
        )
    line = np.polyfit(ages[usable], special.logit(force[usable]), 1)
    older = np.arange(ages[-1] + 1, OLDEST_EXTRAPOLATED + 1)
    fitted = -np.expm1(-special.expit(np.polyval(line, older)))
    return np.concatenate([qx, np.maximum(fitted, qx[-1])])


def period_of(generations: pl.DataFrame, year: int) -> pl.DataFrame:
    """A generational table's rates in one year, or for each age in the nearest that has a rate.

    Where old generations died out sooner, that does not close the table for the young ones.
    """
    is_open = (pl.col("qx") < 1) | (pl.col("qx") >= 1).all().over("sex", "age")
    nearest = generations.filter(is_open).sort((pl.col("year") - year).abs(), maintain_order=True)
    return nearest.unique(["sex", "age"], keep="first").sort("sex", "age")


@dataclass(frozen=True, eq=False)
class Mortality:
    """Yearly death rates for each life's curve: its segment, sex, age at selection and cohort.

    Adjustments apply in the order of the fields. Pairs hold (men, women).
    """

    table: pl.DataFrame  # sex, age, qx
    select: pl.DataFrame | None = None  # sex, issue_age, duration (from 0), qx
    generations: pl.DataFrame | None = None  # sex, age, year (in which it is reached), qx
    extrapolate: bool = False
    age_shift: tuple[int, int] = (0, 0)
    improvement: pl.DataFrame | None = None  # sex, age, year (may be null), rate
    table_year: int = 0
    multiplier: tuple[float, float] = (1.0, 1.0)
    unisex: float | None = None  # the men's share of the blend
    fractional_ages: FractionalAges = "constant_force"
    younger: "Mortality | None" = None  # for the ages below the table's first
    before_retirement: "Mortality | None" = None
    segments: tuple["Mortality", ...] = ()  # numbered from 1; this basis is segment 0
    _known: list[Rates] = field(default_factory=list, init=False, repr=False)

    @cached_property
    def _ultimate(self) -> dict[int, tuple[int, Floats]]:
        """By sex: the table's first age, and its rates up to the first that is 1."""
        result = {}
        for (sex,), part in self.table.sort("age").group_by("sex"):
            ages, qx = part["age"].to_numpy(), part["qx"].to_numpy()
            end = int(np.argmax(qx >= 1)) + 1 if qx.max() >= 1 else len(qx)
            qx = kannisto(ages[:end], qx[:end]) if self.extrapolate else qx[:end]
            result[SEXES.index(str(sex))] = (int(ages[0]), qx)
        if self.unisex is not None and len(result) < 2:
            raise ModelError("basis.unisex needs a life table with both sexes")
        return result

    @property
    def sexes(self) -> list[int]:
        return sorted(self._ultimate)

    @property
    def varies_by_year(self) -> bool:
        return self.improvement is not None or self.generations is not None

    @property
    def changes_at_retirement(self) -> bool:
        return any(basis.before_retirement for basis in (self, *self.segments))

    @property
    def is_period(self) -> bool:
        """Whether a life's rates depend on its sex and age alone."""
        by_age = all(m.select is None and not m.varies_by_year for m in (self, *self.segments))
        return by_age and not self.changes_at_retirement

    @property
    def fingerprint(self) -> str:
        """Of the rates within the table's ages."""
        # A generational table's `table` only follows the valuation date.
        ultimate = self.table if self.generations is None else self.generations
        tables = (
            t.select(sorted(t.columns)).sort(pl.all()).rows()
            for t in (ultimate, self.select, self.improvement)
            if t is not None
        )
        improved_from = self.table_year * (self.improvement is not None)
        parts: tuple[object, ...] = (
            *tables,
            self.age_shift,
            improved_from,
            self.multiplier,
            self.unisex,
        )
        parts += (self.younger.fingerprint,) if self.younger else ()
        text = repr((parts, [segment.fingerprint for segment in self.segments]))
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def of_segment(self, segment: int) -> "Mortality":
        return (self, *self.segments)[segment]

    def age_range(self, sex: int) -> tuple[int, int]:
        """The first and last ages at which a life of this sex can be alive."""
        first, last = self._table_range(sex)
        if not self.younger:
            return first, last
        youngest, oldest = self.younger.age_range(sex)
        ends_everybody = any(qx[-1] >= 1 for _, qx in self.younger._ultimate.values())
        if oldest + (not ends_everybody) < first:
            raise ModelError(
                f"the table for younger_ages ends at age {oldest}, and the one that it leads "
                f"into begins at {first}; give it the rates in between"
            )
        return min(first, youngest), last

    def _table_range(self, sex: int) -> tuple[int, int]:
        ranges = [
            (first - self.age_shift[s], first + len(qx) - 1 - self.age_shift[s])
            for s, (first, qx) in self._ultimate.items()
            if s == sex or self.unisex is not None
        ]
        if not ranges:
            raise ModelError(f"the life table has no rows for sex {SEXES[sex]}; add them")
        return max(0, *(first for first, _ in ranges)), max(last for _, last in ranges)

    @cached_property
    def _first_selected(self) -> dict[int, int]:
        """By sex: the lowest age at issue from which select rates lead into the ultimate ones."""
        youngest = {sex: first for sex, (first, _) in self._ultimate.items()}
        for sex, first in youngest.items() if self.select is not None else ():
            assert self.select is not None
            rows = self.select.filter(sex=SEXES[sex]).group_by("issue_age")
            spans = rows.agg(begins=pl.col("duration").min(), years=pl.len()).filter(begins=0)
            whole = set(spans.filter(pl.col("issue_age") + pl.col("years") >= first)["issue_age"])
            while youngest[sex] - 1 in whole:
                youngest[sex] -= 1
        return youngest

    def _first_select_age(self, sex: int) -> int:
        sexes = (s for s in self._ultimate if s == sex or self.unisex is not None)
        return max([0, *(self._first_selected[s] - self.age_shift[s] for s in sexes)])

    def first_issue_age(self, sex: int) -> int:
        """Select rates may begin below the first age of a life that was never selected."""
        first = self._first_select_age(sex)
        return min(first, self.age_range(sex)[0]) if self.younger else first

    def curve(
        self,
        sex: Ints,
        select_age: Floats | Ints,
        birth_year: Ints,
        segment: Ints,
        retirement_age: Floats | None = None,
    ) -> Ints:
        """Lives with one curve have the same rates at every age. An age of -1 is none."""
        bases, retires = (self, *self.segments), scalar(False)
        selects = np.array([basis.select is not None for basis in bases])[segment]
        age = np.where(selects, select_age * 1.0, -1) if selects.any() else scalar(-1.0)
        if retirement_age is not None and self.changes_at_retirement:
            changes = np.array([basis.before_retirement is not None for basis in bases])[segment]
            retires = changes & (retirement_age >= 0)
            age = np.where(retires, retirement_age, age)
        # A life may come to follow another segment, so any segment's cohorts count.
        has_cohorts = any(basis.varies_by_year for basis in bases)
        return curve_of(segment, birth_year * has_cohorts, age, retires, sex)

    @cached_property
    def _reduction(self) -> Floats:
        """The factor on q by sex, age and years since the table's year."""
        rates = np.zeros((2, AGES, _PROJECTED_YEARS))
        assert self.improvement is not None
        if self.generations is not None and (self.generations["year"] > self.table_year).any():
            raise ModelError(
                "the life table is generational, so improvement would count twice; remove it, or "
                "set table_year to the table's last calendar year"
            )
        since = (pl.col("year").fill_null(0) - self.table_year).alias("since")
        ordered = self.improvement.with_columns(since).sort("year", "age")
        for (sex, year), part in ordered.group_by("sex", "since", maintain_order=True):
            by_age = np.interp(np.arange(AGES), part["age"].to_numpy(), part["rate"].to_numpy())
            rates[SEXES.index(str(sex)), :, max(year, 0) :] = by_age[:, None]
        rates[:, :, 0] = 0
        return np.cumprod(1 - rates, axis=2)

    @cached_property
    def _by_year(self) -> dict[tuple[int, int], tuple[Ints, Floats]]:
        """By sex and age: a generational table's years and rates. Its last age only closes it."""
        assert self.generations is not None
        rows = self.generations.filter(pl.col("age") < pl.col("age").max().over("sex")).sort("year")
        return {
            (SEXES.index(sex), age): (part["year"].to_numpy(), part["qx"].to_numpy())
            for (sex, age), part in rows.group_by("sex", "age")
        }

    def _one_sex(self, life: Fields, closes: bool, sex: int) -> Floats:
        select_age, early, birth_year = life.select_age, life.early, life.birth_year
        first, known = self._ultimate[sex]
        ages, shift = np.arange(AGES), self.age_shift[sex]
        qx = known[np.clip(ages + shift - first, 0, len(known) - 1)]
        if self.generations is not None and birth_year:
            # Beyond the years that an age has, it keeps the nearest one's rate.
            for age in (age for age in range(AGES) if (sex, age + shift) in self._by_year):
                qx[age] = np.interp(birth_year + age, *self._by_year[sex, age + shift])
        if self.select is not None and select_age >= 0:
            row = self.select.filter(sex=SEXES[sex], issue_age=select_age + early + shift)
            if early and row.is_empty():  # the oldest age at issue keeps its own rates
                row = self.select.filter(sex=SEXES[sex], issue_age=select_age + shift)
            qx[np.minimum(select_age + early + row["duration"].to_numpy(), AGES - 1)] = row["qx"]
        if self.improvement is not None and birth_year:
            since = np.clip(birth_year + ages - self.table_year, 0, _PROJECTED_YEARS - 1)
            qx = qx * self._reduction[sex, ages, since]
        is_closed = closes & (ages + shift >= first + len(known) - 1)
        return np.where(is_closed, 1.0, qx * self.multiplier[sex])

    def _of_life(self, life: Fields, closes: bool = True) -> Floats:
        """Its rates on this segment, which are 0 below the first age. A table that leads into
        another keeps its last rate, where one that `closes` has 1."""
        by_sex = partial(self._one_sex, life, closes)
        if self.unisex is None:
            qx = by_sex(life.sex)
        else:
            qx = self.unisex * by_sex(0).clip(0, 1) + (1 - self.unisex) * by_sex(1).clip(0, 1)
        first = self._table_range(life.sex)[0]
        if life.select_age >= self._first_select_age(life.sex):
            first = min(first, life.select_age)
        unselected = life._replace(select_age=-1, retirement_age=-1)
        qx[:first] = self.younger._of_life(unselected, False)[:first] if self.younger else 0
        if (working := self.before_retirement) and life.retirement_age >= 0:
            until = min(life.retirement_age + life.early, working.age_range(life.sex)[1])
            qx[:until] = working._of_life(unselected, False)[:until]
        return qx

    def _rates_of(self, curve: int) -> tuple[Floats, int]:
        life = fields_of(curve)
        basis = self.of_segment(life.segment)
        return basis._of_life(life), basis.age_range(life.sex)[1]

    def _lookup(self, curve: Ints) -> tuple[Rates, Ints]:
        """Every curve met so far is kept. The table is replaced whole, as threads share it."""
        known = self._known[0] if self._known else None
        if known is not None:
            row = np.searchsorted(known.curve, curve).clip(max=len(known.curve) - 1)
            if (known.curve[row] == curve).all():
                return known, row
        old = {} if known is None else {int(c): i for i, c in enumerate(known.curve)}
        curves = np.union1d(np.array(list(old), np.int64), curve[distinct(curve)[0]])
        rows = [
            (known.qx[old[c]], known.last_age[old[c]]) if known and c in old else self._rates_of(c)
            for c in curves.tolist()
        ]
        qx, last = (np.array(column) for column in zip(*rows, strict=True))
        self._known[:] = [table := Rates.of(curves, qx, last)]
        return table, np.searchsorted(curves, curve)

    def rates(self, curve: Ints, multiplier: Floats | None = None) -> tuple[Rates, Ints]:
        """Of whole-age curves: the rates, times each life's own multiplier, and each life's row."""
        table, row = self._lookup(curve)
        if multiplier is None or (multiplier == 1).all():
            return table, row
        rated = Rates.of(curve, table.qx[row] * multiplier[:, None], table.last_age[row])
        return rated, np.arange(len(curve))

    def last_age(self, curve: Ints) -> Ints:
        table, row = self._lookup(at_whole_age(curve))
        return table.last_age[row]

    def qx(self, curve: Ints, age: Floats | Ints, multiplier: Floats | None = None) -> Floats:
        """The yearly death rate that each life has from this exact age."""
        (table, row), age = self._lookup(curve_at(curve, age)), whole_years(age * 1.0)
        rate = table.qx[row, np.minimum(age, AGES - 1)] * (1 if multiplier is None else multiplier)
        return np.where(age < table.last_age[row], np.minimum(rate, _HIGHEST_RATE), 1.0)

    def force(self, curve: Ints, age: Floats | Ints, multiplier: Floats | None = None) -> Floats:
        """The constant force of mortality that gives that rate."""
        with np.errstate(divide="ignore"):
            return np.minimum(-np.log1p(-self.qx(curve, age, multiplier)), CLOSING_FORCE)

    def survival(self, curve: Ints, ages: Floats, multiplier: Floats | None = None) -> Floats:
        """Survival from the table's first age to `ages`, which has one row for each life."""
        whole, parts = np.clip(ages.astype(np.int64), 0, AGES - 1), parts_of_year(curve)
        uniform, hazard = self.fractional_ages == "uniform", scalar(0.0)
        for part in parts:
            table, row = self.rates(part.curve, multiplier)
            index = row[:, None] * AGES + whole
            if len(parts) == 1:
                younger = table.hazard.take(index)
            else:
                by_age = previous(part.hazard(table.force[row], uniform).cumsum(axis=1), 0.0)
                younger = np.take_along_axis(by_age, whole, axis=1)
            hazard = hazard + younger + part.hazard(table.force.take(index), uniform, ages - whole)
        # No finite force gives q = 1, so deaths in the closing year are uniform.
        return np.exp(-hazard) * np.clip(table.last_age[row, None] + 1 - ages, 0, 1)
