"""Whether a policy's row in a later extract says anything new, beside its amount."""

from collections.abc import Iterable

import numpy as np
import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.core.arrays import Bools, Floats
from jointlife.engine.models.base import LIVES
from jointlife.engine.policies.derived import SAME_TIME, TIMES


def _each_life(*names: str) -> set[str]:
    return {f"{name}_{life}" for name in names for life in LIVES}


# These follow from the other columns and the date, or are compared in their own way.
_PASSED_OVER = {
    *("policy_no", "policy_id", "member_id", "tranche", "tranche_name", "file", "line", "status"),
    *("amount", "current_amount", "spouse_amount", "amount_period", "exit_reason"),
    *("duration", "issue_year", "issued_today", "as_at", "years_rolled", "years_widowed"),
    *("state_duration", "next_increase", *TIMES.values()),
    *_each_life("age", "attained_age", "birth_year", "death_age"),
}
# These leave the amount of the member's own benefit as it is.
_OF_THE_LIVES = {
    *("lives", "death_year", "marital_status", "proportion_married", "spouse_share"),
    *_each_life("sex", "birth", "death", "mortality", "multiplier"),
}
_ROUNDED_SHARE = 1e-3  # one that comes from two amounts in money


class Compared:
    """Some policies' old and new rows, side by side and so many years apart."""

    def __init__(
        self, old: pl.DataFrame, new: pl.DataFrame, years: Floats, basis: ValuationBasis
    ) -> None:
        self.old, self.new, self.years, self.basis = old, new, years, basis
        self.names = {n for n in (*old.columns, *new.columns) if n[0] != "_"} - _PASSED_OVER

    def _both(self, name: str) -> list[pl.Series]:
        blank = pl.Series([None] * len(self.years))
        return [rows.get_column(name, default=blank) for rows in (self.old, self.new)]

    def _numbers(self, name: str) -> list[Floats]:
        return [column.cast(pl.Float64).to_numpy() for column in self._both(name)]

    def _is_same(self, name: str) -> Bools:
        old, new = self._both(name)
        if old.dtype.is_numeric() or new.dtype.is_numeric():
            is_rounded = name == "spouse_share" and "spouse_amount" in self.new
            within = _ROUNDED_SHARE if is_rounded else 1e-9
            before, after = self._numbers(name)
            return np.isclose(before, after, rtol=within, atol=0, equal_nan=True)
        if old.dtype != new.dtype:
            old, new = old.cast(pl.String), new.cast(pl.String)
        return old.eq_missing(new).to_numpy()

    def _all_same(self, names: Iterable[str]) -> Bools:
        return np.all([np.ones(len(self.years), np.bool_), *map(self._is_same, names)], axis=0)

    def _has_moved_on(self, name: str, years: Floats) -> Bools:
        """By the years that have passed, which it may count in whole years."""
        old, new = self._numbers(name)
        least, most = np.floor(years + SAME_TIME), np.ceil(years - SAME_TIME)
        is_in_step = (least - SAME_TIME <= new - old) & (new - old <= most + SAME_TIME)
        return np.asarray(is_in_step | (np.isnan(old) & np.isnan(new)))

    @property
    def same_terms(self) -> Bools:
        old, new = (day.cast(pl.Date).dt for day in self._both("next_increase"))
        same_day = old.month().eq_missing(new.month()) & old.day().eq_missing(new.day())
        duration, duration_now = self._numbers("duration")
        # Beside sums of its own, a product's amount is one more term.
        mixed = [name for name, product in self.basis.products.items() if product.sum_columns]
        is_mixed = self.old["product"].cast(pl.String).is_in(mixed).to_numpy()
        return np.asarray(
            self._all_same(self.names - _OF_THE_LIVES)
            & same_day.to_numpy()
            & (duration_now >= duration)
            & (self._is_same("amount") | ~is_mixed)
        )

    @property
    def same_lives(self) -> Bools:
        names = self.names & _OF_THE_LIVES
        if self.basis.tables["married_rates"].height and self.years.any():
            names -= {"proportion_married"}  # it is read at each date's age
        same = self._all_same(names) & self._has_moved_on("state_duration", self.years)
        duration, duration_now = self._numbers("duration")
        # Ages are at issue, or with no issue, today's.
        older = (self.years - (duration_now - duration)).clip(0)
        for life in LIVES:
            has_birth = self._both(f"birth_{life}")[0].is_not_null().to_numpy()
            same &= has_birth | self._has_moved_on(f"age_{life}", older)
        return same
