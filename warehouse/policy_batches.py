"""Writes validated policies, and reads them back in batches that share their projections."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from warehouse import catalogue
from warehouse.store import Store, identifier, literal

# Couples with one age gap pass through the same pairs of ages, whenever they were issued.
_GAP = "coalesce(age_x - age_y, 200)"
_UNUSED = ("file", "line", "status", "birth_x", "birth_y", "birth_z")
_DATES = ("issue_date", "death_x", "death_y", "death_z")
_LABELS = ("product", "state", "opening_state", "sex_x", "sex_y", "sex_z", "timing", "claims")


def append_policies(store: Store, frame: pl.DataFrame, named: list[str], first_no: int) -> None:
    known = [*catalogue.TABLES["policy_rows"], *catalogue.OPTIONAL_POLICY_COLUMNS, *named]
    frame = frame.with_columns(policy_no=pl.int_range(first_no, first_no + frame.height))
    frame = frame.select(name for name in dict.fromkeys(known) if name in frame.columns)
    store.add_policy_columns(frame.columns)
    store.append("policy_rows", frame)


@dataclass(frozen=True)
class Batches:
    """The policies in force, in batches of at most about `size`."""

    store: Store
    size: int
    with_dates: bool = False

    def _plan(self) -> list[str]:
        """A condition for each batch: a run of age gaps, or a slice of one that is too large."""
        counts = self.store.query(
            f"SELECT {_GAP}, count(*), min(policy_no), max(policy_no) FROM policies "
            "WHERE status = 'in_force' GROUP BY 1 ORDER BY 1"
        )
        conditions: list[str] = []
        lowest, held = 0, 0
        for gap, count, first, last in counts.iter_rows():
            if count > self.size:
                width = -((first - last - 1) // -(-count // self.size))
                conditions += [
                    f"{_GAP} = {gap} AND policy_no BETWEEN {start} AND {start + width - 1}"
                    for start in range(first, last + 1, width)
                ]
                held = 0
                continue
            if held and held + count <= self.size:
                conditions.pop()
            else:
                lowest, held = gap, 0
            conditions.append(f"{_GAP} BETWEEN {lowest} AND {gap}")
            held += count
        return conditions

    def __len__(self) -> int:
        return len(self._plan())

    def __iter__(self) -> Iterator[pl.DataFrame]:
        skipped = _UNUSED if self.with_dates else _UNUSED + _DATES
        names = [name for name in self.store.columns("policy_rows") if name not in skipped]
        enums: dict[str, Any] = {}
        columns = {name: identifier(name) for name in names}
        for name in (name for name in names if name in _LABELS):
            found = self.store.query(f"SELECT DISTINCT {name} FROM policy_rows ORDER BY 1")
            labels = found.to_series().drop_nulls().to_list()
            enums[name] = pl.Enum(labels)
            if labels:
                columns[name] = f"CAST({name} AS ENUM({', '.join(map(literal, labels))})) AS {name}"
        for condition in self._plan():
            batch = self.store.query(
                f"SELECT {', '.join(columns.values())} FROM policies "
                f"WHERE status = 'in_force' AND {condition}"
            )
            if batch.height:
                yield batch.cast(enums)
