"""Lays out a movement by step, by part and by group."""

from collections.abc import Collection
from typing import NamedTuple

import polars as pl
from jointlife.engine.results.sums import summed

PARTS = {
    "time": (
        *("interest", "premiums", "payments", "survival"),
        *("persistency", "assumed_partners", "roll_down", "conventions"),
    ),
    "portfolio": (
        *("new_business", "expected_deaths", "deaths_against_expected", "other_exits"),
        *("retirements", "increases", "amendments", "reclassified"),
    ),
}
_WHERE_THEY_APPLY = (
    *("persistency", "assumed_partners", "roll_down", "conventions"),
    *("retirements", "increases", "reclassified"),
)
_ROUNDING = 1e-12  # of the reserves and their moves


class Movement(NamedTuple):
    steps: pl.DataFrame
    parts: pl.DataFrame
    groups: pl.DataFrame


def _with_reserves(rows: pl.DataFrame, opening: pl.DataFrame, *keys: str) -> pl.DataFrame:
    rows = rows.join(
        summed([opening], *keys), keys, "left", nulls_equal=True, maintain_order="left"
    )
    first = pl.col("reserve").fill_null(0)
    rows = rows.with_columns(reserve_after=first + pl.col("change").cum_sum().over(keys))
    before = pl.col("reserve_after").shift().over(keys).fill_null(first)
    return rows.with_columns(reserve_before=before).drop("reserve")


def as_tables(
    models: list[str],
    opening: pl.DataFrame,
    moves: list[pl.DataFrame],
    notes: dict[str, str | None],
    in_parts: Collection[str],
) -> Movement:
    """`notes` has every step, in order. A step that is not `in_parts` is its own one part."""
    keys, change = opening.drop("reserve").columns, pl.col("change")
    size = sum(float(c.abs().sum()) for c in (opening["reserve"], *(m["change"] for m in moves)))
    is_move = change.abs() > _ROUNDING * (1 + size)
    order = pl.DataFrame(
        [(s, part) for s in notes for part in (PARTS[s] if s in in_parts else [s])],
        ["step", "part"],
        orient="row",
    )
    by_group = summed(moves, *keys, "step", "part").filter(is_move)
    totals = summed([by_group.drop(keys[1:])], "model", "step", "part").filter(is_move)

    def applying(rows: pl.DataFrame) -> pl.DataFrame:
        part = pl.col("part")
        listed = order.filter(~part.is_in(_WHERE_THEY_APPLY) | part.is_in(rows["part"].implode()))
        return listed.with_columns(position=pl.int_range(1, pl.len() + 1))

    parts = (
        applying(totals)
        .join(pl.DataFrame({"model": models}, {"model": pl.String}), how="cross")
        .join(totals, ["model", "step", "part"], "left")
        .sort("position", "model")
        .select("model", "position", "step", "part", change.fill_null(0))
    )
    steps = parts.group_by("step", "model", maintain_order=True).agg(change.sum())
    steps = _with_reserves(steps, opening.drop(keys[1:]), "model").with_columns(
        position=pl.col("step").rle_id() + 1,
        note=pl.col("step").replace_strict(notes, return_dtype=pl.String),
    )
    groups = by_group.join(applying(by_group), ["step", "part"]).sort(*keys, "position")
    groups = groups.select(*keys, "position", "step", "part", "change")
    return Movement(steps, parts, _with_reserves(groups, opening, *keys))
