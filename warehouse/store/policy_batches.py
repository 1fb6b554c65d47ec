"""Reads the policies in force in batches of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import polars as pl
from jointlife.engine.policies.derived import TIMES
from jointlife.warehouse.store.store import Store, identifier

_UNUSED = ("file", "line", "status")
DATES = (
    "issue_date",
    *TIMES,
    *(f"{event}_{life}" for event in ("birth", "death") for life in "xyz"),
)
# Policies that share nothing gain nothing from large batches, and several keep every core at work.
_FEWEST, _MOST, _PARTS = 4_000, 50_000, 8
_READ_TOGETHER = 4


def _runs(counts: pl.DataFrame, size: int) -> Iterator[pl.DataFrame]:
    """Runs of rows that count at most `size` policies. A larger row stands alone."""
    first, so_far = 0, 0
    for row, policies in enumerate(counts["policies"]):
        if so_far and so_far + policies > size:
            yield counts[first:row]
            first, so_far = row, 0
        so_far += policies
    if so_far:
        yield counts[first:]


@dataclass(frozen=True)
class Batches:
    """The policies in force that meet a condition, in batches of at most about `size`."""

    store: Store
    size: int
    condition: str = "true"
    with_dates: bool = False
    one_by_one: bool = False  # whether the work gains nothing from policies that are alike
    by_member: bool = False  # whether a member's tranches must be in one batch

    @property
    def _chosen(self) -> str:
        return f"FROM policy_rows WHERE status = 'in_force' AND {self.condition}"

    @cached_property
    def policies(self) -> int:
        return int(self.store.value(f"SELECT count(*) {self._chosen}"))

    @property
    def take_long(self) -> bool:
        """Whether each policy has work of its own, and there are some five seconds of it.

        Policies at whole ages share their work, which is then less than that of sending them.
        """
        if self.one_by_one:
            return self.policies >= 15_000
        return self.store.has_exact_ages and self.policies >= 100_000

    @property
    def _keeps_members(self) -> bool:
        return self.by_member and "member_id" in self.store.columns("policy_rows")

    def with_other_tranches(self) -> "Batches":
        """Widened to all the tranches of the members chosen, where those must go together."""
        if not self._keeps_members:
            return self
        members = f"member_id IN (SELECT member_id {self._chosen})"
        return replace(self, condition=f"({self.condition} OR {members})")

    def _in_order(self) -> list[str]:
        size = min(self.size, max(_FEWEST, min(_MOST, -(-self.policies // _PARTS))))
        if self._keeps_members:
            parts = -(-self.policies // size)
            return [f"hash(coalesce(member_id, policy_id)) % {parts} = {n}" for n in range(parts)]
        ends = self.store.query(
            f"""SELECT min(policy_no), max(policy_no) FROM (
                    SELECT policy_no,
                           (row_number() OVER (ORDER BY policy_no) - 1) // {size} AS batch
                    {self._chosen}
                ) GROUP BY batch ORDER BY batch"""
        )
        return [f"policy_no BETWEEN {first} AND {last}" for first, last in ends.iter_rows()]

    def _read(self, condition: str) -> pl.DataFrame:
        skipped = _UNUSED if self.with_dates else _UNUSED + DATES
        names = [name for name in self.store.columns("policy_rows") if name not in skipped]
        return self.store.with_enums(
            f"SELECT {', '.join(map(identifier, names))} {self._chosen} AND {condition}"
        )

    def _by_age_gap(self) -> Iterator[pl.DataFrame]:
        """Couples with one age gap pass through the same pairs of ages, whenever they were issued.

        A batch is a run of gaps, or a slice of one that is too large. Each reading goes through the
        whole table, so it fetches several batches.
        """
        coupled, at_once = "age_y" in self.store.columns("policy_rows"), _READ_TOGETHER * self.size
        gaps = "coalesce(age_x - age_y, 200)" if coupled else "(age_x * 0)"
        counts = self.store.query(
            f"""SELECT {gaps} AS gap, count(*) AS policies,
                       min(policy_no) AS first, max(policy_no) AS last
                {self._chosen} GROUP BY 1 ORDER BY 1"""
        )
        for run in _runs(counts, at_once):
            first, last = min(run["first"]), max(run["last"])
            width = ceil((last - first + 1) / ceil(sum(run["policies"]) / at_once))
            for start in range(first, last + 1, width):
                policies = self._read(
                    f"{gaps} BETWEEN {run['gap'][0]} AND {run['gap'][-1]} "
                    f"AND policy_no BETWEEN {start} AND {start + width - 1}"
                )
                yield from self._cut(policies, gaps, run)

    def _cut(
        self, policies: pl.DataFrame, gaps: str, counts: pl.DataFrame
    ) -> Iterator[pl.DataFrame]:
        """One reading's batches. A gap with too many policies is cut into equal slices."""
        gap = policies.select(pl.sql_expr(gaps)).to_series()
        for run in _runs(counts, self.size):
            batch = policies.filter(gap.is_between(run["gap"][0], run["gap"][-1]))
            if slices := ceil(batch.height / self.size):
                yield from batch.iter_slices(ceil(batch.height / slices))

    def __iter__(self) -> Iterator[pl.DataFrame]:
        in_order = self.one_by_one or self.store.has_exact_ages or self._keeps_members
        batches = map(self._read, self._in_order()) if in_order else self._by_age_gap()
        return (batch.rechunk() for batch in batches if batch.height)
