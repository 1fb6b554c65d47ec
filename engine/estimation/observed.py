"""What was seen of each life: spells married, widowed or single, and which ended in death."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from jointlife.engine.assumptions.curves import anniversary_of
from jointlife.engine.assumptions.mortality import AGES, Mortality
from jointlife.engine.core.arrays import Bools, Floats, Ints, Rows
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.schedule import JUST_AFTER
from jointlife.engine.estimation.grouping import has_bands, sexes_of

DAYS_A_YEAR = 365.25
STATUSES = ("married", "widowed", "single")
MARRIED, WIDOWED, SINGLE = range(3)
_HALF_A_DAY, _ROUNDING = 0.5 / DAYS_A_YEAR, 1e-9
_ROWS_AT_ONCE = 40_000


@dataclass(frozen=True)
class Spells(Rows):
    """Stretches of one life's time in one status. Times are that life's own ages."""

    row: Ints  # of the lifetimes
    life: Ints  # 0 for x and 1 for y
    status: Ints
    begins: Floats
    ends: Floats
    died: Bools  # at its end, and not in a common shock
    in_shock: Bools
    bereaved_at: Floats  # for the widowed

    @property
    def length(self) -> Floats:
        return self.ends - self.begins

    def cut(self, edges: Floats, shift: Floats | float = 0.0) -> tuple["Spells", Ints]:
        """Cut where age + shift passes an edge. Also gives the edge before each piece.

        A death on an edge ends the piece in which its exposure lies.
        """
        first = np.searchsorted(edges, self.begins + shift + _ROUNDING, "right") - 1
        last = np.maximum(np.searchsorted(edges, self.ends + shift - _ROUNDING) - 1, first)
        whole = np.repeat(np.arange(len(self)), last - first + 1)
        edge = np.arange(len(whole)) - np.searchsorted(whole, whole) + first[whole]
        pieces, is_last = self[whole], edge == last[whole]
        at = np.append(edges, np.inf)[[edge, edge + 1]] - np.broadcast_to(shift, len(self))[whole]
        return replace(
            pieces,
            begins=np.where(edge == first[whole], pieces.begins, at[0]),
            ends=np.where(is_last, pieces.ends, at[1]),
            died=pieces.died & is_last,
            in_shock=pieces.in_shock & is_last,
        ), edge

    def by_age(self) -> tuple["Spells", Ints]:
        return self.cut(np.arange(AGES * 1.0))


def lacks_timing(lifetimes: pl.DataFrame) -> bool:
    """Whether the records cannot say who died first."""
    unplaced = pl.any_horizontal(pl.col("entry_age_x", "entry_age_y").is_null())
    unplaced &= pl.col("age_gap").is_null() & pl.col("age_y").is_not_null()
    return has_bands(lifetimes) or bool(lifetimes.select(unplaced.any()).item())


@dataclass(frozen=True, eq=False)
class Observed:
    """Lifetimes that say who died first. Arrays are by life and row.

    Deaths less than `shock_days` + ½ days apart are one shock, and every other survivor is at risk
    only from the end of that window.
    """

    lifetimes: pl.DataFrame
    shock_days: float | None

    @classmethod
    def of(
        cls, lifetimes: pl.DataFrame, youngest: int, shock_days: float | None, asker: str
    ) -> "Observed":
        """A couple without entry ages is followed from when the younger reaches `youngest`."""
        if lacks_timing(lifetimes):
            raise ModelError(
                f"{asker} must know who died first: give the lifetimes exact ages with "
                "entry_age_x and entry_age_y, or birth and death dates"
            )
        gap, assumed = pl.col("age_gap"), pl.col("entry_age_x").is_null()
        entered = lifetimes.with_columns(
            pl.col("entry_age_x").fill_null(youngest + gap.clip(0)),
            pl.col("entry_age_y").fill_null(youngest + (-gap).clip(0)),
            assumed=assumed,
        )
        reached = pl.all_horizontal(pl.col(f"age_{n}") >= pl.col(f"entry_age_{n}") for n in "xy")
        observed = cls(entered.filter(reached | ~pl.col("assumed")).drop("assumed"), shock_days)
        if shock_days is not None:
            observed.require_days("common_shock_days")
        return observed

    def __len__(self) -> int:
        return self.lifetimes.height

    def _both(self, name: str, blank: float) -> Floats:
        columns = pl.col(f"{name}_x", f"{name}_y").cast(pl.Float64).fill_null(blank)
        return np.ascontiguousarray(self.lifetimes.select(columns).to_numpy().T)

    @property
    def in_whole_years(self) -> bool:
        ages = self._both("age", 0)[self.dead]
        return len(ages) > 0 and bool((ages == np.floor(ages)).all())

    def require_days(self, asker: str) -> None:
        if self.in_whole_years:
            raise ModelError(
                f"{asker} needs ages to the day, and the lifetimes have whole years; give dates of "
                "birth and death, or ages with their fractions"
            )

    def in_parts(self) -> Iterator["Observed"]:
        return (replace(self, lifetimes=part) for part in self.lifetimes.iter_slices(_ROWS_AT_ONCE))

    @cached_property
    def count(self) -> Floats:
        return self.lifetimes["count"].to_numpy().astype(float)

    @cached_property
    def sex(self) -> Ints:
        return sexes_of(self.lifetimes)

    @cached_property
    def entry(self) -> Floats:
        return self._both("entry_age", 0)

    @cached_property
    def dead(self) -> Bools:
        return self._both("dead", 0) > 0

    @cached_property
    def time(self) -> Floats:
        """From entry to the last sight; negative for an earlier death, and infinite for no life."""
        return self._both("age", np.inf) - self.entry

    @cached_property
    def is_couple(self) -> Bools:
        """Whether there were two lives, both alive at entry."""
        return np.isfinite(self.time[1]) & (self.time.min(axis=0) >= 0)

    @cached_property
    def together(self) -> Floats:
        """Years lived as a couple."""
        return self.time.min(axis=0) * self.is_couple

    @property
    def window(self) -> float:
        return 0.0 if self.shock_days is None else self.shock_days / DAYS_A_YEAR + _HALF_A_DAY

    @cached_property
    def years_between_deaths(self) -> Floats:
        """The time between the two deaths; infinite unless both were seen."""
        seen = self.dead.all(axis=0) & self.is_couple
        return np.where(seen, np.abs(self.time[0] - self.time[1]), np.inf)

    @cached_property
    def shock(self) -> Bools:
        return self.years_between_deaths < self.window

    @property
    def shocks(self) -> tuple[float, float]:
        """Their number, and the years lived as couples."""
        return float(self.count @ self.shock), float(self.count @ self.together)

    @cached_property
    def spells(self) -> Spells:
        """Once a partner is lost to view, the other's status is unknown and nothing counts."""
        rows, parts, single = np.arange(len(self)), [], np.isinf(self.time[1])
        for life in (0, 1):
            time, partners, entry = self.time[life], self.time[1 - life], self.entry[life]
            died = self.dead[life] & ~self.shock
            bereaved = self.dead[1 - life] & (partners < time - _HALF_A_DAY) & ~self.shock & ~single
            first = died & ~bereaved & (time < partners + 2 * _HALF_A_DAY)
            alone_from = np.maximum(partners + self.window, 0)
            # Each status: its rows, its start and end from entry, and whether it ends in death.
            for status, chosen, begins, ends, dies in (
                (MARRIED, self.is_couple, 0, self.together, first),
                (WIDOWED, bereaved & (time > alone_from), alone_from, time, died),
                (SINGLE, single & (life == 0), 0, time, died),
            ):
                same = np.full(len(self), life), np.full(len(self), status)
                in_shock = self.shock & (status == MARRIED)
                spells = Spells(
                    rows, *same, entry + begins, entry + ends, dies, in_shock, entry + partners
                )
                parts.append(spells[chosen])
        return Spells.joined(parts)

    @cached_property
    def born(self) -> Floats:
        """Each birth in years of 365.25 days from 1970; NaN where it is not known."""
        return self._both("birth", np.nan) / DAYS_A_YEAR

    def on_basis(self, mortality: Mortality, segments: Sequence[str]) -> "OnBasis":
        numbers = {name: number for number, name in enumerate(segments, 1)}

        def each(column: str, value: pl.Expr) -> Ints:
            return np.array(
                [self.lifetimes.select(_=f"{column}_{n}").select(value).to_series() for n in "xy"]
            )

        born = each("birth", pl.col("_").dt.year().fill_null(0))
        segment = each(
            "mortality", pl.col("_").replace_strict(numbers, default=0, return_dtype=pl.Int64)
        )
        issued = self.entry - self.lifetimes["since_issue"].fill_null(np.inf).to_numpy()
        # Years of 365.25 days can put an issue on a birthday up to a day before it.
        selected = np.maximum(issued, np.floor(issued + _HALF_A_DAY * 2)).clip(-1)
        # A single life's curve stands in for the other's, which nothing reads.
        curve = mortality.curve(self.sex, selected, born, segment)
        curve[1] = np.where(np.isinf(self.time[1]), curve[0], curve[1])
        return OnBasis(mortality, curve, self._both("multiplier", 1))


@dataclass(frozen=True, eq=False)
class OnBasis:
    """The observed lives' mortality on the basis, with every adjustment that a valuation makes."""

    mortality: Mortality
    curve: Ints
    multiplier: Floats

    def by_rate(self, spells: Spells) -> tuple[Spells, Ints]:
        """Cut on birthdays, and where a select rate changes. Also gives each piece's age."""
        if (anniversary := anniversary_of(self.curve)[spells.life, spells.row]).any():
            spells = spells.cut(np.arange(-1.0, AGES), -anniversary)[0]
        return spells.by_age()

    def force(self, spells: Spells, age: Ints) -> Floats:
        """At each spell's end, in its year of age. Past the table, it is the last finite one."""
        whose = spells.life, spells.row
        curve, multiplier = self.curve[whose], self.multiplier[whose]
        into_year = ((spells.ends - age).clip(max=1) - JUST_AFTER).clip(0)
        age = np.minimum(age, self.mortality.last_age(curve) - 1)
        return self.mortality.force(curve, age + into_year, multiplier)

    def covers(self, spells: Spells, age: Ints) -> Bools:
        below_end = age < self.mortality.last_age(self.curve[spells.life, spells.row])
        return below_end & (self.force(spells, age) > 0)
